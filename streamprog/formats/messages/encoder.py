"""A readings frame to messages in the shape that a mapping reads."""

import json
import math
from collections.abc import Iterable, Iterator, Sequence
from datetime import UTC, datetime
from itertools import pairwise
from typing import Any

import polars as pl

from streamprog.errors import InputError
from streamprog.formats.messages.mapping import MessageMapping
from streamprog.formats.messages.paths import Step, Steps, spelt
from streamprog.readings.frame import (
    EVENTS_BEFORE_A_READING,
    FINDING,
    RESERVED_COLUMNS,
    UNKNOWN_AGE,
)

_Parts = list[tuple[Steps, Any]]
_to_json = json.JSONEncoder(separators=(",", ":"), ensure_ascii=False).encode


class Encoder:
    def __init__(self, mapping: MessageMapping, labels: Iterable[str] = ()) -> None:
        self._mapping = mapping
        self._labels = tuple(labels)
        self._their_events = {ours: theirs for theirs, ours in mapping.events.items()}

    def encode(self, readings: pl.DataFrame) -> Iterator[tuple[int, str, bytes]]:
        """Each message's row, unit and payload, in the order of the rows."""
        for index, unit, message in self.objects(readings):
            yield index, unit, _to_json(message).encode()

    def objects(self, readings: pl.DataFrame) -> Iterator[tuple[int, str, dict[str, Any]]]:
        others = {*RESERVED_COLUMNS, *self._labels, *readings.select(pl.col(pl.String)).columns}
        signals = [name for name in readings.columns if name not in others]
        for index, row in enumerate(readings.iter_rows(named=True)):
            for parts in self._messages(row, signals):
                yield index, row["unit"], _nested(parts)

    def _messages(self, row: dict[str, Any], signals: Sequence[str]) -> list[_Parts]:
        mapping = self._mapping
        head, event = self._head(row), self._event(row)
        values = {name: _finite(row[name]) for name in signals}
        if event and all(value is None for value in values.values()):
            return [head + event]
        if not (mapping.signal and mapping.value):
            return [head + event + [(mapping.signal_path(n), v) for n, v in values.items()]]
        messages = [[*head, (mapping.signal, n), (mapping.value, v)] for n, v in values.items()]
        if event:
            place = 0 if row["event"] in EVENTS_BEFORE_A_READING else len(messages)
            messages.insert(place, head + event)
        return messages

    def _head(self, row: dict[str, Any]) -> _Parts:
        mapping, stamp = self._mapping, _iso(row.get("timestamp"))
        if row["time"] is None or mapping.clock == "calendar":
            clocks = [(mapping.time, stamp or row["time"])]
        else:
            clocks = [(mapping.timestamp, stamp), (mapping.time, row["time"])]
        labels = [(mapping.label_path(name), row.get(name)) for name in self._labels]
        return _given([(mapping.unit, row["unit"]), *clocks, *labels])

    def _event(self, row: dict[str, Any]) -> _Parts:
        if (event := row.get("event")) is None:
            return []
        age, finding = row.get("event_age"), row.get(FINDING)
        return _given(
            [
                (self._mapping.event, self._their_events.get(event, event)),
                (self._mapping.age, "unknown" if age == UNKNOWN_AGE else age),
                (self._mapping.clock_restarts, row.get("clock_restarts")),
                (self._mapping.finding, finding if isinstance(finding, str) else None),
            ]
        )


def _given(parts: _Parts) -> _Parts:
    return [(path, value) for path, value in parts if value is not None]


def _finite(value: Any) -> Any:
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _iso(seconds: float | None) -> str | None:
    if seconds is None:
        return None
    return datetime.fromtimestamp(seconds, UTC).isoformat().replace("+00:00", "Z")


def _nested(parts: _Parts) -> dict[str, Any]:
    message: dict[str, Any] = {}
    for path, value in parts:
        parent: Any = message
        for step, following in pairwise(path):
            if _make_room(parent, step, path) is None:
                parent[step] = [] if isinstance(following, int) else {}
            parent = parent[step]
        _make_room(parent, path[-1], path)
        parent[path[-1]] = value
    return message


def _make_room(parent: Any, step: Step, path: Steps) -> Any:
    """What `parent` holds at `step`, once it has such a place."""
    if isinstance(step, str) and isinstance(parent, dict):
        return parent.get(step)
    if isinstance(step, int) and isinstance(parent, list):
        parent.extend([None] * (step + 1 - len(parent)))
        return parent[step]
    raise InputError(f'in [message], "{spelt(path)}" runs through another field. Change one.')
