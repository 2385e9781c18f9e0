"""Warnings about readings that can be read, but probably do not mean what they say.

Tables, files of messages and workers share these checks. Only the remedies differ.
"""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from streamprog.readings.clock_faults import Row, Timelines, unreplaced_failures
from streamprog.readings.comparison import Comparison
from streamprog.readings.frame import RESERVED_COLUMNS, ROW, SOURCE
from streamprog.readings.stray_values import extremes, strays_among
from streamprog.readings.timestamps import EPOCH_COUNTS_PER_SECOND

_FROM_2000_TO_2100 = (9.4e8, 4.1e9)
_SMALLER_COUNTS = (10, 60, 100, 1000, 3600, 60_000, 10**6, 3_600_000, 10**9)


@dataclass(frozen=True)
class Provenance:
    """What a warning needs to know of where the readings came from. The default is a feed."""

    names: Mapping[str, str] = field(default_factory=dict)
    """The user's own header or path, for the columns that have another."""
    place: Callable[[int, int], str] | None = None
    """For a table: from a row's SOURCE and ROW to words."""
    time_may_be_dates: bool = True
    """False once the user, or the table reader, has decided that `time` is a count."""
    seconds_a_count: float | None = None
    """If the usage clock's name says that it counts seconds, hours or the like."""
    timezone: str | None = None


def warnings_about(
    readings: pl.DataFrame,
    provenance: Provenance | None = None,
    signals: Sequence[str] | None = None,
) -> list[str]:
    """For a readings frame in its order of arrival. `signals` are all its numbers by default."""
    check, provenance = ReadingCheck(signals), provenance or Provenance()
    check.see_values(readings)
    check.see_histories(readings, provenance)
    check.see_names(readings, provenance)
    return check.warnings(provenance)


def without_zeros(units: pl.Series) -> pl.Series:
    """Names as a spreadsheet would leave them: 42 for 0042, and for 42.0."""
    return units.str.replace_all(r"(^|/)0+(\d)", "${1}${2}").str.replace(r"^(\d+)\.0$", "${1}")


def twin_names(units: pl.Series) -> pl.Series:
    """Those of these distinct names that differ from another only in zeros."""
    if not units.str.contains(r"(^|/)0\d|\.0$").any():
        return units.clear()
    return units.filter(without_zeros(units).is_duplicated())


class ReadingCheck:
    """`warnings_about`, for readings that come in pieces. Each kind of fault is named once."""

    def __init__(self, signals: Sequence[str] | None = None) -> None:
        self._signals = signals
        self._extremes: dict[str, dict[float, Row]] = {}
        self._times: list[float] = []
        self._found: dict[str, str] = {}

    def see_values(self, readings: pl.DataFrame) -> bool:
        """Quick enough for every row. Says whether there may be a new warning."""
        is_news = False
        origins = readings.select(name for name in ("unit", SOURCE, ROW) if name in readings)
        for name in self._signals_in(readings):
            values, kept = readings[name].to_numpy(), self._extremes.get(name, {})
            seen = np.concatenate([list(kept), values]) if kept else values
            rows = list(kept.values())
            self._extremes[name] = {
                float(seen[at]): rows[at]
                if at < len(rows)
                else origins.row(at - len(rows), named=True)
                for at in extremes(seen).tolist()
            }
            is_news |= self._extremes[name].keys() != kept.keys()
        if not self._times and "time" in readings:
            self._times = readings["time"].drop_nulls().head(100).to_list()
            is_news |= bool(self._times)
        return is_news

    def see_histories(self, readings: pl.DataFrame, provenance: Provenance) -> None:
        """Each unit's rows from its first on, before they are sorted."""
        if readings.height > 1:
            faults = _clock_faults(readings, self._signals_in(readings), provenance)
            self._found = dict(faults) | self._found

    def see_lives(self, readings: pl.DataFrame, provenance: Provenance) -> None:
        """A table's rows, once sorted. In a feed the replacement may be still to come."""
        for row in unreplaced_failures(readings, self._signals_in(readings))[:1]:
            self._found.setdefault(
                "unreplaced",
                f'{_where(row, provenance)}: unit "{row["unit"]}" failed, and then reads like a '
                'new part, but no event says that it was replaced. It stays "failed". Add the '
                "replacement, or pass --event-name WORD=failed+replaced if one word means both.",
            )

    def see_names(self, readings: pl.DataFrame, provenance: Provenance) -> None:
        """It needs only the rows of `twin_names`, but all of those."""
        self._found |= _lost_zeros(readings, provenance)

    def warnings(self, provenance: Provenance) -> list[str]:
        return [
            *self._dates_as_counts(provenance),
            *self._found.values(),
            *self._strays(provenance),
        ]

    def _signals_in(self, readings: pl.DataFrame) -> list[str]:
        numbers = [name for name, kind in readings.schema.items() if kind == pl.Float64]
        asked = numbers if self._signals is None else self._signals
        return [name for name in asked if name in numbers and name not in RESERVED_COLUMNS]

    def _strays(self, provenance: Provenance) -> Iterator[str]:
        named: set[float] = set()
        for name, rows in self._extremes.items():
            if (strays := strays_among(list(rows))) and not named.issuperset(strays.values):
                named.update(strays.values)
                codes = [_shown(value) for value in strays.values]
                remedy = f"set missing = [{', '.join(codes)}] in [message]"
                if provenance.place:
                    remedy = "pass " + " ".join(f"--missing {code}" for code in codes)
                yield (
                    f"{_where(rows[strays.values[0]], provenance)}: {_name(name, provenance)} is "
                    f"{codes[0]}, far outside its other values ({strays.low:.6g} to "
                    f"{strays.high:.6g}). If that is a code for no reading, {remedy}."
                )

    def _dates_as_counts(self, provenance: Provenance) -> Iterator[str]:
        time = float(np.median(self._times)) if self._times and provenance.time_may_be_dates else 0
        if unit := epoch_unit_of(time):
            yield (
                f"{_name('time', provenance)} is about {time:.0f}, which looks like a date, "
                'but is read as an age. Set clock = "calendar" and epoch_unit = '
                f'"{unit}" in [message], or clock = "usage" if it is a count.'
            )


