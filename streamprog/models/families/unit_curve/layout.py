"""Where the kernels find things in a unit's state and in the constants."""

import numpy as np

from streamprog.arrays import Floats
from streamprog.compiled import hot_kernel
from streamprog.models.families.unit_curve.population import CurveGrid, Population

# A state regresses each channel on a constant and on the curve of every node. Readings, constant
# and curves all pass through one Kalman filter, which removes the wander; with no wander its
# gain is 0 and the sums are the ordinary centred ones.
(
    AGE_UNKNOWN,
    AGE,
    READINGS,
    FILTER_VARIANCE,
    FILTERED_CONSTANT,
    WEIGHT,
    LOG_DETERMINANT,
    BEST_NODE,
    STATE_HEADER,
) = range(9)
FILTERED, MEAN, SQUARES, PRODUCTS = range(4)
"""Rows after the header: three a channel long, then those three and the products a node long."""

# A prior, which is a packed Population: these numbers, the noise, the rates and then the modes.
CHANNELS, NODES, MODES, SHAPE, WANDER, LOG_NOISE, MODE_SIZE, NOISE = range(8)
# A mode: these numbers, then vectors over (starts, amplitudes), then a log weight for each node.
THRESHOLD, THRESHOLD_VARIANCE, CENTRAL_NODE, MODE_HEADER = range(4)
MEAN_AT_FIRST_NODE, MEAN_STEP, START_INDEX, WITH_START_INDEX, WITH_AMPLITUDE_INDEX = range(5)
COVARIANCE = 5


def state_size(grid: CurveGrid) -> int:
    return STATE_HEADER + PRODUCTS * grid.channels + (PRODUCTS + grid.channels) * grid.nodes


def pack(known_age: Population, unknown_age: Population | None = None) -> Floats:
    """The constants: where the prior for an unknown age starts, then both priors."""
    first = _prior(known_age)
    if unknown_age is None:
        return np.concatenate([[1.0], first])
    return np.concatenate([[1.0 + len(first)], first, _prior(unknown_age)])


def _prior(population: Population) -> Floats:
    grid, count = population.grid, len(population.shares)
    indexes, levels, spreads = population.failure
    slopes, covariances = population.given_rate()
    offsets = grid.log_rates[0] - population.means[:, :1]
    log_weights = population.log_node_weights()
    blank = np.zeros_like(indexes)
    both_indexes = [np.hstack([indexes, blank]), np.hstack([blank, indexes])]
    modes = np.column_stack(
        [
            levels,
            spreads**2,
            log_weights.argmax(axis=1),
            population.means[:, 1:] + slopes * offsets,
            slopes * grid.spacing,
            both_indexes[0],
            *(np.einsum("mij,mj->mi", covariances, index) for index in both_indexes),
            covariances.reshape(count, -1),
            log_weights + np.log(population.shares)[:, None],
        ]
    )
    log_noise = np.log(population.noise).sum()
    header = [grid.channels, grid.nodes, count, grid.shape, grid.wander, log_noise, modes.shape[1]]
    # Rates are kept relative to the first, whose power could overflow on a fine enough clock.
    powers = np.exp(grid.shape * (grid.log_rates - grid.log_rates[0]))
    return np.concatenate([header, population.noise, grid.rates[:1], powers, modes.ravel()])


@hot_kernel
def prior_start(state: Floats, constants: Floats) -> int:
    return int(constants[0]) if state[AGE_UNKNOWN] else 1


@hot_kernel
def first_exponent(prior: Floats, age: float) -> float:
    """(rate * age)^shape at the first node."""
    return float((prior[NOISE + int(prior[CHANNELS])] * max(age, 0.0)) ** prior[SHAPE])


@hot_kernel
def exponent_ratio(prior: Floats, node: int) -> float:
    """A node's exponent as a multiple of the first's."""
    return float(prior[NOISE + int(prior[CHANNELS]) + 1 + node])


@hot_kernel
def mode_start(prior: Floats, number: int) -> int:
    return int(NOISE + prior[CHANNELS] + 1 + prior[NODES] + number * prior[MODE_SIZE])


@hot_kernel
def at_channel(prior: Floats, row: int, channel: int) -> int:
    return STATE_HEADER + row * int(prior[CHANNELS]) + channel


@hot_kernel
def at_node(prior: Floats, row: int, node: int) -> int:
    return STATE_HEADER + PRODUCTS * int(prior[CHANNELS]) + row * int(prior[NODES]) + node
