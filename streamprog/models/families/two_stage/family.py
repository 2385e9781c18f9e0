"""A healthy stage before any family's degradation."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from streamprog.arrays import Bools, Floats
from streamprog.errors import InputError
from streamprog.models.families.two_stage.steps import KERNELS, pack
from streamprog.models.family import Condition, Family, FamilyContext, FitOptions, Fitted, Simulated
from streamprog.readings.history import History
from streamprog.signals.onset import detector
from streamprog.signals.onset.age import (
    age_quantile,
    fit_lifetime,
    hazard_at,
    hazard_curves,
    wait_for,
)
from streamprog.signals.onset.onset import Detector, OnsetDocument
from streamprog.validation import validated

_FEWEST_ONSETS = 5
"""With fewer, a refit keeps the lifetime law that it has."""


def second_stage_setting(
    setting: FamilyContext, onset: OnsetDocument, channels: int
) -> FamilyContext:
    """The setting as the inner family must see it, whose life begins at the onset."""
    level = setting.typical_level
    if onset.level is not None:
        level = tuple(detector.per_channel(onset.level, channels, math.nan).tolist())
    elif setting.start is not None:
        level = (setting.start[1],) * channels
    # A reading at the time of `start` only sets the level: where a unit was healthy says nothing
    # of its drift. One start cannot serve several channels.
    start = (0.0, level[0]) if len(level) == 1 else None
    return replace(setting, start=start, typical_level=level, typical_life=onset.duration)


class TwoStage(Family):
    """A family whose clock starts at a detected onset. `onset` is the model file's key.

    Before onset a unit is healthy, and its RUL is the fleet's remaining time to onset plus the
    duration of the second stage. Its likelihood and its posterior cover the second stage only.
    """

    kernels = KERNELS

    def __init__(self, inner: Family, onset: Mapping[str, Any], setting: FamilyContext) -> None:
        self.onset = validated(OnsetDocument, onset, "onset")
        self.channels, self.parameters = inner.channels, inner.parameters
        if fault := self.onset.fault(self.channels):
            raise InputError(f"onset: {fault}")
        self.inner = type(inner)(
            inner.parameters, second_stage_setting(setting, self.onset, self.channels)
        )
        # To its users a wrapped family is still that family.
        vars(self).update(name=inner.name, covariates=inner.covariates)
        self._setting, self._inputs = setting, self.channels + inner.covariates
        start = len(detector.initial_state(self.channels, True)) + self._inputs
        self._inner = slice(start, start + len(self.inner.initial_state()))

    @cached_property
    def constants(self) -> Floats:  # type: ignore[override]
        return pack(self.inner, self.onset, self._inner.start)

    @classmethod
    def fit(cls, histories: Sequence[History], options: FitOptions) -> Fitted:
        raise TypeError("onset is fitted together with its inner family: use fit_with_onset")

    def refit(self, states: Floats) -> Fitted:
        """The inner family's refit, with the new `onset` key among the diagnostics."""
        active = _is_active(states)
        fitted = self.inner.refit(states[active, self._inner])
        dated = states[:, detector.AGE_KNOWN] != 0.0
        onset = self.onset
        if np.count_nonzero(active & dated) >= _FEWEST_ONSETS:
            ages = np.where(active, states[:, detector.ONSET_AGE], states[:, detector.AGE])
            # A state does not say that its unit failed while healthy.
            law = fit_lifetime(ages[dated], active[dated], unseen=onset.sudden)
            onset = onset.model_copy(update={"age": law})
        document = onset.model_dump(exclude_none=True)
        return replace(fitted, diagnostics={**fitted.diagnostics, "onset": document})

    def with_covariate_mean(self, mean: float) -> "TwoStage":
        inner = self.inner.with_covariate_mean(mean)
        return TwoStage(inner, self.onset.model_dump(), self._setting)

    def structure(self) -> dict[str, Any]:
        rules = self.onset.model_dump(include=set(Detector.model_fields))
        return {**self.inner.structure(), "onset": rules}

    def initial_state(self, age_known: bool = True) -> Floats:
        return self._around(self.inner.initial_state(age_known), age_known)

    def new_unit_state(self) -> Floats:
        return self._around(self.inner.new_unit_state(), age_known=True)

    def _around(self, inner: Floats, age_known: bool) -> Floats:
        copies = [inner] if self.onset.step is None else [inner, inner]
        watching = detector.initial_state(self.channels, age_known)
        return np.concatenate([watching, np.zeros(self._inputs), *copies])

    def condition(self, states: Floats) -> Condition:
        inner, active = self.inner.condition(states[:, self._inner]), _is_active(states)
        return inner._replace(
            drift=np.where(active, inner.drift, 0.0),
            fleet_drift=np.where(active, inner.fleet_drift, 0.0),
            healthy=~active,
        )

    def log_likelihood(self, states: Floats) -> Floats:
        return np.where(_is_active(states), self.inner.log_likelihood(states[:, self._inner]), 0.0)

    def posterior(self, state: Floats) -> dict[str, Any]:
        baseline = state[detector.of_channels(detector.BASELINE, self.channels)].tolist()
        return {
            **self.inner.posterior(state[self._inner]),
            "onset_age": float(state[detector.ONSET_AGE]) if _is_active(state) else None,
            "healthy_level": baseline if self.channels > 1 else baseline[0],
        }

    def log_predictive(self, state: Floats, age: float, values: Floats) -> float:
        """For a healthy unit, the density if its second stage had just begun."""
        return self.inner.log_predictive(state[self._inner], age - state[detector.ORIGIN], values)

    def forecast(self, state: Floats, horizons: Floats, probabilities: Floats) -> Floats:
        inner = state[self._inner]
        if _is_active(state):
            return self.inner.forecast(inner, horizons, probabilities)
        curve = hazard_curves(self.onset.age)[0 if state[detector.AGE_KNOWN] else 1]
        age = state[detector.AGE]

        def path(probability: float) -> Floats:
            # As in the RUL, the higher paths are those with the earlier onsets.
            wait = wait_for(curve, age, hazard_at(curve, age), -math.log(probability))[0]
            degrading = np.maximum(horizons - wait, 0.0)
            return self.inner.forecast(inner, degrading, np.array([probability]))

        paths = [path(probability) for probability in np.clip(probabilities, 1e-12, 1.0 - 1e-12)]
        return np.concatenate(paths, axis=2)

    def simulate(self, ages: Floats, generator: np.random.Generator) -> Simulated:
        """The healthy stage is flat, and the two stages are drawn independently."""
        onset = age_quantile(self.onset.age, generator.uniform(1e-12, 1.0))
        later = ages > onset
        second = self.inner.simulate(np.r_[0.0, ages[later] - onset], generator)
        values = second.values[np.cumsum(later)]
        if generator.random() < self.onset.sudden:
            return Simulated(second.values[np.zeros(len(ages), dtype=int)], onset)
        return Simulated(values, onset + second.failed_at)


def _is_active(states: Floats) -> Bools:
    return np.asarray(states[..., detector.ACTIVE] != 0.0)
