"""Bounds on a two-stage RUL's cdf; see `rul.bounds`.

A degrading unit has those of the inner family, if that has any. A healthy one has them where onsets
are rare: its table rises from knot to knot, and one knot is quick to work out.
"""

import math

import numpy as np

from streamprog.arrays import Floats, fields
from streamprog.compiled import address_of, call_step, lean_kernel
from streamprog.models.families.two_stage import steps
from streamprog.models.families.two_stage.steps import CONST, HORIZON, PART, inner_state, part
from streamprog.models.family import Family
from streamprog.models.rul.bounds import WORK, Bounds
from streamprog.models.rul.table import ALREADY_WIDE
from streamprog.signals.onset.age import hazard_and_rate
from streamprog.signals.onset.detector import STATE

_HEAD = fields("prepare", "enclose")
"""The inner family's steps, or 0. The family's constants follow."""
_OWN = fields("curve", "age", "hazard")
"""At the end of `work`. `curve` is 0 for a degrading unit."""


def bounds_of(family: Family, inner: Bounds | None) -> Bounds:
    head = [address_of(inner.prepare), address_of(inner.enclose)] if inner else [0, 0]
    size = (inner.size if inner else WORK.end) + _OWN.end
    return Bounds(_prepare, _enclose, np.r_[head, family.constants], size)


@lean_kernel
def _prepare(state: Floats, packed: Floats, _: float, work: Floats) -> float:
    constants, own, age = packed[_HEAD.end :], work[len(work) - _OWN.end :], state[STATE.age]
    if state[STATE.active] != 0.0:
        own[_OWN.curve], step = 0.0, int(packed[_HEAD.prepare])
        inner = inner_state(state, constants)
        return call_step(step, inner, part(constants, PART.inner), 0.0, work) if step else 0.0
    if constants[CONST.rare] == 0.0 or steps.crossed(state, constants, age, work[:0]) != 0.0:
        return 0.0
    curve = PART.known_age if state[STATE.age_known] else PART.unknown_age
    own[_OWN.curve], own[_OWN.age] = curve, max(age, 0.0)
    own[_OWN.hazard] = hazard_and_rate(part(constants, curve), age)[0] if age > 0.0 else 0.0
    return ALREADY_WIDE


@lean_kernel
def _enclose(work: Floats, packed: Floats, horizon: float, _: Floats) -> float:
    constants, own = packed[_HEAD.end :], work[len(work) - _OWN.end :]
    if own[_OWN.curve] == 0.0:
        step = int(packed[_HEAD.enclose])
        return call_step(step, work, part(constants, PART.inner), horizon, work)
    knots, at = part(constants, PART.durations), 0
    while knots[at + HORIZON.horizon] < horizon and at + HORIZON.end < len(knots):
        at += HORIZON.end
    curve = part(constants, int(own[_OWN.curve]))
    hazard = hazard_and_rate(curve, own[_OWN.age] + knots[at + HORIZON.exposed])[0]
    work[WORK.least], work[WORK.most] = 0.0, -math.expm1(min(own[_OWN.hazard] - hazard, 0.0))
    return 0.0
