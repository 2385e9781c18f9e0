"""The rules of a unit's clock: which readings are repeated, late, idle or absurdly far ahead."""

import math

from streamprog.arrays import Floats
from streamprog.compiled import copy, hot_kernel, inner_kernel
from streamprog.engine.loop.feeding import await_anchors, release_held, take_values
from streamprog.engine.state import layout as at
from streamprog.engine.state.layout import HEADER, READING, Plan, age_at, has, put, time_of

_ZERO, _UNKNOWN = at.ORIGINS.index("zero"), at.ORIGINS.index("unknown")
_ABSURD_GAPS = 100.0
"""A gap this many times a unit's largest is absurd."""
_ABSURD_FIRST_GAPS = 1e4
_ABSURD_GAPS_BEYOND_THE_FIT = 10.0
_ABSURD_FIRST_SECONDS = 5 * 365 * 86400.0
_DOUBTFUL_AGES = 2.0
_USAGE_MEMORY_SECONDS = 30 * 86400.0
_TIMESTAMP_SLIP_SECONDS = 86400.0


@inner_kernel
def take_reading(row: Floats, undo: Floats, reading: Floats, plan: Plan, constants: Floats) -> None:
    time, on_calendar = time_of(reading), math.isnan(reading[READING.time])
    idle = reading[READING.running] == 0.0
    if not idle and count_present(reading, plan.usable) == 0:
        plan.missing += plan.usable
        return
    if has(row, at.RETIRED) and time > row[HEADER.clock]:
        put(row, at.IDLE, True)
        plan.idle += 1
        plan.outcome |= at.SAW_UNIT
        return
    if not has(row, at.STARTED) or (
        on_calendar != has(row, at.CALENDAR) and not row[HEADER.readings]
    ):
        _start_clock(row, time, on_calendar, plan, constants)
    if idle and not math.isnan(reading[READING.time] + reading[READING.timestamp]):
        # A timestamp beside the time shows a usage clock, which stands still by itself.
        plan.idle += 1
        if not reading[READING.timestamp] <= row[HEADER.seen_at]:
            _note_seen(row, reading, 0.0, plan)
    elif on_calendar != has(row, at.CALENDAR):
        plan.missing += plan.usable
        plan.wrong_clocks += 1
    elif time <= row[HEADER.clock] or not _waits_far_ahead(row, undo, reading, plan, constants):
        _take_by_time(row, undo, reading, plan, constants)


@inner_kernel
def release_far_reading(
    row: Floats, undo: Floats, up_to_time: float, plan: Plan, constants: Floats
) -> None:
    """Accept the reading held for its time if that time has come; otherwise drop it."""
    far = row[plan.far_at : plan.kept_at]
    if math.isnan(far[READING.running]):
        return
    if time_of(far) <= up_to_time:
        _take_by_time(row, undo, far, plan, constants)
    else:
        plan.outlier += 1
    far[READING.running] = math.nan
    plan.outcome |= at.HELD_READING


@hot_kernel
def count_present(reading: Floats, inputs: int) -> int:
    present = 0
    for index in range(inputs):
        present += not math.isnan(reading[READING.values + index])
    return present


@inner_kernel
def _start_clock(row: Floats, time: float, calendar: bool, plan: Plan, constants: Floats) -> None:
    if has(row, at.STARTED):
        # The life began with an event that bore a date and no time: its age holds from here.
        per_unit = plan.seconds_in_unit if calendar else 1.0
        row[HEADER.origin] = time - age_at(row, row[HEADER.clock], plan) * per_unit
        row[HEADER.event_seen_at], row[HEADER.life_start] = row[HEADER.life_start], time
        put(row, at.DATED_OPENING, True)
    else:
        from_zero = plan.origin <= _ZERO and not calendar and time >= 0.0
        row[HEADER.origin] = 0.0 if from_zero else time
        if plan.origin == _UNKNOWN:
            put(row, at.AGE_UNKNOWN, True)
            copy(constants[plan.width + plan.tracks_at :], row[plan.tracks_at :])
    if calendar != has(row, at.CALENDAR):
        # Times on the other kind of clock would make every later event seem late.
        row[HEADER.recalibrated_at] = -math.inf
        row[HEADER.verdict_at] = time if has(row, at.FAILED) else -math.inf
    row[HEADER.clock] = time
    put(row, at.STARTED, True)
    put(row, at.CALENDAR, calendar)
    if has(row, at.FAILED):
        row[HEADER.failed_age] = max(age_at(row, row[HEADER.verdict_at], plan), 0.0)


@hot_kernel
def _waits_far_ahead(
    row: Floats, undo: Floats, reading: Floats, plan: Plan, constants: Floats
) -> bool:
    """Confirm or refute a held far-future reading by this one. Return whether this is held."""
    far, time = row[plan.far_at : plan.kept_at], time_of(reading)
    if not math.isnan(far[READING.running]):
        if time == time_of(far):
            plan.accepted += merge_values(
                reading[READING.values :], far[READING.values :], True, plan
            )
            plan.outcome |= at.SAW_UNIT
            return True
        release_far_reading(row, undo, time, plan, constants)
    if not _absurd(row, time - row[HEADER.clock], plan):
        return False
    copy(reading, far)
    plan.outcome |= at.HELD_READING
    return True


