"""The state, the constants and the compiled steps of the `lifetime` family."""

import math

from streamprog.arrays import Floats, fields
from streamprog.compiled import inner_kernel, lean_kernel
from streamprog.models.rul import tabulation
from streamprog.models.rul.special import LOG_TWO_PI, normal_cdf

STATE = fields("age", "age_known", "has_level", "level", "entered_at")
CONST = fields("lognormal", "scale", "shape", "oldest", "threshold")
"""`oldest` is the greatest age that a unit of unknown age is taken to have had when first seen."""
_HIDDEN_AGES = 48


@lean_kernel
def update(state: Floats, constants: Floats, age: float, values: Floats) -> float:
    if not state[STATE.has_level]:
        state[STATE.entered_at] = age
    state[STATE.age], state[STATE.level], state[STATE.has_level] = age, values[0], 1.0
    return math.nan


@lean_kernel
def service(state: Floats, constants: Floats, age: float, values: Floats) -> float:
    return 0.0


@lean_kernel
def crossed(state: Floats, constants: Floats, _: float, __: Floats) -> float:
    return (
        1.0 if state[STATE.has_level] and state[STATE.level] >= constants[CONST.threshold] else 0.0
    )


@lean_kernel
def tabulate(state: Floats, constants: Floats, resolution: float, table: Floats) -> float:
    if crossed(state, constants, 0.0, table):
        return tabulation.mark_failed(table)
    age, known = max(state[STATE.age], 0.0), state[STATE.age_known]
    survived, centre = log_survival(constants, age, known), constants[CONST.scale]
    for _ in range(60):
        if survived - log_survival(constants, age + centre, known) < 2.0:
            break
        centre *= 0.5
    tabulation.open_table(table, resolution, centre, 1.0, tabulation.FROM_CDF)
    while tabulation.unfinished(table):
        later = log_survival(constants, age + tabulation.next_horizon(table), known)
        tabulation.put(table, -math.expm1(later - survived))
    return 0.0


@lean_kernel
def log_survival(constants: Floats, age: float, known: float) -> float:
    """Up to a constant. An unknown age at the first reading is as likely as it is to be reached."""
    if known:
        return _log_survival(constants, age)
    step = constants[CONST.oldest] / _HIDDEN_AGES
    largest, total = _log_survival(constants, age + 0.5 * step), 0.0
    for index in range(_HIDDEN_AGES):
        total += math.exp(_log_survival(constants, age + (index + 0.5) * step) - largest)
    return largest + math.log(total)


@inner_kernel
def _log_survival(constants: Floats, age: float) -> float:
    score = float(constants[CONST.shape]) * math.log(age / constants[CONST.scale])
    if not constants[CONST.lognormal]:
        return -math.exp(score) if score < 600.0 else -math.exp(600.0) * (score - 599.0)
    if score > 30.0:
        return -0.5 * (score * score + LOG_TWO_PI) - math.log(score + 1.0 / score)
    return math.log(normal_cdf(-score)) if score > 0.0 else math.log1p(-normal_cdf(score))
