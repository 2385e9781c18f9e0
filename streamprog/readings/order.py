"""The order in which a unit's rows count.

They count as they arrived, except that a late event, a request to rebuild or an import puts all
that came before it into time order. This depends on the topic alone, so every rebuild agrees.
"""

from collections.abc import Iterable

import numpy as np
import polars as pl

from streamprog.readings.frame import CONTROL, OFFSET, RESERVED_COLUMNS, ROW, SLOT, SOURCE
from streamprog.readings.joining import joined
from streamprog.readings.sorter import Sorter

REBUILD, IMPORT = "rebuild", "import:"


def in_time_order(readings: pl.DataFrame) -> pl.DataFrame:
    """Readings that are already a frame, sorted as a table's would be. Other columns are kept.

    A clock that restarts with no event is sorted like any other, and never refused.
    """
    is_counted = "time" in readings and readings["time"].count() > 0
    clock = "time" if is_counted or "timestamp" not in readings else "timestamp"
    signals = [
        n for n, k in readings.schema.items() if k == pl.Float64 and n not in RESERVED_COLUMNS
    ]
    numbered = readings.with_columns(pl.int_range(pl.len()).alias(n) for n in (SLOT, SOURCE, ROW))
    ordered = Sorter(clock, signals, "sort", lambda _, row: f"row {row}").sorted(numbered)
    added = [
        c.name
        for c in ordered
        if c.name in RESERVED_COLUMNS and c.name not in readings and c.count()
    ]
    return ordered.select(*readings.columns, *added)


def late_events(readings: pl.DataFrame) -> pl.Series:
    """The events that something of the same or a later time has overtaken."""
    if "event" not in readings.columns:
        return pl.repeat(False, readings.height, eager=True)
    overtaken = [
        pl.col(clock) <= pl.col(clock).cum_max().forward_fill().shift().over("unit")
        for clock in ("time", "timestamp")
        if clock in readings.columns
    ]
    late = pl.col("event").is_not_null() & pl.any_horizontal(overtaken)
    return readings.select(late.fill_null(False)).to_series()


def imports_in(rows: pl.DataFrame) -> dict[str, int]:
    """The imports that archived rows call for, each with the offset of its latest request."""
    if CONTROL not in rows.columns:
        return {}
    requests = rows.filter(pl.col(CONTROL).str.starts_with(IMPORT)).select(CONTROL, OFFSET)
    return {name.removeprefix(IMPORT): offset for name, offset in requests.iter_rows()}


def in_effect(rows: pl.DataFrame, imported: Iterable[tuple[pl.DataFrame, int]]) -> pl.DataFrame:
    """Archived `rows` and (history, offset of its import) pairs as one. Imports have no OFFSET."""
    imported = list(imported)
    control = rows[CONTROL] if CONTROL in rows.columns else pl.repeat(None, len(rows), eager=True)
    live = rows.filter(control.is_null()).drop(CONTROL, strict=False)
    causes = [
        live.filter(late_events(live)),
        rows.filter(control.is_not_null()),
        *(history.select("unit").unique().with_columns(**{OFFSET: at}) for history, at in imported),
    ]
    cuts = joined(causes).drop_nulls("unit").group_by("unit").agg(pl.col(OFFSET).max())
    if cuts.is_empty():
        return live
    cut = pl.col("unit").replace_strict(cuts["unit"], cuts[OFFSET], default=-1)
    settled = joined([*(history for history, _ in imported), live.filter(pl.col(OFFSET) <= cut)])
    settled = in_time_order(_merged(_with_times(settled)))
    return joined([settled, live.filter(pl.col(OFFSET) > cut)])


def _with_times(rows: pl.DataFrame) -> pl.DataFrame:
    """An event that bears only a date, among readings that bear none, stays where it arrived."""
    if "event" not in rows.columns or "timestamp" not in rows.columns:
        return rows
    time, is_reading = pl.col("time"), pl.col("event").is_null()
    undated = (is_reading & pl.col("timestamp").is_null()).any().over("unit")
    adrift = time.is_null() & undated
    rows = rows.filter(~adrift | pl.struct("unit", "timestamp", "event").is_first_distinct())
    # At the very time of the last reading, a replacement would take that reading for its own.
    latest = rows.select(time.cum_max().forward_fill().over("unit")).to_series().to_numpy()
    just_after = pl.Series(np.nextafter(latest, np.inf), nan_to_null=True)
    first = time.backward_fill().over("unit")
    return rows.with_columns(time.fill_null(pl.when(undated).then(pl.coalesce(just_after, first))))


def _merged(rows: pl.DataFrame) -> pl.DataFrame:
    """Here a clock restarts only when an event says so, however its sources were joined."""
    declared = pl.col("clock_restarts") if "clock_restarts" in rows.columns else pl.lit(False)
    restarted = rows.filter(declared)["unit"].to_list()
    key = pl.when(~pl.col("unit").is_in(restarted)).then("time")
    return rows.sort(key, nulls_last=True, maintain_order=True)
