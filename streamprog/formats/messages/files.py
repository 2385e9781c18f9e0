"""Messages from a JSON Lines file or from a list, decoded as a worker would decode them."""

import codecs
import json
import os
from collections.abc import Callable, Iterable, Iterator
from io import BufferedIOBase
from itertools import islice
from pathlib import Path
from typing import Any

import polars as pl

from streamprog.errors import InputError
from streamprog.formats.messages.decoder import Decoder
from streamprog.formats.messages.encodings.registry import PREFIX_BYTES
from streamprog.formats.messages.mapping import MessageMapping
from streamprog.formats.messages.paths import value_at
from streamprog.formats.messages.payloads import json_in
from streamprog.formats.messages.unreadable import Unreadable
from streamprog.formats.unpacking import refuse_bomb, unpacked

Messages = str | os.PathLike[str] | Iterable[Any]
_LONGEST_LINE = 64 << 20
_CHUNK = 50_000
_KEPT_BYTES = 200
_REJECTED = dict.fromkeys(("source", "place", "reason", "text"), pl.String)


def stream_messages(
    decoder: Decoder, data: Messages, warn: Callable[[str], None] = lambda _: None
) -> Iterator[tuple[pl.DataFrame, pl.DataFrame]]:
    """At least one pair of readings and rejected messages (source, place, reason, text).

    `data` is a path, or messages as dictionaries, text or bytes.
    """
    if isinstance(data, str | os.PathLike):
        yield from _chunks(decoder, lines_of(data), str(data), "line", warn)
    else:
        yield from _chunks(decoder, enumerate(map(_payload, data), 1), "messages", "message", warn)


def keyed_lines(
    mapping: MessageMapping, path: str | os.PathLike[str]
) -> Iterator[tuple[bytes | None, bytes]]:
    """Each line, after the name of its unit if it has one, or what its units' names share."""
    for _, line in lines_of(path):
        try:
            message = json_in(line)
        except Unreadable:
            message = None
        message = message[0] if isinstance(message, list) and message else message
        parts = [value_at(message, path) for path in mapping.unit_paths]
        key = "/".join(str(part) for part in parts if isinstance(part, str | int))
        yield key.encode() or None, line


def lines_of(path: str | os.PathLike[str]) -> Iterator[tuple[int, bytes]]:
    with unpacked(Path(path), str(path)) as file:
        size = 0
        for number, (prefix, line) in enumerate(_split(file), 1):
            size += len(line) + 1
            if number % _CHUNK == 0 or len(line) >= _LONGEST_LINE:
                refuse_bomb(Path(path), str(path), size * Path(path).is_file())
            line = line.removeprefix(codecs.BOM_UTF8).strip()
            if number == 1 and line.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
                raise InputError(f"{path} is UTF-16, and messages are UTF-8. Save it as UTF-8.")
            if number == 1 and line.startswith(b"[") and not line.endswith(b"]"):
                raise InputError(f"{path} is a JSON array. Put one message on each line instead.")
            if line:
                yield number, prefix + line


def _split(file: BufferedIOBase) -> Iterator[tuple[bytes, bytes]]:
    """Each line after a registry's prefix, if it has one. A schema's number may hold a line end."""
    while run := file.readline(_LONGEST_LINE):
        size = 0 if run[0] else PREFIX_BYTES[0]
        while len(run) <= size and (more := file.readline(_LONGEST_LINE)):
            run += more
        for index, line in enumerate(run[size:].splitlines()):
            yield b"" if index else run[:size], line


def _chunks(
    decoder: Decoder,
    numbered: Iterator[tuple[int, bytes | None]],
    source: str,
    noun: str,
    warn: Callable[[str], None],
) -> Iterator[tuple[pl.DataFrame, pl.DataFrame]]:
    while True:
        chunk = list(islice(numbered, _CHUNK))
        decoded = decoder.decode([payload for _, payload in chunk])
        for warning in decoded.warnings:
            warn(warning)
        rejected = [
            (source, f"{noun} {chunk[position][0]}", reason, _start(chunk[position][1]))
            for position, _, reason in decoded.rejected
        ]
        yield decoded.readings, pl.DataFrame(rejected, _REJECTED, orient="row")
        if len(chunk) < _CHUNK:
            return


def _start(payload: bytes | None) -> str:
    return (payload or b"")[:_KEPT_BYTES].decode(errors="replace")


def _payload(message: Any) -> bytes | None:
    if message is None or isinstance(message, bytes):
        return message
    text = message if isinstance(message, str) else json.dumps(message, default=_plain)
    return text.encode(errors="surrogatepass")


def _plain(value: Any) -> Any:
    """A datetime or a NumPy number, as a producer would write it."""
    for method in ("isoformat", "tolist"):
        if hasattr(value, method):
            return getattr(value, method)()
    raise InputError(f"a message holds a {type(value).__name__}. Give it only what JSON can hold.")
