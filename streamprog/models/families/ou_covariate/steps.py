"""Taking in a reading of the level, of the covariate, or of both."""

import math

from streamprog.arrays import Floats
from streamprog.compiled import hot_kernel, inner_kernel, lean_kernel
from streamprog.models.families.ou_covariate import state as at
from streamprog.models.families.ou_covariate.state import (
    drift_of,
    exact_drift,
    log_effect,
    set_drift,
)
from streamprog.models.families.ou_covariate.uncertain import uncertain_step
from streamprog.models.family import LARGEST_READING
from streamprog.models.rul.special import LOG_TWO_PI
from streamprog.models.wiener import steps as wiener
from streamprog.models.wiener.clock import ahead
from streamprog.models.wiener.filter import INTERCEPT, filter_step


@lean_kernel
def update(state: Floats, constants: Floats, age: float, values: Floats) -> float:
    step, error = max(age - state[wiener.AGE], 0.0), math.nan
    if constants[at.READ_AT_END]:
        _follow_covariate(state, constants, step, values[1])
    if step > 0.0 and state[wiener.PHASE] != wiener.BLANK:
        _expose(state, constants, ahead(wiener.unit_clock(state, constants), step)[0])
    if not math.isnan(values[0]):
        error = _read_level(state, constants, values[0])
    if not constants[at.READ_AT_END]:
        _follow_covariate(state, constants, step, values[1])
    if step > 0.0 or state[wiener.PHASE] != wiener.AT_START:
        state[wiener.AGE] = age
    return error


@lean_kernel
def fill_moments(states: Floats, constants: Floats, rows: Floats) -> None:
    """Each unit's drift and its variance, the fleet's drift, and the rate of exposure now."""
    for unit in range(len(states)):
        state = states[unit]
        clock = wiener.unit_clock(state, constants)
        # A power clock's rate at age 0 is 0 or infinite, so look a little later.
        rate = ahead(clock, 0.0 if clock.base > 0.0 else 1e-3 * constants[wiener.LIFE])[1]
        rows[unit, 0], rows[unit, 1] = drift_of(state, constants)
        rows[unit, 2] = wiener.unit_prior(state, constants)[0]
        rows[unit, 3] = rate * _expected_rate(state, constants)


@hot_kernel
def _expected_rate(state: Floats, constants: Floats) -> float:
    effect = log_effect(constants, state[at.COVARIATE] - constants[at.USUAL])
    effect += 0.5 * constants[at.BETA] ** 2 * state[at.COVARIATE_VARIANCE]
    return float(constants[at.USUAL_RATE] * math.exp(effect))


@hot_kernel
def _expose(state: Floats, constants: Floats, advance: float) -> None:
    """Add a step to the pending exposure, as the lognormal with the sum's mean and variance."""
    added, beta = advance * _expected_rate(state, constants), constants[at.BETA]
    state[at.ADVANCE] += advance
    state[at.EXPOSURE] += added
    variance = beta * beta * state[at.COVARIATE_VARIANCE]
    if added > 0.0 and variance + state[at.EXPOSURE_VARIANCE] > 0.0:
        new = added / state[at.EXPOSURE]
        old, with_covariate = 1.0 - new, state[at.EXPOSURE_WITH_COVARIATE]
        if old > 0.0:
            spread = old * old * math.expm1(state[at.EXPOSURE_VARIANCE])
            spread += 2.0 * old * new * math.expm1(beta * with_covariate)
            variance = math.log1p(max(spread + new * new * math.expm1(variance), 0.0))
        state[at.EXPOSURE_VARIANCE] = variance
        state[at.EXPOSURE_WITH_COVARIATE] *= old
        state[at.EXPOSURE_WITH_COVARIATE] += new * beta * state[at.COVARIATE_VARIANCE]
        state[at.EXPOSURE_WITH_DRIFT] *= old
        state[at.EXPOSURE_WITH_DRIFT] += new * beta * state[at.COVARIATE_WITH_DRIFT]


