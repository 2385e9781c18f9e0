"""Applies alert rules to snapshots of units, and builds the alert events."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from streamprog.arrays import Floats, Ints
from streamprog.display import number
from streamprog.engine.alerts.alert_event import AlertEvent, alert_id
from streamprog.engine.alerts.alert_rule import AlertRule
from streamprog.engine.alerts.screen import Screen
from streamprog.engine.model import Model
from streamprog.engine.state import alert_state
from streamprog.engine.state import layout as at
from streamprog.engine.state.alert_state import ALERT, CHECK, CLEAR, HOLDS
from streamprog.engine.state.layout import ENTRY, HEADER, READING
from streamprog.engine.state.store import UnitStore
from streamprog.engine.state.unit_states import flagged
from streamprog.engine.unit_estimates import DEGRADING, STATUSES, UnitEstimates
from streamprog.errors import InputError
from streamprog.readings.frame import SECONDS_IN

_SENTENCES = {
    "onset": ("degradation has set in", "the unit is healthy again"),
    "failure": ("the unit has failed", "the failure was cleared"),
    "held": ("a surprising reading is held until others confirm it", "no reading is held"),
}


class Changes(NamedTuple):
    """Alerts that have fired or resolved, one a row, with the snapshots at which they did."""

    changes: Floats
    """As `alert_state.advance` writes them."""
    slots: Ints
    rows: Floats
    timestamps: Floats
    labels: Any

    @classmethod
    def at(
        cls, changes: Floats, slots: Ints, rows: Floats, labels: Any, entries: Floats | None = None
    ) -> "Changes":
        places = changes[:, 0].astype(np.int64)
        own = rows[places]
        timestamps = _timestamps(own, None if entries is None else entries[places])
        return cls(changes.copy(), slots[places], own, timestamps, labels[places])


class Alerting:
    """A fleet's rules. Their state for each unit is kept in the UnitStore."""

    def __init__(self, rules: tuple[AlertRule, ...], horizon: float | None, fleet: str | None):
        self.rules, self.fleet = rules, fleet
        self._horizons = [rule.horizon or horizon or math.inf for rule in rules]
        for rule, ahead in zip(rules, self._horizons, strict=True):
            if rule.p_fail_above and ahead == math.inf:
                raise InputError(f'the rule "{rule.name}" needs a horizon: the model has none.')
        self._every = np.array([rule.check_every or math.nan for rule in rules])
        self._watches_held = np.array([rule.on == "held" for rule in rules], np.bool_)
        self._screen = Screen(rules, self._horizons)
        self._for_readings = np.array([rule.for_readings for rule in rules], np.float64)

    def check(
        self,
        store: UnitStore,
        slots: Ints,
        unit_estimates: UnitEstimates,
        outcomes: Ints,
        labels: Any,
        entries: Floats | None = None,
    ) -> list[Changes]:
        """Check the rules at these snapshots, which are in the order of their `entries`."""
        snapshots = (store.alerts, slots, unit_estimates.rows, outcomes)
        due = np.empty((len(slots), len(self.rules)), np.int64)
        alert_state.find_due(*snapshots, unit_estimates.ages, self._every, self._watches_held, due)
        if not due.any():
            return []
        verdicts, changes = self._judge(unit_estimates, due), np.empty((2 * due.size, 5))
        count = alert_state.advance(
            *snapshots, unit_estimates.times, due, verdicts, self._for_readings, changes
        )
        rows = unit_estimates.rows
        return [Changes.at(changes[:count], slots, rows, labels, entries)] if count else []

    def check_now(
        self, store: UnitStore, slots: Ints, model: Model, outcome: int
    ) -> list[AlertEvent]:
        """Check the rules on these units as they are now, after a change with this `outcome`."""
        if not self.rules:
            return []
        now, outcomes = UnitEstimates(model, store.rows[slots]), np.full(len(slots), outcome)
        found = self.check(store, slots, now, outcomes, store.labels[slots])
        return self.events(found, store, model)

    def reconcile(
        self, store: UnitStore, slots: Ints, unit_estimates: UnitEstimates, before: Floats
    ) -> list[AlertEvent]:
        """After a rebuild: an alert that still holds stays the same alert, and pages nobody."""
        now = store.alerts[slots]
        was_firing, is_firing = (
            ~np.isnan(before[..., ALERT.since]),
            ~np.isnan(now[..., ALERT.since]),
        )
        identity = [ALERT.since, ALERT.fired_in_life]
        now[..., identity] = np.where((was_firing & is_firing)[..., None], before, now)[
            ..., identity
        ]
        store.alerts[slots] = now
        places, rules = np.nonzero(was_firing != is_firing)
        firing = is_firing[places, rules]
        states = np.where(firing[:, None], now[places, rules], before[places, rules])
        changes = np.column_stack([places, rules, firing, states[:, identity]])
        found = Changes.at(changes, slots, unit_estimates.rows, store.labels[slots])
        return self.events([found] if len(changes) else [], store, unit_estimates.model)

    def firing(self, store: UnitStore) -> pl.DataFrame:
        slots, rules = np.nonzero(~np.isnan(store.alerts[: len(store), :, ALERT.since]))
        rows = []
        for unit, slot, place in zip(store.names.at(slots), slots, rules, strict=True):
            rule, (since, life) = (
                self.rules[place],
                store.alerts[slot, place, ALERT.since :].tolist(),
            )
            identity = alert_id(unit, int(life), rule.name, since)
            present_life = int(store.rows[slot, HEADER.life])
            rows.append((unit, present_life, rule.name, rule.severity, identity, since))
        schema = {"unit": str, "life": int, "rule": str, "severity": str, "id": str, "since": float}
        return pl.DataFrame(rows, schema, orient="row")

    def values(self, unit_estimates: UnitEstimates) -> Floats:
        """What each rule looks at, indexed [snapshot, rule]."""
        ruls = [rule.quantile for rule in self.rules if rule.rul_below or rule.days_below]
        horizons = [
            h for rule, h in zip(self.rules, self._horizons, strict=True) if rule.p_fail_above
        ]
        summary = unit_estimates.summary(ruls, horizons)
        quantiles, chances = iter(summary.quantiles.T), iter(summary.p_fail.T)
        columns: list[Any] = []
        for rule in self.rules:
            if rule.rul_below:
                columns.append(next(quantiles))
            elif rule.days_below:
                columns.append(unit_estimates.seconds_left(next(quantiles)) / SECONDS_IN["days"])
            elif rule.p_fail_above:
                columns.append(next(chances))
            else:
                columns.append(_watched(rule, unit_estimates))
        return np.column_stack(columns).astype(np.float64)

    def _judge(self, now: UnitEstimates, due: Ints) -> Floats:
        """The verdicts that are due. Only snapshots near a limit take a RUL table."""
        verdicts, pending = np.full(due.shape, math.nan), np.zeros(len(due), np.bool_)
        failed = flagged(now.rows, at.FAILED)
        for place, rule in enumerate(self.rules):
            if rule.on:
                verdicts[:, place] = np.where(_watched(rule, now), HOLDS, CLEAR)
            else:
                verdicts[failed, place] = HOLDS
                pending |= due[:, place] & CHECK != 0
        pending &= ~failed
        if pending.any():
            self._screen.settle(now, due, pending, verdicts)
        if pending.any():
            near = UnitEstimates(now.model, now.rows[pending])
            verdicts[pending] = self._verdicts(self.values(near))
        return verdicts

    def _verdicts(self, values: Floats) -> Floats:
        verdicts = np.where(np.isnan(values), math.nan, 0.0)
        for place, rule in enumerate(self.rules):
            value = values[:, place]
            if rule.limit is None:
                excess = value - 0.5
            else:
                excess = value - rule.limit if rule.p_fail_above else rule.limit - value
            verdicts[excess > 0.0, place] = HOLDS
            verdicts[excess <= -(rule.margin if rule.limit else 0.0), place] = CLEAR
        return verdicts

    def events(self, found: Sequence[Changes], store: UnitStore, model: Model) -> list[AlertEvent]:
        """Each call has a high fixed cost, so a batch's changes come together."""
        if not found:
            return []
        changes, slots, rows, timestamps, labels = map(np.concatenate, zip(*found, strict=True))
        now, places = UnitEstimates(model, rows), changes[:, 1].astype(np.int64)
        firings, lives, retired = changes[:, 2] != 0, changes[:, 4], flagged(rows, at.RETIRED)
        values = self.values(now)[np.arange(len(rows)), places]
        ended = ~firings & (retired | (lives != rows[:, HEADER.life]))
        numbers = {"timestamp": timestamps, "age": now.ages, **now.levels()}
        columns = {
            "unit": store.names.at(slots),
            "life": np.where(firings, rows[:, HEADER.life], lives).astype(np.int64).tolist(),
            "time": now.times.tolist(),
            "value": _known(np.where(ended, math.nan, values)),
            "status": [STATUSES[status] for status in now.status.tolist()],
            "channel": now.channels().to_list(),
            "reading": _present(
                model.inputs, _known(rows[:, HEADER.end :][:, : len(model.inputs)])
            ),
            "labels": _present(store.label_names, labels.tolist()),
            **{name: _known(column) for name, column in numbers.items()},
        }
        events = []
        causes = zip(changes.tolist(), values.tolist(), ended, retired, strict=True)
        for cause, own in zip(causes, zip(*columns.values(), strict=True), strict=True):
            (_, place, firing, since, life), value, has_ended, is_retired = cause
            rule = self.rules[int(place)]
            if has_ended:
                reason = "the unit was retired" if is_retired else "a new life has begun"
            else:
                reason = _reason(rule, bool(firing), value, self._horizons[int(place)])
            events.append(
                AlertEvent(
                    id=alert_id(own[0], int(life), rule.name, since),
                    state="firing" if firing else "resolved",
                    rule=rule.name,
                    severity=rule.severity,
                    limit=rule.limit,
                    reason=reason,
                    model=model.version,
                    fleet=self.fleet,
                    **dict(zip(columns, own, strict=True)),
                )
            )
        return events


