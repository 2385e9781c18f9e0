"""Readings to the histories that fits see, through the same loop that a Fleet runs."""

import copy
import math
from typing import Literal

import numpy as np
import polars as pl

from streamprog.arrays import Floats
from streamprog.compiled import inner_kernel, lean_kernel
from streamprog.engine.loop.admission import admitted
from streamprog.engine.loop.batch import batch_of_frame
from streamprog.engine.loop.preprocessor import Preprocessor
from streamprog.engine.loop.row_layout import RowLayout
from streamprog.engine.loop.update_loop import Sink, UpdateLoop
from streamprog.engine.state import layout as at
from streamprog.engine.state.layout import ENTRY, HEADER
from streamprog.engine.state.store import UnitStore
from streamprog.engine.state.unit_states import flagged
from streamprog.readings.frame import FINDINGS, OPENING_EVENTS
from streamprog.readings.history import History
from streamprog.readings.order import by_the_clock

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
    batch = batch_of_frame(
        by_the_clock(readings)[0] if preprocessor.peers else readings, preprocessor
    )
    record_size = 2 + len(preprocessor.channels) + len(preprocessor.covariates)
    # Completing a partial reading may feed the held ones again, and a service has a record too.
    gate = preprocessor.gate if len(preprocessor.inputs) > 1 else None
    room = batch.size * (gate.confirm if gate else 1)
    room += int(np.sum(batch.columns.get(ENTRY.event, 0) == at.SERVICED))
    log, blanks = np.zeros(_LOG_AT + room * record_size), (np.zeros(1), np.zeros(1))
    loop = UpdateLoop(preprocessor, Sink(_record, None, _record_service, log, blanks))
    store = UnitStore(loop.layout.blanks[0])
    lives, findings = [], []
    for part in admitted(batch, store.admit(batch.names), store, loop):
        ended = loop.run(store, part.slots, part.entries, traced=False).ended
        places = ended[:, -1].astype(np.int64)
        findings += [batch.findings.get(source) for source in part.sources[places].tolist()]
        ended[:, -1] = part.slots[places]
        lives.append(ended)
    running = np.flatnonzero(~flagged(store.rows[: len(store)], at.RETIRED))
    rows = np.concatenate([*lives, np.column_stack([store.rows[running], running])])
    findings += [None] * len(running)
    log = loop.constants[loop.plan["family_constants_at"] :]
    records = _in_order(log[_LOG_AT:].reshape(-1, record_size)[: int(log[_RECORDS])])
    units, keys = store.names.at(rows[:, -1].astype(np.int64)), records[:, 0].copy()
    found = (
        _history(units[place], rows[place], findings[place], records, keys, loop.layout)
        for place in np.lexsort((rows[:, HEADER.life], rows[:, -1]))
    )
    return [history for history in found if len(history.ages)]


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


def _history(
    unit: str, row: Floats, finding: str | None, records: Floats, keys: Floats, layout: RowLayout
) -> History:
    def until_failure(key: float) -> Floats:
        own = records[keys.searchsorted(key) : keys.searchsorted(key, "right")]
        return own[~(own[:, 1] > failed_at)]

    failed_at, number = float(row[HEADER.failed_age]), row[layout.family_at]
    own = until_failure(number)
    return History(
        unit,
        own[:, 1].copy(),
        own[:, 2:].copy(),
        None if math.isnan(failed_at) else failed_at,
        not int(row[HEADER.flags]) & at.AGE_UNKNOWN,
        int(row[HEADER.life]),
        tuple(until_failure(-number)[:, 1].tolist()) if (keys[:1] < 0).any() else (),
        finding if finding in FINDINGS else None,
        tuple(row[layout.attributes].tolist()),
    )


@lean_kernel
def _record(state: Floats, log: Floats, age: float, values: Floats) -> float:
    """Takes the place of a family's update. A life's state is its number in the log."""
    return _write(state, log, age, values, 1.0)


@lean_kernel
def _record_service(state: Floats, log: Floats, age: float, values: Floats) -> float:
    return math.nan if math.isnan(age) else _write(state, log, age, values, -1.0)


@inner_kernel
def _write(state: Floats, log: Floats, age: float, values: Floats, sign: float) -> float:
    if state[0] == 0.0:
        log[_LIVES] += 1.0
        state[0] = log[_LIVES]
    start = _LOG_AT + int(log[_RECORDS]) * (2 + len(values))
    log[start], log[start + 1] = sign * state[0], age
    for index in range(len(values)):
        log[start + 2 + index] = values[index]
    log[_RECORDS] += 1.0
    return math.nan
