"""The work list and the spares as Prometheus series, for a fleet with a life limit or costs."""

from collections.abc import Iterator

import polars as pl
from prometheus_client.core import Metric
from prometheus_client.registry import Collector

from streamprog.engine.planning.questions import is_dated
from streamprog.serving import listing
from streamprog.serving.listing import PLAN, Subset
from streamprog.serving.metrics import Series, gauge, label_names
from streamprog.serving.planner import Plan
from streamprog.serving.planning import work_list
from streamprog.serving.view import FleetView

_MOST_LABEL_VALUES = 20


class PlanCollector(Collector):
    """Only means are exported, since the workers' ranges cannot be added up."""

    def __init__(self, view: FleetView) -> None:
        self._view, self._fleet = view, {"fleet": view.name}

    def collect(self) -> Iterator[Metric]:
        view = self._view
        if not (view.planner and view.has_policy and (plan := view.planner.plan())):
            return
        snapshot, names = view.snapshot(), label_names(view.labels)
        work = work_list(view, snapshot, Subset())
        overdue = len(work.filter(listing.overdue(view, snapshot, work)))
        yield gauge("units_overdue", "Running units past their time.", [(self._fleet, overdue)])
        rows = work.head(view.options.max_units).select("unit", PLAN, *names).to_dicts()
        labels = [
            {names[name]: row[name] for name in names if row[name]}
            | self._fleet
            | {"unit": row["unit"], "reason": row[PLAN]["reason"]}
            for row in rows
        ]
        for name, column, description in (
            ("unit_replace_in", "replace_in", "Usage left until it should be replaced."),
            ("unit_replace_by_timestamp_seconds", "replace_by", "When it should be replaced."),
        ):
            values = (row[PLAN][column] for row in rows)
            yield gauge(name, description, zip(labels, values, strict=True))
        if is_dated(plan.prospects):
            few = [name for name in names if snapshot.units[name].n_unique() <= _MOST_LABEL_VALUES]
            yield gauge("expected_removals", "Removals expected in a month.", self._months(plan))
            series = [each for name in few for each in self._months(plan, name)]
            yield gauge("expected_removals_by_label", "The same, for a label's values.", series)

    def _months(self, plan: Plan, by: str | None = None) -> Series:
        table = plan.spares(None, None, by, ranges=False)
        months = table.select(pl.col("start").dt.strftime("%Y-%m")).to_series()
        for month, value, mean in zip(months, table[:, 0], table["mean"], strict=True):
            group = {"label": by, "value": value or ""} if by else {}
            yield self._fleet | group | {"month": month}, mean
