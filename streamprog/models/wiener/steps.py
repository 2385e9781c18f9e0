"""The kernels of a family that is one filter: its state, its constants and its steps."""

import math

import numpy as np

from streamprog.arrays import Floats
from streamprog.compiled import hot_kernel, kernel, lean_kernel
from streamprog.models.family import FAILED_SCORE, LARGEST_READING
from streamprog.models.rul.special import normal_cdf, normal_score
from streamprog.models.rul.table import FAST, FINE, MASS, TABLE_SIZE, cdf_and_slope, total
from streamprog.models.rul.tabulation import (
    FROM_CDF,
    FROM_DENSITY,
    mark_failed,
    next_horizon,
    open_table,
    put,
    unfinished,
)
from streamprog.models.wiener.chord import chord_cdf
from streamprog.models.wiener.clock import LINEAR, POWER, Clock, ahead, bend_error, clock_at
from streamprog.models.wiener.filter import (
    FILTER_SIZE,
    Belief,
    anchor,
    believe,
    filter_step,
    level_spread,
    log_evidence,
    updated_diffusion,
)
from streamprog.models.wiener.passage import (
    Outlook,
    below_threshold,
    locate,
    outlook_of,
    tangent_density,
)

# The state: the filter, then these. HIDDEN_AGE is 0, unless the age is unknown: then it is the
# age assumed at the first reading, and the drift's prior is widened for the error in it.
COUNT, AGE, HIDDEN_AGE, PHASE = range(FILTER_SIZE, FILTER_SIZE + 4)
STATE_SIZE = FILTER_SIZE + 4
BLANK, AT_START, RUNNING = 0.0, 1.0, 2.0

# The constants: a `Population`, then these.
KIND, THETA, NOISE, MEAN, RATIO, DIFFUSION, SHAPE = range(7)
THRESHOLD, THRESHOLD_VARIANCE, LIFE, RATE_MEAN, RATE_VARIANCE = range(7, 12)


@lean_kernel
def absorb(state: Floats, constants: Floats, age: float, values: Floats) -> float:
    """`update` for fits, which have no use for the prediction error."""
    if not math.isnan(values[0]):
        _take(state, constants, age, values[0], _gain_to(state, constants, age))
    return math.nan


@lean_kernel
def update(state: Floats, constants: Floats, age: float, values: Floats) -> float:
    if math.isnan(values[0]):
        return math.nan
    gain = _gain_to(state, constants, age)
    belief, diffusion, degrees = posterior(state, constants)
    ratio = level_spread(belief, gain, age - state[AGE]) + constants[NOISE]
    score = (values[0] - belief.level - belief.drift * gain) / math.sqrt(diffusion * ratio)
    _take(state, constants, age, values[0], gain)
    return normal_score(score, degrees)


@lean_kernel
def crossed(state: Floats, constants: Floats, _: float, __: Floats) -> float:
    belief, diffusion, _degrees = posterior(state, constants)
    excess = belief.level - constants[THRESHOLD]
    if excess < 0.0 or state[PHASE] != RUNNING:
        return 0.0
    variance = diffusion * level_spread(belief, 0.0, 0.0) + constants[THRESHOLD_VARIANCE]
    return 1.0 if excess >= FAILED_SCORE * math.sqrt(variance) else 0.0


@lean_kernel
def tabulate(state: Floats, constants: Floats, resolution: float, table: Floats) -> float:
    if crossed(state, constants, 0.0, table):
        mark_failed(table)
        return 0.0
    outlook, clock = unit_outlook(state, constants), unit_clock(state, constants)
    alive = below_threshold(outlook)
    centre, width = locate(outlook, clock)
    open_table(table, resolution, centre, width, FROM_DENSITY)
    while unfinished(table):
        horizon = next_horizon(table)
        gain, rate = ahead(clock, horizon)
        put(table, tangent_density(outlook, horizon, gain, rate) / alive)
    return 0.0


@kernel
def tabulate_slowing(state: Floats, constants: Floats, resolution: float, table: Floats) -> float:
    """`tabulate` for a clock that slows down: the larger of the tangent's cdf and the chord's."""
    tangent = np.empty(TABLE_SIZE)
    tabulate(state, constants, resolution, tangent)
    outlook, clock = unit_outlook(state, constants), unit_clock(state, constants)
    # The tangent speaks only for rising paths: on falling ones its mass grows without bound.
    rising = normal_cdf(outlook.drift / math.sqrt(outlook.diffusion * outlook.drift_ratio + 1e-300))
    if crossed(state, constants, 0.0, table) or min(rising, total(tangent)) > 1.0 - FINE:
        return tabulate(state, constants, resolution, table)
    centre, width = locate(outlook, clock)
    open_table(table, max(0.2 * resolution, FINE), centre, width, FROM_CDF)
    while unfinished(table):
        horizon = next_horizon(table)
        chord = chord_cdf(outlook, horizon, ahead(clock, horizon)[0], resolution < FAST)
        integral = cdf_and_slope(tangent, horizon)[0] * max(tangent[MASS], 1.0)
        put(table, max(min(integral, rising), chord))
    return 0.0


