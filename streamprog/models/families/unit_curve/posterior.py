"""A unit's posterior as a mixture: one normal component for each mode and node that matters."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from streamprog.arrays import Floats, Ints
from streamprog.compiled import inner_kernel, kernel, lean_kernel
from streamprog.models.families.unit_curve.layout import (
    AGE,
    BEST_NODE,
    CENTRAL_NODE,
    CHANNELS,
    FILTER_VARIANCE,
    FILTERED_CONSTANT,
    MODES,
    NODES,
    PRODUCTS,
    STATE_HEADER,
    exponent_ratio,
    first_exponent,
    mode_start,
    prior_start,
)
from streamprog.models.families.unit_curve.population import Population
from streamprog.models.families.unit_curve.regression import (
    WORK_COLUMNS,
    WORK_ROWS,
    index_now,
    log_weight,
    write_moments,
)
from streamprog.models.families.unit_curve.state import curve_of

# The columns of a component. The last six are those of `regression.Index`.
MODE, NODE, SHARE, CURVE, LEVEL, AMPLITUDE, LEVEL_VARIANCE, COVARIANCE = range(8)
AMPLITUDE_VARIANCE, WANDER_SCALE, COLUMNS = range(8, 11)

SHALLOW = 9.0
"""How far below the heaviest component's log weight a quick search stops."""
EXHAUSTIVE = math.inf
_CHUNK_COMPONENTS = 60_000


@kernel
def weigh(state: Floats, prior: Floats, depth: float) -> tuple[Floats, float]:
    """The components, one a row, and the log likelihood."""
    rows = np.empty((int(prior[MODES] * prior[NODES]), COLUMNS))
    count, top = _search(state, prior, depth, np.empty((WORK_ROWS, WORK_COLUMNS)), rows)
    kept, total = 0, 0.0
    for row in range(count):
        if rows[row, SHARE] >= top - depth:
            rows[row, SHARE] = math.exp(rows[row, SHARE] - top)
            total += rows[row, SHARE]
            for column in range(COLUMNS):
                rows[kept, column] = rows[row, column]
            kept += 1
    for row in range(kept):
        rows[row, SHARE] /= total
    return rows[:kept], top + math.log(total)


@inner_kernel
def _search(
    state: Floats, prior: Floats, depth: float, work: Floats, rows: Floats
) -> tuple[int, float]:
    """Walk each mode's nodes outwards from a good one, until they are negligible and falling."""
    count, top, exponent = 0, -math.inf, first_exponent(prior, state[AGE])
    for number in range(int(prior[MODES])):
        mode = prior[mode_start(prior, number) :]
        start, own = int(mode[CENTRAL_NODE]), int(state[BEST_NODE])
        first = log_weight(state, prior, mode, start, work)
        if log_weight(state, prior, mode, own, work) > first:
            start = own
        for step in (1, -1):
            node, last = (start, -math.inf) if step == 1 else (start - 1, first)
            while 0 <= node < prior[NODES]:
                weight = log_weight(state, prior, mode, node, work)
                first = weight if node == start else first
                if weight >= top - depth:
                    top, row = max(top, weight), rows[count]
                    row[MODE], row[NODE], row[SHARE] = number, node, weight
                    row[CURVE] = curve_of(exponent * exponent_ratio(prior, node))
                    index = index_now(state, prior, mode, node, row[CURVE], work)
                    for column, value in enumerate(index):
                        row[LEVEL + column] = value
                    count += 1
                elif weight < last:
                    break
                node, last = node + step, weight
    return count, top


class Mixtures(NamedTuple):
    """The posteriors of several units."""

    states: Floats
    units: Ints
    """For each component, its row in `states`."""
    components: Floats
    log_likelihoods: Floats

    @property
    def modes(self) -> Ints:
        return self.components[:, MODE].astype(np.int64)

    @property
    def nodes(self) -> Ints:
        return self.components[:, NODE].astype(np.int64)

    @property
    def shares(self) -> Floats:
        return self.components[:, SHARE]

    def mean(self, values: Floats) -> Floats:
        """Each unit's posterior mean of something that is known for each component."""
        return np.bincount(self.units, self.shares * values, len(self.states)).astype(np.float64)


