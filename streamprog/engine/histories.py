"""Readings to the histories that fits see, through the same loop that a Fleet runs."""

import copy
import math
from typing import Literal

import numpy as np
import polars as pl

from streamprog.arrays import Floats
from streamprog.compiled import lean_kernel
from streamprog.engine.loop.batch import batch_of_frame
from streamprog.engine.loop.preprocessor import Preprocessor
from streamprog.engine.loop.update_loop import Sink, UpdateLoop
from streamprog.engine.state import layout as at
from streamprog.engine.state.layout import HEADER
from streamprog.engine.state.store import UnitStore
from streamprog.engine.state.unit_states import flagged
from streamprog.readings.frame import OPENING_EVENTS
from streamprog.readings.history import History

_RECORDS, _LIVES, _LOG_AT = range(3)


def histories(
    readings: pl.DataFrame,
    preprocessor: Preprocessor,
    upto: Literal["channels", "normalised"] = "channels",
    *,
    run_to_failure: bool = False,
) -> list[History]:
    """Every life's accepted readings up to its failure, in the order of the units' first rows.

    "normalised" stops after the gate, with a column for each signal and covariate. With
    `run_to_failure`, each unit's last life fails at its last row.
    """
    if upto == "normalised":
        preprocessor = _without_reduction(preprocessor)
    if run_to_failure:
        readings = with_final_failures(readings)
    batch = batch_of_frame(readings, preprocessor)
    record_size = 2 + len(preprocessor.channels) + len(preprocessor.covariates)
    # Completing a partial reading may feed the held ones again.
    room = batch.size * (
        preprocessor.gate.confirm if preprocessor.gate and len(preprocessor.inputs) > 1 else 1
    )
    log = np.zeros(_LOG_AT + room * record_size)
    loop = UpdateLoop(preprocessor, Sink(_record, None, log, (np.zeros(1), np.zeros(1))))
    store = UnitStore(loop.layout.blanks[0])
    slots, lives = store.admit(batch.names), []
    for part in loop.chunks(batch.size):
        ended = loop.run(store, slots[part], batch.entries(part), traced=False).ended
        ended[:, -1] = slots[part][ended[:, -1].astype(np.int64)]
        lives.append(ended)
    running = np.flatnonzero(~flagged(store.rows[: len(store)], at.RETIRED))
    rows = np.concatenate([*lives, np.column_stack([store.rows[running], running])])
    rows = rows[np.lexsort((rows[:, HEADER.life], rows[:, -1]))]
    log = loop.constants[loop.plan["family_constants_at"] :]
    records = log[_LOG_AT:].reshape(-1, record_size)[: int(log[_RECORDS])]
    units = store.names.at(rows[:, -1].astype(np.int64))
    return _split(_in_order(records), rows, rows[:, loop.layout.family_at], units)


def with_final_failures(readings: pl.DataFrame) -> pl.DataFrame:
    """The readings, and then a `failed` event at each unit's last reading, unless it has ended."""
    event = pl.col("event") if "event" in readings.columns else pl.lit(None, pl.String)
    clocks = [name for name in ("time", "timestamp") if name in readings.columns]
    ends = readings.with_columns(event=event).with_columns(
        begun=pl.col("event").is_in(OPENING_EVENTS).fill_null(False).cum_sum().over("unit")
    )
    last_lives = ends.filter(pl.col("begun") == pl.col("begun").max().over("unit"))
    failures = (
        last_lives.filter(~pl.col("event").is_in(["failed", "retired"]).any().over("unit"))
        .group_by("unit", maintain_order=True)
        .agg(pl.col(clocks).max())
        .with_columns(event=pl.lit("failed"))
    )
    return pl.concat([readings, failures], how="diagonal_relaxed")


def _without_reduction(preprocessor: Preprocessor) -> Preprocessor:
    shorter = copy.copy(preprocessor)
    shorter.stage = copy.copy(preprocessor.stage)
    shorter.stage.reduce = None
    shorter.channels, shorter.signs = preprocessor.signals, np.ones(len(preprocessor.signals))
    return shorter


def _in_order(records: Floats) -> Floats:
    """Sorted by life and age. Of a reading that was undone and taken again, the last stands."""
    records = records[np.lexsort((records[:, 1], records[:, 0]))]
    superseded = (records[1:, :2] == records[:-1, :2]).all(axis=1)
    return np.delete(records, np.flatnonzero(superseded), axis=0)


def _split(records: Floats, rows: Floats, numbers: Floats, units: list[str]) -> list[History]:
    found, keys = [], records[:, 0].copy()
    starts, stops = np.searchsorted(keys, numbers), np.searchsorted(keys, numbers, "right")
    known = ~flagged(rows, at.AGE_UNKNOWN)
    for place, (unit, row) in enumerate(zip(units, rows, strict=True)):
        own, failed_at = records[starts[place] : stops[place]], float(row[HEADER.failed_age])
        own = own[~(own[:, 1] > failed_at)]
        if len(own):
            failure = None if math.isnan(failed_at) else failed_at
            ages, values = own[:, 1].copy(), own[:, 2:].copy()
            found.append(
                History(unit, ages, values, failure, bool(known[place]), int(row[HEADER.life]))
            )
    return found


@lean_kernel
def _record(state: Floats, log: Floats, age: float, values: Floats) -> float:
    """Takes the place of a family's update. A life's state is its number in the log."""
    if state[0] == 0.0:
        log[_LIVES] += 1.0
        state[0] = log[_LIVES]
    start = _LOG_AT + int(log[_RECORDS]) * (2 + len(values))
    log[start], log[start + 1] = state[0], age
    for index in range(len(values)):
        log[start + 2 + index] = values[index]
    log[_RECORDS] += 1.0
    return math.nan
