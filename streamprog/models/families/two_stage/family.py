"""A healthy stage before any family's degradation."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from streamprog.arrays import Bools, Floats
from streamprog.errors import InputError
from streamprog.models.families.two_stage.steps import KERNELS, NOT_YET_SEEN, pack
from streamprog.models.family import Condition, Family, FamilyContext, Simulated, Start
from streamprog.signals.onset import detector
from streamprog.signals.onset.age import (
    age_quantile,
    hazard_and_rate,
    hazard_at,
    hazard_curves,
    wait_for,
)
from streamprog.signals.onset.onset import Detector, OnsetDocument, OnsetRate
from streamprog.validation import validated


def second_stage_context(
    context: FamilyContext, onset: OnsetDocument, channels: int
) -> FamilyContext:
    """The context as the inner family must see it, whose life begins at the onset."""
    level = context.typical_level
    if onset.level is not None:
        level = tuple(detector.per_channel(onset.level, channels, math.nan).tolist())
    elif context.start is not None:
        level = (context.start[1],) * channels
    # A reading at the time of `start` only sets the level: a unit's healthy level says nothing
    # of its drift. One start cannot serve several channels.
    start = (0.0, level[0]) if len(level) == 1 else None
    return replace(context, start=start, typical_level=level, typical_life=onset.duration)


class TwoStage(Family):
    """A family whose clock starts at a detected onset. `onset` is the model file's key.

    Before onset a unit is healthy, and its RUL is the fleet's remaining time to onset plus the
    duration of the second stage. Its likelihood and its posterior cover the second stage only.
    """

    kernels = KERNELS
    inner: Family

    def __init__(self, inner: Family, onset: Mapping[str, Any], context: FamilyContext) -> None:
        self.onset = validated(OnsetDocument, onset, "onset")
        self.channels, self.parameters = inner.channels, inner.parameters
        if fault := self.onset.fault(self.channels):
            raise InputError(f"onset: {fault}")
        self.inner = type(inner)(
            inner.parameters, second_stage_context(context, self.onset, self.channels)
        )
        # Messages and the registry know a two-stage model by its inner family.
        vars(self).update(name=inner.name, covariates=inner.covariates)
        self.context, self._inputs = context, self.channels + inner.covariates
        self.onsets_are_rare = isinstance(self.onset.age, OnsetRate)
        self.entry_age_at = len(detector.initial_state(self.channels, True))
        start = self.entry_age_at + self.onsets_are_rare + self._inputs
        self.inner_state = slice(start, start + len(self.inner.initial_state("known age")))

    @cached_property
    def constants(self) -> Floats:  # type: ignore[override]
        return pack(self.inner, self.onset, self.inner_state.start)

    def with_covariate_mean(self, mean: float) -> "TwoStage":
        inner = self.inner.with_covariate_mean(mean)
        return TwoStage(inner, self.onset.model_dump(), self.context)

    def shifted(self, rate: float, spread: float, onset: float) -> "TwoStage":
        moved = self.onset.model_copy(update={"age": self.onset.age.scaled(onset)})
        return TwoStage(self.inner.shifted(rate, spread, 1.0), moved.model_dump(), self.context)

    def structure(self) -> dict[str, Any]:
        rules = self.onset.model_dump(include=set(Detector.model_fields))
        rules = {key: value for key, value in rules.items() if value or key != "cumulative"}
        rare = {"rare": True} if self.onsets_are_rare else {}
        return {**self.inner.structure(), "onset": rules | rare}

    def initial_state(self, start: Start) -> Floats:
        inner = self.inner.initial_state(start)
        copies = [inner] if self.onset.step is None else [inner, inner]
        watching = detector.initial_state(self.channels, start != "unknown age")
        return np.concatenate(
            [watching, [NOT_YET_SEEN] * self.onsets_are_rare, np.zeros(self._inputs), *copies]
        )

    def condition(self, states: Floats) -> Condition:
        inner, active = self.inner.condition(states[:, self.inner_state]), is_active(states)
        return inner._replace(
            drift=np.where(active, inner.drift, 0.0),
            fleet_drift=np.where(active, inner.fleet_drift, 0.0),
            healthy=~active,
        )

    def log_likelihood(self, states: Floats) -> Floats:
        return np.where(
            is_active(states), self.inner.log_likelihood(states[:, self.inner_state]), 0.0
        )

    def healthy_spans(self, states: Floats) -> tuple[Floats, Floats]:
        """The ages between which each unit was seen healthy."""
        left = np.where(
            is_active(states), states[:, detector.STATE.onset_age], states[:, detector.STATE.age]
        )
        entered = states[:, self.entry_age_at] if self.onsets_are_rare else 0.0
        return np.clip(entered, 0.0, left), left

    def onset_log_likelihood(self, states: Floats, factor: float = 1.0) -> Floats:
        """Of each unit's healthy stage, if onsets come at `factor` times the usual ages."""
        curves, (entered, left) = (
            hazard_curves(self.onset.age.scaled(factor)),
            self.healthy_spans(states),
        )
        unknown, ended = states[:, detector.STATE.age_known] == 0.0, is_active(states)
        likelihoods = np.zeros(len(states))
        for unit in np.flatnonzero(left > 0.0):
            curve = curves[int(unknown[unit])]
            hazard, rate = hazard_and_rate(curve, left[unit])
            likelihoods[unit] = hazard_at(curve, entered[unit]) - hazard
            likelihoods[unit] += math.log(rate + 1e-300) * ended[unit]
        return likelihoods

    def posterior(self, state: Floats) -> dict[str, Any]:
        baseline = state[detector.of_channels(detector.CHANNEL.baseline, self.channels)].tolist()
        return {
            **self.inner.posterior(state[self.inner_state]),
            "onset_age": float(state[detector.STATE.onset_age]) if is_active(state) else None,
            "healthy_level": baseline if self.channels > 1 else baseline[0],
        }

    def forecast(self, state: Floats, horizons: Floats, probabilities: Floats) -> Floats:
        inner = state[self.inner_state]
        if is_active(state):
            return self.inner.forecast(inner, horizons, probabilities)
        curve = hazard_curves(self.onset.age)[0 if state[detector.STATE.age_known] else 1]
        age = state[detector.STATE.age]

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


def is_active(states: Floats) -> Bools:
    return np.asarray(states[..., detector.STATE.active] != 0.0)
