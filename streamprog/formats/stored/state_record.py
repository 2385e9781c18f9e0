"""One unit's state as bytes, for the state topic and checkpoints.

Little-endian: a header, the name in UTF-8, the row and the alert states as float64, the names of
the rules and the extras as JSON, and a CRC-32 of all that.
"""

import json
import struct
import zlib
from collections.abc import Sequence
from functools import cache, lru_cache
from itertools import groupby, repeat
from operator import add
from typing import Any, NamedTuple

import numpy as np
from pydantic_core import to_json

from streamprog.engine.state.alert_state import ALERT
from streamprog.engine.state.layout import HEADER
from streamprog.engine.state.unit_states import UnitStates
from streamprog.errors import InputError
from streamprog.formats.stored.versions import check_format

STATE_FORMAT = 2
"""Format 1 has the same layout, and fewer flags. A reader of format 1 would overlook the others."""
_HEADER = struct.Struct("<H6sHIII")
"""Format, structure, and the bytes of the name, the floats, the rules' names and the extras."""
_CHECKSUM = struct.Struct("<I")
_DAMAGED = "a unit's state is damaged. Restore it from a copy, or rebuild it from its history."


class _Parts(NamedTuple):
    layout: tuple[bytes, int, bytes]
    """The structure, the bytes of floats and the rules' names: most records share them."""
    name: bytes
    floats: bytes
    extras: bytes


def encode_states(states: UnitStates) -> list[bytes]:
    structure, rules = bytes.fromhex(states.structure), _json(states.rules)
    alerts = states.alerts.reshape(len(states), len(states.rules) * ALERT.end)
    floats = np.hstack([states.rows, alerts], dtype="<f8")
    size = floats.shape[1] * floats.itemsize
    rows = np.ascontiguousarray(floats).view(f"V{size}").ravel().tolist()
    names = list(map(str.encode, states.units))
    extras = list(map(_json, states.extras)) if any(states.extras) else [b""] * len(states)
    head = cache(lambda n, e: _HEADER.pack(STATE_FORMAT, structure, n, size, len(rules), e))
    heads = map(head, map(len, names), map(len, extras))
    bodies = list(map(b"".join, zip(heads, names, rows, repeat(rules), extras)))
    return list(map(add, bodies, map(_CHECKSUM.pack, map(zlib.crc32, bodies))))


def decode_states(records: Sequence[bytes]) -> UnitStates:
    """All of the records, or an InputError."""
    if not records:
        return UnitStates("", [], np.empty((0, HEADER.end)), (), np.empty((0, 0, 0)), [])
    runs = groupby(map(_parts, records), key=lambda parts: parts.layout)
    try:
        return UnitStates.concatenate([_decode_alike(list(run)) for _, run in runs])
    except InputError:
        raise
    except (ValueError, TypeError):
        raise InputError(_DAMAGED) from None


def _parts(record: bytes) -> _Parts:
    end = len(record) - _CHECKSUM.size
    if end < _HEADER.size:
        raise InputError(_DAMAGED)
    version, structure, name, floats, rules, extras = _HEADER.unpack_from(record)
    if version != STATE_FORMAT:
        check_format(version, STATE_FORMAT, "a unit's state")
    floats_at = _HEADER.size + name
    rules_at, extras_at = floats_at + floats, floats_at + floats + rules
    if extras_at + extras != end or _CHECKSUM.pack(zlib.crc32(record[:end])) != record[end:]:
        raise InputError(_DAMAGED)
    layout = (structure, floats, record[rules_at:extras_at])
    name = record[_HEADER.size : floats_at]
    return _Parts(layout, name, record[floats_at:rules_at], record[extras_at:end])


def _decode_alike(run: list[_Parts]) -> UnitStates:
    structure, _, rule_names = run[0].layout
    rules = _rules(rule_names)
    floats = np.frombuffer(b"".join(parts.floats for parts in run), "<f8").reshape(len(run), -1)
    width = floats.shape[1] - len(rules) * ALERT.end
    return UnitStates(
        structure.hex(),
        [parts.name.decode() for parts in run],
        floats[:, :width],
        rules,
        floats[:, width:].reshape(len(run), len(rules), ALERT.end),
        [json.loads(parts.extras) if parts.extras else {} for parts in run],
    )


@lru_cache
def _rules(names: bytes) -> tuple[str, ...]:
    return tuple(json.loads(names)) if names else ()


def _json(value: Any) -> bytes:
    return to_json(value) if value else b""
