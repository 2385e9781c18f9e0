"""A Fleet behind river's estimator protocol."""

import math
from typing import Any

from river import base

from streamprog.engine.fleet import Fleet
from streamprog.engine.model import Model
from streamprog.errors import InputError
from streamprog.readings.frame import EVENTS_BEFORE_A_READING


class RulEstimator(base.Regressor):
    """Predicts a quantile of a unit's remaining useful life, one reading at a time.

    Each `x` holds `unit`, `time` and the model's signals, or an `event`. The reading itself is what
    is learnt from, so `y` is not needed; it is accepted so that river can score the predictions.
    With `cap`, no prediction is larger: an infinite one would spoil a metric.

    """

    def __init__(
        self,
        model: Model,
        quantile: float = 0.5,
        cap: float = math.inf,
        unit: str = "unit",
        time: str = "time",
    ) -> None:
        if not 0 < quantile < 1 or not cap > 0:
            raise InputError("the quantile must lie between 0 and 1, and the cap above 0.")
        self.model, self.quantile, self.cap, self.unit, self.time = model, quantile, cap, unit, time
        self.fleet = Fleet(model)
        self._what_if = Fleet(model)

    def learn_one(self, x: dict[Any, Any], y: Any = None) -> None:
        self._take(self.fleet, x)

    def predict_one(self, x: dict[Any, Any]) -> float:
        """The RUL given what has been learnt and `x` too, which is not remembered."""
        name, what_if = self._key(x, self.unit), self._what_if
        if what_if.model is not self.fleet.model:
            what_if = self._what_if = self.fleet.blank()
        what_if.restore(self.fleet.export([name]))
        try:
            self._take(what_if, x)
            if name not in what_if:
                return 0.0
            unit = what_if[name]
            rul = what_if.model.new_unit_life() if unit.status == "waiting" else unit.rul()
            return min(float(rul.quantile(self.quantile)), self.cap)
        finally:
            what_if.forget([name])

    def _take(self, fleet: Fleet, x: dict[Any, Any]) -> None:
        unit, time, event = self._key(x, self.unit), self._key(x, self.time), x.get("event")
        if event in EVENTS_BEFORE_A_READING:
            fleet.event(unit, time, event, age=x.get("age"))
        if not event or any(name in x for name in fleet.columns):
            fleet.update(unit, time, x)
        if event and event not in EVENTS_BEFORE_A_READING:
            fleet.event(unit, time, event)

    @staticmethod
    def _key(x: dict[Any, Any], name: str) -> Any:
        if name not in x:
            raise InputError(
                f'the features have no "{name}". Let it pass the transformers before this step: '
                f'`compose.Select("{name}") + transformer`.'
            )
        return x[name]
