"""Applies alert rules to snapshots of units, and builds the alert events."""

import math
from collections.abc import Sequence
from typing import Any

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
    ) -> list[AlertEvent]:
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
        return self._events(changes[:count], store, slots, unit_estimates, labels, entries)

    def check_now(
        self, store: UnitStore, slots: Ints, model: Model, outcome: int
    ) -> list[AlertEvent]:
        """Check the rules on these units as they are now, after a change with this `outcome`."""
        if not self.rules:
            return []
        now, outcomes = UnitEstimates(model, store.rows[slots]), np.full(len(slots), outcome)
        return self.check(store, slots, now, outcomes, store.labels[slots])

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
        return self._events(changes, store, slots, unit_estimates, store.labels[slots])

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

    def _events(
        self,
        changes: Floats,
        store: UnitStore,
        slots: Ints,
        whole: UnitEstimates,
        labels: Any,
        entries: Floats | None = None,
    ) -> list[AlertEvent]:
        if not len(changes):
            return []
        places = changes[:, 0].astype(np.int64)
        model, rows = whole.model, whole.rows[places]
        unit_estimates, units = UnitEstimates(model, rows), store.names.at(slots[places])
        values, channels, retired = (
            self.values(unit_estimates),
            unit_estimates.channels(),
            flagged(rows, at.RETIRED),
        )
        numbers = {
            "timestamp": _timestamps(rows, None if entries is None else entries[places]),
            "age": unit_estimates.ages,
            **unit_estimates.levels(),
        }
        events = []
        for index, (_, place, firing, since, life) in enumerate(changes.tolist()):
            rule, row = self.rules[int(place)], rows[index]
            value = float(values[index, int(place)])
            ended = not firing and (retired[index] or life != row[HEADER.life])
            ending = "the unit was retired" if retired[index] else "a new life has begun"
            horizon = self._horizons[int(place)]
            events.append(
                AlertEvent(
                    id=alert_id(units[index], int(life), rule.name, since),
                    state="firing" if firing else "resolved",
                    rule=rule.name,
                    severity=rule.severity,
                    unit=units[index],
                    life=int(row[HEADER.life] if firing else life),
                    time=float(unit_estimates.times[index]),
                    value=None if ended else _known(value),
                    limit=rule.limit,
                    status=STATUSES[unit_estimates.status[index]],
                    channel=channels[index],
                    reading=_present(
                        model.inputs, map(_known, row[HEADER.end :][: len(model.inputs)].tolist())
                    ),
                    reason=ending if ended else _reason(rule, bool(firing), value, horizon),
                    model=model.version,
                    fleet=self.fleet,
                    labels=_present(store.label_names, labels[places[index]]),
                    **{name: _known(column[index]) for name, column in numbers.items()},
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


def _known(value: float) -> float | None:
    return None if math.isnan(value) else float(value)


def _present(names: Sequence[str], values: Any) -> dict[str, Any]:
    return {name: value for name, value in zip(names, values, strict=False) if value is not None}
