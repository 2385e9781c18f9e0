"""Which column names the unit and which is the clock, by option, by header or by content."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import polars as pl

from streamprog.errors import InputError
from streamprog.formats.tables.cells import names
from streamprog.formats.tables.cells.dates import counting_of
from streamprog.formats.tables.cells.grid import Column, Grid
from streamprog.formats.tables.cells.measures import are_scales_of_one
from streamprog.formats.tables.cells.numbers import NumberReader
from streamprog.formats.tables.cells.options import TableOptions
from streamprog.formats.tables.columns.time_of_day import bare_time_of_day, has_times_of_day

_WEAKEST_CLOCK_NAMES = len(names.USAGE) - 1


@dataclass(frozen=True)
class Clocks:
    usage: Column | None = None
    calendar: Column | None = None
    time_of_day: Column | None = None
    date_form: str | None = None
    """How the dates are written, when the text alone does not say."""

    @property
    def columns(self) -> list[Column]:
        return [column for column in (self.usage, self.calendar, self.time_of_day) if column]


def best_named(columns: Sequence[Column], patterns: Sequence[str]) -> list[Column]:
    """The columns whose headers match the earliest of `patterns` that any matches."""
    ranks = [(names.rank(column.header, patterns), column) for column in columns if column.header]
    best = min((rank for rank, _ in ranks if rank is not None), default=-1)
    return [column for rank, column in ranks if rank == best]


def unit_columns(grid: Grid, free: list[Column], options: TableOptions) -> list[Column]:
    """Several when a unit's name is made of parts; none when the table does not hold it."""
    if wanted := options.unit_column:
        whole = grid.find(wanted, by_position=True)
        return [whole] if whole else [grid.require(p.strip()) for p in re.split("[+,]", wanted)]
    if options.unit_from:
        return []
    if not any(grid.headers):
        return _unit_by_position(free)
    filled = [c for c in free if c.kind != "empty" or grid.head.cells.is_empty()]
    named = [column for column in filled if names.rank(column.header, names.UNIT) is not None]
    found = best_named([c for c in named if _could_name_units(c, named)], names.UNIT)
    if len(found) > 1 and not _go_together(found):
        first, second = found[:2]
        raise InputError(
            f"{grid.name}: {first} and {second} could each name the unit. Pass --unit-column "
            f'with one of them, or with "{first.name}+{second.name}" if it takes both.'
        )
    return found[:1]


def _could_name_units(column: Column, candidates: list[Column]) -> bool:
    """A plant historian's "unit" holds "mm/s", and a database's "id" counts the rows."""
    is_called_unit = names.key(column.header) in ("unit", "units") and column.kind == "text"
    if is_called_unit and all(map(_is_only_a_measure, column.glimpse)):
        return False
    if is_called_unit and are_scales_of_one(column.sample.unique().head(20).to_list()):
        return False
    if is_called_unit and all(map(names.is_measure, column.glimpse)):
        return all(other.sample.n_unique() <= column.sample.n_unique() for other in candidates)
    if names.rank(column.header, names.UNIT) == 0 or column.kind != "number":
        return True
    if names.key(column.header) == "id":
        return column.sample.n_unique() < len(column.sample) or len(column.sample) < 3
    # "Bearing (g)" or "motor" may just as well head a column of readings.
    is_varied = column.sample.n_unique() > len(column.sample) / 2
    return not (is_varied and any(re.search(r"[.,]\d*[1-9]", cell) for cell in column.glimpse))


def _is_only_a_measure(cell: str) -> bool:
    """Unlike "A" or "KA", which may be amperes or a name."""
    return names.is_measure(cell) and not (cell.isascii() and cell.isalpha() and cell != "mm")


def _go_together(columns: list[Column]) -> bool:
    """Whether the columns divide the rows in the same way, as a name and its serial number do."""
    cells = pl.DataFrame([column.head for column in columns])
    return all(column.n_unique() == cells.n_unique() for column in cells)


