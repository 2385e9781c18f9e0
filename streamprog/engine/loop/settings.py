"""Settings that arrive apart from the signals, as in a feed with one tag to a message.

A setting belongs to the reading of its own time, whichever arrives first. It also holds for later
readings, except for one whose predecessor had a setting of its own: that one's may be on its way.

They are kept in two parts of the undo row that undoing does not use. The place of the far reading
has the latest settings, and that of the last reading has those that stand in for the ones it lacks.
"""

import math

from streamprog.arrays import Floats, fields
from streamprog.compiled import copy, hot_kernel, inner_kernel
from streamprog.engine.state import layout as at
from streamprog.engine.state.layout import HEADER, READING, Plan, has, put, time_of

_LATEST = fields("time", "of_that_time", "of_last_reading", "values")
"""The middle two have a bit for each setting. `values` lies where a reading's do."""


@inner_kernel
def keep_settings(row: Floats, undo: Floats, reading: Floats, plan: Plan) -> bool:
    """For a row that has settings and nothing else. Says if a reading of its time is still open."""
    latest, time = undo[plan.far_at : plan.kept_at], time_of(reading)
    if not has(row, at.KEEPS_SETTINGS):
        if not has(row, at.PARTIAL):
            copy(row, undo)
        for place in range(HEADER.end, plan.kept_at):
            undo[place] = math.nan
        latest[_LATEST.of_last_reading] = _settings_in(row[HEADER.end :], plan)
        put(row, at.KEEPS_SETTINGS, True)
    if time < latest[_LATEST.time] <= row[HEADER.clock]:
        return False
    given = _settings_in(reading[READING.values :], plan)
    if time == latest[_LATEST.time]:
        given |= int(latest[_LATEST.of_that_time])
    latest[_LATEST.time], latest[_LATEST.of_that_time] = time, given
    for place in range(READING.values + plan.usable, READING.values + plan.inputs):
        if not math.isnan(reading[place]):
            latest[place] = reading[place]
    plan.outcome |= at.SAW_UNIT
    far = row[plan.far_at : plan.kept_at]
    if not math.isnan(far[READING.running]) and time == time_of(far):
        return True
    return bool(has(row, at.PARTIAL) and time == row[HEADER.clock])


@inner_kernel
def add_settings_of_its_time(row: Floats, undo: Floats, reading: Floats, plan: Plan) -> None:
    values = reading[READING.values :]
    if _has_all(values, plan):
        put(row, at.KEEPS_SETTINGS, False)
        return
    latest = undo[plan.far_at : plan.kept_at]
    if latest[_LATEST.time] == time_of(reading):
        for index in range(plan.usable, plan.inputs):
            if math.isnan(values[index]) and _has_bit(latest[_LATEST.of_that_time], index, plan):
                values[index] = latest[_LATEST.values + index]


@inner_kernel
def prepare_partial_reading(row: Floats, undo: Floats, plan: Plan) -> None:
    """Save what it takes to undo the last reading, and choose stand-ins for its settings."""
    if not has(row, at.KEEPS_SETTINGS):
        copy(row, undo)
        return
    copy(row, undo[: HEADER.end])
    copy(row[plan.tracks_at :], undo[plan.tracks_at :])
    latest, stand_ins = undo[plan.far_at : plan.kept_at], undo[HEADER.end : plan.far_at]
    in_force = latest[_LATEST.time] <= row[HEADER.clock]
    for index in range(plan.usable, plan.inputs):
        holds = in_force and not _has_bit(latest[_LATEST.of_last_reading], index, plan)
        stand_ins[index] = latest[_LATEST.values + index] if holds else math.nan


@inner_kernel
def fill_in_settings(row: Floats, undo: Floats, plan: Plan) -> None:
    """Put the last reading in `plan.values`, with stand-ins for the settings that it lacks."""
    values = plan.values[: plan.inputs]
    copy(row[HEADER.end :], values)
    if has(row, at.KEEPS_SETTINGS):
        undo[plan.far_at + _LATEST.of_last_reading] = _settings_in(values, plan)
        for index in range(plan.usable, plan.inputs):
            if math.isnan(values[index]):
                values[index] = undo[HEADER.end + index]
    put(row, at.AWAITS_SETTINGS, not _has_all(values, plan))


@inner_kernel
def wait_if_useless(row: Floats, plan: Plan) -> None:
    """No rule counts a reading that has just given no signal for want of a setting."""
    for index in range(plan.signals):
        if not math.isnan(plan.values[index]):
            put(row, at.AWAITS_SETTINGS, False)
            return
    plan.outcome = plan.outcome & ~at.TOOK_READING | at.HELD_READING


@inner_kernel
def _has_all(values: Floats, plan: Plan) -> bool:
    return bool(_settings_in(values, plan) == (1 << plan.inputs - plan.usable) - 1)


@inner_kernel
def _settings_in(values: Floats, plan: Plan) -> int:
    bits = 0
    for index in range(plan.usable, plan.inputs):
        if not math.isnan(values[index]):
            bits |= 1 << index - plan.usable
    return bits


@hot_kernel
def _has_bit(bits: float, index: int, plan: Plan) -> bool:
    return bool(int(bits) >> index - plan.usable & 1)
