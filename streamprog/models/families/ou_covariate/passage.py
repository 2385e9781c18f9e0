"""The RUL over the covariate's random future.

Given the exposure by a horizon, passage is that of a straight drift on the unit's clock, which is
known exactly. It is averaged over a lognormal exposure.
"""

import math
from typing import NamedTuple

import numpy as np

from streamprog.arrays import Floats
from streamprog.compiled import hot_kernel, inner_kernel, kernel
from streamprog.models.families.ou_covariate import state as at
from streamprog.models.families.ou_covariate.exposure import Exposure, exposure_by, march
from streamprog.models.families.ou_covariate.state import drift_of, log_effect
from streamprog.models.rul.special import NORMAL_PEAK
from streamprog.models.rul.table import FAST
from streamprog.models.rul.tabulation import (
    FROM_CDF,
    mark_failed,
    next_horizon,
    open_table,
    put,
    unfinished,
)
from streamprog.models.wiener import steps as wiener
from streamprog.models.wiener.chord import chord_cdf
from streamprog.models.wiener.clock import LINEAR, POWER, Clock, ahead, bend_error, time_to_gain
from streamprog.models.wiener.filter import INTERCEPT
from streamprog.models.wiener.passage import Outlook, locate

_SCORES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(5)
_WEIGHTS *= NORMAL_PEAK
_OVERDUE = 1e-6
"""A unit with less chance than this of having lasted since its level was read has no life left."""


class _Unit(NamedTuple):
    """From the last level reading. The drift is that at the covariate's mean."""

    distance: float
    distance_variance: float
    drift: float
    drift_variance: float
    usual_rate: float
    diffusion: float


@kernel
def tabulate(state: Floats, constants: Floats, resolution: float, table: Floats) -> float:
    if wiener.crossed(state, constants, 0.0, table):
        mark_failed(table)
        return 0.0
    fine, clock = resolution < FAST, wiener.unit_clock(state, constants)
    unit = _unit(state, constants, 0.0)
    centre, width = _locate_roughly(state, constants, unit, clock)
    unit, rows = _unit(state, constants, centre), march(state, constants, centre, fine)
    width = math.hypot(width, exposure_by(state, constants, clock, rows, centre).deviation)
    gone = 0.0
    if state[at.ADVANCE] > 0.0:
        gone = _passed(unit, exposure_by(state, constants, clock, rows, 0.0), True)
        # Dividing by a small chance of survival magnifies every error.
        fine |= gone > 0.5
    if gone > 1.0 - _OVERDUE:
        mark_failed(table)
        return 0.0
    if gone > 0.0 and not fine:
        gone = _passed(unit, exposure_by(state, constants, clock, rows, 0.0), False)
    # The march has slight kinks, which a finer table would spend its knots on.
    open_table(table, max(resolution, 1e-7), centre, width, FROM_CDF)
    while unfinished(table):
        exposure = exposure_by(state, constants, clock, rows, next_horizon(table))
        put(table, (_passed(unit, exposure, fine) - gone) / (1.0 - gone))
    return 0.0


@kernel
def fill_rises(state: Floats, constants: Floats, horizons: Floats, rises: Floats) -> None:
    """For each horizon: the `Exposure`, then the drift at the usual rate and its variance."""
    clock = wiener.unit_clock(state, constants)
    for index, horizon in enumerate(horizons):
        rows, rise = march(state, constants, horizon, False), rises[index]
        rise[0], rise[1], rise[2], rise[3] = exposure_by(state, constants, clock, rows, horizon)
        unit = _unit(state, constants, horizon)
        rise[3], rise[4], rise[5] = rise[3] * unit.usual_rate, unit.drift, unit.drift_variance


@inner_kernel
def _unit(state: Floats, constants: Floats, horizon: float) -> _Unit:
    (drift, variance), rate = drift_of(state, constants), constants[at.USUAL_RATE]
    hidden, seen = state[wiener.HIDDEN_AGE], state[wiener.AGE]
    if hidden > 0.0 and horizon > 0.0 and constants[wiener.KIND] == POWER:
        theta, life = constants[wiener.THETA], constants[wiener.LIFE]
        variance += drift * drift * bend_error(theta, hidden, life, seen, horizon)
    return _Unit(
        constants[wiener.THRESHOLD] - state[INTERCEPT],
        constants[wiener.THRESHOLD_VARIANCE],
        drift * rate,
        rate * variance * rate,
        rate,
        constants[wiener.DIFFUSION],
    )


