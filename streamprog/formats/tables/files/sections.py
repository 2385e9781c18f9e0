"""A text file in which the header comes again with other columns, as when a logger gains one."""

import re
from collections.abc import Iterable, Iterator, Sequence

from streamprog.formats.tables.cells import names
from streamprog.formats.tables.cells.grid import refuse_too_wide
from streamprog.formats.tables.cells.spellings import is_value
from streamprog.formats.tables.files.dialect import split_rows


def header_changes(
    blocks: Iterable[tuple[int, str]], headers: Sequence[str], separator: str
) -> dict[int, list[str]]:
    """By line, the file's first header and each that differs from the one before it.

    `headers` are those of any one of them. A header counts only if values follow it.
    """
    named = [header for header in headers if header]
    clocks = [h for h in named if names.rank(h, (*names.USAGE, *names.CALENDAR)) is not None]
    keys, found, last = {*map(names.key, named)}, {}, None
    for line, cells, below in _rows_with((clocks or named)[0], blocks, separator) if named else ():
        shared = len(keys.intersection(map(names.key, filter(None, cells))))
        if shared < 2 or cells == last or any(is_value(c) and c not in named for c in cells):
            continue
        if not below or re.search(r"\d", below):
            found[line] = last = cells
    return found


def _rows_with(
    word: str, blocks: Iterable[tuple[int, str]], separator: str
) -> Iterator[tuple[int, list[str], str]]:
    """The line and cells of each row with the cell `word`, and the two lines below it."""
    cell, mark = re.escape(_lowered(word)), re.escape(separator)
    # With the word first, the search can skip along the text.
    pattern = re.compile(rf'{cell}(?<![^\n" {mark}]{cell})"? *(?:{mark}.*)?(?=(\n.*\n?.*))')
    for line, block in blocks:
        counted = 0
        for match in pattern.finditer(_lowered(block)):
            start = block.rfind("\n", 0, match.start()) + 1
            line, counted = line + block.count("\n", counted, start), start
            _, cells = next(split_rows([block[start : match.end()]], separator))
            yield line, [" ".join(cell.split()) for cell in cells or ()], match[1].strip()


def _lowered(text: str) -> str:
    """Only ASCII letters change, so every character keeps its place."""
    return text.lower() if text.isascii() else text.encode().lower().decode()


def united(sections: Iterable[Sequence[str]], name: str) -> tuple[list[str], list[list[int]]]:
    """The headers of all sections, each once, and where each section's columns are among them."""
    headers: list[str] = []
    places: list[list[int]] = []
    for section in sections:
        own: list[int] = []
        for header in section:
            alike = [i for i, other in enumerate(headers) if other == header]
            alike += [i for i in names.matching(header, headers) if _agree(header, headers[i])]
            own.append(next((i for i in alike if i not in own), len(headers)))
            headers += [header] * (own[-1] == len(headers))
        places.append(own)
        refuse_too_wide(len(headers), name)
    return headers, places


def _agree(header: str, other: str) -> bool:
    return len({names.measure_of(header), names.measure_of(other)} - {None}) < 2
