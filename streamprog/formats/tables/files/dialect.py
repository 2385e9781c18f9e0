"""How a text table's lines split into cells."""

import csv
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress

from streamprog.formats.tables.cells import limits
from streamprog.formats.tables.cells.spellings import is_value

SEPARATORS = {"\t": "tab", ";": "semicolon", "|": "bar", ",": "comma", " ": "space"}
"""In order of preference, since a comma or a space may also stand inside a number."""

_QUOTED = re.compile(r'"[^"]*"')
_DATE_THEN_TIME = re.compile(r"(?<=\d[-/.]\d\d) (?=\d\d?:\d\d)|(?<=[-/.]\d{4}) (?=\d\d?:\d\d)")


def sniff_separator(lines: Sequence[str]) -> str:
    later = [line[:2000] for line in lines if line.strip()]
    later = later[len(later) // 2 :][-12:]
    bare = [_QUOTED.sub("", line) for line in later]
    shares = {mark: sum(mark in line.strip() for line in bare) for mark in SEPARATORS}
    candidates = [mark for mark in SEPARATORS if shares[mark] and 2 * shares[mark] >= len(bare)]
    if not candidates:
        return next((mark for mark in "\t;," if any(mark in line for line in lines)), ",")
    if candidates[0] in "\t;|" and " " in candidates:
        candidates.remove(" ")
    if len(candidates) == 1:
        return candidates[0]

    def values_found(mark: str) -> int:
        text = single_spaced("\n".join(later)) if mark == " " else "\n".join(later)
        rows = split_rows(text.split("\n"), mark)
        return sum(is_value(cell) for _, cells in rows for cell in cells or ())

    return max(candidates, key=values_found)


def single_spaced(block: str) -> str:
    """Columns that were lined up with spaces, with exactly one between them."""
    block = block.replace("\t", " ")
    while "  " in block:
        block = block.replace("  ", " ")
    block = block.replace(" \n", "\n").replace("\n ", "\n").strip(" ")
    block = block.replace(" (", "(").replace(" [", "[")
    return _DATE_THEN_TIME.sub("T", block) if ":" in block else block


def split_rows(lines: Sequence[str], separator: str) -> Iterator[tuple[int, list[str] | None]]:
    """The index of each row's first line, and its cells: None if its quotes are not closed."""
    index = 0
    while index < len(lines):
        cells: list[str] | None
        if '"' in lines[index]:
            cells, taken = _quoted_row(lines[index : index + limits.MAX_LINES_IN_A_ROW], separator)
        else:
            cells, taken = lines[index].split(separator), 1
        yield index, cells
        index += taken


def _quoted_row(lines: Sequence[str], separator: str) -> tuple[list[str] | None, int]:
    padding = re.compile(f'" +(?={re.escape(separator)}|$)' if separator != " " else '" +$')
    trimmed = (padding.sub('"', line) + "\n" for line in lines)
    reader = csv.reader(trimmed, delimiter=separator, skipinitialspace=True, strict=True)
    with suppress(csv.Error):
        cells = next(reader)
        # Two stray quotes some lines apart would swallow the rows between them.
        separators = lines[0].count(separator)
        if reader.line_num == 1 or not (
            separators and _are_rows(lines[: reader.line_num], separator)
        ):
            return cells, reader.line_num
    return None, 1


def _are_rows(lines: Sequence[str], separator: str) -> bool:
    counts = {line.count(separator) for line in lines}
    return len(counts) == 1 and min(counts) > 1