def mixtures(states: Floats, constants: Floats, depth: float = SHALLOW) -> Iterator[Mixtures]:
    """The posteriors of `states`, in order, a chunk at a time so that memory stays bounded."""
    priors = (constants[1:], constants[int(constants[0]) :])
    most = int(max(prior[MODES] * prior[NODES] for prior in priors))
    first = 0
    while first < len(states):
        chunk = np.array(states[first : first + 512], dtype=np.float64, order="C")
        units = np.empty(_CHUNK_COMPONENTS + most, dtype=np.int64)
        components, totals = np.empty((len(units), COLUMNS)), np.empty(len(chunk))
        done, count = _weigh_each(chunk, constants, depth, units, components, totals)
        yield Mixtures(chunk[:done], units[:count], components[:count], totals[:done])
        first += done


@kernel
def _weigh_each(
    states: Floats, constants: Floats, depth: float, units: Ints, components: Floats, totals: Floats
) -> tuple[int, int]:
    done = count = 0
    while done < len(states) and count < _CHUNK_COMPONENTS:
        rows, totals[done] = weigh(
            states[done], constants[prior_start(states[done], constants) :], depth
        )
        for row in range(len(rows)):
            units[count] = done
            for column in range(COLUMNS):
                components[count, column] = rows[row, column]
            count += 1
        done += 1
    return done, count


class Moments(NamedTuple):
    """For each component, the posterior of (starts, amplitudes)."""

    means: Floats
    covariances: Floats
    noise_squares: Floats
    """Each channel's expected sum of squared noise."""


def moments(mixture: Mixtures, constants: Floats) -> Moments:
    size = 2 * int(constants[1 + CHANNELS])
    out = np.empty((len(mixture.units), size + 2, size))
    work = np.empty((WORK_ROWS, WORK_COLUMNS))
    _write_each(mixture.states, constants, mixture.units, mixture.components, work, out)
    return Moments(out[:, size], out[:, :size], out[:, size + 1, : size // 2])


@lean_kernel
def _write_each(
    states: Floats, constants: Floats, units: Ints, components: Floats, work: Floats, out: Floats
) -> None:
    for row, unit in enumerate(units):
        prior = constants[prior_start(states[unit], constants) :]
        mode, node = (
            prior[mode_start(prior, int(components[row, MODE])) :],
            int(components[row, NODE]),
        )
        log_weight(states[unit], prior, mode, node, work)
        write_moments(states[unit], prior, mode, node, work, out[row])


def levels_at(
    mixture: Mixtures, posterior: Moments, population: Population, ages: Floats
) -> tuple[Floats, Floats]:
    """For each component, the mean and covariance of the true levels at its unit's later age."""
    grid, states, units, nodes = population.grid, mixture.states, mixture.units, mixture.nodes
    filtered_curves = states[units, STATE_HEADER + PRODUCTS * grid.channels + nodes]
    of_start = 1.0 - states[units, FILTERED_CONSTANT]
    of_amplitude = grid.curve(grid.log_rates[nodes], ages[units]) - filtered_curves
    identity = np.eye(grid.channels)
    loadings = np.concatenate([of[:, None, None] * identity for of in (of_start, of_amplitude)], 2)
    filtered = states[units, STATE_HEADER : STATE_HEADER + grid.channels]
    wandered = (states[:, FILTER_VARIANCE] + grid.wander * (ages - states[:, AGE]))[units]
    covariances = loadings @ posterior.covariances @ loadings.transpose(0, 2, 1)
    covariances += wandered[:, None, None] * np.diag(population.noise)
    return filtered + np.einsum("cij,cj->ci", loadings, posterior.means), covariances
