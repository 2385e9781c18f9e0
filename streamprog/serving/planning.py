"""The work list and the spares of part of a fleet, for the API."""

from typing import Any

import polars as pl
from pydantic import Field
from starlette.exceptions import HTTPException

from streamprog.display import ISO_FORMAT
from streamprog.engine.planning.prospects import PLAN_COLUMNS
from streamprog.engine.planning.questions import MOST_MONTHS
from streamprog.errors import InputError
from streamprog.serving import listing
from streamprog.serving.listing import PLAN, Subset
from streamprog.serving.planner import Plan
from streamprog.serving.snapshot import Snapshot
from streamprog.serving.view import FleetView

_MOST_PEERS = 50


class SparesQuery(Subset):
    months: int | None = Field(None, ge=1, le=MOST_MONTHS)
    by: str | None = None


def work_list(view: FleetView, snapshot: Snapshot, subset: Subset) -> pl.DataFrame:
    """The units that are to be replaced at some time, by date where there is one."""
    units = listing.with_plan(listing.within(view, snapshot, subset), _plan(view))
    field = pl.col(PLAN).struct.field
    order = [field("replace_in") > 0, field("replace_by"), field("replace_in")]
    units = units.filter(field("reason").is_not_null())
    return units.sort(pl.col("status") != "failed", *order, nulls_last=True, maintain_order=True)


def exported(view: FleetView, snapshot: Snapshot, work: pl.DataFrame) -> pl.DataFrame:
    flat = flattened(listing.presented(work, snapshot))
    return flat.select(*dict.fromkeys(("unit", *PLAN_COLUMNS, *view.labels)))


def flattened(units: pl.DataFrame) -> pl.DataFrame:
    """With any plan in columns of its own, ahead of labels of the same names."""
    if PLAN not in units.columns:
        return units
    return units.drop(PLAN_COLUMNS, strict=False).unnest(PLAN)


def spares(view: FleetView, query: SparesQuery) -> pl.DataFrame:
    snapshot = view.snapshot()
    units = listing.within(view, snapshot, query)
    if query.by is not None:
        listing.check_label(view, query.by)
        if units[query.by].n_unique() > listing.MOST_LABEL_VALUES:
            raise InputError(f'"{query.by}" has too many values to list. Narrow the search.')
    chosen = None if len(units) == len(snapshot.units) else frozenset(units["unit"])
    table = _plan(view).spares(chosen, query.months, query.by)
    return table.with_columns(pl.col(pl.Datetime).dt.strftime(ISO_FORMAT))


def peers(view: FleetView, unit: str) -> list[dict[str, Any]] | None:
    """The units that this one is compared with, most urgent first."""
    plan = view.planner.plan() if view.planner and view.model.preprocessor.peers else None
    if plan is None:
        return None
    units, snapshot = plan.prospects.units, view.snapshot()
    group = units.filter(unit=unit).select("peer_group")
    names = units.join(group, on="peer_group").filter(pl.col("unit") != unit)["unit"]
    found = view.ranked(snapshot).filter(pl.col("unit").is_in(names.implode()))
    return listing.unit_records(view, snapshot, found.head(_MOST_PEERS))


def _plan(view: FleetView) -> Plan:
    if view.planner is None:
        raise HTTPException(
            404, "A worker plans only with a life_limit or [costs]. streamprog serve always does."
        )
    if (plan := view.planner.plan()) is None:
        raise HTTPException(503, view.planner.fault)
    return plan
