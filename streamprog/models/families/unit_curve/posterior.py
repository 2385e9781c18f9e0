"""A unit's posterior as a mixture: one normal component for each mode and node that matters."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from streamprog.arrays import Floats, Ints, fields
from streamprog.compiled import inner_kernel, kernel, lean_kernel
from streamprog.models.families.unit_curve import layout, regression
from streamprog.models.families.unit_curve.layout import MODE, PRIOR, ROW, STATE
from streamprog.models.families.unit_curve.population import Population
from streamprog.models.families.unit_curve.regression import WORK_COLUMNS, WORK_ROWS, Index
from streamprog.models.families.unit_curve.state import curve_of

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
    count, top = _search(state, prior, depth, np.empty((WORK_ROWS, WORK_COLUMNS)), rows)
    kept, total = 0, 0.0
    for row in range(count):
        if rows[row, COLUMN.share] >= top - depth:
            rows[row, COLUMN.share] = math.exp(rows[row, COLUMN.share] - top)
            total += rows[row, COLUMN.share]
            for column in range(COLUMN.end):
                rows[kept, column] = rows[row, column]
            kept += 1
    for row in range(kept):
        rows[row, COLUMN.share] /= total
    return rows[:kept], top + math.log(total)


@inner_kernel
def _search(
    state: Floats, prior: Floats, depth: float, work: Floats, rows: Floats
) -> tuple[int, float]:
    """Visit each mode's nodes outwards from a likely one, until weights are tiny and falling."""
    count, top, exponent = 0, -math.inf, layout.first_exponent(prior, state[STATE.age])
    for number in range(int(prior[PRIOR.modes])):
        mode = prior[layout.mode_start(prior, number) :]
        start, own = int(mode[MODE.central_node]), int(state[STATE.best_node])
        first = regression.log_weight(state, prior, mode, start, work)
        if regression.log_weight(state, prior, mode, own, work) > first:
            start = own
        for step in (1, -1):
            node, last = (start, -math.inf) if step == 1 else (start - 1, first)
            while 0 <= node < prior[PRIOR.nodes]:
                weight = regression.log_weight(state, prior, mode, node, work)
                first = weight if node == start else first
                if weight >= top - depth:
                    top, row = max(top, weight), rows[count]
                    row[COLUMN.mode], row[COLUMN.node], row[COLUMN.share] = number, node, weight
                    row[COLUMN.curve] = curve_of(exponent * layout.exponent_ratio(prior, node))
                    index = regression.index_now(state, prior, mode, node, row[COLUMN.curve], work)
                    for column, value in enumerate(index):
                        row[COLUMN.level + column] = value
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
    work = np.empty((WORK_ROWS, WORK_COLUMNS))
    _write_each(mixture.states, constants, mixture.units, mixture.components, work, out)
    return Moments(out[:, size], out[:, :size], out[:, size + 1, : size // 2])


@lean_kernel
def _write_each(
    states: Floats, constants: Floats, units: Ints, components: Floats, work: Floats, out: Floats
) -> None:
    for row, unit in enumerate(units):
        prior = constants[layout.prior_start(states[unit], constants) :]
        mode = prior[layout.mode_start(prior, int(components[row, COLUMN.mode])) :]
        node = int(components[row, COLUMN.node])
        regression.log_weight(states[unit], prior, mode, node, work)
        regression.write_moments(states[unit], prior, mode, node, work, out[row])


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
