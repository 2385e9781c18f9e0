"""Bounds on the cdf that `passage.tabulate` writes; see `rul.bounds`.

The table is the running maximum of a sum over components. The sum at a horizon is the lower bound.
For the upper one, each component counts with the greatest chance that it can have had until then.
"""

from streamprog.arrays import Floats, fields
from streamprog.compiled import copy, kernel, lean_kernel
from streamprog.models import lanes
from streamprog.models.families.unit_curve import layout, passage
from streamprog.models.families.unit_curve.layout import PRIOR, STATE
from streamprog.models.families.unit_curve.passage import GAP, GAP_VARIANCE
from streamprog.models.families.unit_curve.posterior import BLOCK, COLUMN, SHALLOW, column_of
from streamprog.models.family import Family
from streamprog.models.lanes import LANES, if_positive, maximum, minimum
from streamprog.models.rul.bounds import WORK, Bounds

_OWN = fields("prior_at", "age", "survives", "size", after=WORK)
"""The blocks of components follow."""
_WIDTH = 0.3


def bounds_of(family: Family) -> Bounds:
    constants = family.constants
    priors = (constants[1:], constants[int(constants[0]) :])
    most = int(max(prior[PRIOR.modes] * prior[PRIOR.nodes] for prior in priors))
    return Bounds(_prepare, _enclose, constants, _OWN.end + (most // LANES + 1) * BLOCK)


@kernel
def _prepare(state: Floats, constants: Floats, _: float, work: Floats) -> float:
    prior_at = layout.prior_start(state, constants)
    blocks, survives = passage.survivors(state, constants[prior_at:], SHALLOW)
    if not (state[STATE.readings] > 0.0 and survives >= passage.UNLIKELY_SURVIVOR):
        return 0.0
    work[WORK.centre] = passage.typical_rul(state, constants[prior_at:], blocks)
    work[WORK.width], work[_OWN.prior_at], work[_OWN.age] = _WIDTH, prior_at, state[STATE.age]
    work[_OWN.survives], work[_OWN.size] = survives, len(blocks)
    copy(blocks, work[_OWN.end : _OWN.end + len(blocks)])
    return 1.0


@lean_kernel
def _enclose(work: Floats, constants: Floats, horizon: float, _: Floats) -> float:
    prior = constants[int(work[_OWN.prior_at]) :]
    exponent = layout.first_exponent(prior, work[_OWN.age] + horizon)
    least = most = lanes.spread(0.0)
    for at in range(_OWN.end, _OWN.end + int(work[_OWN.size]), BLOCK):
        block = work[at:]
        rise, gap, variance = passage.gaps_at(block, exponent)
        wander = prior[PRIOR.wander] * horizon * column_of(block, COLUMN.wander)
        alive, share = column_of(block, passage.SURVIVES), column_of(block, COLUMN.share)
        survives = lanes.p_positive(gap, variance + wander)
        fails = maximum(alive - survives, 0.0)
        least = least + share * fails
        # The gap's score falls all the way if it does at both ends: its slope's sign is linear.
        amplitude, now = column_of(block, COLUMN.amplitude), column_of(block, GAP)
        covariance = column_of(block, COLUMN.covariance)
        falls = amplitude * column_of(block, GAP_VARIANCE) + now * covariance
        bends = amplitude * covariance + now * column_of(block, COLUMN.amplitude_variance)
        steady = minimum(minimum(falls, falls + rise * bends), amplitude)
        if prior[PRIOR.wander] > 0.0 and lanes.any_positive(0.0 - gap):
            # Past the threshold, the wander brings paths back.
            fails = maximum(fails, alive - lanes.p_positive(gap, variance))
        most = most + share * if_positive(steady, fails, alive)
    work[WORK.least] = lanes.total(least) / work[_OWN.survives]
    work[WORK.most] = lanes.total(most) / work[_OWN.survives]
    return 0.0
