"""The rows of a table that are set aside, each with its place and reason."""

import polars as pl

from streamprog.errors import InputError
from streamprog.formats.tables.cells.grid import Chunk, Column, Grid
from streamprog.formats.tables.cells.table import REJECTED_SCHEMA
from streamprog.readings.frame import ROW

_LONGEST_TEXT = 500
_ROWS_TO_JUDGE_BY = 1000
_REASONS_SHOWN = 3


class Faults:
    """Collects rejected rows chunk by chunk, and refuses a table that is mostly unreadable."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self._found: list[pl.DataFrame] = []
        self._first: list[str] = []
        self._count = self._rows = 0

    def add(
        self, cells: pl.DataFrame, where: pl.Series, reason: str, column: Column | None = None
    ) -> None:
        """Note the rows `where` is true. With a `column`, the reason starts with its cell."""
        if not where.any():
            return
        rows = cells.filter(where)
        text = pl.concat_str(pl.exclude(ROW).cast(pl.String).fill_null(""), separator=",")
        why = pl.lit(reason)
        if column:
            cell = pl.col(str(column.index)).cast(pl.String).str.strip_chars().str.head(60)
            why = pl.lit('"') + cell.fill_null("") + f'" in column {column} {reason}'
        self._found.append(rows.select(ROW, reason=why, text=text))

    def close(self, chunk: Chunk) -> pl.DataFrame:
        """The chunk's rejected rows, with the first reason for each."""
        self._rows += chunk.cells[ROW].n_unique() + len(chunk.faults)
        if chunk.faults:
            schema = {ROW: pl.Int64, "reason": pl.String, "text": pl.String}
            self._found.append(pl.DataFrame(list(chunk.faults), schema, orient="row"))
        if not self._found:
            return pl.DataFrame(schema=REJECTED_SCHEMA)
        found = pl.concat(self._found).unique(ROW, keep="first", maintain_order=True).sort(ROW)
        self._found = []
        self._count += found.height
        for row, reason, _ in found.head(_REASONS_SHOWN - len(self._first)).iter_rows():
            self._first.append(f"{self._grid.place(row)}: {reason}")
        if self._rows >= _ROWS_TO_JUDGE_BY:
            self.refuse_if_mostly_unreadable()
        return found.select(
            source=pl.lit(self._grid.name),
            place=f"{self._grid.row_word} " + pl.col(ROW).cast(pl.String),
            reason="reason",
            text=pl.col("text").str.head(_LONGEST_TEXT),
        )

    def refuse_if_mostly_unreadable(self) -> None:
        if self._count > self._rows / 2:
            raise InputError(
                f"{self._first[0]} ({self._count:,} of {self._rows:,} rows cannot be read, so "
                "none is used.)"
            )

    def notes(self) -> list[str]:
        if not self._count:
            return []
        which = ", the first of them:" if self._count > len(self._first) else ":"
        summary = f"{self._grid.name}: set aside {self._count:,} of {self._rows:,} rows{which}"
        return [summary, *(f"  {reason}" for reason in self._first)]
