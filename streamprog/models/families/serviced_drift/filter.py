"""A Kalman filter on the lasting wear and the build-up, with the prior kept out of it.

Both parts are linear in the `MEANS`, so the filter runs on a column for each of those and one for
the readings (de Jong 1991). What the readings say of the means is kept as a triangle of least
squares, which `belief_of` combines with the prior.
"""

import math
from typing import NamedTuple

import numpy as np

from streamprog.arrays import Floats, fields
from streamprog.compiled import inner_kernel, kernel, lean_kernel
from streamprog.models.families.serviced_drift.parameters import MEANS, SPREADS, STRUCTURE
from streamprog.models.family import FAILED_SCORE
from streamprog.models.rul.schedules import RECORD, note_reading, note_service
from streamprog.models.rul.special import LOG_TWO_PI
from streamprog.models.wiener.clock import ahead, clock_at
from streamprog.models.wiener.filter import clipped

COLUMN = fields(*MEANS, "readings")
WIDTH: int = COLUMN.end
STATE = fields(
    "started", "step_unseen", "age", "hidden_age", "read_at", "reading", "count", "log_determinant",
    "lasting_variance", "covariance", "build_up_variance", after=RECORD,
)  # fmt: skip
"""`hidden_age` is 0, unless the age is unknown: then it is the age assumed at the first reading."""
LASTING_AT: int = STATE.end
BUILD_UP_AT = LASTING_AT + WIDTH
ROW_AT = BUILD_UP_AT + WIDTH
TRIANGLE_AT = ROW_AT + WIDTH
STATE_SIZE = TRIANGLE_AT + WIDTH * (WIDTH + 1) // 2
CONST = fields(
    *MEANS, *SPREADS, *STRUCTURE, "origin", "threshold", "threshold_variance", "life", "age_doubt"
)
"""A parameter that is None is infinite here. The plan of future services follows."""

_OWN = 3
"""A unit has its own new level, rate and build-up."""
_ANY_LEVEL = 1e10


class Wear(NamedTuple):
    """The means and covariances of lasting wear (l), build-up (b), rate (r) and full size (s)."""

    lasting: float
    build_up: float
    rate: float
    size: float
    ll: float
    lb: float
    bb: float
    lr: float
    ls: float
    br: float
    bs: float
    rr: float
    rs: float
    ss: float


@lean_kernel
def update_unscored(state: Floats, constants: Floats, age: float, values: Floats) -> float:
    """For fits, which give a service as a reading of infinity."""
    if values[0] == math.inf:
        return service(state, constants, age, values)
    if not math.isnan(values[0]):
        _move_to(state, constants, age)
        _read(state, constants, clipped(values[0]))
    return math.nan


@kernel
def update(state: Floats, constants: Floats, age: float, values: Floats) -> float:
    if math.isnan(values[0]):
        return math.nan
    _move_to(state, constants, age)
    level, variance = level_of(belief_of(state, constants))
    score = (values[0] - level) / math.sqrt(variance + constants[CONST.noise] ** 2)
    _read(state, constants, clipped(values[0]))
    return score if state[STATE.count] > 1.0 else math.nan


@lean_kernel
def service(state: Floats, constants: Floats, age: float, _: Floats) -> float:
    """The step is among the parameters, and the next reading corrects it like any other error."""
    if math.isnan(age):
        return 0.0
    _move_to(state, constants, age)
    kept, left = constants[CONST.kept], constants[CONST.left]
    for column in range(WIDTH):
        state[LASTING_AT + column] += kept * state[BUILD_UP_AT + column]
        state[BUILD_UP_AT + column] *= left
    state[LASTING_AT + COLUMN.step] += 1.0
    both, own = state[STATE.covariance], state[STATE.build_up_variance]
    state[STATE.lasting_variance] += kept * (2 * both + kept * own) + constants[CONST.step_sd] ** 2
    state[STATE.covariance] = left * (both + kept * own)
    state[STATE.build_up_variance] = left * left * own + constants[CONST.left_sd] ** 2
    state[STATE.step_unseen] = 1.0
    note_service(state, state[STATE.age])
    return 0.0


