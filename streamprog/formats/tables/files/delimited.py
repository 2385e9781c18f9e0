"""CSV, TSV and tables lined up with spaces."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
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
from streamprog.formats.tables.files.header import ROWS_LOOKED_AT, Heading, find_heading
from streamprog.formats.tables.files.sections import header_changes, united
from streamprog.formats.tables.files.short_rows import Gap, gaps_in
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
    header_lines = (
        len(lines) if heading.first_row >= len(lines) else _next_row(rows, heading.first_row)
    )

    def blocks(after: int) -> Iterator[tuple[int, str]]:
        for line, block in _blocks_after(file, after):
            yield line, single_spaced(block) if separator == " " else block

    sections = header_changes(blocks(skipped), heading.headers, separator)
    if len(sections) > 1:
        notes = [f"the header changes at line {list(sections)[1]}: each names the rows below it"]
        heading = Heading([], 0, notes)
    else:
        sections = {skipped + header_lines: heading.headers}
    headers, places = united(sections.values(), file.name)
    warnings: list[str] = []
    parsers = {}
    for (line, own), end in zip(sections.items(), [*list(sections)[1:], None], strict=True):
        below = rows[line - skipped : end and end - skipped - 1]
        parsers[line] = _RowParser(separator, own, _fewest_cells(below, len(own)), warnings)

    def read() -> Iterator[Chunk]:
        rest = blocks(min(sections))
        for line, block in chain([next(rest, (min(sections) + 1, ""))], rest):
            if len(sections) == 1:
                yield parsers[min(sections)].parse(block, line)
            else:
                yield _by_section(block, line, parsers, places, len(headers))

    encoding = "" if file.encoding.startswith("utf-8") else f" in {file.encoding}"
    form = f"{SEPARATORS.get(separator, separator)}-separated text{encoding}"
    return Grid(
        file.name, unit, headers, read, form, "line", heading.notes, warnings, heading.measures
    )


def _by_section(
    block: str,
    first_line: int,
    parsers: dict[int, "_RowParser"],
    places: list[list[int]],
    width: int,
) -> Chunk:
    """`parsers` are by the line of their header, and `places` say where their columns go."""
    lines = block.split("\n")[:-1]
    frames = [
        pl.DataFrame(schema={**dict.fromkeys(map(str, range(width)), pl.String), ROW: pl.Int64})
    ]
    faults: list[Fault] = []
    ends = [*list(parsers)[1:], first_line + len(lines)]
    for (header, parser), end, own in zip(parsers.items(), ends, places, strict=True):
        start = max(header + 1, first_line)
        if part := lines[start - first_line : max(end - first_line, 0)]:
            chunk = parser.parse("\n".join([*part, ""]), start)
            frames.append(chunk.cells.rename({str(i): str(at) for i, at in enumerate(own)}))
            faults += chunk.faults
    return Chunk(pl.concat(frames, how="diagonal"), tuple(faults))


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
    for column in reversed(range(width if rows else 0)):
        if sum(len(row) > column and bool(row[column]) for row in rows) >= 0.7 * len(rows):
            return column + 1
    return 1


@dataclass(frozen=True)
class _RowParser:
    separator: str
    headers: list[str]
    fewest_cells: int
    warnings: list[str]
    gaps: dict[int, Gap | None] = field(default_factory=dict)

    @property
    def width(self) -> int:
        return len(self.headers)

    def parse(self, block: str, first_line: int) -> Chunk:
        return self._regular(block, first_line) or self._ragged(block, first_line)

    def _regular(self, block: str, first_line: int) -> Chunk | None:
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

    def _ragged(self, block: str, first_line: int) -> Chunk:
        lines = block.split("\n")[:-1]
        rows, numbers, faults = [], [], []
        split = list(split_rows(lines, self.separator))
        self.gaps.update(gaps_in(c for _, c in split if c and 2 < len(c) <= self.width and any(c)))
        for index, cells in split:
            if cells is None or len(cells) != self.width:
                if _DECORATION.fullmatch(lines[index][:500]):
                    continue
                found = cells and len(cells)
                has_moved = cells and self._has_moved(cells, first_line + index)
                if has_moved or not (cells := cells and self._repaired(cells)):
                    faults.append(Fault(first_line + index, self._reason(found), lines[index]))
                    continue
            rows.append(cells)
            numbers.append(first_line + index)
        columns = list(zip(*rows, strict=True)) or [()] * self.width
        frame = pl.DataFrame([pl.Series(str(i), c, pl.String) for i, c in enumerate(columns)])
        return Chunk(frame.with_columns(pl.Series(ROW, numbers, pl.Int64)), tuple(faults))

    def _has_moved(self, cells: list[str], line: int) -> bool:
        gap = self.gaps.get(len(cells))
        if not gap or not any(cells) or is_event(cells[-1]):
            return False
        is_set_aside = gap.is_sure or len(cells) < self.fewest_cells
        if not self.warnings:
            column = self.headers[gap.column] or f"column_{gap.column + 1}"
            done = "set aside" if is_set_aside else "read as they stand"
            self.warnings.append(
                f'line {line} has {len(cells)} of {self.width} cells. It seems to lack "{column}", '
                f"so that the later cells have moved left. Such rows are {done}: leave a missing "
                "cell empty rather than out."
            )
        return is_set_aside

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
