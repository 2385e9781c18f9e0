"""What each event does to a unit. `ended` is where the row of a life that ends is copied."""

import math

import numpy as np

from streamprog.arrays import Floats
from streamprog.compiled import copy, inner_kernel
from streamprog.engine.loop.clock import mark, release_far_reading
from streamprog.engine.loop.feeding import release_held, take_service
from streamprog.engine.state import layout as at
from streamprog.engine.state.layout import HEADER, READING, Plan, age_at, has, put, time_of
from streamprog.readings.frame import UNKNOWN_AGE

_KEPT_ACROSS_LIVES = (HEADER.largest_gap, HEADER.seen_at, HEADER.event_seen_at)
_KEPT_FLAGS = at.CALENDAR | at.MARKED | at.DATED_EVENTS | at.AWAITS_USAGE
_USAGE_RATE = (HEADER.recent_usage, HEADER.recent_seconds)


@inner_kernel
def take_event(
    row: Floats,
    undo: Floats,
    kind: int,
    part_age: float,
    restarts: bool,
    reading: Floats,
    lives: Floats,
    plan: Plan,
    constants: Floats,
) -> None:
    """`reading` gives the event's time and timestamp."""
    ended = lives[plan.lives_ended, : plan.width]
    time = _event_time(row, kind, reading, plan)
    restarts &= kind <= at.REPLACED and not has(row, at.CALENDAR)
    plan.outcome |= at.SAW_UNIT
    if math.isnan(time) or not _applies_now(row, kind, time, restarts, plan):
        return
    if restarts:
        if row[HEADER.readings] and has(row, at.RAN_BACK):
            mark(row, plan)
        release_far_reading(row, undo, time, plan, constants)
        release_held(row, math.inf, plan, constants)
    else:
        _release_up_to(row, undo, kind, time, reading[READING.timestamp], plan, constants)
    put(row, at.PARTIAL, False)
    if restarts or not math.isnan(reading[READING.time]):
        put(row, at.AWAITS_USAGE, False)
    plan.outcome |= at.TOOK_EVENT
    if kind <= at.REPLACED:
        begin_life(row, time, part_age, restarts, ended, plan, constants)
    elif kind == at.RECALIBRATED:
        _note_step(row, time, False)
        put(row, at.ANCHOR_DUE, True)
    elif kind == at.SERVICED:
        _note_step(row, time, True)
        take_service(row, age_at(row, time, plan), plan, constants)
    elif kind == at.RETIREMENT:
        _end_life(row, ended, plan)
        put(row, at.RETIRED, True)
        put(row, at.IDLE, False)
        row[HEADER.clock] = max(row[HEADER.clock], time)
    else:
        row[HEADER.verdict_at] = time
        # Rounding after idle spells must not put a failure before the reading that it follows.
        age = max(
            age_at(row, time, plan), row[HEADER.fed_age] if time >= row[HEADER.clock] else 0.0
        )
        row[HEADER.failed_age] = max(age, 0.0) if kind == at.FAILURE else math.nan
        put(row, at.FAILED, kind == at.FAILURE)
        put(row, at.JUST_CLEARED, kind == at.CLEARED)
        put(row, at.LATCHED | at.IN_A_ROW, False)