@hot_kernel
def _read_level(state: Floats, constants: Floats, value: float) -> float:
    reading, error = min(max(value, -LARGEST_READING), LARGEST_READING), math.nan
    if state[at.ADVANCE] > 0.0 and state[at.EXPOSURE_VARIANCE] > 1e-18:
        error = uncertain_step(state, constants, reading - state[INTERCEPT])
    elif state[at.ADVANCE] > 0.0:
        error = _exact_step(state, constants, reading)
    state[INTERCEPT], state[wiener.PHASE] = reading, wiener.RUNNING
    for place in range(at.ADVANCE, at.EXPOSURE_WITH_DRIFT + 1):
        state[place] = 0.0
    return error


@hot_kernel
def _exact_step(state: Floats, constants: Floats, reading: float) -> float:
    rise, exposure = reading - state[INTERCEPT], state[at.EXPOSURE]
    wander = constants[wiener.DIFFUSION] * state[at.ADVANCE]
    exact_mean, exact_variance = exact_drift(state, constants)
    mean, variance = at.with_factor(state, exact_mean, exact_variance)
    residual, spread = rise - mean * exposure, wander + exposure * variance * exposure
    if state[at.UNCERTAIN_STEPS]:
        # The filter scores this step as if the others had not been.
        alone = wander + exposure * exact_variance * exposure
        state[at.OTHER_EVIDENCE] += _log_normal(residual, spread)
        state[at.OTHER_EVIDENCE] -= _log_normal(rise - exact_mean * exposure, alone)
    filter_step(state, reading, exposure, state[at.ADVANCE], 0.0)
    state[wiener.COUNT] += 1.0
    return float(residual / math.sqrt(spread))


@inner_kernel
def _follow_covariate(state: Floats, constants: Floats, step: float, reading: float) -> None:
    usual, fall = constants[at.USUAL], math.expm1(-constants[at.ETA] * step)
    state[at.COVARIATE] += fall * (state[at.COVARIATE] - usual)
    room = constants[at.STATIONARY_VARIANCE] - state[at.COVARIATE_VARIANCE]
    state[at.COVARIATE_VARIANCE] -= fall * (2.0 + fall) * room
    state[at.COVARIATE_WITH_DRIFT] *= 1.0 + fall
    state[at.EXPOSURE_WITH_COVARIATE] *= 1.0 + fall
    spread = state[at.COVARIATE_VARIANCE] + constants[at.READING_VARIANCE]
    if abs(reading - usual) < constants[at.WILD] and spread > 0.0:
        _read_covariate(state, constants, reading, spread)


@hot_kernel
def _read_covariate(state: Floats, constants: Floats, reading: float, spread: float) -> None:
    residual, kept = reading - state[at.COVARIATE], constants[at.READING_VARIANCE] / spread
    state[at.OTHER_EVIDENCE] += _log_normal(residual, spread)
    with_drift, with_exposure = state[at.COVARIATE_WITH_DRIFT], state[at.EXPOSURE_WITH_COVARIATE]
    if with_drift:
        mean, variance = drift_of(state, constants)
        pull = with_drift / spread
        set_drift(state, constants, mean + pull * residual, variance - pull * with_drift)
    if with_exposure:
        pull = with_exposure / spread
        shift = pull * (residual - 0.5 * with_exposure)
        state[at.EXPOSURE] *= math.exp(min(max(shift, -30.0), 30.0))
        state[at.EXPOSURE_VARIANCE] = max(state[at.EXPOSURE_VARIANCE] - pull * with_exposure, 0.0)
        state[at.EXPOSURE_WITH_DRIFT] -= pull * with_drift
    state[at.COVARIATE] = reading - kept * residual
    for place in (at.COVARIATE_VARIANCE, at.COVARIATE_WITH_DRIFT, at.EXPOSURE_WITH_COVARIATE):
        state[place] *= kept


@hot_kernel
def _log_normal(residual: float, variance: float) -> float:
    return -0.5 * (LOG_TWO_PI + math.log(variance) + min(residual * residual / variance, 1e250))
