"""Numbers that a watch keeps for each unit, so that it takes a whole batch of units at once."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from streamprog.arrays import Bools, Ints
from streamprog.engine.state.names import Names, encoded

Units = Sequence[str] | pl.Series


def chosen(estimates: pl.DataFrame, names: Sequence[str], wanted: Bools) -> pl.DataFrame:
    """These columns of the `wanted` rows, without the fixed cost of a query."""
    columns = pl.DataFrame([estimates[name] for name in names])
    if wanted.all():
        return columns
    return columns[np.flatnonzero(wanted)] if wanted.any() else columns.clear()


class UnitRows:
    """A row of zeros stands for nothing known. Any call may move the `rows`."""

    def __init__(self, width: int) -> None:
        self.rows = np.zeros((0, width))
        self._names, self._forgotten = Names(), 0

    def __len__(self) -> int:
        """Of the units that take up room."""
        return self._names.count

    def slots(self, units: Units) -> Ints:
        """Where the units' rows are. A new unit gets zeros."""
        if not len(units):
            return np.empty(0, np.int64)
        slots = self._names.slots_of(encoded(units), add=True)
        if (short := len(self) - len(self.rows)) > 0:
            self.rows = np.pad(self.rows, ((0, max(short, len(self) // 8)), (0, 0)))
        return slots

    def forget(self, units: Units) -> None:
        slots = self.slots(units)
        self.rows[slots] = 0.0
        self._forgotten += len(slots)
        if 2 * self._forgotten > len(self):
            kept = np.flatnonzero(self.rows.any(axis=1))
            names, self.rows = self._names.at(kept), self.rows[kept]
            self._names, self._forgotten = Names(), 0
            self.slots(names)
