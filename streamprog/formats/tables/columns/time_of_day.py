"""Hours and minutes in a column of their own: the time of day beside a date, or a duration."""

import re
from fractions import Fraction

import polars as pl

from streamprog.errors import InputError
from streamprog.formats.tables.cells import measures, names
from streamprog.formats.tables.cells.durations import seconds_in
from streamprog.formats.tables.cells.grid import Column, as_text
from streamprog.formats.tables.cells.numbers import Parsed
from streamprog.formats.tables.cells.spellings import MISSING
from streamprog.readings.frame import SECONDS_IN
from streamprog.validation import nearest

_ROWS_LOOKED_AT = 20_000


def read_durations(column: Column, cells: pl.DataFrame, time_unit: str) -> Parsed:
    if time_unit not in SECONDS_IN:
        raise InputError(f"{time_unit!r} is no time unit. {nearest(time_unit, SECONDS_IN)}")
    grid, raw, seconds_a_unit = column.grid, column.of(cells), int(SECONDS_IN[time_unit])
    grid.notes.append(f"{column} holds durations, which are read as {time_unit}")
    if column.index in grid.in_hours:
        return Parsed(measures.scaled(raw, Fraction(3600, seconds_a_unit)))
    if all(re.fullmatch(r"\d+:\d\d", cell) for cell in column.glimpse):
        grid.warnings.append(
            f'"{column.glimpse[-1]}" in {column} is read as hours and minutes. If it is minutes '
            "and seconds, pass --scale time=1/60."
        )
    times = measures.scaled(seconds_in(raw), Fraction(1, seconds_a_unit))
    is_present = ~as_text(raw).str.to_lowercase().is_in(MISSING).fill_null(True)
    return Parsed(times, is_present & times.is_null())


def has_times_of_day(dates: Column) -> bool:
    return any(re.search(r"\d:\d\d", re.sub("00:00:00", "", cell)) for cell in dates.glimpse)


def bare_time_of_day(dates: Column, units: list[Column], free: list[Column]) -> Column | None:
    """The column of 0600 or 600 beside a date. Unlike a usage clock, it starts again each day."""
    if has_times_of_day(dates) or any(
        len(cell) > 8 for cell in dates.glimpse if dates.kind == "number"
    ):
        return None
    for column in sorted(free, key=lambda column: not _is_named(column)):
        cells = [str(cell).strip().removesuffix(".0") for cell in column.head.head(20).drop_nulls()]
        if cells and all(map(str.isdecimal, cells)) and _is_time_of_day(column, dates, units):
            return column
    return None


def _is_named(column: Column) -> bool:
    return names.rank(column.header, (*names.TIME_OF_DAY, "hour")) is not None


def _is_time_of_day(column: Column, dates: Column, units: list[Column]) -> bool:
    keys = [pl.col(str(unit.index)) for unit in units] or [pl.lit(0)]
    rows = column.grid.head.cells.head(_ROWS_LOOKED_AT)
    text = as_text(column.of(rows)).str.strip_suffix(".0")
    rows = rows.select(unit=pl.struct(keys).hash(), day=str(dates.index), text=text)
    rows = rows.with_columns(at=text.cast(pl.Int64, strict=False)).drop_nulls()
    at, text = rows["at"], rows["text"]
    hours = at // (10_000 if (at > 2400).mean() > 0.1 else 100)  # type: ignore[operator]
    is_valid = (hours <= 24) & (at % 100 < 60) & (at // 100 % 100 < 60)
    is_hour = names.key(column.header) == "hour" and (at <= 24).all()
    if not len(at) or is_valid.sum() < 0.98 * len(at) or not (is_hour or hours.sum()):
        return False
    days = rows.group_by("unit", "day", maintain_order=True).agg(
        low=pl.min("at"), high=pl.max("at"), steps=pl.col("at").diff().drop_nulls().sign()
    )
    steps = days["steps"].explode().drop_nulls()
    may_count = names.rank(column.header, names.USAGE) is not None
    is_ordered, is_rising = abs(steps.sum()) == len(steps) > 0, steps.sum() == len(steps) > 0
    low, high = pl.col("low"), pl.col("high")
    overlaps = (low < high.shift()) & ((high > low.shift()) | is_rising)
    overlaps |= (high.max() == low.min()) & (pl.len() > 2)
    later_days = (
        days.select(overlaps.over("unit")).to_series().filter(~days["unit"].is_first_distinct())
    )
    starts_anew = later_days.sum() > 0.4 * len(later_days)
    is_padded = text.str.starts_with("0").any() and {*text.str.len_bytes()} in ({4}, {6})
    if _is_named(column):
        return bool(not may_count or starts_anew or is_padded)
    is_timely = (is_ordered and len(steps) >= 3) or (is_padded and steps.abs().sum() > 0)
    return bool(not may_count and starts_anew and is_timely and (hours >= 12).any())
