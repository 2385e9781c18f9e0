"""The group that a unit goes with in a history: in a fold of a backtest, and on a partition."""

import polars as pl


def peer_groups(readings: pl.DataFrame, label: str | None) -> dict[str, str]:
    """Each unit's first group, or its own name if it has none. Empty for a model with no peers."""
    if not label:
        return {}
    first = readings.group_by("unit").agg(pl.col(label).cast(pl.String).drop_nulls().first())
    return {unit: group or unit for unit, group in first.rows()}
