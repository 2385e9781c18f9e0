"""The rules of a unit's clock: which readings are repeated, late, idle or absurdly far ahead."""

import math

from streamprog.arrays import Floats
from streamprog.compiled import copy, hot_kernel, inner_kernel
from streamprog.engine.loop.feeding import await_anchors, release_held, take_values
from streamprog.engine.loop.fresh_start import may_start_afresh, start_afresh
from streamprog.engine.loop.settings import (
    add_settings_of_its_time,
    fill_in_settings,
    keep_settings,
    prepare_partial_reading,
    wait_if_useless,
)
from streamprog.engine.state import layout as at
from streamprog.engine.state.layout import (
    HEADER,
    READING,
    Plan,
    age_at,
    count_in,
    has,
    put,
    put_count,
    time_of,
)
from streamprog.readings.strays import (
    ABSURD_GAPS,
    FIRST_SET_DATE,
    LONGEST_STRAY_RUN,
    UNSET_DATES,
    YEAR,
)

_ZERO, _UNKNOWN = at.ORIGINS.index("zero"), at.ORIGINS.index("unknown")
_ABSURD_FIRST_GAPS = 1e4
_ABSURD_EARLY_GAPS = 100.0
_ABSURD_FIRST_SECONDS = 5 * YEAR
_YOUNG = 5
"""Up to so many readings, a life's gaps say little, and little is lost if it starts afresh."""
_REFUTING_GAPS, _SURELY_REFUTING_GAPS = 20.0, 100.0
_DOUBTFUL_AGES = 2.0
_SET_BY_VALUES = (
    at.FAILED | at.JUST_CLEARED | at.STEP_UNSEEN | at.LATCHED | at.IN_A_ROW | at.FRESH_STARTS
)
_USAGE_MEMORY_SECONDS = 30 * 86400.0
_TIMESTAMP_SLIP_SECONDS = 86400.0


@inner_kernel
def take_reading(row: Floats, undo: Floats, reading: Floats, plan: Plan, constants: Floats) -> None:
    time, on_calendar = time_of(reading), math.isnan(reading[READING.time])
    idle = reading[READING.running] == 0.0
    if count_present(reading, plan.usable) == 0:
        # Settings alone may complete a reading of their own time, and never move the clock.
        completes = count_present(reading, plan.inputs) > 0 and keep_settings(
            row, undo, reading, plan
        )
        if not (idle or completes):
            plan.missing += plan.usable
            return
    elif has(row, at.KEEPS_SETTINGS):
        add_settings_of_its_time(row, undo, reading, plan)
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
    if time_of(far) <= up_to_time and far[READING.running] < at.HELD_EVENT:
        _take_by_time(row, undo, far, plan, constants)
    else:
        plan.outlier += 1
    far[READING.running] = math.nan
    plan.outcome |= at.HELD_READING


@inner_kernel
def mark(row: Floats, plan: Plan) -> None:
    """This entry is late: only a rebuild from the unit's history makes its state exact."""
    put(row, at.MARKED, True)
    plan.late_entry = 1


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
        if time == time_of(far) and far[READING.running] < at.HELD_EVENT:
            plan.accepted += merge_values(
                reading[READING.values :], far[READING.values :], True, plan
            )
            plan.outcome |= at.SAW_UNIT
            return True
        if far[READING.running] < at.HELD_EVENT and _first_times_were_stray(row, far, time, plan):
            _set_clock_anew(row, time_of(far), True, plan, constants)
        release_far_reading(row, undo, time, plan, constants)
    if not _absurd(row, time - row[HEADER.clock], plan):
        return False
    copy(reading, far)
    plan.outcome |= at.HELD_READING
    return True


@hot_kernel
def _absurd(row: Floats, gap: float, plan: Plan) -> bool:
    largest = float(row[HEADER.largest_gap])
    if gap <= ABSURD_GAPS * largest:
        return False
    if _outlasts_any_life(row, gap, plan) and (largest == 0.0 or plan.oldest_fitted_age < math.inf):
        return True
    # One gap says little about the next.
    readings = row[HEADER.readings]
    gaps = _ABSURD_FIRST_GAPS if readings <= 2 else _ABSURD_EARLY_GAPS
    return largest > 0.0 and (readings > _YOUNG or gap > gaps * largest)


@inner_kernel
def _outlasts_any_life(row: Floats, gap: float, plan: Plan) -> bool:
    if plan.oldest_fitted_age < math.inf:
        age = age_at(row, row[HEADER.origin] + gap, plan)
        return bool(age > _DOUBTFUL_AGES * plan.oldest_fitted_age)
    bound = _ABSURD_FIRST_GAPS * max(abs(row[HEADER.clock]), _ABSURD_FIRST_GAPS)
    return bool(gap > (_ABSURD_FIRST_SECONDS if has(row, at.CALENDAR) else bound))


