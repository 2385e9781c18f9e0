"""A file's bytes, whatever it is compressed with."""

import bz2
import gzip
import lzma
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from io import BufferedIOBase
from pathlib import Path
from typing import Any, cast

from streamprog.errors import InputError
from streamprog.formats.text import open_input

MAX_FILE_BYTES = 1 << 40
MAX_EXPANSION = 500
"""Compressed tables unpack to some 5 to 50 times their size."""
EXPANSION_ALLOWANCE = 32 << 20
_UNPACKERS: dict[bytes, Callable[[Any], BufferedIOBase]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}


@contextmanager
def unpacked(path: Path, name: str) -> Iterator[BufferedIOBase]:
    """The file's content, whatever it is compressed with."""
    with open_input(path) as file:
        if path.stat().st_size > MAX_FILE_BYTES:
            raise InputError(f"{name} is over {MAX_FILE_BYTES >> 40} TB. Split it.")
        start = file.read(8)
        file.seek(0)
        unpack = next((u for magic, u in _UNPACKERS.items() if start.startswith(magic)), None)
        try:
            if start.startswith(b"PK\x03\x04") and path.suffix.lower() == ".zip":
                yield _only_member(zipfile.ZipFile(file), name)
            else:
                yield unpack(file) if unpack else cast(BufferedIOBase, file)
        except (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
            if not unpack and not isinstance(error, zipfile.BadZipFile | zlib.error):
                raise
            raise InputError(f"{name} is damaged or cut short ({error}). Copy it again.") from None


def refuse_bomb(path: Path, name: str, unpacked_bytes: int) -> None:
    if unpacked_bytes > EXPANSION_ALLOWANCE + MAX_EXPANSION * path.stat().st_size:
        raise InputError(
            f"{name} unpacks to over {MAX_EXPANSION} times its size, as no real table "
            "does. If you trust it, unpack it first."
        )


def _only_member(archive: zipfile.ZipFile, name: str) -> BufferedIOBase:
    members = [m for m in archive.infolist() if not m.is_dir() and "__MACOSX" not in m.filename]
    if len(members) != 1 or members[0].flag_bits & 1:
        raise InputError(f"{name} is not one unlocked table. Unpack it and name the folder.")
    return cast(BufferedIOBase, archive.open(members[0]))
