"""Reading the tables of covariates and of events that come beside the readings."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import polars as pl

from streamprog.errors import InputError
from streamprog.formats.tables.cells.grid import Grid
from streamprog.formats.tables.cells.options import TableOptions
from streamprog.formats.tables.cells.spool import Scratch
from streamprog.formats.tables.columns.conversion import Conversion
from streamprog.formats.tables.columns.layout import ColumnRequest
from streamprog.formats.tables.columns.tidy import Tidier
from streamprog.formats.tables.files.opening import open_grids
from streamprog.formats.tables.files.sources import sources_of
from streamprog.formats.tables.joins import Covariates
from streamprog.readings.frame import RESERVED_COLUMNS

_OF_THE_READINGS_ONLY = ("sheet", "skip_rows", "header", "wide", "long", "separator", "encoding")
_COLUMN_NAMES = ("unit_column", "time_column", "timestamp_column")


def side_grids(
    data: Any, options: TableOptions, scratch: Scratch
) -> Iterator[tuple[Grid, TableOptions, str | None]]:
    """Each table, the options that can apply to it, and its path. Its column names may differ."""
    by_name = {old: new for old, new in options.columns.items() if not old.isdecimal()}
    plain = options.model_copy(update={**dict.fromkeys(_OF_THE_READINGS_ONLY), "columns": by_name})
    for source in sources_of(data, scratch, options.unit_from):
        for grid in open_grids(source, plain, scratch):
            given = {name: getattr(options, name) for name in _COLUMN_NAMES}
            update = {
                name: column if column and all(map(grid.find, column.split("+"))) else None
                for name, column in given.items()
            }
            own = plain.model_copy(update={**update, "unit_from": None})
            yield grid, own, source.file


def covariate_tidier(
    grid: Grid, options: TableOptions, wanted: ColumnRequest, conversion: Conversion
) -> Tidier:
    """Its text columns are read too, since one of them may be what it is joined on."""
    words = [column.header for column in grid.columns if column.header and column.kind == "text"]
    request = replace(wanted, purpose="covariates", optional=())
    tidier = Tidier(grid, options, request, conversion)
    spare = [word for word in words if word not in RESERVED_COLUMNS and not grid.is_long]
    if tidier.layout.units or not spare:
        return tidier
    labels = tuple(dict.fromkeys((spare[0], *wanted.labels)))
    return Tidier(grid, options, replace(request, labels=labels), conversion)


def as_covariates(tidier: Tidier, frame: pl.DataFrame, wanted: ColumnRequest) -> Covariates:
    layout, name = tidier.layout, tidier.grid.name
    clock = next((clock for clock in ("timestamp", "time") if clock in frame), None)
    words = [label for label, column in layout.labels.items() if column.kind == "text"]
    key = "unit" if layout.units else next(iter(words), None)
    if not clock and not key:
        raise InputError(
            f"{name} has neither a unit nor a time to join it by. Pass --column to name one."
        )
    if not clock and frame[str(key)].is_duplicated().any():
        raise InputError(
            f"{name} has several rows for one {key}, and no time column that is known by name. "
            "Pass --column THAT=time."
        )
    labels = [label for label in layout.labels if label in wanted.labels and label != key]
    return Covariates(name, frame, list(layout.signals), labels, clock, key)
