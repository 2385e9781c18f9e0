"""The RUL over the covariate's random future.

Given the exposure by a horizon, passage is that of a straight drift on the unit's clock, which is
known exactly. It is averaged over a lognormal exposure.
"""

import math
from typing import NamedTuple

import numpy as np

from streamprog.arrays import Floats
from streamprog.compiled import hot_kernel, inner_kernel, kernel
from streamprog.models.families.ou_covariate.exposure import (
    Exposure,
    exposure_by,
    integrate,
)
from streamprog.models.families.ou_covariate.state import CONST, STATE, drift_of, log_effect
from streamprog.models.rul import tabulation
from streamprog.models.rul.special import NORMAL_PEAK
from streamprog.models.rul.table import FAST
from streamprog.models.rul.tabulation import FROM_CDF
from streamprog.models.wiener import steps as wiener
from streamprog.models.wiener.chord import chord_cdf
from streamprog.models.wiener.clock import (
    LINEAR,
    POWER,
    Clock,
    age_error,
    ahead,
    time_to_gain,
)
from streamprog.models.wiener.filter import FILTER
from streamprog.models.wiener.passage import Margin, rough_rul

_SCORES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(5)
_WEIGHTS *= NORMAL_PEAK
_OVERDUE = 1e-6
"""A unit with less chance than this of having lasted since its level was read gets a RUL of 0."""


class _LastReading(NamedTuple):
    """The unit at its last level reading. The drift is that at the covariate's mean."""

    distance: float
    distance_variance: float
    drift: float
    drift_variance: float
    usual_rate: float
    diffusion: float


@kernel
def tabulate(state: Floats, constants: Floats, resolution: float, table: Floats) -> float:
    if wiener.crossed(state, constants, 0.0, table):
        return tabulation.mark_failed(table)
    fine, clock = resolution < FAST, wiener.unit_clock(state, constants)
    unit = _last_reading(state, constants, 0.0)
    centre, width = _rough_rul(state, constants, unit, clock)
    unit = _last_reading(state, constants, centre)
    rows = integrate(state, constants, centre, fine)
    width = math.hypot(width, exposure_by(state, constants, clock, rows, centre).deviation)
    gone = 0.0
    if state[STATE.advance] > 0.0:
        gone = _passed(unit, exposure_by(state, constants, clock, rows, 0.0), True)
        # Dividing by a small chance of survival magnifies every error.
        fine |= gone > 0.5
    if gone > 1.0 - _OVERDUE:
        return tabulation.mark_failed(table)
    if gone > 0.0 and not fine:
        gone = _passed(unit, exposure_by(state, constants, clock, rows, 0.0), False)
    # The integrated exposure has slight kinks, on which a finer table would waste knots.
    tabulation.open_table(table, max(resolution, 1e-7), centre, width, FROM_CDF)
    while tabulation.unfinished(table):
        horizon = tabulation.next_horizon(table)
        exposure = exposure_by(state, constants, clock, rows, horizon)
        tabulation.put(table, (_passed(unit, exposure, fine) - gone) / (1.0 - gone))
    return 0.0


@kernel
def fill_rises(state: Floats, constants: Floats, horizons: Floats, rises: Floats) -> None:
    """For each horizon: the `Exposure`, then the drift at the usual rate and its variance."""
    clock = wiener.unit_clock(state, constants)
    for index, horizon in enumerate(horizons):
        rows, rise = integrate(state, constants, horizon, False), rises[index]
        rise[0], rise[1], rise[2], rise[3] = exposure_by(state, constants, clock, rows, horizon)
        unit = _last_reading(state, constants, horizon)
        rise[3], rise[4], rise[5] = rise[3] * unit.usual_rate, unit.drift, unit.drift_variance


