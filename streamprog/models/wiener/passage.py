"""First passage of a Wiener process whose level, drift and diffusion are uncertain."""

import math
from typing import NamedTuple

from streamprog.compiled import inner_kernel, lean_kernel
from streamprog.models.rul.special import (
    NORMAL_PEAK,
    normal_cdf,
    normal_pdf,
    student_cdf,
    student_log_shape,
    student_peak,
)
from streamprog.models.wiener.clock import Clock, ahead, time_to_gain
from streamprog.models.wiener.filter import Belief


class Outlook(NamedTuple):
    """A belief as seen from the threshold. Variances are ratios to the diffusion."""

    distance: float
    drift: float
    drift_ratio: float
    distance_ratio: float
    """Of the distance given the drift: the level's, plus the threshold's own."""
    coupling: float
    diffusion: float
    degrees: float
    """Of freedom of the diffusion; infinite when it is known."""
    peak: float
    """`student_peak(degrees)`, which is too slow to work out at every horizon."""


@lean_kernel
def outlook_of(
    belief: Belief, diffusion: float, degrees: float, threshold: float, threshold_variance: float
) -> Outlook:
    return Outlook(
        threshold - belief.level,
        belief.drift,
        belief.drift_ratio,
        belief.level_ratio + threshold_variance / diffusion,
        belief.coupling,
        diffusion,
        degrees,
        student_peak(degrees),
    )


@lean_kernel
def distance_deviation(outlook: Outlook) -> float:
    ratio = outlook.distance_ratio + outlook.coupling * outlook.drift_ratio * outlook.coupling
    return math.sqrt(outlook.diffusion * ratio)


@lean_kernel
def below_threshold(outlook: Outlook) -> float:
    """P(level < threshold) now."""
    deviation = distance_deviation(outlook)
    if deviation == 0.0:
        return 1.0 if outlook.distance > 0.0 else 0.0
    return student_cdf(outlook.distance / deviation, outlook.degrees)


@lean_kernel
def linear_passage(
    horizon: float, distance: float, drift: float, drift_variance: float, diffusion: float
) -> float:
    """The exact cdf of first passage on a linear clock, from a known level with a normal drift."""
    deviation = math.sqrt(horizon * (drift_variance * horizon + diffusion))
    pull = drift_variance * distance / diffusion
    direct = (drift * horizon - distance) / deviation
    mirrored = (distance + (drift + 2.0 * pull) * horizon) / deviation
    if mirrored < 25.0:
        reflected = math.exp(2.0 * distance * (drift + pull) / diffusion) * normal_cdf(-mirrored)
    else:
        # One factor above would overflow and the other vanish: Mills' series gives their product.
        small = 1.0 / (mirrored * mirrored)
        series = 1.0 - small * (1.0 - small * (3.0 - 15.0 * small))
        reflected = normal_pdf(direct) * series / mirrored
    return normal_cdf(direct) + reflected


@lean_kernel
def tangent_density(outlook: Outlook, horizon: float, gain: float, rate: float) -> float:
    """The density of first passage, jointly with the level being below the threshold now.

    It is the tangent approximation of Si et al. (2012), averaged over the belief, and exact on a
    linear clock. `gain` and `rate` are the clock's. Divide by `below_threshold`.
    """
    drift_ratio, given, coupling = outlook.drift_ratio, outlook.distance_ratio, outlook.coupling
    lever, bend = gain + coupling, gain - horizon * rate
    precision = 1.0 / (given + horizon + drift_ratio * lever * lever)
    shortfall = outlook.distance - outlook.drift * gain
    inverse_deviation = math.sqrt(precision / outlook.diffusion)
    score = shortfall * inverse_deviation
    arrival = outlook.peak * math.exp(student_log_shape(score, outlook.degrees))
    arrival *= inverse_deviation / horizon

    # The drift and the present distance, given that the level arrives just then. Written so that
    # nothing cancels when the gain is enormous.
    pull = drift_ratio * lever * precision
    drift = outlook.drift * (given + horizon) * precision
    drift += pull * (outlook.distance + outlook.drift * coupling)
    distance = outlook.distance - (given * precision + coupling * pull) * shortfall
    approach = distance - bend * drift
    ratio = given * horizon * precision
    ratio += drift_ratio * precision * (given * gain * gain + coupling * coupling * horizon)
    if ratio == 0.0:
        return arrival * approach
    covariance = drift_ratio * precision * (given * gain - coupling * horizon)
    scale = outlook.diffusion * (1.0 + (score * score - 1.0) / (outlook.degrees + 1.0))
    deviation = math.sqrt(scale * ratio)
    inside, edge = _truncation(outlook, distance / deviation)
    return arrival * (approach * inside + (1.0 - bend * covariance / ratio) * deviation * edge)


@inner_kernel
def _truncation(outlook: Outlook, score: float) -> tuple[float, float]:
    """P(Z > -score) and E[Z; Z > -score], for Z with one more degree of freedom."""
    degrees = outlook.degrees + 1.0
    if score > 7.0 + 1e4 / (degrees * degrees) and degrees > 8.0:
        return 1.0, 0.0
    # The peaks at neighbouring degrees of freedom multiply to a closed form.
    peak = NORMAL_PEAK**2 * math.sqrt(1.0 - 1.0 / degrees) / outlook.peak
    density = peak * math.exp(student_log_shape(score, degrees))
    return student_cdf(score, degrees), density * (1.0 + (1.0 + score * score) / outlook.degrees)


@lean_kernel
def locate(outlook: Outlook, clock: Clock) -> tuple[float, float]:
    """A typical RUL and the rough spread of its log, for `open_table`."""
    deviation = distance_deviation(outlook)
    distance = max(outlook.distance, deviation)
    drift_deviation = math.sqrt(outlook.diffusion * outlook.drift_ratio)
    speed = max(outlook.drift, drift_deviation)
    by_diffusion = distance * distance / outlook.diffusion
    by_drift = time_to_gain(clock, distance / speed) if speed > 0.0 else math.inf
    if not by_drift < by_diffusion:
        return by_diffusion, 1.0
    gain, rate = ahead(clock, by_drift)
    variance = deviation**2 + (drift_deviation * gain) ** 2 + outlook.diffusion * by_drift
    return by_drift, math.sqrt(variance) / (by_drift * speed * rate)
