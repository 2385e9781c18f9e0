"""The `gamma` family: its parameters, posterior and forecast."""

import math
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import numpy as np
from pydantic import Field, PositiveFloat

from streamprog.arrays import Floats
from streamprog.models.families.gamma import steps
from streamprog.models.families.gamma.steps import STATE
from streamprog.models.family import Condition, Family, FamilyContext, Kernels, Simulated, Start
from streamprog.models.wiener.clock import EXP, TIME_SCALES, Clock, ahead, clock_at
from streamprog.models.wiener.population import ClockParameters
from streamprog.validation import validated

_SIMULATED_STEPS = 400


class GammaParameters(ClockParameters):
    mu: PositiveFloat
    spread: float = Field(ge=1e-5, le=10.0)
    alpha: PositiveFloat


class Gamma(Family):
    """While the clock gains g, the level rises by a Gamma(shape alpha * g, rate).

    A unit draws its rate from a gamma with the mean alpha / mu and the relative deviation `spread`.
    """

    name = "gamma"
    time_scales = TIME_SCALES
    rate_parameters = MappingProxyType({"mu": (1, 0), "spread": (0, 1)})
    channels = 1
    kernels = Kernels(steps.update, steps.crossed, steps.tabulate, steps.service)

    def __init__(self, parameters: Mapping[str, Any], context: FamilyContext) -> None:
        context.check_one_signal(self.name)
        given = validated(GammaParameters, parameters, f"the parameters of {self.name}")
        self.parameters, self.context, self._given = given.model_dump(), context, given
        self._shape = given.spread**-2
        self._rise = self._shape * given.mu / given.alpha
        prior = (given.alpha, self._shape, self._rise)
        self.constants = np.array([*given.clock(), *prior, context.threshold(0), context.spread(0)])

    def structure(self) -> dict[str, Any]:
        held = {name: self.parameters[name] for name in ("time_scale", "theta", "alpha")}
        return held | self.context.structure()

    def initial_state(self, start: Start) -> Floats:
        state = np.zeros(STATE.end)
        if start == "new unit" or (start == "known age" and self.context.start is not None):
            state[STATE.age], state[STATE.level] = self.context.origin()
            state[STATE.has_level] = 1.0
        elif start == "unknown age" and self._given.time_scale != "linear":
            state[STATE.hidden_age] = 0.5 * (self.context.typical_life or 0.0)
        return state

    def condition(self, states: Floats) -> Condition:
        kind, theta = self._given.clock()
        ages = np.maximum(states[:, STATE.age] + states[:, STATE.hidden_age], 1e-9)
        pace = theta * (
            np.exp((theta * ages).clip(max=130)) if kind == EXP else ages ** (theta - 1)
        )
        shape, rise = self._posterior(states)
        level = np.where(states[:, STATE.has_level] > 0.0, states[:, STATE.level], np.nan)
        drift = self._given.alpha * rise / shape * pace
        return Condition.degrading(level, self.context.threshold(0), drift, self._given.mu * pace)

    def log_likelihood(self, states: Floats) -> Floats:
        from scipy.special import gammaln

        shape, rise = states[:, STATE.shape], states[:, STATE.rise]
        found: Floats = gammaln(self._shape + shape) - gammaln(self._shape)
        found -= self._shape * np.log1p(rise / self._rise) + shape * np.log(self._rise + rise)
        return found + states[:, STATE.log_terms]

    def posterior(self, state: Floats) -> dict[str, Any]:
        shape, rise = map(float, self._posterior(state))
        return {
            "level_mean": float(state[STATE.level]),
            "drift": self._given.alpha * rise / shape,
            "rate_mean": shape / rise,
            "rate_var": shape / rise**2,
        }

    def forecast(self, state: Floats, horizons: Floats, probabilities: Floats) -> Floats:
        from scipy.special import betaincinv

        shape, rise = self._posterior(state)
        shapes = self._shapes(steps.unit_clock(np.array(state), self.constants), horizons)
        shares = betaincinv(np.maximum(shapes, 1e-300)[:, None], shape, probabilities)
        return np.asarray(state[STATE.level] + rise * shares / (1.0 - shares))[None]

    def simulate(self, ages: Floats, generator: np.random.Generator) -> Simulated:
        age, level = self.context.origin()
        scale, clock = (
            self._rise / generator.gamma(self._shape),
            clock_at(*self._given.clock(), age),
        )
        threshold = generator.normal(self.context.threshold(0), self.context.spread(0))
        steps_within = np.linspace(0.0, ages[-1] - age, _SIMULATED_STEPS)
        later = steps_within[-1] * np.geomspace(1.0, 30.0, _SIMULATED_STEPS)
        times = np.unique(np.r_[steps_within, ages - age, later])
        rises = generator.gamma(np.diff(self._shapes(clock, times), prepend=0.0).clip(0), scale)
        path = level + np.cumsum(rises)
        first = int(np.searchsorted(path, threshold))
        life = times[max(first - 1, 0) : first + 1].mean() if first < len(path) else math.inf
        return Simulated(path[np.searchsorted(times, ages - age), None], age + life)

    def _posterior(self, states: Floats) -> tuple[Floats, Floats]:
        """The shape and the inverse scale of the unit's rate."""
        shape = self._shape + states[..., STATE.shape] + states[..., STATE.waiting]
        return shape, self._rise + states[..., STATE.rise]

    def _shapes(self, clock: Clock, horizons: Floats) -> Floats:
        return np.array([self._given.alpha * ahead(clock, float(step))[0] for step in horizons])
