"""The rules of a unit's clock: which readings are repeated, late, idle or absurdly far ahead."""

import math

from streamprog.arrays import Floats
from streamprog.compiled import copy, hot_kernel, inner_kernel
from streamprog.engine.loop.feeding import await_anchors, release_held, take_values
from streamprog.engine.state import layout as at
from streamprog.engine.state.layout import Plan, age_at, has, put, time_of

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
    time, on_calendar = time_of(reading), math.isnan(reading[at.TIME])
    idle = reading[at.RUNNING] == 0.0
    if not idle and count_present(reading, plan.usable) == 0:
        plan.missing += plan.usable
        return
    if has(row, at.RETIRED) and time > row[at.CLOCK]:
        put(row, at.IDLE, True)
        plan.idle += 1
        plan.outcome |= at.SAW_UNIT
        return
    if not has(row, at.STARTED) or (on_calendar != has(row, at.CALENDAR) and not row[at.READINGS]):
        _start_clock(row, time, on_calendar, plan, constants)
    if idle and not math.isnan(reading[at.TIME] + reading[at.TIMESTAMP]):
        # A timestamp beside the time shows a usage clock, which stands still by itself.
        plan.idle += 1
        if not reading[at.TIMESTAMP] <= row[at.SEEN_AT]:
            _see(row, reading, 0.0, plan)
    elif on_calendar != has(row, at.CALENDAR):
        plan.missing += plan.usable
        plan.wrong_clocks += 1
    elif time <= row[at.CLOCK] or not _waits_far_ahead(row, undo, reading, plan, constants):
        _take_in_turn(row, undo, reading, plan, constants)


@inner_kernel
def release_far_reading(
    row: Floats, undo: Floats, up_to_time: float, plan: Plan, constants: Floats
) -> None:
    """Accept the reading held for its time if that time has come; otherwise drop it."""
    far = row[plan.far_at : plan.tracks_at]
    if math.isnan(far[at.RUNNING]):
        return
    if time_of(far) <= up_to_time:
        _take_in_turn(row, undo, far, plan, constants)
    else:
        plan.outlier += 1
    far[at.RUNNING] = math.nan
    plan.outcome |= at.HELD_READING


@hot_kernel
def count_present(reading: Floats, inputs: int) -> int:
    present = 0
    for index in range(inputs):
        present += not math.isnan(reading[at.VALUES_AT + index])
    return present


@inner_kernel
def _start_clock(row: Floats, time: float, calendar: bool, plan: Plan, constants: Floats) -> None:
    if has(row, at.STARTED):
        # The life began with an event that bore a date and no time: its age holds from here.
        per_unit = plan.seconds_in_unit if calendar else 1.0
        row[at.ORIGIN] = time - age_at(row, row[at.CLOCK], plan) * per_unit
        row[at.EVENT_SEEN_AT], row[at.LIFE_START] = row[at.LIFE_START], time
        put(row, at.DATED_OPENING, True)
    else:
        from_zero = plan.origin <= _ZERO and not calendar and time >= 0.0
        row[at.ORIGIN] = 0.0 if from_zero else time
        if plan.origin == _UNKNOWN:
            put(row, at.AGE_UNKNOWN, True)
            copy(constants[plan.width + plan.tracks_at :], row[plan.tracks_at :])
    if calendar != has(row, at.CALENDAR):
        # Times on the other kind of clock would make every later event seem late.
        row[at.RECALIBRATED_AT] = -math.inf
        row[at.VERDICT_AT] = time if has(row, at.FAILED) else -math.inf
    row[at.CLOCK] = time
    put(row, at.STARTED, True)
    put(row, at.CALENDAR, calendar)
    if has(row, at.FAILED):
        row[at.FAILED_AGE] = max(age_at(row, row[at.VERDICT_AT], plan), 0.0)


@hot_kernel
def _waits_far_ahead(
    row: Floats, undo: Floats, reading: Floats, plan: Plan, constants: Floats
) -> bool:
    """Settle the reading held for its time by this later one, which may take its place."""
    far, time = row[plan.far_at : plan.tracks_at], time_of(reading)
    if not math.isnan(far[at.RUNNING]):
        if time == time_of(far):
            plan.accepted += _merge(reading[at.VALUES_AT :], far[at.VALUES_AT :], True, plan)
            plan.outcome |= at.SAW_UNIT
            return True
        release_far_reading(row, undo, time, plan, constants)
    if not _absurd(row, time - row[at.CLOCK], plan):
        return False
    copy(reading, far)
    plan.outcome |= at.HELD_READING
    return True


