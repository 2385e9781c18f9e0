"""Numbers as people write them: either decimal mark, thousands marks, a unit after the digits."""

from collections import Counter
from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import polars as pl

from streamprog.errors import InputError
from streamprog.formats.tables.cells.grid import Column, Grid
from streamprog.formats.tables.cells.measures import are_convertible, is_known
from streamprog.formats.tables.cells.options import TableOptions
from streamprog.formats.tables.cells.spellings import MISSING
from streamprog.readings.frame import ROW

_EITHER_WAY = r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$"
"""1,234 is a little over one, or over a thousand."""
_SHAPES = {
    ".": r"^[+-]?(\d*(\.\d*)?(e[+-]?\d+)?|[1-9]\d{0,2}(,\d{2,3})*,\d{3}(\.\d*)?)$",
    ",": r"^[+-]?(\d*(,\d*)?(e[+-]?\d+)?|[1-9]\d{0,2}(\.\d{3})+(,\d*)?)$",
}
"""By decimal mark. A number with an exponent has no thousands marks."""
_OTHER_MARK = {".": ",", ",": "."}
_SPACED_THOUSANDS = r"^[+-]?\d{1,3}([ '\u2019]\d{3})+([.,]\d*)?$"
_MEASURE = r"^(?:.*?\d(?:[eEdD][+-]?\d+)?)\s*((?:[^\d\s.,+\-eEdD]|[eEdD][^\d\s+\-])\S{0,7}|d)$"
"""What follows a number, unless it is an exponent."""
_TRUTHS = {"true": "1", "false": "0", "yes": "1", "no": "0", "on": "1", "off": "0"}


class Parsed(NamedTuple):
    values: pl.Series
    """Null where a cell is missing or unreadable."""
    unreadable: pl.Series | None = None


