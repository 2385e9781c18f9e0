"""Taking in a reading of the level, of the covariate, or of both."""

import math

from streamprog.arrays import Floats
from streamprog.compiled import hot_kernel, inner_kernel, lean_kernel
from streamprog.models.families.ou_covariate.state import (
    CONST,
    STATE,
    drift_of,
    exact_drift,
    log_effect,
    set_drift,
    with_factor,
)
from streamprog.models.families.ou_covariate.uncertain import uncertain_step
from streamprog.models.rul.special import LOG_TWO_PI
from streamprog.models.wiener import steps as wiener
from streamprog.models.wiener.clock import ahead
from streamprog.models.wiener.filter import FILTER, clipped, filter_step


@lean_kernel
def update(state: Floats, constants: Floats, age: float, values: Floats) -> float:
    step, error = max(age - state[wiener.STATE.age], 0.0), math.nan
    if constants[CONST.read_at_end]:
        _follow_covariate(state, constants, step, values[1])
    if step > 0.0 and state[wiener.STATE.phase] != wiener.BLANK:
        _add_exposure(state, constants, ahead(wiener.unit_clock(state, constants), step)[0])
    if not math.isnan(values[0]):
        error = _read_level(state, constants, values[0])
    if not constants[CONST.read_at_end]:
        _follow_covariate(state, constants, step, values[1])
    if step > 0.0 or state[wiener.STATE.phase] != wiener.AT_START:
        state[wiener.STATE.age] = age
    return error


@lean_kernel
def service(state: Floats, constants: Floats, age: float, values: Floats) -> float:
    if math.isnan(age):
        _clear_exposure(state)
    return wiener.service(state, constants, age, values)


@lean_kernel
def fill_moments(states: Floats, constants: Floats, rows: Floats) -> None:
    """Each unit's drift and its variance, the fleet's drift, and the rate of exposure now."""
    for unit in range(len(states)):
        state = states[unit]
        rows[unit, 0], rows[unit, 1] = drift_of(state, constants)
        rows[unit, 2] = wiener.unit_prior(state, constants)[0]
        rows[unit, 3] = wiener.clock_rate(state, constants) * _expected_rate(state, constants)


@hot_kernel
def _expected_rate(state: Floats, constants: Floats) -> float:
    effect = log_effect(constants, state[STATE.covariate] - constants[CONST.usual])
    effect += 0.5 * constants[CONST.beta] ** 2 * state[STATE.covariate_variance]
    return float(constants[CONST.usual_rate] * math.exp(effect))


@hot_kernel
def _add_exposure(state: Floats, constants: Floats, advance: float) -> None:
    """Add a step to the pending exposure, as the lognormal with the sum's mean and variance."""
    added, beta = advance * _expected_rate(state, constants), constants[CONST.beta]
    state[STATE.advance] += advance
    state[STATE.exposure] += added
    variance = beta * beta * state[STATE.covariate_variance]
    if added > 0.0 and variance + state[STATE.exposure_variance] > 0.0:
        new = added / state[STATE.exposure]
        old, with_covariate = 1.0 - new, state[STATE.exposure_with_covariate]
        if old > 0.0:
            spread = old * old * math.expm1(state[STATE.exposure_variance])
            spread += 2.0 * old * new * math.expm1(beta * with_covariate)
            variance = math.log1p(max(spread + new * new * math.expm1(variance), 0.0))
        state[STATE.exposure_variance] = variance
        state[STATE.exposure_with_covariate] *= old
        state[STATE.exposure_with_covariate] += new * beta * state[STATE.covariate_variance]
        state[STATE.exposure_with_drift] *= old
        state[STATE.exposure_with_drift] += new * beta * state[STATE.covariate_with_drift]


@hot_kernel
def _read_level(state: Floats, constants: Floats, value: float) -> float:
    reading, error = clipped(value), math.nan
    if state[STATE.advance] > 0.0 and state[STATE.exposure_variance] > 1e-18:
        error = uncertain_step(state, constants, reading - state[FILTER.intercept])
    elif state[STATE.advance] > 0.0:
        error = _exact_step(state, constants, reading)
    state[FILTER.intercept], state[wiener.STATE.phase] = reading, wiener.RUNNING
    _clear_exposure(state)
    return error


@hot_kernel
def _clear_exposure(state: Floats) -> None:
    for place in range(STATE.advance, STATE.exposure_with_drift + 1):
        state[place] = 0.0


@hot_kernel
def _exact_step(state: Floats, constants: Floats, reading: float) -> float:
    rise, exposure = reading - state[FILTER.intercept], state[STATE.exposure]
    wander = constants[wiener.CONST.diffusion] * state[STATE.advance]
    exact_mean, exact_variance = exact_drift(state, constants)
    mean, variance = with_factor(state, exact_mean, exact_variance)
    residual, spread = rise - mean * exposure, wander + exposure * variance * exposure
    if state[STATE.uncertain_steps]:
        # The filter scores this step as if there had been no uncertain steps.
        alone = wander + exposure * exact_variance * exposure
        state[STATE.other_evidence] += _log_normal(residual, spread)
        state[STATE.other_evidence] -= _log_normal(rise - exact_mean * exposure, alone)
    filter_step(state, reading, exposure, state[STATE.advance], 0.0)
    state[wiener.STATE.count] += 1.0
    return float(residual / math.sqrt(spread))


@inner_kernel
def _follow_covariate(state: Floats, constants: Floats, step: float, reading: float) -> None:
    usual, fall = constants[CONST.usual], math.expm1(-constants[CONST.eta] * step)
    state[STATE.covariate] += fall * (state[STATE.covariate] - usual)
    room = constants[CONST.variance] - state[STATE.covariate_variance]
    state[STATE.covariate_variance] -= fall * (2.0 + fall) * room
    state[STATE.covariate_with_drift] *= 1.0 + fall
    state[STATE.exposure_with_covariate] *= 1.0 + fall
    spread = state[STATE.covariate_variance] + constants[CONST.noise]
    if abs(reading - usual) < constants[CONST.limit] and spread > 0.0:
        _read_covariate(state, constants, reading, spread)


@hot_kernel
def _read_covariate(state: Floats, constants: Floats, reading: float, spread: float) -> None:
    residual, kept = reading - state[STATE.covariate], constants[CONST.noise] / spread
    state[STATE.other_evidence] += _log_normal(residual, spread)
    with_drift = state[STATE.covariate_with_drift]
    with_exposure = state[STATE.exposure_with_covariate]
    if with_drift:
        mean, variance = drift_of(state, constants)
        pull = with_drift / spread
        set_drift(state, constants, mean + pull * residual, variance - pull * with_drift)
    if with_exposure:
        pull = with_exposure / spread
        shift = pull * (residual - 0.5 * with_exposure)
        state[STATE.exposure] *= math.exp(min(max(shift, -30.0), 30.0))
        state[STATE.exposure_variance] -= min(pull * with_exposure, state[STATE.exposure_variance])
        state[STATE.exposure_with_drift] -= pull * with_drift
    state[STATE.covariate] = reading - kept * residual
    state[STATE.covariate_variance] *= kept
    state[STATE.covariate_with_drift] *= kept
    state[STATE.exposure_with_covariate] *= kept


@hot_kernel
def _log_normal(residual: float, variance: float) -> float:
    return -0.5 * (LOG_TWO_PI + math.log(variance) + min(residual * residual / variance, 1e250))
