"""The lives that a refit learns from, finished and running."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from streamprog.arrays import Bools, Floats, Ints
from streamprog.engine.model import Model
from streamprog.engine.state.layout import HEADER
from streamprog.engine.state.unit_states import Life, UnitStates

_SCHEMA = pl.Schema({"unit": str, "life": int, "ended": bool, "began": float})


@dataclass(frozen=True)
class Lives:
    table: pl.DataFrame
    """`unit`, `life`, whether it has `ended`, and when it `began`, on any clock common to all."""
    states: Floats
    """The family's state for each row of the table."""

    @classmethod
    def gather(
        cls,
        model: Model,
        units: Sequence[UnitStates],
        first_seen: Mapping[str, float],
        finished: Sequence[tuple[Life, float]],
    ) -> "Lives":
        """From units' states and (life, when it ended) pairs. Other structures are left out."""
        ends = {(life.unit, life.life): moment for life, moment in finished}
        current = [part.take(~part.retired) for part in units if part.structure == model.structure]
        past = [life.states for life, _ in finished if life.states.structure == model.structure]
        if not any(current + past):
            return cls(pl.DataFrame(schema=_SCHEMA), np.empty((0, len(model.initial_states[0]))))
        states = UnitStates.concatenate(current + past)
        numbers = states.rows[:, HEADER.life].astype(np.int64)
        began = [
            ends.get((unit, number - 1), first_seen.get(unit, -math.inf))
            for unit, number in zip(states.units, numbers.tolist(), strict=True)
        ]
        ended = states.failed | (np.arange(len(states)) >= len(states) - len(past))
        columns = {"unit": states.units, "life": numbers, "ended": ended, "began": began}
        table = pl.DataFrame(columns, _SCHEMA, strict=False).filter(np.isfinite(states.ages))
        # A life that ended while its fleet was being read shows both as running and as finished.
        once = table.select(pl.struct("unit", "life").is_last_distinct()).to_series()
        return cls(table, model.family_states(states))[once.to_numpy()]

    def __len__(self) -> int:
        return self.table.height

    def __getitem__(self, rows: Bools | Ints | slice) -> "Lives":
        places = np.arange(len(self))[rows]
        return Lives(self.table[places], self.states[places])

    def of_units(self, units: Sequence[str]) -> Bools:
        return self.table["unit"].is_in(list(units)).to_numpy()

    def among(self, keys: pl.DataFrame) -> "Lives":
        """Those whose `unit` and `life` are a row of `keys`."""
        found = self.table.with_row_index().join(keys, ["unit", "life"], "semi")
        return self[np.sort(found["index"].to_numpy())]

    def newest_first(self) -> "Lives":
        """By when they began, with ties at random. To sort by their ends would select on wear."""
        order = pl.arg_sort_by("began", "life", pl.col("unit").hash(), descending=True)
        return self[self.table.select(order).to_series().to_numpy()]
