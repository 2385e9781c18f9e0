"""An event with an absurd time would make all that follows late, so it is held as a reading is.

It waits in the row's place for a reading from the far future. There `running`, which is 0 or 1
for a reading, is HELD_EVENT or more, and the first value is the event's age.
"""

import math

from streamprog.arrays import Floats
from streamprog.compiled import inner_kernel
from streamprog.engine.state import layout as at
from streamprog.engine.state.layout import ENTRY, HEADER, READING, Plan, has
from streamprog.readings.strays import (
    ABSURD_EVENT_GAPS,
    ABSURD_GAPS,
    FIRST_SET_DATE,
    SECONDS_TO_DOUBT_AN_EVENT,
    UNSET_DATES,
    YEAR,
)

_RESTARTS = 16
_SECONDS_TO_DOUBT_AN_END = 5 * YEAR
"""A failure or a retirement may follow a long silence, and no reading will confirm it."""
_SECONDS_WITH_NO_READINGS = 60 * YEAR


@inner_kernel
def sets_aside(row: Floats, entry: Floats, plan: Plan) -> bool:
    """Hold the entry's event if it is absurdly far ahead, and drop it if its date was never set."""
    kind, reading, far = int(entry[ENTRY.event]), entry[ENTRY.reading :], row[plan.far_at :]
    if not has(row, at.STARTED):
        return False
    field = _clock_of(row, reading)
    time, largest, calendar = reading[field], row[HEADER.largest_gap], has(row, at.CALENDAR)
    is_date = field == READING.timestamp or calendar
    now = row[HEADER.seen_at if is_date and not calendar else HEADER.clock]
    if field == READING.timestamp and time < UNSET_DATES[1] and now >= FIRST_SET_DATE:
        plan.outlier += 1
    else:
        if not is_date:
            reach = max(ABSURD_EVENT_GAPS * largest, ABSURD_GAPS * largest * row[HEADER.readings])
            reach = reach if largest > 0.0 else math.inf
        elif largest == 0.0:
            reach = _SECONDS_WITH_NO_READINGS
        elif calendar and kind <= at.SERVICED:
            reach = max(SECONDS_TO_DOUBT_AN_EVENT, ABSURD_GAPS * largest)
        else:
            reach = max(_SECONDS_TO_DOUBT_AN_END, ABSURD_GAPS * largest * calendar)
        is_occupied = not math.isnan(far[READING.running])
        is_seconded = far[READING.running] < at.HELD_EVENT and abs(time - far[field]) <= reach
        if not time - now > reach or is_seconded:
            return False
        plan.outlier += is_occupied and held_kind(far) != kind
        far[READING.time], far[READING.timestamp] = (
            reading[READING.time],
            reading[READING.timestamp],
        )
        far[READING.running] = at.HELD_EVENT + kind + _RESTARTS * (entry[ENTRY.clock_restarts] == 1)
        far[READING.values] = entry[ENTRY.event_age]
        plan.outcome |= at.HELD_READING
    plan.absurd_events, plan.absurd_slot = plan.absurd_events + 1, plan.slot
    return True


@inner_kernel
def confirms_held_event(row: Floats, entry: Floats, plan: Plan) -> bool:
    """Whether the entry is as late as the held event, without being a repeat of it."""
    far = row[plan.far_at :]
    field = _clock_of(row, far)
    time = entry[ENTRY.reading + field]
    return bool(time > far[field] or (time == far[field] and entry[ENTRY.event] != held_kind(far)))


@inner_kernel
def held_kind(far: Floats) -> int:
    code = far[READING.running] - at.HELD_EVENT
    return int(code) % _RESTARTS if code >= 0.0 else 0


@inner_kernel
def held_restarts(far: Floats) -> bool:
    return bool(far[READING.running] - at.HELD_EVENT >= _RESTARTS)


@inner_kernel
def _clock_of(row: Floats, reading: Floats) -> int:
    """The field of an event that places it."""
    by_date = has(row, at.CALENDAR) and not math.isnan(reading[READING.timestamp])
    return int(READING.timestamp if by_date or math.isnan(reading[READING.time]) else READING.time)
