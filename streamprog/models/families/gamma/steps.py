"""The state, the constants and the compiled steps of the `gamma` family."""

import math

from streamprog.arrays import Floats, fields
from streamprog.compiled import inner_kernel, lean_kernel
from streamprog.models.family import FAILED_SCORE
from streamprog.models.rul import tabulation
from streamprog.models.rul.special import _beta_fraction, normal_cdf, normal_pdf
from streamprog.models.wiener.clock import Clock, ahead, clock_at, time_to_gain

STATE = fields(
    "count", "age", "hidden_age", "has_level", "level", "shape", "rise", "waiting", "log_terms"
)
"""`shape` and `rise` are summed over the steps that rose. `waiting` is the shape gathered since the
last of them, and `log_terms` the part of their log density that no prior changes."""
CONST = fields("kind", "theta", "alpha", "prior_shape", "prior_rise", "threshold", "spread")


@lean_kernel
def update(state: Floats, constants: Floats, age: float, values: Floats) -> float:
    reading, error = values[0], math.nan
    if math.isnan(reading):
        return error
    if not state[STATE.has_level] or age <= state[STATE.age]:
        state[STATE.level], state[STATE.has_level], state[STATE.waiting] = reading, 1.0, 0.0
    else:
        gain = ahead(unit_clock(state, constants), age - state[STATE.age])[0]
        shape = state[STATE.waiting] = state[STATE.waiting] + constants[CONST.alpha] * gain
        rise = reading - state[STATE.level]
        # A reading that does not rise has no density, so its time goes to the next one that does.
        if rise > 0.0 and shape > 0.0:
            known_shape = constants[CONST.prior_shape] + state[STATE.shape]
            known_rise = constants[CONST.prior_rise] + state[STATE.rise]
            beyond = exceeds(rise / known_rise, shape, known_shape)
            # Tukey's approximation to the normal quantile.
            error = 4.91 * ((1.0 - beyond) ** 0.14 - beyond**0.14)
            state[STATE.log_terms] += (shape - 1.0) * math.log(rise) - math.lgamma(shape)
            state[STATE.shape] += shape
            state[STATE.rise] += rise
            state[STATE.count] += 1.0
            state[STATE.level], state[STATE.waiting] = reading, 0.0
    state[STATE.age] = age
    return error


@lean_kernel
def service(state: Floats, constants: Floats, age: float, values: Floats) -> float:
    if math.isnan(age):
        state[STATE.has_level] = 0.0
    else:
        state[STATE.level] += values[0]
    return 0.0


@lean_kernel
def crossed(state: Floats, constants: Floats, _: float, __: Floats) -> float:
    excess = state[STATE.level] - constants[CONST.threshold]
    past = state[STATE.has_level] and excess >= FAILED_SCORE * constants[CONST.spread]
    return 1.0 if past else 0.0


@lean_kernel
def tabulate(state: Floats, constants: Floats, resolution: float, table: Floats) -> float:
    if crossed(state, constants, 0.0, table):
        return tabulation.mark_failed(table)
    known_shape = constants[CONST.prior_shape] + state[STATE.shape] + state[STATE.waiting]
    known_rise = constants[CONST.prior_rise] + state[STATE.rise]
    distance, variation = _distance(state, constants)
    # The rate times an uncertain distance is taken as the gamma with the same two moments.
    degrees = 1.0 / ((1.0 + variation) / known_shape + variation)
    needed, clock = distance * known_shape / known_rise, unit_clock(state, constants)
    centre = time_to_gain(clock, (needed + 0.3) / constants[CONST.alpha])
    width = math.sqrt(1.0 / degrees + 1.0 / needed)
    tabulation.open_table(table, resolution, centre, width, tabulation.FROM_CDF)
    while tabulation.unfinished(table):
        shape = constants[CONST.alpha] * ahead(clock, tabulation.next_horizon(table))[0]
        tabulation.put(table, exceeds(needed / degrees, shape, degrees))
    return 0.0


@lean_kernel
def unit_clock(state: Floats, constants: Floats) -> Clock:
    age = state[STATE.age] + state[STATE.hidden_age]
    return clock_at(constants[CONST.kind], constants[CONST.theta], age)


@lean_kernel
def exceeds(ratio: float, first: float, second: float) -> float:
    """P(X / Y > ratio), for independent standard gamma variables of these two shapes."""
    if min(first, second) > 400.0 or max(first, second) > 1e9:
        # Paulson's (1942) approximation, where the continued fraction is slow or inexact.
        root, one, other = (ratio * second / first) ** (1 / 3), 1 / (9 * first), 1 / (9 * second)
        return normal_cdf((1.0 - one - root * (1.0 - other)) / math.sqrt(one + root * root * other))
    front = math.lgamma(first + second) - math.lgamma(first) - math.lgamma(second)
    front = math.exp(front - first * math.log1p(1.0 / ratio) - second * math.log1p(ratio))
    share = ratio / (1.0 + ratio)
    if share < (first + 1.0) / (first + second + 2.0):
        return max(1.0 - front * _beta_fraction(first, second, share) / first, 0.0)
    return min(front * _beta_fraction(second, first, 1.0 / (1.0 + ratio)) / second, 1.0)


@inner_kernel
def _distance(state: Floats, constants: Floats) -> tuple[float, float]:
    """The mean distance to a threshold not yet reached, and its variance over its squared mean."""
    distance, spread = constants[CONST.threshold] - state[STATE.level], constants[CONST.spread]
    if distance >= 30.0 * spread:
        return distance, (spread / distance) ** 2
    score = distance / spread
    hazard = normal_pdf(score) / normal_cdf(score)
    return spread * (score + hazard), (1.0 - hazard * (score + hazard)) / (score + hazard) ** 2
