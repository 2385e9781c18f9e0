"""What each column of a table is for."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import polars as pl

from streamprog.errors import InputError
from streamprog.formats.tables.cells import names
from streamprog.formats.tables.cells.grid import Column, Grid, as_text
from streamprog.formats.tables.cells.measures import are_convertible
from streamprog.formats.tables.cells.options import TableOptions
from streamprog.formats.tables.cells.spellings import is_event
from streamprog.formats.tables.columns.roles import Clocks, best_named, clocks_of, unit_columns
from streamprog.readings.comparison import Comparison
from streamprog.readings.frame import FINDING, FINDINGS, MAX_SIGNALS, RESERVED_COLUMNS, ROW

_SPREADSHEET_DAYS_OF_OUR_TIME = (36_526, 51_136)
"""From 2000 to 2040."""


@dataclass(frozen=True)
class ColumnRequest:
    """The columns that the caller needs, and what kind of table should hold them."""

    signals: tuple[str, ...] | None
    """None for every column of numbers."""
    labels: tuple[str, ...] = ()
    purpose: Literal["readings", "covariates", "events"] = "readings"
    optional: tuple[str, ...] = ()
    """Those of the signals and labels that the caller can do without."""
    time_unit: str = "hours"
    """What durations are counted in."""
    attributes: tuple[str, ...] = ()
    """Those of the labels whose numbers count as numbers, however the table writes them."""

    @property
    def needed_signals(self) -> list[str]:
        return [n for n in self.signals or () if n not in (*RESERVED_COLUMNS, *self.optional)]


@dataclass(frozen=True)
class ColumnRoles:
    units: list[Column]
    clocks: Clocks
    event: Column | None
    event_age: Column | None
    clock_restarts: Column | None
    signals: dict[str, Column]
    """Those of the wanted ones that this table has."""
    labels: dict[str, Column]
    tests: list[tuple[Comparison, Column]]
    unused: list[Column]
    holds_only_events: bool


def key_columns(
    grid: Grid, options: TableOptions, wanted: ColumnRequest
) -> tuple[list[Column], Clocks]:
    """The columns of the unit and the clocks. A wanted signal is never taken for one of them."""
    asked = [grid.find(name) for name in wanted.signals or () if name not in RESERVED_COLUMNS]
    named = (options.time_column, options.timestamp_column, options.event_column)
    asked += [grid.find(name, by_position=True) for name in named if name]
    free = [column for column in grid.columns if column not in asked]
    units = unit_columns(grid, free, options)
    return units, clocks_of(
        grid, [column for column in free if column not in units], units, options
    )


def find_layout(grid: Grid, options: TableOptions, wanted: ColumnRequest) -> ColumnRoles:
    units, clocks = key_columns(grid, options, wanted)
    if not clocks.columns and wanted.purpose != "covariates":
        raise InputError(_no_clock(grid))
    if clocks.usage and not clocks.calendar and not options.date_format:
        _mention_spreadsheet_dates(clocks.usage)
    free = [column for column in grid.columns if column not in (*units, *clocks.columns)]
    event = _event(grid, free, options, wanted)
    age = _event_age(free, event) if event else None
    restarts = next(iter(best_named(free, ["clockrestarts?"])), None)
    free = [column for column in free if column not in (event, age, restarts)]
    labels = {name: column for name in wanted.labels if (column := grid.find(name))}
    has_findings = event and FINDING not in (wanted.signals or ())
    finding = _finding(grid, free, options) if has_findings else None
    if finding and finding.kind != "number" and finding in free:
        labels[FINDING] = finding
    signals = _signals(grid, [c for c in free if c not in labels.values()], wanted, options)
    unused = [c for c in free if c not in (*signals.values(), *labels.values())]
    if wanted.purpose == "readings" and not clocks.calendar:
        _mention_unused_dates(unused)
    if wanted.purpose == "readings" and not options.unit_from:
        others = [c for c in free if wanted.signals is None or c not in signals.values()]
        _check_for_hidden_units(grid, units, clocks, others, options)
    tests = [(test, grid.find(test.column)) for test in map(Comparison.parse, options.where)]
    found = [(test, column) for test, column in tests if column]
    is_log = event is not None and not signals and not as_text(event.head).has_nulls()
    is_log |= wanted.purpose == "events"
    return ColumnRoles(units, clocks, event, age, restarts, signals, labels, found, unused, is_log)


def _no_clock(grid: Grid) -> str:
    if any(grid.headers):
        have = ", ".join(column.name for column in grid.columns[:30])
        remedy = "Pass --time-column with the one that holds cycles, hours, km or dates"
        if len(grid.columns) == 1:
            remedy = "If the cells were not split, pass --separator"
        return f"{grid.name} has no time column that is known by name ({have}). {remedy}."
    return (
        f"{grid.name} has no header, and its columns do not explain themselves. Give positions, "
        "as in --unit-column 1 --time-column 2, or --skip-rows and --header if it has one. For "
        "raw vibration samples use `streamprog features`."
    )


def _mention_spreadsheet_dates(clock: Column) -> None:
    """45,000 is a day in 2023 to a spreadsheet, and as likely a count of hours or km."""
    times = pl.Series(clock.glimpse, dtype=pl.String).cast(pl.Float64, strict=False).drop_nulls()
    if len(times) and times.is_between(*_SPREADSHEET_DAYS_OF_OUR_TIME).all():
        clock.grid.notes.append(
            f"warning: {clock} is read as plain numbers. If they are spreadsheet dates, pass "
            "--date-format excel"
        )


def _mention_unused_dates(unused: list[Column]) -> None:
    """They are not taken unasked, since they may be those of the next overhaul."""
    for column in unused:
        if column.kind == "date" and column.sample.n_unique() > 1:
            column.grid.notes.append(
                f"if {column} says when each reading was taken, pass --timestamp-column {column}"
            )


def _finding(grid: Grid, free: list[Column], options: TableOptions) -> Column | None:
    """The column of that name, or else the one that holds the user's words for findings."""
    if named := grid.find(FINDING):
        return named
    words = [word.lower() for word, to in options.event_names.items() if to.lower() in FINDINGS]
    texts = [column for column in free if words and column.kind == "text"]
    holders = [c for c in texts if as_text(c.sample).str.to_lowercase().is_in(words).any()]
    if len(holders) > 1:
        raise InputError(
            f"{grid.name}: {holders[0]} and {holders[1]} could each hold the findings. Name one, "
            f'as in --column "{holders[0].name}={FINDING}".'
        )
    return next(iter(holders), None)


