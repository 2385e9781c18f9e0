"""The first pass: reads every source into spooled chunks, and collects notes for the user."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import polars as pl

from streamprog.errors import InputError
from streamprog.formats.tables.cells import names
from streamprog.formats.tables.cells.grid import Grid
from streamprog.formats.tables.cells.options import TableOptions
from streamprog.formats.tables.cells.spool import Scratch, Spool
from streamprog.formats.tables.columns.conversion import Conversion
from streamprog.formats.tables.columns.layout import (
    ColumnRequest,
    ColumnRoles,
    asked_measure,
    refuse_other_measure,
)
from streamprog.formats.tables.columns.tidy import Tidier
from streamprog.formats.tables.files.opening import open_grids
from streamprog.formats.tables.files.short_rows import moved_in_padded_rows
from streamprog.formats.tables.files.sources import sources_of
from streamprog.formats.tables.joins import Covariates
from streamprog.formats.tables.side_tables import as_covariates, covariate_tidier, side_grids
from streamprog.formats.tables.summary import TableSummary
from streamprog.readings.checks import Provenance, ReadingCheck, digits_to_match, without_zeros
from streamprog.readings.comparison import Comparison
from streamprog.readings.frame import FINDING, RESERVED_COLUMNS, SLOT, SOURCE
from streamprog.readings.sorter import OrderCheck
from streamprog.readings.unset_clock import eras_of

_TABLES_SEARCHED = 5
"""For hidden units and moved cells. A folder may hold a thousand tables of one kind."""


class TableScan:
    """Every refusal of a cell, a column or a file is made here, before any reading is used."""

    def __init__(
        self, data: Any, options: TableOptions, wanted: ColumnRequest, scratch: Scratch
    ) -> None:
        self.chunks, self.rejected = Spool(scratch), Spool(scratch)
        self.order = OrderCheck()
        self.summary = TableSummary()
        self.clock = "time"
        self.rows = 0
        self.files: list[str] = []
        self.covariates: list[Covariates] = []
        self.needs_merging = False
        """One reading's signals are spread over several rows."""
        self._options, self._wanted, self._scratch = options, wanted, scratch
        self._places: list[str] = []
        self._kinds: dict[str, pl.DataType] = {}
        self._signal_sets: set[frozenset[str]] = set()
        self._headers: dict[str, str] = {}
        self._first: Grid | None = None
        self._used: set[str] = set()
        self.units = pl.Series("unit", [], pl.String)
        self.check, self.eras = ReadingCheck(), set[str]()
        self.provenance = Provenance({}, self.place, False, timezone=options.timezone)
        self._conversion = Conversion(options)
        self._untested: dict[str, Grid] = {}
        """The columns of `where` that a table of readings lacks."""
        self._read_covariates()
        self._read_readings(data)
        self._read_events()
        self._refuse_what_was_never_found()

    @property
    def signals(self) -> tuple[str, ...]:
        if self._wanted.signals is not None:
            return tuple(name for name in self._wanted.signals if self._is_kept(name))
        numeric = [name for name, kind in self._kinds.items() if kind == pl.Float64]
        joined = [name for table in self.covariates for name in table.numbers]
        return tuple(n for n in dict.fromkeys(numeric + joined) if n not in RESERVED_COLUMNS)

    @property
    def labels(self) -> tuple[str, ...]:
        found = [FINDING] if self._kinds.get(FINDING) == pl.String else []
        return tuple(n for n in dict.fromkeys([*self._wanted.labels, *found]) if self._is_kept(n))

    @property
    def schema(self) -> dict[str, Any]:
        """The columns of the chunks, whichever source they are from."""
        return {"time": pl.Float64} | self._kinds | dict.fromkeys(self.signals, pl.Float64)

    def place(self, source: int, row: int) -> str:
        return f"{self._places[source]} {row}"

    def _is_found(self, name: str) -> bool:
        return name in self._kinds or any(name in (*t.numbers, *t.labels) for t in self.covariates)

    def _is_kept(self, name: str) -> bool:
        is_left_out = name in self._wanted.optional and not self._is_found(name)
        return name not in RESERVED_COLUMNS and not is_left_out

    def _read_readings(self, data: Any) -> None:
        joined = [name for table in self.covariates for name in table.numbers]
        keys = [t.key for t in self.covariates if t.key and t.key != "unit"]
        signals = self._wanted.signals and tuple(n for n in self._wanted.signals if n not in joined)
        wanted = replace(self._wanted, signals=signals, labels=(*self._wanted.labels, *keys))
        for source in sources_of(data, self._scratch, self._options.unit_from):
            self.files += [source.file] if source.file else []
            for grid in open_grids(source, self._options, self._scratch):
                if len(self._places) < _TABLES_SEARCHED:
                    grid.warnings += moved_in_padded_rows(grid)
                tidier = Tidier(grid, self._options, wanted, self._conversion)
                self._check_columns(tidier, wanted)
                self._take(tidier, is_event_log=tidier.layout.holds_only_events)
        self.needs_merging |= len(self._signal_sets) > 1
        self.covariates = [self._matched(table) for table in self.covariates]

    def _read_events(self) -> None:
        if self._options.events is None:
            return
        for grid, options, file in side_grids(self._options.events, self._options, self._scratch):
            self.files += [file] if file else []
            wanted = ColumnRequest((), purpose="events", time_unit=self._wanted.time_unit)
            tidier = Tidier(grid, options, wanted, self._conversion)
            for test, _ in tidier.layout.tests:
                self._untested.pop(test.column, None)
            if not tidier.layout.units and len(self.units) == 1:
                tidier.grid.unit = self.units[0]
            self._take(tidier, is_event_log=True, of_known_units=True)

    def _read_covariates(self) -> None:
        if self._options.covariates is None:
            return
        for grid, options, file in side_grids(
            self._options.covariates, self._options, self._scratch
        ):
            self.files += [file] if file else []
            tidier = covariate_tidier(grid, options, self._wanted, self._conversion)
            frame = pl.concat(self._chunks_of(tidier))
            self.covariates.append(as_covariates(tidier, frame, self._wanted))
            self.summary.add(tidier, frame.height, "covariates")

    def _chunks_of(self, tidier: Tidier) -> Iterator[pl.DataFrame]:
        self._used |= {test.column for test, _ in tidier.layout.tests}
        self._used |= {
            old for old, new in self._options.columns.items() if new in tidier.grid.renamed
        }
        self._used |= {self._options.event_column or ""} if tidier.layout.event else set()
        for readings, rejected in tidier.chunks(thorough=len(self._places) <= _TABLES_SEARCHED):
            if rejected.height:
                self.rejected.add(rejected)
            yield readings

    def _take(self, tidier: Tidier, *, is_event_log: bool, of_known_units: bool = False) -> None:
        grid, rows = tidier.grid, 0
        self._latest = grid
        self._places.append(f"{grid.name}, {grid.row_word}")
        renames = {} if is_event_log else self._common_names(tidier)
        unknown = pl.Series("unit", [], pl.String)
        for chunk in self._chunks_of(tidier):
            chunk = chunk.rename(renames)
            if of_known_units:
                self._refuse_other_clock(grid, chunk)
                is_known = chunk["unit"].is_in(self.units.implode())
                unknown = pl.concat([unknown, chunk["unit"].filter(~is_known)]).unique()
                chunk = chunk.filter(is_known)
            else:
                self.units = pl.concat([self.units, chunk["unit"].unique()]).unique()
            self._keep(chunk, is_event_log)
            rows += chunk.height
        if len(unknown):
            self._report_unknown_units(grid, unknown.sort(), rows)
        self.summary.add(tidier, rows, "events" if is_event_log else "readings")

    def _keep(self, chunk: pl.DataFrame, is_event_log: bool) -> None:
        slots = pl.lit(None, pl.Int64) if is_event_log else pl.int_range(pl.len()) + self.rows
        source = pl.lit(len(self._places) - 1, pl.Int32)
        chunk = chunk.with_columns(slots.alias(SLOT), source.alias(SOURCE))
        if is_event_log and not self._first and "time" not in chunk:
            self.clock = "timestamp"
        self._kinds |= chunk.schema
        self.rows += chunk.height
        if is_event_log and chunk.height:
            self.order.is_in_order = False
        elif chunk.height:
            self.order.see(chunk, self.clock)
        self.check.see_values(chunk)
        self.eras |= eras_of(chunk)
        self.chunks.add(chunk)

    def _common_names(self, tidier: Tidier) -> dict[str, str]:
        """Check that a table's clock and measures are the first one's, and spell its names so."""
        grid, layout = tidier.grid, tidier.layout
        clock = "time" if layout.clocks.usage else "timestamp"
        if self._first and clock != self.clock and grid.head.cells.height:
            dated, counted = (grid, self._first) if clock == "timestamp" else (self._first, grid)
            raise InputError(
                f"{dated.name} is timed by dates and {counted.name} by a number. Pass "
                "--time-column with a column that both have, or read them apart."
            )
        if not self._first and grid.head.cells.height:
            self._first, self.clock = grid, clock
            self._describe(layout)
        measured = layout.signals | ({"time": layout.clocks.usage} if layout.clocks.usage else {})
        renames = {}
        for name, column in measured.items():
            siblings = sum(names.key(other) == names.key(name) for other in measured)
            agreed = self._headers.setdefault(
                names.key(name) if siblings == 1 else name, column.name
            )
            if not asked_measure(self._options, name, agreed, column.name):
                refuse_other_measure(agreed, column.name, grid.name)
            if self._wanted.signals is None and name != "time" and agreed in self._kinds:
                renames[name] = agreed
        self._signal_sets.add(frozenset(renames.get(name, name) for name in layout.signals))
        self.needs_merging |= grid.is_long
        return renames

    def _describe(self, layout: ColumnRoles) -> None:
        usage, unit = layout.clocks.usage, next(iter(layout.units), None)
        roles = {"unit": unit, "time": usage, "timestamp": layout.clocks.calendar}
        self.provenance = replace(
            self.provenance,
            names={role: column.name for role, column in roles.items() if column},
            seconds_a_count=self._conversion.seconds_a_count(usage) if usage else None,
        )

    def _matched(self, table: Covariates) -> Covariates:
        """The table, with the clock that it shares with the readings."""
        shared = [c for c in ("timestamp", "time") if c in table.frame and c in self._kinds]
        if table.clock and not shared:
            raise InputError(_other_clock(table.name))
        if table.key and table.key not in self._kinds:
            if table.frame[table.key].n_unique() > 1:
                raise InputError(
                    f'{table.name} has no unit column, and the readings have no "{table.key}" to '
                    f"join it by. Pass --column {table.key}=unit if that names the unit."
                )
            table = replace(table, key=None)
        if table.key == "unit":
            lacking = self.units.filter(~self.units.is_in(table.frame["unit"].unique().implode()))
            if len(lacking) == len(self.units) > 0:
                raise InputError(_no_common_unit(table.name, table.frame["unit"], self.units))
            if len(lacking):
                self.summary.note(
                    f'{table.name} lacks {len(lacking):,} units, such as "{lacking.min()!s}"'
                )
        is_own_clock = self.clock in shared and not self._kinds.keys() >= {"timestamp", "event"}
        return replace(table, clock=self.clock if is_own_clock else next(iter(shared), None))

    def _refuse_other_clock(self, grid: Grid, events: pl.DataFrame) -> None:
        if not any(clock in events and clock in self._kinds for clock in ("time", "timestamp")):
            raise InputError(_other_clock(grid.name))

    def _report_unknown_units(self, grid: Grid, unknown: pl.Series, rows: int) -> None:
        if not rows and not self._options.where:
            raise InputError(_no_common_unit(grid.name, unknown, self.units))
        for name in unknown.filter(
            without_zeros(unknown).is_in(without_zeros(self.units).implode())
        )[:1]:
            grid.warnings.append(f'the events of "{name}" are left out. {_alike(name, self.units)}')
        grid.notes.append(
            f"left out the events of {len(unknown):,} units with no readings, "
            f'such as "{unknown[0]}"'
        )

    def _check_columns(self, tidier: Tidier, wanted: ColumnRequest) -> None:
        grid, layout = tidier.grid, tidier.layout
        tested = {test.column for test, _ in layout.tests}
        for test in map(Comparison.parse, self._options.where):
            if test.column not in tested and layout.signals:
                self._untested.setdefault(test.column, grid)
                if self._options.events is None:
                    grid.require(test.column)
        lacking = [name for name in wanted.needed_signals if name not in layout.signals]
        if layout.holds_only_events:
            return
        if len(lacking) < len(wanted.needed_signals):
            grid.notes += [f'has no column "{name}"' for name in lacking]
        elif lacking:
            wide = "" if layout.units else " If each column is a unit, pass --wide."
            name = lacking[0]
            raise InputError(f'{grid.name} has no column "{name}". {grid.hint(name)}{wide}')
        if wanted.signals is None and not layout.signals and grid.head.cells.height:
            raise InputError(
                f"{grid.name} has no column of numbers beside its time. Check --separator and "
                "--decimal, or name the signal with --signal."
            )

    def _refuse_what_was_never_found(self) -> None:
        needed = [name for name in (*self.signals, *self.labels) if not self._is_found(name)]
        named = [*self._options.columns, *filter(None, [self._options.event_column])]
        for name, grid in self._untested.items():
            grid.require(name)
        named += sorted(self._conversion.unused)
        if not self.rows:
            raise InputError(self.summary.why_empty())
        if absent := needed + [name for name in named if name not in self._used]:
            grid = self._first or self._latest
            raise InputError(f'{grid.name} has no column "{absent[0]}". {grid.hint(absent[0])}')
        for name in self._wanted.optional:
            if not self._is_found(name):
                self.summary.note(f'there is no column "{name}": going on without it')
        self.summary.units = len(self.units)


def _other_clock(name: str) -> str:
    return (
        f"{name} and the readings share no clock: one has dates and the other only a number. "
        "Give them a column in common, or pass --timestamp-column."
    )


def _no_common_unit(name: str, theirs: pl.Series, ours: pl.Series) -> str:
    return (
        f'{name} has none of the units of the readings: it has "{theirs.min()!s}" where they have '
        f'"{ours.min()!s}". {_alike(str(theirs.min()), ours)}'
    )


def _alike(name: str, ours: pl.Series) -> str:
    twins = ours.filter(without_zeros(ours) == without_zeros(pl.Series([name]))[0])
    if len(twins):
        return f'If "{name}" is "{twins[0]}", pass --unit-digits {digits_to_match(name, twins[0])}.'
    return "Spell the names alike in both."
