"""The readings behind the samples: a unit for each state that a save can catch half done."""

import numpy as np
import polars as pl

START, CUT, END = 10, 25, 32
"""Units are read at each time from START to END. The release stops after CUT."""

EXACT = ("unit", "life", "status", "held", "readings", "model", "depot")
CLOSE = ("time", "age", "level", "failed_age")
ROUGH = ("rul_p05", "rul_p50", "rul_p95")
"""The columns of the estimates that are recorded, by how well they must agree."""

_SCHEMA = {
    "unit": str, "time": float, "day": float, "y": float, "z": float, "speed": float, "depot": str,
    "event": str, "event_age": float, "clock_restarts": bool, "arrives": float,
}  # fmt: skip
_EPOCH, _DAY = 1.7e9, 86400.0


def _readings(generator, first=START, last=END, rate=0.1, born=START):
    times = np.arange(first, last + 1.0)
    level = 2 + rate * np.maximum(times - born - 5, 0) ** 1.2
    y, z = (level + generator.normal(0, 0.03, (2, len(times)))).round(3)
    return [
        {"time": time, "day": time, "arrives": time, "y": a, "z": b, "speed": 9.0, "depot": "North"}
        for time, a, b in zip(times, y, z, strict=True)
    ]


def _event(kind, time, **more):
    return {"event": kind, "time": time, "day": time, "arrives": time} | more


def _altered(rows, times, **changes):
    """Each change is a new value, or a function of the old one."""
    for row in rows:
        if row["time"] in times:
            row |= {key: new(row[key]) if callable(new) else new for key, new in changes.items()}
    return rows


def _units(generator):
    def read(*arguments, **options):
        return _readings(generator, *arguments, **options)

    def lift(value):
        return value + 3

    after, last = range(CUT + 1, END + 1), range(CUT, END + 1)
    whole = read()
    second_half = whole[CUT - START] | {"y": None, "arrives": CUT + 0.5}
    restarted = _altered(read(20, born=20), range(END + 1), time=lambda time: time - 19)
    return {
        "steady": read(),
        "newcomer": read(CUT + 2, born=CUT - 3),
        "parked": _altered(read(), range(CUT - 2, CUT + 3), speed=0.0),
        "spike": _altered(read(), [CUT], y=lift),
        "jump": _altered(read(), last, y=lift, z=lift),
        "absurd-time": _altered(read(), [CUT], time=1e7, day=1e5),
        "partial": [second_half, *_altered(whole, [CUT], z=None)],
        "worn": [*read(last=CUT + 1, rate=0.28), _event("replaced", 26.5), *read(27, born=27)],
        "wearing": read(rate=0.26),
        "failed": [*read(), _event("failed", 24.5), _event("cleared", 27.5)],
        "retired": [*read(), _event("retired", 20.5)],
        "used-part": [
            *read(last=17),
            _event("replaced", 17.5, event_age=-1.0),
            *read(18, born=12),
        ],
        "restarted": [*read(last=19), _event("replaced", 19.5, clock_restarts=True), *restarted],
        "new-sensor": [*_altered(read(), after, y=lift, z=lift), _event("recalibrated", CUT + 0.2)],
        "late-event": [*read(rate=0.05), _event("recalibrated", 21.5, arrives=CUT + 0.1)],
        "shuffled": _altered(read(), [CUT - 1], arrives=CUT + 0.5),
        # Its odometer stands still in the workshop, so the date can mean only one reading of it.
        "dated-event": [
            *read(last=CUT),
            _event("replaced", None, day=CUT + 0.2, arrives=CUT + 0.2),
            _event("replaced", None, day=CUT + 0.2, arrives=CUT + 1.5),
            *_altered(read(CUT + 1, born=CUT), after, time=lambda time: time - 1),
        ],
    }


def history(clock):
    """The rows before and after the cut, as they arrive, on a "plain", "usage" or "calendar" clock.

    A usage clock has timestamps beside its times, and a calendar has timestamps alone.
    """
    units = _units(np.random.default_rng(0))
    if clock != "usage":
        del units["dated-event"]
    if clock == "calendar":
        del units["restarted"]
    rows = [row | {"unit": unit} for unit, rows in units.items() for row in rows]
    frame = pl.DataFrame(rows, _SCHEMA).sort("arrives", maintain_order=True)
    if clock != "plain":
        frame = frame.with_columns(timestamp=_EPOCH + _DAY * pl.col("day"))
    if clock == "calendar":
        frame = frame.with_columns(time=pl.lit(None, float))
    early = pl.col("arrives") < CUT + 0.3
    return [frame.filter(part).drop("day", "arrives") for part in (early, ~early)]


def training():
    generator = np.random.default_rng(1)
    rows = [
        row | {"unit": f"u{number}"}
        for number in range(12)
        for row in _readings(generator, 1, 50, generator.normal(0.1, 0.02), 4 + number % 7)
    ]
    return pl.DataFrame(rows).select("unit", "time", "y", "z", "speed")


def recorded(fleet):
    return fleet.estimates(details=True).select(*EXACT, *CLOSE, *ROUGH)
