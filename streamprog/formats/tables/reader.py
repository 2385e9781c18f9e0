"""Reading any table as readings: all at once, or chunk by chunk."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from typing import Any

import polars as pl

from streamprog.errors import InputError
from streamprog.formats.tables.cells import limits
from streamprog.formats.tables.cells.options import DEFAULT_OPTIONS, TableOptions
from streamprog.formats.tables.cells.spool import Scratch, Spool
from streamprog.formats.tables.cells.table import REJECTED_SCHEMA, Table
from streamprog.formats.tables.columns.layout import ColumnRequest
from streamprog.formats.tables.gathering import TableScan
from streamprog.formats.tables.joins import merged_signals
from streamprog.readings.checks import twin_names
from streamprog.readings.frame import RESERVED_COLUMNS, ROW, SLOT, SOURCE
from streamprog.readings.rollover import unrolled
from streamprog.readings.sorter import Sorter
from streamprog.readings.unset_clock import (
    UNSET_REASON,
    has_unset_dates,
    unset_note,
    without_unset_dates,
)

_PART = "\x1fpart"
_ROWS_LOOKED_AT = 20_000
_TWINS_LOOKED_AT = 200


def read_table(data: Any, options: TableOptions = DEFAULT_OPTIONS, **request: Any) -> Table:
    """All that `stream_table` gives for these arguments, in one piece."""
    tables = list(stream_table(data, options, **request))
    return Table(
        pl.concat([table.readings for table in tables], rechunk=True),
        pl.concat([table.rejected for table in tables]),
        [note for table in tables for note in table.notes],
        tables[0].signals,
        tables[0].sources,
        tables[0].warnings,
        tables[0].clock_unit,
    )


def stream_table(
    data: Any,
    options: TableOptions = DEFAULT_OPTIONS,
    *,
    signals: Sequence[str] | None = None,
    labels: Sequence[str] = (),
    optional: Sequence[str] = (),
    attributes: Sequence[str] = (),
    order: str = "time",
    time_unit: str = "hours",
) -> Iterator[Table]:
    """Read a path, a folder, "-", a dict of columns or a frame, or a list of them, in pieces.

    `signals` are the columns of numbers to read, or None for all; `labels` are columns of text.
    Those that are also in `optional` are left out, with a note, if no table has them.
    In the labels that are `attributes`, a number such as 1.250,5 becomes the text 1250.5.
    With `order="arrival"` the rows stay as they came. Repeated rows are kept either way.
    A clock of durations, such as 30:15:00, counts in `time_unit`.

    Memory does not grow with the rows: the whole input is checked and spooled to disk before the
    first piece, so a refusal never follows half of the results. The first piece has the notes.
    """
    numbers = None if signals is None else tuple(dict.fromkeys(signals))
    words = [name for name in labels if name not in (*RESERVED_COLUMNS, *(numbers or ()))]
    wanted = ColumnRequest(
        numbers,
        tuple(dict.fromkeys(words)),
        optional=tuple(optional),
        time_unit=time_unit,
        attributes=tuple(attributes),
    )
    with closing(Scratch()) as scratch:
        scan = TableScan(data, options, wanted, scratch)
        if has_unset_dates(scan.eras):
            _set_aside_unset_dates(scan, scratch)
        chunks, notes = _finished(scan, options, order, scratch)
        warnings = [*scan.summary.warnings, *scan.check.warnings(scan.provenance)]
        notes = [*scan.summary.lines(), *notes, *(f"warning: {text}" for text in warnings)]
        rejected = iter(scan.rejected)
        nothing = pl.DataFrame(schema=REJECTED_SCHEMA)
        schema = _public_schema(scan, chunks.filled_columns)
        for chunk in chunks:
            readings = _conformed(chunk, schema)
            about = (scan.signals, (*scan.files,), warnings, scan.summary.clock_unit)
            yield Table(readings, next(rejected, nothing), notes, *about)
            notes, warnings = [], []
        for more in rejected:
            yield Table(pl.DataFrame(schema=schema), more, [], scan.signals, (*scan.files,))


def _finished(
    scan: TableScan, options: TableOptions, order: str, scratch: Scratch
) -> tuple[Spool, list[str]]:
    has_event_log = not scan.order.is_in_order and options.events is not None
    if order == "arrival" and has_event_log:
        raise InputError("events from a table of their own have no order of arrival. Drop --order.")
    needs_sorting = order == "time" and not scan.order.is_in_order
    rollover = options.rollover if scan.clock == "time" else None
    if options.rollover and not rollover:
        raise InputError("--rollover applies to a usage clock, and these readings have only dates.")
    if twins := twin_names(scan.units).head(_TWINS_LOOKED_AT).to_list():
        rows = (chunk.filter(pl.col("unit").is_in(twins)) for chunk in scan.chunks)
        scan.check.see_names(pl.concat(rows, how="diagonal"), scan.provenance)
    if not (needs_sorting or scan.needs_merging or scan.covariates or rollover):
        if scan.eras or not scan.order.is_in_order:  # A lone clock that only rises shows no fault.
            scan.check.see_histories(_first_histories(scan), scan.provenance)
        if scan.order.is_in_order and "event" in scan.schema:
            scan.check.see_lives(_first_histories(scan), scan.provenance)
        return scan.chunks, []
    sorter = Sorter(scan.clock, scan.signals, options.on_restart, scan.place)

    def finish(frame: pl.DataFrame) -> pl.DataFrame:
        if scan.needs_merging and scan.signals:
            frame = merged_signals(frame, scan.signals)
        if rollover:
            frame = unrolled(frame, rollover)
        scan.check.see_histories(frame, scan.provenance)
        if needs_sorting:
            frame = sorter.sorted(frame)
        if order == "time":
            scan.check.see_lives(frame, scan.provenance)
        for table in scan.covariates:
            frame = table.joined(frame)
        for table in scan.covariates:
            frame = table.between(frame, scan.clock)
        return frame

    chunks = (_conformed(chunk, scan.schema) for chunk in scan.chunks)
    return _by_whole_units(chunks, scan, finish, scratch), sorter.notes()


def _first_histories(scan: TableScan) -> pl.DataFrame:
    """Rows that came in order can hold few faults, and those of the whole table show early."""
    rows = []
    for chunk in scan.chunks:
        rows.append(chunk)
        if sum(map(len, rows)) >= _ROWS_LOOKED_AT:
            break
    frame = pl.concat(rows, how="diagonal")
    share = frame.height // _ROWS_LOOKED_AT + 1
    some = frame.filter(pl.col("unit").hash() % share == frame["unit"].head(1).hash()[0] % share)
    return some.head(_ROWS_LOOKED_AT)


def _set_aside_unset_dates(scan: TableScan, scratch: Scratch) -> None:
    chunks, scan.chunks, lost, undated = scan.chunks, Spool(scratch), 0, 0
    for chunk in chunks:
        kept, left_out = without_unset_dates(chunk)
        scan.chunks.add(kept)
        lost += left_out.height
        undated += (
            chunk["timestamp"].count() - kept["timestamp"].count() if "timestamp" in chunk else 0
        )
        places = (scan.place(*row).rsplit(", ", 1) for row in left_out.select(SOURCE, ROW).rows())
        values = pl.concat_str(pl.exclude(SOURCE, ROW, SLOT), separator=",", ignore_nulls=True)
        texts = left_out.select(values).to_series()
        rows = [(*place, UNSET_REASON, text) for place, text in zip(places, texts, strict=True)]
        scan.rejected.add(pl.DataFrame(rows, REJECTED_SCHEMA, orient="row"))
    scan.summary.note(unset_note(undated, are_kept=not lost))


def _by_whole_units(
    chunks: Iterator[pl.DataFrame],
    scan: TableScan,
    finish: Callable[[pl.DataFrame], pl.DataFrame],
    scratch: Scratch,
) -> Spool:
    """Apply `finish` to some of the units at a time, and put the rows back in their SLOTs."""
    rows_at_once = limits.CELLS_SORTED_AT_ONCE // len(scan.schema)
    groups = scan.rows // rows_at_once + 1
    result = Spool(scratch)
    if groups == 1:
        result.add(finish(pl.concat(chunks)))
        return result
    whole_units = _partitioned(chunks, (pl.col("unit").hash() % groups).cast(pl.Int64), scratch)
    block = pl.col(SLOT).fill_null(scan.rows) // rows_at_once
    for frame in _partitioned(map(finish, whole_units), block, scratch):
        result.add(frame.sort(SLOT, nulls_last=True, maintain_order=True))
    return result


def _partitioned(
    frames: Iterable[pl.DataFrame], part: pl.Expr, scratch: Scratch
) -> Iterator[pl.DataFrame]:
    spools: dict[int, Spool] = defaultdict(lambda: Spool(scratch))
    for frame in frames:
        parts = frame.with_columns(part.alias(_PART)).partition_by(_PART, as_dict=True)
        for (number,), rows in parts.items():
            spools[number].add(rows.drop(_PART))
    for number in sorted(spools):
        yield pl.concat(spools[number], how="diagonal")
        spools[number].discard()


def _conformed(frame: pl.DataFrame, schema: dict[str, Any]) -> pl.DataFrame:
    absent = [pl.lit(None, kind).alias(name) for name, kind in schema.items() if name not in frame]
    return (frame.with_columns(absent) if absent else frame).select(*schema)


def _public_schema(scan: TableScan, filled: set[str]) -> dict[str, Any]:
    """Columns that only sorting added are left out unless it wrote in them."""
    kinds = (pl.String, pl.Float64, pl.Float64, pl.String, pl.Float64, pl.Boolean)
    schema: dict[str, Any] = {
        name: kind
        for name, kind in zip(RESERVED_COLUMNS, kinds, strict=True)
        if name in scan.schema or name in filled
    }
    return schema | dict.fromkeys(scan.signals, pl.Float64) | dict.fromkeys(scan.labels, pl.String)
