"""A unit's posterior as a mixture: one normal component for each mode and node that matters."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from streamprog.arrays import Floats, Ints, fields
from streamprog.compiled import hot_kernel, inlined, inner_kernel, kernel
from streamprog.models import lanes
from streamprog.models.families.unit_curve import layout, regression
from streamprog.models.families.unit_curve.layout import MODE, PRIOR, ROW, STATE
from streamprog.models.families.unit_curve.population import Population
from streamprog.models.families.unit_curve.regression import Index
from streamprog.models.families.unit_curve.state import curves_of
from streamprog.models.lanes import LANES, Lanes, if_positive

COLUMN = fields(
    "mode", "node", "share", "ratio", "curve", "threshold", "threshold_variance", *Index._fields
)
"""What is known of a component. `ratio` is its node's `exponent_ratio`."""
BLOCK: int = COLUMN.end * LANES
"""Components come in blocks, with lanes for each column."""

SHALLOW = 9.0
"""How far below the heaviest component's log weight a quick search stops."""
EXHAUSTIVE = math.inf
_CHUNK_COMPONENTS = 60_000
_LEAST_LOG_SHARE, _GREATEST = -700.0, 1e308


@inlined
def components_of(state: Floats, prior: Floats, depth: float) -> tuple[Floats, int, float]:
    """The blocks, the count of components, and the log likelihood. Spare lanes are zero."""
    size = (int(prior[PRIOR.modes]) * (int(prior[PRIOR.nodes]) // LANES + 1) + 2) * BLOCK
    found, blocks = lanes.aligned(size), lanes.aligned(size)
    visited, top = _search(state, prior, depth, regression.new_work(), found)
    count = _keep(found, visited, top - depth, blocks)
    kept = blocks[: (count + LANES - 1) // LANES * BLOCK]
    return kept, count, top + math.log(_weigh(kept, count, top))


@hot_kernel
def column_of(block: Floats, column: int) -> Lanes:
    return lanes.load(block, column * LANES)


@inner_kernel
def _search(
    state: Floats, prior: Floats, depth: float, work: Floats, found: Floats
) -> tuple[int, float]:
    """Visit each mode's blocks outwards from a likely node, until weights are tiny and falling.

    Returns where the visited blocks end, and the greatest log weight. They start at the second.
    """
    end, top, exponent = BLOCK, -math.inf, layout.first_exponent(prior, state[STATE.age])
    shares, own = COLUMN.share * LANES, int(state[STATE.best_node])
    for number in range(int(prior[PRIOR.modes])):
        unit = (state, prior, number, exponent, depth, work)
        start = central = int(prior[layout.mode_start(prior, number) + MODE.central_node])
        at_central = at_own = end
        top, end = _fill_block(unit, central // LANES, top, found[end:]), end + BLOCK
        if own // LANES != central // LANES:
            top, at_own, end = _fill_block(unit, own // LANES, top, found[end:]), end, end + BLOCK
        if found[at_own + shares + own % LANES] > found[at_central + shares + central % LANES]:
            start = own
        for step in (1, -1):
            block, edge = start // LANES, shares + (LANES - 1 if step == 1 else 0)
            at = at_own if start == own else at_central
            while 0 <= (block + step) * LANES < prior[PRIOR.nodes]:
                outer, inner = found[at + edge], found[at + edge - step]
                if outer < top - depth and outer < inner:
                    break
                block += step
                if block == own // LANES or block == central // LANES:
                    at = at_own if block == own // LANES else at_central
                else:
                    top, at, end = _fill_block(unit, block, top, found[end:]), end, end + BLOCK
    return end, top


@inner_kernel
def _fill_block(
    unit: tuple[Floats, Floats, int, float, float, Floats], place: int, top: float, found: Floats
) -> float:
    """Only the log weights, if all are too light to keep. Returns the greatest one so far."""
    state, prior, number, exponent, depth, work = unit
    mode, first = prior[layout.mode_start(prior, number) :], place * LANES
    block = regression.block_at(state, prior, first, work)
    weights = regression.log_weight(state, prior, mode, block, work)
    # NaN is never kept.
    weights = if_positive(prior[PRIOR.nodes] - first - lanes.numbers(), weights, math.nan)
    lanes.store(found, COLUMN.share * LANES, weights)
    top = max(top, lanes.greatest(lanes.maximum(-math.inf, weights)))
    if lanes.any_positive(weights - (top - depth - 1.0)):
        ratios = regression.by_node(prior, layout.ratios_start(prior), prior, first, work)
        curve = curves_of(exponent * ratios)
        threshold = lanes.spread(mode[MODE.threshold]), lanes.spread(mode[MODE.threshold_variance])
        index = regression.index_now(state, prior, mode, block, curve, work)
        values = (lanes.spread(number), block.nodes, weights, ratios, curve, *threshold)
        for column in range(len(values)):
            lanes.store(found, column * LANES, values[column])
        for column in range(len(index)):
            lanes.store(found, (COLUMN.level + column) * LANES, index[column])
    return top


@inner_kernel
def _keep(found: Floats, end: int, floor: float, blocks: Floats) -> int:
    """Pack the components whose log weights reach `floor`, and return how many they are."""
    count, floor = 0, max(floor, -_GREATEST)
    for at in range(BLOCK, end, BLOCK):
        run = 0
        for lane in range(LANES + 1):
            if lane < LANES and found[at + COLUMN.share * LANES + lane] >= floor:
                run += 1
            elif run:
                # The run tops up the last block, and what is over begins the next.
                source, target = at + lane - run - count % LANES, count // LANES * BLOCK
                taken = count % LANES - lanes.numbers()
                for place in range(0, BLOCK, LANES):
                    old, new = lanes.load(blocks, target + place), lanes.load(found, source + place)
                    lanes.store(blocks, target + place, if_positive(taken, old, new))
                    rest = lanes.load(found, source + place + LANES)
                    lanes.store(blocks, target + place + BLOCK, rest)
                count, run = count + run, 0
    return count


@inner_kernel
def _weigh(blocks: Floats, count: int, top: float) -> float:
    """Turn log weights into shares, and return the weights' total."""
    sums = lanes.spread(0.0)
    for at in range(0, len(blocks), BLOCK):
        in_use = count - at // COLUMN.end - lanes.numbers()
        for place in range(at, at + BLOCK if at + BLOCK == len(blocks) else at, LANES):
            lanes.store(blocks, place, if_positive(in_use, lanes.load(blocks, place), 0.0))
        logs = if_positive(in_use, column_of(blocks[at:], COLUMN.share) - top, _LEAST_LOG_SHARE)
        weights = if_positive(logs - _LEAST_LOG_SHARE, lanes.exp_less(logs, 0.0), 0.0)
        lanes.store(blocks, at + COLUMN.share * LANES, weights)
        sums = sums + weights
    total = lanes.total(sums)
    for at in range(COLUMN.share * LANES, len(blocks), BLOCK):
        lanes.store(blocks, at, lanes.load(blocks, at) * (1.0 / total))
    return float(total)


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
        blocks, rows, totals[done] = components_of(states[done], prior, depth)
        for row in range(rows):
            units[count], at = done, row // LANES * BLOCK + row % LANES
            for column in range(COLUMN.end):
                components[count, column] = blocks[at + column * LANES]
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
