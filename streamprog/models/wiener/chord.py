"""A lower bound on the cdf of first passage for a clock that slows down.

There the tangent density loses mass, which must not be reported as "never fails". The path of a
rising unit lies above its chord, for which first passage is known exactly.
"""

import math

import numpy as np

from streamprog.compiled import inner_kernel
from streamprog.models.rul.special import normal_cdf, normal_pdf
from streamprog.models.wiener.passage import Margin, distance_deviation, linear_passage

_FEW_NODES = np.array(np.polynomial.legendre.leggauss(14))
_MANY_NODES = np.array(np.polynomial.legendre.leggauss(32))


@inner_kernel
def chord_cdf(margin: Margin, horizon: float, gain: float, fine: bool) -> float:
    """Given that the level is below the threshold now."""
    if margin.degrees == math.inf:
        failed, alive = _at_diffusion(margin, margin.diffusion, horizon, gain, fine)
        return failed / alive
    shape = 0.5 * margin.degrees
    step = min((0.5 if fine else 1.1) / math.sqrt(shape), 0.4 if fine else 0.6)
    failed = alive = 0.0
    for direction in (-1.0, 1.0):
        log_precision = 0.5 * direction * step
        while True:
            log_weight = shape * (log_precision - math.expm1(log_precision))
            if not log_weight > (-22.0 if fine else -11.0):
                break
            diffusion = margin.diffusion * math.exp(-log_precision)
            part, whole = _at_diffusion(margin, diffusion, horizon, gain, fine)
            failed += math.exp(log_weight) * part
            alive += math.exp(log_weight) * whole
            log_precision += direction * step
    return failed / alive


@inner_kernel
def _at_diffusion(
    margin: Margin, diffusion: float, horizon: float, gain: float, fine: bool
) -> tuple[float, float]:
    """P(below the threshold now, and through it by the horizon), and P(below it now)."""
    slope, middle = gain / horizon, margin.distance
    deviation = distance_deviation(margin) * math.sqrt(diffusion / margin.diffusion)
    variance = diffusion * margin.drift_ratio * slope * slope
    if deviation == 0.0:
        return linear_passage(horizon, middle, margin.drift * slope, variance, diffusion), 1.0

    # The level and the drift are positively correlated.
    tilt = margin.coupling * margin.drift_ratio * diffusion / deviation**2
    variance *= margin.distance_ratio * diffusion / deviation**2
    # Passage is certain from well inside the distance that the drift covers and rare from well
    # outside. The integrand is nearly a step, so each range of distances has its own nodes.
    reach = 6.5 if fine else 4.6
    covered = (margin.drift + tilt * middle) * gain / (1.0 + tilt * gain)
    blur = reach * math.sqrt(horizon * (variance * horizon + diffusion)) / (1.0 + tilt * gain)
    certain, farthest = max(0.0, covered - blur), max(middle, 0.0) + reach * deviation
    low = max(certain, middle - reach * deviation)
    high = max(min(max(covered, 0.0) + blur, farthest), low)
    # With a negative drift only noise can fail a unit, and only from within this distance.
    layer = reach * reach * diffusion * horizon / (3.0 * -covered * (1.0 + tilt * gain))
    split = min(max(layer, low), high) if covered < 0.0 else low
    by_noise = min(0.6 * reach * math.sqrt(diffusion * horizon), farthest)

    alive = normal_cdf(middle / deviation)
    failed = alive - normal_cdf((middle - certain) / deviation)
    nodes = _MANY_NODES if fine else _FEW_NODES
    for start, stop in ((low, split), (split, high), (high, by_noise)):
        half = 0.5 * (stop - start)
        for index in range(nodes.shape[1] if half > 0.0 else 0):
            distance = start + half * (1.0 + nodes[0, index])
            weight = half * nodes[1, index] * normal_pdf((distance - middle) / deviation)
            drift = (margin.drift - (distance - middle) * tilt) * slope
            passage = linear_passage(horizon, distance, drift, variance, diffusion)
            failed += weight * passage / deviation
    return failed, alive
