"""A model's preprocessing settings, and conversion between sensor values and its rising scale."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np

from streamprog.arrays import Floats, Ints
from streamprog.engine.state.layout import MAX_INPUTS, ORIGINS
from streamprog.errors import InputError
from streamprog.models.forest.document import ForestDocument
from streamprog.readings.comparison import Comparison
from streamprog.readings.frame import MAX_SIGNALS, RESERVED_COLUMNS, SECONDS_IN
from streamprog.signals.gate import Gate
from streamprog.signals.stage.stage import Stage
from streamprog.validation import nearest, validated

Direction = Literal["up", "down"]
AGE_ALONE = "age alone"
"""The signal of a model that has none. Every row, an event too, reads 0 in it."""


class Preprocessor:
    """The inputs, the stage, the gate and the clock's conventions."""

    def __init__(
        self,
        signals: Sequence[str],
        covariate: str | None = None,
        stage: Mapping[str, Any] | None = None,
        gate: Mapping[str, Any] | bool | None = None,
        direction: Direction | Sequence[Direction] = "up",
        origin: str | None = None,
        time_unit: str = "hours",
        running_when: str | None = None,
        attributes: Sequence[str] | None = None,
        forest: ForestDocument | None = None,
        confirm_failure: int | None = None,
    ) -> None:
        self.confirm_failure = confirm_failure or 1
        self.signals = tuple(signals) or (AGE_ALONE,)
        self.covariates = (covariate,) if covariate else ()
        self.stage = Stage(stage, self.signals, len(self.covariates))
        further, self.spans = forest.columns if forest else (), forest.spans if forest else ()
        self.inputs = (*self.signals, *self.covariates, *self.stage.settings, *further)
        self.attributes, self.peers = tuple(attributes or ()), self.stage.document.peers
        self.descriptors = (*self.attributes, *filter(None, [self.peers]))
        """The columns, of text or numbers, whose last values a unit keeps."""
        self.carried = len(self.descriptors) + (len(self.signals) if self.peers else 0)
        """How many numbers follow the reading in an entry."""
        _check_inputs((*self.inputs, *self.attributes), len(self.signals))
        self.channels = self.stage.channel_names
        self.gate = _gate(gate, len(self.signals))
        directions = self.for_each_channel(direction, "direction")
        self.signs = np.array([-1.0 if way == "down" else 1.0 for way in directions])
        if origin not in ORIGINS:
            raise InputError(f"{origin!r} is no origin. {nearest(str(origin), ORIGINS[1:])}")
        if time_unit not in SECONDS_IN:
            raise InputError(f"{time_unit!r} is no time unit. {nearest(time_unit, SECONDS_IN)}")
        self.origin, self.time_unit = origin, time_unit
        self.running_when = _running_when(running_when) if running_when else None
        running = (self.running_when.column,) if self.running_when else ()
        self.columns = tuple(dict.fromkeys(n for n in (*self.inputs, *running) if n != AGE_ALONE))

    def for_each_channel(self, given: Any, key: str) -> list[Any]:
        """One value for all channels, or a list with one each, as a list."""
        values = [given] if np.ndim(given) == 0 else list(given)
        if len(values) not in (1, len(self.channels)):
            raise InputError(
                f'"{key}" has {len(values)} values, but the channels are '
                f"{', '.join(self.channels)}. Give one value, or one for each."
            )
        return values * (len(self.channels) // len(values))

    def to_channels(self, levels: float | Sequence[float] | Floats) -> tuple[float, ...]:
        """Thresholds in the user's units, on the channels' rising scale."""
        return tuple(
            float(self.signs[channel]) * self.stage.to_channel(level, channel)
            for channel, level in enumerate(self.for_each_channel(levels, "threshold"))
        )

    def to_user(
        self, levels: Any, channels: Ints | None = None, stage_states: Floats | None = None
    ) -> Floats:
        """In the user's units: a level for each channel, or for each entry of `channels`."""
        channels = np.arange(len(levels)) if channels is None else channels
        return self.stage.to_user(np.asarray(levels) * self.signs[channels], channels, stage_states)

    def spreads_to_channels(self, thresholds: Any, spreads: Any) -> tuple[float, ...]:
        """A threshold's spread in the user's units is the distance to one deviation above it."""
        levels = np.array(self.for_each_channel(thresholds, "threshold"))
        above = self.to_channels(levels + self.for_each_channel(spreads, "threshold_sd"))
        return tuple(np.abs(np.subtract(above, self.to_channels(levels))).tolist())

    def spreads_to_user(self, thresholds: Sequence[float], spreads: Sequence[float]) -> Floats:
        above = np.add(thresholds, self.signs[: len(spreads)] * spreads)
        return self.to_user(above) - self.to_user(thresholds)


def _check_inputs(inputs: tuple[str, ...], signals: int) -> None:
    if not 0 < signals <= MAX_SIGNALS or len(inputs) > MAX_INPUTS:
        raise InputError(f"a model reads 1 to {MAX_SIGNALS} signals; got {signals}.")
    for name in inputs:
        if name in RESERVED_COLUMNS:
            raise InputError(f'"{name}" cannot be a signal: the name is reserved. Rename it.')
        if inputs.count(name) > 1:
            raise InputError(f'"{name}" is named twice among the columns that the model reads.')


def _gate(given: Mapping[str, Any] | bool | None, signals: int) -> Gate | None:
    if given is None or given is False:
        return None
    gate = validated(Gate, {} if given is True else given, "gate")
    for key in ("scales", "weights", "slopes"):
        if len(getattr(gate, key)) not in (0, signals):
            raise InputError(f'gate: "{key}" needs one value for each of the {signals} signals.')
    return gate


def _running_when(text: str) -> Comparison:
    comparison = Comparison.parse(text)
    if isinstance(comparison.value, str) or comparison.column in RESERVED_COLUMNS:
        raise InputError(f"running_when must compare a signal with a number; got {text!r}.")
    return comparison
