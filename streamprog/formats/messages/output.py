"""Estimates and alerts in Avro, under registered schemas, for Kafka Connect's sinks."""

from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

from pydantic_core import from_json, to_json

from streamprog.errors import InputError
from streamprog.formats.messages.encodings import codec
from streamprog.formats.messages.encodings.options import OutputOptions
from streamprog.formats.messages.encodings.registry import registry_for
from streamprog.formats.messages.schemas import OUTPUTS
from streamprog.formats.messages.unreadable import Unreadable

_TYPES = {"string": "string", "integer": "long", "number": "double", "boolean": "boolean"}


@cache
def _fields(role: str) -> dict[str, str | None]:
    """Each field's Avro type. None for a nested one, which goes as JSON text to fit a table."""
    fields = {}
    for name, shape in OUTPUTS[role].model_json_schema()["properties"].items():
        kinds = {branch.get("type") for branch in shape.get("anyOf", [shape])} - {"null"}
        fields[name] = _TYPES.get(kinds.pop()) if len(kinds) == 1 else None
    return fields


def avro_schema(role: str) -> dict[str, Any]:
    """Every field but the unit may be null, so that a later release's schema stays compatible."""
    fields = [
        {"name": name, "type": "string"}
        if name == "unit"
        else {"name": name, "type": ["null", kind or "string"], "default": None}
        for name, kind in _fields(role).items()
    ]
    name = OUTPUTS[role].__name__
    return {"type": "record", "name": name, "namespace": "streamprog", "fields": fields}


class Output:
    """A `role` is "estimates" or "alerts". Methods may raise RegistryDown."""

    def __init__(self, options: OutputOptions, folder: Path) -> None:
        self._registry = registry_for(options, folder) if options.schema_registry else None
        self._avro = codec("avro") if options.encoding == "avro" else None
        if self._avro and not self._registry:
            raise InputError('encoding = "avro" in [output] needs schema_registry. Add it there.')

    def encoder(self, role: str, topic: str) -> Callable[[bytes], bytes] | None:
        """Registers the topic's schema, and converts our JSON to it. None if JSON is wanted."""
        if not (self._avro and self._registry):
            return None
        schema, nested = avro_schema(role), _nested(role)
        prefix, write = self._registry.register(f"{topic}-value", schema), self._avro.writer(schema)

        def encode(value: bytes) -> bytes:
            record = from_json(value)
            record.update((name, to_json(record[name]).decode()) for name in nested & record.keys())
            return prefix + bytes(write(record))

        return encode

    def as_json(self, role: str, value: bytes) -> bytes:
        """A topic holds both encodings once `[output]` has changed."""
        if value[:1] != b"\0":
            return value
        if self._registry is None:
            raise InputError(f"the {role} are in Avro. Give schema_registry in [output].")
        try:
            record = self._registry.read(value)
        except Unreadable as fault:
            raise InputError(f"one of the {role} cannot be read: {fault.reason}") from None
        record.update((name, from_json(record[name])) for name in _nested(role) if record.get(name))
        return to_json(record)


@cache
def _nested(role: str) -> frozenset[str]:
    return frozenset(name for name, kind in _fields(role).items() if kind is None)
