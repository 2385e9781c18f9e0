"""Choosing a source's reader by what it holds, since file names mislead."""

import re
from collections.abc import Iterator
from pathlib import Path

from streamprog.errors import InputError
from streamprog.formats.tables.cells import limits
from streamprog.formats.tables.cells.grid import Grid
from streamprog.formats.tables.cells.options import TableOptions
from streamprog.formats.tables.cells.spool import Scratch
from streamprog.formats.tables.files.blocks import TextFile
from streamprog.formats.tables.files.delimited import delimited_grid
from streamprog.formats.tables.files.frames import frame_grid, parquet_grid
from streamprog.formats.tables.files.records import json_grid, records_grid
from streamprog.formats.tables.files.sources import TableSource
from streamprog.formats.tables.files.vendors import name_vendors_columns, plain_text
from streamprog.formats.unpacking import refuse_bomb, unpacked

_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_UNSUPPORTED = {
    b"\x28\xb5\x2f\xfd": "compressed with zstd. Unpack it, or use gzip",
    b"\x89HDF": "an HDF5 file. Export the table as CSV or Parquet",
    b"MATLAB ": "a MATLAB file. Export the table as CSV or Parquet",
    b"%PDF": "a PDF. Export the table as CSV or xlsx",
    b"<!DOCTYPE": "a web page, as a failed download leaves. Download the table again",
    b"<html": "a web page, as a failed download leaves. Download the table again",
    b"<?xml": "XML. Export the table as CSV or xlsx",
    b"version https://git-lfs": "a Git LFS pointer. Run git lfs pull",
}
_JSON = re.compile(r'\s*((?:(?:```|//|#)[^\n]*\n\s*){0,20})(\{\s*["}]|\[\s*[{\]])')


def open_grids(source: TableSource, options: TableOptions, scratch: Scratch) -> Iterator[Grid]:
    """The tables in a source, with the user's names for their columns."""
    for grid in _grids(source, options, scratch):
        name_vendors_columns(grid)
        renames = [(grid.find(old, by_position=True), new) for old, new in options.columns.items()]
        for column, new in renames:
            if column:
                # A column that already had the new name loses it.
                grid.headers = ["" if header == new else header for header in grid.headers]
        for column, new in renames:
            if column:
                grid.headers[column.index] = new
                grid.renamed.add(new)
        yield grid


def _grids(source: TableSource, options: TableOptions, scratch: Scratch) -> list[Grid]:
    name, unit = source.name, source.unit
    if source.path is None:
        if isinstance(source.frame, list | tuple):
            return [records_grid(source.frame, name, unit, scratch)]
        return [frame_grid(source.frame, name, unit)]
    with unpacked(source.path, name) as file:
        start = file.read(1 << 16)
    for magic, what in _UNSUPPORTED.items():
        if start.startswith(magic):
            raise InputError(f"{name} is {what}.")
    if start.startswith(b"PAR1"):
        return [parquet_grid(_seekable(source.path, name, start, scratch), name, unit)]
    if start.startswith(_WORKBOOKS):
        from streamprog.formats.tables.files.workbook import workbook_grids

        return workbook_grids(_seekable(source.path, name, start, scratch), name, unit, options)
    text = TextFile.open(source.path, name, options.encoding)
    opening = start.decode(text.encoding, "ignore").lstrip("\ufeff").replace("\r", "\n")
    if found := _JSON.match(opening):
        return [json_grid(text, unit, opening[found.start(2) :], scratch)]
    return [delimited_grid(plain_text(text, opening), unit, options)]


def _seekable(path: Path, name: str, start: bytes, scratch: Scratch) -> Path:
    """`path`, or an unpacked copy if it is compressed."""
    with path.open("rb") as file:
        if file.read(len(start)) == start:
            return path
    copy = scratch.new_path()
    with unpacked(path, name) as packed, copy.open("wb") as file:
        while piece := packed.read(limits.CHUNK_CHARACTERS):
            file.write(piece)
            refuse_bomb(path, name, file.tell())
    return copy