def epoch_unit_of(count: float) -> str | None:
    """The unit in which this count since 1970 would be a date of our century, if any."""
    low, high = _FROM_2000_TO_2100
    units = EPOCH_COUNTS_PER_SECOND.items()
    return next((unit for unit, per_second in units if low < count / per_second < high), None)


def _clock_faults(
    readings: pl.DataFrame, signals: list[str], provenance: Provenance
) -> Iterator[tuple[str, str]]:
    lines = Timelines(readings)
    time, dates = _name("time", provenance), _name("timestamp", provenance)
    if found := lines.rollover():
        high, low, count = found
        remedy = f"pass --rollover {_shown(count)}" if provenance.place else "send the whole count"
        yield "rollover", (
            f"{_where(low, provenance)}: {time} goes from {_shown(high['time'])} to "
            f"{_shown(low['time'])}. If the counter rolled over and the part stayed on, {remedy}."
        )  # fmt: skip
    elif row := lines.mistyped_time():
        yield "time", (
            f"{_where(row, provenance)}: {time} is {_shown(row['time'])}, which does not fit the "
            f"readings before and after it by {dates}. Correct or remove that reading."
        )  # fmt: skip
    elif row := lines.mistyped_date():
        yield "date", (
            f"{_where(row, provenance)}: {dates} is over a year from the unit's other readings. "
            "If a clock was wrong, correct or remove the readings that it dated."
        )  # fmt: skip
    elif (ratio := lines.counts_a_second() * (provenance.seconds_a_count or 0)) > 1.5:
        factor = next((count for count in _SMALLER_COUNTS if count > 0.97 * ratio), round(ratio))
        yield "pace", (
            f"{time} gains at least {ratio:,.1f} times as much as {dates} beside it, so it counts "
            f"something smaller than its name says. Pass --scale time=1/{factor}, or whichever "
            "factor gives what the model counts in."
        )  # fmt: skip
    if row := lines.early_opening(signals, provenance.timezone):
        yield "midnight", (
            f'{_where(row, provenance)}: "{row["event"]}" has a date and no time of day, so it is '
            "put at midnight, but the old part seems to have been read later that day. Add the "
            "time to the event's date."
        )  # fmt: skip


def _lost_zeros(readings: pl.DataFrame, provenance: Provenance) -> Iterator[tuple[str, str]]:
    """Twins that are read over the same stretch are two units, as 07 and 7 may well be."""
    twins = twin_names(readings["unit"].unique())
    clocks = [name for name in ("timestamp", "time") if name in readings and readings[name].count()]
    if twins.is_empty() or not clocks:
        return
    rows = readings.filter(pl.col("unit").is_in(twins.implode())).drop_nulls(clocks[0])
    spans = rows.group_by("unit").agg(first=pl.min(clocks[0]), last=pl.max(clocks[0]))
    spans = spans.with_columns(bare=without_zeros(spans["unit"])).sort("bare", "first", "unit")
    before = pl.all().shift().name.suffix("_before")
    follows = (pl.col("first") >= pl.col("last_before")) & (
        pl.col("first") > pl.col("first_before")
    )
    pairs = spans.with_columns(before).filter(follows, bare=pl.col("bare_before"))
    for earlier, later in pairs.select("unit_before", "unit").head(1).rows():
        remedy = "send one name"
        if provenance.place:
            remedy = f"pass --unit-digits {digits_to_match(earlier, later)}"
        yield "zeros", (
            f'{_name("unit", provenance)} has "{later}" where "{earlier}" leaves off, and they are '
            f"read as two units. If they are one, and a spreadsheet changed its zeros, {remedy}."
        )  # fmt: skip


def merged_spellings(test: Comparison, cells: Collection[str]) -> list[str]:
    """A warning if `train == 7` has met both 7 and 07, given the cells that equal its number."""
    spellings = sorted({cell for cell in cells if cell.isdecimal()})
    if len(spellings) < 2:
        return []
    first, second = spellings[:2]
    return [
        f'`where` compares numbers, so it takes "{first}" and "{second}" in "{test.column}" for '
        f'one. If they differ, put yours in quotes: {test.column} {test.operator} "{first}".'
    ]


def digits_to_match(name: str, twin: str) -> int:
    parts = zip(name.split("/"), twin.split("/"), strict=True)
    return max(len(part.removesuffix(".0")) for a, b in parts if a != b for part in (a, b))


def _where(row: Row, provenance: Provenance) -> str:
    if provenance.place:
        return provenance.place(row[SOURCE], row[ROW])
    return f'unit "{row["unit"]}"'


def _name(column: str, provenance: Provenance) -> str:
    return f'"{provenance.names.get(column, column)}"'


def _shown(value: float) -> str:
    return repr(float(value)).removesuffix(".0")
