"""One JSON message to one row of a readings frame, through a mapping."""

import json
from collections.abc import Collection, Sequence
from typing import Annotated, Any, NotRequired

from pydantic import AliasChoices, AliasPath, Field, TypeAdapter, ValidationError
from pydantic_core import from_json
from typing_extensions import TypedDict

from streamprog.formats.messages import fields
from streamprog.formats.messages.mapping import MessageMapping, Steps, spelt
from streamprog.readings.comparison import Comparison
from streamprog.readings.frame import (
    CONTROL,
    FINDING,
    MAX_NAME_BYTES,
    MAX_SIGNALS,
    OFFSET,
    REPEATS_AFTER,
    RESERVED_COLUMNS,
)
from streamprog.readings.values import as_number

Row = dict[str, Any]
_ROOM_FOR_TOO_MANY_SIGNALS = MAX_SIGNALS * len('"":0,')
# Keys of a row for a feed with one signal a message. No column's name can hold a NUL.
_SIGNAL, _VALUE = "\0signal", "\0value"


class Unreadable(Exception):
    """`kind` is one of a few fixed words, for counting; `reason` is for a person."""

    def __init__(self, kind: str, reason: str) -> None:
        super().__init__(reason)
        self.kind, self.reason = kind, reason


class MessageReader:
    def __init__(
        self,
        mapping: MessageMapping,
        columns: Sequence[str],
        *,
        labels: Sequence[str] = (),
        descriptors: Sequence[str] = (),
        flags: Collection[str] = (),
        where: Sequence[Comparison] = (),
        keep_other_signals: bool = False,
    ) -> None:
        """`flags` are the `columns` that may also be true or false.

        `descriptors` are those of the `labels` that may also come among the values.
        """
        self.other_signals: dict[str, None] = {}
        self._mapping = mapping
        self._columns = dict.fromkeys(columns)
        self._taken = {
            *columns,
            *labels,
            *RESERVED_COLUMNS,
            OFFSET,
            CONTROL,
            REPEATS_AFTER,
            FINDING,
        }
        self._wearing = {*columns} - {*flags}
        self._where = [(test, mapping.paths_for(test.column)) for test in where]
        self._keep_others = keep_other_signals
        self._validate = _adapter(
            mapping, columns, labels, descriptors, flags
        ).validator.validate_json

    def read(self, payload: bytes) -> Row | None:
        """None for a message that is meant for another fleet. Raises Unreadable."""
        if self._where and not self._is_wanted(parsed(payload)):
            return None
        try:
            row: Row = self._validate(payload)
        except ValidationError as error:
            raise _explained(error) from None
        if type(row["time"]) is fields.Timestamp:
            row["timestamp"] = row.pop("time")
        if self._mapping.timezone and (stamp := row.get("timestamp")) and stamp.repeats_after:
            row[REPEATS_AFTER] = stamp.repeats_after
        if _SIGNAL in row:
            return self._widened(row)
        if self._keep_others or len(payload) > _ROOM_FOR_TOO_MANY_SIGNALS:
            self._look_at_other_signals(parsed(payload), row)
        if self._columns and self._columns.keys().isdisjoint(row) and not row.get("event"):
            self._require_values(parsed(payload))
        return row

    def _is_wanted(self, message: Row) -> bool:
        for test, paths in self._where:
            value = next((v for path in paths if (v := value_at(message, path)) is not None), None)
            # A work order seldom repeats the kind of equipment, and must not be lost for that.
            if not (
                value_at(message, self._mapping.event) if value is None else _holds(test, value)
            ):
                return False
        return True

    def _widened(self, row: Row) -> Row | None:
        name, value = row.pop(_SIGNAL), row.pop(_VALUE, None)
        if isinstance(value, bool) and name in self._wearing:
            path = spelt(self._mapping.value or ())
            raise Unreadable("invalid", f'"{path}" is {json.dumps(value)}, not a number.')
        if name in self._columns or (name and self._keep_others and self._admit(name)):
            row[name] = as_number(value, flag=True)
        elif not row.get("event"):
            return None
        return row

    def _look_at_other_signals(self, message: Row, row: Row) -> None:
        values = value_at(message, self._mapping.values)
        values = values if isinstance(values, dict) else {}
        if len(values) > MAX_SIGNALS:
            raise Unreadable(
                "limit", f"it has {len(values)} signals, over {MAX_SIGNALS}. Send fewer."
            )
        if self._keep_others:
            mapped = {name: value_at(message, path) for name, path in self._mapping.signals.items()}
            for name, value in (values | mapped).items():
                if (number := as_number(value, flag=True)) is not None and self._admit(name):
                    row[name] = number

    def _admit(self, name: str) -> bool:
        """A feed that invents names must not grow the frames without end."""
        if name in self.other_signals:
            return True
        if name in self._taken or len(self.other_signals) + len(self._columns) >= MAX_SIGNALS:
            return False
        # Polars would take the first two for patterns.
        if name.startswith(("^", "*")) or not name.isprintable():
            return False
        if not 0 < len(name.encode()) <= MAX_NAME_BYTES:
            return False
        self.other_signals[name] = None
        return True

    def _require_values(self, message: Row) -> None:
        """Signals absent from their usual object are just missing; no such object is a fault."""
        paths = [self._mapping.signal_path(name) for name in self._columns]
        if any(len(path) > 1 and isinstance(value_at(message, path[:-1]), dict) for path in paths):
            return
        wanted = [self._mapping.signal] if self._mapping.signal else paths[:3]
        raise Unreadable(
            "invalid",
            f"it has no event and no {' or '.join(json.dumps(spelt(p)) for p in wanted)}. "
            "Say where the signals are in [message].",
        )


