"""Putting each unit's rows in time order within each life, and leaving the units interleaved."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime

import numpy as np
import polars as pl

from streamprog.arrays import Ints
from streamprog.errors import InputError
from streamprog.readings.frame import EVENTS_BEFORE_A_READING, OPENING_EVENTS, ROW, SLOT, SOURCE
from streamprog.readings.restarts import ClockRuns, Rows, find_clock_runs
from streamprog.readings.rollover import rollover_between

_RUN, _KEY, _MOMENT = "\x1frun", "\x1fkey", "\x1fmoment"
_OPENS, _OPENED, _ENDS = "\x1fopens", "\x1fopened", "\x1fends"
_AN_HOUR = 3600.0

Place = Callable[[int, int], str]
"""From a row's SOURCE and ROW to words."""


class OrderCheck:
    """Watches chunks go by, and remembers whether every unit's rows came in order."""

    def __init__(self) -> None:
        self.is_in_order = True
        self._last = pl.DataFrame()

    def see(self, chunk: pl.DataFrame, clock: str) -> None:
        if not self.is_in_order:
            return
        rows = _timing(chunk, clock)
        rows = pl.concat([self._last, rows]) if self._last.width else rows
        if rows["event"].count() or rows[_OPENED].count():
            rows = rows.with_columns(pl.col(_OPENED).forward_fill().over("unit"))
        self.is_in_order = not _out_of_order(rows).any()
        self._last = rows.unique("unit", keep="last")


def _timing(frame: pl.DataFrame, clock: str) -> pl.DataFrame:
    event = pl.col("event") if "event" in frame else pl.lit(None, pl.String)
    return frame.select(
        "unit",
        pl.when(pl.col(SLOT).is_not_null()).then(clock).alias("clock"),
        _date_beside(clock, frame).alias("timestamp"),
        event.alias("event"),
        pl.when(event.is_in(OPENING_EVENTS)).then(clock).alias(_OPENED),
    )


def _date_beside(clock: str, frame: pl.DataFrame) -> pl.Expr:
    """The timestamp, when it is not itself the clock."""
    has_both = clock == "time" and "timestamp" in frame
    return pl.col("timestamp") if has_both else pl.lit(None, pl.Float64)


def _rank() -> pl.Expr:
    """At equal times: 0 for events that come before a reading, 1 for it, 2 for those after."""
    return (2 * (~pl.col("event").is_in(EVENTS_BEFORE_A_READING)).cast(pl.Int8)).fill_null(1)


def _out_of_order(timing: pl.DataFrame) -> pl.Series:
    def step(column: pl.Expr) -> pl.Expr:
        return column.diff().over("unit")

    clock, event = pl.col("clock"), pl.col("event")
    tests = [clock.is_null(), step(clock) < 0]
    if timing["timestamp"].count():
        # Local time falls back by an hour each autumn.
        tests.append(step(pl.col("timestamp")) < -_AN_HOUR)
    if timing["event"].count():
        is_handover = (step(_rank()) == -2) & event.is_in(OPENING_EVENTS)
        is_later = (step(pl.col("timestamp")) > 0).fill_null(False)
        tests.append((step(clock) == 0) & (step(_rank()) < 0) & ~is_handover & ~is_later)
        tests.append((event == "failed") & (clock == pl.col(_OPENED)))
    return timing.select(pl.any_horizontal(tests).fill_null(False)).to_series()


