"""Future services in the RUL of a family that knows only steps that have happened.

The family's own RUL is tabulated for a few shifts of the level. Under a schedule, the unit has
failed by a horizon if it would have with the steps made until then, or until some earlier time.
"""

import math
from typing import Any

import numpy as np

from streamprog.arrays import Floats, fields
from streamprog.compiled import address_of, call_step, inner_kernel, kernel, lean_kernel
from streamprog.models.family import Condition, Family, Kernels, Simulated, Start
from streamprog.models.rul import schedules
from streamprog.models.rul.schedules import CERTAIN, PLAN, PLAN_SIZE, RECORD
from streamprog.models.rul.special import normal_cdf
from streamprog.models.rul.table import FAST, TABLE_SIZE, quantile_and_slope

STATE = fields("read_at", after=RECORD)
CONST = fields(*Kernels._fields, "step", "step_sd", "spacing", "life", after=PLAN_SIZE)
"""In both, the wrapped family's own part follows."""

_SCORES, _SCORE_GAP = 19, 0.5
"""A table is kept as its quantiles at so many normal scores about 0."""
_MIDDLE = 40
"""Shifts are tabulated at nodes either side of this one, ever further apart."""
_EVEN_NODES = 4.0
_NEVER = 1e100


def with_future_services(family: Family) -> Family:
    """The family as it is, unless it has one level and threshold and no services of its own."""
    one_limit = family.channels == 1 and not family.learns_threshold
    suits = one_limit and not (family.inner or family.models_services)
    return FutureServices(family) if suits else family


class FutureServices(Family):
    """Wraps a family of one channel whose context has `service`."""

    models_services = True

    def __init__(self, family: Family) -> None:
        self._family, self.context, self.parameters = family, family.context, family.parameters
        self.name, self.covariates, self.channels = family.name, family.covariates, 1  # type: ignore[misc]
        self.kernels = Kernels(_update, _crossed, _tabulate, _service)
        assert self.context.service is not None
        (step,), (step_sd,), every, *_ = self.context.service
        distance = self.context.threshold(0) - self.context.origin()[1]
        spacing = max(abs(step), step_sd, 0.1 * distance if self.context.typical_level else 0.0)
        life = self.context.typical_life or 10.0 * (every or 1.0)
        own = [*map(address_of, family.kernels), step, step_sd, spacing, life]
        self.constants = np.r_[schedules.packed_plan(self.context.service), own, family.constants]

    def structure(self) -> dict[str, Any]:
        return self._family.structure() | {"service": True}

    def initial_state(self, start: Start) -> Floats:
        own = np.zeros(STATE.end)
        own[RECORD.kind] = schedules.AGE_UNKNOWN if start == "unknown age" else schedules.UNREAD
        return np.concatenate([own, self._family.initial_state(start)])

    def condition(self, states: Floats) -> Condition:
        return self._family.condition(states[:, STATE.end :])

    def log_likelihood(self, states: Floats) -> Floats:
        return self._family.log_likelihood(states[:, STATE.end :])

    def posterior(self, state: Floats) -> dict[str, Any]:
        return self._family.posterior(state[STATE.end :])

    def forecast(self, state: Floats, horizons: Floats, probabilities: Floats) -> Floats:
        """The family's band, moved by the steps' mean and widened by their spread."""
        from scipy.special import ndtri

        bands = self._family.forecast(state[STATE.end :], horizons, np.r_[0.5, probabilities])
        counts = _counts(np.array(state), self.constants, np.array(horizons, dtype=np.float64))
        step, step_sd = self.constants[[CONST.step, CONST.step_sd]]
        deviations = np.sqrt(counts.var(axis=0) * step**2 + counts.mean(axis=0) * step_sd**2)
        median, scores = bands[..., :1], ndtri(probabilities)
        reach = np.hypot(bands[..., 1:] - median, np.outer(deviations, scores))
        moved: Floats = median + step * counts.mean(axis=0)[:, None] + np.sign(scores) * reach
        return moved

    def simulate(self, ages: Floats, generator: np.random.Generator) -> Simulated:
        return self._family.simulate(ages, generator)

    def shifted(self, rate: float, spread: float, onset: float) -> Family:
        return FutureServices(self._family.shifted(rate, spread, onset))

    def unwrapped(self, states: Floats) -> tuple[Family, Floats]:
        return self._family, states[..., STATE.end :]

    def with_covariate_mean(self, mean: float) -> Family:
        return FutureServices(self._family.with_covariate_mean(mean))


@inner_kernel
def _call(which: int, state: Floats, constants: Floats, number: float, values: Floats) -> float:
    address = int(constants[which])
    return call_step(address, state[STATE.end :], constants[CONST.end :], number, values)


@lean_kernel
def _update(state: Floats, constants: Floats, age: float, values: Floats) -> float:
    schedules.note_reading(state, age)
    state[STATE.read_at] = age
    return _call(CONST.update, state, constants, age, values)


@lean_kernel
def _crossed(state: Floats, constants: Floats, age: float, values: Floats) -> float:
    return _call(CONST.crossed, state, constants, age, values)


