"""Finding the header among a table's first rows, below any titles and above any row of units."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

from streamprog.formats.tables.cells import names
from streamprog.formats.tables.cells.measures import is_known
from streamprog.formats.tables.cells.spellings import is_event, is_value, kind_of

ROWS_LOOKED_AT = 120
_COLUMNS_LOOKED_AT = 60
_CMAPSS = ["unit", "time (cycles)", "op1", "op2", "op3", *(f"s{n}" for n in range(1, 22))]

Row = Sequence[str]


@dataclass(frozen=True)
class Heading:
    headers: list[str]
    first_row: int
    """The index of the first row of data."""
    notes: list[str]
    measures: dict[int, str] = field(default_factory=dict)


def find_heading(rows: Sequence[Row], has_header: bool | None) -> Heading:
    """`rows` are trimmed cells, with an empty row for each blank line."""
    filled = [index for index, row in enumerate(rows) if any(row)]
    if not filled:
        return Heading([], len(rows), [])
    body = _Body([rows[index] for index in filled])
    header_at = None if has_header is False else _best_header(rows, filled, body)
    if header_at is None:
        start = next((index for index in filled if body.is_full_of_data(rows[index])), filled[0])
        if not has_header:
            return _without_header(rows, start, body)
        header_at = start
    headers = _headers(rows, header_at, body)
    notes = _title_note(rows[:header_at])
    start, measures = header_at + 1, dict[int, str]()
    for index in [index for index in filled if index > header_at][:2]:
        if index == filled[-1] or not body.is_caption(rows[index]):
            break
        notes.append(f'skipped "{_shown(rows[index])}" below the header: it holds no values')
        headers = [
            own or below
            for own, below in zip(headers, _padded(rows[index], len(headers)), strict=True)
        ]
        cells = enumerate(cell.strip("()[] ") for cell in rows[index])
        measures |= {at: cell for at, cell in cells if names.is_measure(cell) or is_known(cell)}
        start = index + 1
    return Heading(headers, start, notes, measures)


class _Body:
    """The shape of the data, taken from later rows, since the first ones may be titles."""

    def __init__(self, rows: list[Row]) -> None:
        self.rows = rows[len(rows) // 2 :][-30:]
        widths = Counter(len(row) for row in self.rows)
        self.width = max(widths, key=lambda width: (width > 1, widths[width], width))
        looked_at = min(self.width, _COLUMNS_LOOKED_AT)
        columns = zip(*(_padded(row, looked_at) for row in self.rows), strict=True)
        cells = [[cell for cell in column if kind_of(cell) != "empty"] for column in columns]
        self.used = [i for i, column in enumerate(cells) if 2 * len(column) >= len(self.rows)]
        self.valued = [i for i, c in enumerate(cells) if c and 2 * sum(map(is_value, c)) >= len(c)]

    def cells(self, row: Row, columns: list[int]) -> list[str]:
        return [row[index] for index in columns if index < len(row) and row[index]]

    def spans(self, row: Row) -> bool:
        return len(self.cells(row, self.used)) >= max(0.6 * len(self.used), 1)

    def is_full_of_data(self, row: Row) -> bool:
        values = sum(map(is_value, self.cells(row, self.valued)))
        return self.spans(row) and len(row) >= self.width and 2 * values > len(self.valued)

    def is_caption(self, row: Row) -> bool:
        """Whether the row has words where the others have values, as a row of units does."""
        words = [cell for cell in self.cells(row, self.valued) if kind_of(cell) == "text"]
        if any(map(is_value, row)) or any(map(is_event, row)):
            return False
        return len(words) > 1 or any(names.is_measure(word) or is_known(word) for word in words)


def _best_header(rows: Sequence[Row], filled: list[int], body: _Body) -> int | None:
    best: tuple[tuple[int, int], int] | None = None
    data_rows = 0
    for index in filled:
        row = [cell for cell in rows[index][:_COLUMNS_LOOKED_AT] if cell]
        roles = sum(names.names_a_role(cell) and not is_event(cell) for cell in row)
        if _could_be_header(rows[index], roles, body) and (roles or data_rows < 2):
            words = {cell for cell in row if not names.is_measure(cell) and not is_value(cell)}
            score = (sum(map(names.names_a_role, words)), len(words))
            is_below_a_group_row = best and (score, index - 1) == best and not data_rows
            if not best or score > best[0] or is_below_a_group_row:
                best = (score, index)
        elif body.is_full_of_data(rows[index]):
            data_rows += 1
            if best and data_rows > 10:
                break
    return best[1] if best else None


def _could_be_header(row: Row, roles: int, body: _Body) -> bool:
    cells = body.cells(row, body.valued)
    words = sum(kind_of(cell) == "text" for cell in cells)
    if not body.spans(row):
        # Rows of data can have more cells than their header, and that is reported row by row.
        return roles >= 2
    if not body.valued:
        return True
    if 2 * words > len(cells):
        return True
    # "time,1,2,3" heads a table with a column a unit, and "unit,0,250" one with a row a unit.
    first = next(cell for cell in row if cell)
    others_like_it = sum(first in other for other in body.rows if other is not row)
    if roles and names.names_a_role(first) and not others_like_it:
        return words > 0 or len(cells) >= 3
    return not row[0] and 0 in body.valued and _counts_up(row[1:])


def _counts_up(cells: Row) -> bool:
    return len(cells) > 1 and list(cells) == [str(n) for n in range(1, len(cells) + 1)]


def _headers(rows: Sequence[Row], at: int, body: _Body) -> list[str]:
    headers = [" ".join(cell.split()) for cell in rows[at]]
    headers[0] = headers[0].removeprefix("# ") if len(headers[0]) > 2 else headers[0]
    if len(headers) == body.width + 1 and headers[0] == "#":
        del headers[0]
    if len(headers) == body.width - 1 and _is_row_numbers(body):
        headers.insert(0, "")
    # A header cell that was merged over two rows keeps its text in the upper one.
    above = _padded(rows[at - 1] if at else [], len(headers))
    return [
        own or (upper if names.names_a_role(upper) else "")
        for own, upper in zip(headers, above, strict=True)
    ]


def _is_row_numbers(body: _Body) -> bool:
    """R writes a first column of row numbers with no header over it."""
    firsts = [row[0] for row in body.rows if row[-1]]
    if len(firsts) < 3 or not all(cell.isdecimal() and len(cell) < 10 for cell in firsts):
        return False
    is_counted = list(map(int, firsts)) == list(range(int(firsts[0]), int(firsts[0]) + len(firsts)))
    return is_counted and not all(row[-1].isdecimal() for row in body.rows)


def _without_header(rows: Sequence[Row], start: int, body: _Body) -> Heading:
    notes = _title_note(rows[:start])
    width = len(_CMAPSS)
    if all(_is_cmapss(row[:width]) and not any(row[width:]) for row in body.rows):
        return Heading(list(_CMAPSS), start, [*notes, "has the 26 columns of NASA's C-MAPSS"])
    return Heading([""] * body.width, start, notes)


def _is_cmapss(row: Row) -> bool:
    """Unit and cycle are whole, and the third setting is the throttle, in per cent."""
    try:
        numbers = [float(cell.replace(",", ".")) for cell in row]
    except ValueError:
        return False
    if len(numbers) != len(_CMAPSS):
        return False
    return numbers[0].is_integer() and numbers[1].is_integer() and 0 <= numbers[4] <= 100


def _title_note(rows: Sequence[Row]) -> list[str]:
    titles = [row for row in rows if any(row)]
    if not titles:
        return []
    more = f" and {len(titles) - 1} more rows" if len(titles) > 1 else ""
    return [f'skipped "{_shown(titles[0])}"{more} above the table']


def _shown(row: Row) -> str:
    return " ".join(cell for cell in row if cell)[:60]


def _padded(row: Row, width: int) -> list[str]:
    return [*row[:width], *[""] * (width - len(row))]
