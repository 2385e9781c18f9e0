"""A step of the level whose exposure is uncertain, because the covariate was noisy or missing.

Given the exposure, the step is linear and normal. It is taken at nodes over the log exposure, and
the result is matched with a normal. Plugging in the expected exposure would make the drift look
far surer than it is.
"""

import math
from typing import NamedTuple

from streamprog.arrays import Floats
from streamprog.compiled import hot_kernel, inner_kernel
from streamprog.models.families.ou_covariate import state as at
from streamprog.models.families.ou_covariate.state import drift_of, set_drift
from streamprog.models.rul.special import LOG_TWO_PI
from streamprog.models.wiener.steps import DIFFUSION

_REACH = 6.5


class _Step(NamedTuple):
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


class _Moments(NamedTuple):
    """Of the score and the rest, given the rise."""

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
    exposure, deviation = state[at.EXPOSURE], math.sqrt(state[at.EXPOSURE_VARIANCE])
    tilt = _within(state[at.EXPOSURE_WITH_DRIFT] / deviation, variance)
    wander, rest = constants[DIFFUSION] * state[at.ADVANCE], max(variance - tilt * tilt, 0.0)
    median = exposure * math.exp(-0.5 * deviation * deviation)
    found = _moments(_Step(rise, wander, median, deviation, mean, tilt, rest))
    state[at.OTHER_EVIDENCE] += found.log_evidence
    state[at.UNCERTAIN_STEPS] += 1.0
    drift = mean + tilt * found.score + found.rest
    set_drift(state, constants, drift, _covariance(found, tilt, 1.0, tilt, 1.0))
    _move_covariate(state, constants, found, tilt, rest)

    expected, square = mean + tilt * deviation, (mean + 2.0 * tilt * deviation) ** 2 + variance
    spread = max(square * math.exp(deviation * deviation) - expected * expected, 0.0)
    return float((rise - expected * exposure) / math.sqrt(wander + exposure * spread * exposure))


@hot_kernel
def _move_covariate(
    state: Floats, constants: Floats, found: _Moments, tilt: float, rest: float
) -> None:
    """The covariate learns through its regression on the score and the rest."""
    variance, deviation = state[at.COVARIATE_VARIANCE], math.sqrt(state[at.EXPOSURE_VARIANCE])
    by_score = _within(state[at.EXPOSURE_WITH_COVARIATE] / deviation, variance)
    left = max(variance - by_score * by_score, 0.0)
    with_rest = _within(state[at.COVARIATE_WITH_DRIFT] - tilt * by_score, left * rest)
    by_rest = with_rest / rest if rest > 0.0 else 0.0
    shift = by_score * found.score + by_rest * found.rest
    state[at.COVARIATE] += _within(shift, 100.0 * variance)
    variance = _covariance(found, by_score, by_rest, by_score, by_rest) + left - by_rest * with_rest
    state[at.COVARIATE_VARIANCE] = min(max(variance, 0.0), 4.0 * constants[at.STATIONARY_VARIANCE])
    state[at.COVARIATE_WITH_DRIFT] = _covariance(found, by_score, by_rest, tilt, 1.0)


@hot_kernel
def _moments(step: _Step) -> _Moments:
    # A rise with little noise in it pins the score down closely, so the nodes must be closer still.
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
    exposure, usual = (
        lowest,
        _at_node(step, centre, step.median * math.exp(step.deviation * centre)),
    )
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
        return _Moments(0.0, 0.0, 1.0, step.rest_variance, 0.0, -1e250)
    score, rest = score / total, rest / total
    return _Moments(
        centre + score,
        usual[2] + rest,
        score_square / total - score * score,
        rest_square / total - rest * rest,
        product / total - score * rest,
        math.log(total * spacing) - 0.5 * least - LOG_TWO_PI,
    )


@hot_kernel
def _at_node(step: _Step, score: float, exposure: float) -> tuple[float, float, float]:
    """The squared scores of the node and the rise, the rise's precision, and the rest's mean."""
    precision = 1.0 / (step.wander + exposure * step.rest_variance * exposure)
    residual = step.rise - exposure * (step.mean + step.tilt * score)
    pull = residual * precision
    return score * score + residual * pull, precision, step.rest_variance * exposure * pull


@hot_kernel
def _covariance(
    found: _Moments, by_score: float, by_rest: float, other_score: float, other_rest: float
) -> float:
    """Of two sums of the score and the rest, given by their coefficients."""
    cross = (by_score * other_rest + by_rest * other_score) * found.covariance
    own = by_score * other_score * found.score_variance + by_rest * other_rest * found.rest_variance
    return own + cross


@hot_kernel
def _within(value: float, square: float) -> float:
    """Rounding, or a swapped prior, can leave a covariance larger than its variances allow."""
    limit = math.sqrt(square)
    return min(max(value, -limit), limit)
