"""Tables whose cells already have types: Parquet, polars, pandas, dicts of columns and arrays."""

from collections.abc import Iterator, Mapping
from datetime import timedelta
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from streamprog.errors import InputError
from streamprog.formats.tables.cells import limits
from streamprog.formats.tables.cells.grid import Chunk, Grid, numbered

NESTS_OF_COLUMNS = ("values", "labels")
"""A message's objects whose keys become columns with no prefix."""


def parquet_grid(path: Path, name: str, unit: str) -> Grid:
    try:
        scan = pl.scan_parquet(path.resolve(), glob=False, hive_partitioning=False)
        return _grid(scan, name, unit, "Parquet")
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
        raise _damaged(name, error) from None


def frame_grid(data: Any, name: str, unit: str) -> Grid:
    if isinstance(data, pl.DataFrame | pl.LazyFrame):
        return _grid(data.lazy().collect().lazy(), name, unit, "frame")
    columns = _columns(data, name)
    series = [_series(values, header, name) for header, values in columns]
    if len({len(column) for column in series}) > 1:
        lengths = ", ".join(f"{h}: {len(s)}" for (h, _), s in zip(columns, series, strict=True))
        raise InputError(f"{name}: its columns must be of one length, but are not ({lengths}).")
    frame = pl.DataFrame([column.alias(str(index)) for index, column in enumerate(series)])
    return _grid(frame.lazy(), name, unit, "frame", [header for header, _ in columns])


def sliced(frame: pl.LazyFrame, first_row: int) -> Iterator[Chunk]:
    size = max(limits.CHUNK_CELLS // max(len(frame.collect_schema()), 1), 1)
    for offset in count(0, size):
        rows = frame.slice(offset, size).collect()
        if rows.height or not offset:
            yield Chunk(numbered(rows, first_row + offset))
        if rows.height < size:
            return


def _grid(
    frame: pl.LazyFrame, name: str, unit: str, form: str, headers: list[str] | None = None
) -> Grid:
    plain: list[tuple[str, pl.Expr]] = []
    in_hours = set()
    for index, (column, kind) in enumerate(frame.collect_schema().items()):
        header = headers[index] if headers else column
        plain += _flattened(header.strip(), pl.nth(index), kind)
        if kind == pl.Duration:
            in_hours.add(len(plain) - 1)
    if not plain:
        raise InputError(f"{name} has no columns. Give it a unit, a time and a signal.")
    cells = frame.select(cells.alias(str(index)) for index, (_, cells) in enumerate(plain))

    def read() -> Iterator[Chunk]:
        try:
            yield from sliced(cells, 1)
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
            raise _damaged(name, error) from None

    return Grid(name, unit, [header for header, _ in plain], read, form, in_hours=in_hours)


def _flattened(header: str, cells: pl.Expr, kind: Any) -> list[tuple[str, pl.Expr]]:
    """Columns of numbers, dates or text: anything else can be neither a signal nor a label."""
    if isinstance(kind, pl.Struct):
        prefix = "" if header in NESTS_OF_COLUMNS else f"{header}."
        return [
            column
            for index, field in enumerate(kind.fields)
            for column in _flattened(prefix + field.name, cells.struct[index], field.dtype)
        ]
    if kind.is_nested() or kind == pl.Object:
        return []
    if kind == pl.Duration:
        return [(header, cells / timedelta(hours=1))]
    is_kept = kind.is_numeric() or kind in (pl.Datetime, pl.Date)
    return [(header, cells if is_kept else cells.cast(pl.String, strict=False))]


def _columns(data: Any, name: str) -> list[tuple[str, Any]]:
    if isinstance(data, Mapping):
        return [(str(header), values) for header, values in data.items()]
    if isinstance(data, np.ndarray) and data.dtype.names:
        return [(header, data[header]) for header in data.dtype.names]
    if isinstance(data, np.ndarray) and data.ndim == 2:
        return [("", column) for column in data.T]
    if hasattr(data, "reset_index") and hasattr(data, "columns"):
        return _pandas_columns(data)
    if hasattr(data, "__arrow_c_stream__"):
        return [(column.name, column) for column in pl.DataFrame(data)]
    raise InputError(
        f"{name} is a {type(data).__name__}. Pass a path, a dict of columns, a list of rows as "
        "dicts, or a pandas or polars frame."
    )


def _pandas_columns(frame: Any) -> list[tuple[str, Any]]:
    """Column by column, since polars' own conversion needs pyarrow."""
    is_unnamed = list(frame.columns) == list(range(len(frame.columns)))
    columns = [("" if is_unnamed else str(header), cells) for header, cells in frame.items()]
    for level in reversed(range(frame.index.nlevels)):
        index = frame.index.get_level_values(level)
        if index.name not in frame.columns and (index.name or index.dtype.kind not in "iu"):
            columns.insert(0, (str(index.name or ""), index.to_series()))
    return [(header, _from_pandas(cells)) for header, cells in columns]


def _from_pandas(cells: Any) -> Any:
    if getattr(cells.dtype, "tz", None):
        in_utc = pl.Series(cells.dt.tz_convert(None).to_numpy("datetime64[us]"))
        return in_utc.dt.replace_time_zone("UTC")
    if isinstance(cells.dtype, np.dtype) and cells.dtype != object:
        return cells.to_numpy()
    return cells.astype(object).where(cells.notna(), None).tolist()


def _series(values: Any, header: str, name: str) -> pl.Series:
    if hasattr(values, "notna") and hasattr(values, "dtype"):
        values = _from_pandas(values)
    if isinstance(values, pl.Series):
        return values
    if isinstance(values, np.ndarray) and values.ndim == 1 and values.dtype.kind in "biufUMm":
        unit = f"{values.dtype.kind}8[us]" if values.dtype.kind in "Mm" else values.dtype
        return pl.Series(values.astype(unit))
    if isinstance(values, str | bytes | Mapping) or not np.iterable(values):
        raise InputError(f'{name}: "{header}" must be a list or an array, with one value a row.')
    cells = [None if isinstance(cell, float) and cell != cell else cell for cell in values]
    kinds = set(map(type, cells)) - {type(None)}
    if kinds in ({str}, {float}, {timedelta}):
        return pl.Series(cells)
    if kinds == {int, float}:
        return pl.Series(cells, dtype=pl.Float64, strict=False)
    return pl.Series([None if cell is None else str(cell) for cell in cells], dtype=pl.String)


def _damaged(name: str, error: BaseException) -> InputError:
    cause = str(error).split("\n")[0]
    return InputError(f"{name} is damaged or cut short ({cause}). Write or copy it again.")
