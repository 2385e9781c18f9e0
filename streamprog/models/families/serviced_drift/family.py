"""The family for units that are serviced."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from streamprog.arrays import Floats
from streamprog.compiled import kernel
from streamprog.errors import InputError
from streamprog.models.cores import for_each_state
from streamprog.models.families.serviced_drift import filter as kalman
from streamprog.models.families.serviced_drift import passage
from streamprog.models.families.serviced_drift.filter import CONST, STATE
from streamprog.models.families.serviced_drift.parameters import STRUCTURE, ServicedParameters
from streamprog.models.family import Condition, Family, FamilyContext, Kernels, Simulated, Start
from streamprog.models.rul import schedules
from streamprog.models.rul.mixture import mixture_quantiles
from streamprog.models.wiener.clock import TIME_SCALES, ahead, clock_at, rate_moments, time_to_gain
from streamprog.validation import validated

_STEPS_A_LIFE, _LONGEST_SIMULATION = 500, 10


class ServicedDrift(Family):
    """The level is lasting wear, which a service steps, plus a build-up, which it takes away."""

    name = "serviced-drift"
    time_scales = TIME_SCALES
    models_services = True
    channels = 1
    kernels = Kernels(kalman.update, kalman.crossed, passage.tabulate, kalman.service)

    def __init__(self, parameters: Mapping[str, Any], context: FamilyContext) -> None:
        context.check_one_signal(self.name)
        document = validated(ServicedParameters, parameters, f"the parameters of {self.name}")
        self.parameters, self.context = document.model_dump(), context
        for part in ("break_in", "build_up"):
            if self.parameters[part] and self.parameters[f"{part}_time"] is None:
                raise InputError(f'{self.name}: "{part}" needs a "{part}_time".')
        if document.left + document.kept > 1.0 + 1e-9:
            raise InputError(f'{self.name}: "left" and "kept" are shares of one whole.')
        self.constants = constants_of(self.parameters, context)

    def structure(self) -> dict[str, Any]:
        return {name: self.parameters[name] for name in STRUCTURE} | self.context.structure()

    def initial_state(self, start: Start) -> Floats:
        state = np.zeros(kalman.STATE_SIZE)
        state[kalman.LASTING_AT + kalman.COLUMN.new_level] = 1.0
        if start == "unknown age":
            state[STATE.hidden_age] = 0.5 * self.constants[CONST.life]
            state[schedules.RECORD.kind] = schedules.AGE_UNKNOWN
        elif start == "new unit":
            state[STATE.age] = self.constants[CONST.origin]
        return state

    def condition(self, states: Floats) -> Condition:
        level, drift, fleet_drift = for_each_state(_fill_condition, states, self.constants, 3)
        return Condition.degrading(level, self.context.threshold(0), drift, fleet_drift)

    def log_likelihood(self, states: Floats) -> Floats:
        return for_each_state(kalman.fill_log_likelihood, states, self.constants, 1).ravel()

    def posterior(self, state: Floats) -> dict[str, Any]:
        wear = kalman.belief_of(np.array(state), self.constants)
        level, variance = kalman.level_of(wear)
        return {
            "level_mean": level,
            "level_var": variance,
            "drift_mean": wear.rate,
            "drift_var": wear.rr,
            "build_up_mean": wear.build_up,
            "build_up_var": wear.bb,
        }

    def forecast(self, state: Floats, horizons: Floats, probabilities: Floats) -> Floats:
        state, order = np.array(state), np.argsort(horizons)
        delay = state[STATE.age] - state[STATE.read_at]
        spans = np.maximum(np.array(horizons, dtype=np.float64)[order] - delay, 0.0)
        wear = kalman.belief_of(state, self.constants)
        means, variances, _ = passage.paths(state, self.constants, wear, spans, True, math.inf)
        weights = np.full(len(means), 1.0 / len(means))
        bands = mixture_quantiles(weights, means.T, np.sqrt(variances.T), math.inf, probabilities)
        return bands[np.argsort(order)][None]

    def simulate(self, ages: Floats, generator: np.random.Generator) -> Simulated:
        """A unit that is never serviced, since a `Simulated` has no events."""
        from scipy.signal import lfilter

        given = dict(zip(CONST._fields, self.constants.tolist(), strict=False))
        level, rate, size, limit = generator.standard_normal(4)
        size = given["correlation"] * rate + math.sqrt(1.0 - given["correlation"] ** 2) * size
        gap = given["life"] / _STEPS_A_LIFE
        times = given["origin"] + gap * np.arange(_STEPS_A_LIFE * _LONGEST_SIMULATION)
        gains, broken_in = _trends(self.constants, times).T
        shocks = generator.standard_normal((2, len(times))) * (times > times[0])
        share, variance = kalman.growth(self.constants, gap)
        pull = share * (given["build_up"] + given["build_up_sd"] * size) * (times > times[0])
        path = lfilter([1.0], [1.0, share - 1.0], pull + math.sqrt(variance) * shocks[0])
        path += given["new_level"] + given["new_level_sd"] * level + given["break_in"] * broken_in
        path += (given["rate"] + given["rate_sd"] * rate) * gains
        path += given["wander"] * math.sqrt(gap) * shocks[1].cumsum()
        over = path >= given["threshold"] + self.context.spread(0) * limit
        readings = generator.normal(np.interp(ages, times, path), given["noise"])
        return Simulated(readings[:, None], float(times[over.argmax()]) if over.any() else math.inf)

    def shifted(self, rate: float, spread: float, onset: float) -> Family:
        """The build-up follows the rate as far as the two go together in the fleet."""
        old = self.parameters
        shared = old["correlation"] * old["build_up_sd"]
        own = old["build_up_sd"] * math.sqrt(1.0 - old["correlation"] ** 2)
        score = old["rate"] * (rate - 1.0) / old["rate_sd"] if old["rate_sd"] else 0.0
        size_sd = math.hypot(shared * rate * spread, own)
        moved = {
            "rate": old["rate"] * rate,
            "rate_sd": old["rate_sd"] * rate * spread,
            "build_up": old["build_up"] + shared * score,
            "build_up_sd": size_sd,
            "correlation": shared * rate * spread / size_sd if size_sd else 0.0,
        }
        return ServicedDrift(old | moved, self.context)


def constants_of(parameters: Mapping[str, Any], context: FamilyContext) -> Floats:
    kind, theta = float(TIME_SCALES.index(parameters["time_scale"])), parameters["theta"] or 1.0
    origin, life = context.origin()[0], context.typical_life
    if life is None:
        rate, distance = parameters["rate"], context.threshold(0) - parameters["new_level"]
        reaches = rate > 0.0 and 0.0 < distance < math.inf
        life = time_to_gain(clock_at(kind, theta, origin), distance / rate) if reaches else 1.0
    pace, pace_variance = rate_moments(kind, theta, life)
    known = {
        **parameters,
        "time_scale": kind,
        "theta": theta,
        "origin": origin,
        "threshold": context.threshold(0),
        "threshold_variance": context.spread(0) ** 2,
        "life": life,
        "age_doubt": math.sqrt(pace_variance) / pace,
    }
    numbers = [math.inf if known[name] is None else known[name] for name in CONST._fields[:-1]]
    return np.concatenate([numbers, schedules.packed_plan(context.service)])


@kernel
def _fill_condition(states: Floats, constants: Floats, rows: Floats) -> None:
    """The drifts are those of the lasting wear."""
    for unit in range(len(states)):
        state = states[unit]
        wear = kalman.belief_of(state, constants)
        age = max(state[STATE.age] + state[STATE.hidden_age], 1e-3 * constants[CONST.life])
        pace = ahead(clock_at(constants[CONST.time_scale], constants[CONST.theta], age), 0.0)[1]
        rows[unit, 0] = wear.lasting + wear.build_up if state[STATE.count] else math.nan
        rows[unit, 1], rows[unit, 2] = wear.rate * pace, constants[CONST.rate] * pace


@kernel
def _trends(constants: Floats, ages: Floats) -> Floats:
    trends = np.empty((len(ages), 2))
    for index, age in enumerate(ages):
        trends[index, 0], trends[index, 1] = kalman.trend(constants, ages[0], age - ages[0])
    return trends
