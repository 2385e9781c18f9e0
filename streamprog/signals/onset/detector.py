"""Telling, reading by reading and in constant memory, whether a unit has left its healthy level.

A channel's level is the median of its last three readings, and its baseline a running mean of
that level. Enough raised levels in a row start an onset. It ends when they fall back, or when
they stay flat for so long that the baseline catches up with them.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamprog.arrays import Bools, Floats, fields
from streamprog.compiled import lean_kernel
from streamprog.signals.onset.onset import Detector

STATE = fields("age", "age_known", "active", "streak", "origin", "onset_age")
"""`origin`, the age of the last healthy reading, is zero on the second stage's clock."""
CHANNEL = fields("seen", "older", "newer", "level", "baseline", "weight", "kept")
"""One block for each channel follows `STATE`, as one of `_LIMITS` follows `_RULES`."""
_RULES = fields("channels", "readings", "median", "run_in", "cumulative")
_LIMITS = fields("rise", "ceiling", "floor", "step")

RESTART, KEEP, REPLACE, STOPPED = 0.0, 1.0, 2.0, 3.0
"""How the second stage uses a reading: as its first, for good, until the next one replaces it, or
not at all, since the machine had stopped."""

_FALLS_FASTER = 4.0
"""Run-in mostly falls and wear does not, so the baseline follows a fall more readily."""
_READINGS_OF_DOUBT = 4.0
"""Cumulative rules ask for twice the rise while the baseline rests on this many readings."""
_LARGEST_FALL = 2.0
"""As a multiple of `rise`. A dip of a few readings must not drag the baseline down."""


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
    head = [channels, rules.readings, rules.median, rules.run_in, bool(rules.cumulative)]
    return np.concatenate([head, np.ravel(columns, "F")])


def initial_state(channels: int, age_known: bool) -> Floats:
    state = np.zeros(STATE.end + CHANNEL.end * channels)
    state[STATE.age_known] = age_known
    return state


def of_channels(field: int, channels: int) -> slice:
    """Where a state holds that field of each channel."""
    return slice(STATE.end + field, STATE.end + CHANNEL.end * channels, CHANNEL.end)


@lean_kernel
def level_of(state: Floats, channel: int) -> float:
    return float(state[STATE.end + CHANNEL.end * channel + CHANNEL.level])


@lean_kernel
def watch(state: Floats, constants: Floats, age: float, values: Floats) -> float:
    """Take in a reading, and return RESTART, KEEP, REPLACE or STOPPED."""
    state[STATE.age] = age
    if _has_stopped(constants, values):
        return STOPPED
    running_in = state[STATE.age_known] != 0.0 and age < constants[_RULES.run_in]
    read = raised = moved = False
    cumulative, excess = constants[_RULES.cumulative] != 0.0, -1.0
    for channel in range(int(constants[_RULES.channels])):
        own = state[STATE.end + CHANNEL.end * channel :]
        rules = constants[_RULES.end + _LIMITS.end * channel :]
        if not math.isnan(values[channel]):
            read = True
            _update_level(own, values[channel], constants[_RULES.median] != 0.0, running_in)
            moved |= abs(own[CHANNEL.level] - own[CHANNEL.kept]) >= rules[_LIMITS.step]
        # A channel that is missing from this reading keeps its last level.
        limit = min(own[CHANNEL.baseline] + rules[_LIMITS.rise], rules[_LIMITS.ceiling])
        if not math.isnan(values[channel]):
            rise = rules[_LIMITS.rise]
            doubt = rise * _READINGS_OF_DOUBT / (own[CHANNEL.weight] + 1.0)
            bar = min(own[CHANNEL.baseline] + rise + doubt, rules[_LIMITS.ceiling])
            excess = max(excess, min((values[channel] - bar) / (2.0 * rise), 1.0))
        limit -= 0.5 * rules[_LIMITS.rise] * state[STATE.active]
        raised |= own[CHANNEL.seen] > 0.0 and own[CHANNEL.level] > limit
        if not math.isnan(values[channel]):
            _update_baseline(own, rules[_LIMITS.rise], 1.0 if cumulative else _FALLS_FASTER)
    if read:
        evidence = excess if cumulative else 1.0 if raised else -1.0
        _decide(state, age, evidence, cumulative, constants[_RULES.readings])
    quiet = state[STATE.active] == 0.0 and state[STATE.streak] == 0.0
    if read and not quiet and not moved:
        return REPLACE
    for channel in range(int(constants[_RULES.channels])):
        own = state[STATE.end + CHANNEL.end * channel :]
        own[CHANNEL.kept] = own[CHANNEL.level]
    if read and quiet:
        state[STATE.origin] = age
        return RESTART
    return KEEP