@hot_kernel
def _absurd(row: Floats, gap: float, plan: Plan) -> bool:
    largest = float(row[at.LARGEST_GAP])
    if gap <= _ABSURD_GAPS_BEYOND_THE_FIT * largest:
        return False
    if age_at(row, row[at.ORIGIN] + gap, plan) > _DOUBTFUL_AGES * plan.oldest_fitted_age:
        return True
    if largest == 0.0:
        bound = _ABSURD_FIRST_GAPS * max(abs(row[at.CLOCK]), _ABSURD_FIRST_GAPS)
        bound = _ABSURD_FIRST_SECONDS if has(row, at.CALENDAR) else bound
        return bool(gap > bound and plan.oldest_fitted_age == math.inf)
    # One gap says little about the next.
    return gap > (_ABSURD_GAPS if row[at.READINGS] > 2 else _ABSURD_FIRST_GAPS) * largest


@inner_kernel
def _take_in_turn(
    row: Floats, undo: Floats, reading: Floats, plan: Plan, constants: Floats
) -> None:
    time, last = time_of(reading), row[at.HEADER_SIZE : plan.far_at]
    gap = time - row[at.CLOCK]
    if reading[at.RUNNING] == 0.0:
        plan.idle += 1
        if gap > 0.0:
            row[at.ORIGIN] += gap
            _advance(row, time)
        if gap >= 0.0 or not row[at.READINGS]:
            _see(row, reading, 0.0, plan)
        return
    if gap < 0.0:
        plan.late += 1
        plan.outcome |= 0 if has(row, at.RAN_BACK) else at.SAW_UNIT
        put(row, at.RAN_BACK, True)
    elif gap == 0.0 and row[at.READINGS]:
        if _merge(reading[at.VALUES_AT :], last, has(row, at.PARTIAL), plan):
            _take_again(row, undo, plan, constants)
    else:
        age = age_at(row, time, plan)
        _see(row, reading, age - age_at(row, row[at.CLOCK], plan), plan)
        _advance(row, time)
        _doubt_age(row, age, plan)
        row[at.READINGS] += 1
        if has(row, at.ANCHOR_DUE) and time >= row[at.RECALIBRATED_AT]:
            put(row, at.ANCHOR_DUE, False)
            release_held(row, age, plan, constants)
            await_anchors(row, plan)
        copy(reading[at.VALUES_AT :], last)
        plan.missing += plan.usable - count_present(reading, plan.usable)
        if count_present(reading, plan.inputs) < plan.inputs:
            put(row, at.PARTIAL, True)
            copy(row, undo)
        take_values(row, age, last, plan, constants)


@hot_kernel
def _advance(row: Floats, time: float) -> None:
    row[at.LARGEST_GAP] = max(row[at.LARGEST_GAP], time - row[at.CLOCK])
    row[at.CLOCK] = max(time, row[at.CLOCK])
    put(row, at.PARTIAL | at.RAN_BACK, False)


@inner_kernel
def _merge(values: Floats, kept: Floats, open_to_more: bool, plan: Plan) -> bool:
    """Add other signals of the same time to those that stand. Return whether there were any."""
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
    for field in (at.FED_AGE, at.FAILED_AGE, at.VERDICT_AT):
        row[field] = undo[field]
    for flag in (at.FAILED, at.JUST_CLEARED):
        put(row, flag, has(undo, flag))
    copy(undo[plan.tracks_at :], row[plan.tracks_at :])
    age = age_at(row, row[at.CLOCK], plan)
    take_values(row, age, row[at.HEADER_SIZE : plan.far_at], plan, constants)
    plan.accepted, plan.outlier = accepted + 1, outlier
    # It is the same reading still, so no alert rule counts it again.
    plan.outcome = plan.outcome & ~at.TOOK_READING | at.TOOK_EVENT


@inner_kernel
def _see(row: Floats, reading: Floats, usage: float, plan: Plan) -> None:
    """Note that the unit reported, and keep its rate of usage against the calendar."""
    put(row, at.IDLE, reading[at.RUNNING] == 0.0)
    plan.outcome |= at.SAW_UNIT
    seconds = reading[at.TIMESTAMP] - row[at.SEEN_AT]
    if seconds > 0.0:
        fading = math.exp(-seconds / _USAGE_MEMORY_SECONDS)
        row[at.RECENT_USAGE] *= fading
        row[at.RECENT_SECONDS] = row[at.RECENT_SECONDS] * fading + seconds
    elif seconds < -_TIMESTAMP_SLIP_SECONDS:
        # The last timestamp was wrong, and so is the rate that rests on it.
        row[at.RECENT_USAGE] = row[at.RECENT_SECONDS] = 0.0
    if row[at.RECENT_SECONDS] > 0.0:
        row[at.RECENT_USAGE] += usage
    if not math.isnan(reading[at.TIMESTAMP]) and not -_TIMESTAMP_SLIP_SECONDS <= seconds < 0.0:
        row[at.SEEN_AT] = reading[at.TIMESTAMP]


@hot_kernel
def _doubt_age(row: Floats, age: float, plan: Plan) -> None:
    if age > _DOUBTFUL_AGES * plan.oldest_fitted_age and not has(row, at.AGE_DOUBTED):
        put(row, at.AGE_DOUBTED, True)
        plan.doubted_ages += 1
        plan.noticed_slot, plan.noticed_age = plan.slot, age
