"""What a maintainer asks of a live model: were failures warned of, and were warnings false?"""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import polars as pl

from streamprog.arrays import Floats, Ints
from streamprog.engine.alerts.alert_event import AlertEvent
from streamprog.engine.alerts.alert_rule import AlertRule
from streamprog.engine.state.unit_states import Life
from streamprog.fitting.refit.unit_rows import UnitRows, chosen
from streamprog.fitting.warning import is_false_alert, is_warning

TOTALS = (
    "failures", "failures_warned", "warning_lead", "defects_found", "false_alerts", "usage",
    "expected_failures", "failures_covered",
)  # fmt: skip
_NEAR = 0.05
"""Predictions are kept only of units with this much risk, so a healthy fleet stores none."""
_PREDICTIONS_A_HORIZON = 4
_RUNNING = ("unit", "life", "age", "p_fail", "rul_p05", "rul_p95")
_LIFE, _AGE, _RISK, _KEPT_AT = range(4)
"""A unit's row: its latest estimate, and the age of its last kept prediction.

That age is NaN unless the unit's case has nothing to wait for but the next one.
"""


class WarningWatch:
    """Running `totals`. Any rule that can fire before a failure counts as a warning."""

    def __init__(self, rules: Sequence[AlertRule]) -> None:
        self.totals = dict.fromkeys(TOTALS, 0.0)
        self._reaches = {
            rule.name: rule.rul_below or rule.horizon or 0.0
            for rule in rules
            if rule.on not in ("failure", "held")
        }
        self._open: dict[str, dict[str, Any]] = {}
        """For each unit that is in question: its life, first alert, and latest predictions."""
        self._changed: dict[str, None] = {}
        self._latest = UnitRows(4)
        """Not stored: a restart costs the totals one interval a unit."""

    def take_alerts(self, alerts: Iterable[AlertEvent]) -> None:
        warned = []
        for alert in alerts:
            if is_warning(alert) and alert.rule in self._reaches and alert.age is not None:
                case = self._case(alert.unit, alert.life)
                case.setdefault("alert", [alert.age, self._reaches[alert.rule]])
                warned.append(alert.unit)
        slots = self._latest.slots(warned)
        self._latest.rows[slots, _KEPT_AT] = math.nan

    def update(
        self, estimates: pl.DataFrame, ended: Sequence[Life], gone: Sequence[str], horizon: float
    ) -> None:
        """Take the lives that have just ended, and `estimates(details=True)` made since."""
        for slot, life in zip(self._latest.slots([e.unit for e in ended]), ended, strict=True):
            self._end(slot, life, horizon)
        self._latest.forget(gone)
        for unit in gone:
            self._close(unit)
        known = (estimates["status"] != "waiting").to_numpy()
        failed = estimates["failed_age"].is_not_null().to_numpy()
        if failed.any():
            ends = chosen(estimates, ("unit", "life", "failed_age"), known & failed)
            slots = self._latest.slots(ends["unit"])
            for slot, (unit, number, age) in zip(slots, ends.rows(), strict=True):
                self._fail(slot, unit, number, age, horizon)
        self._take_running(chosen(estimates, _RUNNING, known & ~failed), horizon)

    def _take_running(self, running: pl.DataFrame, horizon: float) -> None:
        slots, rows = self._latest.slots(running["unit"]), self._latest.rows
        lives, ages, risks = (running[name].to_numpy() for name in ("life", "age", "p_fail"))
        self._age(slots, lives, ages, horizon)
        kept_at = np.where(rows[slots, _LIFE] == lives, rows[slots, _KEPT_AT], math.nan)
        rows[slots] = np.column_stack([lives, ages, risks, kept_at])
        wanted = risks > _NEAR
        far = np.flatnonzero(~wanted)
        wanted &= ~(ages < kept_at + horizon / _PREDICTIONS_A_HORIZON)
        if self._open:
            wanted[far] = [unit in self._open for unit in running["unit"].gather(far).to_list()]
        for slot, (unit, life, age, risk, low, high) in zip(
            slots[wanted], chosen(running, _RUNNING, wanted).iter_rows(), strict=True
        ):
            self._follow(unit, life, [age, age + low, age + high], risk, horizon)
            case = self._open.get(unit)
            kept = case["intervals"] if case and "alert" not in case else []
            rows[slot, _KEPT_AT] = kept[-1][0] if kept else math.nan

    def take_changed(self) -> dict[str, dict[str, Any] | None]:
        changed, self._changed = self._changed, {}
        return {unit: self._open.get(unit) for unit in changed}

    def restore(self, unit: str, case: dict[str, Any]) -> None:
        """JSON has no infinity, so None stands for it."""
        intervals = [[math.inf if n is None else n for n in one] for one in case["intervals"]]
        self._open[unit] = case | {"intervals": intervals}

    def _case(self, unit: str, life: int) -> dict[str, Any]:
        self._changed[unit] = None
        if self._open.get(unit, {}).get("life") != life:
            self._open[unit] = {"life": life, "intervals": []}
        return self._open[unit]

    def _close(self, unit: str) -> None:
        if self._open.pop(unit, None):
            self._changed[unit] = None

    def _age(self, slots: Ints, lives: Ints | int, ages: Floats | float, horizon: float) -> None:
        """Each failure is within the horizon for one horizon, so this sum expects their number."""
        was, earlier, risks, _ = self._latest.rows[slots].T
        usage = np.where((was == lives) & (ages > earlier), ages - earlier, 0.0)
        self.totals["usage"] += float(usage.sum())
        self.totals["expected_failures"] += float(np.nansum(risks * np.minimum(usage / horizon, 1)))

    def _follow(
        self, unit: str, life: int, interval: list[float], risk: float, horizon: float
    ) -> None:
        age, case = interval[0], self._open.get(unit, {})
        if case.get("life") == life and "alert" in case:
            if _is_false(case["alert"], age, horizon):
                self.totals["false_alerts"] += 1
                del self._case(unit, life)["alert"]
        elif risk <= _NEAR:
            return self._close(unit)
        kept = case["intervals"] if case.get("life") == life else []
        if case.get("failed") or not kept or age >= kept[-1][0] + horizon / _PREDICTIONS_A_HORIZON:
            case = self._case(unit, life)
            case["intervals"] = [*kept, interval][-_PREDICTIONS_A_HORIZON:]
            case.pop("failed", None)
        return None

    def _fail(self, slot: int, unit: str, life: int, age: float, horizon: float) -> None:
        known = self._open.get(unit, {})
        if known.get("life") == life and known.get("failed"):
            return
        self._age(np.array([slot]), life, age, horizon)
        self._latest.rows[slot] = 0.0
        case = self._case(unit, life)
        case["failed"], self.totals["failures"] = True, self.totals["failures"] + 1
        if (alert := case.pop("alert", None)) and alert[0] < age:
            self.totals["failures_warned"] += 1
            self.totals["warning_lead"] += age - alert[0]
        held = [low <= age <= high for at, low, high in case["intervals"] if at < age]
        self.totals["failures_covered"] += sum(held) / max(len(held), 1)

    def _end(self, slot: int, life: Life, horizon: float) -> None:
        self._latest.rows[slot, _KEPT_AT] = math.nan
        case = self._open.get(life.unit, {})
        if life.failed_age is not None:
            self._fail(slot, life.unit, life.life, life.failed_age, horizon)
        elif life.finding == "defect":
            self.totals["defects_found"] += 1
        elif life.finding == "sound" and case.get("life") == life.life and "alert" in case:
            self.totals["false_alerts"] += 1
        if self._open.get(life.unit, {}).get("life") == life.life:
            self._close(life.unit)


def _is_false(alert: list[float], age: float, horizon: float) -> bool:
    fired_at, reach = alert
    return is_false_alert(age - fired_at, max(reach, horizon), found_sound=False)
