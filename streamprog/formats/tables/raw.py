"""Tables that are not readings: any file's bare cells, and the true remaining lives of a test."""

from collections.abc import Sequence
from contextlib import closing
from typing import Any

import polars as pl

from streamprog.errors import InputError
from streamprog.formats.tables.cells import names
from streamprog.formats.tables.cells.faults import Faults
from streamprog.formats.tables.cells.grid import Column, Grid, as_text
from streamprog.formats.tables.cells.numbers import NumberReader
from streamprog.formats.tables.cells.options import DEFAULT_OPTIONS, TableOptions
from streamprog.formats.tables.cells.spool import Scratch
from streamprog.formats.tables.columns.roles import best_named
from streamprog.formats.tables.files.opening import open_grids
from streamprog.formats.tables.files.sources import natural_key, sources_of


def read_cells(data: Any, options: TableOptions = DEFAULT_OPTIONS) -> pl.DataFrame:
    """One table as it stands: numbers as Float64 and the rest as text, with no column given a role.

    Columns without a header are column_1, column_2, ... A row that cannot be read is an error,
    since the caller could not tell that it was gone.
    """
    with closing(Scratch()) as scratch:
        grid = _only_grid(data, options, scratch)
        columns = [column for column in grid.columns if column.header or column.kind != "empty"]
        return _cells(grid, columns, [c for c in columns if c.kind == "number"], options)


def read_truth(data: Any, units: Sequence[str]) -> dict[str, float]:
    """Each unit's true remaining life after its last reading.

    The table has a unit and a number; or, like C-MAPSS's RUL files, a number for each of `units`
    in the order of their names.
    """
    with closing(Scratch()) as scratch:
        grid = _only_grid(data, DEFAULT_OPTIONS, scratch)
        columns = [column for column in grid.columns if column.kind != "empty"]
        named = best_named(columns, names.UNIT) or columns[: len(columns) > 1]
        lives = [column for column in columns if column not in named[:1]]
        lives = best_named(lives, ["(true)?rul|remaining(useful)?life"]) or lives
        if len(lives) != 1:
            raise InputError(f'{grid.name}: give the true lives as two columns, "unit" and "rul".')
        cells = _cells(grid, [*named[:1], *lives], lives, DEFAULT_OPTIONS)
    truth = cells[:, -1]
    if truth.has_nulls() or (truth < 0).any():
        raise InputError(f"{grid.name}: a remaining life is missing or negative. Correct it.")
    known = sorted(set(units), key=natural_key)
    if not named and len(truth) != len(known):
        raise InputError(
            f"{grid.name} has {len(truth)} lives for {len(known)} units. Check that it belongs "
            'to this data, or give it a "unit" column.'
        )
    lives_of = dict(zip(cells[:, 0] if named else known, truth, strict=True))
    if len(lives_of) < len(truth):
        raise InputError(f"{grid.name} names a unit twice. Keep one row a unit.")
    if absent := [unit for unit in known if unit not in lives_of]:
        raise InputError(f'{grid.name} has no life for unit "{absent[0]}". Add a row for it.')
    return {unit: lives_of[unit] for unit in known}


def _only_grid(data: Any, options: TableOptions, scratch: Scratch) -> Grid:
    sources = sources_of(data, scratch)
    if len(sources) > 1:
        raise InputError(f"{data} stands for {len(sources)} tables. Name one.")
    return next(open_grids(sources[0], options, scratch))


def _cells(
    grid: Grid, columns: list[Column], numeric: list[Column], options: TableOptions
) -> pl.DataFrame:
    numbers, faults = NumberReader(grid, options), Faults(grid)
    titles = [column.name for column in columns]
    titles = [
        t if titles.count(t) == 1 else f"{t}_{c.index + 1}"
        for t, c in zip(titles, columns, strict=True)
    ]
    frames = []
    for chunk in grid.chunks():
        read = []
        for column in columns:
            values, unreadable = (
                numbers.read(column, chunk.cells)
                if column in numeric
                else (as_text(column.of(chunk.cells)), None)
            )
            if unreadable is not None:
                faults.add(chunk.cells, unreadable, "is not a number. Correct it.", column)
            read.append(values)
        for source, place, reason, _ in faults.close(chunk).head(1).iter_rows():
            raise InputError(f"{source}, {place}: {reason}")
        frames.append(pl.DataFrame(dict(zip(titles, read, strict=True))))
    return pl.concat(frames).filter(pl.any_horizontal(False, pl.all().is_not_null()))
