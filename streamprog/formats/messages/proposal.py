"""A first guess at the `[message]` table, from a sample of a feed. A person checks it."""

import json
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import date, datetime
from typing import Any

from streamprog.formats.messages.doubts import NAME_FIELD, VALUE_FIELD
from streamprog.formats.messages.mapping import MessageMapping
from streamprog.formats.messages.paths import KEY, TIMESTAMP, Steps, opened, spelt, value_at
from streamprog.readings.checks import epoch_unit_of
from streamprog.readings.values import as_number

_Fields = dict[Steps, list[Any]]
"""The values that the sample has at each path."""

_UNIT = r"(unit|asset|device|machine|equipment|serial|train|vehicle|engine)(_?(id|no|number))?|id"
_PLACE = r"pos|position|side|slot|axle|box|channel|serial|name|\w*id"
_USAGE = r"(\w+_)?(km|miles|mileage|odometer|hours|cycles?)(_\w+)?|time|t|age"
_EVENT = r"event(_?type)?|action|work(_?type)?"
_DEEPEST = 6


def propose(sample: Sequence[tuple[bytes | None, Any]], signals: Sequence[str]) -> dict[str, Any]:
    """The keys of a mapping, from records' keys and the objects that their values hold."""
    outer = _fields([message for _, message in sample])
    lists = [path for path, values in outer.items() if _holds_objects(values[0])]
    keys: dict[str, Any] = {}
    inner: _Fields = {}
    if lists:
        each = max(lists, key=lambda path: sum(len(v) for v in outer[path] if _holds_objects(v)))
        inner = _fields([item for v in outer[each] if _holds_objects(v) for item in v])
        keys["each"] = each
    fields = {path: values for path, values in (outer | inner).items() if path not in lists}

    name, value = _named(inner or outer, NAME_FIELD), _named(inner or outer, VALUE_FIELD)
    if name and value:
        keys |= {"signal": name, "value": value}
    unit = _keyed_by(sample, outer) or _named(fields, _UNIT)
    unit = unit or ((KEY,) if any(key for key, _ in sample) else None)
    place = _named({p: v for p, v in inner.items() if p not in (keys.get("signal"), unit)}, _PLACE)
    keys |= {"unit_parts": [unit, place]} if unit and place else {"unit": unit or place}
    keys |= _clock(fields) | {"event": _named(fields, _EVENT)}

    if "signal" not in keys:
        taken = [*keys.values(), unit, place]
        numbers = [p for p, v in fields.items() if p not in taken and as_number(v[0]) is not None]
        keys |= _signals(numbers, signals)
        if not (keys["event"] or keys["signals"] or {*signals} & {path[-1] for path in numbers}):
            keys["event"] = _named(fields, r"\w*(type|kind|code)")
    defaults = MessageMapping()
    return {
        key: value for key, value in keys.items() if value not in (None, getattr(defaults, key))
    }


def as_toml(keys: dict[str, Any]) -> list[str]:
    return [f"{key} = {_toml(value)}" for key, value in keys.items()]


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_toml(k)} = {_toml(v)}" for k, v in value.items()) + " }"
    if isinstance(value, tuple) and not any(re.search(r"[.\[\]]", str(step)) for step in value):
        value = spelt(value)
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_toml, value))}]"
    return json.dumps(value, ensure_ascii=False)


def _fields(messages: Sequence[Any]) -> _Fields:
    fields: _Fields = defaultdict(list)
    for message in messages:
        for path, value in _leaves(message, ()):
            fields[path].append(value)
    return dict(fields)


def _leaves(value: Any, path: Steps) -> Iterator[tuple[Steps, Any]]:
    value = opened(value)
    if isinstance(value, dict) and len(path) < _DEEPEST:
        for key, inner in value.items():
            # Debezium sends a row's earlier state too, and Connect's JSON its schema.
            if key and isinstance(key, str) and key not in ("before", "schema"):
                yield from _leaves(inner, (*path, key))
    elif path and value is not None and value != []:
        yield path, value


def _holds_objects(value: Any) -> bool:
    return isinstance(value, list) and isinstance(value[0], dict)


def _named(fields: _Fields, pattern: str | re.Pattern[str]) -> Steps | None:
    """The commonest field with such a name."""
    words = re.compile(getattr(pattern, "pattern", str(pattern)), re.IGNORECASE)
    fitting = [path for path in fields if words.fullmatch(str(path[-1]))]
    return max(fitting, key=lambda path: len(fields[path]), default=None)


def _keyed_by(sample: Sequence[tuple[bytes | None, Any]], fields: _Fields) -> Steps | None:
    """The field that holds the record's key, unless every record has a key of its own."""
    keys = [(key.decode(errors="replace"), message) for key, message in sample if key]
    if len(keys) > 1 and len({key for key, _ in keys}) == len(keys) and _named(fields, _UNIT):
        return None
    same = (p for p in fields if keys and all(str(value_at(m, p)) == key for key, m in keys))
    return next(same, None)


def _clock(fields: _Fields) -> dict[str, Any]:
    dates = {path: kind for path, values in fields.items() if (kind := _date_keys(values[0]))}
    counts = {p: v for p, v in fields.items() if p not in dates and as_number(v[0]) is not None}
    usage = _named(counts, _USAGE)
    # The innermost is the reading's own, and an outer one says when it was sent.
    stamp = max(reversed(dates), key=lambda path: len(fields[path]), default=None)
    if stamp is None:
        return {"time": usage or (TIMESTAMP,)}
    needs = {key: value for key, value in dates[stamp].items() if key != "clock"}
    return {"time": usage, "timestamp": stamp} | needs if usage else {"time": stamp} | dates[stamp]


def _date_keys(value: Any) -> dict[str, str] | None:
    """The keys that such a date needs; None if it is no date."""
    if (count := as_number(value)) is not None:
        unit = epoch_unit_of(count)
        return {"clock": "calendar", "epoch_unit": unit} if unit else None
    with suppress(TypeError, ValueError):
        moment = value if isinstance(value, date) else datetime.fromisoformat(value)
        return {"clock": "calendar"} | (
            {} if getattr(moment, "tzinfo", None) else {"timezone": "UTC"}
        )
    return None


def _signals(numbers: list[Steps], signals: Sequence[str]) -> dict[str, Any]:
    by_name = {str(path[-1]).lower(): path for path in numbers}
    found = {name: by_name[name.lower()] for name in signals if name.lower() in by_name}
    spare = [path for path in numbers if path not in found.values()]
    if len(spare) == 1 and len(found) == len(signals) - 1:
        found |= {name: spare[0] for name in signals if name not in found}
    parents = Counter(path[:-1] for path in found.values() or numbers)
    values = parents.most_common(1)[0][0] if parents else None
    elsewhere = {name: path for name, path in found.items() if path != (*(values or ()), name)}
    return {"values": values, "signals": elsewhere}