def _unit_by_position(free: list[Column]) -> list[Column]:
    filled = [column for column in free if column.kind != "empty"]
    if len(filled) < 3:
        return []
    if texts := [column for column in filled[:2] if column.kind == "text"]:
        return texts[:1]
    first, second = filled[:2]
    if first.kind == "date":
        return [second] if _is_repeated_whole(second) else []
    # With "0 1", "0 2", "250 1", "250 2" the first column might be the time.
    is_in_doubt = _counts_up(second) and not _counts_up(first)
    is_key = pl.DataFrame([first.head, second.head]).n_unique() > len(first.head) / 3
    return [first] if _is_repeated_whole(first) and is_key and not is_in_doubt else []


def _wholes(column: Column) -> pl.Series | None:
    numbers = column.sample.cast(pl.Float64, strict=False)
    return numbers if not numbers.has_nulls() and (numbers == numbers.floor()).all() else None


def _is_repeated_whole(column: Column) -> bool:
    return _wholes(column) is not None and column.sample.n_unique() <= len(column.sample) / 2


def _counts_up(column: Column) -> bool:
    numbers = _wholes(column)
    return numbers is not None and bool((numbers.unique().sort().diff().drop_nulls() == 1).all())


def clocks_of(grid: Grid, free: list[Column], units: list[Column], options: TableOptions) -> Clocks:
    """No column at all in the result means that the table has no clock."""
    numbers = NumberReader(grid, options)
    given = options.timestamp_column and grid.require(options.timestamp_column)
    main = options.time_column and grid.require(options.time_column)
    free = [column for column in free if column not in (given, main)]
    time_of_day = next((column for column in free if column.kind == "time of day"), None)
    if main and main.kind == "time of day":
        time_of_day, main = main, None
    free = [column for column in free if column.kind != "time of day"]

    def dating(column: Column, *, is_named_date: bool) -> tuple[bool, str | None]:
        """Whether a column holds dates, and their form."""
        if options.date_format == "number":
            return column.kind == "date", None
        if options.date_format:
            return True, options.date_format
        if column.kind != "number":
            return column.kind == "date" or is_named_date, None
        values = numbers.read(column, grid.head.cells.head(10_000)).values
        form = counting_of(values, is_named_date=is_named_date)
        return form is not None, form

    calendar = given or _calendar(grid, free, is_the_clock=not main and not _usage_names(free))
    has_dates = bool(calendar and dating(calendar, is_named_date=True)[0])
    days = main if main and main.kind == "date" else calendar if has_dates else None
    if days and not time_of_day:
        time_of_day = bare_time_of_day(days, units, [c for c in free if c is not days])
        free = [column for column in free if column is not time_of_day]
    if not main:
        main = _usage(grid, [column for column in free if column is not calendar], has_dates)
    if not main and not calendar:
        # With no date beside it, what looks like a time of day is the time since the start.
        is_named = time_of_day and (options.time_column or names.names_a_role(time_of_day.header))
        elapsed = time_of_day if is_named else next((c for c in free if c.kind == "duration"), None)
        if elapsed:
            return Clocks(elapsed)
        main = _clock_by_position(free, numbers)
    if main and _may_hold_dates(main, calendar):
        is_named_date = names.rank(main.header, names.CALENDAR) is not None
        is_dated, form = dating(main, is_named_date=is_named_date)
        if is_dated:
            return Clocks(None, main, _needed(time_of_day, main), form)
    if not calendar:
        return Clocks(main or None)
    is_dated, form = dating(calendar, is_named_date=True)
    if is_dated:
        return Clocks(main or None, calendar, _needed(time_of_day, calendar), form)
    if given:
        raise InputError(
            f"{grid.name}: the numbers in {given} do not look like dates. Pass --date-format s, "
            "ms, us, ns or excel to say what they count."
        )
    return Clocks(main or calendar)


