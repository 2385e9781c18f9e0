"""A first look at a table of readings: its units, lives and clock, and its best signals."""

from dataclasses import asdict
from typing import Any

import polars as pl

from streamprog.display import iso_date
from streamprog.formats.tables import Table
from streamprog.readings.frame import MAX_MAGNITUDE, OPENING_EVENTS
from streamprog.readings.history import History
from streamprog.signals.ranking import Ranked, rank_signals

_LIFE = "\x1flife"
_OPTIONAL_COLUMNS = pl.DataFrame(schema={"timestamp": float, "event": str})


def inspect_table(table: Table) -> tuple[dict[str, Any], pl.DataFrame]:
    """Facts about the whole table, and a row for each signal with the most promising first."""
    readings = pl.concat([table.readings, _OPTIONAL_COLUMNS], how="diagonal")
    clock = "time" if readings["time"].count() else "timestamp"
    opens = pl.col("event").is_in(OPENING_EVENTS).fill_null(False)
    rows = readings.with_columns(opens.cum_sum().over("unit").alias(_LIFE))
    has_value = pl.any_horizontal(False, *(pl.col(s).is_not_null() for s in table.signals))
    rows = rows.filter(has_value | pl.col("event").is_null())
    distinct = rows.unique(["unit", _LIFE, clock], keep="first", maintain_order=True)
    lives = _histories(distinct, clock, table.signals)
    dates = _range(readings["timestamp"])
    facts = {
        "units": readings["unit"].n_unique(),
        "lives": len(lives),
        "readings": len(rows),
        "readings_a_life": _range(pl.Series([len(life.ages) for life in lives])),
        "repeated_times": len(rows) - len(distinct),
        "time": _range(readings["time"]),
        "dates": dates and list(map(iso_date, dates)),
        "events": dict(readings["event"].drop_nulls().value_counts().sort("event").rows()),
        "set_aside": len(table.rejected),
    }
    return facts, _ranking(rank_signals(lives, table.signals), rows)


def describe(facts: dict[str, Any]) -> list[str]:
    lines = []
    if facts["lives"]:
        least, most = facts["readings_a_life"]
        each = f"{least:,}" if least == most else f"{least:,} to {most:,}"
        lines.append(f"lives: {facts['lives']:,}, with {each} readings each")
    if facts["time"]:
        lines.append("time: {:.10g} to {:.10g}".format(*facts["time"]))
    if facts["dates"]:
        lines.append("dates: {} to {}".format(*facts["dates"]))
    if facts["events"]:
        lines.append("events: " + ", ".join(f"{n:,} {name}" for name, n in facts["events"].items()))
    if facts["repeated_times"]:
        lines.append(f"{facts['repeated_times']:,} rows repeat a unit's time; the first stands")
    return lines


def _histories(rows: pl.DataFrame, clock: str, signals: tuple[str, ...]) -> list[History]:
    """The raw values, split without the engine so that `inspect` compiles no kernel."""
    rows = rows.drop_nulls(clock).sort("unit", _LIFE, clock)
    usable = [pl.when(pl.col(name).abs() <= MAX_MAGNITUDE).then(name) for name in signals]
    times, values = rows[clock].to_numpy(), rows.with_columns(usable).select(signals).to_numpy()
    lengths = rows.group_by("unit", _LIFE, maintain_order=True).len()
    return [
        History(unit, times[end - length : end], values[end - length : end])
        for unit, length, end in zip(
            lengths["unit"], lengths["len"], lengths["len"].cum_sum(), strict=True
        )
    ]


def _ranking(ranked: list[Ranked], rows: pl.DataFrame) -> pl.DataFrame:
    measures = dict.fromkeys(asdict(Ranked("")), pl.Float64) | {"signal": pl.String}
    frame = pl.DataFrame([asdict(each) for each in ranked], measures)
    columns = [rows[each.signal] for each in ranked]
    trend = pl.col("trend")
    return frame.with_columns(
        pl.col(pl.Float64).round(3),
        direction=pl.when(trend > 0).then(pl.lit("up")).when(trend < 0).then(pl.lit("down")),
        missing=pl.Series([column.null_count() for column in columns], dtype=pl.Int64),
        least=pl.Series([column.min() for column in columns], dtype=pl.Float64),
        most=pl.Series([column.max() for column in columns], dtype=pl.Float64),
    )


def _range(values: pl.Series) -> list[Any] | None:
    return [values.min(), values.max()] if values.count() else None
