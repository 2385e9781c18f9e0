"""A schema registry with Confluent's API, and the wire format that names its schemas."""

import base64
import json
import ssl
import time
import urllib.error
import urllib.request
from collections.abc import Sequence
from functools import lru_cache
from http.client import HTTPException
from operator import itemgetter
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote, urlsplit
from uuid import UUID

from streamprog.errors import InputError
from streamprog.formats.messages.encodings import Read, codec
from streamprog.formats.messages.encodings.options import RegistryOptions
from streamprog.formats.messages.unreadable import Unreadable, brief, parsed

PREFIX_BYTES = {0: 5, 1: 17}
"""By the first byte: a schema's number follows a 0, and its GUID a 1."""

_TIMEOUT_SECONDS = 5.0
_SECONDS_BEFORE_RETRY = 2.0
_MOST_BYTES = 8 << 20
_MOST_SCHEMAS = 2000
_MOST_REFERENCES = 200
_NOT_FOUND = (40401, 40402, 40403)


class RegistryDown(ConnectionError):
    """Worth trying again. Nothing may be set aside for it."""


class SchemaRegistry:
    """Methods raise RegistryDown, or InputError if a person must act."""

    def __init__(self, options: RegistryOptions, folder: Path) -> None:
        parts = urlsplit(options.schema_registry or "")
        self.url = parts._replace(netloc=parts.netloc.rpartition("@")[2]).geturl().rstrip("/")
        user = options.registry_username or unquote(parts.username or "")
        password = options.registry_password or unquote(parts.password or "")
        self._authorization = ""
        if options.registry_token:
            self._authorization = f"Bearer {options.registry_token.strip()}"
        elif user or password:
            self._authorization = (
                f"Basic {base64.b64encode(f'{user}:{password}'.encode()).decode()}"
            )
        self._tls = _tls_context(options, folder) if parts.scheme == "https" else None
        self._readers: dict[bytes, Read] = {}
        self._refused: dict[bytes, tuple[float, str]] = {}
        self._registered: dict[tuple[str, str], bytes] = {}
        self._down_until, self._down_because = 0.0, ""

    def read(self, payload: bytes) -> Any:
        """The plain values of a payload in the wire format, by the schema it was written with."""
        size = PREFIX_BYTES.get(payload[0], 0)
        if not 0 < size <= len(payload):
            raise Unreadable(
                "undecodable",
                "it does not start with a schema's id. For bare ones, give schema in [message].",
            )
        prefix = payload[:size]
        return (self._readers.get(prefix) or self._reader(prefix))(payload[size:])

    def read_many(self, payloads: Sequence[bytes]) -> list[Any]:
        """As `read`, and quicker where they all have one schema."""
        size = PREFIX_BYTES.get(payloads[0][0], 0)
        prefix, *others = set(map(itemgetter(slice(size)), payloads))
        if others or prefix not in self._readers:
            return list(map(self.read, payloads))
        return list(map(self._readers[prefix], map(itemgetter(slice(size, None)), payloads)))

    def register(self, subject: str, avro_schema: dict[str, Any]) -> bytes:
        """The prefix for payloads of this schema. One that is there already needs no Write."""
        path, body = f"/subjects/{quote(subject, safe='')}", {"schema": json.dumps(avro_schema)}
        if (key := (subject, body["schema"])) not in self._registered:
            found = self._ask(path, body) or self._ask(f"{path}/versions", body) or {}
            if not isinstance(found.get("id"), int):
                raise self._down(f'it gave no id for the subject "{subject}"')
            self._registered[key] = b"\0" + found["id"].to_bytes(4, "big")
        return self._registered[key]

    def _reader(self, prefix: bytes) -> Read:
        # A refusal is kept only briefly, since the schema may yet be registered.
        until, reason = self._refused.get(prefix, (0.0, ""))
        if time.monotonic() < until:
            raise Unreadable("schema", reason)
        for cache in (self._readers, self._refused):
            if len(cache) >= _MOST_SCHEMAS:
                cache.clear()
        name = (
            UUID(bytes=prefix[1:]) if prefix[0] else int.from_bytes(prefix[1:], "big", signed=True)
        )
        try:
            found = self._ask(
                f"/schemas/{'guids' if prefix[0] else 'ids'}/{name}?format=serialized"
            )
            if found is not None:
                self._readers[prefix] = self._compile(found)
                return self._readers[prefix]
            reason = f"the registry has no schema {name}. Is it the one that the producer uses?"
        except Unreadable as fault:
            reason = f"its schema, {name}, cannot be used: {fault.reason}"
        self._refused[prefix] = (time.monotonic() + _SECONDS_BEFORE_RETRY, reason)
        raise Unreadable("schema", reason)

    def _compile(self, found: dict[str, Any]) -> Read:
        kind, imports = found.get("schemaType") or "AVRO", dict[str, str]()
        if kind == "JSON":
            return parsed
        if kind not in ("AVRO", "PROTOBUF"):
            raise Unreadable("schema", f"it is of the type {str(kind)[:40]!r}.")
        self._gather(found, imports, set())
        read: Read = codec(kind.lower()).registered(self._text(found), imports)
        return read

    def _gather(self, found: dict[str, Any], imports: dict[str, str], seen: set[str]) -> None:
        """The schemas that one refers to by name, each after those that it needs."""
        for reference in found.get("references") or ():
            if (name := str(reference.get("name"))) in seen:
                continue
            seen.add(name)
            if len(seen) > _MOST_REFERENCES:
                raise Unreadable("schema", f"it refers to over {_MOST_REFERENCES} others.")
            subject, version = (
                quote(str(reference.get(k)), safe="") for k in ("subject", "version")
            )
            other = self._ask(
                f"/subjects/{subject}/versions/{version}?format=serialized&deleted=true"
            )
            if other is None:
                raise Unreadable(
                    "schema", f'the registry lacks "{name[:200]}", which it refers to.'
                )
            self._gather(other, imports, seen)
            imports[name] = self._text(other)

    def _text(self, found: dict[str, Any]) -> str:
        if not isinstance(found.get("schema"), str):
            raise self._down("its answer holds no schema. Check the URL")
        return str(found["schema"])

    def _ask(self, path: str, body: dict[str, str] | None = None) -> dict[str, Any] | None:
        """None if the registry itself says that there is no such thing."""
        if time.monotonic() < self._down_until:
            raise RegistryDown(self._down_because)
        status, answer = self._request(path, body)
        if status in (401, 403):
            raise InputError(
                f"the schema registry at {self.url} refused {'to register' if body else 'to give'} "
                f"a schema (HTTP {status}). Check registry_username and registry_password, or "
                "registry_token, and that user's rights."
            )
        if status == 200 and answer:
            return answer
        if status == 404 and answer.get("error_code") in _NOT_FOUND:
            return None
        said = str(answer.get("message", ""))[:300]
        if body and status in (409, 422):
            raise InputError(f"the schema registry refused the schema for {path}: {said}")
        # A proxy in front of a registry that is down may answer anything, even 404.
        raise self._down(f"HTTP {status} {said}".strip() + ". Check the URL" * (status < 500))

    def _request(self, path: str, body: dict[str, str] | None) -> tuple[int, dict[str, Any]]:
        request = urllib.request.Request(
            self.url + path, (body and json.dumps(body).encode()) or None
        )
        request.add_header("Accept", "application/vnd.schemaregistry.v1+json, application/json")
        request.add_header("Content-Type", "application/vnd.schemaregistry.v1+json")
        if self._authorization:
            request.add_unredirected_header("Authorization", self._authorization)
        try:
            try:
                reply = urllib.request.urlopen(request, timeout=_TIMEOUT_SECONDS, context=self._tls)
            except urllib.error.HTTPError as refusal:
                reply = refusal
            with reply:
                status, content = reply.status, reply.read(_MOST_BYTES)
        except (OSError, HTTPException) as error:
            cause = (
                getattr(error, "reason", error) if type(error) is urllib.error.URLError else error
            )
            if isinstance(cause, ssl.SSLCertVerificationError):
                raise InputError(
                    f"the certificate of the schema registry at {self.url} is not trusted "
                    f"({cause.verify_message}). Point registry_cafile at its authority, and use a "
                    "host name that it lists."
                ) from None
            raise self._down(brief(cause) if isinstance(cause, Exception) else str(cause)) from None
        try:
            answer = parsed(content)
        except Unreadable:
            answer = None
        return status, answer if isinstance(answer, dict) else {}

    def _down(self, cause: str) -> RegistryDown:
        self._down_until = time.monotonic() + _SECONDS_BEFORE_RETRY
        self._down_because = f"the schema registry at {self.url} does not answer ({cause})"
        return RegistryDown(self._down_because)


def registry_for(options: RegistryOptions, folder: Path) -> SchemaRegistry:
    """One for each registry, so that a process fetches a schema once."""
    return _shared(RegistryOptions(**options.registry_keys()), folder)


_shared = lru_cache(maxsize=16)(SchemaRegistry)


def _tls_context(options: RegistryOptions, folder: Path) -> ssl.SSLContext:
    names = (options.registry_cafile, options.registry_certfile, options.registry_keyfile)
    authority, certificate, key = (folder / name if name else None for name in names)
    try:
        context = ssl.create_default_context(cafile=authority)
        if certificate:
            context.load_cert_chain(certificate, key, password="")
    except OSError as error:
        raise InputError(
            f"cannot load {', '.join(filter(None, names))} for the schema registry: {error}. Give "
            "PEM files, with no password on the key."
        ) from None
    # From Python 3.13 the default refuses many a private authority that earlier versions take.
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    return context