@lean_kernel
def _service(state: Floats, constants: Floats, age: float, values: Floats) -> float:
    if not math.isnan(age):
        schedules.note_service(state, age)
    return _call(CONST.service, state, constants, age, values)


@kernel
def _tabulate(state: Floats, constants: Floats, resolution: float, table: Floats) -> float:
    no_steps = constants[CONST.step] == 0.0 and constants[CONST.step_sd] == 0.0
    if no_steps or constants[PLAN.every] == math.inf or _crossed(state, constants, 0.0, table[:0]):
        return _call(CONST.tabulate, state, constants, resolution, table)
    nodes = np.empty((2 * _MIDDLE + 1, _SCORES))
    nodes[:, 0] = math.nan
    coarse = schedules.coarse_horizons(constants[CONST.life])
    horizons = schedules.finer_horizons(coarse, _scores(state, constants, nodes, coarse, False))
    scores = _scores(state, constants, nodes, horizons, True)
    schedules.write_table(table, horizons, scores, -math.inf, 0.0)
    return 0.0


@kernel
def _scores(
    state: Floats, constants: Floats, nodes: Floats, horizons: Floats, fine: bool
) -> Floats:
    scores = np.empty((schedules.schedule_count(constants, fine), len(horizons)))
    quantiles, table = np.empty(_SCORES), np.empty(TABLE_SIZE)
    for row in range(len(scores)):
        schedule = schedules.schedule_at(constants, row, fine)
        due, every = _opening(state, constants, schedule)
        spread = constants[CONST.step_sd] * schedules.size_score(constants, schedule)
        _fill_quantiles(state, constants, nodes, table, 0.0, quantiles)
        count, followed, highest = 0.0, 0, -1e3
        for index, horizon in enumerate(horizons):
            while due <= horizon and highest < CERTAIN:
                highest = max(highest, _score(quantiles, due))
                skip = schedules.skipped(due, horizon, every)
                count, due = count + skip + 1.0, due + skip * every
                shift = count * constants[CONST.step] + math.sqrt(count) * spread
                _fill_quantiles(state, constants, nodes, table, shift, quantiles)
                due += every * schedules.interval(constants, schedule, followed)
                followed += 1
            if highest < CERTAIN:
                highest = max(highest, _score(quantiles, horizon))
            scores[row, index] = highest
    return scores


@kernel
def _counts(state: Floats, constants: Floats, horizons: Floats) -> Floats:
    """About how many services each schedule has by each horizon."""
    counts = np.zeros((schedules.schedule_count(constants, True), len(horizons)))
    for schedule in range(len(counts)):
        due, every = _opening(state, constants, schedule)
        for index, horizon in enumerate(horizons):
            if due <= horizon:
                counts[schedule, index] = 1.0 + np.floor((horizon - due) / every)
    return counts


@inner_kernel
def _opening(state: Floats, constants: Floats, schedule: int) -> tuple[float, float]:
    """The wait counts from the last reading, and a service may have come since."""
    age = max(state[STATE.read_at], state[RECORD.since])
    wait, every = schedules.opening(state, constants, schedule, age)
    return wait + age - state[STATE.read_at], every


@inner_kernel
def _score(quantiles: Floats, horizon: float) -> float:
    """The normal score of the chance of failing by the horizon."""
    place = schedules.place_among(quantiles, horizon)
    if horizon < quantiles[0]:
        place = (horizon - quantiles[0]) / max(quantiles[1] - quantiles[0], 1e-300)
        place = min(place, -4.0 * (1.0 - horizon / quantiles[0]))
    elif horizon >= quantiles[-1]:
        return CERTAIN
    return max(_SCORE_GAP * (place - _SCORES // 2), -1e3)


@kernel
def _fill_quantiles(
    state: Floats, constants: Floats, nodes: Floats, table: Floats, shift: float, quantiles: Floats
) -> None:
    """The family's quantiles with its level shifted, interpolated between two nodes."""
    unit = _EVEN_NODES * constants[CONST.spacing]
    place = min(max(_EVEN_NODES * math.asinh(shift / unit), -_MIDDLE), _MIDDLE - 1.0)
    below = int(np.floor(place))
    low, high = unit * math.sinh(below / _EVEN_NODES), unit * math.sinh((below + 1) / _EVEN_NODES)
    share = min(max((shift - low) / (high - low), 0.0), 1.0)
    quantiles[:] = 0.0
    for node, level, weight in ((below, low, 1.0 - share), (below + 1, high, share)):
        own = nodes[_MIDDLE + node]
        if weight and math.isnan(own[0]):
            moved = state.copy()
            if node:
                table[0] = level
                _call(CONST.service, moved, constants, state[STATE.read_at], table[:1])
            _call(CONST.tabulate, moved, constants, FAST, table)
            for index in range(_SCORES):
                chance = normal_cdf(_SCORE_GAP * (index - _SCORES // 2))
                own[index] = min(quantile_and_slope(table, chance)[0], _NEVER)
        for index in range(_SCORES if weight else 0):
            quantiles[index] += weight * own[index]
