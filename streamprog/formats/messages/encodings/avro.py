"""Avro, through fastavro. A payload is read by its writer's schema, so schemas may evolve."""

import json
from collections.abc import Callable, Mapping
from io import BytesIO
from pathlib import Path
from typing import Any

import fastavro
from fastavro import _read_py
from fastavro.read import LOGICAL_READERS

from streamprog.formats.documents import read_json
from streamprog.formats.messages.encodings import DEEPEST, Read
from streamprog.formats.messages.unreadable import Unreadable, brief

_TOO_DEEP = f"it is nested more than {DEEPEST} deep. Flatten it."
_DECIMAL, _MOST_DECIMAL_BYTES = "streamprog-decimal", 64


def _decimal(data: bytes, schema: Any, _: Any = None) -> float:
    """fastavro's own takes seconds for a long one. With no scale it stays whole, for a name."""
    scale = schema.get("scale", 0)
    if len(data) > _MOST_DECIMAL_BYTES or scale > 3 * _MOST_DECIMAL_BYTES:
        raise ValueError(f"a decimal has over {_MOST_DECIMAL_BYTES} bytes")
    digits = int.from_bytes(data, "big", signed=True)
    return float(digits / 10**scale) if scale else digits


LOGICAL_READERS.update({f"{kind}-{_DECIMAL}": _decimal for kind in ("bytes", "fixed")})


def registered(text: str, imports: Mapping[str, str]) -> Read:
    try:
        return _reader([json.loads(part) for part in (*imports.values(), text)])
    except (ValueError, RecursionError) as error:
        raise Unreadable("schema", f"it is not JSON ({brief(error)}).") from None


def from_file(path: Path, _message_type: str | None) -> Read:
    return _reader([read_json(path)])


def writer(schema: dict[str, Any]) -> Callable[[dict[str, Any]], bytes]:
    checked = fastavro.parse_schema(schema)

    def write(record: dict[str, Any]) -> bytes:
        fastavro.schemaless_writer(out := BytesIO(), checked, record)
        return out.getvalue()

    return write


def _reader(schemas: list[Any]) -> Read:
    """For the last of `schemas`, which may use the names that the others define."""
    named: dict[str, Any] = {}
    # fastavro raises errors of many classes for a bad schema or payload.
    try:
        schema = [fastavro.parse_schema(part, named) for part in schemas][-1]
        shape = _Shape(named)
        shape.takes_bytes(schema)
    except Unreadable:
        raise
    except Exception as error:
        raise Unreadable("schema", f"it is no Avro schema ({brief(error)}).") from None
    # The compiled reader has no limit on depth, and would overflow the stack.
    decode = _read_py.schemaless_reader if shape.is_recursive else fastavro.schemaless_reader

    def read(payload: bytes) -> Any:
        source = BytesIO(payload)
        try:
            message = decode(source, schema)
        except RecursionError:
            raise Unreadable("limit", _TOO_DEEP) from None
        except Exception as error:
            raise _misfit(brief(error)) from None
        if left := len(payload) - source.tell():
            raise _misfit(f"{left} bytes are left over")
        if shape.is_recursive:
            _refuse_deep_nesting(message)
        return message

    return read


def _misfit(detail: str) -> Unreadable:
    return Unreadable("undecodable", f"it does not fit its Avro schema ({detail}).")


def _refuse_deep_nesting(message: Any) -> None:
    level = [message]
    for _ in range(DEEPEST + 1):
        inner = (v.values() if type(v) is dict else v for v in level if type(v) in (dict, list))
        if not (level := [value for values in inner for value in values]):
            return
    raise Unreadable("limit", _TOO_DEEP)


class _Shape:
    """Refuses a schema under which a few bytes could stand for a message of any size.

    It also hands the schema's decimals to `_decimal`.
    """

    def __init__(self, named: Mapping[str, Any]) -> None:
        self.is_recursive = False
        self._named = named
        self._records: dict[str, bool | None] = {}

    def takes_bytes(self, schema: Any) -> bool:
        if isinstance(schema, str):
            return (
                self.takes_bytes(self._named[schema]) if schema in self._named else schema != "null"
            )
        if isinstance(schema, list):
            for branch in schema:
                self.takes_bytes(branch)
            return True
        kind = schema["type"]
        if schema.get("logicalType") == "decimal":
            schema["logicalType"] = _DECIMAL
        if kind in ("record", "error"):
            return self._record_takes_bytes(schema)
        if kind == "array" and not self.takes_bytes(schema["items"]):
            raise Unreadable("schema", "it has an array of items that hold nothing.")
        if kind == "map":
            self.takes_bytes(schema["values"])
        return bool(schema["size"] > 0 if kind == "fixed" else kind != "null")

    def _record_takes_bytes(self, schema: dict[str, Any]) -> bool:
        name = schema["name"]
        if name not in self._records:
            self._records[name] = None
            fields = [self.takes_bytes(field["type"]) for field in schema["fields"]]
            if len(fields) > 1 and not any(fields):
                raise Unreadable("schema", f'the fields of "{name[:200]}" hold nothing.')
            self._records[name] = any(fields)
        self.is_recursive |= self._records[name] is None
        return self._records[name] is not False
