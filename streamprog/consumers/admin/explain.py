"""The readings, posterior and rules behind a unit's estimate at some time."""

import math
from typing import Any

import polars as pl

from streamprog.consumers.broker.cluster import Cluster
from streamprog.consumers.broker.reader import Reader
from streamprog.consumers.history.partition_history import PartitionHistory, require_archive
from streamprog.consumers.history.placement import Placement
from streamprog.consumers.registry.registry import Registry
from streamprog.engine.alerts.alerting import Alerting
from streamprog.engine.fleet import Fleet
from streamprog.engine.model import Model
from streamprog.engine.unit_estimates import UnitEstimates
from streamprog.errors import InputError
from streamprog.formats.config.config import Config
from streamprog.formats.messages.records import read_record
from streamprog.readings.frame import OFFSET
from streamprog.readings.order import FindLate, late_events

Moment = tuple[str, float]
"""A clock, `time` or `timestamp`, and a number on it."""


def explain(config: Config, unit: str, at: Moment | None, shown: int) -> dict[str, Any]:
    """As the worker saw it then: under that day's model, without work orders still to come."""
    require_archive(config)
    with Registry(config) as registry:
        find_late = config.make_fleet(registry.promoted()).late_rows
    with Cluster(config) as cluster:
        partition = Placement(cluster).of_known(unit)
        past = PartitionHistory.until_now(config, cluster, partition)
        history, offset = _known_at(past, unit, at, find_late)
        alerts = _alerts_sent(config, cluster, partition, unit)
    fleet = config.make_fleet(_model_at(config, partition, offset))
    if fleet.model.preprocessor.peers and offset > -math.inf:
        history = past.of_unit(unit, fleet, None if at is None else int(offset))
    fleet.apply(history[: max(history.height - shown, 0)])
    readings = [_outcome(fleet, row) for row in history.tail(shown).iter_slices(1)]
    if unit not in fleet:
        raise InputError(f'"{unit}" was retired by then. Choose an earlier --at.')
    estimate = fleet.estimates(units=[unit], details=True).row(0, named=True)
    clock, moment = at or ("time", math.inf)
    return {
        "estimate": estimate,
        "readings": readings,
        "counts": fleet.counts,
        "events": _events(history),
        "posterior": None if estimate["status"] == "waiting" else fleet[unit].posterior(),
        "population": fleet.model.parameters,
        "rules": _rules(fleet, unit),
        "alerts": [alert for alert in alerts if (alert[clock] or -math.inf) <= moment][-shown:],
    }


def _known_at(
    past: PartitionHistory, unit: str, at: Moment | None, find_late: FindLate
) -> tuple[pl.DataFrame, float]:
    """The history up to `at` as it then stood, and the offset of its last row."""
    history = past.read([unit], find_late)
    if at is None:
        return history, math.inf
    clock, moment = at
    arrived = past.arrivals([unit]).filter(pl.col(OFFSET).is_in(history[OFFSET].implode()))
    late = late_events(arrived, find_late)
    timely = history.with_row_index("place").filter(~pl.col(OFFSET).is_in(late).fill_null(False))
    if clock not in history.columns or not history[clock].count():
        other = "a date" if clock == "time" else "a number on its own clock"
        raise InputError(f'the readings of "{unit}" have no {clock}. Give --at {other}.')
    timely = timely.filter(pl.col(clock) <= moment)
    if timely.is_empty():
        raise InputError(f'"{unit}" has no reading so early. Choose a later --at.')
    if clock == "time" and "clock_restarts" in timely.columns:
        restarts = pl.col("clock_restarts").fill_null(False).cum_sum()
        timely = timely.filter(restarts == restarts.max())
    # Of the rows at that time, a repeat may have come much later than the first of its kind.
    last = timely.filter(pl.col(clock) == pl.col(clock).max())
    last = last.unique(pl.exclude("place", OFFSET), keep="first", maintain_order=True)
    place, offset = last.select("place", OFFSET).row(-1)
    if offset is None:
        return history[: place + 1], -math.inf
    return past.read([unit], find_late, up_to=offset), offset


def _model_at(config: Config, partition: int, offset: float) -> Model:
    with Registry(config) as registry:
        swaps = registry.version_log.swaps.get(partition)
        if not swaps:
            return registry.promoted()
        since = max((start for start in swaps if start <= offset), default=min(swaps))
        return registry.model(swaps[since].version)


def _alerts_sent(
    config: Config, cluster: Cluster, partition: int, unit: str
) -> list[dict[str, Any]]:
    with Reader(cluster, skip_expired=True) as reader:
        reader.follow(cluster.topics.alerts, partitions=[partition])
        records = (record for record in reader.catch_up() if record.key == unit.encode())
        as_json = config.make_output().as_json
        return [read_record(as_json("alerts", r.value), "an alert") for r in records if r.value]


def _outcome(fleet: Fleet, row: pl.DataFrame) -> dict[str, Any]:
    """Apply one row, and say what became of it and what the RUL then was."""
    before = fleet.counts
    errors = fleet.apply(row, errors=True).errors
    assert errors is not None
    counted = [name for name, count in fleet.counts.items() if count > before[name]]
    given = row.row(0, named=True)
    after = fleet.estimates(units=[given["unit"]])
    held = ["held"] if after["held"].sum() else []
    return {
        **{name: given.get(name) for name in ("time", "timestamp", *fleet.columns)},
        "outcome": ", ".join([*filter(None, [given.get("event")]), *counted, *held]),
        "standardised_error": None if math.isnan(errors[0]) else float(errors[0]),
        "rul_p50": after["rul_p50"].first(),
    }


def _events(history: pl.DataFrame) -> list[dict[str, Any]]:
    if "event" not in history.columns:
        return []
    columns = [name for name in ("time", "timestamp", "event") if name in history.columns]
    return history.drop_nulls("event").select(columns).unique(maintain_order=True).to_dicts()


def _rules(fleet: Fleet, unit: str) -> list[dict[str, Any]]:
    if not fleet.rules:
        return []
    unit_estimates = UnitEstimates(fleet.model, fleet.export([unit]).rows)
    values = Alerting(fleet.rules, fleet.horizon, fleet.name).values(unit_estimates)[0].tolist()
    firing = set(fleet.firing()["rule"])
    return [
        {
            "rule": rule.name,
            "condition": rule.model_dump(exclude_unset=True, exclude={"name", "severity"}),
            "value": None if math.isnan(value) else value,
            "firing": rule.name in firing,
        }
        for rule, value in zip(fleet.rules, values, strict=True)
    ]
