"""Telling, reading by reading and in constant memory, whether a unit has left its healthy level.

A channel's level is the median of its last three readings, and its baseline a running mean of
that level. Enough raised levels in a row start an onset. It ends when they fall back, or when
they stand still for so long that the baseline catches up with them.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamprog.arrays import Bools, Floats
from streamprog.compiled import lean_kernel
from streamprog.signals.onset.onset import Detector

AGE, AGE_KNOWN, ACTIVE, STREAK, ORIGIN, ONSET_AGE, _STATE_HEAD = range(7)
"""ORIGIN, the age of the last healthy reading, is zero on the second stage's clock."""
_SEEN, _OLDER, _NEWER, LEVEL, BASELINE, _WEIGHT, _KEPT, _STATE_STRIDE = range(8)

_CHANNELS, _READINGS, _MEDIAN, _RUN_IN, _RULES_HEAD = range(5)
_RISE, _CEILING, _FLOOR, _STEP, _RULES_STRIDE = range(5)

RESTART, KEEP, PASSING, STOPPED = 0.0, 1.0, 2.0, 3.0
"""What a reading is to the second stage: its first, one to remember, one to hold until the next,
or nothing, since the machine stood still."""

_FALLS_FASTER = 4.0
"""Run-in mostly falls and wear does not, so the baseline follows a fall more readily."""
_LARGEST_FALL = 2.0
"""In rises. A dip of a few readings must not drag the baseline down."""


def per_channel(value: float | Sequence[float] | None, channels: int, default: float) -> Floats:
    return np.full(channels, default if value is None else value, dtype=np.float64)


def packed(rules: Detector, channels: int) -> Floats:
    """The constants of `watch`."""
    columns = [
        per_channel(rules.rise, channels, math.inf),
        per_channel(rules.ceiling, channels, math.inf),
        per_channel(rules.floor, channels, -math.inf),
        per_channel(rules.step, channels, 0.0),
    ]
    head = [channels, rules.readings, rules.median, rules.run_in]
    return np.concatenate([head, np.ravel(columns, "F")])


def initial_state(channels: int, age_known: bool) -> Floats:
    state = np.zeros(_STATE_HEAD + _STATE_STRIDE * channels)
    state[AGE_KNOWN] = age_known
    return state


def of_channels(field: int, channels: int) -> slice:
    """Where a state holds that field of each channel."""
    return slice(_STATE_HEAD + field, _STATE_HEAD + _STATE_STRIDE * channels, _STATE_STRIDE)


@lean_kernel
def level_of(state: Floats, channel: int) -> float:
    return float(state[_STATE_HEAD + _STATE_STRIDE * channel + LEVEL])


@lean_kernel
def watch(state: Floats, constants: Floats, age: float, values: Floats) -> float:
    """Take in a reading, and return RESTART, KEEP, PASSING or STOPPED."""
    state[AGE] = age
    if _has_stopped(constants, values):
        return STOPPED
    running_in = state[AGE_KNOWN] != 0.0 and age < constants[_RUN_IN]
    read = raised = moved = False
    for channel in range(int(constants[_CHANNELS])):
        own = state[_STATE_HEAD + _STATE_STRIDE * channel :]
        rules = constants[_RULES_HEAD + _RULES_STRIDE * channel :]
        if not math.isnan(values[channel]):
            read = True
            _take(own, values[channel], constants[_MEDIAN] != 0.0, running_in)
            moved |= abs(own[LEVEL] - own[_KEPT]) >= rules[_STEP]
        # A channel that is missing from this reading stands where it stood.
        limit = min(own[BASELINE] + rules[_RISE], rules[_CEILING])
        raised |= own[_SEEN] > 0.0 and own[LEVEL] > limit - 0.5 * rules[_RISE] * state[ACTIVE]
        if not math.isnan(values[channel]):
            _follow(own, rules[_RISE])
    if read:
        _decide(state, age, raised, constants[_READINGS])
    quiet = state[ACTIVE] == 0.0 and state[STREAK] == 0.0
    if read and not quiet and not moved:
        return PASSING
    for channel in range(int(constants[_CHANNELS])):
        own = state[_STATE_HEAD + _STATE_STRIDE * channel :]
        own[_KEPT] = own[LEVEL]
    if read and quiet:
        state[ORIGIN] = age
        return RESTART
    return KEEP


@lean_kernel
def _has_stopped(constants: Floats, values: Floats) -> bool:
    under = over = False
    for channel in range(int(constants[_CHANNELS])):
        floor = constants[_RULES_HEAD + _RULES_STRIDE * channel + _FLOOR]
        under, over = under or values[channel] < floor, over or values[channel] >= floor
    return under and not over


@lean_kernel
def _take(own: Floats, value: float, median: bool, running_in: bool) -> None:
    own[_SEEN] = min(own[_SEEN] + 1.0, 4.0)
    low, high = min(own[_OLDER], own[_NEWER]), max(own[_OLDER], own[_NEWER])
    middle = value if own[_SEEN] < 3.0 else min(max(value, low), high)
    own[LEVEL] = middle if median else value
    own[_OLDER], own[_NEWER] = own[_NEWER], value
    # The baseline starts from the first full median, so a bad first reading leaves no mark.
    if running_in or own[_SEEN] <= 3.0:
        own[BASELINE], own[_WEIGHT] = own[LEVEL], 0.0


@lean_kernel
def _follow(own: Floats, rise: float) -> None:
    gap = max(own[LEVEL] - own[BASELINE], -_LARGEST_FALL * rise)
    weight = 1.0 if gap > 0.0 else _FALLS_FASTER
    own[BASELINE] += gap * weight / (own[_WEIGHT] + weight)
    own[_WEIGHT] += 1.0


@lean_kernel
def _decide(state: Floats, age: float, raised: bool, needed: float) -> None:
    active = state[ACTIVE] != 0.0
    if raised and not active and state[STREAK] == 0.0:
        state[ONSET_AGE] = 0.5 * (state[ORIGIN] + age)
    state[STREAK] = state[STREAK] + 1.0 if raised != active else 0.0
    if state[STREAK] >= needed:
        state[ACTIVE], state[STREAK] = 1.0 - state[ACTIVE], 0.0


class Watched(NamedTuple):
    """What the detector made of each reading of one life."""

    verdicts: Floats
    active: Bools
    levels: Floats
    """NaN where the reading lacked the channel."""
    state: Floats


def watch_life(
    rules: Detector, channels: int, ages: Floats, values: Floats, age_known: bool = True
) -> Watched:
    state, rows = initial_state(channels, age_known), np.empty((len(ages), 2 + channels))
    readings = np.array(values[:, :channels], dtype=np.float64, order="C")
    _watch_each(state, packed(rules, channels), np.array(ages, dtype=np.float64), readings, rows)
    levels = np.where(np.isnan(readings), np.nan, rows[:, 2:])
    return Watched(rows[:, 0], rows[:, 1] != 0.0, levels, state)


@lean_kernel
def _watch_each(
    state: Floats, constants: Floats, ages: Floats, values: Floats, rows: Floats
) -> None:
    for index in range(len(ages)):
        rows[index, 0] = watch(state, constants, ages[index], values[index])
        rows[index, 1] = state[ACTIVE]
        for channel in range(values.shape[1]):
            rows[index, 2 + channel] = level_of(state, channel)
