"""Periodic refits of a Fleet in one process: what the refit job does, without Kafka."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import polars as pl

from streamprog.engine.alerts.alert_event import AlertEvent
from streamprog.engine.batch_update import BatchResult
from streamprog.engine.fleet import Fleet
from streamprog.engine.state.unit_states import Life
from streamprog.errors import InputError
from streamprog.fitting.refit.gate import Decision
from streamprog.fitting.refit.lives import Lives
from streamprog.fitting.refit.refit import quick_refit
from streamprog.fitting.refit.watch_drift import DriftWatch
from streamprog.formats.config.refit_config import RefitOptions

_CHECKS_BETWEEN_REFITS = 10


class Refitting:
    """Refits `fleet` after `every` rows, and sooner when drift is flagged.

    It acts only at fixed counts of rows, so results do not depend on how they are batched.
    """

    def __init__(self, fleet: Fleet, every: int, options: RefitOptions | None = None) -> None:
        if not isinstance(every, int) or every < 1:
            raise InputError(f"refit after a whole number of readings, from 1 up; got {every!r}.")
        self.fleet, self.drift = fleet, DriftWatch()
        self.decisions: list[Decision] = []
        self._every, self._options = every, options or RefitOptions()
        self._stride = -(-every // _CHECKS_BETWEEN_REFITS)
        self._rows_since_refit, self._checks, self._drifted = 0, 0, False
        self._first_seen: dict[str, float] = {}
        self._finished: dict[tuple[str, int], tuple[Life, float]] = {}
        self._alerts: list[AlertEvent] = []

    def apply(
        self, readings: pl.DataFrame, *, estimates: bool = False, **wanted: Any
    ) -> BatchResult:
        """As `Fleet.apply`. Each refit's decision is among the warnings."""
        parts: list[BatchResult] = []
        start = 0
        while start < readings.height or not parts:
            rows = readings.slice(start, self._rows_to_next_check())
            part = self.fleet.apply(rows, estimates=estimates, errors=True, **wanted)
            if part.estimates is not None:
                part = part._replace(estimates=part.estimates.with_columns(pl.col("row") + start))
            part.warnings.extend(self._observe(rows, part))
            part.alerts.extend(self._alerts)
            self._alerts = []
            parts.append(part)
            start += rows.height
        return BatchResult(
            [alert for part in parts for alert in part.alerts],
            [life for part in parts for life in part.lives],
            pl.concat(p.estimates for p in parts if p.estimates is not None) if estimates else None,
            np.concatenate([part.errors for part in parts if part.errors is not None]),
            [warning for part in parts for warning in part.warnings],
        )

    def remember(self, lives: Iterable[Life]) -> None:
        """Record finished lives. One that a rebuild gives again replaces the earlier record."""
        for life in lives:
            _, ended_at = self._finished.get((life.unit, life.life), (life, self._checks))
            self._finished[life.unit, life.life] = (life, ended_at)

    def lives(self) -> Lives:
        finished = list(self._finished.values())
        return Lives.gather(self.fleet.model, [self.fleet.export()], self._first_seen, finished)

    def refit(self) -> Decision:
        """Refit now, and adopt the candidate if it passes the gate."""
        decision = quick_refit(self.fleet.model, self.lives(), self._options)
        if decision.candidate and decision.passed:
            self._alerts += self.fleet.adopt(decision.candidate)
            self.drift.reset()
        self.decisions.append(decision)
        self._rows_since_refit, self._drifted = 0, False
        return decision

    def _rows_to_next_check(self) -> int:
        done = self._rows_since_refit
        return min(self._stride - done % self._stride, self._every - done)

    def _observe(self, rows: pl.DataFrame, applied: BatchResult) -> list[str]:
        assert applied.errors is not None
        self._drifted |= self.drift.update(rows, applied.errors)
        self.remember(applied.lives)
        for unit in rows["unit"].unique():
            self._first_seen.setdefault(unit, self._checks)
        check_is_due = rows.height == self._rows_to_next_check()
        self._rows_since_refit += rows.height
        if not check_is_due:
            return []
        self._checks += 1
        if self._drifted:
            return [f"the fleet has drifted from its model; {self.refit()}"]
        return [str(self.refit())] if self._rows_since_refit == self._every else []
