"""A text file as blocks of whole lines, whatever its compression, encoding and line ends."""

import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from streamprog.errors import InputError
from streamprog.formats.tables.cells import limits
from streamprog.formats.text import detect_encoding
from streamprog.formats.unpacking import refuse_bomb, unpacked

_BYTES_LOOKED_AT = 1 << 20
_UNDECODED_LINE = re.compile("^.*[\udc80-\udcff].*$", re.MULTILINE)
_PADDING = re.compile(r"^\x00+|(?<!\x00)\x00++$", re.MULTILINE)


@dataclass(frozen=True)
class TextFile:
    path: Path
    name: str
    encoding: str

    @classmethod
    def open(cls, path: Path, name: str, encoding: str | None) -> "TextFile":
        with unpacked(path, name) as file:
            return cls(path, name, encoding or detect_encoding(file.read(_BYTES_LOOKED_AT)))

    def blocks(self) -> Iterator[tuple[int, str]]:
        """The number of a block's first line, and its text, in which "\\n" ends every line."""
        is_utf8 = self.encoding.startswith("utf-8")
        line = 1
        size = 0
        with unpacked(self.path, self.name) as file:
            errors = "surrogateescape" if is_utf8 else "strict"
            text = io.TextIOWrapper(file, self.encoding, errors)  # type: ignore[type-var]
            while block := self._next_block(text, line):
                size += len(block)
                refuse_bomb(self.path, self.name, size)
                if not block.isascii():
                    block = _repaired(block).replace("\ufeff", "")
                if block := self._without_padding(block, line):
                    yield line, block
                line += block.count("\n")

    def _next_block(self, text: io.TextIOBase, line: int) -> str:
        try:
            block = text.read(limits.CHUNK_CHARACTERS)
            block += text.readline(limits.MAX_LINE_CHARACTERS + 1)
            is_inside_quotes = block.count('"') % 2
            for _ in range(limits.MAX_LINES_IN_A_ROW if is_inside_quotes else 0):
                block += (more := text.readline(limits.MAX_LINE_CHARACTERS + 1))
                if more.count('"') % 2:
                    break
        except UnicodeError:
            raise InputError(
                f"{self.name} is not {self.encoding} text, or is cut short. Pass --encoding with "
                "the right one, or save it as UTF-8."
            ) from None
        return block

    def _without_padding(self, block: str, line: int) -> str:
        """Loggers that lose power leave zeros where they stopped, and DOS left a Ctrl-Z."""
        block = (_PADDING.sub("", block) if "\0" in block else block).rstrip("\0\x1a")
        self._refuse_long_line(block, line)
        return block if not block or block.endswith("\n") else block + "\n"

    def _refuse_long_line(self, block: str, line: int) -> None:
        start = 0
        while len(block) - start > limits.MAX_LINE_CHARACTERS:
            end = block.rfind("\n", start, start + limits.MAX_LINE_CHARACTERS + 1)
            if end < 0:
                number = line + block.count("\n", 0, start)
                raise InputError(
                    f"{self.name}, line {number}: over {limits.MAX_LINE_CHARACTERS:,} characters "
                    "long. Check that this is a table with one row a line."
                )
            start = end + 1


def _repaired(block: str) -> str:
    """Decode lines that another program appended, in its own encoding, to a UTF-8 file."""
    if not (lines := _UNDECODED_LINE.findall(block)):
        return block
    encoding = detect_encoding("\n".join([*lines, ""]).encode(errors="surrogateescape"))
    return _UNDECODED_LINE.sub(
        lambda line: line[0].encode(errors="surrogateescape").decode(encoding, "replace"), block
    )
