"""Saying what was read, in a few lines however many files there were."""

import re

from streamprog.formats.tables.cells.grid import Column
from streamprog.formats.tables.cells.names import clock_unit_of
from streamprog.formats.tables.columns.tidy import Tidier
from streamprog.readings.frame import FINDING

_TABLES_DESCRIBED = 5
_COLUMNS_NAMED = 6
_DATE_FORMS = {
    "s": "seconds since 1970",
    "ms": "milliseconds since 1970",
    "us": "microseconds since 1970",
    "ns": "nanoseconds since 1970",
    "excel": "spreadsheet dates",
}


class TableSummary:
    def __init__(self) -> None:
        self.units = 0
        self.warnings: list[str] = []
        self.clock_unit: str | None = None
        self._lines: list[str] = []
        self._seen: set[str] = set()
        self._names: list[str] = []
        self._rows = self._left_out = 0

    def add(self, tidier: Tidier, rows: int, what: str) -> None:
        grid = tidier.grid
        self._names.append(grid.name)
        self._rows += rows * (what != "covariates")
        self._left_out += tidier.filter.rows_left_out
        roles = _roles(tidier, what)
        if usage := tidier.layout.clocks.usage:
            self.clock_unit = self.clock_unit or clock_unit_of(usage.header)
        if len(self._names) <= _TABLES_DESCRIBED or roles not in self._seen:
            kind = "" if what == "readings" else f" of {what}"
            self._lines.append(f"{grid.name}: {rows:,} rows{kind} ({grid.form}); {roles}")
        self._seen.add(roles)
        if rows and what == "readings":
            blank = [
                name for name, column in tidier.layout.signals.items() if column.kind == "empty"
            ]
            grid.notes += [f'"{name}" has no values' for name in blank]
        # Give each note once, since a folder may hold a thousand files of one kind.
        notes = [note for note in dict.fromkeys(grid.notes) if note not in self._seen]
        self._seen.update(grid.notes)
        self._lines += [*(f"{grid.name}: {note}" for note in notes), *tidier.faults.notes()]
        for warning in grid.warnings:
            if (kind := re.sub(r"line \d+", "", warning)) not in self._seen:
                self._seen.add(kind)
                self.warnings.append(f"{grid.name}: {warning}")

    def note(self, text: str) -> None:
        self._lines.append(text)

    def lines(self) -> list[str]:
        total = f"read {self._rows:,} rows of {self.units:,} unit{'s' * (self.units != 1)}"
        if len(self._names) > 1:
            total += f" from {len(self._names):,} tables"
        if self._left_out:
            total += f"; `where` left out {self._left_out:,} rows"
        return [*self._lines, total]

    def why_empty(self) -> str:
        name = self._names[-1] if len(self._names) == 1 else "the input"
        if self._left_out:
            return f"none of the {self._left_out:,} rows of {name} passes `where`. Check its value."
        return f"{name} has a header but no readings. Check the export that wrote it."


def _roles(tidier: Tidier, what: str) -> str:
    layout, clocks = tidier.layout, tidier.layout.clocks
    parts = []
    if layout.units:
        parts.append(f"unit {_joined(layout.units, '+')}")
    elif what == "readings":
        parts.append("one unit, named after the source")
    if clocks.usage:
        parts.append(f"time {clocks.usage}")
    if clocks.calendar:
        dates = _joined([clocks.calendar, *filter(None, [clocks.time_of_day])], " and ")
        form = _DATE_FORMS.get(clocks.date_form or "")
        parts.append(f"dates {dates}" + (f" as {form} (see --date-format)" if form else ""))
    if layout.event:
        parts.append(f"events {layout.event}")
    if finding := layout.labels.get(FINDING):
        parts.append(f"findings {finding}")
    if signals := list(layout.signals.values()):
        parts.append(f"values {_some(signals)}")
    if unused := [column for column in layout.unused if column.header]:
        parts.append(f"not used {_some(unused)}")
    return ", ".join(parts)


def _some(columns: list[Column]) -> str:
    more = len(columns) - _COLUMNS_NAMED
    return _joined(columns[:_COLUMNS_NAMED], " ") + (f" and {more} more" if more > 0 else "")


def _joined(columns: list[Column], between: str) -> str:
    return between.join(map(str, columns))
