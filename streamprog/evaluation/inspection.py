"""A first look at a table of readings: its units, lives and clock, and its best signals."""

from dataclasses import asdict
from typing import Any

import polars as pl

from streamprog.display import iso_date
from streamprog.formats.tables import Table
from streamprog.readings.frame import FINDING, MAX_MAGNITUDE, OPENING_EVENTS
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
    endings = _endings(rows)
    has_value = pl.any_horizontal(False, *(pl.col(s).is_not_null() for s in table.signals))
    rows = rows.filter(has_value | pl.col("event").is_null())
    distinct = rows.unique(["unit", _LIFE, clock], keep="first", maintain_order=True)
    lives = _histories(distinct, clock, table.signals, endings)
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
    ranking = _ranking(rank_signals(lives, table.signals), rows)
    if "failed" in endings.values() or "defect" in endings.values():
        ranking = _by_warning(ranking, lives, table.signals)
    return facts | {"mostly_healthy": "warned" in ranking.columns}, ranking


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
    if facts["mostly_healthy"]:
        lines.append("most lives stay healthy, so signals are ranked by the warning that they give")
    if facts["repeated_times"]:
        lines.append(f"{facts['repeated_times']:,} rows repeat a unit's time; the first stands")
    return lines


def _endings(rows: pl.DataFrame) -> dict[tuple[str, int], str]:
    """For the lives that ended in either, "failed" or the workshop's finding."""
    endings = {}
    if rows.schema.get(FINDING) == pl.String:
        found = rows.filter(pl.col("event") == "replaced").drop_nulls(FINDING)
        said = found.select("unit", _LIFE, pl.col(FINDING).str.to_lowercase()).rows()
        endings = {(unit, life - 1): finding for unit, life, finding in said}
    failed = rows.filter(pl.col("event") == "failed").select("unit", _LIFE).rows()
    return endings | dict.fromkeys(failed, "failed")


def _by_warning(
    ranking: pl.DataFrame, lives: list[History], signals: tuple[str, ...]
) -> pl.DataFrame:
    """Trends over whole lives say nothing where few lives wear, and the weather would win."""
    from streamprog.fitting.screening import rank_by_warning

    if not (ranked := rank_by_warning(lives, signals)):
        return ranking
    rows = [
        (
            one.signal,
            round(one.warned, 3),
            round(one.lead - 1, 1),
            "up" if one.weights[one.signal] > 0 else "down",
        )
        for one in ranked
    ]
    found = pl.DataFrame(rows, ["signal", "warned", "lead", "direction"], orient="row")
    return found.join(ranking.drop("direction"), "signal", maintain_order="left")


def _histories(
    rows: pl.DataFrame, clock: str, signals: tuple[str, ...], endings: dict[tuple[str, int], str]
) -> list[History]:
    """The raw values, split without the engine so that `inspect` need not compile it."""
    rows = rows.drop_nulls(clock).sort("unit", _LIFE, clock)
    usable = [pl.when(pl.col(name).abs() <= MAX_MAGNITUDE).then(name) for name in signals]
    times, values = rows[clock].to_numpy(), rows.with_columns(usable).select(signals).to_numpy()
    lengths = rows.group_by("unit", _LIFE, maintain_order=True).len()
    lives = []
    for (unit, life, length), end in zip(lengths.rows(), lengths["len"].cum_sum(), strict=True):
        own, ending = slice(end - length, end), endings.get((unit, life))
        failed_at = float(times[end - 1]) if ending == "failed" else None
        lives.append(History(unit, times[own], values[own], failed_at, finding=ending))
    return lives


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
