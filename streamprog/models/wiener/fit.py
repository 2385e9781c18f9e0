"""Fitting a one-filter family: EM from a few guesses at the clock, then a direct search.

EM alone crawls along the ridge between the drift and the clock's curvature.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from streamprog.arrays import Floats
from streamprog.models.family import FitOptions, Fitted
from streamprog.models.inference.estimation import Maximum, Parameters, Search, settle
from streamprog.models.inference.fit_checks import (
    EXACT_READINGS,
    NOTHING_TO_REFIT,
    PRIOR_UNITS,
    check_options,
    informative,
    least_spread,
    noise_warnings,
    search_warnings,
    spread_warning,
    trend_warnings,
)
from streamprog.models.inference.packed import Packed
from streamprog.models.wiener import steps
from streamprog.models.wiener.clock import TIME_SCALES
from streamprog.models.wiener.em import em_step
from streamprog.models.wiener.family import WienerFamily
from streamprog.models.wiener.filter import ESTIMATE, INFORMATION, RESIDUALS
from streamprog.models.wiener.population import Population
from streamprog.models.wiener.scales import Scales
from streamprog.readings.history import History


def fit(family: type[WienerFamily], histories: Sequence[History], options: FitOptions) -> Fitted:
    check_options(family, options, set(family.schema.model_fields) - {"time_scale"})
    fitting = _Fit(family, informative(family, histories, options), options)
    search = fitting.search(fitting.guess(), fitting.held)
    best, warnings = (
        search.maximise(),
        [] if any(family.noise_guesses) else noise_warnings(fitting.packed),
    )
    errors = {} if options.quick else search.standard_errors(best)
    floor, name = fitting.spread_floor(best.parameters), family.spread_parameter
    warnings += fitting.theta_warnings(best)
    if name not in fitting.held and best.parameters[name] < floor[name]:
        # The floor is a drift on this very clock, so theta stays too.
        again = fitting.search(floor, {**fitting.held, "theta": floor["theta"], name: floor[name]})
        best = again.maximise()
        errors |= {} if options.quick else {**again.standard_errors(best), name: None}
        warnings.append(spread_warning(len(fitting.informed(fitting.family(floor)))))
    return Fitted(
        parameters=fitting.family(best.parameters).parameters,
        converged=best.converged,
        log_likelihood=best.log_likelihood,
        free_parameters=search.free_parameters,
        standard_errors=errors,
        warnings=warnings + fitting.warnings(best),
    )


def refit(family: WienerFamily, states: Floats) -> Fitted:
    """Everything but the clock and the noise ratio, shrunk towards `family`'s own values."""
    free = 4 if math.isfinite(family.population.shape) else 3
    states = states[(states[:, INFORMATION] > 0.0) & np.isfinite(states).all(axis=1)]
    if not len(states):
        return Fitted(family.parameters, True, 0.0, free, warnings=[NOTHING_TO_REFIT])
    # EM never leaves a spread of exactly 0, so it starts from one too small to matter.
    resolution = 1.0 / float(np.median(states[:, INFORMATION]))
    anchor = family.population._replace(ratio=max(family.population.ratio, 1e-3 * resolution))
    unit = math.sqrt(anchor.diffusion * (anchor.ratio + resolution))

    def encode(population: Population) -> Floats:
        return np.array([population.mean / unit, *np.log(population[4 : 3 + free])])

    def decode(point: Floats) -> Population:
        positive = dict(
            zip(("ratio", "diffusion", "shape"), np.exp(point[1:]).tolist(), strict=False)
        )
        return anchor._replace(mean=float(point[0] * unit), **positive)

    def step(point: Floats) -> Floats:
        return encode(em_step(family, states, decode(point), anchor, PRIOR_UNITS))

    point, settled = settle(step, encode(anchor))
    refitted = type(family)(family.parameters_of(decode(point)), family.context)
    return Fitted(refitted.parameters, settled, float(refitted.log_likelihood(states).sum()), free)


