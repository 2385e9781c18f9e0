"""The Kalman filter on (level, drift), with the prior and the diffusion kept out of it.

A step adds `drift * gain + N(0, diffusion * spread)` to the level, and a reading is the level plus
`N(0, diffusion * noise)`. Every variance here is a ratio to the diffusion. A filter is a block of
`FILTER_SIZE` numbers, all 0 for a unit known to be at level 0; whoever owns it counts the readings.
"""

import math
from typing import NamedTuple

from streamprog.arrays import Floats
from streamprog.compiled import lean_kernel
from streamprog.models.rul.special import LOG_TWO_PI

# Given the drift, the level is N(INTERCEPT + COUPLING * drift, LEVEL_RATIO). The readings alone
# estimate the drift as ESTIMATE, with precision INFORMATION, and leave RESIDUALS unexplained.
INTERCEPT, COUPLING, LEVEL_RATIO, INFORMATION, ESTIMATE, RESIDUALS, LOG_DETERMINANT = range(7)
FILTER_SIZE = 7


class Belief(NamedTuple):
    """A filter joined with a normal prior for the drift."""

    level: float
    drift: float
    drift_ratio: float
    level_ratio: float
    """Of the level given the drift; see `level_spread` for the whole."""
    coupling: float
    squares: float
    """The readings' squared Mahalanobis distance from the prior, at unit diffusion."""


@lean_kernel
def anchor(block: Floats, reading: float, noise: float) -> None:
    """Take a first reading that only says where the level is."""
    block[INTERCEPT], block[LEVEL_RATIO] = reading, noise


@lean_kernel
def filter_step(block: Floats, reading: float, gain: float, spread: float, noise: float) -> None:
    coupling = block[COUPLING] + gain
    level_ratio = block[LEVEL_RATIO] + spread
    precision = 1.0 / (level_ratio + noise)
    innovation = reading - block[INTERCEPT]
    residual = innovation - block[ESTIMATE] * coupling
    information = block[INFORMATION] + coupling * coupling * precision
    # Running form: subtracting raw sums of squares loses every digit on long histories.
    if information > 0.0:
        share = precision / information
        block[ESTIMATE] += coupling * share * residual
        block[RESIDUALS] += residual * residual * (block[INFORMATION] * share)
    else:
        block[RESIDUALS] += residual * residual * precision
    block[INFORMATION] = information
    block[LOG_DETERMINANT] -= math.log(precision)
    kept = noise * precision
    block[INTERCEPT] = reading - innovation * kept
    block[COUPLING], block[LEVEL_RATIO] = coupling * kept, level_ratio * kept


@lean_kernel
def believe(block: Floats, prior_mean: float, prior_ratio: float) -> Belief:
    evidence = min(prior_ratio * block[INFORMATION], 1e300)
    shrink = 1.0 / (1.0 + evidence)
    drift = prior_mean * shrink + block[ESTIMATE] * (evidence * shrink)
    surprise = block[ESTIMATE] - prior_mean
    return Belief(
        block[INTERCEPT] + block[COUPLING] * drift,
        drift,
        prior_ratio * shrink,
        block[LEVEL_RATIO],
        block[COUPLING],
        block[RESIDUALS] + surprise * (block[INFORMATION] * shrink) * surprise,
    )


@lean_kernel
def level_spread(belief: Belief, gain: float, spread: float) -> float:
    """The variance ratio of the level a step ahead; add the noise for that of a reading."""
    lever = belief.coupling + gain
    return belief.level_ratio + spread + belief.drift_ratio * lever * lever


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
    squares = believe(block, mean, ratio).squares / diffusion
    volume = block[LOG_DETERMINANT] + math.log1p(min(ratio * block[INFORMATION], 1e300))
    common = -0.5 * float(count * (LOG_TWO_PI + math.log(diffusion)) + volume)
    if shape == math.inf:
        return common - 0.5 * squares
    grown = shape + 0.5 * count
    gammas = math.lgamma(grown) - math.lgamma(shape) - 0.5 * count * math.log(shape)
    return common + gammas - grown * math.log1p(0.5 * squares / shape)
