"""Choosing, ordering and presenting a fleet's units and alerts, for the API."""

from collections import Counter
from typing import Any, Literal

import polars as pl
from pydantic import Field

from streamprog.display import ISO_FORMAT, LAST_SECOND, iso_date
from streamprog.engine.spares import expected_failures
from streamprog.engine.unit_estimates import MOMENTS
from streamprog.serving.snapshot import PARTITION, Alert, Snapshot, severity_rank
from streamprog.serving.view import FleetView
from streamprog.validation import Schema

_OUTLOOK_STEPS = 12
_OUTLOOK_HORIZONS = 4


class FleetQuery(Schema):
    fleet: str | None = None


class PageQuery(FleetQuery):
    offset: int = Field(0, ge=0, le=10**9)
    limit: int = Field(50, ge=0, le=10_000)


class UnitSelection(FleetQuery):
    search: str = Field("", max_length=1000)
    show: Literal["all", "alerting", "silent", "failed", "degrading", "healthy", "waiting"] = "all"
    sort: Literal["urgency", "unit", "p_fail", "due", "last_reading"] = "urgency"


class UnitsQuery(UnitSelection, PageQuery):
    pass


def summary(view: FleetView) -> dict[str, Any]:
    snapshot = view.snapshot()
    units = view.ranked(snapshot)
    running = units.filter(pl.col("status") != "failed")
    mean, low, high = expected_failures(running["p_fail"].drop_nulls().to_numpy(writable=True))
    alerts = sorted(snapshot.alerts.values(), key=severity_rank)
    calendar = units["calendar"].any()
    return {
        "name": view.name,
        "simulated": view.simulated,
        "notice": view.notice,
        "now": iso(view.now(snapshot)),
        "family": view.model.family.name,
        "models": units["model"].drop_nulls().unique().sort().to_list(),
        "clock_unit": view.model.document.time_unit if calendar else view.options.clock_unit,
        "horizon": view.horizon,
        "labels": view.labels,
        "rules": [rule.name for rule in view.rules],
        "counts": {
            "all": len(units),
            "alerting": len(snapshot.alerting),
            "silent": units["silent"].sum(),
            **snapshot.status_counts,
        },
        "alerts_firing": Counter(alert["severity"] for alert in alerts),
        "expected_failures": {"mean": mean, "p05": low, "p95": high},
        "outlook": _outlook(running["rul_p50"], view.horizon),
    }


def _outlook(medians: pl.Series, horizon: float | None) -> dict[str, Any] | None:
    """How many running units have their median RUL in each bin of the next few horizons."""
    if not horizon:
        return None
    step = horizon * _OUTLOOK_HORIZONS / _OUTLOOK_STEPS
    bins = (medians / step).floor()
    return {"step": step, "units": [(bins == index).sum() for index in range(_OUTLOOK_STEPS)]}


def selected(view: FleetView, snapshot: Snapshot, selection: UnitSelection) -> pl.DataFrame:
    units = view.ranked(snapshot)
    if selection.show == "alerting":
        units = units.filter(pl.col("unit").is_in(snapshot.alerting))
    elif selection.show == "silent":
        units = units.filter("silent")
    elif selection.show != "all":
        units = units.filter(status=selection.show)
    if words := selection.search.lower().split():
        units = _matching(units, ["unit", *view.labels], words)
    order = {
        "unit": pl.col("unit"),
        "p_fail": -pl.col("p_fail"),
        "due": pl.col("due_p05"),
        "last_reading": -pl.col("last_reading_age"),
    }.get(selection.sort)
    return units if order is None else units.sort(order, nulls_last=True, maintain_order=True)


def _matching(units: pl.DataFrame, columns: list[str], words: list[str]) -> pl.DataFrame:
    """Those with every word in some column. One pass finds them all, however many there are."""
    text = pl.concat_str(columns, separator=" ", ignore_nulls=True).str.to_lowercase()
    distinct = list(set(words))
    found = text.str.extract_many(distinct, overlapping=True).list.n_unique()
    return units.filter(found == len(distinct))


def presented(units: pl.DataFrame, snapshot: Snapshot) -> pl.DataFrame:
    """The public columns, with timestamps as text and the names of each unit's firing rules."""
    rules = [[alert["rule"] for alert in snapshot.alerts_of(unit)] for unit in units["unit"]]
    return units.drop(PARTITION, "seen").with_columns(
        *map(_as_iso, MOMENTS), alerts=pl.Series(rules, dtype=pl.List(pl.String))
    )


def unit_records(view: FleetView, snapshot: Snapshot, units: pl.DataFrame) -> list[dict[str, Any]]:
    records = presented(units, snapshot).to_dicts()
    for record in records:
        record["labels"] = {name: record.pop(name) for name in view.labels}
        record["alerts"] = [public(alert) for alert in snapshot.alerts_of(record["unit"])]
    return records


def firing(snapshot: Snapshot) -> list[Alert]:
    """The most severe first, and then the most urgent."""
    alerting = snapshot.ranked["unit"].filter(snapshot.ranked["unit"].is_in(snapshot.alerting))
    alerts = [alert for unit in alerting for alert in snapshot.alerts_of(unit)]
    return sorted(alerts, key=severity_rank)


def public(alert: Alert) -> Alert:
    shown = {key: alert.get(key) for key in ("id", "unit", "life", "rule", "severity", "reason")}
    return shown | {"fired": iso(alert.get("timestamp"))}


def iso(seconds: float | None) -> str | None:
    return iso_date(seconds) if seconds is not None and 0 <= seconds <= LAST_SECOND else None


def _as_iso(column: str) -> pl.Expr:
    seconds = pl.when(pl.col(column).is_between(0, LAST_SECOND)).then(column)
    return pl.from_epoch(seconds.cast(pl.Int64)).dt.strftime(ISO_FORMAT).alias(column)
