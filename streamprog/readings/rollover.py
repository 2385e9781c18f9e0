"""A usage counter that reaches its highest count and goes on from 0, while the part stays on."""

import numpy as np
import polars as pl

from streamprog.arrays import Floats
from streamprog.readings.frame import OPENING_EVENTS, SLOT

_USUAL = np.sort(
    [6553.6, 2**15, 2**16, 2**24, 2**31, 2**32, 2**32 / 1e3, *10.0 ** np.arange(3, 10)]
)
_INDEX, _TURNS, _RUN = "\x1findex", "\x1fturns", "\x1frun"


def rollover_between(high: Floats, low: Floats) -> Floats:
    """The usual highest count that makes a short step of going from `high` to `low`, or NaN."""
    count = _USUAL[np.searchsorted(_USUAL, high, "right").clip(max=len(_USUAL) - 1)]
    is_inside = (low >= -count) & (high < count)
    # A signed register goes on from its lowest number.
    count = np.where(low < 0, 2 * count, count)
    return np.where(is_inside & (high - low > 0.9 * count), count, np.nan)


def unrolled(readings: pl.DataFrame, count: float) -> pl.DataFrame:
    """Whole units' rows, with `count` added to their times for each rollover before them."""
    time, is_loose = pl.col("time"), pl.col(SLOT).is_null()
    timed = readings.with_row_index(_INDEX).drop_nulls("time")
    is_dated = "timestamp" in timed and not timed["timestamp"].has_nulls()
    rows = timed.sort("timestamp", maintain_order=True) if is_dated else timed.filter(~is_loose)
    step = time.diff().fill_null(0)
    is_forwards = (step > 0).sum() >= (step < 0).sum()
    # Without dates, a step of over half the count is a late row, or a file that is newest first.
    turns = (step < -count / 2).cast(pl.Int64) - (step > count / 2).cast(pl.Int64) * (not is_dated)
    opens = pl.col("event").is_in(OPENING_EVENTS) if "event" in rows else time.is_null()
    opens = opens.fill_null(False)
    restarts = (step < 0) & (opens | opens.shift(fill_value=False)) & is_forwards
    is_short = step + count <= 3 * step.abs().median()
    rows = rows.with_columns(
        turns.over("unit").alias(_TURNS), (restarts & ~is_short).cum_sum().over("unit").alias(_RUN)
    )
    # A clock that restarts at a replacement counts its rollovers anew.
    so_far = pl.when(pl.int_range(pl.len()) > 0).then(_TURNS).otherwise(0).cum_sum()
    since_first = so_far - so_far.min()
    times = rows.select((time + count * since_first).over("unit", _RUN)).to_series()
    readings = readings.with_columns(readings["time"].clone().scatter(rows[_INDEX], times))
    # An undated event from a table of its own goes to the first turn that the readings cover.
    first, last = time.filter(~is_loose).min(), time.filter(~is_loose).max()
    later = time + count * ((first - time) / count).ceil()
    is_moved = is_loose & (time < first) & (time > 0) & (later <= last) & (not is_dated)
    return readings.with_columns(pl.when(is_moved).then(later).otherwise(time).over("unit"))
