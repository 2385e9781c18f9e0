"""A whole Fleet in one file.

A line that names the format, a line of JSON with the model, rules, options and counts, each unit's
state record behind its length, and a SHA-256 of all that.
"""

import hashlib
import json
import os
import re
import struct
from collections.abc import Iterator
from pathlib import Path

from streamprog.engine.fleet import Fleet
from streamprog.errors import InputError
from streamprog.formats.atomic import write_atomically
from streamprog.formats.stored.model_file import model_of
from streamprog.formats.stored.state_record import decode_states, encode_states
from streamprog.formats.stored.versions import check_format

CHECKPOINT_FORMAT = 1
_FIRST_LINE = re.compile(rb"streamprog checkpoint, format (\d{1,9})\n")
_LENGTH = struct.Struct("<I")
_DIGEST_BYTES = 32


def save(fleet: Fleet, path: str | os.PathLike[str]) -> None:
    digest = hashlib.sha256()
    with write_atomically(path) as file:
        for piece in _pieces(fleet):
            digest.update(piece)
            file.write(piece)
        file.write(digest.digest())


def load(path: str | os.PathLike[str]) -> Fleet:
    content = _verified_content(path)
    header_at = content.index(b"\n") + 1
    records_at = content.index(b"\n", header_at) + 1
    header = json.loads(content[header_at:records_at])
    model = model_of(header["model"], f"the model in {path}")
    fleet = Fleet(model, header["alerts"], **header["options"])
    fleet.restore(decode_states(list(_records(content, records_at))), header["counts"])
    return fleet


def _pieces(fleet: Fleet) -> Iterator[bytes]:
    header = {
        "model": fleet.model.to_dict(),
        "alerts": [rule.model_dump() for rule in fleet.rules],
        "options": fleet.options.model_dump(exclude_none=True),
        "counts": fleet.counts,
    }
    yield f"streamprog checkpoint, format {CHECKPOINT_FORMAT}\n{json.dumps(header)}\n".encode()
    for record in encode_states(fleet.export()):
        yield _LENGTH.pack(len(record)) + record


def _verified_content(path: str | os.PathLike[str]) -> bytes:
    try:
        with Path(path).open("rb") as file:
            first_line = file.readline(64)
            if not (match := _FIRST_LINE.fullmatch(first_line)):
                raise InputError(
                    f"{path} is no checkpoint, or its start is damaged. Fleet.save writes "
                    "checkpoints; a model file is opened with streamprog.load."
                )
            check_format(int(match[1]), CHECKPOINT_FORMAT, str(path))
            content = first_line + file.read()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}. Check the path.") from None
    if hashlib.sha256(memoryview(content)[:-_DIGEST_BYTES]).digest() != content[-_DIGEST_BYTES:]:
        raise InputError(
            f"{path} is truncated or altered, so none of it was loaded. "
            "Restore it from a copy, or replay the readings."
        )
    return content


def _records(content: bytes, start: int) -> Iterator[bytes]:
    while start < len(content) - _DIGEST_BYTES:
        (length,) = _LENGTH.unpack_from(content, start)
        start += _LENGTH.size + length
        yield content[start - length : start]