@hot_kernel
def _absurd(row: Floats, gap: float, plan: Plan) -> bool:
    largest = float(row[HEADER.largest_gap])
    if gap <= _ABSURD_GAPS_BEYOND_THE_FIT * largest:
        return False
    if age_at(row, row[HEADER.origin] + gap, plan) > _DOUBTFUL_AGES * plan.oldest_fitted_age:
        return True
    if largest == 0.0:
        bound = _ABSURD_FIRST_GAPS * max(abs(row[HEADER.clock]), _ABSURD_FIRST_GAPS)
        bound = _ABSURD_FIRST_SECONDS if has(row, at.CALENDAR) else bound
        return bool(gap > bound and plan.oldest_fitted_age == math.inf)
    # One gap says little about the next.
    return gap > (_ABSURD_GAPS if row[HEADER.readings] > 2 else _ABSURD_FIRST_GAPS) * largest


@inner_kernel
def _take_by_time(
    row: Floats, undo: Floats, reading: Floats, plan: Plan, constants: Floats
) -> None:
    time, last = time_of(reading), row[HEADER.end : plan.far_at]
    gap = time - row[HEADER.clock]
    if reading[READING.running] == 0.0:
        plan.idle += 1
        if gap > 0.0:
            row[HEADER.origin] += gap
            _advance(row, time)
        if gap >= 0.0 or not row[HEADER.readings]:
            _note_seen(row, reading, 0.0, plan)
        return
    if gap < 0.0:
        plan.late += 1
        plan.outcome |= 0 if has(row, at.RAN_BACK) else at.SAW_UNIT
        put(row, at.RAN_BACK, True)
    elif gap == 0.0 and row[HEADER.readings]:
        if merge_values(reading[READING.values :], last, has(row, at.PARTIAL), plan):
            _take_again(row, undo, plan, constants)
    else:
        age = age_at(row, time, plan)
        _note_seen(row, reading, age - age_at(row, row[HEADER.clock], plan), plan)
        _advance(row, time)
        _warn_of_old_age(row, age, plan)
        row[HEADER.readings] += 1
        if has(row, at.ANCHOR_DUE) and time >= row[HEADER.recalibrated_at]:
            put(row, at.ANCHOR_DUE, False)
            release_held(row, age, plan, constants)
            await_anchors(row, plan)
        copy(reading[READING.values :], last)
        plan.missing += plan.usable - count_present(reading, plan.usable)
        if count_present(reading, plan.inputs) < plan.inputs:
            put(row, at.PARTIAL, True)
            copy(row, undo)
        take_values(row, age, last, plan, constants)


@hot_kernel
def _advance(row: Floats, time: float) -> None:
    row[HEADER.largest_gap] = max(row[HEADER.largest_gap], time - row[HEADER.clock])
    row[HEADER.clock] = max(time, row[HEADER.clock])
    put(row, at.PARTIAL | at.RAN_BACK, False)


@inner_kernel
def merge_values(values: Floats, kept: Floats, open_to_more: bool, plan: Plan) -> bool:
    """Add other signals of the same time to those already taken. Return whether there were any."""
    added = differs = False
    for index in range(plan.inputs):
        if math.isnan(values[index]):
            continue
        if math.isnan(kept[index]) and open_to_more:
            kept[index], added = values[index], True
        elif values[index] != kept[index]:
            differs = True
    plan.conflict += differs
    plan.duplicate += not (differs or added)
    return added


@inner_kernel
def _take_again(row: Floats, undo: Floats, plan: Plan, constants: Floats) -> None:
    """Undo the last reading and take it anew, as if all its values had come together."""
    accepted, outlier = plan.accepted, plan.outlier
    for field in (HEADER.fed_age, HEADER.failed_age, HEADER.verdict_at):
        row[field] = undo[field]
    for flag in (at.FAILED, at.JUST_CLEARED, at.STEP_UNSEEN):
        put(row, flag, has(undo, flag))
    copy(undo[plan.tracks_at :], row[plan.tracks_at :])
    age = age_at(row, row[HEADER.clock], plan)
    take_values(row, age, row[HEADER.end : plan.far_at], plan, constants)
    plan.accepted, plan.outlier = accepted + 1, outlier
    # It is the same reading still, so no alert rule counts it again.
    plan.outcome = plan.outcome & ~at.TOOK_READING | at.TOOK_EVENT


@inner_kernel
def _note_seen(row: Floats, reading: Floats, usage: float, plan: Plan) -> None:
    """Note that the unit reported, and keep its rate of usage against the calendar."""
    put(row, at.IDLE, reading[READING.running] == 0.0)
    plan.outcome |= at.SAW_UNIT
    seconds = reading[READING.timestamp] - row[HEADER.seen_at]
    if seconds > 0.0:
        fading = math.exp(-seconds / _USAGE_MEMORY_SECONDS)
        row[HEADER.recent_usage] *= fading
        row[HEADER.recent_seconds] = row[HEADER.recent_seconds] * fading + seconds
    elif seconds < -_TIMESTAMP_SLIP_SECONDS:
        # The last timestamp was wrong, and so is the rate that rests on it.
        row[HEADER.recent_usage] = row[HEADER.recent_seconds] = 0.0
    if row[HEADER.recent_seconds] > 0.0:
        row[HEADER.recent_usage] += usage
    if not math.isnan(reading[READING.timestamp]) and not -_TIMESTAMP_SLIP_SECONDS <= seconds < 0.0:
        row[HEADER.seen_at] = reading[READING.timestamp]


@hot_kernel
def _warn_of_old_age(row: Floats, age: float, plan: Plan) -> None:
    if age > _DOUBTFUL_AGES * plan.oldest_fitted_age and not has(row, at.AGE_DOUBTED):
        put(row, at.AGE_DOUBTED, True)
        plan.doubted_ages += 1
        plan.noticed_slot, plan.noticed_age = plan.slot, age
