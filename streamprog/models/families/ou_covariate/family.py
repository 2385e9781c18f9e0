"""The `ou-covariate` family: its states, posterior and forecast."""

import math
from collections.abc import Mapping
from dataclasses import replace
from types import MappingProxyType
from typing import Any

import numpy as np

from streamprog.arrays import Floats
from streamprog.models.cores import for_each_state
from streamprog.models.families.adaptive_drift import AdaptiveDrift
from streamprog.models.families.ou_covariate import passage, steps
from streamprog.models.families.ou_covariate.parameters import OuCovariateParameters
from streamprog.models.families.ou_covariate.simulation import simulate_unit
from streamprog.models.families.ou_covariate.state import STATE
from streamprog.models.family import Condition, Family, FamilyContext, Kernels, Simulated, Start
from streamprog.models.rul.mixture import mixture_quantiles
from streamprog.models.wiener import steps as wiener
from streamprog.models.wiener.filter import FILTER
from streamprog.validation import validated

_SCORES = np.linspace(-5.0, 5.0, 401)


class OuCovariate(Family):
    """A step of the level is N(drift * exp(beta * (H - H_ref)) * q, sigma2 * q).

    q is the advance of t ** alpha, and a unit's drift is drawn from N(mu0, var0). The covariate H
    is an Ornstein-Uhlenbeck process about mu_H, read with an error of variance R.
    """

    name = "ou-covariate"
    rate_parameters = MappingProxyType({"mu0": (1, 0), "var0": (2, 2)})
    channels = covariates = 1
    time_scales = ("linear", "power")
    kernels = Kernels(steps.update, wiener.crossed, passage.tabulate, steps.service)

    def __init__(self, parameters: Mapping[str, Any], context: FamilyContext) -> None:
        context.check_one_signal(self.name)
        given = validated(OuCovariateParameters, parameters, f"the parameters of {self.name}")
        self.parameters, self.context, self._given = given.model_dump(), context, given
        self._life = context.typical_life or self._life_of_an_average_unit()
        clock = {} if given.alpha == 1.0 else {"time_scale": "power", "theta": given.alpha}
        drift = {"mu": given.mu0, "var_lambda": given.var0, "sigma2": given.sigma2}
        # Given the exposures, the level follows adaptive-drift, whose state begins this family's.
        self.wiener_part = AdaptiveDrift(
            {**clock, **drift, "sigma2_eps": 0.0}, replace(context, typical_life=self._life)
        )
        own = [given.beta, given.eta, given.mu_H, given.stationary_variance, given.R]
        own += [given.usual_rate, given.outlier_limit, given.covariate_timing == "end"]
        self.constants = np.concatenate([self.wiener_part.constants, own])

    def structure(self) -> dict[str, Any]:
        exact = ("R", "alpha", "beta", "H_ref", "covariate_timing")
        names = self.parameters if self._given.R > 0.0 else exact
        return {name: self.parameters[name] for name in names} | self.context.structure()

    def with_covariate_mean(self, mean: float) -> "OuCovariate":
        return OuCovariate(self.parameters | {"mu_H": mean}, self.context)

    def initial_state(self, start: Start) -> Floats:
        state = np.zeros(STATE.end)
        state[: wiener.STATE.end] = self.wiener_part.initial_state(start)
        state[STATE.covariate] = self._given.mu_H
        state[STATE.covariate_variance] = self._given.stationary_variance
        return state

    def condition(self, states: Floats) -> Condition:
        drift, _, fleet_drift, rate = for_each_state(steps.fill_moments, states, self.constants, 4)
        running = states[:, wiener.STATE.phase] == wiener.RUNNING
        level = np.where(running, _level(states.T, drift), np.nan)
        threshold = self.context.threshold(0)
        return Condition.degrading(level, threshold, drift * rate, fleet_drift * rate)

    def log_likelihood(self, states: Floats) -> Floats:
        """Of the level's readings and the covariate's together."""
        exact = self.wiener_part.log_likelihood(states[:, : wiener.STATE.end])
        total: Floats = exact + states[:, STATE.other_evidence]
        return total

    def posterior(self, state: Floats) -> dict[str, Any]:
        drift, variance = for_each_state(steps.fill_moments, state[None], self.constants, 4)[:2, 0]
        exposure, tilt = state[STATE.exposure], state[STATE.exposure_with_drift]
        square = ((drift + 2.0 * tilt) ** 2 + variance) * math.exp(state[STATE.exposure_variance])
        unread = max(square - (drift + tilt) ** 2, 0.0) * exposure**2
        moments = {
            "drift_mean": drift,
            "drift_var": variance,
            "covariate_mean": state[STATE.covariate],
            "covariate_var": state[STATE.covariate_variance],
            "covariate_drift_cov": state[STATE.covariate_with_drift],
            "level_mean": _level(state, drift),
            "level_var": unread + self._given.sigma2 * state[STATE.advance],
        }
        if state[wiener.STATE.hidden_age]:
            moments["assumed_age"] = state[wiener.STATE.age] + state[wiener.STATE.hidden_age]
        return {name: float(value) for name, value in moments.items()}

    def forecast(self, state: Floats, horizons: Floats, probabilities: Floats) -> Floats:
        rises = np.empty((len(horizons), 6))
        passage.fill_rises(np.array(state), self.constants, np.array(horizons, np.float64), rises)
        advance, mean, deviation, tilt, drift, variance = rises.T[..., None]
        exposure = mean * np.exp(deviation * (_SCORES - 0.5 * deviation))
        centres = state[FILTER.intercept] + (drift + tilt * _SCORES) * exposure
        rest = np.maximum(variance - tilt**2, 0.0)
        scales = np.sqrt(rest * exposure**2 + self._given.sigma2 * advance)
        weights = np.exp(-0.5 * _SCORES**2)
        bands = mixture_quantiles(weights / weights.sum(), centres, scales, math.inf, probabilities)
        return bands[None]

    def simulate(self, ages: Floats, generator: np.random.Generator) -> Simulated:
        return simulate_unit(self._given, self.context, self._life, ages, generator)

    def _life_of_an_average_unit(self) -> float:
        given, distance = self._given, self.context.threshold(0) - self.context.origin()[1]
        if given.mu0 <= 0.0 or not 0.0 < distance < math.inf:
            return 1.0
        log_advance = math.log(distance) - math.log(given.mu0) - math.log(given.average_rate)
        return math.exp(min(max(log_advance / given.alpha, -80.0), 80.0))


def _level(state: Floats, drift: Any) -> Any:
    """The last reading, and what the exposure since then is expected to have added."""
    rise = (drift + state[STATE.exposure_with_drift]) * state[STATE.exposure]
    return state[FILTER.intercept] + rise
