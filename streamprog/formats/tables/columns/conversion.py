"""Keeping each signal, and the clock, in one measure through all rows and files."""

import re
from fractions import Fraction

import polars as pl

from streamprog.errors import InputError
from streamprog.formats.tables.cells import measures, names
from streamprog.formats.tables.cells.grid import Column
from streamprog.formats.tables.cells.options import TableOptions
from streamprog.readings.frame import ROW

_MEASURE_COLUMN = re.compile("(.*?)(?:(?:eng|engineering)?units?(?:ofmeasure)?|uom|eu|einheit)")
_SPAN = re.compile(r"(?i)(?:[\W_](s|h|d)|(sec|second|min|minute|hr|hour|day|stunden)s?)$")


class Conversion:
    """One serves all the tables of an input, since they must agree."""

    def __init__(self, options: TableOptions) -> None:
        self.unused = {*options.measures, *options.scales}
        """The keys of these options that have named no column yet."""
        self._options = options
        self._first: dict[str, str] = {}
        self._asked: dict[tuple[str, str], str] = {}

    def apply(
        self,
        name: str,
        column: Column,
        values: pl.Series,
        said: pl.Series | None,
        cells: pl.DataFrame,
    ) -> pl.Series:
        """`said` is the measure that each row states, which overrides the column's heading."""
        target, heading = self._option("measures", name, column), _heading(column)
        if said is not None:
            said = (said.fill_null(heading) if heading else said).set(values.is_null(), None)
        found = [heading] if said is None else said.unique(maintain_order=True).head(100)
        for text in (str(t) for t in found if values.count() and measures.is_known(t)):
            usual = target or self._first.setdefault(_key(name, column), text)
            old, new = measures.measure(text), measures.measure(usual)
            if old == new:
                continue
            rows = values.is_not_null() if said is None else said.eq_missing(text)
            if not (target and old and new and old.base == new.base):
                place = column.grid.place(cells[ROW].filter(rows)[0])
                raise InputError(f"{place}: {_disagreement(name, column, text, usual)}")
            values = measures.converted(values, old, new).zip_with(rows, values)
        factor = self._option("scales", name, column)
        return measures.scaled(values, Fraction(factor)) if factor else values

    def seconds_a_count(self, clock: Column) -> float | None:
        """What a usage clock counts by its heading, unless the user has said better."""
        if self._option("measures", "time", clock) or self._option("scales", "time", clock):
            return None
        named = _SPAN.search(clock.header)
        found = measures.measure(_heading(clock) or (named and (named[1] or named[2])))
        return float(found.size) if found and found.base == "s" else None

    def _option(self, option: str, name: str, column: Column) -> str | None:
        """What was asked for under one table's header holds for the same column of the others."""
        given = getattr(self._options, option)
        for key in (key for key in given if names.matching(key, [name, column.name])):
            self.unused.discard(key)
            self._asked[option, name] = given[key]
        return self._asked.get((option, name))


def _heading(column: Column) -> str | None:
    return names.measure_of(column.header) or column.grid.measures.get(column.index)


def _key(name: str, column: Column) -> str:
    """One table may have both "vibration (g)" and "vibration (mm/s)"."""
    alike = sum(names.key(header) == names.key(name) for header in column.grid.headers)
    return name if alike > 1 else names.key(name)


def _disagreement(name: str, column: Column, text: str, usual: str) -> str:
    fault = f"column {column} is in {text} here, and otherwise in {usual}."
    if not measures.are_convertible(text, usual):
        return f"{fault} They do not convert: correct the file."
    return (
        f'{fault} Pass --measure "{name}={text}" or --measure "{name}={usual}", whichever the '
        "model counts in, to convert the others."
    )


def measures_beside(column: Column, unused: list[Column]) -> Column | None:
    """The column that gives each row's measure: named after this one, or else next to it."""
    for other in unused:
        named = _MEASURE_COLUMN.fullmatch(names.key(other.header))
        is_next = other.index == column.index + 1
        if not (named or is_next) or other.kind != "text":
            continue
        if not named:
            is_its_own = measures.are_scales_of_one(other.sample.unique().head(20).to_list())
        else:
            is_alone = not named[1] and sum(c.kind == "number" for c in column.grid.columns) <= 2
            is_its_own = names.key(column.header) == named[1] or is_next or is_alone
        if is_its_own or (named and column.grid.is_long):
            return other
    return None