class _Fit:
    def __init__(
        self, family: type[WienerFamily], histories: list[History], options: FitOptions
    ) -> None:
        life = options.context.typical_life or max(float(np.ptp(h.ages)) for h in histories)
        self._class, self._context = family, replace(options.context, typical_life=life)
        self.packed, self._scales = Packed(histories), Scales.of(histories, self._context)
        self._states: dict[tuple[float, float], Floats] = {}
        self.held: Parameters = {"time_scale": options.time_scale, **options.fixed}
        if options.time_scale == "linear":
            self.held.setdefault("theta", None)

    def family(self, parameters: Parameters) -> WienerFamily:
        return self._class(parameters, self._context)

    def states(self, family: WienerFamily) -> Floats:
        """Most moves of a search change only the prior, and need no pass over the readings."""
        key = family.population.theta, family.population.noise
        if key not in self._states:
            if len(self._states) > 3:
                del self._states[next(iter(self._states))]
            self._states[key] = self.packed.states(family, steps.absorb)
        return self._states[key]

    def informed(self, family: WienerFamily) -> Floats:
        states = self.states(family)
        return states[states[:, INFORMATION] > 0.0]

    def log_likelihood(self, parameters: Parameters) -> float:
        family = self.family(parameters)
        return float(family.log_likelihood(self.states(family)).sum())

    def search(self, start: Parameters, held: Parameters) -> Search:
        axes = self._scales.clock_axes(start) + self._class.variance_axes(start, self._scales)
        return Search(self.log_likelihood, axes, held)

    def guess(self) -> Parameters:
        first, *others = (guess * self._scales.step for guess in self._class.noise_guesses)
        thetas = self._scales.theta_guesses(self.held["time_scale"])
        best = max((self._guess_at(theta, first) for theta in thetas), key=self.log_likelihood)
        rivals = [self._guess_at(best["theta"] or 1.0, noise) for noise in others]
        return max([best, *rivals], key=self.log_likelihood)

    def _guess_at(self, theta: float, noise: float) -> Parameters:
        """A few steps of EM from the moments of the units' own estimates."""
        kind = float(TIME_SCALES.index(self.held["time_scale"]))
        least = 1e-12 * self._scales.step_square / self._scales.step
        now = Population(kind, theta, noise, 0.0, 0.0, least, self._class.shape_guess)
        # Built with the held values first, so that a bad one is refused in the user's own terms.
        theta = self.family({**self._class.parameters_of(now), **self.held}).population.theta
        family = self.family(self._class.parameters_of(now := now._replace(theta=theta)))
        states = self.informed(family)
        if len(states):
            now = _moments(now, states)
            for _ in range(3):
                now = em_step(family, states, now, now._replace(diffusion=least), 1e-30)
                now = now._replace(diffusion=max(now.diffusion, least))
        return {**self._class.parameters_of(now), **self.held}

    def spread_floor(self, parameters: Parameters) -> Parameters:
        """The parameters with the least spread of drifts that is believed of so many units."""
        family = self.family(parameters)
        now, information = family.population, self.informed(family)[:, INFORMATION]
        error = math.sqrt(now.diffusion / np.median(information))
        ratio = least_spread(len(information), now.mean, error) ** 2 / now.diffusion
        return self._class.parameters_of(now._replace(ratio=ratio))

    def theta_warnings(self, best: Maximum) -> list[str]:
        if "theta" not in best.at_bounds:
            return []
        return [
            f"theta stopped at its limit of {best.parameters['theta']:.3g}, so the "
            f"{self.held['time_scale']} time scale does not suit these data. Try another."
        ]

    def warnings(self, best: Maximum) -> list[str]:
        family = self.family(best.parameters)
        now, states, scales = family.population, self.informed(family), self._scales
        weight = (1.0 / (now.ratio + 1.0 / states[:, INFORMATION])).sum()
        warnings = trend_warnings(now.mean * math.sqrt(weight / now.diffusion))
        warnings += search_warnings(best, states[:, steps.COUNT])
        if now.diffusion * (scales.step + now.noise) < 1e-9 * scales.step_square:
            warnings.append(EXACT_READINGS)
        return warnings


def _moments(guess: Population, states: Floats) -> Population:
    information, estimates = states[:, INFORMATION], states[:, ESTIMATE]
    mean = float(np.average(estimates, weights=information))
    between = float((information * (estimates - mean) ** 2).sum())
    spare = float(states[:, steps.COUNT].sum()) - len(states)
    within = states[:, RESIDUALS].sum() / spare if spare else 0.5 * between / len(states)
    diffusion = max(float(within), guess.diffusion)
    ratio = max(between / diffusion - len(states), 0.2 * len(states)) / float(information.sum())
    return guess._replace(mean=mean, ratio=ratio, diffusion=diffusion)
