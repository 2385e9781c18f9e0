"""Each rule's memory of each unit, and the compiled steps that move it on."""

import math

import numpy as np

from streamprog.arrays import Bools, Floats, Ints
from streamprog.compiled import inner_kernel, lean_kernel
from streamprog.engine.state import layout as at
from streamprog.engine.state.layout import has

LIFE, CHECKED_STRETCH, STREAK, SINCE, FIRED_IN_LIFE = range(5)
"""SINCE is NaN unless the alert is firing. With FIRED_IN_LIFE, it makes the alert's id."""
ALERT_FIELDS = 5

CHECK, ENDED = 1, 2
"""The bits of what is due for a rule at a snapshot."""
HOLDS, CLEAR = 1.0, -1.0
"""Verdicts. Between the limit and its hysteresis the verdict is 0, and with no value NaN."""


def blank_alert_states(units: int, rules: int) -> Floats:
    return np.tile([0.0, math.nan, 0.0, math.nan, 0.0], (units, rules, 1))


@lean_kernel
def find_due(
    states: Floats,
    slots: Ints,
    snapshots: Floats,
    outcomes: Ints,
    ages: Floats,
    every: Floats,
    watches_held: Bools,
    due: Ints,
) -> None:
    """Which rules to check at each snapshot, and whose life has ended. `every` is NaN for all."""
    for place in range(len(slots)):
        row, outcome = snapshots[place], outcomes[place]
        life = 0.0 if has(row, at.RETIRED) else row[at.LIFE]
        for rule in range(len(every)):
            state = states[slots[place], rule]
            due[place, rule] = ENDED if state[LIFE] != life else 0
            if state[LIFE] != life:
                state[LIFE], state[CHECKED_STRETCH] = life, math.nan
            stretch = np.floor(ages[place] / every[rule])
            if life and (watches_held[rule] or has(row, at.FAILED) or outcome & at.TOOK_EVENT):
                due[place, rule] |= CHECK
            elif life and outcome & at.TOOK_READING and stretch != state[CHECKED_STRETCH]:
                due[place, rule] |= CHECK
                state[CHECKED_STRETCH] = stretch


@lean_kernel
def advance(
    states: Floats,
    slots: Ints,
    snapshots: Floats,
    outcomes: Ints,
    times: Floats,
    due: Ints,
    verdicts: Floats,
    for_readings: Floats,
    changes: Floats,
) -> int:
    """Write each change as (snapshot, rule, firing, since, life), and return how many."""
    count = 0
    for place in range(len(slots)):
        row, is_reading = snapshots[place], outcomes[place] & ~(at.TOOK_EVENT | at.SAW_UNIT) != 0
        for rule in range(len(for_readings)):
            state, verdict = states[slots[place], rule], verdicts[place, rule]
            checked = due[place, rule] & CHECK != 0
            if due[place, rule] & ENDED or (checked and verdict == CLEAR):
                if not math.isnan(state[SINCE]):
                    count = _note(changes, count, place, rule, 0.0, state)
                state[STREAK], state[SINCE] = 0.0, math.nan
            if checked and verdict == 0.0:
                state[STREAK] = 0.0
            elif checked and verdict == HOLDS and math.isnan(state[SINCE]):
                # The rest of a partial reading adds nothing to a streak, but may begin one.
                state[STREAK] = max(state[STREAK] + is_reading, 1.0)
                if state[STREAK] >= for_readings[rule] or has(row, at.FAILED):
                    state[SINCE], state[FIRED_IN_LIFE] = times[place], row[at.LIFE]
                    count = _note(changes, count, place, rule, 1.0, state)
    return count


@inner_kernel
def _note(changes: Floats, count: int, place: int, rule: int, firing: float, state: Floats) -> int:
    change = changes[count]
    change[0], change[1], change[2] = place, rule, firing
    change[3], change[4] = state[SINCE], state[FIRED_IN_LIFE]
    return count + 1
