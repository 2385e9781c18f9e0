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
from streamprog.readings.frame import RESERVED_COLUMNS, SLOT
from streamprog.readings.sorter import Sorter

_PART = "\x1fpart"


def read_table(data: Any, options: TableOptions = DEFAULT_OPTIONS, **request: Any) -> Table:
    """All that `stream_table` gives for these arguments, in one piece."""
    tables = list(stream_table(data, options, **request))
    return Table(
        pl.concat([table.readings for table in tables], rechunk=True),
        pl.concat([table.rejected for table in tables]),
        [note for table in tables for note in table.notes],
        tables[0].signals,
        tables[0].sources,
    )


def stream_table(
    data: Any,
    options: TableOptions = DEFAULT_OPTIONS,
    *,
    signals: Sequence[str] | None = None,
    labels: Sequence[str] = (),
    optional: Sequence[str] = (),
    order: str = "time",
) -> Iterator[Table]:
    """Read a path, a folder, "-", a dict of columns or a frame, or a list of them, in pieces.

    `signals` are the columns of numbers to read, or None for all; `labels` are columns of text.
    Those that are also in `optional` are left out, with a note, if no table has them.
    With `order="arrival"` the rows stay as they came. Repeated rows are kept either way.

    Memory does not grow with the rows: the whole input is checked and spooled to disk before the
    first piece, so a refusal never follows half of the results. The first piece has the notes.
    """
    numbers = None if signals is None else tuple(dict.fromkeys(signals))
    words = [name for name in labels if name not in (*RESERVED_COLUMNS, *(numbers or ()))]
    wanted = ColumnRequest(numbers, tuple(dict.fromkeys(words)), optional=tuple(optional))
    with closing(Scratch()) as scratch:
        scan = TableScan(data, options, wanted, scratch)
        chunks, notes = _finished(scan, options, order, scratch)
        notes = [*scan.summary.lines(), *notes]
        rejected = iter(scan.rejected)
        nothing = pl.DataFrame(schema=REJECTED_SCHEMA)
        schema = _public_schema(scan, chunks.filled_columns)
        for chunk in chunks:
            readings = _conformed(chunk, schema)
            yield Table(readings, next(rejected, nothing), notes, scan.signals, (*scan.files,))
            notes = []
        for more in rejected:
            yield Table(pl.DataFrame(schema=schema), more, [], scan.signals, (*scan.files,))


def _finished(
    scan: TableScan, options: TableOptions, order: str, scratch: Scratch
) -> tuple[Spool, list[str]]:
    has_event_log = not scan.order.is_in_order and options.events is not None
    if order == "arrival" and has_event_log:
        raise InputError("events from a table of their own have no order of arrival. Drop --order.")
    needs_sorting = order == "time" and not scan.order.is_in_order
    if not (needs_sorting or scan.needs_merging or scan.covariates):
        return scan.chunks, []
    sorter = Sorter(scan.clock, scan.signals, options.on_restart, scan.place)

    def finish(frame: pl.DataFrame) -> pl.DataFrame:
        if scan.needs_merging and scan.signals:
            frame = merged_signals(frame, scan.signals)
        if needs_sorting:
            frame = sorter.sorted(frame)
        for table in scan.covariates:
            frame = table.joined(frame)
        for table in scan.covariates:
            frame = table.between(frame, scan.clock)
        return frame

    chunks = (_conformed(chunk, scan.schema) for chunk in scan.chunks)
    return _by_whole_units(chunks, scan, finish, scratch), sorter.notes()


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