@kernel
def crossed(state: Floats, constants: Floats, _: float, __: Floats) -> float:
    # Between a service and the next reading, the level is only a guess.
    if state[STATE.count] == 0.0 or state[STATE.step_unseen]:
        return 0.0
    level, variance = level_of(belief_of(state, constants))
    deviation = math.sqrt(variance + constants[CONST.threshold_variance])
    return 1.0 if level - constants[CONST.threshold] >= FAILED_SCORE * deviation else 0.0


@lean_kernel
def level_of(wear: Wear) -> tuple[float, float]:
    return wear.lasting + wear.build_up, max(wear.ll + 2.0 * wear.lb + wear.bb, 1e-300)


@lean_kernel
def trend(constants: Floats, age: float, span: float) -> tuple[float, float]:
    """The clock's gain over a span from this age, and the share of the break-in that it brings."""
    gain = ahead(clock_at(constants[CONST.time_scale], constants[CONST.theta], age), span)[0]
    time = constants[CONST.break_in_time]
    return gain, -math.exp(-max(age, 0.0) / time) * math.expm1(
        -span / time
    ) if time < math.inf else 0.0


@lean_kernel
def growth(constants: Floats, span: float) -> tuple[float, float]:
    """The share of its way that the build-up goes over a span, and the variance that it gains."""
    time = constants[CONST.build_up_time]
    if time == math.inf:
        return 0.0, 0.0
    share = -math.expm1(-span / time)
    return share, 0.5 * time * constants[CONST.build_up_wander] ** 2 * share * (2.0 - share)


@kernel
def belief_of(state: Floats, constants: Floats) -> Wear:
    work = np.zeros(26)
    triangle, loads = work[:10], work[14:].reshape(4, _OWN)
    _combine(state, constants, triangle, work[10:14])
    level_sd, rate_sd, shared, own = _prior_loads(state, constants)
    loads[2, 1], loads[3, 1], loads[3, 2] = rate_sd, shared, own
    means = work[10:14]
    means[2], means[3] = constants[CONST.rate], constants[CONST.build_up]
    for part in range(2):
        columns = state[LASTING_AT + part * WIDTH :]
        means[part] = columns[COLUMN.readings]
        for column in range(COLUMN.readings):
            means[part] += columns[column] * constants[column]
        loads[part, 0], loads[part, 2] = columns[0] * level_sd, columns[2] * own
        loads[part, 1] = columns[1] * rate_sd + columns[2] * shared
    # Forward substitution turns loads on the prior's scores into loads on independent ones.
    for part in range(4):
        load = loads[part]
        load[1] -= triangle[1] * load[0]
        load[2] -= triangle[2] * load[0] + triangle[5] * load[1]
        means[part] += load[0] * triangle[3] + load[1] * triangle[6] + load[2] * triangle[8]

    def product(one: int, other: int) -> float:
        first = loads[one, 0] * loads[other, 0] / triangle[0]
        second = loads[one, 1] * loads[other, 1] / triangle[4]
        return float(first + second + loads[one, 2] * loads[other, 2] / triangle[7])

    return Wear(
        means[0], means[1], means[2], means[3],
        product(0, 0) + state[STATE.lasting_variance],
        product(0, 1) + state[STATE.covariance],
        product(1, 1) + state[STATE.build_up_variance],
        product(0, 2), product(0, 3), product(1, 2), product(1, 3),
        product(2, 2), product(2, 3), product(3, 3),
    )  # fmt: skip


@kernel
def fill_log_likelihood(states: Floats, constants: Floats, rows: Floats) -> None:
    triangle, row = np.empty(10), np.empty(_OWN + 1)
    for unit in range(len(states)):
        triangle[-1] = 0.0
        rows[unit, 0] = _combine(states[unit], constants, triangle, row) - 0.5 * triangle[-1]


