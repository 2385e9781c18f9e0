"""Sheets of xlsx, xls and ods workbooks."""

import re
import zipfile
import zlib
from collections.abc import Iterator
from functools import partial, reduce
from pathlib import Path

import fastexcel
import polars as pl

from streamprog.errors import InputError
from streamprog.formats.tables.cells import limits
from streamprog.formats.tables.cells.grid import Grid
from streamprog.formats.tables.cells.options import TableOptions
from streamprog.formats.tables.files.frames import sliced
from streamprog.formats.tables.files.header import ROWS_LOOKED_AT, find_heading
from streamprog.formats.unpacking import refuse_bomb
from streamprog.validation import nearest

_EXTENT = re.compile(rb'<dimension ref="[A-Z]+\d+:([A-Z]+)(\d+)"')


def workbook_grids(path: Path, name: str, unit: str, options: TableOptions) -> list[Grid]:
    """The sheet that was asked for, every sheet for "all", or else the first with a table."""
    try:
        _refuse_oversize(path, name)
        workbook = fastexcel.read_excel(path.read_bytes())
        return list(_chosen(workbook, name, unit, options))
    except (fastexcel.FastExcelError, zipfile.BadZipFile, zlib.error, NotImplementedError):
        raise InputError(
            f"{name} is damaged, locked with a password, or not a workbook. Save it again as "
            "xlsx or CSV; unpack a zip of tables first."
        ) from None


def _chosen(
    workbook: fastexcel.ExcelReader, name: str, unit: str, options: TableOptions
) -> Iterator[Grid]:
    sheets = workbook.sheet_names
    wants_all = options.sheet == "all" and "all" not in sheets
    wants_one = options.sheet is not None and not wants_all
    found = False
    for sheet in [_named(str(options.sheet), sheets, name)] if wants_one else sheets:
        grid = _grid(
            workbook, sheet, f'{name}, sheet "{sheet}"', sheet if wants_all else unit, options
        )
        if not grid or not (wants_one or _holds_values(grid)):
            continue
        found = True
        if not wants_all and not wants_one and len(sheets) > 1:
            others = ", ".join(other for other in sheets if other != sheet)
            grid.notes.append(f"left out the other sheets ({others}): see --sheet")
        yield grid
        if not wants_all:
            return
    if not found:
        raise InputError(f"{name}: no table was found. Pass --sheet, one of: {', '.join(sheets)}.")


def _holds_values(grid: Grid) -> bool:
    """A cover sheet has words, and perhaps a date."""
    has_values = any(column.kind in ("number", "date") for column in grid.columns)
    return has_values and len(grid.columns) > 1


def _named(wanted: str, sheets: list[str], name: str) -> str:
    for sheet in sheets:
        if sheet.strip().casefold() == wanted.strip().casefold():
            return sheet
    if wanted.isdecimal() and 0 < int(wanted[:9]) <= len(sheets):
        return sheets[int(wanted) - 1]
    raise InputError(f'{name} has no sheet "{wanted}". {nearest(wanted, sheets)}')


def _grid(
    workbook: fastexcel.ExcelReader, sheet: str, name: str, unit: str, options: TableOptions
) -> Grid | None:
    skipped = options.skip_rows or 0
    cells = _cells(workbook, sheet).slice(skipped)
    rows = [[(cell or "").strip() for cell in row] for row in cells.head(ROWS_LOOKED_AT).rows()]
    heading = find_heading(rows, options.header)
    if not heading.headers:
        return None
    # A header can have lost a leading "#", or gained a blank for a column of row numbers.
    headers = [*heading.headers, ""][: cells.width]
    body = cells.slice(heading.first_row)
    first_row = skipped + heading.first_row + 1
    read = partial(sliced, body.lazy(), first_row)
    return Grid(
        name, unit, headers, read, "workbook", notes=heading.notes, measures=heading.measures
    )


def _cells(workbook: fastexcel.ExcelReader, sheet: str) -> pl.DataFrame:
    """Every cell as text. fastexcel's own text keeps nine decimals, so numbers are read apart."""
    loaded = workbook.load_sheet(sheet, header_row=None, skip_rows=0, dtypes="string")
    if not loaded.width:
        return pl.DataFrame()
    numbers = workbook.load_sheet(sheet, header_row=None, skip_rows=0, dtypes="float").to_polars()
    columns = []
    for text, number in zip(loaded.to_polars(), numbers, strict=True):
        is_rounded = (text.cast(pl.Float64, strict=False) != number).fill_null(False)
        columns.append(number.cast(pl.String).zip_with(is_rounded, text))
    return pl.DataFrame(columns)


def _refuse_oversize(path: Path, name: str) -> None:
    if not zipfile.is_zipfile(path):
        return
    with zipfile.ZipFile(path) as archive:
        size = sum(member.file_size for member in archive.infolist())
        refuse_bomb(path, name, size)
        sheets = [member for member in archive.namelist() if "worksheets/sheet" in member]
        cells = max((_extent(archive, sheet) for sheet in sheets), default=0)
    if size > limits.MAX_WORKBOOK_BYTES or cells > limits.MAX_WORKBOOK_CELLS:
        raise InputError(
            f"{name} unpacks to over {limits.MAX_WORKBOOK_BYTES >> 30} GB, or has a sheet that "
            f"spans over {limits.MAX_WORKBOOK_CELLS:,} cells. Save the table as CSV."
        )


def _extent(archive: zipfile.ZipFile, sheet: str) -> int:
    """One stray cell far down and to the right makes the whole rectangle take memory."""
    with archive.open(sheet) as file:
        found = _EXTENT.search(file.read(4096))
    if not found:
        return 0
    return reduce(lambda total, letter: 26 * total + letter - 64, found[1], 0) * int(found[2][:9])
