"""The frame in which readings and events pass between files, Kafka, the archive and a Fleet.

It is a polars frame with a row for each reading or event, in the order in which they apply:

- `unit` (String).
- `time` (Float64): the unit's own clock. Null on a calendar clock, where `timestamp` stands in.
- `timestamp` (Float64, optional): seconds since 1970 UTC.
- `event` (String, optional): one of EVENTS. A row may carry both an event and values.
- `event_age` (Float64, optional): the age at `installed` or `replaced`, or UNKNOWN_AGE.
- `clock_restarts` (Boolean, optional).
- `finding` (String, optional): with `replaced`, one of FINDINGS.
- A Float64 column for each signal, null where it is missing, and String columns for labels.
"""

from typing import Literal

EVENTS = ("installed", "replaced", "recalibrated", "serviced", "failed", "cleared", "retired")
OPENING_EVENTS = EVENTS[:2]
"""These begin a life."""
EVENTS_BEFORE_A_READING = EVENTS[:4]
"""At equal times these come before a reading, and the others after it."""

Origin = Literal["zero", "first-reading", "unknown"]
FINDING, FINDINGS = "finding", ("defect", "sound")
"""The column that says what the workshop found in a part that it took out, and its values."""
UNKNOWN_AGE = -1.0
RESERVED_COLUMNS = ("unit", "time", "timestamp", "event", "event_age", "clock_restarts")

SECONDS_IN = {"seconds": 1.0, "minutes": 60.0, "hours": 3600.0, "days": 86400.0, "weeks": 604800.0}
"""The units in which a model on a calendar clock can count."""

MAX_NAME_BYTES = 256
MAX_SIGNALS = 256
MAX_MAGNITUDE = 1e100
"""Beyond this a number's square could overflow a state: a value is missing, a time is refused."""


REPEATS_AFTER = "local_time_repeats_after"
"""Seconds, set where `timestamp` is a local time that comes twice. It holds the earlier instant."""
OFFSET = "kafka_offset"
CONTROL = "kafka_control"
"""Set in the archive's rows that stand for a request to rebuild or import, and hold no reading."""

# The table reader's own columns start with a character that no header has.
ROW = "\x1frow"
SOURCE = "\x1fsource"
SLOT = "\x1fslot"
"""A row's position in the whole input; null for a row from a table that holds only events."""
