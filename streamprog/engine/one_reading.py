"""The fast path for a single reading, which skips the checks that columns need."""

import math
import warnings
from typing import Any

import numpy as np

from streamprog.engine.alerts.alert_event import AlertEvent
from streamprog.engine.alerts.alerting import Alerting
from streamprog.engine.loop.loop import run_one_reading
from streamprog.engine.loop.update_loop import UpdateLoop
from streamprog.engine.model import Model
from streamprog.engine.state import layout as at
from streamprog.engine.state.layout import READING
from streamprog.engine.state.store import UnitStore
from streamprog.errors import StreamprogWarning
from streamprog.readings.comparison import Comparison
from streamprog.readings.frame import MAX_MAGNITUDE

_NUMBERS = (float, int, np.integer)
_CHANGES_ESTIMATE = at.TOOK_READING | at.HELD_READING


class OneReading:
    """Takes only a plain, complete reading of a known unit. For any other it returns None."""

    def __init__(
        self,
        model: Model,
        loop: UpdateLoop,
        store: UnitStore,
        alerting: Alerting,
        running_when: Comparison | None,
    ) -> None:
        self._model, self._loop, self._store, self._alerting = model, loop, store, alerting
        self._running_when = running_when
        self._not_plain = ("event", *store.label_names, *model.preprocessor.attributes)
        self._places = tuple(enumerate(model.inputs, start=READING.values))
        self._reading = np.full(READING.values + len(model.inputs), math.nan)
        self._reading[READING.running] = 1.0

    def __call__(self, unit: Any, time: Any, values: Any) -> list[AlertEvent] | None:
        store, loop = self._store, self._loop
        try:
            slot = self._fill(unit, time, values)
        except (TypeError, ValueError, LookupError, AttributeError, OverflowError):
            return None
        if slot < 0:
            return None
        outcome = run_one_reading(
            store.rows, store.changed, slot, self._reading, loop.plans, loop.constants
        )
        if outcome < 0:
            return None
        alerts = []
        if store.rules and (change := outcome & _CHANGES_ESTIMATE):
            alerts = self._alerting.check_now(store, np.array([slot]), self._model, change)
        if outcome & at.HAS_WARNINGS:
            for warning in loop.take_warnings(store):
                warnings.warn(warning, StreamprogWarning, stacklevel=3)
        return alerts

    def _fill(self, unit: Any, time: Any, values: Any) -> int:
        """Lay the reading out, and return its unit's slot, or -1."""
        reading, as_columns = self._reading, not isinstance(unit, str)
        if as_columns:
            if len(unit) != 1:
                return -1
            (unit,), (time,) = unit, time
        if not (isinstance(time, _NUMBERS) and abs(float(time)) <= MAX_MAGNITUDE):
            return -1
        for name in self._not_plain:
            if name in values:
                return -1
        reading[READING.time] = time
        for place, name in self._places:
            (reading[place],) = values[name] if as_columns else (values[name],)
        if rule := self._running_when:
            (given,) = values[rule.column] if as_columns else (values[rule.column],)
            reading[READING.running] = rule.holds(float(given)) or not math.isfinite(given)
        return self._store.names.slot_of(unit.encode())
