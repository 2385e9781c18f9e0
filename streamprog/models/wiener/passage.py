"""First passage of a Wiener process whose level, drift and diffusion are uncertain."""

import math
from typing import NamedTuple

from streamprog.compiled import inner_kernel, lean_kernel
from streamprog.models.rul import special
from streamprog.models.rul.special import NORMAL_PEAK
from streamprog.models.wiener.clock import Clock, ahead, time_to_gain
from streamprog.models.wiener.filter import Belief


class Margin(NamedTuple):
    """The posterior of the distance to failure and the drift. Variances are over the diffusion."""

    distance: float
    drift: float
    drift_ratio: float
    distance_ratio: float
    """Of the distance given the drift: the level's, plus the threshold's own."""
    coupling: float
    diffusion: float
    degrees: float
    """The diffusion's degrees of freedom; infinite when it is known."""
    peak: float
    """`student_peak(degrees)`, which is too slow to work out at every horizon."""


@lean_kernel
def margin_of(
    belief: Belief, diffusion: float, degrees: float, threshold: float, threshold_variance: float
) -> Margin:
    return Margin(
        threshold - belief.level,
        belief.drift,
        belief.drift_ratio,
        belief.level_ratio + threshold_variance / diffusion,
        belief.coupling,
        diffusion,
        degrees,
        special.student_peak(degrees),
    )


@lean_kernel
def distance_deviation(margin: Margin) -> float:
    ratio = margin.distance_ratio + margin.coupling * margin.drift_ratio * margin.coupling
    return math.sqrt(margin.diffusion * ratio)


@lean_kernel
def below_threshold(margin: Margin) -> float:
    """P(level < threshold) now."""
    deviation = distance_deviation(margin)
    if deviation == 0.0:
        return 1.0 if margin.distance > 0.0 else 0.0
    return special.student_cdf(margin.distance / deviation, margin.degrees)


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
        reflected = math.exp(2.0 * distance * (drift + pull) / diffusion)
        reflected *= special.normal_cdf(-mirrored)
    else:
        # One factor above would overflow and the other vanish: Mills' series gives their product.
        small = 1.0 / (mirrored * mirrored)
        series = 1.0 - small * (1.0 - small * (3.0 - 15.0 * small))
        reflected = special.normal_pdf(direct) * series / mirrored
    return special.normal_cdf(direct) + reflected


@lean_kernel
def tangent_density(margin: Margin, horizon: float, gain: float, rate: float) -> float:
    """The density of first passage, jointly with the level being below the threshold now.

    It is the tangent approximation of Si et al. (2012), averaged over the margin, and exact on a
    linear clock. `gain` and `rate` are the clock's. Divide by `below_threshold`.
    """
    drift_ratio, given, coupling = margin.drift_ratio, margin.distance_ratio, margin.coupling
    loading, bend = gain + coupling, gain - horizon * rate
    precision = 1.0 / (given + horizon + drift_ratio * loading * loading)
    shortfall = margin.distance - margin.drift * gain
    inverse_deviation = math.sqrt(precision / margin.diffusion)
    score = shortfall * inverse_deviation
    arrival = margin.peak * math.exp(special.student_log_shape(score, margin.degrees))
    arrival *= inverse_deviation / horizon

    # The drift and the present distance, given that the level arrives just then. Written so that
    # nothing cancels when the gain is enormous.
    pull = drift_ratio * loading * precision
    drift = margin.drift * (given + horizon) * precision
    drift += pull * (margin.distance + margin.drift * coupling)
    distance = margin.distance - (given * precision + coupling * pull) * shortfall
    approach = distance - bend * drift
    ratio = given * horizon * precision
    ratio += drift_ratio * precision * (given * gain * gain + coupling * coupling * horizon)
    if ratio == 0.0:
        return arrival * approach
    covariance = drift_ratio * precision * (given * gain - coupling * horizon)
    scale = margin.diffusion * (1.0 + (score * score - 1.0) / (margin.degrees + 1.0))
    deviation = math.sqrt(scale * ratio)
    inside, edge = _truncation(margin, distance / deviation)
    return arrival * (approach * inside + (1.0 - bend * covariance / ratio) * deviation * edge)


@inner_kernel
def _truncation(margin: Margin, score: float) -> tuple[float, float]:
    """P(Z > -score) and E[Z; Z > -score], for Z with one more degree of freedom."""
    degrees = margin.degrees + 1.0
    if score > 7.0 + 1e4 / (degrees * degrees) and degrees > 8.0:
        return 1.0, 0.0
    # The peaks at neighbouring degrees of freedom multiply to a closed form.
    peak = NORMAL_PEAK**2 * math.sqrt(1.0 - 1.0 / degrees) / margin.peak
    density = peak * math.exp(special.student_log_shape(score, degrees))
    partial_mean = density * (1.0 + (1.0 + score * score) / margin.degrees)
    return special.student_cdf(score, degrees), partial_mean


@lean_kernel
def rough_rul(margin: Margin, clock: Clock) -> tuple[float, float]:
    """A typical RUL and the rough spread of its log, for `open_table`."""
    deviation = distance_deviation(margin)
    distance = max(margin.distance, deviation)
    drift_deviation = math.sqrt(margin.diffusion * margin.drift_ratio)
    speed = max(margin.drift, drift_deviation)
    by_diffusion = distance * distance / margin.diffusion
    by_drift = time_to_gain(clock, distance / speed) if speed > 0.0 else math.inf
    if not by_drift < by_diffusion:
        return by_diffusion, 1.0
    gain, rate = ahead(clock, by_drift)
    variance = deviation**2 + (drift_deviation * gain) ** 2 + margin.diffusion * by_drift
    return by_drift, math.sqrt(variance) / (by_drift * speed * rate)