@inner_kernel
def _last_reading(state: Floats, constants: Floats, horizon: float) -> _LastReading:
    (drift, variance), rate = drift_of(state, constants), constants[CONST.usual_rate]
    hidden, seen = state[wiener.STATE.hidden_age], state[wiener.STATE.age]
    if hidden > 0.0 and horizon > 0.0 and constants[wiener.CONST.kind] == POWER:
        theta, life = constants[wiener.CONST.theta], constants[wiener.CONST.life]
        variance += drift * drift * age_error(theta, hidden, life, seen, horizon)
    return _LastReading(
        constants[wiener.CONST.threshold] - state[FILTER.intercept],
        constants[wiener.CONST.threshold_variance],
        drift * rate,
        rate * variance * rate,
        rate,
        constants[wiener.CONST.diffusion],
    )


@hot_kernel
def _rough_rul(
    state: Floats, constants: Floats, unit: _LastReading, clock: Clock
) -> tuple[float, float]:
    """A typical RUL and the spread of its log, with the covariate at its average until then."""
    beta, stationary = constants[CONST.beta], constants[CONST.variance]
    left = unit.distance - unit.drift * state[STATE.exposure] / unit.usual_rate
    left = max(left, math.sqrt(unit.diffusion * state[STATE.advance]))
    memory, centre, width = 0.5, 1.0, 1.0
    for _ in range(3):
        variance = stationary + (state[STATE.covariate_variance] - stationary) * memory
        effect = log_effect(constants, (state[STATE.covariate] - constants[CONST.usual]) * memory)
        rate = math.exp(effect + 0.5 * beta * beta * variance)
        # `rough_rul` measures diffusion by time, whereas here it runs on the clock.
        margin = _margin(unit, left, unit.drift * rate, unit.drift_variance * rate * rate)
        advance, width = rough_rul(margin, Clock(LINEAR, 1.0, 0.0, 1.0))
        centre = min(max(time_to_gain(clock, advance), 1e-100), 1e100)
        width *= advance / (centre * ahead(clock, centre)[1])
        lag = constants[CONST.eta] * centre + 1e-100
        memory = -math.expm1(-lag) / lag
    return centre, width


@hot_kernel
def _margin(unit: _LastReading, distance: float, drift: float, variance: float) -> Margin:
    ratios = variance / unit.diffusion, unit.distance_variance / unit.diffusion
    return Margin(distance, drift, *ratios, 0.0, unit.diffusion, math.inf, NORMAL_PEAK)


@inner_kernel
def _passed(unit: _LastReading, exposure: Exposure, fine: bool) -> float:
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
            passed += _WEIGHTS[node] * _passed_at(unit, drift, rest, exposure, median * gain, fine)
        return passed

    spacing = (0.7 if fine else 1.2) / math.sqrt(1.0 + steepness * steepness)
    spacing, reach = max(spacing, 0.01 if fine else 0.05), 6.5 if fine else 4.8
    # With the step halfway between two nodes, even one too steep for them adds no bias.
    middle = math.log(unit.distance / (unit.drift * median)) / deviation
    middle = middle if abs(middle) < reach else 0.0
    score = middle - spacing * (math.floor((middle + reach) / spacing + 0.5) - 0.5)
    gain, growth = median * math.exp(deviation * score), math.exp(deviation * spacing)
    weight, fall = math.exp(-0.5 * score * score), math.exp(-spacing * (score + 0.5 * spacing))
    steepening = math.exp(-spacing * spacing)
    while score < reach:
        passed += weight * _passed_at(unit, unit.drift + tilt * score, rest, exposure, gain, fine)
        total += weight
        score, gain, weight, fall = score + spacing, gain * growth, weight * fall, fall * steepening
    return passed / total


@hot_kernel
def _passed_at(
    unit: _LastReading, drift: float, variance: float, exposure: Exposure, gain: float, fine: bool
) -> float:
    """P(passage) if the exposure is `gain`. Most nodes are far from the step, and cost nothing."""
    noise = unit.diffusion * exposure.advance + unit.distance_variance
    gap = max(drift * gain, 0.0) - max(unit.distance, 0.0)
    if gap * gap > (42.0 if fine else 23.0) * (gain * variance * gain + noise):
        return 1.0 if gap > 0.0 else 0.0
    return chord_cdf(_margin(unit, unit.distance, drift, variance), exposure.advance, gain, fine)
