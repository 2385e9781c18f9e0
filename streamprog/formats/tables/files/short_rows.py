"""Rows with too few cells: were empty ones left off the end, or is one gone from the middle?"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import accumulate, chain, islice, pairwise
from typing import NamedTuple

import polars as pl

from streamprog.formats.tables.cells.grid import Grid
from streamprog.readings.frame import ROW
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
    """A warning for short rows that a spreadsheet has since filled up with an empty cell.

    The cell beside the empty one then holds what the empty one should.
    """
    cells = grid.head.cells.head(_ROWS_LOOKED_AT)
    for empty, beside in chain(pairwise(grid.columns), pairwise(reversed(grid.columns))):
        is_empty = empty.of(cells).is_null()
        if grid.warnings or not 0 < is_empty.sum() < len(is_empty) or empty.kind != "number":
            continue
        own, other = (column.of(cells).cast(pl.String) for column in (empty, beside))
        above = (own.forward_fill(), other.set(is_empty, None).forward_fill())
        rows = pl.DataFrame([s.alias(str(i)) for i, s in enumerate((cells[ROW], other, *above))])
        found = rows.filter(is_empty).drop_nulls().head(_PAIRS_COMPARED).rows()
        moved, stayed = (sum(_unlike(row[1], row[at]) for row in found) for at in (2, 3))
        if stayed > _CLEARLY_UNLIKE * len(found) and moved < stayed / 10:
            return [
                f"{grid.row_word} {found[0][0]} has no {empty}, and its {beside} looks like "
                "one. If a cell was left out and the others have moved, move them back."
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