@lean_kernel
def unit_clock(state: Floats, constants: Floats) -> Clock:
    return clock_at(constants[KIND], constants[THETA], state[AGE] + state[HIDDEN_AGE])


@hot_kernel
def unit_prior(state: Floats, constants: Floats) -> tuple[float, float, float]:
    """The mean and variance ratio of the unit's drift, and the mean over the population's.

    With an unknown age, the drift on the assumed clock is the true drift times the ratio of the
    clock's rates at the true and the assumed age. This matches the moments of that product.
    """
    mean, ratio = constants[MEAN], constants[RATIO]
    if state[HIDDEN_AGE] == 0.0 or constants[KIND] == LINEAR:
        return mean, ratio, 1.0
    assumed = ahead(clock_at(constants[KIND], constants[THETA], state[HIDDEN_AGE]), 0.0)[1]
    factor, variance = constants[RATE_MEAN] / assumed, constants[RATE_VARIANCE] / assumed**2
    square = ratio + mean * mean / constants[DIFFUSION]
    return mean * factor, ratio * factor * factor + square * variance, factor


@lean_kernel
def posterior(state: Floats, constants: Floats) -> tuple[Belief, float, float]:
    """The belief, the scale of the diffusion, and its degrees of freedom."""
    mean, ratio, _ = unit_prior(state, constants)
    belief = believe(state, mean, ratio)
    scale, degrees = updated_diffusion(belief, state[COUNT], constants[DIFFUSION], constants[SHAPE])
    return belief, scale, degrees


@lean_kernel
def unit_outlook(state: Floats, constants: Floats) -> Outlook:
    belief, scale, degrees = posterior(state, constants)
    threshold, variance = constants[THRESHOLD], constants[THRESHOLD_VARIANCE]
    outlook = outlook_of(belief, scale, degrees, threshold, variance)
    if state[HIDDEN_AGE] == 0.0:
        return outlook
    horizon = locate(outlook, unit_clock(state, constants))[0]
    return outlook_of(belief_ahead(state, constants, horizon), scale, degrees, threshold, variance)


@lean_kernel
def belief_ahead(state: Floats, constants: Floats, horizon: float) -> Belief:
    """The belief, with the doubt that an unknown age casts on a power clock put into the drift."""
    belief, scale, _ = posterior(state, constants)
    if state[HIDDEN_AGE] == 0.0 or constants[KIND] != POWER:
        return belief
    error = bend_error(constants[THETA], state[HIDDEN_AGE], constants[LIFE], state[AGE], horizon)
    ratio = belief.drift_ratio + error * belief.drift**2 / scale
    # The level now is no less certain than it was.
    coupling = belief.coupling * math.sqrt(belief.drift_ratio / ratio) if ratio > 0.0 else 0.0
    return Belief(belief.level, belief.drift, ratio, belief.level_ratio, coupling, belief.squares)


@lean_kernel
def fill_log_likelihood(states: Floats, constants: Floats, rows: Floats) -> None:
    diffusion, shape = constants[DIFFUSION], constants[SHAPE]
    for unit in range(len(states)):
        state = states[unit]
        mean, ratio, _ = unit_prior(state, constants)
        rows[unit, 0] = log_evidence(state, state[COUNT], mean, ratio, diffusion, shape)


@lean_kernel
def fill_condition(states: Floats, constants: Floats, rows: Floats) -> None:
    """Each unit's level, its rate of rise, and the fleet's."""
    for unit in range(len(states)):
        state = states[unit]
        belief = posterior(state, constants)[0]
        clock = unit_clock(state, constants)
        # A power clock's rate at age 0 is 0 or infinite, so look a little later.
        rate = ahead(clock, 0.0 if clock.base > 0.0 else 1e-3 * constants[LIFE])[1]
        rows[unit, 0] = belief.level if state[PHASE] == RUNNING else math.nan
        rows[unit, 1], rows[unit, 2] = belief.drift * rate, unit_prior(state, constants)[0] * rate


@hot_kernel
def _gain_to(state: Floats, constants: Floats, age: float) -> float:
    """The clock's advance since the last reading; NaN if this one can only set the level."""
    if state[PHASE] == BLANK or age <= state[AGE]:
        return math.nan
    return ahead(unit_clock(state, constants), age - state[AGE])[0]


@hot_kernel
def _take(state: Floats, constants: Floats, age: float, reading: float, gain: float) -> None:
    reading = min(max(reading, -LARGEST_READING), LARGEST_READING)
    if math.isnan(gain):
        anchor(state, reading, constants[NOISE])
    else:
        filter_step(state, reading, gain, age - state[AGE], constants[NOISE])
        state[COUNT] += 1.0
    state[AGE], state[PHASE] = age, RUNNING
