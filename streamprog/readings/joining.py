"""Readings frames from several sources as one."""

from collections.abc import Iterable

import polars as pl

from streamprog.readings.frame import OFFSET

_NO_ROWS = pl.DataFrame(schema={"unit": pl.String, "time": pl.Float64, OFFSET: pl.Int64})


def joined(frames: Iterable[pl.DataFrame]) -> pl.DataFrame:
    """Frames end to end. Signals come and go over the years, so their columns may differ."""
    return pl.concat([_NO_ROWS, *frames], how="diagonal_relaxed")
