"""Telling columns, empty cells and dates apart, whichever library a caller's values come from."""

from datetime import UTC, date, datetime
from typing import Any

import numpy as np
import polars as pl

from streamprog.errors import InputError


def is_column(given: Any) -> bool:
    return hasattr(given, "__len__") and not isinstance(given, str | bytes)


def is_empty(cell: Any) -> bool:
    """None, NaN, NaT, or pandas' NA, which is neither equal nor unequal to itself."""
    try:
        return cell is None or bool(cell != cell)
    except TypeError:
        return True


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


def _in_utc(cell: Any) -> Any:
    if is_empty(cell):
        return None
    moment = datetime.fromisoformat(cell) if isinstance(cell, str) else cell
    if not isinstance(moment, date | np.datetime64):
        raise TypeError(repr(cell))
    if isinstance(moment, datetime) and moment.tzinfo:
        return moment.astimezone(UTC).replace(tzinfo=None)
    return moment
