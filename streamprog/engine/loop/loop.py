"""The compiled loop that applies entries to units' rows. Every kind of input goes through it."""

import math
from typing import Any

from streamprog.arrays import Bools, Floats, Ints
from streamprog.compiled import copy, hot_kernel, inner_kernel, lean_kernel, prefetch
from streamprog.engine.loop.absurd_events import (
    confirms_held_event,
    held_kind,
    held_restarts,
    sets_aside,
)
from streamprog.engine.loop.clock import count_present, take_reading
from streamprog.engine.loop.feeding import latch_failure, release_held
from streamprog.engine.loop.life_events import begin_life, interpolate_dated_events, take_event
from streamprog.engine.state import layout as at
from streamprog.engine.state.layout import ENTRY, HEADER, READING, Plan, has, put, time_of
from streamprog.readings.frame import MAX_MAGNITUDE, UNKNOWN_AGE

_LOOK_AHEAD = 6
_FLOATS_IN_A_CACHE_LINE = 8


@lean_kernel
def run_entries(
    rows: Floats,
    undos: Floats,
    changed: Bools,
    slots: Ints,
    entries: Floats,
    plans: Any,
    constants: Floats,
    ended: Floats,
    snapshots: Floats,
    notes: Floats,
) -> None:
    """Apply entries from `plan.entry` on, until they end or `ended` is nearly full.

    Each row of `ended` is a finished life's row and then its entry's index. If `snapshots` has
    room, it gets the unit's row after each entry that could change an estimate. If `notes` has,
    it gets each entry's outcome, prediction error, and whether it was late.
    """
    plan = plans[0]
    while plan.entry < len(slots) and plan.lives_ended + 1 < len(ended):
        index, lives = plan.entry, plan.lives_ended
        if index + _LOOK_AHEAD < len(slots):
            # A large fleet does not fit the cache, and waiting for its rows would dominate.
            for field in range(0, min(plan.width, 64), _FLOATS_IN_A_CACHE_LINE):
                prefetch(rows[slots[index + _LOOK_AHEAD]], field)
        slot = plan.slot = slots[index]
        row, undo = rows[slot], undos[slot if len(undos) > 1 else 0]
        _take_entry(row, undo, entries[index], ended, plan, constants)
        for life in range(lives, plan.lives_ended):
            ended[life, plan.width] = index
        changed[slot] |= plan.outcome != 0
        if len(notes):
            notes[index, 0], notes[index, 1] = plan.outcome, plan.error
            notes[index, 2] = plan.late_entry
        if len(snapshots) and plan.outcome & ~at.SAW_UNIT:
            copy(row, snapshots[plan.snapshots])
            plan.snapshots += 1
        plan.entry += 1


@lean_kernel
def run_one_reading(
    rows: Floats, changed: Bools, slot: int, reading: Floats, plans: Any, constants: Floats
) -> int:
    """Apply a complete reading and return its outcome, or -1 if it needs `run_entries`."""
    plan, row = plans[0], rows[slot]
    _blank_unusable(reading)
    if has(row, at.RESTART_DUE | at.PARTIAL) or count_present(reading, plan.inputs) < plan.inputs:
        return -1
    far = row[plan.far_at + READING.running]
    if far >= at.HELD_EVENT or (plan.inputs > 1 and not math.isnan(far)):
        return -1
    plan.slot, plan.outcome = slot, 0
    take_reading(row, row[:0], reading, plan, constants)
    changed[slot] |= plan.outcome != 0
    noticed = plan.doubted_ages + plan.wrong_clocks + plan.unseen_regimes
    noticed += plan.fresh_starts + plan.sound_again
    return int(plan.outcome | (at.HAS_WARNINGS if noticed else 0))


@lean_kernel
def latch_failures(rows: Floats, changed: Bools, plans: Any, constants: Floats) -> None:
    """After a model swap, mark as failed each unit whose level is now past the threshold."""
    for slot in range(len(rows)):
        row = rows[slot]
        if row[HEADER.fed_age] > -math.inf and not has(row, at.FAILED | at.RETIRED):
            flags = row[HEADER.flags]
            latch_failure(row, plans[0], constants)
            if not has(row, at.FAILED):
                row[HEADER.flags] = flags  # No reading has come, so none counts as confirming.
            changed[slot] |= has(row, at.FAILED)


@hot_kernel
def _take_entry(
    row: Floats, undo: Floats, entry: Floats, ended: Floats, plan: Plan, constants: Floats
) -> None:
    plan.outcome, plan.error, plan.late_entry = 0, math.nan, 0
    kind, reading = entry[ENTRY.event], entry[ENTRY.reading :]
    _blank_unusable(reading)
    far = row[plan.far_at : plan.kept_at]
    if far[READING.running] >= at.HELD_EVENT and confirms_held_event(row, entry, plan):
        held, restarts = held_kind(far), held_restarts(far)
        far[READING.running] = math.nan
        take_event(row, undo, held, far[READING.values], restarts, far, ended, plan, constants)
        plan.outcome |= at.HELD_READING
    if kind and sets_aside(row, entry, plan):
        return
    age, restarts = entry[ENTRY.event_age], entry[ENTRY.clock_restarts] == 1.0
    if 0 < kind <= at.SERVICED:
        take_event(row, undo, int(kind), age, restarts, reading, ended, plan, constants)
    if plan.carried:
        _keep_carried(row[plan.kept_at :], entry[len(entry) - plan.carried :], plan)
    if kind == 0 or count_present(reading, plan.usable):
        if has(row, at.AWAITS_USAGE):
            interpolate_dated_events(row, reading, plan)
        if has(row, at.RESTART_DUE):
            _restart_if_back(row, time_of(reading), ended[plan.lives_ended], plan, constants)
        take_reading(row, undo, reading, plan, constants)
    if kind > at.SERVICED:
        take_event(row, undo, int(kind), age, restarts, reading, ended, plan, constants)


@inner_kernel
def _restart_if_back(
    row: Floats, time: float, ended: Floats, plan: Plan, constants: Floats
) -> None:
    """A second restart at the time of the first was a new one if the clock has gone back."""
    put(row, at.RESTART_DUE, time == row[HEADER.clock])
    plan.outcome |= at.SAW_UNIT
    if time < row[HEADER.clock]:
        release_held(row, math.inf, plan, constants)
        age = UNKNOWN_AGE if has(row, at.AGE_UNKNOWN) else math.nan
        begin_life(row, row[HEADER.restarted_at], age, True, ended[: plan.width], plan, constants)
        plan.outcome |= at.TOOK_EVENT


@inner_kernel
def _keep_carried(kept: Floats, carried: Floats, plan: Plan) -> None:
    for index in range(len(carried)):
        if not math.isnan(carried[index]) and carried[index] != kept[index]:
            kept[index] = carried[index]
            plan.outcome |= at.SAW_UNIT


@hot_kernel
def _blank_unusable(reading: Floats) -> None:
    for index in range(READING.values, len(reading)):
        if not abs(reading[index]) <= MAX_MAGNITUDE:
            reading[index] = math.nan
