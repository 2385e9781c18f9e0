"""One object of a message to one row of a readings frame, through a mapping."""

import json
from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import Annotated, Any, NotRequired

import numpy as np
from pydantic import AliasChoices, AliasPath, Field, TypeAdapter, ValidationError
from typing_extensions import TypedDict

from streamprog.formats.messages import fields
from streamprog.formats.messages.mapping import MessageMapping
from streamprog.formats.messages.paths import Step, Steps, opened, spelt, value_at
from streamprog.formats.messages.selection import Scopes, Where, found_in
from streamprog.formats.messages.unreadable import Unreadable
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
_Parts = dict[str, tuple[Any, ...]]
"""For each key of a row: its type, and then the paths where it may be."""
_OWN_COLUMNS = (*RESERVED_COLUMNS, OFFSET, CONTROL, REPEATS_AFTER, FINDING)
_ROOM_FOR_TOO_MANY_SIGNALS = MAX_SIGNALS * len('"":0,')
_BACKSLASH = ord("\\")
# Keys of a row that are no columns, whose names cannot hold a NUL.
_SIGNAL, _VALUE, _PART = "\0signal", "\0value", "\0part"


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

        `descriptors` are those of the `labels` that may also be values, or fields of their own.
        """
        self.other_signals: dict[str, None] = {}
        self.where = Where(mapping, where) if where else None
        self._mapping = mapping
        self._columns = dict.fromkeys(columns)
        self._taken = {*columns, *labels, *_OWN_COLUMNS}
        self._wearing = {*columns} - {*flags}
        self._keep_others = keep_other_signals
        self._missing = _codes(mapping.missing)
        self._is_dated = mapping.model_fields_set & {"time", "timestamp"} == {"timestamp"}

        parts = _parts(mapping, columns, labels, descriptors, flags)
        self._keys = {name: spelt(paths[0]) for name, (_, *paths) in parts.items()}
        self._unit_parts = [name for name in parts if name.startswith(_PART)]
        self._leaves: dict[Steps, list[tuple[Step, str]]] = defaultdict(list)
        for path in dict.fromkeys(path for _, *paths in parts.values() for path in paths):
            self._leaves[path[:-1]].append((path[-1], spelt(path)))
        flat = {
            name: (kind, *((spelt(p),) for p in paths)) for name, (kind, *paths) in parts.items()
        }
        self._validate = _adapter(flat).validator.validate_python
        self.can_read_quickly = mapping.is_plain and not (
            where or keep_other_signals or mapping.missing
        )
        if self.can_read_quickly:
            self._validate_json = _adapter(parts).validator.validate_json

    def read_quickly(self, payload: bytes) -> Row | None:
        """The usual message, parsed and mapped in one compiled step. None leaves it to `read`."""
        # Text that holds JSON has escapes in it, or is a list.
        if len(payload) > _ROOM_FOR_TOO_MANY_SIGNALS or _BACKSLASH in payload or b'"[' in payload:
            return None
        try:
            row: Row = self._validate_json(payload)
        except ValidationError:
            return None
        self._settle_clock(row)
        if _SIGNAL in row:
            return self._widened(row)
        return None if self._columns.keys().isdisjoint(row) else row

    def gather(self, scope: dict[Any, Any]) -> Row:
        """What one object holds of the mapping's paths."""
        found = {}
        for parent, leaves in self._leaves.items():
            holder = opened(value_at(scope, parent)) if parent else scope
            if isinstance(holder, dict):
                for leaf, key in leaves:
                    if leaf in holder:
                        found[key] = holder[leaf]
            elif isinstance(holder, list):
                values = ((key, value_at(holder, (leaf,))) for leaf, key in leaves)
                found.update((key, value) for key, value in values if value is not None)
        return found

    def read(self, found: Row, scopes: Scopes) -> Row | None:
        """None for what is not meant for this fleet. `found` was gathered from `scopes`."""
        if self.where and not self.where.keeps(scopes):
            return None
        keys = self._keys
        only_date = found.get(keys["time"]) is None and found.get(keys.get("timestamp", ""))
        if only_date and (self._is_dated or found.get(keys["event"])):
            found[keys["time"]] = fields.BY_DATE
        if _SIGNAL in keys:
            self._drop_unused_text(found)
        if self._missing:
            for key in (keys.get(name) for name in (*self._columns, _VALUE)):
                if key in found and self._is_missing(found[key]):
                    found[key] = None
        try:
            row: Row = self._validate(found)
        except ValidationError as error:
            raise _explained(error) from None
        if self._unit_parts:
            row["unit"] = _joined([row.pop(name) for name in self._unit_parts])
        self._settle_clock(row)
        if _SIGNAL in row:
            return self._widened(row)
        self._look_at_other_signals(scopes, row)
        if self._mapping.waveforms:
            self._add_features(scopes, row)
        if self._columns and self._columns.keys().isdisjoint(row) and not row.get("event"):
            if str(found.get(keys["event"])) in self._mapping.events:
                return None
            self._require_values(scopes)
        return row

    def _settle_clock(self, row: Row) -> None:
        if type(row["time"]) is fields.Timestamp:
            row["timestamp"] = row.pop("time")
        elif row["time"] is None and row.get("timestamp") is None:
            raise Unreadable("invalid", f'"{self._keys["timestamp"]}" is empty. Send a date.')
        if self._mapping.timezone and (stamp := row.get("timestamp")) and stamp.repeats_after:
            row[REPEATS_AFTER] = stamp.repeats_after

    def _is_missing(self, value: Any) -> bool:
        return (isinstance(value, str) and value.strip() in self._missing) or (
            as_number(value) in self._missing
        )

    def _drop_unused_text(self, found: Row) -> None:
        """A tag that the model does not read, such as a status, may hold anything."""
        name, key = str(found.get(self._keys[_SIGNAL])), self._keys[_VALUE]
        if name not in self._columns and as_number(found.get(key), flag=True) is None:
            found[key] = None

    def _widened(self, row: Row) -> Row | None:
        name, value = row.pop(_SIGNAL), row.pop(_VALUE, None)
        if isinstance(value, bool) and name in self._wearing:
            path = self._keys[_VALUE]
            raise Unreadable("invalid", f'"{path}" is {json.dumps(value)}, not a number.')
        is_kept = name and self._keep_others and value is not None
        if name in self._columns or (is_kept and self._admit(name)):
            row[name] = as_number(value, flag=True)
        elif not row.get("event"):
            return None
        return row

    def _look_at_other_signals(self, scopes: Scopes, row: Row) -> None:
        values: dict[Any, Any] = {}
        for scope in reversed(scopes):
            if isinstance(held := opened(value_at(scope, self._mapping.values)), dict):
                if len(held) > MAX_SIGNALS:
                    reason = f"it has {len(held)} signals, over {MAX_SIGNALS}. Send fewer."
                    raise Unreadable("limit", reason)
                values = values | held if values else held
        if self._keep_others:
            mapped = {name: found_in(scopes, path) for name, path in self._mapping.signals.items()}
            for name, value in (values | mapped).items():
                if name not in self._taken and not (self._missing and self._is_missing(value)):
                    number = None if type(value) is bytes else as_number(value, flag=True)
                    if number is not None and self._admit(name):
                        row[name] = number

    def _add_features(self, scopes: Scopes, row: Row) -> None:
        for channel, waveform in self._mapping.waveforms.items():
            if (samples := found_in(scopes, waveform.path)) is None:
                continue
            try:
                features = waveform.features(samples)
            except ValueError as error:
                reason = f'"{spelt(waveform.path)}" {str(error).rstrip(".")}.'
                raise Unreadable("invalid", reason) from None
            for feature, value in features.items():
                name = f"{feature}_{channel}" if channel else feature
                if name in self._columns or (self._keep_others and self._admit(name)):
                    row[name] = value

    def _admit(self, name: Any) -> bool:
        """A feed that invents names must not grow the frames without end."""
        if name in self.other_signals:
            return True
        if name in self._taken or len(self.other_signals) + len(self._columns) >= MAX_SIGNALS:
            return False
        # Polars would take the first two for patterns.
        if not isinstance(name, str) or name.startswith(("^", "*", "$")) or not name.isprintable():
            return False
        if not 0 < len(name.encode()) <= MAX_NAME_BYTES:
            return False
        self.other_signals[name] = None
        return True

    def _require_values(self, scopes: Scopes) -> None:
        """Signals absent from their usual object are just missing; no such object is a fault."""
        paths = [self._mapping.signal_path(name) for name in self._columns]
        for path in paths:
            named = next((at for at, step in enumerate(path) if isinstance(step, tuple)), None)
            holder = opened(found_in(scopes, path[: named or -1])) if len(path) > 1 else None
            if isinstance(holder, list if named else dict):
                return
        waveforms = [waveform.path for waveform in self._mapping.waveforms.values()]
        wanted = [self._mapping.signal] if self._mapping.signal else (waveforms or paths)[:3]
        raise Unreadable(
            "invalid",
            f"it has no event and no {' or '.join(json.dumps(spelt(p)) for p in wanted)}. "
            "Say where the signals are in [message].",
        )


