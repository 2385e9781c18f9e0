"""Rows with too few cells: were empty ones left off the end, or is one gone from the middle?"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import accumulate, islice, pairwise, takewhile
from typing import NamedTuple

import polars as pl

from streamprog.formats.tables.cells.grid import Grid
from streamprog.readings.values import as_number

_PAIRS_COMPARED, _ROWS_LOOKED_AT = 200, 500
_CLEARLY_UNLIKE = 0.3
"""Two numbers of which one is about twice the other."""


class Gap(NamedTuple):
    column: int
    is_sure: bool


def gaps_in(rows: Iterable[Sequence[str]]) -> dict[int, Gap | None]:
    """For each length of a short row, the column from which its cells seem to have moved left.

    Where a short row stands next to a longer one, its cells are compared with those in their own
    columns, and with those that end the longer row.
    """
    pairs = defaultdict(list)
    unequal = (sorted(pair, key=len) for pair in pairwise(rows) if len(pair[0]) != len(pair[1]))
    for short, long in islice(unequal, _PAIRS_COMPARED):
        pairs[len(short)].append((short, long))
    return {length: _gap(length, found) for length, found in pairs.items()}


def moved_in_padded_rows(grid: Grid) -> list[str]:
    """A warning for short rows that a spreadsheet has since filled up with empty cells."""
    cells = grid.head.cells.head(_ROWS_LOOKED_AT)
    if cells.width < 5 or not 0 < cells[:, -2].null_count() < cells.height or grid.warnings:
        return []
    rows = {}
    for *row, number in cells.cast(pl.String).fill_null("").iter_rows():
        filled = list(takewhile(str.strip, row))
        if len(filled) > 2 and not any(row[len(filled) :]):
            rows[number] = filled
    for length, gap in gaps_in(rows.values()).items():
        if gap and gap.is_sure:
            number = next(number for number, row in rows.items() if len(row) == length)
            return [
                f"{grid.row_word} {number} ends in an empty cell, and seems to lack "
                f"{grid.columns[gap.column]}, so that the later cells have moved left. Such rows "
                "are read as they stand: move the cells back."
            ]
    return []


def _gap(length: int, pairs: list[tuple[Sequence[str], Sequence[str]]]) -> Gap | None:
    from_the_end = range(1, length + 1)
    stayed = accumulate(sum(_unlike(s[-n], g[length - n]) for s, g in pairs) for n in from_the_end)
    moved = accumulate(sum(_unlike(s[-n], g[-n]) for s, g in pairs) for n in from_the_end)
    gain, cost, cells = max(
        (a - b, b, n) for n, a, b in zip(from_the_end, stayed, moved, strict=True)
    )
    if gain <= cost / 2:
        return None
    return Gap(length - cells, gain > max(cost, _CLEARLY_UNLIKE * len(pairs)))


def _unlike(cell: str, other: str) -> float:
    """From 0 to 1. An empty cell is like no other, and any two words are alike."""
    if not cell.strip() or not other.strip():
        return float(cell.strip() != other.strip())
    a, b = (as_number(text.replace(",", ".")) for text in (cell, other))
    if a is None or b is None:
        return float(a != b)
    share = abs(a - b) / (abs(a) + abs(b)) if a != b else 0.0
    return share if share <= 1 else 1.0
