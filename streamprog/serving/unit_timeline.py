"""A unit's present life so far, from a replay of its history, thinned to what a chart can show."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from streamprog.arrays import Bools
from streamprog.engine.fleet import Fleet
from streamprog.readings.frame import OPENING_EVENTS, SECONDS_IN
from streamprog.serving.listing import iso
from streamprog.serving.snapshot import COLUMNS, Alert
from streamprog.serving.view import UnitHistory

AS_READ = " as read"
"""Follows a signal's name, which may also be that of a column of ours."""
_POINTS = 800
_STOPS = 60
_EVENTS = 200
_OPTIONAL_COLUMNS = pl.DataFrame(
    schema={"time": float, "timestamp": float, "event": str, "finding": str}
)
_EVENT_KEYS = ("event", "time", "timestamp", "life", "age", "rule", "severity", "reason", "finding")


class UnitTimeline(NamedTuple):
    estimates: pl.DataFrame
    levels: pl.DataFrame
    """`channel`, `age` and `level`."""
    readings: pl.DataFrame
    """`age`, and the signals as they were read."""
    events: list[dict[str, Any]]
    """Of all its lives, alerts included, oldest first."""


def timeline_of(history: UnitHistory, unit: str, life: int) -> UnitTimeline:
    fleet, readings = history.fleet, history.readings
    kept = pl.DataFrame(schema=COLUMNS) if history.estimates is None else history.estimates
    kept = _drawable(kept.filter(life=life))
    if fleet is None or readings is None or readings.is_empty():
        return UnitTimeline(kept, kept, pl.DataFrame(), _in_order([], history.alerts or ()))
    readings = pl.concat([_OPTIONAL_COLUMNS, readings], how="diagonal_relaxed")
    applied = fleet.apply(readings, estimates=_rows_worth_estimating(readings))
    assert applied.estimates is not None
    # Lives are counted from the start of the history, which may be later than the unit's own.
    replayed_life = fleet[unit].life if unit in fleet else life
    estimates = _drawable(applied.estimates.filter(life=replayed_life))
    preprocessor = fleet.model.preprocessor
    several = len(preprocessor.channels) > 1 and not preprocessor.stage.has_own_units
    alerts = [a.to_dict() for a in applied.alerts] if history.alerts is None else history.alerts
    levels = _every_level(fleet, readings, estimates) if several else estimates
    since = kept.filter(pl.col("age") > (estimates["age"].max() or 0.0))
    return UnitTimeline(
        pl.concat([estimates, since], how="diagonal"),
        pl.concat([levels, since], how="diagonal"),
        _as_read(readings, estimates, fleet.model.signals),
        _in_order(
            _events(readings, applied.estimates, life - replayed_life, preprocessor.time_unit),
            alerts,
        ),
    )


def _drawable(estimates: pl.DataFrame) -> pl.DataFrame:
    return estimates.filter(pl.col("status") != "waiting").drop_nulls("age")


def _rows_worth_estimating(readings: pl.DataFrame) -> Bools:
    """The events, and an even spread over the whole history and over its last life."""
    wanted: Bools = readings["event"].is_not_null().to_numpy(writable=True)
    beginnings = readings["event"].is_in(OPENING_EVENTS).arg_true()
    for first in (0, *beginnings.tail(1)):
        wanted[np.linspace(first, len(wanted) - 1, _POINTS).astype(int)] = True
    return wanted


def _every_level(like: Fleet, readings: pl.DataFrame, estimates: pl.DataFrame) -> pl.DataFrame:
    """An estimate shows one channel, so the others are sampled during a second replay."""
    if estimates.is_empty():
        return estimates
    fleet = Fleet(like.model, **like.options.model_dump())
    stops = np.unique(np.linspace(0, len(estimates) - 1, _STOPS).astype(int))
    levels, done = [estimates.select("channel", "level", "age").clear()], 0
    for unit, row, age in estimates[stops].select("unit", "row", "age").iter_rows():
        fleet.apply(readings[done : row + 1])
        done = row + 1
        if unit in fleet and fleet[unit].status in ("healthy", "degrading"):
            now = fleet[unit].forecast([0.0])
            levels.append(now.select("channel", level="level_p50", age=pl.lit(age, pl.Float64)))
    return pl.concat(levels)


def _as_read(
    readings: pl.DataFrame, estimates: pl.DataFrame, signals: Iterable[str]
) -> pl.DataFrame:
    first_row = estimates["row"].min()
    values = readings[first_row if isinstance(first_row, int) else 0 :].select(
        *(pl.selectors.by_name(name, require_all=False).fill_nan(None) for name in signals),
        time=pl.coalesce("time", "timestamp"),
    )
    # Of several values at one time the first counts, as in the engine.
    firsts = values.group_by("time").agg(pl.all().drop_nulls().first())
    firsts = firsts.select("time", pl.exclude("time").name.suffix(AS_READ))
    return estimates.select("time", "age").join(firsts, on="time").drop("time")


def _events(
    readings: pl.DataFrame, estimates: pl.DataFrame, lives_missed: int, time_unit: str
) -> list[Alert]:
    """The events that changed the unit, and so have an estimate: a repeated one has none."""
    row = pl.int_range(pl.len())
    events = readings.select("event", "timestamp", "finding", stated="time", row=row)
    # An estimate has the age of the last reading, which a service or a sensor swap may follow.
    since_reading = pl.when(~pl.col("event").is_in(OPENING_EVENTS)).then(
        pl.when("calendar")
        .then((pl.col("timestamp") - pl.col("time")) / SECONDS_IN[time_unit])
        .otherwise(pl.col("stated") - pl.col("time"))
    )
    return (
        events.drop_nulls("event")
        .join(
            estimates.select("row", "life", "age", "time", "calendar"),
            on="row",
            maintain_order="left",
        )
        .with_columns(pl.col("age") + since_reading.fill_null(0.0).clip(lower_bound=0.0))
        .with_columns(pl.col("life") + lives_missed, time=pl.coalesce("stated", "time"))
        .to_dicts()
    )


def _in_order(events: list[Alert], alerts: Iterable[Alert]) -> list[dict[str, Any]]:
    merged = [*events, *(alert | {"event": alert["state"]} for alert in alerts)]
    merged.sort(key=lambda event: (event["life"], event["time"] or 0.0))
    if all(event["timestamp"] is not None for event in merged):
        merged.sort(key=lambda event: event["timestamp"])
    return [
        {key: event.get(key) for key in _EVENT_KEYS} | {"timestamp": iso(event["timestamp"])}
        for event in merged[-_EVENTS:]
    ]
