"""How units, readings and the loop's plan are laid out in memory.

A unit is one float64 row, which state records store as it is: changing it is a new format.

    header | last reading | reading from the far future | kept | tracks | features | stage
    | family | gate

The kept part outlasts a life, and is empty unless the model has attributes or peers. It holds the
attributes, the peer group, what the group shared in each signal, and then the unit's part in the
comparison. Only a model with a forest has features. An entry ends with the first three parts of
what is kept, NaN where they stay as they are.
"""

from typing import Any, get_args

import numpy as np

from streamprog.arrays import Floats, fields
from streamprog.compiled import hot_kernel
from streamprog.readings.frame import EVENTS, MAX_SIGNALS, Origin

# Times are on the unit's own clock, which on a calendar counts seconds since 1970.
HEADER = fields(
    "life",
    "flags",
    "origin",  # The time at which the age was 0, moved on by idle spells.
    "clock",  # The time of the latest reading, or of the life's start.
    "readings",
    "fed_age",  # The age of the last reading that reached the family.
    "largest_gap",
    "life_start",
    "restarted_at",  # The time, on the old clock, of the event that restarted it.
    "recalibrated_at",  # The time of the latest sensor swap or service.
    "verdict_at",  # The time of the latest failure or `cleared`.
    "failed_age",
    "seen_at",  # The timestamp of the latest reading, idle or not.
    "event_seen_at",  # The timestamp of the latest event that came without a time.
    "recent_usage",  # Age gained over `recent_seconds`. Both decay exponentially.
    "recent_seconds",
)

# The bits of HEADER.flags.
STARTED = 1
CALENDAR = 2
AGE_UNKNOWN = 4
FAILED = 8
RETIRED = 16
MARKED = 32  # A late event calls for a rebuild.
IDLE = 64
PARTIAL = 128  # The last reading lacked some inputs, and can be undone to take them in.
ANCHOR_DUE = 256
RESTART_DUE = 512
JUST_CLEARED = 1024
UNSEEN_REGIME = 2048
AGE_DOUBTED = 4096
RAN_BACK = 8192  # Late readings have come since the last one that was taken.
DATED_OPENING = 16384  # This and the next five: the kinds of event that came at `event_seen_at`.
DATED_EVENTS = 63 * DATED_OPENING
AWAITS_USAGE = 1 << 20  # Those events are dated after the latest reading.
SERVICED_THEN = 1 << 21  # There was a service at `recalibrated_at`,
ONLY_SERVICED_THEN = 1 << 22  # and no sensor was swapped then.
STEP_UNSEEN = 1 << 23  # No reading has yet shown the step of the last service.
LATCHED = 1 << 24  # Readings declared the failure, and no event.
# Small counts, each in the bits of its mask.
IN_A_ROW = 15 << 25  # Readings past the threshold, or short of it since a latched failure.
FRESH_STARTS = 3 << 29  # Times that this life's readings were refuted and dropped.
JUMP_IN_DOUBT = 7 << 31  # Counts down the readings after a leap of the clock.

KEEPS_SETTINGS = 1 << 40  # Settings came without signals, and are in the undo row.
AWAITS_SETTINGS = 1 << 41  # The last reading is of no use until its settings come.
HAS_UNDO_ROW = PARTIAL | KEEPS_SETTINGS

ENTRY = fields("event", "event_age", "clock_restarts", "reading")
"""One row of input: an event and then a reading. Either may be absent."""
READING = fields("time", "timestamp", "running", "values")
HELD_EVENT = 2.0
"""A `running` of this or more, in the place of the reading from the far future, marks an event."""

PEER = fields("status", "missed", "usual_inputs", "rounds")
"""A unit's part in the comparison. Its offset in each signal follows, and then its latest entry."""
IN_NO_ROUND, HELD_FOR_PEERS, RELEASED = 0.0, 1.0, 2.0
"""The statuses. The last is of a unit whose reading an event has released from an open round."""

EVENT_CODES = {name: code for code, name in enumerate(EVENTS, start=1)}
INSTALLED, REPLACED, RECALIBRATED, SERVICED, FAILURE, CLEARED, RETIREMENT = EVENT_CODES.values()

# What an entry did to its unit: the bits of `plan.outcome`.
TOOK_READING = 1
HELD_READING = 2
TOOK_EVENT = 4
SAW_UNIT = 8
HAS_WARNINGS = 16  # Only in what `run_one_reading` returns.

COUNTS = ("accepted", "duplicate", "conflict", "late", "missing", "outlier", "idle")
ORIGINS: tuple[Any, ...] = (None, *get_args(Origin))
MAX_INPUTS = 2 * MAX_SIGNALS

_SIZES = (
    "signals",
    "usable",
    "inputs",
    "outputs",
    "hold_capacity",
    "origin",
    "carried",
    "confirm_failure",
)
OFFSETS = (
    "far_at",
    "kept_at",
    "shared_at",
    "peer_at",
    "baseline_at",
    "smoothing_at",
    "tracks_at",
    "features_at",
    "stage_at",
    "family_at",
    "gate_at",
    "held_at",
    "width",
)
STEPS = ("normalise", "reduce", "update", "crossed", "service")
_CONSTANTS = ("stage_constants_at", "family_constants_at")
_NOTICES = (
    "doubted_ages", "wrong_clocks", "unseen_regimes", "noticed_slot", "fresh_starts", "afresh_slot",
    "absurd_events", "absurd_slot", "sound_again", "sound_slot",
)  # fmt: skip
_PROGRESS = ("slot", "entry", "outcome", "late_entry", "lives_ended", "snapshots")
_INTEGERS = (*_SIZES, *OFFSETS, *STEPS, *_CONSTANTS, *COUNTS, *_NOTICES, *_PROGRESS)
_NUMBERS = ("seconds_in_unit", "oldest_fitted_age", "gate_limit", "error", "noticed_age")
_VECTORS = ("signs", "weights", "least_variances", "service_steps", "spans", "values", "scratch")

PLAN = np.dtype(
    [(name, np.int64) for name in _INTEGERS]
    + [(name, np.float64) for name in _NUMBERS]
    + [(name, np.float64, (MAX_INPUTS,)) for name in _VECTORS],
    align=True,
)
"""The loop's settings and counters, in one record, so that a kernel passes on one pointer.

Beside it goes a vector of constants: two blank rows (age known, unknown), the stage's constants
and the family's.
"""
Plan = Any


@hot_kernel
def has(row: Floats, flag: int) -> bool:
    return int(row[HEADER.flags]) & flag != 0


@hot_kernel
def put(row: Floats, flag: int, on: bool) -> None:
    row[HEADER.flags] = int(row[HEADER.flags]) | flag if on else int(row[HEADER.flags]) & ~flag


@hot_kernel
def count_in(row: Floats, mask: int) -> int:
    return (int(row[HEADER.flags]) & mask) // (mask & -mask)


@hot_kernel
def put_count(row: Floats, mask: int, count: int) -> None:
    row[HEADER.flags] = int(row[HEADER.flags]) & ~mask | min(count * (mask & -mask), mask)


@hot_kernel
def age_at(row: Floats, time: float, plan: Plan) -> float:
    elapsed = float(time - row[HEADER.origin])
    return elapsed / plan.seconds_in_unit if has(row, CALENDAR) else elapsed


@hot_kernel
def time_of(reading: Floats) -> float:
    return float(
        reading[READING.timestamp] if np.isnan(reading[READING.time]) else reading[READING.time]
    )
