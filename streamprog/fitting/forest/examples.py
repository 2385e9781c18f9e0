"""A forest's training rows: states as the engine held them, beside the life that was left."""

from typing import NamedTuple

import numpy as np
import polars as pl

from streamprog.arrays import Bools, Floats
from streamprog.engine.loop.admission import admitted
from streamprog.engine.loop.batch import batch_of_frame
from streamprog.engine.model import Model
from streamprog.engine.state import layout as at
from streamprog.engine.state.layout import HEADER
from streamprog.engine.state.store import UnitStore
from streamprog.engine.unit_estimates import DEGRADING, HEALTHY, UnitEstimates
from streamprog.fitting import holdout
from streamprog.fitting.calibration import PROBABILITIES
from streamprog.readings.order import by_the_clock

_ROWS, _FEWEST_A_LIFE, _MOST_A_LIFE = 5000, 8, 150


class Examples(NamedTuple):
    table: pl.DataFrame
    """`unit`, `life`, `age`, the life's `end`, and whether it was `censored` there."""
    rows: Floats
    learnable: Bools
    """The rows to learn from. The others are there to be predicted."""
    beyond: Floats
    """For each row, quantiles of how long its life went on after `end`: 0 if it failed there."""


def examples(
    model: Model, readings: pl.DataFrame, lives: pl.DataFrame, wanted: pl.DataFrame
) -> Examples:
    """Rows spread evenly over each of `lives`, and those at each `unit` and `age` of `wanted`."""
    readings = by_the_clock(readings)[0] if model.preprocessor.peers else readings
    share = int(np.clip(_ROWS // lives.height, _FEWEST_A_LIFE, _MOST_A_LIFE))
    batch, loop = batch_of_frame(readings, model.preprocessor), model.new_loop()
    store = UnitStore(model.layout.blanks[0])
    slots = store.admit(batch.names)
    places = {unit: slot for slot, unit in enumerate(store.names.at(np.arange(len(store))))}
    keys = np.array([complex(places[unit], age) for unit, age in wanted["unit", "age"].rows()])
    spread = holdout.evenly_spaced(readings, 2 * share)
    parts, ended = [], []
    for part in admitted(batch, slots, store, loop):
        trace = loop.run(store, part.slots, part.entries, traced=True)
        noted = trace.notes[:, 0].astype(np.int64) & ~at.SAW_UNIT != 0
        own, now = part.slots[noted], UnitEstimates(model, trace.snapshots)
        kept = spread[part.sources[noted]] | np.isin(own + 1j * now.ages, keys)
        parts.append(np.column_stack([trace.snapshots, own])[kept])
        ended.append(np.c_[trace.ended[:, :-1], part.slots[trace.ended[:, -1].astype(np.int64)]])
    last = np.vstack([*ended, np.c_[store.rows[: len(store)], np.arange(len(store))]])
    table, rows = _described(model, store, np.vstack(parts), lives)
    before = table.select(
        (pl.col("age") < pl.col("end")) & pl.struct("unit", "life", "age").is_last_distinct()
    ).to_series()
    order = table.with_row_index().filter(before).sort("unit", "life", "age")["index"]
    table, rows = table[order], rows[order.to_numpy()]
    learnable = holdout.evenly_spaced(table.select(unit=pl.struct("unit", "life")), share)
    return Examples(
        table, rows, learnable, _beyond(model, table, *_described(model, store, last, lives))
    )


def _described(
    model: Model, store: UnitStore, found: Floats, lives: pl.DataFrame
) -> tuple[pl.DataFrame, Floats]:
    """Those of the rows, each followed by its slot, that belong to running units of `lives`."""
    rows, units = found[:, :-1], store.names.at(found[:, -1].astype(np.int64))
    now = UnitEstimates(model, rows)
    table = pl.DataFrame(
        {"unit": units, "life": rows[:, HEADER.life].astype(np.int64), "age": now.ages},
        schema_overrides={"unit": pl.String},
    ).with_row_index()
    table = table.filter(np.isin(now.status, (HEALTHY, DEGRADING)))
    table = table.join(lives, ["unit", "life"], maintain_order="left")
    return table.drop("index"), rows[table["index"].to_numpy()]


def _beyond(model: Model, table: pl.DataFrame, ends: pl.DataFrame, last: Floats) -> Floats:
    """The family says how long a censored life went on, from all the readings that it had."""
    censored = ends["censored"].to_numpy()
    quantiles = UnitEstimates(model, last[censored]).summary(PROBABILITIES, []).quantiles
    numbered = ends.filter("censored").select("unit", "life").with_row_index(offset=1)
    found = table.join(
        numbered.unique(["unit", "life"]), ["unit", "life"], "left", maintain_order="left"
    )
    places = found["index"].fill_null(0).to_numpy()
    return np.vstack([np.zeros(len(PROBABILITIES)), quantiles]).take(places, axis=0)
