"""The state of each alert rule for each unit, and the kernels that update it."""

import math

import numpy as np

from streamprog.arrays import Bools, Floats, Ints, fields
from streamprog.compiled import inner_kernel, lean_kernel
from streamprog.engine.state import layout as at
from streamprog.engine.state.layout import HEADER, has

ALERT = fields("life", "checked_period", "streak", "since", "fired_in_life")
"""`since` is NaN unless the alert is firing. With `fired_in_life`, it makes the alert's id."""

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
    """Fill in which rules to check at each snapshot. A NaN in `every` means at each reading."""
    for place in range(len(slots)):
        row, outcome = snapshots[place], outcomes[place]
        life = 0.0 if has(row, at.RETIRED) else row[HEADER.life]
        for rule in range(len(every)):
            state = states[slots[place], rule]
            due[place, rule] = ENDED if state[ALERT.life] != life else 0
            if state[ALERT.life] != life:
                state[ALERT.life], state[ALERT.checked_period] = life, math.nan
            period = np.floor(ages[place] / every[rule])
            if life and (watches_held[rule] or has(row, at.FAILED) or outcome & at.TOOK_EVENT):
                due[place, rule] |= CHECK
            elif life and outcome & at.TOOK_READING and period != state[ALERT.checked_period]:
                due[place, rule] |= CHECK
                state[ALERT.checked_period] = period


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
                if not math.isnan(state[ALERT.since]):
                    count = _note(changes, count, place, rule, 0.0, state)
                state[ALERT.streak], state[ALERT.since] = 0.0, math.nan
            if checked and verdict == 0.0:
                state[ALERT.streak] = 0.0
            elif checked and verdict == HOLDS and math.isnan(state[ALERT.since]):
                # The rest of a partial reading adds nothing to a streak, but may begin one.
                state[ALERT.streak] = max(state[ALERT.streak] + is_reading, 1.0)
                if state[ALERT.streak] >= for_readings[rule] or has(row, at.FAILED):
                    state[ALERT.since], state[ALERT.fired_in_life] = times[place], row[HEADER.life]
                    count = _note(changes, count, place, rule, 1.0, state)
    return count


@inner_kernel
def _note(changes: Floats, count: int, place: int, rule: int, firing: float, state: Floats) -> int:
    change = changes[count]
    change[0], change[1], change[2] = place, rule, firing
    change[3], change[4] = state[ALERT.since], state[ALERT.fired_in_life]
    return count + 1
