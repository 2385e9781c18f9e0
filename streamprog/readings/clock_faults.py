"""Where a unit's times do not fit its other times, or its dates. Each search gives one row."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from streamprog.arrays import Floats
from streamprog.readings.frame import OPENING_EVENTS
from streamprog.readings.rollover import rollover_between

Row = dict[str, Any]

_HOUR, _DAY, _YEAR = 3600.0, 86_400.0, 365 * 86_400.0
_FAR = 10.0
"""This many times the usual step."""
_PLACES_LOOKED_AT = 200
_READ_ON = 5
"""Readings after a failure that it takes to judge them."""
_LIFE, _AFTER = "\x1flife", "\x1fafter"


class Timelines:
    """Each life's readings in the order of their dates, or else as they came."""

    def __init__(self, readings: pl.DataFrame) -> None:
        kinds = {"time": pl.Float64, "timestamp": pl.Float64, "event": pl.String}
        rows = readings.with_columns(
            pl.lit(None, kinds[n]).alias(n) for n in kinds if n not in readings
        )
        is_reading, opens = pl.col("event").is_null(), pl.col("event").is_in(OPENING_EVENTS)
        self.is_dated = rows["timestamp"].count() > 0.9 * rows.height
        order = [pl.col("timestamp"), is_reading, pl.col("time")] if self.is_dated else []
        rows = rows.drop_nulls("timestamp") if self.is_dated else rows
        self._all = rows.sort(pl.col("unit").hash(), *order, maintain_order=True)
        is_new = pl.col("unit").ne_missing(pl.col("unit").shift()) | opens.fill_null(False)
        self._lives = self._all.select(is_new.cum_sum()).to_series().to_numpy()
        self._places = np.flatnonzero(self._all["event"].is_null().to_numpy())
        self._life = self._lives[self._places]
        self._times, self._dates = (self._all[n].to_numpy()[self._places] for n in list(kinds)[:2])
        self._steps, self._gaps = self._to_next(self._times), self._to_next(self._dates)

    def rollover(self) -> tuple[Row, Row, float] | None:
        """The readings on either side of one, and the count at which it comes."""
        ends = np.array([self._times[:-1], self._times[1:]])
        counts = rollover_between(ends.max(axis=0), ends.min(axis=0))
        for at in np.flatnonzero(np.isfinite(counts + self._steps[:-1]))[:_PLACES_LOOKED_AT]:
            times = self._times[self._life == self._life[at]]
            spaces = np.diff(np.unique(times))
            usual, step = float(np.median(spaces)), self._steps[at]
            is_newest_first = not self.is_dated and np.median(np.diff(times)) < 0
            # Files out of order leave no stretch of the counter uncovered.
            is_apart = self.is_dated or spaces.max() > _FAR * usual
            if (
                (step > 0) == is_newest_first
                and is_apart
                and counts[at] - abs(step) <= _FAR * usual
            ):
                high, low = (at, at + 1) if step < 0 else (at + 1, at)
                return self._row(high), self._row(low), float(counts[at])
        return None

    def mistyped_time(self) -> Row | None:
        """A reading whose usage does not lie between those of the dates before and after it."""
        if not self.is_dated or not (self._steps > 0).any():
            return None
        steps, gaps = (np.append(values, np.nan) for values in (self._steps, self._gaps))
        falls = np.flatnonzero(steps < -self._usual_step / 2)
        for at in falls[:_PLACES_LOOKED_AT]:
            # Local time repeats an hour each autumn, and the two passes then sort into each other.
            if gaps[at] <= _HOUR and (gaps[at - 1] == 0 or np.sum(abs(falls - at) <= 3) > 1):
                continue
            if steps[at - 1] + steps[at] >= 0:
                return self._row(at)
            if not steps[at] + steps[at + 1] < 0:
                return self._row(at + 1)
        with np.errstate(all="ignore"):
            at = _far_above_all(self._steps, _FAR)
            is_fast = at is not None and at == _far_above_all(self._steps / self._gaps, _FAR / 2)
        return self._row(self._odd_end(at)) if at is not None and is_fast else None

    def mistyped_date(self) -> Row | None:
        """A reading that years part from the rest of its life."""
        at = _far_above_all(self._gaps, _FAR**2)
        return self._row(self._odd_end(at)) if at is not None and self._gaps[at] > _YEAR else None

    def counts_a_second(self) -> float:
        """The least that usage can have gained in each second of the calendar, in a usual step."""
        is_step = np.isfinite(self._steps + self._gaps)
        if is_step.sum() < 2 or not self._gaps[is_step].any():
            return 0.0
        coarseness = max(size * (not (self._dates % size).any()) for size in (1, 60, _HOUR, _DAY))
        life, steps = self._life[is_step], self._steps[is_step].clip(min=0)
        gains, spans = np.bincount(life, steps), np.bincount(life, self._gaps[is_step])
        return float(np.median(gains[spans > 0] / (spans[spans > 0] + coarseness)))

    def early_opening(self, signals: Sequence[str], zone: str | None) -> Row | None:
        """A replacement at midnight, on a day whose first reading is still the old part's."""
        if not self.is_dated or len(self._places) == self._all.height:
            return None
        moment = pl.from_epoch(pl.col("timestamp").clip(-1e10, 1e10)).dt.replace_time_zone("UTC")
        local = moment.dt.convert_time_zone(zone or "UTC")
        is_bare = pl.col("event").is_in(OPENING_EVENTS) & (local.dt.time() == pl.time(0))
        is_bare &= pl.col("unit") == pl.col("unit").shift()
        for place in self._all.select(is_bare.arg_true()).to_series()[:_PLACES_LOOKED_AT]:
            event, life = self._all.row(place, named=True), self._lives[place]
            start, first, end = np.searchsorted(self._life, [life - 1, life, life + 1])
            if first < end and 0 < self._dates[first] - event["timestamp"] < _DAY:
                rows = self._all[self._places[start : first + 1]]
                verdicts = {_goes_on(rows[name].to_numpy()) for name in signals}
                if True in verdicts and False not in verdicts:
                    return event
        return None

    @cached_property
    def _usual_step(self) -> float:
        return float(np.median(self._steps[self._steps > 0]))

    def _to_next(self, values: Floats) -> Floats:
        """NaN at each life's last reading."""
        is_inside = np.diff(self._life, append=0) == 0
        return np.where(is_inside, np.diff(values, append=np.nan), np.nan)

    def _odd_end(self, step: int) -> int:
        """Of a step's two readings, the one with fewer of the life's readings on its side."""
        life = np.flatnonzero(self._life == self._life[step])
        return step + int(step - life[0] >= life[-1] - step - 1)

    def _row(self, at: int) -> Row:
        return self._all.row(int(self._places[at]), named=True)


