"""CSV, TSV and tables lined up with spaces."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain

import polars as pl

from streamprog.errors import InputError
from streamprog.formats.tables.cells.grid import Chunk, Fault, Grid, numbered, refuse_too_wide
from streamprog.formats.tables.cells.options import TableOptions
from streamprog.formats.tables.cells.spellings import is_event
from streamprog.formats.tables.files.blocks import TextFile
from streamprog.formats.tables.files.dialect import (
    SEPARATORS,
    single_spaced,
    sniff_separator,
    split_rows,
)
from streamprog.formats.tables.files.header import ROWS_LOOKED_AT, find_heading
from streamprog.readings.frame import ROW

_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1e]")
_DECORATION = re.compile(r"\s*(```\w*|#(\s.*)?|[-=+|: ]*)\s*")


def delimited_grid(file: TextFile, unit: str, options: TableOptions) -> Grid:
    skipped = options.skip_rows or 0
    _, start = next(_blocks_after(file, skipped), (1, ""))
    lines = start.split("\n", ROWS_LOOKED_AT)[:-1]
    if len(_CONTROL.findall(start[:2000])) > len(start[:2000]) // 50:
        raise InputError(f"{file.name} is not a table. Export it as CSV, xlsx or Parquet.")
    declared = re.fullmatch(r'"?sep=(.)"?', lines[0]) if lines else None
    separator = options.separator or (declared[1] if declared else sniff_separator(lines))
    if separator == " ":
        lines = single_spaced("\n".join(lines)).split("\n")
    refuse_too_wide(max((line.count(separator) for line in lines), default=0), file.name)
    rows: list[list[str]] = [[] for _ in lines]
    for index, cells in split_rows(lines, separator):
        rows[index] = [cell.strip() for cell in cells or ()]
    heading = find_heading(rows, options.header)
    if not heading.headers:
        raise InputError(f"{file.name} is empty. Check the export that wrote it.")
    width = len(heading.headers)
    parser = _RowParser(separator, width, _fewest_cells(rows[heading.first_row :], width))
    header_lines = (
        len(lines) if heading.first_row >= len(lines) else _next_row(rows, heading.first_row)
    )

    def read() -> Iterator[Chunk]:
        blocks = _blocks_after(file, skipped + header_lines)
        for line, block in chain([next(blocks, (1, ""))], blocks):
            text = single_spaced(block) if separator == " " else block
            yield parser.regular(text, line) or parser.ragged(text, line)

    encoding = "" if file.encoding.startswith("utf-8") else f" in {file.encoding}"
    form = f"{SEPARATORS.get(separator, separator)}-separated text{encoding}"
    return Grid(file.name, unit, heading.headers, read, form, "line", notes=heading.notes)


def _next_row(rows: list[list[str]], start: int) -> int:
    """A header with a line break in a cell takes up more lines than one."""
    above = next((row for row in reversed(rows[:start]) if row), [])
    return start + sum(cell.count("\n") for cell in above)


def _blocks_after(file: TextFile, skipped: int) -> Iterator[tuple[int, str]]:
    for line, block in file.blocks():
        to_skip = max(skipped + 1 - line, 0)
        if rest := block.split("\n", to_skip)[-1]:
            yield line + to_skip, rest


def _fewest_cells(rows: list[list[str]], width: int) -> int:
    """Some programs leave off empty cells at a row's end, but not cells that are always filled."""
    rows = [row for row in rows if any(row)]
    for column in reversed(range(width)):
        if sum(len(row) > column and bool(row[column]) for row in rows) >= 0.7 * len(rows):
            return column + 1
    return 1


@dataclass(frozen=True)
class _RowParser:
    separator: str
    width: int
    fewest_cells: int

    def regular(self, block: str, first_line: int) -> Chunk | None:
        """The fast route, when every line is one row with all of its cells."""
        lines = block.count("\n")
        if not lines or block.count(self.separator) != lines * (self.width - 1) or ' "' in block:
            return None
        if '"' in block and _has_stray_quote(block, self.separator):
            return None
        try:
            frame = pl.read_csv(
                block.encode(), has_header=False, separator=self.separator, infer_schema=False
            )
        except pl.exceptions.PolarsError:
            return None
        return Chunk(numbered(frame, first_line)) if frame.shape == (lines, self.width) else None

    def ragged(self, block: str, first_line: int) -> Chunk:
        lines = block.split("\n")[:-1]
        rows, numbers, faults = [], [], []
        for index, cells in split_rows(lines, self.separator):
            if cells is None or len(cells) != self.width:
                if _DECORATION.fullmatch(lines[index][:500]):
                    continue
                found = cells and len(cells)
                if not (cells := cells and self._repaired(cells)):
                    faults.append(Fault(first_line + index, self._reason(found), lines[index]))
                    continue
            rows.append(cells)
            numbers.append(first_line + index)
        columns = list(zip(*rows, strict=True)) or [()] * self.width
        frame = pl.DataFrame([pl.Series(str(i), c, pl.String) for i, c in enumerate(columns)])
        return Chunk(frame.with_columns(pl.Series(ROW, numbers, pl.Int64)), tuple(faults))

    def _repaired(self, cells: list[str]) -> list[str] | None:
        if len(cells) > self.width:
            return None if any(map(str.strip, cells[self.width :])) else cells[: self.width]
        if len(cells) == 1:
            # A row appended by a program that uses another separator.
            others = (cells[0].split(mark) for mark in "\t;,")
            if other := next((row for row in others if len(row) == self.width), None):
                return other
        is_blank = not any(map(str.strip, cells))
        if len(cells) >= self.fewest_cells or is_blank or is_event(cells[-1]):
            return cells + [""] * (self.width - len(cells))
        return None

    def _reason(self, found: int | list[str] | None) -> str:
        if not isinstance(found, int):
            return "a quote is not closed. Close it, or remove it."
        remedy = "Leave a missing cell empty rather than out, or pass --separator."
        if found > self.width:
            remedy = f'Put quotes around cells that hold a "{self.separator}", or pass --separator.'
        return f"the table has {self.width} cells a row, and this row has {found}. {remedy}"


def _has_stray_quote(block: str, separator: str) -> bool:
    """A quote that does not enclose a whole cell, which polars would read in its own way."""
    mark = f"\\x{ord(separator):02x}"
    cell = f'(?:"[^"\\n{mark}]*"|[^"\\n{mark}]*)'
    lines = pl.Series([block]).str.split("\n").explode()
    return not lines.str.contains(f"^{cell}(?:{mark}{cell})*$").all()