def _event(
    grid: Grid, free: list[Column], options: TableOptions, wanted: ColumnRequest
) -> Column | None:
    if options.event_column and (column := grid.find(options.event_column, by_position=True)):
        return column
    named = [c for c in best_named(free, names.EVENT) if c.header not in (wanted.signals or ())]
    if named:
        return named[0]
    words = {word.lower() for word, to in options.event_names.items() if to.lower() not in FINDINGS}
    for column in free:
        cells = column.glimpse if column.kind == "text" else []
        known = sum(is_event(cell) or cell.lower() in words for cell in cells)
        if known and (wanted.purpose == "events" or not column.header):
            return column
        if known:
            grid.notes.append(f"{column} holds words such as events do: see --event-column")
    if wanted.purpose == "events":
        texts = ", ".join(str(column) for column in free[:30] if column.kind == "text")
        among = f": it may be {texts}" if texts else ""
        raise InputError(
            f"{grid.name} has no column of events. Pass --event-column with its name{among}."
        )
    return None


def _event_age(free: list[Column], event: Column) -> Column | None:
    """An "age" column that ordinary readings fill too is a signal, not the age at an event."""
    for column in best_named(free, ("eventage", "age")):
        on_readings = as_text(column.head).is_not_null() & as_text(event.head).is_null()
        if names.key(column.header) == "eventage" or not on_readings.any():
            return column
    return None


