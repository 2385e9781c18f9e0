"""One unit's history, made independent of its peers by noting what they shared in each reading."""

import numpy as np
import polars as pl

from streamprog.arrays import Ints
from streamprog.engine.fleet import Fleet
from streamprog.engine.loop.batch import SHARED, batch_of_frame
from streamprog.engine.loop.reorder import reordered
from streamprog.engine.state.store import UnitStore


def rows_to_replay_alone(fleet: Fleet, unit: str, history: pl.DataFrame) -> pl.DataFrame:
    """`history` is that of the unit and its peers. The fleet gives only its model and options."""
    model = fleet.model
    if model.preprocessor.peers:
        # A batch reports on the row that let a reading out of the window, and not on its own.
        released = _order_of_release(fleet, history)
        unbuffered = Fleet(model, (), **fleet.options.model_dump() | {"reorder_window": None})
        shared = np.full((len(history), len(model.signals)), np.nan)
        shared[released] = unbuffered.apply(history[released], errors=True).shared
        names = [SHARED + name for name in model.signals]
        history = history.hstack(pl.DataFrame(shared, names, orient="row"))
    return history.filter(pl.col("unit") == unit)


def _order_of_release(fleet: Fleet, history: pl.DataFrame) -> Ints:
    """The rows that leave the reorder window."""
    rows, model = np.arange(len(history)), fleet.model
    if not (window := fleet.options.reorder_window):
        return rows
    batch, store = batch_of_frame(history, model.preprocessor), UnitStore(model.layout.blanks[0])
    numbered = np.column_stack([batch.entries(slice(0, len(rows))), rows])
    seconds_in_unit = model.new_loop().plan["seconds_in_unit"]
    _, released = reordered(store, store.admit(batch.names), numbered, window, seconds_in_unit)
    return released[:, -1].astype(np.int64)
