"""A table from any format, before its columns have a meaning: headers, and cells chunk by chunk."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import polars as pl

from streamprog.errors import InputError
from streamprog.formats.tables.cells import limits, names
from streamprog.formats.tables.cells.durations import seconds_in
from streamprog.formats.tables.cells.spellings import MISSING, Kind, kind_of
from streamprog.readings.frame import ROW
from streamprog.validation import nearest

_CELLS_LOOKED_AT = 40


class Fault(NamedTuple):
    row: int
    reason: str
    text: str


class Chunk(NamedTuple):
    cells: pl.DataFrame
    """A column for each header, named "0", "1", ..., and ROW: the line or row in the source."""
    faults: tuple[Fault, ...] = ()


@dataclass
class Grid:
    name: str
    unit: str
    """The unit's name, if no column holds it."""
    headers: list[str]
    """Empty where the table gives none."""
    read: Callable[[], Iterator[Chunk]]
    """Gives at least one chunk, and may be called again."""
    form: str
    """For people: "Parquet", or "semicolon-separated text"."""
    row_word: str = "row"
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    measures: dict[int, str] = field(default_factory=dict)
    """What a row of units under the header says of each column, by its index."""
    in_hours: set[int] = field(default_factory=set)
    """The columns whose type was a duration."""
    date_order: str | None = None
    """If the file's format settles it."""
    tag: int | None = None
    """The column that names each row's signal, if the file's format settles it."""
    renamed: set[str] = field(default_factory=set)
    """The headers that the user gave."""
    is_long: bool = False
    """Each row holds one signal of a reading."""

    def __post_init__(self) -> None:
        refuse_too_wide(len(self.headers), self.name)
        chunks = self.read()
        self.head = next(chunks)
        self.is_small = next(chunks, None) is None
        self.columns = [Column(self, index) for index in range(len(self.headers))]

    def chunks(self) -> Iterator[Chunk]:
        return iter([self.head]) if self.is_small else self.read()

    def place(self, row: int) -> str:
        return f"{self.name}, {self.row_word} {row}"

    def find(self, name: str, *, by_position: bool = False) -> "Column | None":
        """The column with this header, matched loosely; or, if allowed, at this position from 1."""
        found = [self.columns[index] for index in names.matching(name, self.headers)]
        if len(found) > 1 and not self._are_copies(found):
            raise InputError(
                f'{self.name}: "{name}" could be column {found[0].index + 1}, {found[0]}, or '
                f"column {found[1].index + 1}, {found[1]}. Give the one you mean a name of its "
                f"own, as in --column {found[0].index + 1}=NAME."
            )
        position = name.removeprefix("column_") if by_position or "_" in name else ""
        if not found and position.isdecimal() and 0 < int(position[:9]) <= len(self.columns):
            return self.columns[int(position) - 1]
        return found[0] if found else None

    def require(self, name: str, *, by_position: bool = True) -> "Column":
        if column := self.find(name, by_position=by_position):
            return column
        raise InputError(f'{self.name} has no column "{name}". {self.hint(name)}')

    def hint(self, name: str) -> str:
        if not any(self.headers):
            return f"It has no header: name a column by its position, as in --column 3={name}."
        if self.tag is not None and not self.is_long:
            tag = self.columns[self.tag]
            signals = [str(word) for word in tag.sample.unique(maintain_order=True).head(200)]
            return f"Its signals are named in {tag}. {nearest(name, signals)}"
        choices = nearest(name, [header for header in self.headers if header])
        return f"{choices} If it goes by another name, pass --column THAT={name}."

    def _are_copies(self, columns: list["Column"]) -> bool:
        return all(column.head.equals(columns[0].head) for column in columns[1:])


@dataclass(eq=False)
class Column:
    grid: Grid = field(repr=False)
    index: int

    def __str__(self) -> str:
        return f'"{self.name}"'

    @property
    def header(self) -> str:
        return self.grid.headers[self.index]

    @property
    def name(self) -> str:
        return self.header or f"column_{self.index + 1}"

    @property
    def head(self) -> pl.Series:
        return self.of(self.grid.head.cells)

    def of(self, cells: pl.DataFrame) -> pl.Series:
        return cells.get_column(str(self.index))

    def everything(self) -> Iterator[pl.Series]:
        return (self.of(chunk.cells) for chunk in self.grid.chunks())

    @cached_property
    def sample(self) -> pl.Series:
        """The cells that hold something, from the first chunk in which any does."""
        for cells in self.everything():
            present = cells.drop_nulls()
            if present.dtype == pl.String:
                present = present.str.strip_chars()
                present = present.filter(~present.str.to_lowercase().is_in(MISSING))
            if len(present):
                break
        return present

    @cached_property
    def glimpse(self) -> list[str]:
        step = len(self.sample) // _CELLS_LOOKED_AT + 1
        return [str(value) for value in self.sample.gather_every(step)]

    @cached_property
    def kind(self) -> Kind:
        if self.sample.is_empty():
            return "empty"
        if self.sample.dtype.is_numeric():
            return "number"
        kinds = Counter(map(kind_of, self.glimpse))
        if kinds["time of day"] or kinds["duration"]:
            # A duration looks like a time of day until it passes 24 hours, and "2 days" a number.
            seconds = seconds_in(self.sample)
            is_long = kinds["duration"] or (seconds >= 25 * 3600).sum() > len(seconds) // 100
            if seconds.count() > len(seconds) / 2 and is_long:
                return "duration"
        return max(kinds, key=lambda kind: (kinds[kind], kind != "text"))


def as_text(cells: pl.Series) -> pl.Series:
    """Trimmed text, null where there is none. 7.0 is "7": a NaN makes whole numbers floats."""
    if cells.dtype.is_float():
        return cells.fill_nan(None).cast(pl.String).str.strip_suffix(".0")
    text = cells.cast(pl.String).str.strip_chars()
    if (text.str.len_bytes() != text.str.len_chars()).any():
        # Names that look the same on a screen are one name.
        text = text.str.replace_all("\u00a0", " ").str.replace_all("\u200b", "").str.normalize()
    if text.str.starts_with('="').any():
        # How exporters stop a spreadsheet from turning 007 into 7.
        text = text.str.replace(r'^="(.*)"$', "$1")
    is_empty = text == ""
    return text.set(is_empty.fill_null(False), None) if is_empty.any() else text


def numbered(frame: pl.DataFrame, first_row: int) -> pl.DataFrame:
    """`frame` with its columns named as in a Chunk, for rows that follow one another."""
    cells = pl.DataFrame([column.alias(str(index)) for index, column in enumerate(frame)])
    rows = pl.int_range(first_row, first_row + frame.height, dtype=pl.Int64, eager=True)
    return cells.with_columns(rows.alias(ROW))


def refuse_too_wide(columns: int, name: str) -> None:
    if columns > limits.MAX_COLUMNS:
        raise InputError(
            f"{name} has over {limits.MAX_COLUMNS:,} columns. Save it with one row a reading."
        )
