"""Bounds on the cdf that `steps.tabulate` writes; see `rul.bounds`.

For a rising path, the tangent density is at most twice the growth of P(level > threshold). On a
clock that speeds up it is also at least the true density. A falling path adds or takes at most its
own probability, twice over.
"""

import math

from streamprog.arrays import Floats, fields
from streamprog.compiled import lean_kernel
from streamprog.models.family import Family
from streamprog.models.rul.bounds import WORK, Bounds
from streamprog.models.rul.special import student_cdf
from streamprog.models.wiener import passage, steps
from streamprog.models.wiener.clock import LINEAR, Clock, ahead
from streamprog.models.wiener.passage import Margin

_OWN = fields(*Clock._fields, *Margin._fields, "alive", "falling", after=WORK)


def bounds_of(family: Family) -> Bounds:
    return Bounds(_prepare, _enclose, family.constants, _OWN.end)


@lean_kernel
def _prepare(state: Floats, constants: Floats, _: float, work: Floats) -> float:
    if state[steps.STATE.phase] != steps.RUNNING:
        return 0.0
    margin, clock = steps.unit_margin(state, constants), steps.unit_clock(state, constants)
    if margin.distance <= 0.0 and steps.crossed(state, constants, 0.0, work):
        return 0.0
    work[_OWN.kind], work[_OWN.theta], work[_OWN.age], work[_OWN.base] = clock
    for place, value in enumerate(margin):
        work[_OWN.distance + place] = value
    work[WORK.centre], work[WORK.width] = passage.rough_rul(margin, clock)
    work[_OWN.alive] = _p_positive(margin.distance, passage.distance_deviation(margin), work)
    deviation = math.sqrt(margin.diffusion * margin.drift_ratio)
    work[_OWN.falling] = _p_positive(-margin.drift, deviation, work)
    return 1.0 if work[_OWN.alive] > 0.01 else 0.0


@lean_kernel
def _enclose(work: Floats, _: Floats, horizon: float, __: Floats) -> float:
    clock = Clock(work[_OWN.kind], work[_OWN.theta], work[_OWN.age], work[_OWN.base])
    gain, alive, falling = ahead(clock, horizon)[0], work[_OWN.alive], work[_OWN.falling]
    ratio = work[_OWN.drift_ratio] * (gain + work[_OWN.coupling]) ** 2
    deviation = math.sqrt(work[_OWN.diffusion] * (ratio + work[_OWN.distance_ratio] + horizon))
    above = _p_positive(work[_OWN.drift] * gain - work[_OWN.distance], deviation, work)
    passed, mass = above - (1.0 - alive), alive
    work[WORK.most] = (above + passed + 2.0 * falling) / alive
    if clock.kind != LINEAR:
        # The tangent's mass may exceed 1, and is then scaled down.
        passed -= 2.0 * falling
        mass = max(mass, passed + 2.0 * (1.0 - above) + falling)
    work[WORK.least] = passed / mass
    return 0.0


@lean_kernel
def _p_positive(mean: float, deviation: float, work: Floats) -> float:
    if abs(mean) > 6.0 * deviation and work[_OWN.degrees] > 30.0:
        return 1.0 if mean > 0.0 else 0.0
    return student_cdf(mean / deviation, work[_OWN.degrees])
