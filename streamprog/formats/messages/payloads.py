"""A record's bytes to the objects that the mapping reads, by its encoding or a user's decoder."""

import codecs
import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from itertools import islice
from operator import attrgetter
from pathlib import Path
from pkgutil import resolve_name
from typing import Any, Protocol

from pydantic_core import from_json

from streamprog.errors import InputError
from streamprog.formats.messages import paths
from streamprog.formats.messages.encodings import Read, codec
from streamprog.formats.messages.encodings.registry import PREFIX_BYTES, registry_for
from streamprog.formats.messages.mapping import MessageMapping
from streamprog.formats.messages.unreadable import Unreadable, brief, parsed

LOST_HEADERS = ("streamprog-headers-lost", b"")
"""Stands in for a record's headers if the client library cannot give them."""
_OPENING_BYTES = b"{["


class Envelope(Protocol):
    """What a Kafka record has besides its value."""

    key: bytes | None
    headers: list[tuple[str, bytes]]
    timestamp: int


class Payloads:
    def __init__(self, mapping: MessageMapping, folder: Path, most_items: int) -> None:
        """The mapping's files count from `folder`."""
        self._most_items = most_items
        self._parts = {str(path[0]) for path in mapping.paths() if path} & {*paths.RECORD_PARTS}
        self._hook = _imported(mapping.decoder, folder) if mapping.decoder else None
        self._registry = registry_for(mapping, folder) if mapping.schema_registry else None
        needs_schemas = self._registry and (self._parts or mapping.encoding != "json")
        self._needs_headers = bool(self._hook or needs_schemas or paths.HEADERS in self._parts)
        self._read: Read | None = None
        self._is_framed = False
        if mapping.encoding != "json":
            library = codec(mapping.encoding)
            if mapping.schema_file:
                try:
                    self._read = library.from_file(
                        folder / mapping.schema_file, mapping.message_type
                    )
                except Unreadable as fault:
                    raise InputError(f"{folder / mapping.schema_file}: {fault.reason}") from None
            elif self._registry:
                self._read, self._is_framed = self._registry.read, True
            else:
                raise InputError(
                    f'encoding = "{mapping.encoding}" needs schema_registry, or schema for bare '
                    "payloads. Add one to [message]."
                )

    def open(self, payload: bytes, envelope: Envelope | None = None) -> Any:
        """An object, or a list of them. Raises Unreadable, or RegistryDown."""
        if self._needs_headers and envelope and LOST_HEADERS in (envelope.headers or ()):
            raise Unreadable(
                "undecodable",
                "the name of one of its headers is not UTF-8, so confluent-kafka gives none of "
                'them. Mend the producer, or use library = "kafka-python".',
            )
        if self._hook:
            found = self._call(self._hook, payload, envelope)
        elif self._read is None:
            found = json_in(payload)
        else:
            if envelope and envelope.headers and self._is_framed:
                payload = (dict(envelope.headers).get("__value_schema_id") or b"") + payload
            may_be_json = payload[0] in _OPENING_BYTES
            found = _json_or(self._read, payload) if may_be_json else self._read(payload)
        if not (self._parts and envelope):
            return found
        parts = {part: self._part(part, envelope) for part in self._parts}
        return [one | parts if isinstance(one, dict) else one for one in as_list(found)]

    def open_many(
        self, payloads: Sequence[bytes], envelopes: Sequence[Envelope | None]
    ) -> list[Any]:
        """With None for one that is empty or unreadable. Raises RegistryDown."""
        if all(payloads) and not (self._hook or self._parts):
            with suppress(ValueError, Unreadable):
                if self._read is None:
                    return list(map(from_json, payloads))
                # A header may name the schema, in place of the payload's first bytes.
                has_headers = any(map(attrgetter("headers"), filter(None, envelopes)))
                if self._registry and self._is_framed and not has_headers:
                    return self._registry.read_many(payloads)
        messages, open_one = [], self.open
        for payload, envelope in zip(payloads, envelopes, strict=True):
            try:
                messages.append(open_one(payload, envelope) if payload else None)
            except Unreadable:
                messages.append(None)
        return messages

    def _call(self, hook: Callable[..., Any], payload: bytes, envelope: Envelope | None) -> Any:
        key, headers = (envelope.key, dict(envelope.headers or ())) if envelope else (None, {})
        try:
            found = hook(payload, key, headers)
            items = [found] if isinstance(found, Mapping) else () if found is None else found
            items = islice(items, self._most_items + 1)
            return [dict(item) if isinstance(item, Mapping) else item for item in items]
        except (Exception, SystemExit) as error:
            raise Unreadable("decoder", f"the decoder raised {brief(error)}.") from None

    def _part(self, part: str, envelope: Envelope) -> Any:
        if part == paths.HEADERS:
            return {name: _text(value) for name, value in envelope.headers or ()}
        if part == paths.TIMESTAMP:
            with suppress(ValueError, OverflowError, OSError):
                if envelope.timestamp >= 0:
                    return datetime.fromtimestamp(envelope.timestamp / 1000, UTC)
            return None
        key = (dict(envelope.headers or ()).get("__key_schema_id") or b"") + (envelope.key or b"")
        if not key or key[0] not in PREFIX_BYTES:
            return _text(envelope.key)
        try:
            return self._registry.read(key) if self._registry else json_in(key)
        except Unreadable as fault:
            raise Unreadable(fault.kind, f"its key cannot be read: {fault.reason}") from None


def json_in(payload: bytes) -> Any:
    """JSON, which may follow a registry's prefix. It needs no schema to be read."""
    if payload and payload[0] not in _OPENING_BYTES:
        payload = payload[PREFIX_BYTES.get(payload[0], 0) :].removeprefix(codecs.BOM_UTF8)
    return parsed(payload)


def as_list(found: Any) -> list[Any]:
    return found if type(found) is list else [found]


def _json_or(read: Read, payload: bytes) -> Any:
    """A topic may have held JSON before its producers changed, and a file holds nothing else."""
    try:
        return parsed(payload)
    except Unreadable:
        return read(payload)


def _text(value: bytes | None) -> str | bytes | None:
    try:
        return None if value is None else value.decode()
    except UnicodeDecodeError:
        return value


def _imported(name: str, folder: Path) -> Callable[..., Any]:
    if str(folder) not in sys.path:
        sys.path.append(str(folder))
    try:
        found: Callable[..., Any] = resolve_name(name)
    except Exception as error:
        raise InputError(
            f'cannot load the decoder "{name}": {brief(error)}. Install its module, or put it '
            "beside the config."
        ) from None
    if not callable(found):
        raise InputError(f'the decoder "{name}" is not a function. Write "module:function".')
    return found
