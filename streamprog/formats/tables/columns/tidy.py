"""One table's cells turned into readings, chunk by chunk, in the table's own order."""

from collections.abc import Iterator
from functools import cached_property

import polars as pl

from streamprog.errors import InputError
from streamprog.formats.tables.cells.dates import DateReader
from streamprog.formats.tables.cells.faults import Faults
from streamprog.formats.tables.cells.grid import Column, Grid, as_text
from streamprog.formats.tables.cells.numbers import NumberReader, Parsed
from streamprog.formats.tables.cells.options import TableOptions
from streamprog.formats.tables.columns.conversion import Conversion, measures_beside
from streamprog.formats.tables.columns.events import (
    Findings,
    event_words,
    read_events,
    with_one_event_a_row,
)
from streamprog.formats.tables.columns.layout import ColumnRequest, find_layout
from streamprog.formats.tables.columns.reshape import reshaped
from streamprog.formats.tables.columns.time_of_day import read_durations
from streamprog.formats.tables.columns.where import RowFilter
from streamprog.readings.frame import FINDING, MAX_MAGNITUDE, MAX_NAME_BYTES, ROW, UNKNOWN_AGE
from streamprog.readings.other_columns import OtherColumnCheck, names_a_part

_SUMMARY = r"(?i)^((grand )?totals?|sum|summe|gesamt|average|mean|合计):?$"


