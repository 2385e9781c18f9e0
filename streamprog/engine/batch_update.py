"""Runs a batch through the loop, and collects its alerts, estimates and finished lives."""

import math
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from streamprog.arrays import Bools, Floats, Ints
from streamprog.engine.alerts.alert_event import AlertEvent
from streamprog.engine.alerts.alerting import Alerting, Changes
from streamprog.engine.fleet_options import FleetOptions
from streamprog.engine.loop.admission import Admitted, admitted
from streamprog.engine.loop.batch import Batch
from streamprog.engine.loop.update_loop import UpdateLoop
from streamprog.engine.model import Model
from streamprog.engine.planning.prospects import Prospects
from streamprog.engine.state import layout as at
from streamprog.engine.state.layout import ENTRY, HEADER
from streamprog.engine.state.store import UnitStore
from streamprog.engine.state.unit_states import Life, UnitStates, flagged
from streamprog.engine.unit_estimates import UnitEstimates
from streamprog.readings.frame import FINDINGS


class OutputRequest(NamedTuple):
    """What a caller wants besides alerts and finished lives."""

    estimates: bool | Bools = False
    """After every row, or after those that the mask picks."""
    errors: bool = False
    horizon: float = math.inf
    probabilities: Floats | None = None
    policy: FleetOptions | None = None
    """Each estimate then has the `replace_in` that the plan would give under these options."""


class BatchResult(NamedTuple):
    """What a batch caused."""

    alerts: list[AlertEvent]
    lives: list[Life]
    estimates: pl.DataFrame | None
    """With details, for each row that changed a unit; `row` is its index in the batch, or -1."""
    errors: Floats | None
    """The standardised prediction error of each row; NaN where there is none."""
    warnings: list[str]
    quantiles: Floats | None = None
    """For each estimate, the RUL at the probabilities asked for."""
    late: Bools | None = None
    """With `errors`: the rows that marked their unit for a rebuild."""
    shared: Floats | None = None
    """With `errors`: what each row's peers shared in each signal, if the model has peers."""