def parsed(payload: bytes) -> Row:
    try:
        message = from_json(payload)
    except ValueError as error:
        raise _not_json(str(error)) from None
    if not isinstance(message, dict):
        raise _not_an_object()
    return message


def value_at(message: Any, path: Steps) -> Any:
    for step in path:
        if isinstance(message, dict):
            message = message.get(step)
        elif isinstance(message, list) and isinstance(step, int) and step < len(message):
            message = message[step]
        else:
            return None
    return message


def _holds(test: Comparison, value: Any) -> bool:
    if isinstance(test.value, str):
        return bool(test.holds(value if isinstance(value, str) else json.dumps(value)))
    number = as_number(value, flag=True)
    return number is not None and number == number and bool(test.holds(number))


def _adapter(
    mapping: MessageMapping,
    columns: Sequence[str],
    labels: Sequence[str],
    descriptors: Sequence[str],
    flags: Collection[str],
) -> TypeAdapter[Row]:
    """A flat dictionary whose aliases are the mapping, so that pydantic does the mapping too."""
    parts: dict[str, tuple[Any, Steps]] = {
        "unit": (fields.NAME, mapping.unit),
        "time": (fields.time_type(mapping), mapping.time),
        "event": (fields.event_type(mapping), mapping.event),
        "event_age": (fields.AGE, mapping.age),
        "clock_restarts": (fields.SWITCH, mapping.clock_restarts),
        FINDING: (fields.REMARK, mapping.finding),
        **{name: (fields.LABEL, mapping.label_path(name)) for name in labels},
    }
    if mapping.timestamp != mapping.time:
        parts["timestamp"] = (fields.timestamp_type(mapping), mapping.timestamp)
    if mapping.signal and mapping.value:
        parts |= {
            _SIGNAL: (fields.LABEL, mapping.signal),
            _VALUE: (fields.NAMED_VALUE, mapping.value),
        }
    for name in columns:
        parts[name] = (fields.FLAG if name in flags else fields.SIGNAL, mapping.signal_path(name))
    hints: dict[str, Any] = {}
    for name, (kind, (first, *rest)) in parts.items():
        alias: Any = AliasPath(str(first), *rest)
        if name in descriptors:
            first, *rest = mapping.signal_path(name)
            alias = AliasChoices(alias, AliasPath(str(first), *rest))
        hint = Annotated[kind, Field(validation_alias=alias)]  # type: ignore[valid-type]
        hints[name] = hint if name in ("unit", "time") else NotRequired[hint]
    return TypeAdapter(TypedDict("Message", hints))  # type: ignore[operator]


def _explained(error: ValidationError) -> Unreadable:
    reasons = []
    for fault in error.errors(include_url=False):
        if fault["type"] == "json_invalid":
            return _not_json(fault["ctx"]["error"])
        if not fault["loc"]:
            return _not_an_object()
        path = spelt(tuple(s for s in fault["loc"] if not str(s).startswith("function-")))
        if fault["type"] == "missing":
            reasons.append(f'"{path}" is missing. Send it, or say where it is in [message].')
        elif fault["type"] == "value_error":
            reason = str(fault["ctx"]["error"])
            reasons.append(f'"{path}" {reason}{"" if reason.endswith("?") else "."}')
    return Unreadable("invalid", " ".join(reasons[:3]))


def _not_json(detail: str) -> Unreadable:
    return Unreadable("not_json", f"it is not JSON ({detail}). Send one JSON object, in UTF-8.")


def _not_an_object() -> Unreadable:
    return Unreadable("invalid", "it is not a JSON object. Send one object in each message.")
