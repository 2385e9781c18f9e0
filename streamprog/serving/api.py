"""The read-only JSON API, from which the fleet page gets all its data."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import polars as pl
from pydantic_core import to_json
from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from streamprog.errors import InputError
from streamprog.formats.output import csv_text
from streamprog.serving import listing, planning
from streamprog.serving.listing import FleetQuery, PageQuery, Subset, UnitSelection, UnitsQuery
from streamprog.serving.planning import SparesQuery
from streamprog.serving.snapshot import WRITTEN
from streamprog.serving.unit_charts import unit_charts
from streamprog.serving.view import FleetView
from streamprog.validation import nearest, validated

Query = TypeVar("Query", bound=FleetQuery)


class UnitQuery(FleetQuery):
    """The name is a query parameter, since "a/b" and ".." would not survive in a path."""

    name: str


def build_api(views: Sequence[FleetView], ready: Callable[[], bool]) -> Starlette:
    api = _Api(views, ready)
    routes = [
        Route("/fleets", api.fleets),
        Route("/summary", api.summary),
        Route("/units", api.units),
        Route("/units.csv", api.units_csv),
        Route("/plan", api.plan),
        Route("/plan.csv", api.plan_csv),
        Route("/spares", api.spares),
        Route("/spares.csv", api.spares_csv),
        Route("/peers", api.peers),
        Route("/alerts", api.alerts),
        Route("/unit", api.unit),
        Route("/history", api.history),
    ]
    return Starlette(routes=routes, exception_handlers={HTTPException: _error, InputError: _error})


class _Api:
    def __init__(self, views: Sequence[FleetView], ready: Callable[[], bool]) -> None:
        self._views = {view.name: view for view in views}
        self._ready = ready

    def fleets(self, _: Request) -> Response:
        ready = self._ready()
        return _json({"ready": ready, "fleets": list(map(listing.summary, self._views.values()))})

    def summary(self, request: Request) -> Response:
        return _json(listing.summary(*self._parse(request, Subset)))

    def units(self, request: Request) -> Response:
        view, query = self._parse(request, UnitsQuery)
        snapshot = view.snapshot()
        units = listing.selected(view, snapshot, query)
        page = units.slice(query.offset, query.limit)
        return _json({"total": len(units), "units": listing.unit_records(view, snapshot, page)})

    def units_csv(self, request: Request) -> Response:
        view, query = self._parse(request, UnitSelection)
        snapshot = view.snapshot()
        units = listing.presented(listing.selected(view, snapshot, query), snapshot)
        units = units.with_columns(pl.col("alerts").list.join("; ").replace("", None))
        return _csv(planning.flattened(units), "units.csv")

    def plan(self, request: Request) -> Response:
        view, query = self._parse(request, PageQuery)
        snapshot = view.snapshot()
        work = planning.work_list(view, snapshot, query)
        page = work.slice(query.offset, query.limit)
        counts = {
            "matching": len(listing.within(view, snapshot, query)),
            "total": len(work),
            "failed": len(work.filter(status="failed")),
            "overdue": len(work.filter(listing.overdue(view, snapshot, work))),
        }
        return _json({**counts, "units": listing.unit_records(view, snapshot, page)})

    def plan_csv(self, request: Request) -> Response:
        view, query = self._parse(request, Subset)
        snapshot = view.snapshot()
        work = planning.work_list(view, snapshot, query)
        return _csv(planning.exported(view, snapshot, work), "plan.csv")

    def spares(self, request: Request) -> Response:
        return _json({"spares": planning.spares(*self._parse(request, SparesQuery)).to_dicts()})

    def spares_csv(self, request: Request) -> Response:
        return _csv(planning.spares(*self._parse(request, SparesQuery)), "spares.csv")

    def peers(self, request: Request) -> Response:
        view, query = self._parse(request, UnitQuery)
        return _json({"peers": planning.peers(view, query.name)})

    def alerts(self, request: Request) -> Response:
        view, query = self._parse(request, PageQuery)
        snapshot = view.snapshot()
        alerts = listing.firing(snapshot, listing.within(view, snapshot, query))
        page = alerts[query.offset : query.offset + query.limit]
        return _json({"total": len(alerts), "alerts": list(map(listing.public, page))})

    def unit(self, request: Request) -> Response:
        view, query = self._parse(request, UnitQuery)
        return _json(_record(view, query.name))

    def history(self, request: Request) -> Response:
        view, query = self._parse(request, UnitQuery)
        return _json(unit_charts(view, _record(view, query.name)))

    def _parse(self, request: Request, schema: type[Query]) -> tuple[FleetView, Query]:
        given: dict[str, Any] = dict(request.query_params)
        if keys := [key for key in given if key.startswith("label.")]:
            given["labels"] = {key.removeprefix("label."): given.pop(key) for key in keys}
        query = validated(schema, given, "the query")
        if query.fleet is None:
            return next(iter(self._views.values())), query
        if query.fleet not in self._views:
            hint = nearest(query.fleet, self._views)
            raise HTTPException(404, f'There is no fleet "{query.fleet}". {hint}')
        return self._views[query.fleet], query


def _record(view: FleetView, name: str) -> dict[str, Any]:
    snapshot = view.snapshot()
    found = listing.within(view, snapshot, Subset()).filter(unit=name)
    if found.is_empty():
        raise HTTPException(404, f'There is no unit "{name}" here. It may have been retired.')
    return listing.unit_records(view, snapshot, found)[0] | {"revision": found[WRITTEN][0]}


def _csv(frame: pl.DataFrame, name: str) -> Response:
    # Without the byte-order mark, Excel misreads every name beyond ASCII.
    return Response(
        csv_text(frame).encode("utf-8-sig"),
        media_type="text/csv",
        headers={"Content-Disposition": f'attachment; filename="{name}"'},
    )


def _json(content: object, status: int = 200) -> Response:
    return Response(to_json(content, inf_nan_mode="null"), status, media_type="application/json")


def _error(_: Request, error: Exception) -> Response:
    if isinstance(error, HTTPException):
        return _json({"error": error.detail}, error.status_code)
    return _json({"error": str(error)}, 400)