class Tidier:
    def __init__(
        self, grid: Grid, options: TableOptions, wanted: ColumnRequest, conversion: Conversion
    ) -> None:
        self.grid, options = reshaped(grid, options, wanted)
        self.layout = find_layout(self.grid, options, wanted)
        self._wanted, self._conversion, self._digits = wanted, conversion, options.unit_digits
        self._names_units = bool(self.layout.units) or wanted.purpose != "covariates"
        self._numbers = NumberReader(self.grid, options)
        self.filter = RowFilter(self.layout, self._numbers)
        self._beside = {
            c: measures_beside(c, self.layout.unused) for c in self.layout.signals.values()
        }
        self._words, self._findings = event_words(options), Findings(options)
        self.faults = Faults(self.grid)
        self._last_names: dict[int, str | None] = {}
        clocks = self.layout.clocks
        self._dates = clocks.calendar and DateReader(
            clocks.calendar, clocks.time_of_day, clocks.date_form, self._numbers, options
        )

    def chunks(self, *, thorough: bool) -> Iterator[tuple[pl.DataFrame, pl.DataFrame]]:
        """Readings with their ROW, and rejected rows. A `thorough` pass looks for hidden units."""
        layout, spare = self.layout, self._spare_columns()
        units = [column.name for column in layout.units]
        check = OtherColumnCheck(list(layout.signals), units, is_table=True)
        thorough &= self._wanted.purpose == "readings" and not self.grid.warnings
        for number, chunk in enumerate(self.grid.chunks()):
            cells = self._filled_down(self._without_filler(chunk.cells))
            passing = self.filter.passing(cells)
            readings, is_bad = self._readings(passing)
            if is_bad.any():
                readings, passing = readings.filter(~is_bad), passing.filter(~is_bad)
            others = {column.name: column.of(passing) for column in spare}
            check.see_values(readings, others)
            if thorough and not number:
                check.see_histories(readings, others)
            if layout.event:
                readings = with_one_event_a_row(readings, list(layout.signals))
            if layout.event and FINDING in layout.labels:
                readings = self._findings.translated(readings)
            yield readings, self.faults.close(chunk._replace(cells=cells))
        self.faults.refuse_if_mostly_unreadable()
        self.grid.warnings += [*check.warnings().values(), *self.filter.warnings()]
        self.grid.warnings += self._findings.warnings()

    def _spare_columns(self) -> list[Column]:
        """Those that the user has given no meaning. A label does not tell units apart."""
        layout = self.layout
        spare = [*layout.unused, *(c for c in layout.labels.values() if names_a_part(c.name))]
        spare += layout.signals.values() if self._wanted.signals is None else ()
        known = [*layout.units, *self._beside.values(), *(column for _, column in layout.tests)]
        return [column for column in spare if column.header and column not in known]

    def _without_filler(self, cells: pl.DataFrame) -> pl.DataFrame:
        """Without empty rows, and the headers of files that were joined end to end."""
        first = (self.layout.clocks.columns or self.grid.columns)[0]
        clock = first.of(cells)
        if clock.dtype == pl.String:
            is_suspect = ~clock.str.contains("[0-9]").fill_null(False) | (clock == first.header)
        else:
            is_suspect = clock.is_null()
        if not is_suspect.any():
            return cells
        text = pl.exclude(ROW).cast(pl.String).str.strip_chars().fill_null("")
        suspects = cells.filter(is_suspect).select(ROW, text)
        known = ["", *(header for header in self.grid.headers if header)]
        filler = suspects.filter(pl.all_horizontal(pl.exclude(ROW).is_in(known)))
        for *row, number in filler.unique(pl.exclude(ROW)).select(pl.exclude(ROW), ROW).iter_rows():
            is_header = sum(map(bool, row)) > 1 and set(row) >= set(known[1:])
            if is_header and row != self.grid.headers:
                raise InputError(
                    f"{self.grid.place(number)}: the header comes again with its columns in "
                    "another order. Save each table as a file of its own."
                )
        return cells.filter(~pl.col(ROW).is_in(filler[ROW].implode()))

    @cached_property
    def _merged_columns(self) -> list[Column]:
        """Unit columns that have a name only on the first row of each unit, as merged cells do."""
        merged = []
        for column in self.layout.units:
            named = as_text(self._without_filler(self.grid.head.cells)[str(column.index)])
            is_sparse = named.null_count() > len(named) / 2 and named[0] is not None
            if is_sparse and named.drop_nulls().is_unique().all():
                self.grid.notes.append(f"filled the blanks in {column} with the name above them")
                merged.append(column)
        return merged

    def _filled_down(self, cells: pl.DataFrame) -> pl.DataFrame:
        for column in self._merged_columns if cells.height else ():
            named = as_text(column.of(cells)).forward_fill()
            if above := self._last_names.get(column.index):
                named = named.fill_null(above)
            self._last_names[column.index] = named[-1]
            cells = cells.with_columns(named)
        return cells

    def _readings(self, cells: pl.DataFrame) -> tuple[pl.DataFrame, pl.Series]:
        """A row for each of the cells', and which of them to leave out."""
        units, is_bad = self._units(cells)
        clocks, is_untimed = self._clocks(cells, units)
        columns = [cells[ROW], *([units] if self._names_units else []), *clocks]
        is_bad |= is_untimed
        has_event = pl.repeat(False, cells.height, eager=True)
        if self.layout.event:
            events, is_wrong = read_events(
                cells, self.layout, self._words, self._numbers, self.faults
            )
            columns += [self._age(c, cells) if c.name == "event_age" else c for c in events]
            is_bad |= is_wrong
            has_event = events[0].is_not_null()
        if clocks:
            is_bad |= self._without_clock(cells, clocks, has_event)
        for name, column in self.layout.signals.items():
            values, unreadable = self._numbers.read(column, cells)
            columns.append(self._converted(name, column, values, cells).alias(name))
            if unreadable is not None:
                remedy = "Leave the cell empty, or pass --missing with that text."
                self.faults.add(cells, unreadable, f"is not a number. {remedy}", column)
                # Without its event, every later reading would be given to the wrong life.
                is_bad |= unreadable & ~has_event
        columns += [self._label(name, c, cells) for name, c in self.layout.labels.items()]
        if self.layout.holds_only_events:
            is_bad |= ~has_event
        return pl.DataFrame(columns), is_bad

    def _label(self, name: str, column: Column, cells: pl.DataFrame) -> pl.Series:
        text = as_text(column.of(cells)).alias(name)
        if name not in self._wanted.attributes or column.kind != "number":
            return text
        numbers = self._numbers.read(column, cells).values
        # A code such as 007 or 12A stays as it is, since messages and labels spell it so.
        is_plain = text.cast(pl.Float64, strict=False).eq_missing(numbers)
        stays = is_plain | numbers.is_null() | text.str.contains(r"\p{L}").fill_null(True)
        return text.zip_with(stays, as_text(numbers))

    def _converted(
        self, name: str, column: Column, values: pl.Series, cells: pl.DataFrame
    ) -> pl.Series:
        said = self._numbers.typed_measures(column, column.of(cells))
        if said is None and (beside := self._beside.get(column)):
            said = as_text(beside.of(cells))
        return self._conversion.apply(name, column, values, said, cells)

    def _age(self, ages: pl.Series, cells: pl.DataFrame) -> pl.Series:
        assert self.layout.event_age
        converted = self._converted("time", self.layout.event_age, ages, cells)
        return ages.zip_with(ages.eq_missing(UNKNOWN_AGE), converted)

    def _usage(self, column: Column, cells: pl.DataFrame) -> Parsed:
        if column.index in self.grid.in_hours or column.kind in ("duration", "time of day"):
            return read_durations(column, cells, self._wanted.time_unit)
        return self._numbers.read(column, cells)

    def _units(self, cells: pl.DataFrame) -> tuple[pl.Series, pl.Series]:
        parts = [as_text(column.of(cells)) for column in self.layout.units]
        if self._digits:
            bare = (part.str.replace(r"^0*(\d+)(\.0)?$", "$1") for part in parts)
            parts = [p.str.zfill(self._digits).zip_with(p.str.contains(r"^\d+$"), p) for p in bare]
        units = parts[0] if parts else pl.repeat(self.grid.unit, cells.height, eager=True)
        for part in parts[1:]:
            units = units + "/" + part
        is_blank = units.is_null()
        self.faults.add(cells, is_blank, "the unit's name is missing. Fill it in.")
        is_long = (units.str.len_bytes() > MAX_NAME_BYTES).fill_null(False)
        self.faults.add(cells, is_long, f"the unit's name is over {MAX_NAME_BYTES} bytes long.")
        is_bad = is_blank | is_long
        if parts and units.tail(3).str.contains(_SUMMARY).any():
            is_total = (units.str.contains(_SUMMARY) & units.is_unique()).fill_null(False)
            self.faults.add(cells, is_total, "it sums up the other rows, and is no reading.")
            is_bad |= is_total
        return units.alias("unit"), is_bad

    def _clocks(self, cells: pl.DataFrame, units: pl.Series) -> tuple[list[pl.Series], pl.Series]:
        clocks = self.layout.clocks
        columns, is_bad = [], pl.repeat(False, cells.height, eager=True)
        if clocks.usage:
            times, unreadable = self._usage(clocks.usage, cells)
            times = self._converted("time", clocks.usage, times, cells)
            is_bad = (times.abs() > MAX_MAGNITUDE).fill_null(False)
            is_bad = is_bad if unreadable is None else is_bad | unreadable
            remedy = "Correct it, or pass --time-column or --date-format."
            self.faults.add(cells, is_bad, f"is not a time. {remedy}", clocks.usage)
            columns.append(times.alias("time"))
        if self._dates:
            moments, unreadable = self._dates.read(cells, units)
            assert unreadable is not None
            remedy = "Correct it, or pass --date-format, --date-order or --timezone."
            self.faults.add(cells, unreadable, f"is not a date. {remedy}", clocks.calendar)
            is_bad |= unreadable
            columns.append(moments.alias("timestamp"))
        return columns, is_bad

    def _without_clock(
        self, cells: pl.DataFrame, clocks: list[pl.Series], has_event: pl.Series
    ) -> pl.Series:
        """A maintenance log knows the date of an event, but seldom the odometer."""
        is_untimed = clocks[0].is_null() & ~(has_event & clocks[-1].is_not_null())
        remedy = "Fill it in."
        dates = [column for column in self.layout.unused if column.kind == "date"]
        if dates and self.layout.holds_only_events and not self._dates:
            remedy = f'Fill it in, or pass --column "{dates[-1].name}=date" to go by its date.'
        self.faults.add(cells, is_untimed, f"the time is missing. {remedy}")
        return is_untimed
