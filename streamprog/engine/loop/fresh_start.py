"""Later readings can refute those that a life has already taken. It then learns afresh.

A life's first readings have nothing to be judged by, and two stray times in a row confirm each
other. Without this, either would leave the unit wrong for the rest of its life.
"""

import math

from streamprog.arrays import Floats
from streamprog.compiled import copy, inner_kernel
from streamprog.engine.state import layout as at
from streamprog.engine.state.layout import HEADER, Plan, count_in, has, put, put_count
from streamprog.signals.tracker import TRACK

_MOST_IN_A_LIFE = 3
"""A feed that merely looks odd must not be kept from ever learning."""


@inner_kernel
def may_start_afresh(row: Floats) -> bool:
    return count_in(row, at.FRESH_STARTS) < _MOST_IN_A_LIFE


@inner_kernel
def start_afresh(row: Floats, end: int, plan: Plan, constants: Floats) -> None:
    """Blank what readings have taught, up to `end` in the row, and a failure that they latched."""
    blank = constants[plan.width if has(row, at.AGE_UNKNOWN) else 0 :]
    offsets = plan.scratch[: plan.signals]
    for signal in range(plan.signals):
        offsets[signal] = row[plan.tracks_at + signal * TRACK.end + TRACK.offset]
    copy(blank[plan.tracks_at :], row[plan.tracks_at : end])
    for signal in range(plan.signals):
        row[plan.tracks_at + signal * TRACK.end + TRACK.offset] = offsets[signal]
    row[HEADER.fed_age] = -math.inf
    if has(row, at.LATCHED):
        row[HEADER.failed_age], row[HEADER.verdict_at] = math.nan, -math.inf
        put(row, at.FAILED, False)
    put(row, at.LATCHED | at.STEP_UNSEEN | at.IN_A_ROW, False)
    put_count(row, at.FRESH_STARTS, count_in(row, at.FRESH_STARTS) + 1)
    plan.fresh_starts, plan.afresh_slot = plan.fresh_starts + 1, plan.slot