def _timestamps(rows: Floats, entries: Floats | None) -> Floats:
    """That of the last reading, unless an event with a timestamp of its own was the cause."""
    if entries is None:
        return rows[:, HEADER.seen_at]
    stated = entries[:, ENTRY.reading + READING.timestamp]
    by_event = (entries[:, ENTRY.event] != 0) & ~np.isnan(stated)
    return np.where(by_event, stated, rows[:, HEADER.seen_at])


def _watched(rule: AlertRule, now: UnitEstimates) -> Any:
    if rule.on == "held":
        return now.model.layout.held(now.rows)
    return now.status >= DEGRADING if rule.on == "onset" else flagged(now.rows, at.FAILED)


def _reason(rule: AlertRule, firing: bool, value: float, horizon: float) -> str:
    if rule.on:
        return _SENTENCES[rule.on][not firing]
    if rule.p_fail_above:
        subject, side = f"the chance of failure within {number(horizon)}", "above"
    else:
        days = " in days" if rule.days_below else ""
        subject, side = f"the {100 * rule.quantile:g} % quantile of the RUL{days}", "below"
    side = side if firing else f"no longer {side}"
    return f"{subject} is {number(value)}, {side} {number(rule.limit or 0.0)}"


def _known(values: Floats) -> Any:
    """As lists, with None for NaN."""
    return np.where(np.isnan(values), np.array(None), values).tolist()


def _present(names: Sequence[str], rows: list[list[Any]]) -> list[dict[str, Any]]:
    return [
        {name: value for name, value in zip(names, row, strict=False) if value is not None}
        for row in rows
    ]
