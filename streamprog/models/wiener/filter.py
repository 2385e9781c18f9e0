"""The Kalman filter on (level, drift), with the prior and the diffusion kept out of it.

A step adds `drift * gain + N(0, diffusion * spread)` to the level, and a reading is the level plus
`N(0, diffusion * noise)`. Every variance here is a ratio to the diffusion. A filter is a block of
`FILTER` fields, all 0 for a unit known to be at level 0; its caller counts the readings.
"""

import math
from typing import NamedTuple

from streamprog.arrays import Floats, fields
from streamprog.compiled import hot_kernel, lean_kernel
from streamprog.models.rul.special import LOG_TWO_PI
from streamprog.readings.frame import MAX_MAGNITUDE

FILTER = fields(
    "intercept",
    "coupling",
    "level_ratio",
    "information",
    "estimate",
    "residuals",
    "log_determinant",
)
"""Given the drift, the level is N(intercept + coupling * drift, level_ratio). The readings alone
put the drift at `estimate`, with precision `information` and the sum of squares `residuals`."""


class Belief(NamedTuple):
    """The posterior of level and drift: a filter combined with a normal prior for the drift."""

    level: float
    drift: float
    drift_ratio: float
    level_ratio: float
    """Of the level given the drift; see `level_spread` for the whole."""
    coupling: float
    squares: float
    """The readings' squared Mahalanobis distance from the prior, at unit diffusion."""


@hot_kernel
def clipped(reading: float) -> float:
    """Small enough for its square to stay finite."""
    return min(max(reading, -MAX_MAGNITUDE), MAX_MAGNITUDE)


@lean_kernel
def set_level(block: Floats, reading: float, noise: float) -> None:
    """Take a first reading that only says where the level is."""
    block[FILTER.intercept], block[FILTER.level_ratio] = reading, noise


@lean_kernel
def filter_step(block: Floats, reading: float, gain: float, spread: float, noise: float) -> None:
    coupling = block[FILTER.coupling] + gain
    level_ratio = block[FILTER.level_ratio] + spread
    precision = 1.0 / (level_ratio + noise)
    innovation = reading - block[FILTER.intercept]
    residual = innovation - block[FILTER.estimate] * coupling
    information = block[FILTER.information] + coupling * coupling * precision
    # Running form: subtracting raw sums of squares loses every digit on long histories.
    if information > 0.0:
        share = precision / information
        block[FILTER.estimate] += coupling * share * residual
        block[FILTER.residuals] += residual * residual * (block[FILTER.information] * share)
    else:
        block[FILTER.residuals] += residual * residual * precision
    block[FILTER.information] = information
    block[FILTER.log_determinant] -= math.log(precision)
    kept = noise * precision
    block[FILTER.intercept] = reading - innovation * kept
    block[FILTER.coupling], block[FILTER.level_ratio] = coupling * kept, level_ratio * kept


@lean_kernel
def belief_of(block: Floats, prior_mean: float, prior_ratio: float) -> Belief:
    evidence = min(prior_ratio * block[FILTER.information], 1e300)
    shrink = 1.0 / (1.0 + evidence)
    drift = prior_mean * shrink + block[FILTER.estimate] * (evidence * shrink)
    departure = block[FILTER.estimate] - prior_mean
    return Belief(
        block[FILTER.intercept] + block[FILTER.coupling] * drift,
        drift,
        prior_ratio * shrink,
        block[FILTER.level_ratio],
        block[FILTER.coupling],
        block[FILTER.residuals] + departure * (block[FILTER.information] * shrink) * departure,
    )


@lean_kernel
def level_spread(belief: Belief, gain: float, spread: float) -> float:
    """The variance ratio of the level a step ahead; add the noise for that of a reading."""
    loading = belief.coupling + gain
    return belief.level_ratio + spread + belief.drift_ratio * loading * loading


@lean_kernel
def updated_diffusion(
    belief: Belief, count: float, diffusion: float, shape: float
) -> tuple[float, float]:
    """The posterior's scale of the diffusion, and its degrees of freedom.

    The prior of 1 / diffusion is a gamma of this `shape` and mean; an infinite shape fixes it.
    """
    if shape == math.inf:
        return diffusion, math.inf
    degrees = 2.0 * shape + count
    return (2.0 * shape * diffusion + belief.squares) / degrees, degrees


@lean_kernel
def log_evidence(
    block: Floats, count: float, mean: float, ratio: float, diffusion: float, shape: float
) -> float:
    """The log marginal likelihood of the filter's `count` readings."""
    squares = belief_of(block, mean, ratio).squares / diffusion
    information = min(ratio * block[FILTER.information], 1e300)
    volume = block[FILTER.log_determinant] + math.log1p(information)
    common = -0.5 * float(count * (LOG_TWO_PI + math.log(diffusion)) + volume)
    if shape == math.inf:
        return common - 0.5 * squares
    grown = shape + 0.5 * count
    gammas = math.lgamma(grown) - math.lgamma(shape) - 0.5 * count * math.log(shape)
    return common + gammas - grown * math.log1p(0.5 * squares / shape)
