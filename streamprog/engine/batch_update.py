"""Runs a batch through the loop, and collects its alerts, estimates and finished lives."""

import math
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from streamprog.arrays import Bools, Floats, Ints
from streamprog.engine.alerts.alert_event import AlertEvent
from streamprog.engine.alerts.alerting import Alerting
from streamprog.engine.loop.batch import Batch
from streamprog.engine.loop.reorder import reordered
from streamprog.engine.loop.update_loop import UpdateLoop
from streamprog.engine.model import Model
from streamprog.engine.state import layout as at
from streamprog.engine.state.layout import ENTRY, HEADER
from streamprog.engine.state.store import UnitStore
from streamprog.engine.state.unit_states import Life, UnitStates, flagged
from streamprog.engine.unit_estimates import UnitEstimates


class OutputRequest(NamedTuple):
    """What a caller wants besides alerts and finished lives."""

    estimates: bool | Bools = False
    """After every row, or after those that the mask picks."""
    errors: bool = False
    horizon: float = math.inf
    probabilities: Floats | None = None


class BatchResult(NamedTuple):
    """What a batch caused."""

    alerts: list[AlertEvent]
    lives: list[Life]
    estimates: pl.DataFrame | None
    """With details, for each row that changed a unit; `row` is its index in the batch."""
    errors: Floats | None
    """The standardised prediction error of each row; NaN where there is none."""
    warnings: list[str]
    quantiles: Floats | None = None
    """For each estimate, the RUL at the probabilities asked for."""
    late: Bools | None = None
    """With `errors`: the rows that marked their unit for a rebuild."""


class BatchUpdate:
    """Applies one batch to a fleet."""

    def __init__(
        self, model: Model, loop: UpdateLoop, store: UnitStore, alerting: Alerting
    ) -> None:
        self._model, self._loop, self._store, self._alerting = model, loop, store, alerting
        self._alerts: list[AlertEvent] = []
        self._lives: list[Life] = []
        self._estimates: list[pl.DataFrame] = []
        self._quantiles: list[Floats] = []

    def run(self, batch: Batch, window: float | None, wanted: OutputRequest) -> BatchResult:
        loop, store = self._loop, self._store
        slots = store.admit(batch.names)
        labels = _carry_labels(store, slots, batch.labels)
        errors = np.full(batch.size, math.nan) if wanted.errors else None
        late = np.zeros(batch.size, np.bool_) if wanted.errors else None
        estimating = wanted.estimates is not False
        traced = estimating or wanted.errors or bool(self._alerting.rules)
        for part in loop.chunks(batch.size):
            sources, entries = np.arange(part.start, part.stop), batch.entries(part)
            if window:
                seconds_in_unit = loop.plan["seconds_in_unit"]
                causes, entries = reordered(store, slots[part], entries, window, seconds_in_unit)
                sources = sources[causes]
            trace = loop.run(store, slots[sources], entries, traced=traced)
            if len(trace.ended):
                self._end_lives(trace.ended, slots[sources], entries, labels[sources])
            if errors is not None and late is not None:
                errors[sources] = trace.notes[:, 1]
                late[sources[trace.notes[:, 2] != 0]] = True
            if len(trace.snapshots) and (estimating or self._alerting.rules):
                outcomes = trace.notes[:, 0].astype(np.int64)
                noted = outcomes & ~at.SAW_UNIT != 0
                sources, unit_estimates = (
                    sources[noted],
                    UnitEstimates(self._model, trace.snapshots),
                )
                if self._alerting.rules:
                    arguments = (slots[sources], unit_estimates, outcomes[noted], labels[sources])
                    self._alerts += self._alerting.check(store, *arguments)
                if estimating:
                    self._estimate(trace.snapshots, sources, slots, labels, wanted)
        if estimating and not self._estimates:
            self._estimate(store.rows[:0], slots[:0], slots, labels, wanted)
        estimates = pl.concat(self._estimates) if estimating else None
        quantiles = np.concatenate(self._quantiles) if self._quantiles else None
        warnings = loop.take_warnings(store)
        return BatchResult(self._alerts, self._lives, estimates, errors, warnings, quantiles, late)

    def _estimate(
        self, snapshots: Floats, sources: Ints, slots: Ints, labels: Any, wanted: OutputRequest
    ) -> None:
        kept = ~flagged(snapshots, at.RETIRED)
        if not isinstance(wanted.estimates, bool):
            kept &= np.asarray(wanted.estimates)[sources]
        sources, unit_estimates = sources[kept], UnitEstimates(self._model, snapshots[kept])
        frame = estimate_frame(
            unit_estimates, self._store, slots[sources], labels[sources], wanted.horizon
        )
        self._estimates.append(frame.with_columns(row=sources))
        if wanted.probabilities is not None:
            self._quantiles.append(unit_estimates.summary(wanted.probabilities, []).quantiles)

    def _end_lives(self, ended: Floats, slots: Ints, entries: Floats, labels: Any) -> None:
        rows, places, store = ended[:, :-1], ended[:, -1].astype(np.int64), self._store
        extras = [{"labels": dict(zip(store.label_names, v, strict=True))} for v in labels[places]]
        units, no_alerts = store.names.at(slots[places]), store.alerts[:1, :0]
        for index, (unit, failed) in enumerate(zip(units, flagged(rows, at.FAILED), strict=True)):
            row = rows[index : index + 1].copy()
            row[0, HEADER.flags] = int(row[0, HEADER.flags]) & ~at.PARTIAL
            states = UnitStates(self._model.structure, [unit], row, (), no_alerts, [extras[index]])
            retired = entries[places[index], ENTRY.event] == at.RETIREMENT
            cause = "failed" if failed else "retired" if retired else "replaced"
            failed_age = float(row[0, HEADER.failed_age]) if failed else None
            self._lives.append(Life(unit, int(row[0, HEADER.life]), cause, states, failed_age))


def estimate_frame(
    unit_estimates: UnitEstimates, store: UnitStore, slots: Ints, labels: Any, horizon: float
) -> pl.DataFrame:
    distinct, places = np.unique(slots, return_inverse=True)
    units = pl.Series(store.names.at(distinct), dtype=pl.String).gather(places)
    frame = unit_estimates.frame(units, horizon)
    columns = zip(store.label_names, labels.T, strict=True)
    return frame.hstack([pl.Series(name, values.tolist(), pl.String) for name, values in columns])


def _carry_labels(store: UnitStore, slots: Ints, given: dict[str, pl.Series]) -> Any:
    """Each row's labels: its own, or else the last that its unit had. The store keeps the last."""
    labels = store.labels[slots] if store.label_names else np.empty((len(slots), 0), object)
    for name, values in given.items():
        if values.null_count() < len(values):
            column = store.label_names.index(name)
            frame = pl.DataFrame({"slot": slots, "value": values})
            carried = frame.select(pl.col("value").forward_fill().over("slot")).to_series()
            known = carried.is_not_null().to_numpy()
            labels[known, column] = carried.to_numpy()[known]
            store.changed[slots[labels[:, column] != store.labels[slots, column]]] = True
            last = frame["slot"].is_last_distinct().to_numpy()
            store.labels[slots[last], column] = labels[last, column]
    return labels