@kernel
def pooled(states: Floats, constants: Floats) -> tuple[float, Floats]:
    """All units' log-likelihood without its squares, and their triangle for moving the means."""
    width = _OWN + WIDTH
    triangle, row, total = np.zeros(width * (width + 1) // 2), np.empty(width), 0.0
    for unit in range(len(states)):
        total += _combine(states[unit], constants, triangle, row)
    return total, triangle[_OWN * (width - 1) :]


@inner_kernel
def _combine(state: Floats, constants: Floats, triangle: Floats, row: Floats) -> float:
    """Least squares in the unit's three standard scores, then in any further columns of `row`.

    Only the scores' rows of the triangle start afresh. Returns the log-likelihood less its squares.
    """
    width = len(row)
    for place in range(_OWN * (width - 1)):
        triangle[place] = 0.0
    triangle[0] = triangle[width] = triangle[2 * width - 1] = 1.0
    level_sd, rate_sd, shared, own = _prior_loads(state, constants)
    at = TRIANGLE_AT
    for first in range(COLUMN.readings):
        row[0] = row[1] = row[2] = 0.0
        row[-1] = state[at + COLUMN.readings - first]
        for column in range(COLUMN.readings):
            entry = state[at + column - first] if column > first else 1.0 * (column == first)
            row[-1] -= entry * constants[column]
            if column < _OWN:
                row[column] = entry
            if width > _OWN + 1:
                row[_OWN + column] = entry
        row[0], row[1], row[2] = row[0] * level_sd, row[1] * rate_sd + row[2] * shared, row[2] * own
        _absorb(triangle, row, state[at])
        at += WIDTH - first
    triangle[-1] += state[at]
    volume = math.log(triangle[0] * triangle[width] * triangle[2 * width - 1])
    return -0.5 * float(state[STATE.count] * LOG_TWO_PI + state[STATE.log_determinant] + volume)


@inner_kernel
def _prior_loads(state: Floats, constants: Floats) -> tuple[float, float, float, float]:
    """The deviations of the new level and the rate, and the build-up's with and apart from it."""
    rate_sd, correlation = constants[CONST.rate_sd], constants[CONST.correlation]
    if state[STATE.hidden_age]:
        rate_sd = math.hypot(rate_sd, constants[CONST.rate] * constants[CONST.age_doubt])
    size_sd = constants[CONST.build_up_sd]
    own = size_sd * math.sqrt(1.0 - correlation * correlation)
    return constants[CONST.new_level_sd], rate_sd, size_sd * correlation, own


@inner_kernel
def _absorb(triangle: Floats, row: Floats, weight: float) -> None:
    """Add a row to a triangle whose diagonal holds weights (Gentleman 1973), losing no digits."""
    at = 0
    for first in range(len(row)):
        lead = row[first]
        grown = triangle[at] + weight * lead * lead
        if grown > 1e-200:
            old, new = triangle[at] / grown, weight * lead / grown
            triangle[at], weight = grown, weight * old
            for column in range(first + 1, len(row)):
                entry, place = row[column], at + column - first
                row[column] = entry - lead * triangle[place]
                triangle[place] = old * triangle[place] + new * entry
        at += len(row) - first


@inner_kernel
def _read(state: Floats, constants: Floats, reading: float) -> None:
    age = state[STATE.age]
    if state[STATE.count] and state[STATE.step_unseen]:
        # A service unlike any that the fit saw must not be taken for wear.
        surprise = reading - state[STATE.reading] - constants[CONST.usual_change]
        if abs(surprise) > constants[CONST.change_limit]:
            state[STATE.lasting_variance] += 100.0 * surprise * surprise
    lasting, both = state[STATE.lasting_variance], state[STATE.covariance]
    own, noise = state[STATE.build_up_variance], constants[CONST.noise] ** 2
    precision = 1.0 / (max(lasting + 2.0 * both + own, 0.0) + noise)
    row = state[ROW_AT:TRIANGLE_AT]
    for column in range(WIDTH):
        error = state[LASTING_AT + column] + state[BUILD_UP_AT + column]
        error -= reading * (column == COLUMN.readings)
        # Columns die away, and arithmetic on denormal numbers is very slow.
        row[column] = error = error if abs(error) > 1e-80 else 0.0
        state[LASTING_AT + column] -= (lasting + both) * precision * error
        state[BUILD_UP_AT + column] -= (own + both) * precision * error
    row[COLUMN.readings] *= -1.0
    _absorb(state[TRIANGLE_AT:STATE_SIZE], row, precision)
    determinant = max(lasting * own - both * both, 0.0)
    state[STATE.lasting_variance] = (determinant + lasting * noise) * precision
    state[STATE.covariance] = (both * noise - determinant) * precision
    state[STATE.build_up_variance] = (determinant + own * noise) * precision
    state[STATE.log_determinant] -= math.log(precision)
    state[STATE.count] += 1.0
    state[STATE.read_at], state[STATE.reading], state[STATE.step_unseen] = age, reading, 0.0
    note_reading(state, age)


@inner_kernel
def _move_to(state: Floats, constants: Floats, age: float) -> None:
    hidden = state[STATE.hidden_age]
    span = max(age - state[STATE.age], 0.0)
    start, is_first = state[STATE.age] + hidden, not state[STATE.started]
    if is_first:
        start, span = constants[CONST.origin], max(age + hidden - constants[CONST.origin], 0.0)
    gain, broken_in = trend(constants, start, span)
    state[LASTING_AT + COLUMN.rate] += gain
    state[LASTING_AT + COLUMN.break_in] += broken_in
    state[STATE.lasting_variance] += constants[CONST.wander] ** 2 * span
    share, variance = growth(constants, span)
    for column in range(WIDTH):
        state[BUILD_UP_AT + column] *= 1.0 - share
    state[BUILD_UP_AT + COLUMN.build_up] += share
    state[STATE.covariance] *= 1.0 - share
    state[STATE.build_up_variance] = state[STATE.build_up_variance] * (1.0 - share) ** 2 + variance
    if is_first:
        _allow_for_past_services(state, constants, span)
        state[STATE.lasting_variance] += _ANY_LEVEL * constants[CONST.noise] ** 2 * (hidden > 0.0)
    state[STATE.started], state[STATE.age] = 1.0, age if is_first else max(age, state[STATE.age])


@inner_kernel
def _allow_for_past_services(state: Floats, constants: Floats, span: float) -> None:
    """A unit that is first seen late has had services of which there is no record."""
    every, spread = constants[CONST.past_interval], constants[CONST.past_spread]
    intervals = span / every
    count = max(intervals - 0.5 * max(1.0 - spread * spread, 0.0), 0.0)
    if count == 0.0:
        return
    doubt, full = min(2.0 * count, 1.0), growth(constants, every)[0]
    left, half = constants[CONST.left], growth(constants, 0.5 * every)[0]
    peak = full / max(1.0 - left * (1.0 - full), 1e-300)
    usual = half + (1.0 - half) * left * peak
    state[LASTING_AT + COLUMN.step] += count
    state[LASTING_AT + COLUMN.build_up] += count * constants[CONST.kept] * peak
    state[BUILD_UP_AT + COLUMN.build_up] = min(state[BUILD_UP_AT + COLUMN.build_up], usual)
    count_variance = doubt * (spread * spread * intervals + 1.0 / 12.0)
    state[STATE.lasting_variance] += count * constants[CONST.step_sd] ** 2
    state[STATE.lasting_variance] += count_variance * constants[CONST.past_step] ** 2
    state[STATE.build_up_variance] += doubt * constants[CONST.past_build_up_sd] ** 2
