"""Choosing, ordering and presenting a fleet's units and alerts, for the API."""

import time
from collections import Counter
from typing import Any, Literal

import polars as pl
from pydantic import Field

from streamprog.display import ISO_FORMAT, LAST_SECOND, iso_date
from streamprog.engine.planning.prospects import PLAN_COLUMNS
from streamprog.engine.spares import expected_failures
from streamprog.engine.unit_estimates import MOMENTS, STATUSES, name_order
from streamprog.errors import InputError
from streamprog.serving.planner import Plan
from streamprog.serving.snapshot import PARTITION, WRITTEN, Alert, Snapshot, severity_rank
from streamprog.serving.view import FleetView
from streamprog.validation import Schema, nearest

PLAN = "_plan"
"""A column of structs, in a fleet with a life limit or costs."""
MOST_LABEL_VALUES = 500
_OUTLOOK_STEPS = 12
_OUTLOOK_HORIZONS = 4


class FleetQuery(Schema):
    fleet: str | None = None


class Subset(FleetQuery):
    """Part of a fleet. In an address, each of `labels` is written `label.NAME=VALUE`."""

    search: str = Field(default="", max_length=1000)
    labels: dict[str, str] = Field(default_factory=dict)


class PageQuery(Subset):
    offset: int = Field(0, ge=0, le=10**9)
    limit: int = Field(50, ge=0, le=10_000)


class UnitSelection(Subset):
    show: Literal[
        "all", "alerting", "overdue", "silent", "failed", "degrading", "healthy", "waiting"
    ] = "all"
    sort: Literal["urgency", "unit", "p_fail", "due", "last_reading"] = "urgency"
    reverse: bool = False


class UnitsQuery(UnitSelection, PageQuery):
    pass


def summary(view: FleetView, subset: Subset | None = None) -> dict[str, Any]:
    snapshot = view.snapshot()
    units = within(view, snapshot, subset or Subset())
    running = units.filter(pl.col("status") != "failed")
    mean, low, high = expected_failures(running["p_fail"].drop_nulls().to_numpy(writable=True))
    alerts, calendar = firing(snapshot, units), snapshot.units["calendar"].any()
    statuses = dict(units["status"].value_counts().rows())
    return {
        "name": view.name,
        "simulated": view.simulated,
        **_freshness(view, snapshot),
        "now": iso(view.now(snapshot)),
        "dated": snapshot.units["timestamp"].count() > 0,
        "family": view.model.family.name,
        "models": units["model"].drop_nulls().unique().sort().to_list(),
        "clock_unit": view.model.document.time_unit if calendar else view.clock_unit,
        "horizon": view.horizon,
        "life_limit": view.life_limit,
        "costs": view.costs,
        "plans": view.planner is not None,
        "peers": view.model.preprocessor.peers,
        "signals": view.model.signals,
        "labels": view.labels,
        "label_values": _label_values(view, snapshot),
        "rules": [rule.name for rule in view.rules],
        "counts": {
            "all": len(units),
            "alerting": len({alert["unit"] for alert in alerts}),
            "overdue": len(units.filter(overdue(view, snapshot, units))),
            "silent": units["silent"].sum(),
            **{status: statuses.get(status, 0) for status in STATUSES[::-1]},
        },
        "alerts_firing": Counter(alert["severity"] for alert in alerts),
        "expected_failures": {"mean": mean, "p05": low, "p95": high},
        "outlook": _outlook(running["rul_p50"], view.horizon),
    }


def _freshness(view: FleetView, snapshot: Snapshot) -> dict[str, Any]:
    """How old the figures are, in seconds, and any reason not to take them for the present."""
    newest, written = snapshot.units.select(
        pl.coalesce("timestamp", "seen").max(), pl.max(WRITTEN)
    ).row(0)
    now, notice = time.time(), view.notice
    if view.planner and view.has_policy:
        notice = notice or view.planner.fault
    if view.workers == 0:
        notice = notice or "No worker is running, so these figures are not being updated."
    if view.live and newest is not None and now - newest > view.options.silent_after:
        notice = notice or "No unit has a recent reading."
    return {
        "notice": notice,
        "live": view.live,
        "workers": view.workers,
        "update_age": written and max(now - written, 0.0),
        "reading_age": max(now - newest, 0.0) if view.live and newest is not None else None,
    }


def _label_values(view: FleetView, snapshot: Snapshot) -> dict[str, list[str]]:
    """Of the labels that have few enough to choose from."""
    found = {name: snapshot.units[name].drop_nulls().unique() for name in view.labels}
    return {
        name: values.to_frame().sort(name_order(pl.first()))[:, 0].to_list()
        for name, values in found.items()
        if len(values) <= MOST_LABEL_VALUES
    }


def _due(units: pl.DataFrame) -> pl.Expr:
    return pl.col(PLAN).struct.field("replace_by") if PLAN in units.columns else pl.col("due_p05")


