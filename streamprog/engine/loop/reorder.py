"""The reorder window: a unit's readings wait until its clock has moved on by that much."""

import math
from bisect import bisect_right

import numpy as np

from streamprog.arrays import Floats, Ints
from streamprog.engine.state import layout as at
from streamprog.engine.state.layout import ENTRY, READING
from streamprog.engine.state.store import UnitStore

MOST_WAITING = 1000
"""A unit's window holds no more readings, and none is overtaken by more."""
_MOST_NUMBERS = 30_000
"""Nor more numbers: at up to 26 bytes each, they leave a state within Kafka's usual 1 MB."""
_TIME, _TIMESTAMP = ENTRY.reading + READING.time, ENTRY.reading + READING.timestamp

Entry = list[float]
"""An entry, followed by how often it has been overtaken."""


def reordered(
    store: UnitStore, slots: Ints, entries: Floats, window: float, seconds_in_unit: float
) -> tuple[Ints, Floats]:
    """The entries that leave the window, and for each the index of the one that let it go."""
    causes: list[int] = []
    released: list[Entry] = []
    for index, (slot, entry) in enumerate(zip(slots.tolist(), entries.tolist(), strict=True)):
        waiting = store.waiting.setdefault(slot, [])
        reach = window * seconds_in_unit if math.isnan(entry[_TIME]) else window
        arrival = [*entry, 0.0]
        leaving = (
            _event(waiting, arrival) if entry[ENTRY.event] else _reading(waiting, arrival, reach)
        )
        causes += [index] * len(leaving)
        released += leaving
        if not waiting:
            del store.waiting[slot]
    store.changed[slots] = True
    table = np.array(released, np.float64).reshape(-1, entries.shape[1] + 1)
    return np.array(causes, np.int64), np.ascontiguousarray(table[:, :-1])


def _reading(waiting: list[Entry], arrival: Entry, reach: float) -> list[Entry]:
    waiting.insert(bisect_right(waiting, _time(arrival), key=_time), arrival)
    waiting[-1][-1] += waiting[-1] is not arrival
    ripe = bisect_right(waiting, _time(arrival) - reach, key=_time)
    room = min(MOST_WAITING, _MOST_NUMBERS // len(arrival))
    leaving = _take(waiting, max(ripe, len(waiting) - room))
    if waiting and waiting[-1][-1] > MOST_WAITING:
        # Its time is absurd, and it would wait for ever: let the clock's rules deal with it.
        leaving.append(waiting.pop())
    return leaving


def _event(waiting: list[Entry], arrival: Entry) -> list[Entry]:
    """An event never waits. The readings that precede it go first."""
    kind, time = arrival[ENTRY.event], _time(arrival)
    if kind == at.RETIREMENT or arrival[ENTRY.clock_restarts] == 1.0:
        time = math.inf
    elif kind <= at.SERVICED:
        time = math.nextafter(time, -math.inf)
    return [*_take(waiting, bisect_right(waiting, time, key=_time)), arrival]


def _take(waiting: list[Entry], count: int) -> list[Entry]:
    leaving = waiting[:count]
    del waiting[:count]
    return leaving


def _time(entry: Entry) -> float:
    return float(entry[_TIMESTAMP] if math.isnan(entry[_TIME]) else entry[_TIME])
