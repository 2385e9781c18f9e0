"""A step of the level whose exposure is uncertain, because the covariate was noisy or missing.

Given the exposure, the step is linear and normal. It is taken at nodes over the log exposure, and
the result is matched with a normal. Plugging in the expected exposure would greatly understate the
drift's variance.
"""

import math
from typing import NamedTuple

from streamprog.arrays import Floats
from streamprog.compiled import hot_kernel, inner_kernel
from streamprog.models.families.ou_covariate.state import CONST, STATE, drift_of, set_drift
from streamprog.models.rul.special import LOG_TWO_PI
from streamprog.models.wiener import steps as wiener

_REACH = 6.5


class _UncertainStep(NamedTuple):
    """The exposure is median * exp(deviation * score), and the drift mean + tilt * score + rest.

    The score is standard normal, and the rest an independent normal about 0.
    """

    rise: float
    wander: float
    """The variance of the Brownian part."""
    median: float
    deviation: float
    mean: float
    tilt: float
    rest_variance: float


class _StepPosterior(NamedTuple):
    """The moments of the score and the rest, given the rise."""

    score: float
    rest: float
    score_variance: float
    rest_variance: float
    covariance: float
    log_evidence: float


@inner_kernel
def uncertain_step(state: Floats, constants: Floats, rise: float) -> float:
    """Update the drift and the covariate; return the rise over its predicted deviation."""
    mean, variance = drift_of(state, constants)
    exposure, deviation = state[STATE.exposure], math.sqrt(state[STATE.exposure_variance])
    tilt = _limited(state[STATE.exposure_with_drift] / deviation, variance)
    wander = constants[wiener.CONST.diffusion] * state[STATE.advance]
    rest = max(variance - tilt * tilt, 0.0)
    median = exposure * math.exp(-0.5 * deviation * deviation)
    found = _posterior(_UncertainStep(rise, wander, median, deviation, mean, tilt, rest))
    state[STATE.other_evidence] += found.log_evidence
    state[STATE.uncertain_steps] += 1.0
    drift = mean + tilt * found.score + found.rest
    set_drift(state, constants, drift, _covariance(found, tilt, 1.0, tilt, 1.0))
    _move_covariate(state, constants, found, tilt, rest)

    expected, square = mean + tilt * deviation, (mean + 2.0 * tilt * deviation) ** 2 + variance
    spread = max(square * math.exp(deviation * deviation) - expected * expected, 0.0)
    return float((rise - expected * exposure) / math.sqrt(wander + exposure * spread * exposure))


@hot_kernel
def _move_covariate(
    state: Floats, constants: Floats, found: _StepPosterior, tilt: float, rest: float
) -> None:
    """Update the covariate through its regression on the score and the rest."""
    variance, deviation = state[STATE.covariate_variance], math.sqrt(state[STATE.exposure_variance])
    by_score = _limited(state[STATE.exposure_with_covariate] / deviation, variance)
    left = max(variance - by_score * by_score, 0.0)
    with_rest = _limited(state[STATE.covariate_with_drift] - tilt * by_score, left * rest)
    by_rest = with_rest / rest if rest > 0.0 else 0.0
    shift = by_score * found.score + by_rest * found.rest
    state[STATE.covariate] += _limited(shift, 100.0 * variance)
    variance = _covariance(found, by_score, by_rest, by_score, by_rest) + left - by_rest * with_rest
    state[STATE.covariate_variance] = min(max(variance, 0.0), 4.0 * constants[CONST.variance])
    state[STATE.covariate_with_drift] = _covariance(found, by_score, by_rest, tilt, 1.0)


@hot_kernel
def _posterior(step: _UncertainStep) -> _StepPosterior:
    # A rise with little noise in it gives the score a narrow posterior, so it needs close nodes.
    size = max(abs(step.rise), abs(step.mean) * step.median) + 1e-150
    doubt = step.rest_variance / (step.mean**2 + step.rest_variance + 1e-300)
    blur = min(math.sqrt(step.wander / size**2 + doubt), 0.7) / step.deviation
    spacing = max(0.8 * blur / math.sqrt(1.0 + blur * blur), 0.01)
    side, growth = int(_REACH / spacing), math.exp(step.deviation * spacing)
    lowest = step.median * math.exp(-step.deviation * spacing * side)
    least, centre, exposure = math.inf, 0.0, lowest
    for node in range(-side, side + 1):
        misfit = _at_node(step, node * spacing, exposure)[0]
        least, centre = (misfit, node * spacing) if misfit < least else (least, centre)
        exposure *= growth

    total = score = rest = score_square = rest_square = product = 0.0
    usual = _at_node(step, centre, step.median * math.exp(step.deviation * centre))
    exposure = lowest
    for node in range(-side, side + 1):
        misfit, precision, own = _at_node(step, node * spacing, exposure)
        exposure *= growth
        if misfit - least < 60.0:
            weight = math.exp(0.5 * (least - misfit)) * math.sqrt(precision)
            # Measured from the likeliest node, so that the variances lose no digits.
            offset, own = node * spacing - centre, own - usual[2]
            total, score, rest = total + weight, score + weight * offset, rest + weight * own
            score_square += weight * offset * offset
            rest_square += weight * (own * own + step.rest_variance * (step.wander * precision))
            product += weight * offset * own
    if not total > 0.0:
        return _StepPosterior(0.0, 0.0, 1.0, step.rest_variance, 0.0, -1e250)
    score, rest = score / total, rest / total
    return _StepPosterior(
        centre + score,
        usual[2] + rest,
        score_square / total - score * score,
        rest_square / total - rest * rest,
        product / total - score * rest,
        math.log(total * spacing) - 0.5 * least - LOG_TWO_PI,
    )


@hot_kernel
def _at_node(step: _UncertainStep, score: float, exposure: float) -> tuple[float, float, float]:
    """The squared scores of the node and the rise, the rise's precision, and the rest's mean."""
    precision = 1.0 / (step.wander + exposure * step.rest_variance * exposure)
    residual = step.rise - exposure * (step.mean + step.tilt * score)
    pull = residual * precision
    return score * score + residual * pull, precision, step.rest_variance * exposure * pull


@hot_kernel
def _covariance(
    found: _StepPosterior, by_score: float, by_rest: float, other_score: float, other_rest: float
) -> float:
    """Between two linear combinations of the score and the rest, given their coefficients."""
    cross = (by_score * other_rest + by_rest * other_score) * found.covariance
    own = by_score * other_score * found.score_variance + by_rest * other_rest * found.rest_variance
    return own + cross


@hot_kernel
def _limited(value: float, square: float) -> float:
    """Rounding, or a swapped prior, can leave a covariance larger than its variances allow."""
    limit = math.sqrt(square)
    return min(max(value, -limit), limit)
