"""Bounds on the cdf of gig-drift's RUL; see `rul.bounds`.

The RUL is the wear still to come over the drift, so a slow and a fast drift enclose it. The log
drift's density is log-concave: beyond a point lies at most its density there, over its peak.
"""

import math

from streamprog.arrays import Floats, fields
from streamprog.compiled import hot_kernel, lean_kernel
from streamprog.models.families.gig_drift import steps
from streamprog.models.families.gig_drift.gig import log_weight
from streamprog.models.families.gig_drift.steps import BLOCK, CONST, STATE
from streamprog.models.family import Family
from streamprog.models.rul.bounds import WORK, Bounds
from streamprog.models.rul.special import normal_cdf
from streamprog.models.wiener.steps import RUNNING

_OWN = fields("distance", "alive", "slow", "slower", "fast", "faster")
"""For each channel. `slower` bounds the chance of a drift under `slow`, and `faster` likewise."""
_DEVIATIONS = 3.3


def bounds_of(family: Family) -> Bounds:
    return Bounds(_prepare, _enclose, family.constants, WORK.end + family.channels * _OWN.end)


@lean_kernel
def _prepare(state: Floats, constants: Floats, _: float, work: Floats) -> float:
    work[WORK.centre] = math.inf
    for at in range(0, len(state), BLOCK):
        block, given, own = state[at:], constants[at:], work[WORK.end + at // BLOCK * _OWN.end :]
        distance, spread = given[CONST.threshold] - block[STATE.level], given[CONST.spread]
        is_current = block[STATE.phase] == RUNNING and block[STATE.age] == state[STATE.age]
        if not (is_current and distance > 0.0):
            return 0.0
        gig = steps.posterior(block, given)
        reach = _DEVIATIONS / math.sqrt(gig.curvature)
        own[_OWN.distance], own[_OWN.alive] = distance, normal_cdf(distance / spread)
        own[_OWN.slow], own[_OWN.fast] = gig.mode * math.exp(-reach), gig.mode * math.exp(reach)
        own[_OWN.slower] = math.exp(log_weight(gig, -reach))
        own[_OWN.faster] = math.exp(log_weight(gig, reach))
        if distance / gig.mode < work[WORK.centre]:
            variance = given[CONST.dispersion] / distance + (spread / distance) ** 2
            work[WORK.centre], work[WORK.width] = distance / gig.mode, reach + math.sqrt(variance)
    return 1.0


@lean_kernel
def _enclose(work: Floats, constants: Floats, horizon: float, _: Floats) -> float:
    least = most = 0.0
    for at in range(0, len(constants), BLOCK):
        given, own = constants[at:], work[WORK.end + at // BLOCK * _OWN.end :]
        alive = own[_OWN.alive]
        early = 2.0 * _p_above(own, given, own[_OWN.fast] * horizon) - (1.0 - alive)
        late = _p_above(own, given, own[_OWN.slow] * horizon) - (1.0 - alive)
        least = max(least, late / alive - own[_OWN.slower])
        most += early / alive + own[_OWN.faster]
    work[WORK.least], work[WORK.most] = least, most
    return 0.0


@hot_kernel
def _p_above(own: Floats, given: Floats, wear: float) -> float:
    """P(level > threshold) after so much wear. Passage by then is at most twice as likely."""
    variance = given[CONST.dispersion] * wear + given[CONST.spread] ** 2
    return normal_cdf((wear - own[_OWN.distance]) / math.sqrt(variance))
