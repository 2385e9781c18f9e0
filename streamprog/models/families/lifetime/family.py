"""The `lifetime` family: a unit's RUL follows from its age, and from its attributes."""

import math
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, Literal

import numpy as np
from pydantic import Field, PositiveFloat

from streamprog.arrays import Floats
from streamprog.models.families.lifetime import steps
from streamprog.models.families.lifetime.steps import STATE
from streamprog.models.family import Condition, Family, FamilyContext, Kernels, Simulated, Start
from streamprog.validation import Schema, validated


class LifetimeParameters(Schema):
    distribution: Literal["weibull", "lognormal"] = "weibull"
    scale: PositiveFloat
    shape: float = Field(ge=0.05, le=1000.0)


class AgeOnly(Family):
    """ln(life) = ln(scale) + E / shape, with E a standard normal or the log of an exponential."""

    name = "lifetime"
    learns_threshold = True
    rate_parameters = MappingProxyType({"scale": (-1, 0), "shape": (0, -1)})
    channels = 1
    kernels = Kernels(steps.update, steps.crossed, steps.tabulate, steps.service)

    def __init__(self, parameters: Mapping[str, Any], context: FamilyContext) -> None:
        context.check_one_signal(self.name)
        given = validated(LifetimeParameters, parameters, f"the parameters of {self.name}")
        self.parameters, self.context, self._given = given.model_dump(), context, given
        self._lognormal = given.distribution == "lognormal"
        oldest = given.scale * math.exp((2.6 if self._lognormal else 1.8) / given.shape)
        law = (self._lognormal, given.scale, given.shape, oldest)
        self.constants = np.array([*law, context.threshold(0)], np.float64)

    def structure(self) -> dict[str, Any]:
        return {}

    def initial_state(self, start: Start) -> Floats:
        state = np.zeros(STATE.end)
        state[STATE.age_known] = start != "unknown age"
        return state

    def condition(self, states: Floats) -> Condition:
        level = np.where(states[:, STATE.has_level] > 0.0, states[:, STATE.level], np.nan)
        threshold = self.context.thresholds[0] if self.context.thresholds else math.nan
        return Condition.degrading(level, threshold, np.zeros(len(states)), 0.0)

    def log_likelihood(self, states: Floats) -> Floats:
        """Of surviving so far. A state does not say whether its unit then failed."""
        spans = np.maximum(states[:, [STATE.entered_at, STATE.age, STATE.age_known]], 0.0)
        return np.array(
            [
                steps.log_survival(self.constants, age, known)
                - steps.log_survival(self.constants, entry, known)
                for entry, age, known in spans.tolist()
            ]
        )

    def posterior(self, state: Floats) -> dict[str, Any]:
        return {"age": float(state[STATE.age]), **self.parameters}

    def forecast(self, state: Floats, horizons: Floats, probabilities: Floats) -> Floats:
        """No trend is followed, so the level stays where it is."""
        return np.full((1, len(horizons), len(probabilities)), state[STATE.level])

    def simulate(self, ages: Floats, generator: np.random.Generator) -> Simulated:
        error = generator.normal() if self._lognormal else math.log(generator.exponential())
        life = self._given.scale * math.exp(error / self._given.shape)
        return Simulated(np.zeros((len(ages), 1)), life)