@lean_kernel
def take_step(state: Floats, constants: Floats, steps: Floats) -> None:
    """After a service. A healthy unit learns its healthy level again."""
    for channel in range(int(constants[_RULES.channels])):
        own = state[STATE.end + CHANNEL.end * channel :]
        for field in (CHANNEL.older, CHANNEL.newer, CHANNEL.level, CHANNEL.kept):
            own[field] += steps[channel]
        if state[STATE.active] == 0.0:
            own[CHANNEL.seen] = state[STATE.streak] = 0.0


@lean_kernel
def _has_stopped(constants: Floats, values: Floats) -> bool:
    under = over = False
    for channel in range(int(constants[_RULES.channels])):
        floor = constants[_RULES.end + _LIMITS.end * channel + _LIMITS.floor]
        under, over = under or values[channel] < floor, over or values[channel] >= floor
    return under and not over


@lean_kernel
def _update_level(own: Floats, value: float, median: bool, running_in: bool) -> None:
    own[CHANNEL.seen] = min(own[CHANNEL.seen] + 1.0, 4.0)
    older, newer = own[CHANNEL.older], own[CHANNEL.newer]
    low, high = min(older, newer), max(older, newer)
    middle = value if own[CHANNEL.seen] < 3.0 else min(max(value, low), high)
    own[CHANNEL.level] = middle if median else value
    own[CHANNEL.older], own[CHANNEL.newer] = own[CHANNEL.newer], value
    # The baseline starts from the first full median, so a bad first reading has no effect.
    if running_in or own[CHANNEL.seen] <= 3.0:
        own[CHANNEL.baseline], own[CHANNEL.weight] = own[CHANNEL.level], 0.0


@lean_kernel
def _update_baseline(own: Floats, rise: float, weight_of_a_fall: float) -> None:
    gap = max(own[CHANNEL.level] - own[CHANNEL.baseline], -_LARGEST_FALL * rise)
    weight = 1.0 if gap > 0.0 else weight_of_a_fall
    own[CHANNEL.baseline] += gap * weight / (own[CHANNEL.weight] + weight)
    own[CHANNEL.weight] += 1.0


@lean_kernel
def _decide(state: Floats, age: float, evidence: float, cumulative: bool, needed: float) -> None:
    """`evidence` of a raised level runs from -1 to 1. The streak gathers that for a change."""
    active = state[STATE.active] != 0.0
    evidence = -evidence if active else evidence
    if evidence > 0.0 and not active and state[STATE.streak] == 0.0:
        state[STATE.onset_age] = 0.5 * (state[STATE.origin] + age)
    counts = cumulative or evidence > 0.0
    state[STATE.streak] = max(state[STATE.streak] + evidence, 0.0) if counts else 0.0
    if state[STATE.streak] >= needed:
        state[STATE.active], state[STATE.streak] = 1.0 - state[STATE.active], 0.0


class Watched(NamedTuple):
    """The detector's output for each reading of one life."""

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
        rows[index, 1] = state[STATE.active]
        for channel in range(values.shape[1]):
            rows[index, 2 + channel] = level_of(state, channel)
