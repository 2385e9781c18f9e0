"""The state, the constants and the compiled steps of a `WienerFamily`."""

import math

import numpy as np

from streamprog.arrays import Floats, fields
from streamprog.compiled import hot_kernel, kernel, lean_kernel
from streamprog.models.family import FAILED_SCORE
from streamprog.models.rul import tabulation
from streamprog.models.rul.special import normal_cdf, normal_score
from streamprog.models.rul.table import FAST, FINE, TABLE, TABLE_SIZE, cdf_and_slope, total
from streamprog.models.rul.tabulation import FROM_CDF, FROM_DENSITY
from streamprog.models.wiener import filter as kalman
from streamprog.models.wiener import passage
from streamprog.models.wiener.chord import chord_cdf
from streamprog.models.wiener.clock import LINEAR, POWER, Clock, age_error, ahead, clock_at
from streamprog.models.wiener.filter import FILTER, Belief
from streamprog.models.wiener.passage import Margin
from streamprog.models.wiener.population import Population

STATE = fields("count", "age", "hidden_age", "phase", after=FILTER)
"""`hidden_age` is 0, unless the age is unknown: then it is the age assumed at the first reading,
and the drift's prior is widened for the error in it."""
BLANK, AT_START, RUNNING = 0.0, 1.0, 2.0
"""The phases: no level is known, only the model's `start` is, or a reading has given one."""
CONST = fields(
    *Population._fields, "threshold", "threshold_variance", "life", "rate_mean", "rate_variance"
)


@lean_kernel
def update_unscored(state: Floats, constants: Floats, age: float, values: Floats) -> float:
    """`update` for fits, which have no use for the prediction error."""
    if not math.isnan(values[0]):
        _add_reading(state, constants, age, values[0], _gain_to(state, constants, age))
    return math.nan


@lean_kernel
def update(state: Floats, constants: Floats, age: float, values: Floats) -> float:
    if math.isnan(values[0]):
        return math.nan
    gain = _gain_to(state, constants, age)
    belief, diffusion, degrees = posterior(state, constants)
    ratio = kalman.level_spread(belief, gain, age - state[STATE.age]) + constants[CONST.noise]
    score = (values[0] - belief.level - belief.drift * gain) / math.sqrt(diffusion * ratio)
    _add_reading(state, constants, age, values[0], gain)
    return normal_score(score, degrees)


@lean_kernel
def service(state: Floats, constants: Floats, age: float, values: Floats) -> float:
    if math.isnan(age):
        state[FILTER.coupling], state[STATE.phase] = 0.0, BLANK
    else:
        state[FILTER.intercept] += values[0]
    return 0.0


@lean_kernel
def crossed(state: Floats, constants: Floats, _: float, __: Floats) -> float:
    belief, diffusion, _degrees = posterior(state, constants)
    excess = belief.level - constants[CONST.threshold]
    if excess < 0.0 or state[STATE.phase] != RUNNING:
        return 0.0
    variance = diffusion * kalman.level_spread(belief, 0.0, 0.0)
    variance += constants[CONST.threshold_variance]
    return 1.0 if excess >= FAILED_SCORE * math.sqrt(variance) else 0.0


@lean_kernel
def tabulate(state: Floats, constants: Floats, resolution: float, table: Floats) -> float:
    if crossed(state, constants, 0.0, table):
        return tabulation.mark_failed(table)
    margin, clock = unit_margin(state, constants), unit_clock(state, constants)
    alive = passage.below_threshold(margin)
    centre, width = passage.rough_rul(margin, clock)
    tabulation.open_table(table, resolution, centre, width, FROM_DENSITY)
    while tabulation.unfinished(table):
        horizon = tabulation.next_horizon(table)
        gain, rate = ahead(clock, horizon)
        tabulation.put(table, passage.tangent_density(margin, horizon, gain, rate) / alive)
    return 0.0


@kernel
def tabulate_slowing(state: Floats, constants: Floats, resolution: float, table: Floats) -> float:
    """`tabulate` for a clock that slows down: the larger of the tangent's cdf and the chord's."""
    tangent = np.empty(TABLE_SIZE)
    tabulate(state, constants, resolution, tangent)
    margin, clock = unit_margin(state, constants), unit_clock(state, constants)
    # The tangent holds only for rising paths: on falling ones its mass grows without bound.
    rising = normal_cdf(margin.drift / math.sqrt(margin.diffusion * margin.drift_ratio + 1e-300))
    if crossed(state, constants, 0.0, table) or min(rising, total(tangent)) > 1.0 - FINE:
        return tabulate(state, constants, resolution, table)
    centre, width = passage.rough_rul(margin, clock)
    tabulation.open_table(table, max(0.2 * resolution, FINE), centre, width, FROM_CDF)
    while tabulation.unfinished(table):
        horizon = tabulation.next_horizon(table)
        chord = chord_cdf(margin, horizon, ahead(clock, horizon)[0], resolution < FAST)
        integral = cdf_and_slope(tangent, horizon)[0] * max(tangent[TABLE.mass], 1.0)
        tabulation.put(table, max(min(integral, rising), chord))
    return 0.0


