"""Keeping the rows that pass the user's `where`."""

from collections import defaultdict
from dataclasses import replace

import polars as pl

from streamprog.formats.tables.cells.grid import Column, as_text
from streamprog.formats.tables.cells.numbers import NumberReader
from streamprog.formats.tables.columns.layout import ColumnRoles
from streamprog.readings.checks import merged_spellings
from streamprog.readings.comparison import Comparison


class RowFilter:
    def __init__(self, layout: ColumnRoles, numbers: NumberReader) -> None:
        self.rows_left_out = 0
        self._layout, self._numbers = layout, numbers
        self._spellings: dict[Comparison, set[str]] = defaultdict(set)

    def passing(self, cells: pl.DataFrame) -> pl.DataFrame:
        rows, event = cells.height, self._layout.event
        for test, column in self._layout.tests:
            if isinstance(test.value, str):
                values = as_text(column.of(cells))
                values = values if test.value else values.fill_null("")
            else:
                values = self._numbers.read(column, cells).values
                if test.operator in ("==", "!="):
                    equal = column.of(cells).filter(values == test.value).unique().head(10)
                    self._spellings[test].update(as_text(equal))
            passes = values.to_frame("it").select(replace(test, column="it").expression())["it"]
            if event:
                # An event leaves a reading's cells empty, and a reading those of an event.
                is_blank = as_text(column.of(cells)).is_null()
                is_event = as_text(event.of(cells)).is_not_null()
                passes |= is_blank & (is_event | _is_only_of_events(column, event))
            cells = cells.filter(passes)
        self.rows_left_out += rows - cells.height
        return cells

    def warnings(self) -> list[str]:
        return [text for found in self._spellings.items() for text in merged_spellings(*found)]


def _is_only_of_events(column: Column, event: Column) -> bool:
    return not (as_text(column.head).is_not_null() & as_text(event.head).is_null()).any()
