"""Fitting without a signal: every row, an event too, shows that its unit ran until then."""

import polars as pl

_MOMENT = {"time": 1e-9, "timestamp": 1e-14}
"""A share of each clock's value that is negligible, and yet survives rounding."""


def with_last_sightings(readings: pl.DataFrame) -> pl.DataFrame:
    """Adds a row just before each replacement, whose own row belongs to the next life."""
    if "event" not in readings.columns:
        return readings
    # With no level to step, a service says only that its unit was running.
    readings = readings.with_columns(pl.col("event").replace("serviced", None))
    is_first = pl.col("unit").is_first_distinct()
    ends_a_life = (pl.col("event") == "replaced") | ((pl.col("event") == "installed") & ~is_first)
    clocks = [
        pl.col(name) - share * pl.col(name).abs()
        for name, share in _MOMENT.items()
        if name in readings.columns
    ]
    numbered = readings.with_row_index(place := "\x1fplace")
    bare = numbered.drop("event", "event_age", "clock_restarts", strict=False)
    parts = [bare.filter(numbered.select(ends_a_life).to_series()).with_columns(clocks), numbered]
    if {"clock_restarts", "time"} <= {*readings.columns}:
        # Only a clock that goes back tells a second life of the same length from a repeated event.
        restarts = numbered["clock_restarts"] & numbered["time"].is_not_null()
        parts.append(bare.filter(restarts).with_columns(time=0.0))
    return (
        pl.concat(parts, how="diagonal").sort(place, maintain_order=True).select(readings.columns)
    )
