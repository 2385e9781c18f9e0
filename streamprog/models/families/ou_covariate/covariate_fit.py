"""Fitting the covariate's own process, from its readings alone."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from streamprog.errors import InputError
from streamprog.models.inference.estimation import Axis, Parameters, Search
from streamprog.readings.frame import MAX_MAGNITUDE
from streamprog.readings.history import History

COVARIATE_NAMES = ("eta", "mu_H", "sigma_H2", "R")


@dataclass(frozen=True)
class CovariateScales:
    """Typical sizes in the covariate's readings."""

    readings: int
    mean: float
    deviation: float
    constant: bool
    step: float
    span: float
    memory: float
    """The correlation of one reading with the next."""

    @classmethod
    def of(cls, histories: Sequence[History]) -> "CovariateScales":
        read = [(each, ~np.isnan(each.values[:, 1])) for each in histories]
        values = np.concatenate([each.values[kept, 1] for each, kept in read])
        changes = np.concatenate([np.diff(each.values[kept, 1]) for each, kept in read])
        steps = np.concatenate([np.diff(each.ages[kept]) for each, kept in read])
        span = max(float(np.ptp(each.ages)) for each in histories) or 1.0
        mean, deviation = float(values.mean()), float(values.std())
        constant = deviation <= 1e-12 * abs(mean)
        deviation = 1e-3 * (abs(mean) or 1.0) if constant else deviation
        step = float(np.median(steps)) if len(steps) else span
        memory = 1.0 - 0.5 * float(np.mean(changes**2)) / deviation**2 if len(steps) else 0.0
        return cls(len(values), mean, deviation, constant, step, span, memory)

    def guess(self) -> Parameters:
        eta = -math.log(min(max(self.memory, 0.05), 1.0 - 1e-9)) / self.step
        return {"eta": eta, "mu_H": self.mean, "sigma_H2": 2.0 * eta * self.deviation**2, "R": 0.0}

    def axes(self, start: Parameters) -> list[Axis]:
        """The stationary variance stays near the readings' own, even if each unit's is fixed."""
        variance, centre = self.deviation**2, (start["mu_H"] - self.mean) / self.deviation
        return [
            Axis.log("eta", start["eta"], 1e-6 / self.span, 10.0 / self.step),
            Axis("mu_H", centre, -3.0, 3.0, lambda x, _: self.mean + x * self.deviation),
            Axis.log("R", start["R"], 1e-6 * variance, variance),
            Axis.relative(
                "sigma_H2", start, lambda known: 2.0 * known["eta"] * self._own(known), 0.3, 3.0
            ),
        ]

    def _own(self, known: Parameters) -> float:
        return float(max(self.deviation**2 - known["R"], 0.05 * self.deviation**2))


def without_fault_codes(histories: Sequence[History]) -> tuple[list[History], list[str]]:
    """A sensor's code for a fault, such as 9999, would swamp the covariate's real variation."""
    values = np.concatenate([each.values[:, 1] for each in histories])
    values = values[np.abs(values) < MAX_MAGNITUDE]
    if not len(values):
        raise InputError(
            "the covariate has no readings. Check its column, or use a family without one."
        )
    low, high = np.quantile(values, [0.05, 0.95])
    reach = 20.0 * (high - low) or MAX_MAGNITUDE
    kept, count = [], 0
    for history in histories:
        faulty = np.abs(history.values[:, 1] - 0.5 * (low + high)) > reach
        count += int(faulty.sum())
        blanked = np.where(faulty[:, None] & [False, True], np.nan, history.values)
        kept.append(replace(history, values=blanked))
    note = f"Covariate readings far outside {low:.4g} to {high:.4g} were taken as missing: {count}."
    return kept, [note] if count else []


def fit_covariate(
    log_likelihood: Callable[[Parameters], float], scales: CovariateScales, held: Parameters
) -> Parameters:
    """`eta`, `mu_H`, `sigma_H2` and `R`. Readings are exact unless BIC finds noise in them."""
    guess = scales.guess() | held
    if scales.constant:
        return guess
    best = Search(log_likelihood, scales.axes(guess), {"R": 0.0} | held).maximise()
    if "R" not in held:
        # Noise lowers the autocorrelation, so the true process is slower than its readings look.
        slower = {name: 0.5 * best.parameters[name] for name in ("eta", "sigma_H2")}
        guess = best.parameters | slower | {"R": 0.1 * scales.deviation**2}
        noisy = Search(log_likelihood, scales.axes(guess), held).maximise()
        if noisy.log_likelihood - best.log_likelihood > 0.5 * math.log(scales.readings):
            best = noisy
    return best.parameters
