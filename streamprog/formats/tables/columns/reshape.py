"""Tables with a column a unit, a row a unit, or a row a signal, turned into a row a reading."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import polars as pl

from streamprog.errors import InputError
from streamprog.formats.tables.cells import names
from streamprog.formats.tables.cells.grid import Chunk, Column, Grid, as_text, refuse_too_wide
from streamprog.formats.tables.cells.numbers import NumberReader
from streamprog.formats.tables.cells.options import TableOptions
from streamprog.formats.tables.cells.spellings import MISSING, is_value
from streamprog.formats.tables.columns.layout import ColumnRequest, key_columns
from streamprog.formats.tables.columns.roles import best_named
from streamprog.readings.frame import RESERVED_COLUMNS, ROW

_SENSOR_STEMS = re.compile("s|x|y|v|t|f|c|ch|channel|sensor|signal|feature|value|col|column|op")
_UNNAMED_SIGNAL = "value"


def reshaped(grid: Grid, options: TableOptions, wanted: ColumnRequest) -> tuple[Grid, TableOptions]:
    """A grid with a row a reading, and the options that still apply to it."""
    if wanted.purpose == "events":
        return grid, options
    asked = [name for name in wanted.signals or () if name not in RESERVED_COLUMNS]
    absent = [name for name in asked if not grid.find(name)]
    lacking = [name for name in absent if name in wanted.needed_signals]
    if wanted.signals is not None and not lacking and not (options.wide or options.long):
        return grid, options
    if long := _from_long(grid, options, wanted, absent):
        return long, options
    if options.wide is False or (wanted.purpose == "covariates" and not options.wide):
        return grid, options
    signal = _wide_signal(grid, lacking)
    timed = [column for column in grid.columns if is_value(column.header)]
    units, clocks = key_columns(grid, options, wanted)
    if (
        signal
        and len(timed) > 2
        and units
        and not any(names.names_a_role(c.header) for c in clocks.columns)
    ):
        kept = [column for column in grid.columns if column not in timed]
        return _unpivoted(grid, kept, timed, "time", signal), options
    kept = [*clocks.columns, *(column for name in asked if (column := grid.find(name)))]
    spread = [c for c in grid.columns if c not in kept and c.kind in ("number", "empty")]
    spread = [column for column in spread if column.header or not any(grid.headers)]
    if options.wide and not (signal and spread and clocks.columns):
        raise InputError(
            f"{grid.name}: --wide needs a time column, a column of numbers for each unit, and "
            "one signal that no header names. Check --time-column and --signal."
        )
    is_plausible = clocks.columns and not units and not options.unit_from
    if signal and (options.wide or (is_plausible and _are_units(spread, grid, options))):
        spread = [column for column in spread if column.header or column.kind != "empty"]
        return _wide(grid, kept, spread, signal, options)
    return grid, options


def _wide_signal(grid: Grid, absent: list[str]) -> str | None:
    """A wide table holds one signal: the one that is wanted, or the one its file is named for."""
    if len(absent) > 1:
        return next((name for name in absent if names.key(name) in names.key(grid.unit)), None)
    return absent[0] if absent else _UNNAMED_SIGNAL


def _are_units(columns: list[Column], grid: Grid, options: TableOptions) -> bool:
    """Headers like "Bearing 1" say so; "n1" or none at all need values that look alike."""
    filled = [column for column in columns if column.kind == "number"]
    stems = {re.sub(r"[\d|]+$", "", names.key(column.header)) for column in filled}
    if len(filled) < 2:
        return False
    if all(
        names.rank(re.sub(r"[\W_]+[A-Za-z]?\d*$|\d+$", "", c.header), names.UNIT) is not None
        for c in filled
    ):
        return True
    if len(stems) > 1 or len(filled) < 3 or _SENSOR_STEMS.fullmatch(stems.pop()):
        return False
    numbers = NumberReader(grid, options)
    paths = [numbers.read(c, grid.head.cells).values.drop_nulls().to_numpy() for c in filled[:50]]
    lows, highs = np.array([np.quantile(p, (0.1, 0.9)) if len(p) else (0, 0) for p in paths]).T
    spans = highs - lows
    return bool(lows.max() < highs.min() and spans.max() < 10 * spans.min())


def _wide(
    grid: Grid, kept: list[Column], spread: list[Column], signal: str, options: TableOptions
) -> tuple[Grid, TableOptions]:
    headers = [column.header for column in spread if column.header]
    if len(set(headers)) < len(headers):
        twice = next(header for header in headers if headers.count(header) > 1)
        raise InputError(
            f'{grid.name}: two columns are headed "{twice}". Rename one with --column.'
        )
    tall = _unpivoted(grid, kept, spread, "unit", signal)
    renamed = {"unit_column": None, "unit_from": None}
    for option in ("time_column", "timestamp_column"):
        if given := getattr(options, option):
            renamed[option] = str(kept.index(grid.require(given)) + 1)  # type: ignore[assignment]
    if not kept[0].header and not options.time_column and not options.timestamp_column:
        tall.headers[0] = "time"
    return tall, options.model_copy(update=renamed)


def _unpivoted(
    grid: Grid, kept: list[Column], spread: list[Column], role: str, signal: str
) -> Grid:
    """Each of the `spread` columns' headers becomes the `role` of its cells."""
    titles = pl.Series([column.header or str(number) for number, column in enumerate(spread, 1)])
    is_typed = all(column.head.dtype.is_numeric() for column in spread)

    def read() -> Iterator[Chunk]:
        for cells, faults in grid.chunks():
            kind = pl.Float64 if is_typed else pl.String
            values = pl.concat([column.of(cells).cast(kind) for column in spread], rechunk=True)
            rows = np.tile(np.arange(cells.height), len(spread))
            columns = [column.of(cells).gather(rows) for column in kept]
            columns += [titles.gather(np.repeat(np.arange(len(spread)), cells.height)), values]
            tall = pl.DataFrame([column.alias(str(i)) for i, column in enumerate(columns)])
            # A unit that ended early leaves blanks, which are not readings that went missing.
            is_blank = as_text(values).str.to_lowercase().is_in(MISSING).fill_null(True)
            tall = tall.with_columns(cells[ROW].gather(rows)).filter(~is_blank)
            yield Chunk(tall if role == "unit" else tall.sort(ROW, maintain_order=True), faults)

    what = "a unit" if role == "unit" else "a time"
    note = f'took each of {len(spread)} columns for {what}, and the cells for "{signal}"'
    headers = [*(column.header for column in kept), role, signal]
    measures = {i: grid.measures[c.index] for i, c in enumerate(kept) if c.index in grid.measures}
    in_hours = {i for i, column in enumerate(kept) if column.index in grid.in_hours}
    notes = [*grid.notes, f"{note}: see --no-wide"]
    return replace(
        grid, headers=headers, read=read, notes=notes, measures=measures, in_hours=in_hours
    )