@lean_kernel
def unit_clock(state: Floats, constants: Floats) -> Clock:
    age = state[STATE.age] + state[STATE.hidden_age]
    return clock_at(constants[CONST.kind], constants[CONST.theta], age)


@hot_kernel
def clock_rate(state: Floats, constants: Floats) -> float:
    clock = unit_clock(state, constants)
    # A power clock's rate at age 0 is 0 or infinite, so look a little later.
    return ahead(clock, 0.0 if clock.base > 0.0 else 1e-3 * constants[CONST.life])[1]


@hot_kernel
def unit_prior(state: Floats, constants: Floats) -> tuple[float, float, float]:
    """The mean and variance ratio of the unit's drift, and the mean over the population's.

    With an unknown age, the drift on the assumed clock is the true drift times the ratio of the
    clock's rates at the true and the assumed age. This matches the moments of that product.
    """
    mean, ratio = constants[CONST.mean], constants[CONST.ratio]
    if state[STATE.hidden_age] == 0.0 or constants[CONST.kind] == LINEAR:
        return mean, ratio, 1.0
    clock = clock_at(constants[CONST.kind], constants[CONST.theta], state[STATE.hidden_age])
    assumed = ahead(clock, 0.0)[1]
    factor = constants[CONST.rate_mean] / assumed
    variance = constants[CONST.rate_variance] / assumed**2
    square = ratio + mean * mean / constants[CONST.diffusion]
    return mean * factor, ratio * factor * factor + square * variance, factor


@lean_kernel
def posterior(state: Floats, constants: Floats) -> tuple[Belief, float, float]:
    """The belief, the scale of the diffusion, and its degrees of freedom."""
    mean, ratio, _ = unit_prior(state, constants)
    belief = kalman.belief_of(state, mean, ratio)
    diffusion, shape = constants[CONST.diffusion], constants[CONST.shape]
    scale, degrees = kalman.updated_diffusion(belief, state[STATE.count], diffusion, shape)
    return belief, scale, degrees


@lean_kernel
def unit_margin(state: Floats, constants: Floats) -> Margin:
    belief, scale, degrees = posterior(state, constants)
    threshold, variance = constants[CONST.threshold], constants[CONST.threshold_variance]
    margin = passage.margin_of(belief, scale, degrees, threshold, variance)
    if state[STATE.hidden_age] == 0.0:
        return margin
    horizon = passage.rough_rul(margin, unit_clock(state, constants))[0]
    belief = belief_ahead(state, constants, horizon)
    return passage.margin_of(belief, scale, degrees, threshold, variance)


@lean_kernel
def belief_ahead(state: Floats, constants: Floats, horizon: float) -> Belief:
    """The belief, with the drift's variance widened for an unknown age on a power clock."""
    belief, scale, _ = posterior(state, constants)
    if state[STATE.hidden_age] == 0.0 or constants[CONST.kind] != POWER:
        return belief
    theta, life = constants[CONST.theta], constants[CONST.life]
    error = age_error(theta, state[STATE.hidden_age], life, state[STATE.age], horizon)
    ratio = belief.drift_ratio + error * belief.drift**2 / scale
    # The level now is no less certain than it was.
    coupling = belief.coupling * math.sqrt(belief.drift_ratio / ratio) if ratio > 0.0 else 0.0
    return Belief(belief.level, belief.drift, ratio, belief.level_ratio, coupling, belief.squares)


@lean_kernel
def fill_log_likelihood(states: Floats, constants: Floats, rows: Floats) -> None:
    diffusion, shape = constants[CONST.diffusion], constants[CONST.shape]
    for unit in range(len(states)):
        state = states[unit]
        mean, ratio, _ = unit_prior(state, constants)
        count = state[STATE.count]
        rows[unit, 0] = kalman.log_evidence(state, count, mean, ratio, diffusion, shape)


@lean_kernel
def fill_condition(states: Floats, constants: Floats, rows: Floats) -> None:
    """Each unit's level, its rate of rise, and the fleet's."""
    for unit in range(len(states)):
        state = states[unit]
        belief, rate = posterior(state, constants)[0], clock_rate(state, constants)
        rows[unit, 0] = belief.level if state[STATE.phase] == RUNNING else math.nan
        rows[unit, 1], rows[unit, 2] = belief.drift * rate, unit_prior(state, constants)[0] * rate


@hot_kernel
def _gain_to(state: Floats, constants: Floats, age: float) -> float:
    """The clock's advance since the last reading; NaN if this one can only set the level."""
    if state[STATE.phase] == BLANK or age <= state[STATE.age]:
        return math.nan
    return ahead(unit_clock(state, constants), age - state[STATE.age])[0]


@hot_kernel
def _add_reading(state: Floats, constants: Floats, age: float, reading: float, gain: float) -> None:
    reading = kalman.clipped(reading)
    if math.isnan(gain):
        kalman.set_level(state, reading, constants[CONST.noise])
    else:
        kalman.filter_step(state, reading, gain, age - state[STATE.age], constants[CONST.noise])
        state[STATE.count] += 1.0
    state[STATE.age], state[STATE.phase] = age, RUNNING
