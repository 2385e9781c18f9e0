"""One object of a message to one row of a readings frame, through a mapping."""

import json
from collections import defaultdict
from collections.abc import Collection, Sequence
from itertools import repeat
from operator import itemgetter
from typing import Any

import numpy as np
from pydantic import ValidationError

from streamprog.formats.messages import fields
from streamprog.formats.messages.mapping import MessageMapping
from streamprog.formats.messages.paths import Step, Steps, opened, spelt, value_at
from streamprog.formats.messages.row_schema import (
    SIGNAL,
    UNIT_PART,
    VALUE,
    Row,
    adapter,
    explained,
    row_parts,
    valid_rows,
)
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

_OWN_COLUMNS = (*RESERVED_COLUMNS, OFFSET, CONTROL, REPEATS_AFTER, FINDING)
_NOT_TEXT = {dict, list, type(None)}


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
        self._has_zone, self._has_waveforms = bool(mapping.timezone), bool(mapping.waveforms)
        self._last_features: dict[str, tuple[Any, dict[str, float]]] = {}
        is_simple = len(mapping.values) == 1 and mapping.signals.keys() <= self._taken
        self._values_key = mapping.values[0] if is_simple else None
        self._is_dated = mapping.model_fields_set & {"time", "timestamp"} == {"timestamp"}

        parts = row_parts(mapping, columns, labels, descriptors, flags)
        self._keys = {name: spelt(paths[0]) for name, (_, *paths) in parts.items()}
        self._unit_parts = [name for name in parts if name.startswith(UNIT_PART)]
        self._leaves: dict[Steps, list[tuple[Step, str]]] = defaultdict(list)
        for path in dict.fromkeys(path for _, *paths in parts.values() for path in paths):
            self._leaves[path[:-1]].append((path[-1], spelt(path)))
        flat = {
            name: (kind, *((spelt(p),) for p in paths)) for name, (kind, *paths) in parts.items()
        }
        self._validate = adapter(flat).validator.validate_python
        # Where pydantic can follow the paths itself, that is several times quicker.
        direct = adapter(parts) if mapping.has_fixed_paths else None
        self._direct = direct and direct.validator
        self._parents = {parent[0] for parent in self._leaves if parent}
        self._deep_parents = [parent for parent in self._leaves if len(parent) > 1]
        self._valid_rows = valid_rows(direct) if direct and not (where or mapping.decoder) else None
        self._changes_rows = bool(
            mapping.timezone or mapping.missing or mapping.signal or mapping.waveforms
        )

    @property
    def reads_many(self) -> bool:
        return self._valid_rows is not None

    def read_many(self, messages: list[Any]) -> list[Row | None]:
        """What `read` gives, for less. None leaves a message to it, as for any fault."""
        assert self._valid_rows
        messages = [message if type(message) is dict else {} for message in messages]
        held = (map(dict.get, messages, repeat(key)) for key in self._parents)
        if self._deep_parents or not all(_NOT_TEXT.issuperset(map(type, one)) for one in held):
            messages = [{} if self._may_lead_into_text(one) else one for one in messages]
        rows = self._valid_rows(messages)
        if not self._are_complete(messages, rows):
            for place, row in enumerate(rows):
                try:
                    rows[place] = row and self._completed((messages[place],), row)
                except Unreadable:
                    rows[place] = None
        return rows

    def _are_complete(self, messages: list[Any], rows: list[Any]) -> bool:
        """Whether `_completed` would give every row back as it is."""
        if self._changes_rows or not all(rows):
            return False
        values: list[Any] = list(map(dict.get, messages, repeat(self._values_key)))
        return (
            set(map(type, map(itemgetter("time"), rows))) == {float}
            and set(map(type, values)) == {dict}
            and max(map(len, values)) <= MAX_SIGNALS
            and (not self._keep_others or all(map(self._taken.issuperset, values)))
            and not any(map(self._columns.keys().isdisjoint, rows))
        )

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

    def read(self, scopes: Scopes, found: Row | None = None) -> Row | None:
        """None for what is not meant for this fleet. For several scopes, give what they hold."""
        if self.where and not self.where.keeps(scopes):
            return None
        if found is not None or (row := self._validated_directly(scopes[0])) is None:
            row = self._validated(self.gather(scopes[0]) if found is None else found)
        return self._completed(scopes, row)

    def _completed(self, scopes: Scopes, row: Row) -> Row | None:
        if type(row["time"]) is not float or self._has_zone:
            self._settle_clock(row)
        if self._missing:
            for name in (*self._columns, VALUE):
                if type(value := row.get(name)) is float and value in self._missing:
                    row[name] = None
        if SIGNAL in row:
            return self._widened(row)
        values = scopes[0].get(self._values_key) if len(scopes) == 1 else None
        if type(values) is not dict or len(values) > MAX_SIGNALS:
            self._look_at_other_signals(scopes, row)
        elif self._keep_others and not values.keys() <= self._taken:
            self._keep(values, row)
        if self._has_waveforms:
            self._add_features(scopes, row)
        if self._columns and self._columns.keys().isdisjoint(row) and not row.get("event"):
            if str(found_in(scopes, self._mapping.event)) in self._mapping.events:
                return None
            self._require_values(scopes)
        return row

    def _validated_directly(self, message: dict[Any, Any]) -> Row | None:
        """None if anything needs a closer look."""
        if not self._direct or self._may_lead_into_text(message):
            return None
        try:
            row: Row = self._direct.validate_python(message)
        except ValidationError:
            return None
        return row

    def _may_lead_into_text(self, message: dict[Any, Any]) -> bool:
        """Text may hold JSON, into which pydantic would not follow a path."""
        for key in self._parents:
            if type(message.get(key)) not in _NOT_TEXT:
                return True
        return bool(self._deep_parents) and any(_holds_text(message, p) for p in self._deep_parents)

    def _validated(self, found: Row) -> Row:
        keys = self._keys
        only_date = found.get(keys["time"]) is None and found.get(keys.get("timestamp", ""))
        if only_date and (self._is_dated or found.get(keys["event"])):
            found[keys["time"]] = fields.BY_DATE
        if SIGNAL in keys:
            self._drop_unused_text(found)
        for key in map(keys.get, (*self._columns, VALUE)) if self._missing else ():
            if key in found and self._is_missing(found[key]):
                found[key] = None
        try:
            row: Row = self._validate(found)
        except ValidationError as error:
            raise explained(error) from None
        if self._unit_parts:
            row["unit"] = _joined([row.pop(name) for name in self._unit_parts])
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
        name, key = str(found.get(self._keys[SIGNAL])), self._keys[VALUE]
        if name not in self._columns and as_number(found.get(key), flag=True) is None:
            found[key] = None

    def _widened(self, row: Row) -> Row | None:
        name, value = row.pop(SIGNAL), row.pop(VALUE, None)
        if isinstance(value, bool) and name in self._wearing:
            path = self._keys[VALUE]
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
            self._keep(values | mapped, row)

    def _keep(self, values: dict[Any, Any], row: Row) -> None:
        for name, value in values.items():
            if name not in self._taken and not (self._missing and self._is_missing(value)):
                number = None if type(value) is bytes else as_number(value, flag=True)
                if number is not None and self._admit(name):
                    row[name] = number

    def _add_features(self, scopes: Scopes, row: Row) -> None:
        for channel, waveform in self._mapping.waveforms.items():
            if (samples := found_in(scopes, waveform.path)) is None:
                continue
            # The elements of a list may all find the same samples, in their message.
            seen, features = self._last_features.get(channel, (None, {}))
            try:
                features = features if seen is samples else waveform.features(samples)
            except ValueError as error:
                reason = f'"{spelt(waveform.path)}" {str(error).rstrip(".")}.'
                raise Unreadable("invalid", reason) from None
            self._last_features[channel] = (samples, features)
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


def _holds_text(message: Any, path: Steps) -> bool:
    for step in path:
        message = message.get(step) if type(message) is dict else value_at(message, (step,))
        if type(message) not in _NOT_TEXT:
            return True
    return False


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
