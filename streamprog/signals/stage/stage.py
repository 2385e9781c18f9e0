"""The causal, constant-memory stage between a unit's sensors and its model."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from streamprog.arrays import Floats, Ints
from streamprog.compiled import Step, address_of, call_step, kernel
from streamprog.errors import InputError
from streamprog.readings.history import History
from streamprog.signals.stage import normalise as stage_normalise
from streamprog.signals.stage import reduce as stage_reduce
from streamprog.signals.stage.layout import STATE_AT, pack
from streamprog.signals.stage.schema import LEARNT_FUSIONS, StageDocument
from streamprog.validation import validated


class Stage:
    """Turns [signals..., covariates..., settings...] into [channels..., covariates...].

    `normalise` keeps no state and runs before the outlier gate; `reduce` runs after it. Either is
    None when it would do nothing.
    """

    def __init__(
        self, document: Mapping[str, Any] | None, signals: tuple[str, ...], covariates: int = 0
    ) -> None:
        self.document = stage = validated(StageDocument, document or {}, "stage")
        if fault := stage.fault(len(signals)):
            raise InputError(f"stage: {fault}. A fit writes this part of a model: fit it again.")
        self.settings = stage.settings
        self.channel_names = _channel_names(stage, signals)
        self.constants = pack(stage, len(signals), covariates)
        self.has_own_units = stage.fuse in LEARNT_FUSIONS
        """Whether the channels are learnt combinations, with no counterpart in the user's units."""
        self._outputs = len(self.channel_names) + covariates
        self._logged = stage.transform == "log" and not self.has_own_units
        normalises = stage.transform == "log" or stage.settings
        self.normalise: Step | None = stage_normalise.normalise if normalises else None
        self.reduce: Step | None = stage_reduce.reduce if len(self.initial_state()) else None

    def initial_state(self, age_known: bool = True) -> Floats:
        state = np.zeros(int(self.constants[STATE_AT.size]))
        state[int(self.constants[STATE_AT.smoothing]) :] = np.nan
        if population := self.document.population_baseline:
            # At an unknown age the population's baseline stays, as if its readings were all taken.
            taken = [0 if age_known or population.reach else self.document.baseline] * len(
                population.levels
            )
            start = int(self.constants[STATE_AT.baseline])
            state[start : start + 2 * len(taken)] = [*population.levels, *taken]
        return state

    def to_channel(self, threshold: float, channel: int = 0) -> float:
        """A level in the user's units, as a unit with the population's baseline would show it."""
        if self._logged and threshold <= 0:
            raise InputError(
                f'{threshold:g} is no level for "{self.channel_names[channel]}", which is logged. '
                'Give a positive one, or drop transform = "log".'
            )
        level = np.log(threshold) if self._logged else threshold
        return float(level - self._baselines(np.array([channel]), None)[0])

    def to_user(self, levels: Floats, channels: Ints, stage_states: Floats | None = None) -> Floats:
        """One level a unit, back in the user's units. Without states, for a typical unit."""
        levels = levels + self._baselines(channels, stage_states)
        with np.errstate(over="ignore"):
            return np.exp(levels) if self._logged else levels

    def apply(self, history: History) -> History:
        """A raw history's channels and then its other columns, with no outlier gate.

        Of those others, a stage that reduces keeps only the covariates.
        """
        ages, values = np.array(history.ages, float), np.array(history.values, float, order="C")
        state = self.initial_state(history.age_known)
        normalise, reduce = (address_of(s) if s else 0 for s in (self.normalise, self.reduce))
        _run(normalise, reduce, state, self.constants, ages, values)
        kept = ~np.isnan(ages) & ~np.isnan(values[:, : len(self.channel_names)]).all(axis=1)
        columns = self._outputs if self.reduce else values.shape[1]
        return replace(history, ages=ages[kept], values=values[kept, :columns])

    def _baselines(self, channels: Ints, stage_states: Floats | None) -> Floats:
        population = self.document.population_baseline
        if population is None or self.has_own_units:
            return np.zeros(np.shape(channels))
        if stage_states is None:
            return np.array(population.levels)[channels]
        first = int(self.constants[STATE_AT.baseline])
        return stage_states[np.arange(len(stage_states)), first + channels]


def _channel_names(stage: StageDocument, signals: tuple[str, ...]) -> tuple[str, ...]:
    if stage.fuse == "channels":
        # A family that reads them all reports its own index of them, under the first name.
        return ("index", *(f"index{n + 1}" for n in range(1, stage.channel_count(len(signals)))))
    return (stage.fuse,) if stage.fuse and len(signals) > 1 else tuple(signals)


@kernel
def _run(
    normalise: int, reduce: int, state: Floats, constants: Floats, ages: Floats, values: Floats
) -> None:
    for row in range(len(ages)):
        if normalise:
            call_step(normalise, state, constants, ages[row], values[row])
        if reduce:
            ages[row] = call_step(reduce, state, constants, ages[row], values[row])
