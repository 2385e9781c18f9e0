"""A Fleet behind river's estimator protocol."""

import math
from typing import Any

from river import base

from streamprog.engine.fleet import Fleet
from streamprog.engine.model import Model
from streamprog.errors import InputError


class RulEstimator(base.Regressor):
    """Predicts a quantile of a unit's remaining useful life, one reading at a time.

    Each `x` is a row as `Fleet.update` takes it, with its `unit`, `time` and any `timestamp`. The
    reading itself is what is learnt from, so `y` only serves river to score the predictions.
    With `cap`, no prediction is larger: an infinite one would spoil a metric.

    >>> import streamprog
    >>> model = streamprog.guess(signal="wear", new_level=0, threshold=10, life=(60, 150))
    >>> estimator = streamprog.RulEstimator(model)
    >>> estimator.learn_one({"unit": "a", "time": 0, "wear": 0.0})
    >>> 50 < estimator.predict_one({"unit": "a", "time": 40, "wear": 4.0}) < 70
    True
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
        """Take in one reading or event.

        >>> estimator.learn_one({"unit": "b", "time": 0, "wear": 0.0})
        >>> len(estimator.fleet)
        2
        """
        self._take(self.fleet, x)

    def predict_one(self, x: dict[Any, Any]) -> float:
        """The RUL given what has been learnt and `x` too, which is not remembered.

        >>> estimator.predict_one({"unit": "b", "time": 0, "wear": 0.0}) > 60
        True
        >>> "b" in estimator.fleet
        False
        """
        name, what_if = self._key(x, self.unit), self._what_if
        if what_if.model is not self.fleet.model:
            what_if = self._what_if = self.fleet.blank()
        group = self.fleet.with_peers([name])
        what_if.restore(self.fleet.export(group))
        try:
            self._take(what_if, x)
            if name not in what_if:
                return 0.0
            unit = what_if[name]
            rul = what_if.model.new_unit_life() if unit.status == "waiting" else unit.rul()
            return min(float(rul.quantile(self.quantile)), self.cap)
        finally:
            what_if.forget(group)

    def _take(self, fleet: Fleet, x: dict[Any, Any]) -> None:
        values = {"event_age": x["age"], **x} if x.get("event") and "age" in x else x
        timestamp = x.get("timestamp") if self.time != "timestamp" else None
        time = self._key(x, self.time) if timestamp is None else x.get(self.time)
        fleet.update(self._key(x, self.unit), time, values, timestamp)

    @staticmethod
    def _key(x: dict[Any, Any], name: str) -> Any:
        if name not in x:
            raise InputError(
                f'the features have no "{name}". Let it pass the transformers before this step: '
                f'`compose.Select("{name}") + transformer`.'
            )
        return x[name]
