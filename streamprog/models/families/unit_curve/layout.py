"""Where the kernels find things in a unit's state and in the constants."""

import numpy as np

from streamprog.arrays import Floats, fields
from streamprog.compiled import hot_kernel
from streamprog.models.families.unit_curve.population import CurveGrid, Population

# A state regresses each channel on a constant and on the curve of every node. Readings, constant
# and curves all pass through one Kalman filter, which removes the wander; with no wander its
# gain is 0 and the sums are the ordinary centred ones.
_FILTER = ("filter_variance", "filtered_constant", "weight", "log_determinant")
STATE = fields("age_unknown", "age", "readings", *_FILTER, "best_node")
ROW = fields("filtered", "mean", "squares", "products")
"""After `STATE`: the first three with an entry for each channel, then with one for each node, and
then for each channel a row of products with an entry for each node."""

PRIOR = fields("channels", "nodes", "modes", "shape", "wander", "log_noise", "mode_size", "noise")
"""A packed Population. Each channel's noise is followed by the rates, and then by the modes."""
MODE = fields("threshold", "threshold_variance", "central_node")
VECTOR = fields(
    "first_mean", "mean_step", "start_index", "with_start", "with_amplitude", "covariance"
)
"""After `MODE`, over (starts, amplitudes): the mean at the first node and its step to the next, the
index's weights, the covariances with the index of the starts and of the amplitudes, and the rows of
the covariance matrix. A log weight for each node ends the mode."""


def state_size(grid: CurveGrid) -> int:
    return int(STATE.end + ROW.products * (grid.channels + grid.nodes) + grid.channels * grid.nodes)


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
    return int(constants[0]) if state[STATE.age_unknown] else 1


@hot_kernel
def first_exponent(prior: Floats, age: float) -> float:
    """(rate * age)^shape at the first node."""
    first_rate = prior[PRIOR.noise + int(prior[PRIOR.channels])]
    return float((first_rate * max(age, 0.0)) ** prior[PRIOR.shape])


@hot_kernel
def ratios_start(prior: Floats) -> int:
    return int(PRIOR.noise + prior[PRIOR.channels] + 1)


@hot_kernel
def exponent_ratio(prior: Floats, node: int) -> float:
    """A node's exponent as a multiple of the first's."""
    return float(prior[ratios_start(prior) + node])


@hot_kernel
def mode_start(prior: Floats, number: int) -> int:
    return ratios_start(prior) + int(prior[PRIOR.nodes] + number * prior[PRIOR.mode_size])


@hot_kernel
def at_channel(prior: Floats, row: int, channel: int) -> int:
    return int(STATE.end + row * int(prior[PRIOR.channels]) + channel)


@hot_kernel
def at_node(prior: Floats, row: int, node: int) -> int:
    return at_channel(prior, ROW.products, 0) + row * int(prior[PRIOR.nodes]) + node
