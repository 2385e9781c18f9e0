"""A unit's posterior as a mixture: one normal component for each mode and node that matters."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from streamprog.arrays import Floats, Ints, fields
from streamprog.compiled import hot_kernel, inner_kernel, kernel
from streamprog.models import lanes
from streamprog.models.families.unit_curve import layout, regression
from streamprog.models.families.unit_curve.layout import MODE, PRIOR, ROW, STATE
from streamprog.models.families.unit_curve.population import MAX_EXPONENT, Population
from streamprog.models.families.unit_curve.regression import Index
from streamprog.models.lanes import LANES, Lanes

COLUMN = fields("mode", "node", "share", "curve", *Index._fields)
"""The columns of a component's row."""

SHALLOW = 9.0
"""How far below the heaviest component's log weight a quick search stops."""
EXHAUSTIVE = math.inf
_CHUNK_COMPONENTS = 60_000


@kernel
def components_of(state: Floats, prior: Floats, depth: float) -> tuple[Floats, float]:
    """The components, one a row, and the log likelihood."""
    rows = np.empty((int(prior[PRIOR.modes] * prior[PRIOR.nodes]), COLUMN.end))
    blocks = np.empty((int(prior[PRIOR.nodes]) // LANES + 1, COLUMN.end * LANES))
    count, top = _search(state, prior, depth, regression.new_work(), blocks, rows)
    return rows[: _weigh(rows[:count], top - depth, top, blocks[0])], top + math.log(blocks[0, 0])


@hot_kernel
def curves_of(exponents: Lanes) -> Lanes:
    return lanes.exp_less(lanes.minimum(exponents, MAX_EXPONENT), 1.0)


@inner_kernel
def _weigh(rows: Floats, floor: float, top: float, total: Floats) -> int:
    """Keep the rows from `floor` up, with shares for log weights, and write the weights' total."""
    kept, total[0] = 0, 0.0
    for row in range(len(rows)):
        if rows[row, COLUMN.share] >= floor:
            rows[row, COLUMN.share] = math.exp(rows[row, COLUMN.share] - top)
            total[0] += rows[row, COLUMN.share]
            for column in range(COLUMN.end if kept < row else 0):
                rows[kept, column] = rows[row, column]
            kept += 1
    for row in range(kept):
        rows[row, COLUMN.share] /= total[0]
    return kept


@inner_kernel
def _search(
    state: Floats, prior: Floats, depth: float, work: Floats, blocks: Floats, rows: Floats
) -> tuple[int, float]:
    """Visit each mode's nodes outwards from a likely one, until weights are tiny and falling."""
    count, top, exponent = 0, -math.inf, layout.first_exponent(prior, state[STATE.age])
    for block in range(len(blocks)):
        blocks[block, COLUMN.mode] = -1.0
    for number in range(int(prior[PRIOR.modes])):
        unit = (state, prior, number, exponent, work, blocks)
        start = int(prior[layout.mode_start(prior, number) + MODE.central_node])
        own = int(state[STATE.best_node])
        at_own = _weight_of(own, top - depth, unit)
        first = _weight_of(start, max(top, at_own) - depth, unit)
        start = own if at_own > first else start
        for step in (1, -1):
            node, last = (start, -math.inf) if step == 1 else (start - 1, first)
            while 0 <= node < prior[PRIOR.nodes]:
                weight = _weight_of(node, top - depth, unit)
                first = weight if node == start else first
                if weight >= top - depth:
                    top, row, found = max(top, weight), rows[count], blocks[node // LANES]
                    row[COLUMN.mode], row[COLUMN.node] = number, node
                    for column in range(COLUMN.share, COLUMN.end):
                        row[column] = found[column * LANES + node % LANES]
                    count += 1
                elif weight < last:
                    break
                node, last = node + step, weight
    return count, top


@hot_kernel
def _weight_of(
    node: int, floor: float, unit: tuple[Floats, Floats, int, float, Floats, Floats]
) -> float:
    """A node's log weight. Its block is worked out when the search first comes to it."""
    state, prior, number, exponent, work, blocks = unit
    found = blocks[node // LANES]
    if found[COLUMN.mode] != number:
        found[COLUMN.mode] = number
        mode = prior[layout.mode_start(prior, number) :]
        _fill_block(state, prior, mode, node - node % LANES, exponent, floor, work, found)
    return float(found[COLUMN.share * LANES + node % LANES])


@inner_kernel
def _fill_block(
    state: Floats,
    prior: Floats,
    mode: Floats,
    first: int,
    exponent: float,
    floor: float,
    work: Floats,
    found: Floats,
) -> None:
    """Lanes for each column; only the log weights, if all are well under `floor`."""
    block = regression.block_at(state, prior, first, work)
    weights = regression.log_weight(state, prior, mode, block, work)
    lanes.store(found, COLUMN.share * LANES, weights)
    if lanes.any_positive(weights - (floor - 1.0)):
        ratios_at = PRIOR.noise + int(prior[PRIOR.channels]) + 1
        curve = curves_of(exponent * regression.by_node(prior, ratios_at, prior, first, work))
        lanes.store(found, COLUMN.curve * LANES, curve)
        index = regression.index_now(state, prior, mode, block, curve, work)
        for column in range(len(index)):
            lanes.store(found, (COLUMN.level + column) * LANES, index[column])


class Mixtures(NamedTuple):
    """The posteriors of several units."""

    states: Floats
    units: Ints
    """For each component, its row in `states`."""
    components: Floats
    log_likelihoods: Floats

    @property
    def modes(self) -> Ints:
        return self.components[:, COLUMN.mode].astype(np.int64)

    @property
    def nodes(self) -> Ints:
        return self.components[:, COLUMN.node].astype(np.int64)

    @property
    def shares(self) -> Floats:
        return self.components[:, COLUMN.share]

    def mean(self, values: Floats) -> Floats:
        """Each unit's posterior mean of something that is known for each component."""
        return np.bincount(self.units, self.shares * values, len(self.states)).astype(np.float64)


def mixtures(states: Floats, constants: Floats, depth: float = SHALLOW) -> Iterator[Mixtures]:
    """The posteriors of `states`, in order, a chunk at a time so that memory stays bounded."""
    priors = (constants[1:], constants[int(constants[0]) :])
    most = int(max(prior[PRIOR.modes] * prior[PRIOR.nodes] for prior in priors))
    first = 0
    while first < len(states):
        chunk = np.array(states[first : first + 512], dtype=np.float64, order="C")
        units = np.empty(_CHUNK_COMPONENTS + most, dtype=np.int64)
        components, totals = np.empty((len(units), COLUMN.end)), np.empty(len(chunk))
        done, count = _fill_components(chunk, constants, depth, units, components, totals)
        yield Mixtures(chunk[:done], units[:count], components[:count], totals[:done])
        first += done


@kernel
def _fill_components(
    states: Floats, constants: Floats, depth: float, units: Ints, components: Floats, totals: Floats
) -> tuple[int, int]:
    done = count = 0
    while done < len(states) and count < _CHUNK_COMPONENTS:
        prior = constants[layout.prior_start(states[done], constants) :]
        rows, totals[done] = components_of(states[done], prior, depth)
        for row in range(len(rows)):
            units[count] = done
            for column in range(COLUMN.end):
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
    size = 2 * int(constants[1 + PRIOR.channels])
    out = np.empty((len(mixture.units), size + 2, size))
    flat = out.reshape(len(out), (size + 2) * size)
    _write_each(mixture.states, constants, mixture.units, mixture.components, flat)
    return Moments(out[:, size], out[:, :size], out[:, size + 1, : size // 2])


@kernel
def _write_each(
    states: Floats, constants: Floats, units: Ints, components: Floats, out: Floats
) -> None:
    work, found, last = regression.new_work(), np.zeros(out.shape[1] * LANES), (-1, -1, -1)
    for row, unit in enumerate(units):
        number, node = int(components[row, COLUMN.mode]), int(components[row, COLUMN.node])
        if (unit, number, node // LANES) != last:
            last = (unit, number, node // LANES)
            prior = constants[layout.prior_start(states[unit], constants) :]
            mode = prior[layout.mode_start(prior, number) :]
            block = regression.block_at(states[unit], prior, node - node % LANES, work)
            regression.log_weight(states[unit], prior, mode, block, work)
            regression.write_moments(prior, mode, block, work, found)
        for place in range(out.shape[1]):
            out[row, place] = found[place * LANES + node % LANES]


def levels_at(
    mixture: Mixtures, posterior: Moments, population: Population, ages: Floats
) -> tuple[Floats, Floats]:
    """For each component, the mean and covariance of the true levels at its unit's later age."""
    grid, states, units, nodes = population.grid, mixture.states, mixture.units, mixture.nodes
    filtered_curves = states[units, STATE.end + ROW.products * grid.channels + nodes]
    of_start = 1.0 - states[units, STATE.filtered_constant]
    of_amplitude = grid.curve(grid.log_rates[nodes], ages[units]) - filtered_curves
    identity = np.eye(grid.channels)
    loadings = np.concatenate([of[:, None, None] * identity for of in (of_start, of_amplitude)], 2)
    filtered = states[units, STATE.end : STATE.end + grid.channels]
    wandered = states[:, STATE.filter_variance] + grid.wander * (ages - states[:, STATE.age])
    covariances = loadings @ posterior.covariances @ loadings.transpose(0, 2, 1)
    covariances += wandered[units, None, None] * np.diag(population.noise)
    return filtered + np.einsum("cij,cj->ci", loadings, posterior.means), covariances
