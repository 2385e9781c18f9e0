"""Opening users' files, and telling their encoding."""

import codecs
import os
import re
from pathlib import Path
from typing import BinaryIO

from streamprog.errors import InputError
from streamprog.validation import nearest

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_EASTERN = ("gb18030", "cp932", "cp949", "big5", "cp1251", "cp1253", "cp1255", "cp1256")
_WHOLE_WORD_BEYOND_ASCII = re.compile(rb"[\x80-\xff]{4}")
_COMMON_CHINESE = re.compile(rb"(?:[\x00-\x7f]|[\xa1-\xa3\xb0-\xd7][\xa1-\xfe])*")


def open_input(path: str | os.PathLike[str]) -> BinaryIO:
    """The file, opened to read bytes, or an InputError that says why it cannot be."""
    file = Path(path)
    try:
        return file.open("rb")
    except FileNotFoundError:
        siblings = [entry.name for entry in file.parent.glob("*") if entry.suffix == file.suffix]
        hint = nearest(file.name, siblings)
        hint = hint if hint.endswith("?") else "Check the path."
        raise InputError(f"{file}: no such file. {hint}") from None
    except IsADirectoryError:
        raise InputError(f"{file} is a folder. Name a file.") from None
    except OSError as error:
        raise InputError(f"{file} cannot be read: {error.strerror}.") from None


def detect_encoding(sample: bytes) -> str:
    """The codec for text that starts with `sample`."""
    for mark, encoding in _MARKS:
        if sample.startswith(mark):
            return encoding
    # Loggers fill a file up with zeros. Taking them out in pairs keeps UTF-16's alternation.
    head = re.sub(rb"(?:\0\0){2,}", b"", sample[:4096])
    if head.count(0) > len(head) // 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    lines = [] if sample.isascii() else [x for x in sample.splitlines() if not x.isascii()][:5000]
    # One damaged or foreign line does not make the rest of a UTF-8 file anything else.
    is_utf8 = 2 * sum(_decodes(line, "utf-8") for line in lines) >= len(lines)
    return "utf-8" if is_utf8 else _legacy_encoding(lines)


def decode(content: bytes, place: str) -> str:
    """The text of a whole file, without its byte-order mark and with "\\n" ending every line."""
    encoding = detect_encoding(content)
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        raise InputError(f"{place}, byte {error.start}: not text. Save it as UTF-8.") from None
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def _legacy_encoding(lines: list[bytes]) -> str:
    # A table is mostly digits, which mislead a statistical detector: show it only the words.
    words = b" ".join(re.findall(rb"[A-Za-z\x80-\xff@\[-`{-~]+", b" ".join(lines)))[:20_000]
    if not _WHOLE_WORD_BEYOND_ASCII.search(words):
        return "cp1252" if _decodes(words, "cp1252") else "latin-1"
    if _COMMON_CHINESE.fullmatch(words) and not _could_be_korean(words):
        return "gb18030"
    from charset_normalizer import from_bytes

    best = from_bytes(words, cp_isolation=list(_EASTERN)).best()
    return best.encoding if best else "latin-1"


def _could_be_korean(words: bytes) -> bool:
    """Hangul shares its byte pairs with the first half of the common Chinese characters."""
    first_bytes = bytes(byte for byte in words if byte > 0x7F)[::2]
    return len(first_bytes) >= 8 and max(first_bytes) <= 0xC8


def _decodes(sample: bytes, encoding: str) -> bool:
    try:
        sample.decode(encoding)
    except UnicodeDecodeError:
        return False
    return True
