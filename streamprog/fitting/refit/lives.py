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

_SCHEMA = pl.Schema({"unit": str, "life": int, "ended": bool, "began": float, "readings": float})
_ABSURD_LOSS, _ABSURD_DEVIATIONS = 100.0, 30.0
_MOST_LEFT_OUT = 0.1
"""More lives than this are no stray faults, but perhaps a new population."""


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
        columns["readings"] = states.rows[:, HEADER.readings]
        table = pl.DataFrame(columns, _SCHEMA, strict=False).filter(np.isfinite(states.ages))
        # A life that ended while its fleet was being read shows both as running and as finished.
        once = table.select(pl.struct("unit", "life").is_last_distinct()).to_series()
        return cls(table, model.family_states(states))[once.to_numpy()]

    def __len__(self) -> int:
        return self.table.height

    def __getitem__(self, rows: Bools | Ints | slice) -> "Lives":
        places = np.arange(len(self))[rows]
        return Lives(self.table[places], self.states[places])

    def corrupt(self, model: Model) -> Bools:
        """The few lives that the model finds absurdly less likely than the rest."""
        with np.errstate(all="ignore"):
            likelihoods, readings = (
                model.family.log_likelihood(self.states),
                self.table["readings"].to_numpy(),
            )
        if (broken := ~np.isfinite(likelihoods)).all():
            return np.zeros(len(self), np.bool_)
        loss = np.median((likelihoods / readings)[~broken]) * readings - likelihoods
        usual = _ABSURD_DEVIATIONS * np.median(np.abs(loss[~broken]))
        absurd = loss > np.maximum(readings, max(_ABSURD_LOSS, usual))
        return np.asarray(broken | (absurd & (absurd.sum() <= max(_MOST_LEFT_OUT * len(self), 1))))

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
