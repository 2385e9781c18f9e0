"""What a date means as seconds since 1970, also in local time with daylight saving."""

import math
from datetime import UTC, date, datetime
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl

from streamprog.errors import InputError
from streamprog.readings.frame import OFFSET, REPEATS_AFTER
from streamprog.readings.values import is_column, is_empty

EPOCH_COUNTS_PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}

RepeatedHours = dict[str, tuple[float, dict[str, Any]]]
"""Each unit's latest timestamp in an hour that repeats, and the values that came with it."""


def is_dated(given: Any) -> bool:
    """Whether these are dates and times, as objects or as ISO 8601 text."""
    if isinstance(given, pl.Series) and given.dtype != pl.String:
        return given.dtype in (pl.Datetime, pl.Date)
    if (kind := getattr(getattr(given, "dtype", None), "kind", "O")) not in "OU":
        return kind == "M"
    cells = given if is_column(given) else [given]
    first = next((cell for cell in cells if is_column(cell) or not is_empty(cell)), None)
    if isinstance(first, str):
        return first[:4].isdigit() and first[4:5] == "-"
    return isinstance(first, date | np.datetime64)


def seconds(moments: Any) -> Any:
    """Seconds since 1970. A moment with no zone is taken as UTC."""
    if isinstance(moments, pl.Series) and moments.dtype != pl.String:
        return moments.cast(pl.Datetime("us")).dt.epoch("us") / 1e6
    try:
        if getattr(getattr(moments, "dtype", None), "kind", None) != "M":
            moments = [_in_utc(cell) for cell in (moments if is_column(moments) else [moments])]
        elif hasattr(moments, "to_numpy"):
            moments = moments.to_numpy(dtype="datetime64[us]")
        since_1970 = np.array(moments, "datetime64[us]") - np.datetime64(0, "s")
    except (TypeError, ValueError) as error:
        raise InputError(f"the times mix timestamps with something else: {error}.") from None
    return since_1970 / np.timedelta64(1, "s")


def from_local_time(moment: datetime, zone: str) -> tuple[float, int]:
    """The earlier instant that it can mean, and the seconds after which it comes again, or 0."""
    first, second = (moment.replace(tzinfo=ZoneInfo(zone), fold=n).timestamp() for n in (0, 1))
    if second < first:
        raise ValueError(f"a time that does not exist in {zone}, whose clocks skip it")
    return first, round(second - first)


def with_repeated_hour_settled(readings: pl.DataFrame, latest: RepeatedHours) -> pl.DataFrame:
    """Move timestamps to the second pass of the hour that autumn repeats, where they belong there.

    The second pass begins when a unit's time falls back, or comes again with other values.
    `latest` carries that from one call to the next, so batches make no difference.
    """
    if REPEATS_AFTER not in readings.columns or not readings[REPEATS_AFTER].count():
        return readings
    places, settled = readings[REPEATS_AFTER].is_not_null().arg_true(), []
    for row in readings[places].drop(OFFSET, strict=False).iter_rows(named=True):
        unit, moment, shift = row.pop("unit"), row.pop("timestamp"), row.pop(REPEATS_AFTER)
        values = {name: value for name, value in row.items() if not is_empty(value)}
        last, seen = latest.get(unit, (-math.inf, {}))
        differs = any(seen.get(name, value) != value for name, value in values.items())
        settled.append(moment + shift if moment < last or (moment == last and differs) else moment)
        # Work orders often come late, and say nothing of the unit's present time.
        if "event" not in values:
            latest[unit] = (settled[-1], seen | values if settled[-1] == last else values)
    return readings.with_columns(
        readings["timestamp"].clone().scatter(places, settled), pl.col(REPEATS_AFTER) * 0
    )


def _in_utc(cell: Any) -> Any:
    if is_empty(cell):
        return None
    moment = datetime.fromisoformat(cell) if isinstance(cell, str) else cell
    if not isinstance(moment, date | np.datetime64):
        raise TypeError(repr(cell))
    if isinstance(moment, datetime) and moment.tzinfo:
        return moment.astimezone(UTC).replace(tzinfo=None)
    return moment