class NumberReader:
    """Reads one table's numbers, settling the decimal mark from the whole table when in doubt."""

    def __init__(self, grid: Grid, options: TableOptions) -> None:
        self._grid = grid
        self._given, self._asked = options.decimal, options.measures
        self._missing = [*MISSING, *(text.strip().lower() for text in options.missing)]
        codes = pl.Series(options.missing, dtype=pl.String).cast(pl.Float64, strict=False)
        self._missing_codes = codes.drop_nulls().to_list()
        self._marks: dict[int, str | None] = {}
        self._measures: dict[int, str | None] = {}

    def read(self, column: Column, cells: pl.DataFrame) -> Parsed:
        raw = column.of(cells)
        values = raw.cast(pl.Float64, strict=False)
        unreadable = None
        if raw.dtype == pl.String and (values.count() < raw.count() or self._may_group(raw)):
            values, unreadable = self._read_text(column, cells)
        is_usable = values.is_finite()
        if self._missing_codes:
            is_usable &= ~values.is_in(self._missing_codes)
        if not is_usable.all():
            values = values.set(~is_usable.fill_null(True), None)
        return Parsed(values, unreadable)

    def _may_group(self, raw: pl.Series) -> bool:
        """Whether a point in these cells could be a thousands mark."""
        return self._may_use_commas and bool(raw.str.contains(".", literal=True).any())

    @cached_property
    def _may_use_commas(self) -> bool:
        if self._given:
            return self._given == ","
        return self._grid.form.startswith("semicolon") or self._table_mark(first_chunk=True) == ","

    def _read_text(self, column: Column, cells: pl.DataFrame) -> Parsed:
        raw = column.of(cells).str.strip_chars()
        is_present = ~raw.str.to_lowercase().is_in(self._missing).fill_null(True)
        plain = raw.cast(pl.Float64, strict=False)
        if plain.count() >= is_present.sum() and not self._may_group(raw):
            return Parsed(plain)
        text = self._plain(column, raw)
        mark = self._mark(column)
        in_doubt = text.str.contains(_EITHER_WAY).fill_null(False)
        if not self._may_use_commas:
            in_doubt &= text.str.contains(",", literal=True).fill_null(False)
        if not mark and in_doubt.any():
            first = in_doubt.arg_true()[0]
            raise InputError(
                f'{self._grid.place(cells[ROW][first])}: in "{raw[first]}" in column {column}, '
                "the mark could be a decimal mark or a thousands mark, and no other number "
                "settles it. Pass --decimal , or --decimal . to say which is the decimal mark."
            )
        mark = mark or "."
        values = _with_mark(text, mark)
        if not self._given:
            values = values.fill_null(_with_mark(text, _OTHER_MARK[mark]))
        return Parsed(values, is_present & values.is_null() & ~plain.is_infinite().fill_null(False))

    def _plain(self, column: Column, cells: pl.Series) -> pl.Series:
        """Numbers reduced to their digits, sign, marks and exponent."""
        text = cells.str.normalize("NFKC").str.strip_chars().str.to_lowercase()
        text = text.str.replace_all("[\u2212\u2013]", "-").str.replace(r"(\d)d([+-]\d)", "${1}e$2")
        text = text.str.replace(r"^\((\d[^()]*)\)$|^(\d[\d.,]*)-$", "-$1$2")
        self._find_usual_measure(column)
        if (typed := self.typed_measures(column, cells)) is not None:
            text = text.str.strip_suffix(typed.str.to_lowercase().fill_null("")).str.strip_chars()
        joined = text.str.replace_all("[ '\u2019]", "")
        return joined.zip_with(text.str.contains(_SPACED_THOUSANDS), text).replace(_TRUTHS)

    def typed_measures(self, column: Column, cells: pl.Series) -> pl.Series | None:
        """The measure after each number, if it is the column's usual one or converts to that.

        Ask after `read`, which looks for a measure only if some cell is not a bare number.
        """
        if not (usual := self._measures.get(column.index)):
            return None
        typed = _after_the_digits(cells)
        found = typed.drop_nulls().unique()
        alike = [m for m in found if m.lower() == usual.lower() or are_convertible(m, usual)]
        return typed.set(~typed.is_in(alike).fill_null(False), None)

    def _find_usual_measure(self, column: Column) -> None:
        """The commonest, if most of a column's numbers have it or one that converts to it."""
        if column.index not in self._measures:
            sample = column.sample.head(1000)
            words = sample.filter(sample.cast(pl.Float64, strict=False).is_null())
            found = Counter(_after_the_digits(words).drop_nulls())
            usual = max(found, key=found.__getitem__, default="")
            alike = (m for m in found if m.lower() == usual.lower() or are_convertible(m, usual))
            least = 0 if is_known(usual) and len(sample) == 1 else max(0.6 * len(sample), 1)
            asked = [m for name, m in self._asked.items() if self._grid.find(name) is column]
            is_usual = sum(found[m] for m in alike) > least
            self._measures[column.index] = usual if is_usual else next(iter(asked), None)

    def _mark(self, column: Column) -> str | None:
        if self._given:
            return self._given
        if column.index not in self._marks:
            own = self._mark_shown([column], [column.grid.head.cells])
            self._marks[column.index] = own or self._table_mark(first_chunk=False)
        return self._marks[column.index]

    def _table_mark(self, *, first_chunk: bool) -> str | None:
        columns = [column for column in self._grid.columns if column.head.dtype == pl.String]
        if first_chunk:
            columns = [c for c in columns if c.head.str.contains(",", literal=True).any()]
        chunks = [self._grid.head] if first_chunk else self._grid.chunks()
        numeric = [column for column in columns if column.kind == "number"]
        return self._mark_shown(numeric, (chunk.cells for chunk in chunks)) if numeric else None

    def _mark_shown(self, columns: list[Column], chunks: Iterable[pl.DataFrame]) -> str | None:
        """The decimal mark used by most of the numbers that can be read in only one way."""
        for cells in chunks:
            text = pl.concat([self._plain(column, column.of(cells).unique()) for column in columns])
            point, comma = (text.str.contains(shape) for shape in _SHAPES.values())
            points, commas = (point & ~comma).sum(), (comma & ~point).sum()
            if points or commas:
                return "," if commas > points else "."
        return None


def _after_the_digits(cells: pl.Series) -> pl.Series:
    return cells.str.normalize("NFKC").str.strip_chars().str.extract(_MEASURE)


def _with_mark(text: pl.Series, mark: str) -> pl.Series:
    digits = text.str.replace_all(_OTHER_MARK[mark], "", literal=True).str.replace(",", ".")
    numbers = digits.cast(pl.Float64, strict=False)
    return numbers.set(~text.str.contains(_SHAPES[mark]).fill_null(False), None)