def _may_hold_dates(main: Column, calendar: Column | None) -> bool:
    """A number near 2e9 may be a date in a column named "time", but not in one of cycles."""
    if main.kind != "number":
        return main.kind not in ("empty", "duration")
    return not calendar and names.rank(main.header, names.USAGE) in (None, 0, 1, 3)


def _needed(time_of_day: Column | None, dates: Column) -> Column | None:
    """The time of day, unless the dates have their own."""
    return None if has_times_of_day(dates) else time_of_day


def _calendar(grid: Grid, free: list[Column], *, is_the_clock: bool) -> Column | None:
    filled = [c for c in free if c.kind != "empty" or grid.head.cells.is_empty()]
    dated = [column for column in filled if column.kind == "date"]
    found = best_named(dated, ("time", *names.CALENDAR, *names.USAGE))
    found = found or best_named([c for c in filled if c.kind != "duration"], names.CALENDAR)
    if found and found[0].kind == "text" and not is_the_clock:
        grid.notes.append(f"left out {found[0]}, whose dates are unreadable: see --date-format")
        return None
    # A date that does not change from row to row, such as that of manufacture, is no clock.
    found = found or [c for c in dated if len(dated) == 1 or c.sample.n_unique() > 1]
    if len(found) > 1 and is_the_clock and not found[0].head.equals(found[1].head):
        raise InputError(
            f"{grid.name}: {found[0]} and {found[1]} both hold dates. Pass --time-column with "
            "the one that says when a reading was taken."
        )
    is_sure = is_the_clock or (found and names.names_a_role(found[0].header))
    return found[0] if found and is_sure else None


def _usage_names(free: list[Column]) -> list[Column]:
    numeric = [column for column in free if column.kind != "date"]
    return best_named(numeric, names.USAGE[:_WEAKEST_CLOCK_NAMES])


def _usage(grid: Grid, free: list[Column], has_dates: bool) -> Column | None:
    """Beside dates, "day" and "hour" are pieces of the date and "t" may be a temperature."""
    filled = [c for c in free if c.kind != "empty" or grid.head.cells.is_empty()]
    if has_dates:
        filled = [c for c in filled if names.key(c.header) != "t" and not _is_event_age(c)]
    found = best_named(filled, names.USAGE[:_WEAKEST_CLOCK_NAMES] if has_dates else names.USAGE)
    if len(found) > 1 and not found[0].head.equals(found[1].head):
        raise InputError(
            f"{grid.name}: {found[0]} and {found[1]} could each be the clock. Pass --time-column "
            "with the one that the remaining life should be counted in."
        )
    return found[0] if found else None


def _is_event_age(column: Column) -> bool:
    """An "age" beside dates is the age at an event, not a clock."""
    return names.key(column.header) == "age" and bool(best_named(column.grid.columns, names.EVENT))


def _clock_by_position(free: list[Column], numbers: NumberReader) -> Column | None:
    """The first column of numbers, if it mostly rises. With a header, they must be whole too."""
    candidates = [column for column in free if column.kind == "number"]
    if any(column.header for column in candidates[1:]) and _is_row_numbers(candidates[0]):
        del candidates[0]
    if not candidates:
        return None
    first = candidates[0]
    values = numbers.read(first, first.grid.head.cells).values.drop_nulls()
    steps = values.diff().drop_nulls()
    is_second_of_three = not any(first.grid.headers) and len(free) < len(first.grid.columns)
    if not is_second_of_three and (steps > 0).sum() < 0.6 * len(steps):
        return None
    is_whole = len(steps) > 1 and (values == values.floor()).all()
    return first if not first.header or is_whole else None


def _is_row_numbers(column: Column) -> bool:
    """The index that pandas writes runs on from unit to unit, as no unit's clock does."""
    has_units = any(names.rank(header, names.UNIT) is not None for header in column.grid.headers)
    return not column.header and has_units and _counts_up(column)
