"""Taking a reading into a state. Nothing stored depends on the population's prior."""

import math
from collections.abc import Sequence

import numpy as np

from streamprog.arrays import Floats, Ints
from streamprog.compiled import copy, hot_kernel, inner_kernel, kernel, lean_kernel
from streamprog.models import lanes
from streamprog.models.families.unit_curve import layout
from streamprog.models.families.unit_curve.layout import PRIOR, ROW, STATE, at_channel, at_node
from streamprog.models.families.unit_curve.population import MAX_EXPONENT, CurveGrid, Population
from streamprog.models.lanes import LANES, Lanes
from streamprog.readings.history import History

_ANY_STEP = 1e8
"""A variance, over the noise's, that leaves the size of a service's step to the readings."""


@hot_kernel
def curves_of(exponents: Lanes) -> Lanes:
    return lanes.exp_less(lanes.minimum(exponents, MAX_EXPONENT), 1.0)


@kernel
def update(state: Floats, constants: Floats, age: float, values: Floats) -> float:
    prior = constants[layout.prior_start(state, constants) :]
    return _update(state, prior, age, values, np.empty(int(prior[PRIOR.nodes]) + LANES))


@lean_kernel
def service(state: Floats, constants: Floats, age: float, values: Floats) -> float:
    """The step joins the wander, and so leaves the unit's curve alone."""
    prior = constants[layout.prior_start(state, constants) :]
    if state[STATE.readings] == 0.0:
        return 0.0
    if math.isnan(age):
        state[STATE.filter_variance] += _ANY_STEP
        return 0.0
    for channel in range(int(prior[PRIOR.channels])):
        state[at_channel(prior, ROW.filtered, channel)] += values[channel]
    return 0.0


@inner_kernel
def _update(state: Floats, prior: Floats, age: float, values: Floats, scratch: Floats) -> float:
    """A reading that lacks a channel is skipped: all channels share one regression."""
    channels = int(prior[PRIOR.channels])
    for channel in range(channels):
        if math.isnan(values[channel]):
            return math.nan
    variance = state[STATE.filter_variance] + prior[PRIOR.wander] * max(age - state[STATE.age], 0.0)
    precision = 1.0 / (1.0 + variance)
    gain = variance * precision
    constant = 1.0 - state[STATE.filtered_constant]
    weight = state[STATE.weight] + constant * constant * precision
    # Running form: subtracting raw sums of squares loses every digit on long histories.
    to_mean, to_squares = constant * precision / weight, precision * state[STATE.weight] / weight

    departures, exponent = scratch[:-LANES], layout.first_exponent(prior, age)
    for node in range(0, len(departures), LANES):
        # Lanes past the last node read the first mode, and land in the spare end of `scratch`.
        ratios = lanes.load(prior, layout.ratios_start(prior) + node)
        lanes.store(scratch, node, curves_of(exponent * ratios))
    filtered, means = state[at_node(prior, ROW.filtered, 0) :], state[at_node(prior, ROW.mean, 0) :]
    for node in range(len(departures)):
        innovation = departures[node] - filtered[node]
        filtered[node] += gain * innovation
        departures[node] = innovation - constant * means[node]
        means[node] += to_mean * departures[node]

    best, squares = int(state[STATE.best_node]), state[at_node(prior, ROW.squares, 0) :]
    leverage, error = departures[best] / squares[best], 0.0
    for channel in range(channels):
        innovation = values[channel] - state[at_channel(prior, ROW.filtered, channel)]
        departure = innovation - constant * state[at_channel(prior, ROW.mean, channel)]
        state[at_channel(prior, ROW.filtered, channel)] += gain * innovation
        state[at_channel(prior, ROW.mean, channel)] += to_mean * departure
        state[at_channel(prior, ROW.squares, channel)] += to_squares * departure * departure
        products = state[at_node(prior, ROW.products + channel, 0) :]
        error += (departure - leverage * products[best]) / math.sqrt(prior[PRIOR.noise + channel])
        for node in range(len(departures)):
            products[node] += to_squares * departure * departures[node]
    error /= math.sqrt(channels * (1.0 / to_squares + leverage * departures[best]))
    for node in range(len(departures)):
        squares[node] += to_squares * departures[node] * departures[node]

    state[STATE.age], state[STATE.weight], state[STATE.filter_variance] = age, weight, gain
    state[STATE.readings] += 1.0
    state[STATE.filtered_constant] += gain * constant
    state[STATE.log_determinant] += math.log1p(variance)
    state[STATE.best_node] = _best_node(state, prior, departures)
    # The error is against the unit's own least-squares curve: the posterior would cost 30 times
    # as much. That curve has three unknowns.
    return error if state[STATE.readings] > 3.0 else math.nan


@hot_kernel
def _best_node(state: Floats, prior: Floats, explained: Floats) -> int:
    squares = state[at_node(prior, ROW.squares, 0) :]
    for node in range(len(explained)):
        explained[node] = 0.0
    for channel in range(int(prior[PRIOR.channels])):
        products = state[at_node(prior, ROW.products + channel, 0) :]
        for node in range(len(explained)):
            explained[node] += products[node] * products[node]
    for node in range(len(explained)):
        explained[node] /= squares[node]
    best, most = len(explained) // 2, 0.0
    if state[STATE.readings] > 2.0:
        for node in range(len(explained)):
            if explained[node] > most:
                best, most = node, explained[node]
    return best


def states_of(grid: CurveGrid, histories: Sequence[History], stops: Sequence[Ints] = ()) -> Floats:
    """Each history's final state; or its states after each of its rising `stops` readings."""
    size = 1 + 2 * grid.channels
    # Any population on this grid gives the same states.
    dummy = Population(
        grid, np.ones(grid.channels), np.ones(1), np.zeros((1, size)), np.eye(size)[None]
    )
    constants = layout.pack(dummy)
    stops = stops or [np.array([len(life.ages)]) for life in histories]
    states, first = np.zeros((sum(map(len, stops)), layout.state_size(grid))), 0
    for life, counts in zip(histories, stops, strict=True):
        ages, values = np.array(life.ages, float), np.array(life.values, float, order="C")
        _run(constants, ages, values, counts, states[first : first + len(counts)])
        first += len(counts)
    return states


@kernel
def _run(constants: Floats, ages: Floats, values: Floats, stops: Ints, states: Floats) -> None:
    state, done = np.zeros(states.shape[1]), 0
    for row, stop in enumerate(stops):
        for reading in range(done, stop):
            update(state, constants, ages[reading], values[reading])
        done = stop
        copy(state, states[row])