def unreplaced_failures(readings: pl.DataFrame, signals: Sequence[str]) -> list[Row]:
    """Failures after which a signal is back where its life began. Rows must be in time order."""
    if "event" not in readings or not (readings["event"] == "failed").any():
        return []
    event = pl.col("event")
    ends = event.is_in([*OPENING_EVENTS, "cleared"]).fill_null(False)
    rows = readings.with_columns(ends.cum_sum().over("unit").alias(_LIFE))
    rows = rows.with_columns(event.eq_missing("failed").cum_max().over("unit", _LIFE).alias(_AFTER))
    is_read_on = (pl.col(_AFTER) & event.is_null()).sum().over("unit", _LIFE) >= _READ_ON
    found = []
    for life in rows.filter(is_read_on).partition_by("unit", _LIFE)[:_PLACES_LOOKED_AT]:
        before, after = life.filter(~pl.col(_AFTER)), life.filter(_AFTER)
        verdicts = {
            _goes_on(np.append(before[name].to_numpy(), np.median(soon.to_numpy())))
            for name in signals
            if len(soon := after[name].head(_READ_ON + 1).drop_nulls())
        }
        if False in verdicts:
            found.append(after.row(0, named=True))
    return found


def _far_above_all(values: Floats, factor: float) -> int | None:
    places = np.flatnonzero(np.isfinite(values) & (values > 0))
    if len(places) < 4:
        return None
    second, first = places[np.argpartition(values[places], -2)[-2:]]
    return int(first) if values[first] > factor * values[second] else None


def _goes_on(values: Floats) -> bool | None:
    """Whether the last value is nearer to the others' end than to their start, if they drift."""
    life, new = values[:-1][np.isfinite(values[:-1])], values[-1]
    if len(life) < 2 or np.isnan(new):
        return None
    few = min(len(life) // 8 + 1, 5)
    start, end, steps = np.median(life[:few]), np.median(life[-few:]), np.diff(life)
    if abs(end - start) <= max(np.ptp(life) / 2, 4 * np.median(abs(steps - np.median(steps)))):
        return None
    return bool(abs(new - end) < abs(new - start))