@inner_kernel
def begin_life(
    row: Floats,
    time: float,
    age: float,
    restarts: bool,
    ended: Floats,
    plan: Plan,
    constants: Floats,
) -> None:
    """Start from the population prior. With `restarts`, later readings count from 0."""
    if not has(row, at.RETIRED):
        _end_life(row, ended, plan)
    lived = row[HEADER.readings] > 0 or row[HEADER.life_start] > -math.inf or has(row, at.RETIRED)
    if has(row, at.RETIRED) and has(row, at.IDLE):
        mark(row, plan)  # Readings of this life were dropped while the unit was retired.
    flags = int(row[HEADER.flags]) & _KEPT_FLAGS | at.STARTED
    if has(row, at.KEEPS_SETTINGS) and not restarts:
        flags |= at.KEEPS_SETTINGS
    old = plan.scratch[: HEADER.end]
    copy(row, old)
    blank = constants[plan.width if age == UNKNOWN_AGE else 0 :]
    copy(blank, row[: plan.kept_at])
    copy(blank[plan.tracks_at :], row[plan.tracks_at :])
    for field in _KEPT_ACROSS_LIVES + _USAGE_RATE:
        row[field] = old[field]
    row[HEADER.life] = old[HEADER.life] + lived
    row[HEADER.flags] = flags | (at.AGE_UNKNOWN if age == UNKNOWN_AGE else 0)
    start = 0.0 if restarts else time
    per_unit = plan.seconds_in_unit if has(row, at.CALENDAR) else 1.0
    row[HEADER.origin] = start - (age * per_unit if age > 0.0 else 0.0)
    row[HEADER.life_start] = start
    row[HEADER.clock] = start if restarts else max(start, old[HEADER.clock])
    row[HEADER.restarted_at] = time if restarts else math.nan


@inner_kernel
def interpolate_dated_events(row: Floats, reading: Floats, plan: Plan) -> None:
    """Move the events of the latest date from the last reading's usage to that of their date.

    It takes the next reading to know that. A guess would make a parked unit's readings late.
    """
    seen_at, dated_at = row[HEADER.seen_at], row[HEADER.event_seen_at]
    share = (dated_at - seen_at) / (reading[READING.timestamp] - seen_at)
    usage = share * (reading[READING.time] - row[HEADER.clock])
    if not (0.0 < share <= 1.0 and usage >= 0.0):
        return
    put(row, at.AWAITS_USAGE, False)
    plan.outcome |= at.SAW_UNIT
    time = min(row[HEADER.clock] + usage, reading[READING.time])
    if has(row, at.DATED_OPENING) and not row[HEADER.readings]:
        row[HEADER.origin] += usage
        row[HEADER.life_start] = row[HEADER.clock] = time
    elif not row[HEADER.readings]:
        mark(row, plan)  # The life began on an earlier date, which is no longer known.
    if has(row, at.FAILED) and has(row, _dated_flag(at.FAILURE)):
        row[HEADER.verdict_at], row[HEADER.failed_age] = time, age_at(row, time, plan)
    if has(row, _dated_flag(at.RECALIBRATED) | _dated_flag(at.SERVICED)):
        row[HEADER.recalibrated_at] = time


@inner_kernel
def _dated_flag(kind: int) -> int:
    """Stored rows have these bits in the order in which the events were introduced."""
    place = 5 if kind == at.SERVICED else kind - at.REPLACED - (kind > at.SERVICED)
    return at.DATED_OPENING << max(place, 0)


@inner_kernel
def _note_step(row: Floats, time: float, is_service: bool) -> None:
    is_first = time != row[HEADER.recalibrated_at]
    put(row, at.SERVICED_THEN, is_service or not is_first)
    put(row, at.ONLY_SERVICED_THEN, is_service and is_first)
    row[HEADER.recalibrated_at] = time


@inner_kernel
def _end_life(row: Floats, ended: Floats, plan: Plan) -> None:
    if row[HEADER.readings]:
        copy(row, ended)
        plan.lives_ended += 1


@inner_kernel
def _release_up_to(
    row: Floats,
    undo: Floats,
    kind: int,
    time: float,
    timestamp: float,
    plan: Plan,
    constants: Floats,
) -> None:
    """Accept the held readings that precede an event. Mark the unit if the event is late."""
    until, age = time, age_at(row, time, plan)
    # A reading of the same time follows these events, unless a failure or the dates say otherwise.
    follows_failure = has(row, at.FAILED) and time == row[HEADER.verdict_at]
    if kind <= at.SERVICED and not follows_failure and not timestamp > row[HEADER.seen_at]:
        until, age = np.nextafter(time, -math.inf), np.nextafter(age, -math.inf)
    far = row[plan.far_at : plan.kept_at]
    overtaken = row[HEADER.readings] > 0 and row[HEADER.clock] > until
    drops_far = not math.isnan(far[READING.running]) and time_of(far) > until
    undoes_event = (
        kind <= at.REPLACED and max(row[HEADER.verdict_at], row[HEADER.recalibrated_at]) > time
    )
    if overtaken or drops_far or undoes_event:
        mark(row, plan)
    release_far_reading(row, undo, until, plan, constants)
    release_held(row, age if overtaken else math.inf, plan, constants)