def _from_long(
    grid: Grid, options: TableOptions, wanted: ColumnRequest, absent: list[str]
) -> Grid | None:
    tags = best_named(grid.columns, names.TAG)[:1]
    tags = tags if grid.tag is None else [grid.columns[grid.tag], *tags]
    value = next(iter(best_named(grid.columns, names.VALUE)), None)
    if options.long and not (tags and value):
        raise InputError(
            f'{grid.name}: --long needs columns "signal" and "value". Name them with --column, '
            "as in --column point=signal."
        )
    if options.long is False or not value:
        return None
    is_sure = options.long or grid.tag is not None or best_named(grid.columns, names.UNIT)
    for tag in tags if is_sure or wanted.signals is not None else ():
        is_unit = options.unit_column and grid.find(options.unit_column, by_position=True) is tag
        if is_unit or (tag.kind != "text" and not options.long):
            continue
        found = pl.concat([as_text(c).unique(maintain_order=True) for c in tag.everything()])
        held = found.drop_nulls().unique(maintain_order=True).to_list()
        taken = held
        if wanted.signals is not None:
            taken = [held[index] for name in absent for index in names.matching(name, held)]
        if taken:
            return _pivoted(grid, tag, value, taken, _other_spellings(taken, held))
    return None


def _other_spellings(tags: list[str], held: list[str]) -> dict[str, str]:
    """From "Wear" to "wear". But "P" and "p" may well be power and pressure."""
    by_key = {names.key(tag, with_measure=True): tag for tag in tags if len(tag) > 2}
    keys = {word: names.key(word, with_measure=True) for word in {*held} - {*tags}}
    return {word: by_key[key] for word, key in keys.items() if key in by_key}


def _pivoted(
    grid: Grid, tag: Column, value: Column, tags: list[str], spellings: dict[str, str]
) -> Grid:
    """A column for each tag. The rows of one reading are put together once they are in order."""
    refuse_too_wide(len(tags), grid.name)
    event = next(iter(best_named(grid.columns, names.EVENT)), None)

    def read() -> Iterator[Chunk]:
        for cells, faults in grid.chunks():
            named = as_text(tag.of(cells))
            named = named.replace(spellings) if spellings else named
            is_kept = named.is_in(tags).fill_null(False)
            if event:
                is_kept |= as_text(event.of(cells)).is_not_null()
            columns = {
                str(len(grid.headers) + index): pl.when(named == name).then(str(value.index))
                for index, name in enumerate(tags)
            }
            tall = cells.with_columns(**columns).filter(is_kept)
            yield Chunk(tall.select(pl.exclude(ROW), ROW), faults)

    headers = ["" if column in (tag, value) else column.header for column in grid.columns]
    note = f"took {tag} for the name of each row's signal: see --no-long"
    measures = {
        len(headers) + i: said for i in range(len(tags)) if (said := grid.measures.get(value.index))
    }
    return replace(
        grid,
        headers=headers + tags,
        read=read,
        notes=[*grid.notes, note],
        measures=grid.measures | measures,
        is_long=True,
    )
