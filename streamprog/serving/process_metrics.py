"""The counters and gauges that a process keeps about its own work on one fleet."""

from collections.abc import Iterator
from threading import Lock

from prometheus_client.core import Metric
from prometheus_client.registry import Collector

from streamprog.serving.progress import Progress

COUNTERS = {
    "readings": "Readings, by what became of them.",
    "alert_events": "Alert events committed, by state.",
    "messages": "Messages consumed and committed.",
    "messages_rejected": "Messages set aside as unreadable, by reason.",
    "messages_misrouted": "Messages with no key, or for a unit that another partition holds.",
    "messages_lost": "Messages that expired unread and were skipped with --accept-gap.",
    "messages_filtered": "Messages left to other fleets by `where`.",
    "source_messages": "Messages consumed from the [[sources]] and committed.",
    "commits": "Transactions committed.",
    "commit_duration_seconds": "Time spent committing.",
    "restarts": "Times that the process dropped its clients and state and began again.",
    "throttled_seconds": "Time for which the quotas of brokers have held the process back.",
    "units_rebuilt": "Units rebuilt from the archive.",
    "messages_archived": "Messages written to the archive.",
    "refits": "Refits, by kind and outcome.",
    "drift_detections": "Times that the drift detector has tripped.",
}
GAUGES = {
    "partitions": "Partitions of the readings topic.",
    "lag_messages": "Messages of a partition that are not yet committed.",
    "source_lag_messages": "Messages of the [[sources]] that are not yet read.",
    "source_rows_waiting": "Rows from the [[sources]] whose unit has sent no reading yet.",
    "waiting_for_schema_registry": "1 while messages wait for a schema that cannot be fetched.",
    "progress_timestamp_seconds": "When a task last advanced, or had nothing to do; 0 if never.",
    "stall_timestamp_seconds": "When the cause that holds a task up was last noted.",
    "broker_up": "1 while the broker answers.",
    "restore_duration_seconds": "Time that the latest restore of state took.",
    "last_commit_timestamp_seconds": "When the latest transaction was committed.",
    "units_awaiting_rebuild": "Units that a late event has marked for a rebuild.",
    "units_split": "Units whose readings arrive on more than one partition.",
    "archive_lag_messages": "Messages of a partition that are not yet archived.",
    "refit_interval_seconds": "The time between scheduled refits.",
    "refit_duration_seconds": "Time that the latest refit took.",
    "last_refit_timestamp_seconds": "When a refit last reached a decision, or the job started.",
    "model_promoted_timestamp_seconds": "When the model in use was promoted.",
    "promotion_suspended": "1 while a rollback holds automatic promotion back.",
    "model_drifting": "1 from a detection of drift until the next promotion.",
    "prediction_error_mean": "Running mean of the standardised prediction errors; 0 is ideal.",
    "prediction_error_sd": "Running spread of the standardised prediction errors; 1 is ideal.",
    "calibration_failures": "Failed units whose earlier predictions have been scored.",
    "calibration_coverage_ratio": "Share of scored 90 % intervals that held the true RUL.",
    "calibration_error_ratio": "Mean relative error of the scored median RULs.",
    "watch_failures": "Failures so far on this worker's partitions.",
    "watch_failures_warned": "Those that an alert came before.",
    "watch_warning_lead": "The sum of those alerts' leads, on the units' clock.",
    "watch_failures_covered": "Failures, each weighted by how often its last intervals held it.",
    "watch_defects_found": "Parts that were replaced and found to have a defect.",
    "watch_false_alerts": "Alerts on parts that were found sound, or ran on for three horizons.",
    "watch_usage": "The usage that has been watched, on the units' clock.",
    "watch_expected_failures": "The failures that the model expected in that usage.",
}

Labels = tuple[tuple[str, str], ...]


class ProcessMetrics(Collector):
    """Named in COUNTERS and GAUGES, and exported as `streamprog_NAME` with a `fleet` label."""

    def __init__(self, fleet: str) -> None:
        self.fleet = fleet
        self.progress = Progress()
        self._lock = Lock()
        self._values: dict[str, dict[Labels, float]] = {name: {} for name in COUNTERS | GAUGES}

    def add(self, counter: str, amount: float = 1.0, **labels: object) -> None:
        key = _key(labels)
        with self._lock:
            series = self._values[counter]
            series[key] = series.get(key, 0.0) + amount

    def set(self, gauge: str, value: float, **labels: object) -> None:
        with self._lock:
            self._values[gauge][_key(labels)] = float(value)

    def drop(self, **labels: object) -> None:
        """Stop exporting the gauges that carry these labels."""
        wanted = frozenset(_key(labels))
        with self._lock:
            for name in GAUGES:
                series = self._values[name]
                self._values[name] = {k: v for k, v in series.items() if not wanted.issubset(k)}

    def collect(self) -> Iterator[Metric]:
        with self._lock:
            values = {name: dict(series) for name, series in self._values.items() if series}
        for task, partition, advanced, cause, noted in self.progress.reports():
            key = _key({"task": task} | ({} if partition is None else {"partition": partition}))
            values.setdefault("progress_timestamp_seconds", {})[key] = advanced
            if cause:
                values.setdefault("stall_timestamp_seconds", {})[*key, ("cause", cause)] = noted
        for name, series in values.items():
            kind, suffix = ("counter", "_total") if name in COUNTERS else ("gauge", "")
            family = Metric(f"streamprog_{name}", COUNTERS.get(name) or GAUGES[name], kind)
            for labels, value in series.items():
                family.add_sample(
                    family.name + suffix, {"fleet": self.fleet, **dict(labels)}, value
                )
            yield family


def _key(labels: dict[str, object]) -> Labels:
    return tuple(sorted((name, str(value)) for name, value in labels.items()))