def _codes(missing: Sequence[float | str]) -> set[float | str]:
    """With each number as a 32-bit float holds it, too."""
    numbers = [number for code in missing if (number := as_number(code)) is not None]
    with np.errstate(over="ignore"):
        return {*missing, *numbers, *np.array(numbers, np.float32).tolist()}


def _joined(parts: list[str]) -> str:
    try:
        return fields.as_name("/".join(parts))
    except ValueError as error:
        raise Unreadable("invalid", f"its unit {error}.") from None


def _parts(
    mapping: MessageMapping,
    columns: Sequence[str],
    labels: Sequence[str],
    descriptors: Sequence[str],
    flags: Collection[str],
) -> _Parts:
    unit = {f"{_PART}{at}": (fields.NAME, path) for at, path in enumerate(mapping.unit_parts)}
    parts: _Parts = {
        **(unit or {"unit": (fields.NAME, mapping.unit)}),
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
    for name in descriptors:
        parts[name] += (mapping.signal_path(name), (name,))
    for name in columns:
        parts[name] = (fields.FLAG if name in flags else fields.SIGNAL, mapping.signal_path(name))
    return parts


def _adapter(parts: _Parts) -> TypeAdapter[Row]:
    """A flat dictionary whose aliases are the paths, so that pydantic follows them."""
    hints: dict[str, Any] = {}
    for name, (kind, *paths) in parts.items():
        alias = AliasChoices(*(AliasPath(*path) for path in paths))
        hint = Annotated[kind, Field(validation_alias=alias)]  # type: ignore[valid-type]
        is_required = name in ("unit", "time") or name.startswith(_PART)
        hints[name] = hint if is_required else NotRequired[hint]
    return TypeAdapter(TypedDict("Message", hints))  # type: ignore[operator]


def _explained(error: ValidationError) -> Unreadable:
    reasons = []
    for fault in error.errors(include_url=False):
        path = fault["loc"][0]
        if fault["type"] == "missing":
            reasons.append(f'"{path}" is missing. Send it, or say where it is in [message].')
        elif fault["type"] == "value_error":
            reason = str(fault["ctx"]["error"])
            reasons.append(f'"{path}" {reason}{"" if reason.endswith("?") else "."}')
    return Unreadable("invalid", " ".join(reasons[:3]))
