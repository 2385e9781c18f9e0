"""A partition's watches on the model. They are committed with its states, and move with them."""

import math
from collections.abc import Sequence

import polars as pl

from streamprog.consumers.worker.partition import Partition
from streamprog.consumers.worker.record_processor import Processed
from streamprog.engine.state.layout import HEADER
from streamprog.engine.state.unit_states import Life
from streamprog.fitting.refit.watch_drift import DriftWatch
from streamprog.fitting.refit.watch_scores import Scores
from streamprog.fitting.refit.watch_warnings import TOTALS, WarningWatch
from streamprog.formats.messages.records import read_record, write_record
from streamprog.serving.process_metrics import ProcessMetrics

_DRIFT, _SCORES, _PREDICTIONS = "drift", "scores", "predictions/"
_PREDICTIONS_A_COMMIT = 200
"""Otherwise a young fleet would write three records for each reading, and not two."""
_TOTALS, _WARNINGS = "totals", "warnings/"


class Watches:
    def __init__(self, partition: Partition) -> None:
        self._partition, self._version = partition, partition.fleet.model.version
        self.drift, self.scores = DriftWatch(), Scores()
        self.warnings = WarningWatch(partition.fleet.rules)
        self._ended: list[Life] = []
        predictions = {}
        for name, value in partition.take_stored_watches().items():
            record = read_record(value, f'the watch "{name}"')
            if name == _DRIFT and record["model"] == self._version:
                self.drift.restore(record["state"])
            elif name == _SCORES:
                self.scores.restore(record["state"])
            elif name.startswith(_PREDICTIONS):
                predictions[name.removeprefix(_PREDICTIONS)] = record["state"]
            elif name == _TOTALS:
                self.warnings.totals |= record["state"]
            elif name.startswith(_WARNINGS):
                self.warnings.restore(name.removeprefix(_WARNINGS), record["state"])
        self.scores.restore_predictions(predictions)
        self._totals = dict(self.warnings.totals)
        states = partition.fleet.export()
        self.drift.resume_lives(states.units, states.rows[:, HEADER.readings])
        self._written = (self._version, self.drift.state()), self.scores.failures
        partition.on_estimates = self._write

    def take(self, batch: Processed) -> bool:
        """True if the batch reveals drift."""
        self._follow_model()
        self._ended += batch.result.lives
        self.warnings.take_alerts(batch.result.alerts)
        errors = batch.result.errors
        return errors is not None and self.drift.update(batch.readings, errors)

    def _follow_model(self) -> None:
        if self._version != (version := self._partition.fleet.model.version):
            self._version = version
            self.drift.reset()

    def _write(self, estimates: pl.DataFrame, gone: Sequence[str]) -> None:
        self._follow_model()
        self.scores.update(estimates, self._ended, gone)
        self.warnings.update(
            estimates, self._ended, gone, self._partition.fleet.horizon or math.inf
        )
        self.drift.forget(gone)
        self._ended, write = [], self._partition.write_watch
        for unit, state in self.scores.take_changed(_PREDICTIONS_A_COMMIT).items():
            write(_PREDICTIONS + unit, write_record(state=state) if state else None)
        for unit, case in self.warnings.take_changed().items():
            write(_WARNINGS + unit, write_record(state=case) if case else None)
        if self.warnings.totals != self._totals:
            self._totals = dict(self.warnings.totals)
            write(_TOTALS, write_record(state=self._totals))
        drift = (self._version, self.drift.state())
        if drift != self._written[0]:
            write(_DRIFT, write_record(model=self._version, state=drift[1]))
        if self.scores.failures != self._written[1]:
            write(_SCORES, write_record(state=self.scores.state()))
        self._written = drift, self.scores.failures


def export(watches: Sequence[Watches], metrics: ProcessMetrics) -> None:
    """A worker's gauges sum up its partitions."""
    mean, sd = DriftWatch.pooled([watch.drift for watch in watches])
    scores = Scores.pooled([watch.scores for watch in watches])
    metrics.set("model_drifting", any(watch.drift.drifting for watch in watches))
    metrics.set("prediction_error_mean", mean)
    metrics.set("prediction_error_sd", sd)
    metrics.set("calibration_failures", scores.failures)
    for name in TOTALS:
        metrics.set(f"watch_{name}", sum(watch.warnings.totals[name] for watch in watches))
    if scores.failures:
        metrics.set("calibration_coverage_ratio", scores.coverage)
        metrics.set("calibration_error_ratio", scores.error)