@inner_kernel
def _applies_now(row: Floats, kind: int, time: float, restarts: bool, plan: Plan) -> bool:
    """Whether an event changes the present life. One that may change the past marks the unit."""
    if restarts:
        if time != row[HEADER.restarted_at]:
            return True
        # The same event again, or the next life's at the same time? The next reading will tell.
        put(row, at.RESTART_DUE, row[HEADER.readings] > 0)
        return False
    retired, is_verdict = has(row, at.RETIRED), at.FAILURE <= kind <= at.CLEARED
    if retired and kind == at.RETIREMENT:
        return False
    latest = row[HEADER.life_start]
    if is_verdict or at.RECALIBRATED <= kind <= at.SERVICED:
        latest = max(latest, row[HEADER.verdict_at if is_verdict else HEADER.recalibrated_at])
    out_of_service = retired and time != latest and (kind > at.REPLACED or time < row[HEADER.clock])
    if time < latest or out_of_service or (is_verdict and _is_handover(row, time)):
        mark(row, plan)
        return False
    if time > latest or kind == at.RETIREMENT:
        return True
    if at.RECALIBRATED <= kind <= at.SERVICED and time == row[HEADER.recalibrated_at]:
        is_service = kind == at.SERVICED
        return not has(row, at.SERVICED_THEN) if is_service else has(row, at.ONLY_SERVICED_THEN)
    # At one time a unit may fail and then be cleared. Anything more is a repeat.
    overturns = is_verdict and has(row, at.FAILED) == (kind == at.CLEARED)
    return overturns and not has(row, at.JUST_CLEARED | at.RETIRED)


@inner_kernel
def _is_handover(row: Floats, time: float) -> bool:
    """Whether this life replaced another at that time, so that a failure is the old life's."""
    on_old_clock = time == row[HEADER.restarted_at] and row[HEADER.readings] == 0
    return bool(row[HEADER.life] > 1 and (time == row[HEADER.life_start] or on_old_clock))


@inner_kernel
def _event_time(row: Floats, kind: int, reading: Floats, plan: Plan) -> float:
    """An event's time on the unit's clock; NaN if it is not to be applied now."""
    dated, timestamp = math.isnan(reading[READING.time]), float(reading[READING.timestamp])
    if not has(row, at.STARTED):
        put(row, at.CALENDAR, dated)
    if not has(row, at.CALENDAR):
        return _placed_by_date(row, kind, timestamp, plan) if dated else time_of(reading)
    if not math.isnan(timestamp):
        return timestamp
    # A number may be seconds since 1970. One that is decades off is of another clock.
    if reading[READING.time] < row[HEADER.origin] / 2:
        plan.wrong_clocks += 1
        return math.nan
    return time_of(reading)


@inner_kernel
def _placed_by_date(row: Floats, kind: int, timestamp: float, plan: Plan) -> float:
    """Estimate the usage at a dated event.

    The estimate changes with each reading, so duplicates are found by date.
    """
    if timestamp < row[HEADER.event_seen_at]:
        mark(row, plan)
        return math.nan
    if timestamp != row[HEADER.event_seen_at]:
        put(row, at.DATED_EVENTS, False)
    seen = _dated_flag(kind)
    if has(row, seen):
        return math.nan
    put(row, seen, True)
    row[HEADER.event_seen_at] = timestamp
    put(row, at.AWAITS_USAGE, timestamp > row[HEADER.seen_at])
    if kind == at.FAILURE and has(row, at.DATED_OPENING):
        return float(row[HEADER.life_start])
    # Count back from the last reading, at the unit's own rate.
    usage = (
        (row[HEADER.seen_at] - timestamp) * row[HEADER.recent_usage] / row[HEADER.recent_seconds]
    )
    return float(row[HEADER.clock] - (usage if usage > 0.0 else 0.0))