@dataclass
class Sorter:
    """Sorts frames that each hold whole units, and sums up what it did."""

    clock: str
    signals: Sequence[str]
    on_restart: str
    place: Place
    is_live: bool = False
    """The rows are a feed so far, where late and repeated readings are ordinary."""
    _moved: int = 0
    _restarts: int = 0
    _guessed: list[str] = field(default_factory=list)
    _first_fall: str = ""

    def sorted(self, frame: pl.DataFrame) -> pl.DataFrame:
        """A unit keeps the SLOTs that it had, so a table that is in order is left as it is."""
        timing = _timing(frame, self.clock)
        timing = timing.with_columns(pl.col(_OPENED).forward_fill().over("unit"))
        suspects = frame["unit"].filter(_out_of_order(timing)).unique()
        if suspects.is_empty():
            return frame
        is_suspect = pl.col("unit").is_in(suspects.implode())
        rows = frame.filter(is_suspect).sort("unit", SLOT, nulls_last=True, maintain_order=True)
        is_shuffled = not self.is_live and _is_shuffled(timing)
        rows = self._in_slots(self._in_time_order(self._with_runs(rows, is_shuffled)))
        merged = pl.concat([frame.filter(~is_suspect), rows], how="diagonal")
        return merged.sort(SLOT, nulls_last=True, maintain_order=True)

    def notes(self) -> list[str]:
        notes = []
        if self._moved:
            notes.append(
                f"sorted by time, which went back at {self._moved:,} rows, first at "
                f"{self._first_fall}: see --order arrival"
            )
        if self._restarts:
            notes.append(f"the clock restarts at {self._restarts:,} replacements")
        if self._guessed:
            did = "began a new life" if self.on_restart == "new-life" else "sorted all the same"
            notes.append(f"{did} at {len(self._guessed):,} restarts. First, {self._guessed[0]}")
        return notes

    def _with_runs(self, frame: pl.DataFrame, is_shuffled: bool) -> pl.DataFrame:
        frame = frame.with_columns(
            pl.lit(None, kind).alias(name)
            for name, kind in (("event", pl.String), ("clock_restarts", pl.Boolean))
            if name not in frame
        )
        columns = self._as_arrays(frame)
        ends = frame["unit"].rle().struct.field("len").cum_sum().to_list()
        found = []
        for start, end in zip([0, *ends], ends, strict=False):
            lives = find_clock_runs(
                Rows(*(column[start:end] for column in columns)), is_shuffled, self.is_live
            )
            if lives.unexplained:
                self._handle_unexplained(frame.slice(start, end - start), lives)
            found.append((start, lives))
        return self._with_lives(frame, found)

    def _as_arrays(self, frame: pl.DataFrame) -> list[np.ndarray]:
        values = [pl.col(name) for name in self.signals] or [pl.lit(None)]
        # Files may hold different signals of one unit, each over the same stretch of time.
        fullest = max(self.signals, key=lambda name: frame[name].count(), default=None)
        has_values = pl.col(fullest).is_not_null() if fullest else pl.col("event").is_null()
        table = frame.with_columns(
            pl.col(self.clock).alias(_KEY),
            _date_beside(self.clock, frame).alias("\x1fstamp"),
            (pl.struct(values).hash() // 4096).cast(pl.Int64).alias("\x1fcontent"),
            (has_values & pl.col(self.clock).is_not_null()).alias("\x1freading"),
            pl.col("event").is_in(OPENING_EVENTS).fill_null(False).alias(_OPENS),
            pl.col("clock_restarts").fill_null(False).alias("\x1fdeclares"),
            pl.col(SLOT).is_null().alias("\x1floose"),
        )
        return [column.to_numpy() for column in table.get_columns()[frame.width :]]

    def _handle_unexplained(self, rows: pl.DataFrame, lives: ClockRuns) -> None:
        """Deal with restarts that no event explains, as the user asked."""
        before, after = (rows.row(int(index), named=True) for index in lives.unexplained[0])
        what = f"goes back from {self._shown(before)} to {self._shown(after)} and starts again"
        if lives.lives_are_mixed:
            what = f"passes {self._shown(after)} and other times twice, with different readings"
        fault = (
            f'{self.place(after[SOURCE], after[ROW])}: the clock of unit "{after["unit"]}" {what}'
        )
        can_split = self.clock == "time" and not lives.lives_are_mixed
        if self.on_restart == "refuse" or (self.on_restart == "new-life" and not can_split):
            split = (
                "If it was replaced there, add a `replaced` event or pass --on-restart new-life. "
            )
            ends = (np.array([row[self.clock]]) for row in (before, after))
            if can_split and np.isfinite(count := rollover_between(*ends)[0]):
                split += f"If the counter rolled over, pass --rollover {count:.12g}. "
            raise InputError(
                f"{fault}. {split if can_split else ''}If these are different units, name them "
                "with --unit-column. If the rows are only out of order, pass --on-restart sort."
            )
        self._guessed += [fault] * len(lives.unexplained)
        if self.on_restart == "sort":
            for before_at, after_at in reversed(lives.unexplained):
                lives.run[lives.run >= lives.run[after_at]] -= (
                    lives.run[after_at] > lives.run[before_at]
                )
            lives.unexplained = []

    def _shown(self, row: dict[str, float]) -> str:
        if self.clock == "time":
            return f"{row['time']:.12g}"
        return f"{datetime.fromtimestamp(row['timestamp'], UTC):%Y-%m-%d %H:%M:%S}"

    def _with_lives(self, frame: pl.DataFrame, found: list[tuple[int, ClockRuns]]) -> pl.DataFrame:
        def rows(pick: Callable[[ClockRuns], Sequence[int]]) -> Ints:
            return np.array([start + i for start, lives in found for i in pick(lives)], np.int64)

        def joined(name: str) -> pl.Series:
            return pl.Series(np.concatenate([getattr(lives, name) for _, lives in found]))

        announced, closing = rows(lambda x: x.announced), rows(lambda x: x.last_of_life)
        silent = rows(lambda lives: [before for before, _ in lives.unexplained])
        self._restarts += len(announced) + len(closing)
        frame = frame.with_columns(
            joined("clock").fill_nan(None).alias(self.clock),
            joined("run").alias(_RUN),
            joined("key").alias(_KEY),
            frame["clock_restarts"].clone().scatter(announced, True),
        )
        self._count_falls(frame)
        # These restarts get a row of their own, after the last reading on the old clock.
        added = frame[np.concatenate([closing, silent])].with_columns(
            *(pl.lit(None, pl.Float64).alias(name) for name in self.signals),
            pl.col(_RUN) + 1,
            pl.lit(None, pl.Int64).alias(SLOT),
            pl.lit(-np.inf).alias(_KEY),
            event=pl.lit("replaced"),
            clock_restarts=True,
        )
        frame = frame.with_columns(frame["event"].clone().scatter(closing, None))
        return pl.concat([frame, added])

    def _count_falls(self, frame: pl.DataFrame) -> None:
        is_placed = pl.col(SLOT).is_not_null() & pl.col(_KEY).is_finite()
        falls = frame.filter(is_placed).filter(pl.col(_KEY).diff().over("unit", _RUN) < 0)
        if falls.height and not self._moved:
            first = falls.sort(SLOT).row(0, named=True)
            self._first_fall = self.place(first[SOURCE], first[ROW])
        self._moved += falls.height

    def _in_time_order(self, frame: pl.DataFrame) -> pl.DataFrame:
        tie = ("unit", _RUN, _KEY)
        frame = frame.sort(tie, maintain_order=True)
        moment = frame.select(pl.struct(tie).rle_id()).to_series()
        is_near = moment.is_duplicated()
        near = frame.with_columns(moment.alias(_MOMENT)).filter(is_near)
        places = np.arange(frame.height)
        places[is_near.to_numpy()] = places[is_near.to_numpy()][_tie_order(near, self.clock)]
        return frame[places].drop(_RUN, _KEY)

    def _in_slots(self, frame: pl.DataFrame) -> pl.DataFrame:
        """Give the sorted rows their unit's slots in turn; a row that had none shares the next."""
        has_slot = frame[SLOT].is_not_null()
        slots = frame.filter(has_slot).select("unit", SLOT).sort("unit", SLOT)[SLOT]
        frame = frame.with_columns(frame[SLOT].clone().scatter(has_slot.arg_true(), slots))
        return frame.with_columns(pl.col(SLOT).backward_fill().forward_fill().over("unit"))


def _tie_order(rows: pl.DataFrame, clock: str) -> Ints:
    """The order of the events and readings within each _MOMENT."""
    opens = pl.col("event").is_in(OPENING_EVENTS).fill_null(False)
    rows = rows.with_columns(
        opens.cum_max().over(_MOMENT).alias(_OPENED), opens.any().over(_MOMENT).alias(_OPENS)
    )
    # What ends a life at the very time that the next begins comes first, with its reading.
    ends = pl.col(_OPENS) & ((pl.col("event") == "failed") | ((_rank() == 2) & ~pl.col(_OPENED)))
    ends = ends.fill_null(False)
    rows = rows.with_columns(_date_beside(clock, rows).alias(_KEY), ends.alias(_ENDS))
    date, is_handover = pl.col(_KEY), pl.col(_ENDS).any().over(_MOMENT)
    since_opening = date - pl.when(opens).then(date).min().over(_MOMENT)
    is_old = (_rank() == 1) & is_handover & (~pl.col(_OPENED) | (since_opening < 0))
    rank = pl.when(_ENDS).then(-1).when(is_old).then(-2).otherwise(_rank())
    # A log may give only the day, so at a handover the dates order nothing but the readings.
    is_dated = date.is_not_null().all().over(_MOMENT) & ~is_handover
    keys = [pl.col(_MOMENT), pl.when(is_dated).then(date), rank, date]
    order = pl.arg_sort_by([k.alias(str(i)) for i, k in enumerate(keys)], maintain_order=True)
    return rows.select(order).to_series().to_numpy().astype(np.int64)


def _is_shuffled(timing: pl.DataFrame) -> bool:
    """Judged over all units, since a few shuffled rows can look like two tidy lives."""
    steps = timing.select(pl.col("clock").diff().over("unit")).to_series()
    falls, rises = int((steps < 0).sum()), int((steps > 0).sum())
    return falls + rises >= 30 and 0.4 < falls / (falls + rises) < 0.6
