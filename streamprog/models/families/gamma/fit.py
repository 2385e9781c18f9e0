"""Fitting the `gamma` family by maximum likelihood."""

import math
from collections.abc import Sequence

import numpy as np

from streamprog.arrays import Floats
from streamprog.errors import InputError
from streamprog.models.families.gamma.family import Gamma, GammaParameters
from streamprog.models.families.gamma.steps import STATE
from streamprog.models.family import FitOptions, Fitted
from streamprog.models.inference import fit_checks as checks
from streamprog.models.inference.estimation import Axis, Maximum, Parameters, Search
from streamprog.models.inference.likelihood_fit import LikelihoodFit
from streamprog.models.inference.packed import Packed
from streamprog.models.wiener.scales import Scales
from streamprog.readings.history import History

_SPREADS = (1e-3, 3.0)
_FEW_FALLS, _MOST_FALLS = 0.05, 0.5
"""Shares of the steps."""


def fit(kind: type[Gamma], histories: Sequence[History], options: FitOptions) -> Fitted:
    checks.check_options(kind, options, set(GammaParameters.model_fields) - {"time_scale"})
    return _Fit(checks.usable_histories(kind, histories, options), options).run(options.quick)


def refit(family: Gamma, states: Floats) -> Fitted:
    """`mu` and `spread`, shrunk towards `family`'s own values."""
    now, states = family.parameters, states[states[:, STATE.count] > 0.0]
    if not len(states):
        return Fitted(now, True, 0.0, 2, warnings=[checks.NOTHING_TO_REFIT])
    error = math.hypot(now["spread"], np.median(states[:, STATE.shape]) ** -0.5)

    def log_posterior(tried: Parameters) -> float:
        scores = np.log([tried["mu"] / now["mu"], tried["spread"] / now["spread"]]) / [error, 1.0]
        prior = -0.5 * checks.PRIOR_UNITS * np.log1p(scores**2).sum()
        return float(Gamma(tried, family.context).log_likelihood(states).sum() + prior)

    axes = [
        Axis.log("mu", now["mu"], 1e-6 * now["mu"], 1e6 * now["mu"]),
        Axis.log("spread", now["spread"], *_SPREADS),
    ]
    held = {name: now[name] for name in ("time_scale", "theta", "alpha")}
    best = Search(log_posterior, axes, held).maximise()
    refitted = Gamma(best.parameters, family.context)
    likelihood = float(refitted.log_likelihood(states).sum())
    return Fitted(refitted.parameters, best.converged, likelihood, 2)


class _Fit(LikelihoodFit[Gamma]):
    def __init__(self, histories: list[History], options: FitOptions) -> None:
        super().__init__(Gamma, options.context, "spread")
        self._packed, self._scales = Packed(histories), Scales.of(histories, self.context)
        self.held = {"time_scale": options.time_scale, **options.fixed}
        if options.time_scale == "linear":
            self.held.setdefault("theta", None)
        rises = np.concatenate([np.diff(np.fmax.accumulate(h.values[:, 0])) for h in histories])
        falls = np.sum(rises <= 0.0) / max(len(rises), 1)
        found = f"{falls:.0%} of the readings do not exceed the one before, and gamma takes wear "
        if falls > _MOST_FALLS:
            raise InputError(
                f"{found}to grow at every step. Use adaptive-drift for noisy readings."
            )
        if falls > _FEW_FALLS:
            self.warnings.append(f"{found}to grow at every step. Try adaptive-drift.")

    def states(self, family: Gamma) -> Floats:
        key = family.parameters["theta"], family.parameters["alpha"]
        return self._packed.cached_states(family, key)

    def log_likelihood(self, parameters: Parameters) -> float:
        family = self.family(parameters)
        return float(family.log_likelihood(self.states(family)).sum())

    def search(self, start: Parameters, held: Parameters) -> Search:
        scales = self._scales
        axes = [
            scales.clock_axes(start)[0],
            Axis.relative("mu", start, scales.drift, 1e-6),
            Axis.relative("alpha", start, lambda known: known["mu"] / scales.rise, 1e-2, 1e7),
            Axis.log("spread", start["spread"], *_SPREADS),
        ]
        return Search(self.log_likelihood, axes, held)

    def maximise(self) -> Maximum:
        starts = []
        for theta in self._scales.theta_guesses(self.held["time_scale"]):
            drift = self._scales.drift({"theta": theta} | self.held)
            for shape in (10.0, 100.0, 1000.0):
                alpha = shape * drift / self._scales.rise
                starts.append({"theta": theta, "mu": drift, "alpha": alpha, "spread": 0.2})
        start = max((start | self.held for start in starts), key=self.log_likelihood)
        return self.search(start, self.held).maximise()

    def with_least_spread(self, best: Maximum) -> tuple[Maximum, int] | None:
        shapes = self.states(self.family(best.parameters))[:, STATE.shape]
        shapes = shapes[shapes > 0.0]
        floor = min(checks.least_spread(len(shapes), 1.0, np.median(shapes) ** -0.5), _SPREADS[1])
        if best.parameters["spread"] >= floor:
            return None
        return self.search(best.parameters, self.held | {"spread": floor}).maximise(), len(shapes)

    def warnings_at(self, best: Maximum) -> list[str]:
        steps = self.states(self.family(best.parameters))[:, STATE.count]
        exact = [checks.EXACT_READINGS] if "alpha" in best.at_bounds else []
        return checks.search_warnings(best, steps) + exact
