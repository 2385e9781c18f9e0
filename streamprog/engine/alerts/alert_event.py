"""An alert that has started or stopped firing, and why."""

import hashlib
import json
import math
from collections.abc import Iterable
from dataclasses import dataclass, fields
from typing import Any, Literal

import polars as pl


@dataclass(frozen=True)
class AlertEvent:
    """Levels and drifts are in the user's units. On a calendar, times are seconds since 1970.

    >>> import streamprog
    >>> model = streamprog.guess(signal="wear", new_level=0, threshold=10, life=(60, 150))
    >>> fleet = streamprog.Fleet(model, alerts=[{"name": "soon", "rul_below": 5.0}])
    >>> (alert,) = fleet.update("a", [0, 50, 98], {"wear": [0.0, 5.0, 9.8]})
    >>> alert.unit, alert.rule, alert.state
    ('a', 'soon', 'firing')
    """

    id: str
    """The same for a firing and its resolution, and for every replay of the same readings."""
    state: Literal["firing", "resolved"]
    rule: str
    severity: str
    unit: str
    life: int
    time: float
    timestamp: float | None
    age: float | None
    value: float | None
    """What the rule looked at."""
    limit: float | None
    status: str
    channel: str | None
    level: float | None
    threshold: float | None
    drift: float | None
    fleet_drift: float | None
    reading: dict[str, float]
    """The unit's last reading."""
    reason: str
    model: str
    fleet: str | None
    labels: dict[str, str]

    def to_dict(self) -> dict[str, Any]:
        """Ready for JSON, where an infinite value is null.

        >>> alert.to_dict()["limit"]
        5.0
        """
        return {name: None if value == math.inf else value for name, value in vars(self).items()}


def alert_id(unit: str, life: int, rule: str, since: float) -> str:
    return hashlib.sha256(json.dumps([unit, life, rule, since]).encode()).hexdigest()[:16]


def alert_frame(events: Iterable[AlertEvent]) -> pl.DataFrame:
    """One row an event. `reading` and `labels` are JSON text, so that any table can hold them."""
    types: dict[Any, Any] = {int: pl.Int64, float: pl.Float64, float | None: pl.Float64}
    schema = {field.name: types.get(field.type, pl.String) for field in fields(AlertEvent)}
    rows = [
        [json.dumps(v, ensure_ascii=False) if isinstance(v, dict) else v for v in vars(e).values()]
        for e in events
    ]
    return pl.DataFrame(rows, schema, orient="row")