def _signals(
    grid: Grid, free: list[Column], wanted: ColumnRequest, options: TableOptions
) -> dict[str, Column]:
    if wanted.signals is None:
        return {_as_converted(n, options): c for n, c in _every_number(grid, free).items()}
    asked = [name for name in wanted.signals if name not in RESERVED_COLUMNS]
    signals = {name: column for name in asked if (column := grid.find(name))}
    numeric = [column for column in free if column.kind == "number"]
    if not signals and len(wanted.needed_signals) == 1 == len(numeric) and not any(grid.headers):
        return {wanted.needed_signals[0]: numeric[0]}
    for name, column in signals.items():
        if not asked_measure(options, name, column.name):
            refuse_other_measure(name, column.header, grid.name)
    return signals


def _every_number(grid: Grid, free: list[Column]) -> dict[str, Column]:
    numeric = [
        column
        for column in free
        if (column.header or not any(grid.headers))
        and column.name not in RESERVED_COLUMNS
        and column.kind == "number"
    ]
    if len(numeric) > MAX_SIGNALS:
        raise InputError(
            f"{grid.name} has over {MAX_SIGNALS} columns of numbers. Name those to use with "
            "--signal, or pass --wide if each is a unit."
        )
    # polars takes "*" and "^...$" for patterns, wherever they are used as a column's name.
    usable = (column for column in numeric if column.name != "*")
    return {column.name.lstrip("^") or "_": grid.find(column.header) or column for column in usable}


def _as_converted(name: str, options: TableOptions) -> str:
    """The name "wear (um)" would mislead once its values are in mm."""
    old, new = names.measure_of(name), asked_measure(options, name)
    stem = re.split(r"[(\[{]", name)[0].strip()
    return f"{stem} ({new})" if old and new else name


def asked_measure(options: TableOptions, *headers: str) -> str | None:
    return next((m for key, m in options.measures.items() if names.matching(key, headers)), None)


def refuse_other_measure(name: str, header: str, place: str) -> None:
    ours, theirs = names.measure_of(name), names.measure_of(header)
    if ours and theirs and ours.casefold() != theirs.casefold():
        how = f' with --measure "{name}={ours}"' if are_convertible(ours, theirs) else ""
        raise InputError(
            f'{place} has "{header}" where "{name}" is expected. Convert it{how}, or if they '
            f'are the same pass --column "{header}={name}".'
        )


def _check_for_hidden_units(
    grid: Grid, units: list[Column], clocks: Clocks, others: Sequence[Column], options: TableOptions
) -> None:
    """If times repeat within a unit, look for another column that tells the units apart."""
    suspects = [c for c in others if c.kind == "text" or not units or names.names_a_role(c.header)]
    suspects = [c for c in suspects if 1 < c.sample.n_unique() <= len(c.head) / 2]
    if not suspects:
        return
    keys = pl.DataFrame([column.head for column in (*units, *clocks.columns)])
    rows, moments = grid.head.cells.drop(ROW).n_unique(), keys.n_unique()
    for column in sorted(suspects, key=lambda column: column.kind != "text"):
        parts = sorted((column, *units), key=lambda part: part.index)
        flag = f'--unit-column "{"+".join(part.name for part in parts)}"'
        if moments <= 0.6 * rows and keys.with_columns(column.head).n_unique() >= 0.9 * rows:
            cause = f"times repeat, and {column} tells the rows apart. Pass {flag} if it names"
            if not units:
                raise InputError(
                    f"{grid.name}: {cause} the unit, or --unit-from file if there is only one."
                )
            if not options.where and not grid.is_long:
                grid.warnings.append(f"{cause} units too, or pick some rows with --where")
            return
        if not units and column.kind == "text":
            grid.notes.append(f"if {column} names the unit, pass {flag}")
