"""A fleet of units under one model."""

import os
import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from streamprog.arrays import Bools, Floats, Ints
from streamprog.engine.alerts.alert_event import AlertEvent
from streamprog.engine.alerts.alert_rule import AlertRule, checked_rules
from streamprog.engine.alerts.alerting import Alerting
from streamprog.engine.batch_update import BatchResult, BatchUpdate, OutputRequest, estimate_frame
from streamprog.engine.fleet_options import FleetOptions, check_column_names, checked_horizon
from streamprog.engine.loop.batch import (
    SHARED,
    Batch,
    batch_of_columns,
    batch_of_event,
    batch_of_frame,
)
from streamprog.engine.loop.loop import latch_failures
from streamprog.engine.model import Model
from streamprog.engine.model_swap import carry_failures, check_gate_can_change, why_not_adoptable
from streamprog.engine.one_reading import OneReading
from streamprog.engine.planning import questions
from streamprog.engine.planning.prospects import Prospects
from streamprog.engine.spares import ExpectedFailures, expected_failures
from streamprog.engine.state import layout as at
from streamprog.engine.state.alert_state import blank_alert_states
from streamprog.engine.state.layout import HEADER
from streamprog.engine.state.store import UnitStore
from streamprog.engine.state.unit_states import UnitStates, flagged
from streamprog.engine.unit import Unit
from streamprog.engine.unit_estimates import FAILED, STATUSES, UnitEstimates, without_details
from streamprog.errors import InputError, StreamprogWarning
from streamprog.notebook.text import card
from streamprog.readings.frame import REPEATS_AFTER
from streamprog.readings.strays import may_be_marked
from streamprog.readings.timestamps import with_repeated_hour_settled
from streamprog.readings.values import name_of
from streamprog.validation import validated

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Fleet:
    """Units' states in arrays, updated in constant time a reading. Use one from one thread.

    `options` are `horizon`, `origin` and `running_when`, which override the model's, and
    `reorder_window`, `labels`, `name`, `life_limit` and `costs`.

    >>> import streamprog
    >>> model = streamprog.guess(signal="wear", new_level=0, threshold=10, life=(60, 150))
    >>> fleet = streamprog.Fleet(model, alerts=[{"name": "soon", "rul_below": 70.0}])
    >>> _ = fleet.update("a", [0, 20, 40], {"wear": [0.0, 2.0, 4.0]})
    >>> len(fleet), fleet["a"].status
    (1, 'degrading')
    """

    def __init__(
        self, model: Model, alerts: Iterable[AlertRule | Mapping[str, Any]] = (), **options: Any
    ) -> None:
        _check_is_model(model)
        self.options = validated(FleetOptions, options, "Fleet")
        self.name, self.labels = self.options.name, self.options.labels
        self.rules = checked_rules(alerts or ())
        self._store = UnitStore(
            model.layout.blanks[0], tuple(r.name for r in self.rules), self.labels
        )
        self._use_model(model)

    def update(
        self, units: Any, times: Any, values: Mapping[str, Any], timestamps: Any = None
    ) -> list[AlertEvent]:
        """Apply columns of readings, or a single one, in the order given.

        >>> _ = fleet.update(["a", "b"], [60, 0], {"wear": [6.0, 0.0]})
        >>> fleet["a"].age
        60.0
        """
        if self._one_reading and timestamps is None:
            alerts = self._one_reading(units, times, values)
            if alerts is not None:
                return alerts
        batch = batch_of_columns(units, times, values, timestamps, self._preprocessor, self.labels)
        return self._apply_and_warn(batch)

    def event(
        self,
        unit: Any,
        time: Any,
        kind: str,
        *,
        age: float | str | None = None,
        clock_restarts: bool = False,
        timestamp: Any = None,
        finding: str | None = None,
    ) -> list[AlertEvent]:
        """Apply one of the events, such as `replaced`, `serviced` or `failed`.

        >>> _ = fleet.event("a", 45, "replaced", finding="sound")
        >>> fleet["a"].life
        2
        """
        batch = batch_of_event(
            unit, time, kind, age, clock_restarts, timestamp, finding, self._preprocessor
        )
        return self._apply_and_warn(batch)

    def apply(
        self,
        readings: pl.DataFrame,
        *,
        estimates: bool | Bools = False,
        errors: bool = False,
        horizon: float | None = None,
        probabilities: Floats | None = None,
        plans: bool = False,
    ) -> BatchResult:
        """Apply a frame of readings and events, as `streamprog.readings.frame` describes it."""
        ahead, policy = checked_horizon(horizon, self.horizon), self.options if plans else None
        wanted = OutputRequest(estimates, errors, ahead, probabilities, policy)
        readings = with_repeated_hour_settled(readings, self._store.repeated_hours)
        result = self._apply(batch_of_frame(readings, self._preprocessor, self.labels), wanted)
        if REPEATS_AFTER in readings.columns:
            self._store.changed[self._find(readings.drop_nulls(REPEATS_AFTER)["unit"])] = True
        return result

    def late_rows(self, readings: pl.DataFrame) -> Bools:
        """The rows of a whole history that mark their unit for a rebuild. Changes nothing."""
        late = np.zeros(len(readings), np.bool_)
        if (chosen := may_be_marked(readings)).any():
            fleet = Fleet(self.model, **self.options.model_dump())
            # Whether a row is late is the unit's own affair, so it need not wait for peers.
            alone = {SHARED + self.model.signals[0]: pl.lit(0.0)}
            rows = readings.filter(chosen).with_columns(**alone)
            late[chosen.to_numpy()] = fleet.apply(rows, errors=True).late
        return late

    def peer_groups(self, units: Iterable[str] | None = None) -> set[float]:
        """The `attribute_code` of each group that has some of these units."""
        if not self._preprocessor.peers:
            return set()
        codes = self._store.rows[self._find(units), self.model.layout.peer_group_at]
        return set(np.unique(codes[~np.isnan(codes)]).tolist())

    def with_peers(self, units: Iterable[str]) -> list[str]:
        """These units and the rest of their groups, which must be rebuilt together."""
        units = list(units)
        if self._preprocessor.peers:
            groups = self._store.rows[: len(self._store), self.model.layout.peer_group_at]
            units += self._store.names.at(
                np.flatnonzero(np.isin(groups, groups[self._find(units)]))
            )
        return list(dict.fromkeys(units))

    def estimates(
        self,
        horizon: float | None = None,
        *,
        units: Iterable[Any] | None = None,
        details: bool = False,
    ) -> pl.DataFrame:
        """One row for each unit in service, or for each of `units` that is.

        >>> 50 < fleet.estimates()["rul_p50"].item() < 70
        True
        """
        store, slots = self._store, self._in_service(units)
        ahead, unit_estimates = checked_horizon(horizon, self.horizon), self._unit_estimates(slots)
        frame = estimate_frame(unit_estimates, store, slots, store.labels[slots], ahead)
        if store.waiting:
            waiting = [len(store.waiting.get(slot, ())) for slot in slots.tolist()]
            frame = frame.with_columns(pl.col("held") + pl.Series(waiting, dtype=pl.Int64))
        if details:
            return frame
        calendar = bool(len(slots) and unit_estimates.calendar.all())
        return without_details(frame, calendar=calendar, dated=frame["timestamp"].count() > 0)

    def expected_failures(
        self, horizon: float | None = None, coverage: float = 0.9
    ) -> ExpectedFailures:
        """How many of the units that have not failed yet will within the horizon.

        >>> round(fleet.expected_failures(500).mean)
        1
        """
        unit_estimates = self._unit_estimates(self._in_service())
        chances = unit_estimates.summary([], [checked_horizon(horizon, self.horizon)]).p_fail[:, 0]
        return expected_failures(chances[unit_estimates.status != FAILED], coverage)

    def plan(self) -> pl.DataFrame:
        """When to replace each unit, and why. The most urgent come first.

        >>> fleet.plan().select("unit", "reason").rows()
        [('a', 'risk')]
        """
        return questions.plan(self.prospects())

    def expected_removals(
        self, horizon: float | None = None, coverage: float = 0.9, *, days: float | None = None
    ) -> ExpectedFailures:
        """Failures and life limits within a horizon or so many `days`, replacements' included.

        >>> mean, low, high = fleet.expected_removals(500)
        >>> 4 < mean < 7
        True
        """
        return questions.expected_removals(self.prospects(), horizon, days, coverage)

    def spares(
        self,
        horizon: float | None = None,
        coverage: float = 0.9,
        *,
        months: int | None = None,
        by: str | None = None,
    ) -> pl.DataFrame:
        """The removals in each month or each tenth of a horizon, for each value of a label.

        >>> len(fleet.spares(500))
        10
        """
        return questions.spares(self.prospects(), horizon, months, by=by, coverage=coverage)

    def prospects(self) -> Prospects:
        """What the plan and the removals are made from."""
        store, slots = self._store, self._in_service()
        columns = [store.names.at(slots), *store.labels[slots].T.tolist()]
        labels = pl.DataFrame(
            columns, dict.fromkeys(("unit", *self.labels), pl.String), orient="col"
        )
        return Prospects.of(self._unit_estimates(slots), labels, self.options)

    def status_counts(self) -> dict[str, int]:
        """How many units have each status.

        >>> fleet.status_counts()["degrading"]
        1
        """
        counts = np.bincount(
            self._unit_estimates(self._in_service()).status, minlength=len(STATUSES)
        )
        return dict(zip(STATUSES, counts.tolist(), strict=True))

    def firing(self) -> pl.DataFrame:
        """The alerts that are firing now.

        >>> fleet.firing().select("unit", "rule").rows()
        [('a', 'soon')]
        """
        return self._alerting.firing(self._store)

    @property
    def counts(self) -> dict[str, int]:
        """What became of the readings. `missing` counts values.

        >>> fleet.counts["accepted"]
        3
        """
        return self._loop.counts

    @property
    def units(self) -> list[str]:
        """The names of the units in service.

        >>> fleet.units
        ['a']
        """
        return self._store.names.at(self._in_service())

    def adopt(self, model: Model) -> list[AlertEvent]:
        """Swap the prior under the units, or refuse if their states would not stay exact.

        Returns the alert events of the units that have failed by the new model.

        >>> _ = fleet.adopt(model.replace(threshold=20.0))
        >>> fleet["a"].rul().quantile(0.5) > 100
        True
        """
        store, counts = self._store, self.counts
        _check_is_model(model)
        if reason := self.why_not_adoptable(model):
            raise InputError(
                f"{reason}, so they would not stay exact. Hold it fixed in the fit, or replay the "
                "history under the new model."
            )
        check_gate_can_change(self.model, model, store.rows)
        self._use_model(model)
        store.refit_rows(model.layout.blanks[0], model.layout.gate_at)
        self._loop.counts = counts
        failed_before = store.having(at.FAILED)
        latch_failures(store.rows, store.changed, self._loop.plans, self._loop.constants)
        failed = np.setdiff1d(store.having(at.FAILED), failed_before)
        return self._alerting.check_now(store, failed, model, at.TOOK_EVENT)

    def why_not_adoptable(self, model: Model) -> str | None:
        return why_not_adoptable(self.model, model, self.options, self._store.rows)

    def needs_rebuild_for(self, model: Model) -> bool:
        """Whether replaying the history under `model` could give other states, by its gate too."""
        if model.version == self.model.version:
            return False
        return model.structure != self.model.structure or bool(self.why_not_adoptable(model))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model, the options and every unit to one file, atomically.

        >>> fleet.save("fleet.state")
        """
        from streamprog.formats.stored.checkpoint import save

        save(self, path)

    @staticmethod
    def load(path: str | os.PathLike[str]) -> "Fleet":
        """The fleet that `save` wrote.

        >>> fleet.save("fleet.state")
        >>> streamprog.Fleet.load("fleet.state").units
        ['a']
        """
        from streamprog.formats.stored.checkpoint import load

        return load(path)

    def export(self, units: Iterable[Any] | None = None) -> UnitStates:
        """A copy of these units' states, or of all, retired ones included."""
        return self._store.export(self._find(units), self.model.structure)

    def restore(self, states: UnitStates, counts: dict[str, int] | None = None) -> None:
        """Take these states in place of any that the fleet has for their units."""
        self.model.check_built_for(states)
        if len(states):
            self._store.restore(states)
            if len(self.model.inputs) > 1 and self.model.layout.held(states.rows).any():
                self._store.allow_undoing()
        if counts:
            self._loop.counts = counts

    def blank(self, model: Model | None = None) -> "Fleet":
        """An empty fleet with the same rules and options."""
        return Fleet(model or self.model, self.rules, **self.options.model_dump())

    def replace_units(self, rebuilt: "Fleet", *, keep_failures: bool = False) -> list[AlertEvent]:
        """Take the states of `rebuilt`'s units, firing or resolving only what differs now."""
        states = rebuilt.export()
        before = self.export(states.units)
        self.restore(states)
        return self._reconcile(before, self._find(states.units), keep_failures)

    def hand_over_to(
        self, rebuilt: "Fleet", *, keep_failures: bool = True
    ) -> tuple["Fleet", list[AlertEvent]]:
        """Hand alerts and counts over to a fleet that was rebuilt under another model."""
        rebuilt._loop.counts = self.counts
        return rebuilt, rebuilt._reconcile(self.export(), rebuilt._find(None), keep_failures)

    def take_changed(self) -> list[str]:
        """The units whose state has changed since the last call."""
        slots = np.flatnonzero(self._store.changed)
        self._store.changed[slots] = False
        return self._store.names.at(slots)

    def marked(self) -> list[str]:
        """The units that had a late event, and are exact again only after a rebuild.

        >>> _ = fleet.event("a", 30, "replaced")
        >>> fleet.marked()
        ['a']
        """
        return self._store.names.at(self._store.having(at.MARKED))

    def unmark(self) -> None:
        """Say that the history so far has been applied in its true order."""
        slots = self._store.having(at.MARKED)
        self._store.rows[slots, HEADER.flags] -= at.MARKED
        self._store.changed[slots] = True

    def retired(self) -> list[str]:
        return self._store.names.at(self._store.having(at.RETIRED))

    def resolve_alerts(self, units: Iterable[Any]) -> list[AlertEvent]:
        """Resolve all that fire for these units, as their retirement would."""
        slots, store = self._find(units), self._store
        if not (self.rules and len(slots)):
            return []
        rows, before = store.rows[slots], store.alerts[slots]
        rows[:, HEADER.flags] = rows[:, HEADER.flags].astype(np.int64) | at.RETIRED
        store.alerts[slots] = blank_alert_states(len(slots), len(self.rules))
        return self._alerting.reconcile(store, slots, UnitEstimates(self.model, rows), before)

    def forget(self, units: Iterable[Any]) -> None:
        """Drop these units, and free their memory.

        >>> fleet.forget(["a"])
        >>> len(fleet)
        0
        """
        if len(slots := self._find(units)):
            self._store.remove(slots)

    def __getitem__(self, unit: Any) -> Unit:
        name = name_of(unit)
        self._slot(name)
        return Unit(name, lambda: self._unit_estimates(self._slot(name)))

    def __contains__(self, unit: Any) -> bool:
        return len(self._in_service([unit])) > 0

    def __iter__(self) -> Iterator[str]:
        return iter(self.units)

    def __len__(self) -> int:
        return len(self._store) - len(self._store.having(at.RETIRED))

    def plot(self, most: int = 25, *, ax: Any = None) -> "Figure":
        """The RULs of the `most` urgent units, on `ax` or in a new figure.

        >>> fleet.plot().savefig("fleet.png")
        """
        from streamprog.notebook.plots import most_urgent

        return most_urgent(self.estimates(), most, ax)

    def _repr_html_(self) -> str:
        estimates = self.estimates().select("unit", "status", pl.col("^rul_p.*$"), "p_fail")
        counts = estimates["status"].value_counts(sort=True).rows()
        facts = [
            ("model", repr(self.model)),
            ("units", ", ".join(f"{count:,} {status}" for status, count in counts) or "none"),
            ("alerts firing", f"{len(self.firing()):,}"),
        ]
        return card(
            f"Fleet of {len(self):,} units",
            facts,
            estimates.sort("rul_p05", nulls_last=True).head(5),
        )

    def __repr__(self) -> str:
        return f"Fleet({len(self)} units, {self.model!r})"

    def _use_model(self, model: Model) -> None:
        """Changes nothing unless the model suits the options and the rules."""
        options = self.options
        preprocessor = model.preprocessor_with(
            origin=options.origin, running_when=options.running_when
        )
        check_column_names((*preprocessor.columns, *preprocessor.descriptors))
        horizon = options.horizon or model.horizon
        alerting = Alerting(self.rules, horizon, self.name)
        loop = model.new_loop(preprocessor)
        one_reading = OneReading(model, loop, self._store, alerting, preprocessor.running_when)
        self.model, self.columns, self.horizon = model, preprocessor.columns, horizon
        self._preprocessor, self._alerting, self._loop = preprocessor, alerting, loop
        self._one_reading = None if options.reorder_window or preprocessor.peers else one_reading

    def _apply(self, batch: Batch, wanted: OutputRequest) -> BatchResult:
        update = BatchUpdate(self.model, self._loop, self._store, self._alerting)
        return update.run(batch, self.options.reorder_window, wanted)

    def _apply_and_warn(self, batch: Batch) -> list[AlertEvent]:
        applied = self._apply(batch, OutputRequest())
        for warning in applied.warnings:
            warnings.warn(warning, StreamprogWarning, stacklevel=3)
        return applied.alerts

    def _reconcile(self, before: UnitStates, slots: Ints, keep_failures: bool) -> list[AlertEvent]:
        store = self._store
        alerts = carry_failures(store, slots, before, keep_failures)
        if not self.rules:
            return []
        return self._alerting.reconcile(store, slots, self._unit_estimates(slots), alerts)

    def _find(self, units: Iterable[Any] | None) -> Ints:
        if isinstance(units, str | bytes | int):
            units = [units]
        names = None if units is None else list(units)
        if names and set(map(type, names)) != {str}:
            names = list(map(name_of, names))
        return self._store.find(names)

    def _in_service(self, units: Iterable[Any] | None = None) -> Ints:
        slots = self._find(units)
        return slots[~flagged(self._store.rows[slots, : HEADER.flags + 1], at.RETIRED)]

    def _slot(self, name: str) -> Ints:
        if not len(slots := self._in_service([name])):
            raise KeyError(f"the fleet has no unit {name!r} in service")
        return slots

    def _unit_estimates(self, slots: Ints) -> UnitEstimates:
        return UnitEstimates(self.model, self._store.rows[slots])


def _check_is_model(model: Any) -> None:
    if not isinstance(model, Model):
        raise InputError("a Fleet needs a Model, from streamprog.fit or streamprog.load.")