@hot_kernel
def _locate_roughly(
    state: Floats, constants: Floats, unit: _Unit, clock: Clock
) -> tuple[float, float]:
    """A typical RUL and the spread of its log, with the covariate at its average until then."""
    beta, stationary = constants[at.BETA], constants[at.STATIONARY_VARIANCE]
    left = unit.distance - unit.drift * state[at.EXPOSURE] / unit.usual_rate
    left = max(left, math.sqrt(unit.diffusion * state[at.ADVANCE]))
    memory, centre, width = 0.5, 1.0, 1.0
    for _ in range(3):
        variance = stationary + (state[at.COVARIATE_VARIANCE] - stationary) * memory
        effect = log_effect(constants, (state[at.COVARIATE] - constants[at.USUAL]) * memory)
        rate = math.exp(effect + 0.5 * beta * beta * variance)
        # `locate` reckons diffusion by time, whereas here it runs on the clock.
        outlook = _outlook(unit, left, unit.drift * rate, unit.drift_variance * rate * rate)
        advance, width = locate(outlook, Clock(LINEAR, 1.0, 0.0, 1.0))
        centre = min(max(time_to_gain(clock, advance), 1e-100), 1e100)
        width *= advance / (centre * ahead(clock, centre)[1])
        lag = constants[at.ETA] * centre + 1e-100
        memory = -math.expm1(-lag) / lag
    return centre, width


@hot_kernel
def _outlook(unit: _Unit, distance: float, drift: float, variance: float) -> Outlook:
    ratios = variance / unit.diffusion, unit.distance_variance / unit.diffusion
    return Outlook(distance, drift, *ratios, 0.0, unit.diffusion, math.inf, NORMAL_PEAK)


@inner_kernel
def _passed(unit: _Unit, exposure: Exposure, fine: bool) -> float:
    """P(passage since the last level reading)."""
    limit, deviation = math.sqrt(unit.drift_variance), exposure.deviation
    tilt = min(max(exposure.tilt * unit.usual_rate, -limit), limit)
    rest, median = max(limit * limit - tilt * tilt, 0.0), math.exp(-0.5 * deviation * deviation)
    median *= exposure.mean
    # Against the score, passage is a step from 0 to 1 with about this steepness.
    size = unit.drift**2 + unit.drift_variance + 1e-300
    noise = unit.diffusion * exposure.advance + unit.distance_variance
    blur = math.sqrt(min(noise / max(unit.distance, 1e-150) ** 2 + rest / size, 0.3))
    steepness = (deviation + abs(tilt) / math.sqrt(size)) / blur
    passed = total = 0.0
    if steepness < (0.12 if fine else 0.55):
        for node in range(len(_SCORES)):
            drift, gain = unit.drift + tilt * _SCORES[node], math.exp(deviation * _SCORES[node])
            passed += _WEIGHTS[node] * _given(unit, drift, rest, exposure, median * gain, fine)
        return passed

    spacing = (0.7 if fine else 1.2) / math.sqrt(1.0 + steepness * steepness)
    spacing, reach = max(spacing, 0.01 if fine else 0.05), 6.5 if fine else 4.8
    # With the step halfway between two nodes, even one too steep for them is counted fairly.
    middle = math.log(unit.distance / (unit.drift * median)) / deviation
    middle = middle if abs(middle) < reach else 0.0
    score = middle - spacing * (math.floor((middle + reach) / spacing + 0.5) - 0.5)
    gain, growth = median * math.exp(deviation * score), math.exp(deviation * spacing)
    weight, fall = math.exp(-0.5 * score * score), math.exp(-spacing * (score + 0.5 * spacing))
    steepening = math.exp(-spacing * spacing)
    while score < reach:
        passed += weight * _given(unit, unit.drift + tilt * score, rest, exposure, gain, fine)
        total += weight
        score, gain, weight, fall = score + spacing, gain * growth, weight * fall, fall * steepening
    return passed / total


@hot_kernel
def _given(
    unit: _Unit, drift: float, variance: float, exposure: Exposure, gain: float, fine: bool
) -> float:
    """P(passage) if the exposure is `gain`. Most nodes are far from the step, and cost nothing."""
    noise = unit.diffusion * exposure.advance + unit.distance_variance
    gap = max(drift * gain, 0.0) - max(unit.distance, 0.0)
    if gap * gap > (42.0 if fine else 23.0) * (gain * variance * gain + noise):
        return 1.0 if gap > 0.0 else 0.0
    return chord_cdf(_outlook(unit, unit.distance, drift, variance), exposure.advance, gain, fine)