def overdue(view: FleetView, snapshot: Snapshot, units: pl.DataFrame) -> pl.Expr:
    late = _due(units) < view.now(snapshot)
    if PLAN in units.columns:
        late |= pl.col(PLAN).struct.field("replace_in") == 0
    return (pl.col("status") != "failed") & late


def with_plan(units: pl.DataFrame, plan: Plan | None) -> pl.DataFrame:
    if plan is None or PLAN in units.columns:
        return units
    planned = plan.prospects.units.select("unit", "life", pl.struct(PLAN_COLUMNS).alias(PLAN))
    return units.join(planned, on=["unit", "life"], how="left", maintain_order="left")


def _outlook(medians: pl.Series, horizon: float | None) -> dict[str, Any] | None:
    """How many running units have their median RUL in each bin of the next few horizons."""
    if not horizon:
        return None
    step = horizon * _OUTLOOK_HORIZONS / _OUTLOOK_STEPS
    bins = (medians / step).floor()
    return {"step": step, "units": [(bins == index).sum() for index in range(_OUTLOOK_STEPS)]}


def check_label(view: FleetView, name: str) -> None:
    if name not in view.labels:
        hint = nearest(name, view.labels) or "This fleet has none."
        raise InputError(f'There is no label "{name}". {hint}')


def within(view: FleetView, snapshot: Snapshot, subset: Subset) -> pl.DataFrame:
    """The units of a subset, most urgent first."""
    units = view.ranked(snapshot)
    for name, value in subset.labels.items():
        check_label(view, name)
        units = units.filter(units[name] == value)
    if words := subset.search.lower().split():
        units = _matching(units, ["unit", *view.labels], words)
    return with_plan(units, view.planner.plan() if view.planner and view.has_policy else None)


def selected(view: FleetView, snapshot: Snapshot, selection: UnitSelection) -> pl.DataFrame:
    units = within(view, snapshot, selection)
    if selection.show == "alerting":
        units = units.filter(pl.col("unit").is_in(snapshot.alerting))
    elif selection.show == "overdue":
        units = units.filter(overdue(view, snapshot, units))
    elif selection.show == "silent":
        units = units.filter("silent")
    elif selection.show != "all":
        units = units.filter(status=selection.show)
    order = {
        "unit": name_order(pl.col("unit")),
        "p_fail": -pl.col("p_fail"),
        "due": _due(units),
        "last_reading": -pl.col("last_reading_age"),
        "urgency": pl.when(pl.col("status") != "waiting").then(pl.int_range(pl.len())),
    }[selection.sort]
    return units.sort(order, descending=selection.reverse, nulls_last=True, maintain_order=True)


def _matching(units: pl.DataFrame, columns: list[str], words: list[str]) -> pl.DataFrame:
    """Those with every word in some column. One pass finds them all, however many there are."""
    text = pl.concat_str(columns, separator=" ", ignore_nulls=True).str.to_lowercase()
    distinct = list(set(words))
    found = text.str.extract_many(distinct, overlapping=True).list.n_unique()
    return units.filter(found == len(distinct))


def presented(units: pl.DataFrame, snapshot: Snapshot) -> pl.DataFrame:
    """The public columns, with timestamps as text and the names of each unit's firing rules."""
    rules = [[alert["rule"] for alert in snapshot.alerts_of(unit)] for unit in units["unit"]]
    if PLAN in units.columns:
        date = _as_iso(pl.field("replace_by")).alias("replace_by")
        units = units.with_columns(pl.col(PLAN).struct.with_fields(date))
    return units.drop(PARTITION, WRITTEN, "seen").with_columns(
        *(_as_iso(pl.col(name)).alias(name) for name in MOMENTS),
        alerts=pl.Series(rules, dtype=pl.List(pl.String)),
    )


def unit_records(view: FleetView, snapshot: Snapshot, units: pl.DataFrame) -> list[dict[str, Any]]:
    records = presented(units, snapshot).to_dicts()
    for record in records:
        record["labels"] = {name: record.pop(name) for name in view.labels}
        record["plan"] = record.pop(PLAN, None)
        record["alerts"] = [public(alert) for alert in snapshot.alerts_of(record["unit"])]
    return records


def firing(snapshot: Snapshot, units: pl.DataFrame) -> list[Alert]:
    """The alerts of these units: the most severe first, and then in their order."""
    alerting = units["unit"].filter(units["unit"].is_in(snapshot.alerting))
    alerts = [alert for unit in alerting for alert in snapshot.alerts_of(unit)]
    return sorted(alerts, key=severity_rank)


def public(alert: Alert) -> Alert:
    shown = {key: alert.get(key) for key in ("id", "unit", "life", "rule", "severity", "reason")}
    return shown | {"fired": iso(alert.get("timestamp"))}


def iso(seconds: float | None) -> str | None:
    return iso_date(seconds) if seconds is not None and 0 <= seconds <= LAST_SECOND else None


def _as_iso(column: pl.Expr) -> pl.Expr:
    seconds = pl.when(column.is_between(0, LAST_SECOND)).then(column)
    return pl.from_epoch(seconds.cast(pl.Int64)).dt.strftime(ISO_FORMAT)