class BatchUpdate:
    """Applies one batch to a fleet."""

    def __init__(
        self, model: Model, loop: UpdateLoop, store: UnitStore, alerting: Alerting
    ) -> None:
        self._model, self._loop, self._store, self._alerting = model, loop, store, alerting
        self._alerts: list[Changes] = []
        self._lives: list[Life] = []
        self._estimates: list[pl.DataFrame] = []
        self._quantiles: list[Floats] = []

    def run(self, batch: Batch, window: float | None, wanted: OutputRequest) -> BatchResult:
        loop, store = self._loop, self._store
        slots = store.admit(batch.names)
        earlier_labels, labels = _carry_labels(store, slots, batch.labels)
        # The last place takes what belongs to readings of earlier batches.
        errors, late = np.full(batch.size + 1, math.nan), np.zeros(batch.size + 1, np.bool_)
        signals = loop.layout.peer_at - loop.layout.shared_at if wanted.errors else 0
        shared = np.full((batch.size + 1, signals), math.nan)
        estimating = wanted.estimates is not False
        traced = estimating or wanted.errors or bool(self._alerting.rules)
        for part in admitted(batch, slots, store, loop, window):
            trace = loop.run(store, part.slots, part.entries, traced=traced)
            if not (traced or len(trace.ended)):
                continue
            own_labels = _labels_of(part, store, slots, earlier_labels, labels)
            if len(trace.ended):
                self._end_lives(trace.ended, part, own_labels, batch.findings)
            if wanted.errors:
                is_reading = part.entries[:, ENTRY.event] == 0 if signals else slice(None)
                errors[part.sources[is_reading]] = trace.notes[is_reading, 1]
                late[part.sources[trace.notes[:, 2] != 0]] = True
                shared[part.sources[is_reading]] = part.entries[is_reading, batch.width - signals :]
            if len(trace.snapshots) and (estimating or self._alerting.rules):
                outcomes = trace.notes[:, 0].astype(np.int64)
                noted = outcomes & ~at.SAW_UNIT != 0
                units, own_labels = part.slots[noted], own_labels[noted]
                if self._alerting.rules:
                    now = UnitEstimates(self._model, trace.snapshots)
                    self._alerts += self._alerting.check(
                        store, units, now, outcomes[noted], own_labels, part.entries[noted]
                    )
                if estimating:
                    self._estimate(trace.snapshots, part.sources[noted], units, own_labels, wanted)
        if estimating and not self._estimates:
            self._estimate(store.rows[:0], slots[:0], slots[:0], labels[:0], wanted)
        result = BatchResult(
            self._alerting.events(self._alerts, store, self._model),
            self._lives,
            pl.concat(self._estimates) if estimating else None,
            None,
            [
                *loop.take_warnings(store),
                *_finding_warnings(batch),
                *self._peer_warnings(batch, slots),
            ],
            np.concatenate(self._quantiles) if self._quantiles else None,
        )
        if wanted.errors:
            return result._replace(errors=errors[:-1], late=late[:-1], shared=shared[:-1])
        return result

    def _estimate(
        self, snapshots: Floats, sources: Ints, slots: Ints, labels: Any, wanted: OutputRequest
    ) -> None:
        kept = ~flagged(snapshots, at.RETIRED)
        if not isinstance(wanted.estimates, bool):
            kept &= np.asarray(wanted.estimates)[sources] & (sources >= 0)
        now = UnitEstimates(self._model, snapshots[kept])
        frame = estimate_frame(now, self._store, slots[kept], labels[kept], wanted.horizon)
        if wanted.policy:
            planned = Prospects.of(now, frame.select("unit"), wanted.policy).units
            frame = frame.with_columns(planned["replace_in"])
        self._estimates.append(frame.with_columns(row=sources[kept]))
        if wanted.probabilities is not None:
            self._quantiles.append(now.summary(wanted.probabilities, []).quantiles)

    def _end_lives(
        self, ended: Floats, part: Admitted, labels: Any, findings: dict[int, str]
    ) -> None:
        rows, places, store = ended[:, :-1], ended[:, -1].astype(np.int64), self._store
        units, no_alerts = store.names.at(part.slots[places]), store.alerts[:1, :0]
        for index, (unit, failed) in enumerate(zip(units, flagged(rows, at.FAILED), strict=True)):
            row, place = rows[index : index + 1].copy(), places[index]
            row[0, HEADER.flags] = int(row[0, HEADER.flags]) & ~at.HAS_UNDO_ROW
            extras = {"labels": dict(zip(store.label_names, labels[place], strict=True))}
            states = UnitStates(self._model.structure, [unit], row, (), no_alerts, [extras])
            retired = part.entries[place, ENTRY.event] == at.RETIREMENT
            cause = "failed" if failed else "retired" if retired else "replaced"
            failed_age = float(row[0, HEADER.failed_age]) if failed else None
            said = findings.get(int(part.sources[place]))
            life = Life(unit, int(row[0, HEADER.life]), cause, states, failed_age)
            self._lives.append(life._replace(finding=said if said in FINDINGS else None))

    def _peer_warnings(self, batch: Batch, slots: Ints) -> list[str]:
        label, layout = self._model.preprocessor.peers, self._loop.layout
        if not label or batch.is_compared:
            return []
        rows = self._store.rows
        alone = slots[
            np.isnan(rows[slots, layout.peer_group_at]) & (rows[slots, HEADER.readings] > 0)
        ]
        if not len(alone):
            return []
        (unit,) = self._store.names.at(alone[:1])
        return [
            f'unit {unit!r} has no "{label}", so it is judged without its peers. Send that label.'
        ]


def estimate_frame(
    unit_estimates: UnitEstimates, store: UnitStore, slots: Ints, labels: Any, horizon: float
) -> pl.DataFrame:
    distinct, places = np.unique(slots, return_inverse=True)
    units = pl.Series(store.names.at(distinct), dtype=pl.String).gather(places)
    frame = unit_estimates.frame(units, horizon)
    columns = zip(store.label_names, labels.T, strict=True)
    return frame.hstack([pl.Series(name, values.tolist(), pl.String) for name, values in columns])


def _carry_labels(store: UnitStore, slots: Ints, given: dict[str, pl.Series]) -> tuple[Any, Any]:
    """Each row's unit's labels before the batch, and as of that row. The store keeps the last."""
    labels = store.labels[slots] if store.label_names else np.empty((len(slots), 0), object)
    earlier = labels.copy()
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
    return earlier, labels


def _labels_of(part: Admitted, store: UnitStore, slots: Ints, earlier: Any, labels: Any) -> Any:
    """A reading that has waited since an earlier batch keeps the labels that it came with."""
    own = labels[part.sources]
    for place in np.flatnonzero(part.sources < 0) if store.label_names else ():
        rows = np.flatnonzero(slots == part.slots[place])
        own[place] = earlier[rows[0]] if len(rows) else store.labels[part.slots[place]]
    return own


def _finding_warnings(batch: Batch) -> list[str]:
    unknown = sorted({*batch.findings.values()} - {*FINDINGS})
    return [
        f'the finding {text!r:.60} is neither "defect" nor "sound", and counts as none.'
        for text in unknown[:1]
    ]
