"""The order in which a unit's rows count, for a replay and for the archive alike.

They count as they arrived, except that a late event, a request to rebuild or an import puts all
that came before it into time order. This depends on the topic alone, so every rebuild agrees.
Whether an event is late is the engine's decision, which comes in here as `Fleet.late_rows`.
"""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
import polars as pl

from streamprog.arrays import Bools, Floats
from streamprog.readings.frame import (
    CONTROL,
    MAX_MAGNITUDE,
    OFFSET,
    RESERVED_COLUMNS,
    ROW,
    SLOT,
    SOURCE,
)
from streamprog.readings.sorter import Sorter
from streamprog.readings.strays import without_strays
from streamprog.readings.timestamps import with_repeated_hour_settled

REBUILD, IMPORT = "rebuild", "import:"
_NO_ROWS = pl.DataFrame(schema={"unit": pl.String, "time": pl.Float64, OFFSET: pl.Int64})

FindLate = Callable[[pl.DataFrame], Bools]
_Cuts = dict[str, int]
"""For each unit, the offset up to which its rows are sorted."""


def joined(frames: Iterable[pl.DataFrame]) -> pl.DataFrame:
    """Frames end to end. Signals come and go over the years, so their columns may differ."""
    return pl.concat([_NO_ROWS, *frames], how="diagonal_relaxed")


def in_time_order(readings: pl.DataFrame, *, is_live: bool = False) -> pl.DataFrame:
    """Readings that are already a frame, sorted as a table's would be. Other columns are kept.

    A clock that restarts with no event is sorted like any other, and never refused. `is_live`
    says that they are a feed so far, in the order of arrival, and that more will follow.
    """
    is_counted = "time" in readings and readings["time"].count() > 0
    if is_counted and readings["time"].has_nulls():
        counts = readings.select(pl.col("time").count().over("unit") > 0).to_series()
        if not counts.all():  # Some units are on a calendar, and others on a usage clock.
            parts = (readings.filter(counts), readings.filter(~counts))
            return pl.concat([in_time_order(p, is_live=is_live) for p in parts], how="diagonal")
    clock = "time" if is_counted or "timestamp" not in readings else "timestamp"
    signals = [
        n for n, k in readings.schema.items() if k == pl.Float64 and n not in RESERVED_COLUMNS
    ]
    rows = _with_times(readings) if is_counted else readings
    numbered = rows.with_columns(pl.int_range(pl.len()).alias(n) for n in (SLOT, SOURCE, ROW))
    ordered = Sorter(clock, signals, "sort", lambda _, row: f"row {row}", is_live).sorted(numbered)
    added = [
        c.name
        for c in ordered
        if c.name in RESERVED_COLUMNS and c.name not in readings and c.count()
    ]
    return ordered.select(*readings.columns, *added)


def by_the_clock(readings: pl.DataFrame) -> tuple[pl.DataFrame, Floats]:
    """The rows interleaved, each unit's order kept, and their timestamps, or else their times."""
    clock = "timestamp" if "timestamp" in readings.columns else "time"
    moment = pl.col(clock).cum_max().forward_fill().backward_fill().over("unit")
    moments = (
        readings.select(moment.fill_null(strategy="min").fill_null(0.0)).to_series().to_numpy()
    )
    order = np.argsort(moments, kind="stable")
    return readings[order], moments[order]


def late_events(rows: pl.DataFrame, find_late: FindLate) -> list[int]:
    """The offsets at which a worker marks a unit, given that it rebuilds the unit after each."""
    rounds = _rounds(rows, joined([]), {}, find_late, pl.col(OFFSET).first())
    return sorted(offset for _, cuts in rounds for offset in cuts.values())


def imports_in(rows: pl.DataFrame) -> dict[str, int]:
    """The imports that archived rows call for, each with the offset of its latest request."""
    if CONTROL not in rows.columns:
        return {}
    requests = rows.filter(pl.col(CONTROL).str.starts_with(IMPORT)).select(CONTROL, OFFSET)
    return {name.removeprefix(IMPORT): offset for name, offset in requests.iter_rows()}


def in_effect(
    rows: pl.DataFrame, imported: Iterable[tuple[pl.DataFrame, int]], find_late: FindLate
) -> pl.DataFrame:
    """Archived `rows` and (history, offset of its import) pairs as one. Imports have no OFFSET."""
    imported = list(imported)
    control = rows[CONTROL] if CONTROL in rows.columns else pl.repeat(None, len(rows), eager=True)
    live = rows.filter(control.is_null()).drop(CONTROL, strict=False)
    requests = [
        rows.filter(control.is_not_null()),
        *(history.select("unit").unique().with_columns(**{OFFSET: at}) for history, at in imported),
    ]
    cuts = dict(joined(requests).drop_nulls("unit").group_by("unit").agg(pl.max(OFFSET)).rows())
    earlier = joined(history for history, _ in imported)
    # Only a unit's last late event matters. The one before it shows whether that is still late.
    skipping_ahead = pl.col(OFFSET).tail(2).first()
    rounds = _rounds(live, earlier, cuts, find_late, skipping_ahead)
    return _interleaved(joined(done for done, _ in rounds))


def _interleaved(history: pl.DataFrame) -> pl.DataFrame:
    """The units together again, as peers must be: on-time rows in their order of arrival."""
    place = pl.col(OFFSET).fill_null(-1).cum_min(reverse=True).over("unit")
    if history[OFFSET].is_sorted() and not history[OFFSET].has_nulls():
        return history
    imported = by_the_clock(history.filter(place < 0))[0]
    return joined([imported, history.filter(place >= 0).sort(place, maintain_order=True)])


def _rounds(
    live: pl.DataFrame, earlier: pl.DataFrame, cuts: _Cuts, find_late: FindLate, pick: pl.Expr
) -> Iterator[tuple[pl.DataFrame, _Cuts]]:
    """Each round's units that have no further late event, in order, and the others' next cuts."""
    live, unit = with_repeated_hour_settled(live, {}), pl.col("unit")
    while True:
        cut = unit.replace_strict(cuts, default=-1, return_dtype=pl.Int64) if cuts else pl.lit(-1)
        history = live
        if cuts:
            settled = _merged(earlier, without_strays(live.filter(pl.col(OFFSET) <= cut)))
            history = joined(
                [in_time_order(settled, is_live=True), live.filter(pl.col(OFFSET) > cut)]
            )
        late = history.filter(find_late(history)).filter(pl.col(OFFSET) > cut)
        cuts = dict(late.group_by("unit").agg(pick).rows())
        again = unit.is_in(list(cuts))
        yield history.filter(~again), cuts
        if not cuts:
            return
        live, earlier = live.filter(again), earlier.filter(again)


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
    just_after = pl.Series(np.nextafter(latest, MAX_MAGNITUDE), nan_to_null=True)
    first = time.backward_fill().over("unit")
    return rows.with_columns(time.fill_null(pl.when(undated).then(pl.coalesce(just_after, first))))


def _merged(imported: pl.DataFrame, live: pl.DataFrame) -> pl.DataFrame:
    """Imports overlap each other and the feed, which must not look like a restart of the clock."""
    rows = joined([imported, live])
    if imported.is_empty():
        return rows
    declared = pl.col("clock_restarts") if "clock_restarts" in rows.columns else pl.lit(False)
    overlapping = set(imported["unit"].unique()) - set(rows.filter(declared)["unit"])
    key = pl.when(pl.col("unit").is_in(list(overlapping))).then("time")
    return _with_times(rows).sort(key, nulls_last=True, maintain_order=True)