@inner_kernel
def _first_times_were_stray(row: Floats, far: Floats, time: float, plan: Plan) -> bool:
    """Whether a life's first few readings lie ages before the held one and this, which is close."""
    leap, gap = time_of(far) - row[HEADER.clock], time - time_of(far)
    was_unset = has(row, at.CALENDAR) and UNSET_DATES[0] <= row[HEADER.clock] < UNSET_DATES[1]
    few = math.inf if was_unset and time >= FIRST_SET_DATE else _YOUNG
    is_first = 0 < row[HEADER.readings] <= few and row[HEADER.life_start] == -math.inf
    if not (is_first and 0.0 < _SURELY_REFUTING_GAPS * gap < leap):
        return False
    return _outlasts_any_life(row, leap, plan) and may_start_afresh(row)


@inner_kernel
def _refute_the_clock(row: Floats, time: float, plan: Plan, constants: Floats) -> None:
    """At a late reading. Two in a row that carry on from before a leap show that it was wrong."""
    far, behind = row[plan.far_at : plan.kept_at], row[HEADER.clock] - time
    largest, readings = row[HEADER.largest_gap], row[HEADER.readings]
    # Neither holds for a reading that is merely delivered again.
    inside_leap = has(row, at.JUMP_IN_DOUBT) and largest / 2 < behind < largest
    inside_leap &= time >= row[HEADER.life_start]
    before_all = readings <= LONGEST_STRAY_RUN and behind > readings * largest
    if row[HEADER.life_start] > -math.inf:
        is_decades_off = has(row, at.CALENDAR) and behind > _ABSURD_FIRST_SECONDS
        before_all &= is_decades_off and row[HEADER.life] == 1
    if not ((inside_leap or before_all) and math.isnan(far[READING.running])):
        return
    # The empty place for a reading from the far future keeps the first one's time.
    gap, far[READING.time] = time - far[READING.time], time
    plan.outcome |= at.SAW_UNIT
    if has(row, at.RAN_BACK) and 0.0 < _REFUTING_GAPS * gap < behind and may_start_afresh(row):
        mark(row, plan)
        put(row, at.JUMP_IN_DOUBT, False)
        # Otherwise these may be the backlog of a real outage, and the life so far is worth more.
        if readings <= LONGEST_STRAY_RUN or behind > _SURELY_REFUTING_GAPS * gap:
            _set_clock_anew(row, time, before_all, plan, constants)
            row[HEADER.largest_gap] = gap


@inner_kernel
def _set_clock_anew(
    row: Floats, time: float, is_start: bool, plan: Plan, constants: Floats
) -> None:
    start_afresh(row, plan.width, plan, constants)
    row[HEADER.readings], row[HEADER.clock] = 0, time
    put(row, at.PARTIAL | at.AGE_DOUBTED, False)
    if is_start:
        row[HEADER.life_start], row[HEADER.largest_gap] = -math.inf, 0.0
        put(row, at.STARTED, False)
        _start_clock(row, time, has(row, at.CALENDAR), plan, constants)


@inner_kernel
def _take_by_time(
    row: Floats, undo: Floats, reading: Floats, plan: Plan, constants: Floats
) -> None:
    time, last = time_of(reading), row[HEADER.end : plan.far_at]
    if time < row[HEADER.clock] and reading[READING.running] != 0.0:
        _refute_the_clock(row, time, plan, constants)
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
            prepare_partial_reading(row, undo, plan)
        if has(row, at.HAS_UNDO_ROW):
            fill_in_settings(row, undo, plan)
            last = plan.values[: plan.inputs]
        take_values(row, age, last, plan, constants)
        if has(row, at.AWAITS_SETTINGS):
            wait_if_useless(row, plan)


@hot_kernel
def _advance(row: Floats, time: float) -> None:
    gap = time - row[HEADER.clock]
    if gap > ABSURD_GAPS * row[HEADER.largest_gap]:
        put_count(row, at.JUMP_IN_DOUBT, LONGEST_STRAY_RUN)
    elif has(row, at.JUMP_IN_DOUBT):
        # A gap that is like the leap shows it to have been none.
        is_like = _REFUTING_GAPS * gap > row[HEADER.largest_gap]
        put_count(row, at.JUMP_IN_DOUBT, 0 if is_like else count_in(row, at.JUMP_IN_DOUBT) - 1)
    row[HEADER.largest_gap] = max(row[HEADER.largest_gap], gap)
    row[HEADER.clock] = max(time, row[HEADER.clock])
    put(row, at.PARTIAL | at.AWAITS_SETTINGS | at.RAN_BACK, False)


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
    for field in (HEADER.readings, HEADER.fed_age, HEADER.failed_age, HEADER.verdict_at):
        row[field] = undo[field]
    row[HEADER.flags] = (
        int(row[HEADER.flags]) & ~_SET_BY_VALUES | int(undo[HEADER.flags]) & _SET_BY_VALUES
    )
    copy(undo[plan.tracks_at :], row[plan.tracks_at :])
    was_counted = not has(row, at.AWAITS_SETTINGS)
    fill_in_settings(row, undo, plan)
    age = age_at(row, row[HEADER.clock], plan)
    take_values(row, age, plan.values[: plan.inputs], plan, constants)
    if has(row, at.AWAITS_SETTINGS):
        wait_if_useless(row, plan)
    plan.accepted, plan.outlier = accepted + 1, outlier
    if was_counted:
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
