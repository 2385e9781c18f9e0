"""Fitting a `WienerFamily`: EM from a few guesses at the clock, then a direct search.

EM alone is slow along the ridge between the drift and the clock's curvature.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from streamprog.arrays import Floats
from streamprog.models.family import FitOptions, Fitted
from streamprog.models.inference import fit_checks as checks
from streamprog.models.inference.estimation import Maximum, Parameters, Search, accelerated_em
from streamprog.models.inference.likelihood_fit import LikelihoodFit
from streamprog.models.inference.packed import Packed
from streamprog.models.wiener import steps
from streamprog.models.wiener.clock import TIME_SCALES
from streamprog.models.wiener.em import drift_moments, em_step
from streamprog.models.wiener.family import WienerFamily
from streamprog.models.wiener.filter import FILTER
from streamprog.models.wiener.population import Population
from streamprog.models.wiener.scales import Scales
from streamprog.models.wiener.steps import STATE
from streamprog.readings.history import History


def fit(kind: type[WienerFamily], histories: Sequence[History], options: FitOptions) -> Fitted:
    checks.check_options(kind, options, set(kind.schema.model_fields) - {"time_scale"})
    return _Fit(kind, checks.usable_histories(kind, histories, options), options).run(options.quick)


def refit(family: WienerFamily, states: Floats) -> Fitted:
    """Everything but the clock and the noise ratio, shrunk towards `family`'s own values."""
    free = 4 if math.isfinite(family.population.shape) else 3
    states = states[(states[:, FILTER.information] > 0.0) & np.isfinite(states).all(axis=1)]
    if not len(states):
        return Fitted(family.parameters, True, 0.0, free, warnings=[checks.NOTHING_TO_REFIT])
    # EM never leaves a spread of exactly 0, so it starts from one too small to matter.
    resolution = 1.0 / float(np.median(states[:, FILTER.information]))
    prior = family.population._replace(ratio=max(family.population.ratio, 1e-3 * resolution))
    unit = math.sqrt(prior.diffusion * (prior.ratio + resolution))

    def encode(population: Population) -> Floats:
        return np.array([population.mean / unit, *np.log(population[4 : 3 + free])])

    def decode(point: Floats) -> Population:
        positive = zip(("ratio", "diffusion", "shape"), np.exp(point[1:]).tolist(), strict=False)
        return prior._replace(mean=float(point[0] * unit), **dict(positive))

    def step(point: Floats) -> Floats:
        return encode(em_step(family, states, decode(point), prior, checks.PRIOR_UNITS))

    point, converged = accelerated_em(step, encode(prior))
    refitted = type(family)(family.parameters_of(decode(point)), family.context)
    return Fitted(
        refitted.parameters, converged, float(refitted.log_likelihood(states).sum()), free
    )


class _Fit(LikelihoodFit[WienerFamily]):
    def __init__(
        self, kind: type[WienerFamily], histories: list[History], options: FitOptions
    ) -> None:
        life = options.context.typical_life or max(float(np.ptp(h.ages)) for h in histories)
        super().__init__(kind, replace(options.context, typical_life=life), kind.spread_parameter)
        self.packed, self._scales = Packed(histories), Scales.of(histories, self.context)
        self.held = {"time_scale": options.time_scale, **options.fixed}
        if options.time_scale == "linear":
            self.held.setdefault("theta", None)

    def states(self, family: WienerFamily) -> Floats:
        key = family.population.theta, family.population.noise
        return self.packed.cached_states(family, key, steps.update_unscored)

    def informed(self, family: WienerFamily) -> Floats:
        states = self.states(family)
        return states[states[:, FILTER.information] > 0.0]

    def log_likelihood(self, parameters: Parameters) -> float:
        family = self.family(parameters)
        return float(family.log_likelihood(self.states(family)).sum())

    def search(self, start: Parameters, held: Parameters) -> Search:
        axes = self._scales.clock_axes(start) + self.kind.variance_axes(start, self._scales)
        return Search(self.log_likelihood, axes, held)

    def maximise(self) -> Maximum:
        first, *others = (guess * self._scales.step for guess in self.kind.noise_guesses)
        thetas = self._scales.theta_guesses(self.held["time_scale"])
        start = max((self._guess_at(theta, first) for theta in thetas), key=self.log_likelihood)
        rivals = [self._guess_at(start["theta"] or 1.0, noise) for noise in others]
        best = self.search(max([start, *rivals], key=self.log_likelihood), self.held).maximise()
        if not any(self.kind.noise_guesses):
            self.warnings += checks.noise_warnings(self.packed)
        if "theta" in best.at_bounds:
            self.warnings.append(
                f"theta stopped at its limit of {best.parameters['theta']:.3g}, so the "
                f"{self.held['time_scale']} time scale does not suit these data. Try another."
            )
        return best

    def _guess_at(self, theta: float, noise: float) -> Parameters:
        """A few steps of EM from the moments of the units' own estimates."""
        kind = float(TIME_SCALES.index(self.held["time_scale"]))
        least = 1e-12 * self._scales.step_square / self._scales.step
        now = Population(kind, theta, noise, 0.0, 0.0, least, self.kind.shape_guess)
        # Built with the held values first, so that a bad one is refused in the user's own terms.
        theta = self.family({**self.kind.parameters_of(now), **self.held}).population.theta
        family = self.family(self.kind.parameters_of(now := now._replace(theta=theta)))
        states = self.informed(family)
        if len(states):
            now = _moments(now, states)
            for _ in range(3):
                now = em_step(family, states, now, now._replace(diffusion=least), 1e-30)
                now = now._replace(diffusion=max(now.diffusion, least))
        return {**self.kind.parameters_of(now), **self.held}

    def with_least_spread(self, best: Maximum) -> tuple[Maximum, int] | None:
        family = self.family(best.parameters)
        now, information = family.population, self.informed(family)[:, FILTER.information]
        error = math.sqrt(now.diffusion / np.median(information))
        ratio = checks.least_spread(len(information), now.mean, error) ** 2 / now.diffusion
        floor = self.kind.parameters_of(now._replace(ratio=ratio))
        if not best.parameters[self.spread] < floor[self.spread]:
            return None
        # The floor's units depend on theta, so theta is held too.
        held = self.held | {name: floor[name] for name in ("theta", self.spread)}
        return self.search(floor, held).maximise(), len(information)

    def warnings_at(self, best: Maximum) -> list[str]:
        family = self.family(best.parameters)
        now, states, scales = family.population, self.informed(family), self._scales
        weight = (1.0 / (now.ratio + 1.0 / states[:, FILTER.information])).sum()
        warnings = checks.trend_warnings(now.mean * math.sqrt(weight / now.diffusion))
        warnings += checks.search_warnings(best, states[:, STATE.count])
        if now.diffusion * (scales.step + now.noise) < 1e-9 * scales.step_square:
            warnings.append(checks.EXACT_READINGS)
        return warnings


def _moments(guess: Population, states: Floats) -> Population:
    mean, between, within = drift_moments(states)
    diffusion = max(0.5 * between / len(states) if within is None else within, guess.diffusion)
    information = float(states[:, FILTER.information].sum())
    ratio = max(between / diffusion - len(states), 0.2 * len(states)) / information
    return guess._replace(mean=mean, ratio=ratio, diffusion=diffusion)
