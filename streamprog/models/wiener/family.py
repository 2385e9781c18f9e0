"""The base of the families that use one Kalman filter. They differ in their parameters alone."""

import math
from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from streamprog.arrays import Floats
from streamprog.models.cores import for_each_state
from streamprog.models.family import Condition, Family, FamilyContext, Kernels, Simulated, Start
from streamprog.models.inference.estimation import Axis, Parameters
from streamprog.models.inference.paths import simulate_path
from streamprog.models.wiener import steps
from streamprog.models.wiener.clock import (
    EXP,
    LINEAR,
    POWER,
    TIME_SCALES,
    Clock,
    clock_at,
    fill_gains,
    rate_moments,
    time_to_gain,
)
from streamprog.models.wiener.filter import FILTER, level_spread
from streamprog.models.wiener.passage import below_threshold
from streamprog.models.wiener.population import ClockParameters, Population
from streamprog.models.wiener.scales import Scales
from streamprog.models.wiener.steps import STATE
from streamprog.validation import validated


class WienerFamily(Family):
    """The level is a normal drift times a clock, plus Brownian motion."""

    time_scales = TIME_SCALES
    channels = 1

    schema: ClassVar[type[ClockParameters]]
    spread_parameter: ClassVar[str]
    """The parameter that says how much drifts differ between units."""
    noise_guesses: ClassVar[tuple[float, ...]]
    """A fit's starting values for the noise of a reading, over the diffusion of one step."""
    shape_guess: ClassVar[float]

    def __init__(self, parameters: Mapping[str, Any], context: FamilyContext) -> None:
        context.check_one_signal(self.name)
        document = validated(self.schema, parameters, f"the parameters of {self.name}")
        self.parameters, self.context = document.model_dump(), context
        self.population = population = self.population_of(document).checked()
        self._threshold, self._spread = context.threshold(0), context.spread(0)
        self._life = context.typical_life or self._life_of_an_average_unit()
        rates = rate_moments(population.kind, population.theta, self._life)
        self.constants = np.array(
            [*population, self._threshold, self._spread**2, self._life, *rates]
        )
        slowing = population.kind == POWER and population.theta < 1.0
        tabulate = steps.tabulate_slowing if slowing else steps.tabulate
        self.kernels = Kernels(steps.update, steps.crossed, tabulate, steps.service)

    @staticmethod
    @abstractmethod
    def population_of(parameters: Any) -> Population:
        """From the family's checked `schema`."""

    @staticmethod
    @abstractmethod
    def parameters_of(population: Population) -> Parameters:
        """The inverse of `population_of`."""

    @staticmethod
    @abstractmethod
    def variance_axes(start: Parameters, scales: Scales) -> list[Axis]:
        """How a fit moves every parameter but `theta` and `mu`."""

    def structure(self) -> dict[str, Any]:
        noise = {"noise_ratio": self.population.noise}
        return self.population.clock_parameters() | noise | self.context.structure()

    def initial_state(self, start: Start) -> Floats:
        state = np.zeros(STATE.end)
        if start == "new unit":
            state[STATE.age], state[FILTER.intercept] = self.context.origin()
            state[STATE.phase] = steps.RUNNING
        elif start == "unknown age":
            state[STATE.hidden_age] = 0.0 if self.population.kind == LINEAR else 0.5 * self._life
        elif self.context.start is not None:
            state[STATE.age], state[FILTER.intercept] = self.context.start
            state[STATE.phase] = steps.AT_START
        return state

    def condition(self, states: Floats) -> Condition:
        level, drift, fleet_drift = for_each_state(steps.fill_condition, states, self.constants, 3)
        return Condition.degrading(level, self._threshold, drift, fleet_drift)

    def log_likelihood(self, states: Floats) -> Floats:
        return for_each_state(steps.fill_log_likelihood, states, self.constants, 1).ravel()

    def posterior(self, state: Floats) -> dict[str, Any]:
        state = np.array(state)
        belief, scale, degrees = steps.posterior(state, self.constants)
        diffusion = scale / (1.0 - 2.0 / degrees) if degrees > 2.0 else math.inf
        ratios = {
            "drift_var": belief.drift_ratio,
            "level_var": level_spread(belief, 0.0, 0.0),
            "level_drift_cov": belief.coupling * belief.drift_ratio,
        }
        moments = {"drift_mean": belief.drift, "level_mean": belief.level}
        moments |= {name: ratio and ratio * diffusion for name, ratio in ratios.items()}
        moments["p_below_threshold"] = below_threshold(steps.unit_margin(state, self.constants))
        if math.isfinite(degrees):
            moments |= {"delta_mean": 1.0 / scale, "diffusion_var_mean": diffusion}
        if state[STATE.hidden_age]:
            moments["assumed_age"] = float(state[STATE.age] + state[STATE.hidden_age])
        return moments

    def forecast(self, state: Floats, horizons: Floats, probabilities: Floats) -> Floats:
        from scipy.special import stdtrit

        state, horizons = np.array(state), np.array(horizons, dtype=np.float64)
        belief, scale, degrees = steps.posterior(state, self.constants)
        gains = _gains(steps.unit_clock(state, self.constants), horizons)
        ratios = [
            level_spread(steps.belief_ahead(state, self.constants, horizon), gain, horizon)
            for gain, horizon in zip(gains, horizons, strict=True)
        ]
        scores = stdtrit(min(degrees, 1e12), probabilities)
        band: Floats = np.outer(np.sqrt(scale * np.array(ratios)), scores)
        return ((belief.level + belief.drift * gains)[:, None] + band)[None]

    def simulate(self, ages: Floats, generator: np.random.Generator) -> Simulated:
        kind, theta, noise, mean, ratio, diffusion, shape = self.population
        if math.isfinite(shape):
            diffusion *= shape / generator.gamma(shape)
        drift = generator.normal(mean, math.sqrt(ratio * diffusion))
        age, level = self.context.origin()
        clock = clock_at(kind, theta, age)
        distance = self._threshold + self._spread * generator.standard_normal() - level
        rise, life = simulate_path(
            ages - age,
            lambda t: drift * _gains(clock, t),
            diffusion,
            distance,
            self._life,
            generator,
        )
        readings = generator.normal(level + rise, math.sqrt(noise * diffusion))
        return Simulated(readings[:, None], age + life)

    def _life_of_an_average_unit(self) -> float:
        kind, theta, _, mean, *_ = self.population
        age, level = self.context.origin()
        if mean > 0.0 and level < self._threshold < math.inf:
            life = time_to_gain(clock_at(kind, theta, age), (self._threshold - level) / mean)
            if 0.0 < life < 1e200:
                return life
        return 3.0 / theta if kind == EXP else 1.0


def _gains(clock: Clock, horizons: Floats) -> Floats:
    gains = np.empty(len(horizons))
    fill_gains(clock, horizons, gains)
    return gains
