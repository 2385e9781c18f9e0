"""A fleet's snapshot as Prometheus series, for the whole fleet and for its most urgent units."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

import polars as pl
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector
from prometheus_client.utils import floatToGoString

from streamprog.serving.snapshot import Snapshot
from streamprog.serving.view import FleetView

Series = Iterable[tuple[dict[str, str], float | None]]

_TAKEN_LABELS = {
    "fleet", "unit", "status", "rule", "severity", "percentile", "condition", "partition",
    "instance", "job", "pod", "namespace", "alertname", "le", "quantile",
    "container", "endpoint",
}  # fmt: skip
_UNIT_GAUGES = {
    "unit_failure_probability": ("p_fail", "Probability of failure within the horizon."),
    "unit_level": ("level", "The level of the channel likeliest to fail, in its own units."),
    "unit_threshold": ("threshold", "The failure threshold of that channel."),
    "unit_last_reading_age_seconds": ("last_reading_age", "Time since the last reading."),
    "unit_idle": ("idle", "1 if the last reading was taken while the unit was not running."),
}


def gauge(name: str, description: str, series: Series) -> Metric:
    """A gauge family without its unknown values, which as NaN would make every sum NaN."""
    family = GaugeMetricFamily(f"streamprog_{name}", description)
    for labels, value in series:
        if value is not None:
            family.add_sample(family.name, labels, float(value))
    return family


def label_names(columns: Sequence[str]) -> dict[str, str]:
    """For each label column, a name that Prometheus accepts and that nothing else uses."""
    names: dict[str, str] = {}
    for column in columns:
        words = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", column).lower()
        name = re.sub(r"[^a-z0-9]+", "_", words).strip("_")
        while not name[:1].isalpha() or name in _TAKEN_LABELS or name in names.values():
            name = f"label_{name}"
        names[column] = name
    return names


class FleetCollector(Collector):
    """Reads one snapshot a scrape, so that the partitions owned and their alerts always agree."""

    def __init__(self, view: FleetView) -> None:
        self._view = view
        self._fleet = {"fleet": view.name}
        self._label_names = {"unit": "unit", **label_names(view.labels)}

    def collect(self) -> Iterator[Metric]:
        snapshot = self._view.snapshot()
        units = self._view.ranked(snapshot)
        urgent = pl.int_range(pl.len()) < self._view.options.max_units
        alerting = ~urgent & pl.col("unit").is_in(snapshot.alerting)
        room = alerting.cum_sum() <= self._view.options.max_alerting_units
        exported = units.filter(urgent | (alerting & room))
        unseen = [(self._fleet, units.select((alerting & ~room).sum()).item())]
        yield gauge(
            "units_alerting_omitted", "Units with an alert that the caps leave out.", unseen
        )
        yield from self._totals(units, len(exported))
        yield from self._breakdowns(snapshot, units)
        yield self._histogram(units)
        yield from self._unit_series(exported, snapshot)
        yield self._silent_series(units)

    def _totals(self, units: pl.DataFrame, exported: int) -> Iterator[Metric]:
        view, cap = self._view, self._view.options.max_units
        running = units.filter(pl.col("status") != "failed")
        for name, description, value in (
            ("units_exported", "Units that have series of their own.", exported),
            ("units_omitted", "Units left out by the cap.", len(units) - exported),
            ("units_cap", "How many of the most urgent units are exported.", cap),
            ("units_silent", "Running units with no recent reading.", units["silent"].sum()),
            ("units_idle", "Units that are not running.", units["idle"].sum()),
            ("units_holding", "Units with a reading held back.", (units["held"] > 0).sum()),
            ("expected_failures", "Failures expected within the horizon.", running["p_fail"].sum()),
            ("horizon", "The horizon, on the fleet's own clock.", view.horizon),
            ("alert_rules", "Alert rules that the engine checks.", len(view.rules)),
        ):
            yield gauge(name, description, [(self._fleet, None if value is None else float(value))])

    def _breakdowns(self, snapshot: Snapshot, units: pl.DataFrame) -> Iterator[Metric]:
        firing = Counter({rule.severity: 0 for rule in self._view.rules})
        firing.update(alert["severity"] for alert in snapshot.alerts.values())
        versions = dict(units["model"].drop_nulls().value_counts().iter_rows())
        owned = dict.fromkeys(sorted(snapshot.partitions), 1)
        for name, description, label, values in (
            ("units", "Units, by status.", "status", snapshot.status_counts),
            ("alerts_firing", "Firing alerts, by severity.", "severity", firing),
            ("model_units", "Units, by the version of their model.", "version", versions),
            ("partition_owned", "1 for each partition restored and served.", "partition", owned),
        ):
            series = [(self._fleet | {label: str(key)}, value) for key, value in values.items()]
            yield gauge(name, description, series)

    def _histogram(self, units: pl.DataFrame) -> Metric:
        medians = units["rul_p50"].drop_nulls()
        # These fall as well as rise, so they are no histogram. promtool refuses `le` on a gauge.
        family = Metric("streamprog_fleet_rul_bucket", "Units, by their median RUL.", "unknown")
        for bound in _bucket_bounds(self._view.horizon):
            labels = self._fleet | {"le": floatToGoString(bound)}
            family.add_sample(family.name, labels, float((medians <= bound).sum()))
        return family

    def _unit_series(self, units: pl.DataFrame, snapshot: Snapshot) -> Iterator[Metric]:
        labels = self._labels(units)

        def percentiles(**columns: str) -> Series:
            for column, percentile in columns.items():
                for own, value in zip(labels, units[column], strict=True):
                    yield own | {"percentile": percentile}, value

        rul = percentiles(rul_p05="5", rul_p50="50", rul_p95="95")
        yield gauge("unit_rul", "Remaining useful life, on the fleet's own clock.", rul)
        due = percentiles(due_p05="5", due_p50="50")
        yield gauge("unit_due_timestamp_seconds", "When the unit is due to fail.", due)
        for name, (column, description) in _UNIT_GAUGES.items():
            yield gauge(name, description, zip(labels, units[column], strict=True))
        statuses = zip(labels, units["status"], strict=True)
        yield gauge(
            "unit_status",
            "1 for the status that the unit is in.",
            ((own | {"status": status}, 1) for own, status in statuses),
        )
        by_unit = {own["unit"]: own for own in labels}
        yield gauge(
            "unit_alert",
            "1 for each of the engine's rules that is firing.",
            (
                (by_unit[unit] | {"rule": rule, "severity": alert["severity"]}, 1)
                for (unit, rule), alert in snapshot.alerts.items()
                if unit in by_unit
            ),
        )

    def _silent_series(self, units: pl.DataFrame) -> Metric:
        """Capped on its own: a unit whose sensor has died seldom looks urgent."""
        silent = units.filter("silent").sort("last_reading_age", "unit", descending=True)
        labels = self._labels(silent.head(self._view.options.max_units))
        description = "1 for a running unit with no recent reading."
        return gauge("unit_silent", description, ((own, 1) for own in labels))

    def _labels(self, units: pl.DataFrame) -> list[dict[str, str]]:
        names = self._label_names.values()
        return [
            self._fleet | {name: text for name, text in zip(names, row, strict=True) if text}
            for row in units.select(*self._label_names).iter_rows()
        ]


def _bucket_bounds(horizon: float | None) -> list[float]:
    """Round numbers about the horizon, so that workers agree on them and refits keep them."""
    middle = math.floor(math.log10(horizon)) if horizon else 2
    decades = range(middle - 2, middle + 3)
    return [0.0, *(float(f"{step}e{power}") for power in decades for step in (1, 2, 5)), math.inf]
