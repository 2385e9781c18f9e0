"""The family's compiled steps."""

import math

import numpy as np

from streamprog.arrays import Floats, fields
from streamprog.compiled import hot_kernel, inner_kernel, kernel, lean_kernel
from streamprog.models.families.noisy_normal_gamma import grid, posterior
from streamprog.models.families.noisy_normal_gamma.grid import MULTIPLES, NODES, ROW_AT, STATE
from streamprog.models.families.noisy_normal_gamma.posterior import CONST, NEGLIGIBLE
from streamprog.models.family import FAILED_BELOW
from streamprog.models.rul import tabulation
from streamprog.models.rul.special import normal_score, student_peak
from streamprog.models.rul.table import FAST
from streamprog.models.rul.tabulation import FROM_DENSITY
from streamprog.models.wiener import passage
from streamprog.models.wiener.clock import LINEAR, clock_at
from streamprog.models.wiener.filter import clipped, level_spread
from streamprog.models.wiener.passage import Margin
from streamprog.models.wiener.steps import BLANK, RUNNING

_NODE = fields(*Margin._fields[:6], "weight", "alive")
"""A node's row. `alive` is its weight times P(level < threshold)."""


@lean_kernel
def update(state: Floats, constants: Floats, age: float, values: Floats) -> float:
    """The prediction error is that of the likeliest node: weighing all 81 takes far longer."""
    if math.isnan(values[0]):
        return math.nan
    reading, step = clipped(values[0]), age - state[STATE.age]
    error = math.nan
    if state[STATE.phase] == BLANK or step <= 0.0:
        grid.set_levels(state, reading)
    else:
        node = int(state[STATE.best_node])
        belief, diffusion = posterior.at_node(state, constants, node)
        ratio = level_spread(belief, step, step) + state[STATE.centre] * MULTIPLES[node]
        score = (reading - belief.level - belief.drift * step) / math.sqrt(diffusion * ratio)
        error = normal_score(score, posterior.degrees_of(state, constants))
        grid.step_nodes(state, reading, step)
        state[STATE.best_node] = _local_maximum(state, constants, node)
    state[STATE.age], state[STATE.phase] = age, RUNNING
    return error


@lean_kernel
def service(state: Floats, constants: Floats, age: float, values: Floats) -> float:
    for node in range(NODES):
        if math.isnan(age):
            state[ROW_AT.coupling + node], state[STATE.phase] = 0.0, BLANK
        else:
            state[ROW_AT.intercept + node] += values[0]
    return 0.0


@lean_kernel
def crossed(state: Floats, constants: Floats, _: float, __: Floats) -> float:
    # Node 0 treats the last reading as exact. If it and the likeliest node both put the level
    # below the threshold, the rest cannot be all but certain that it is above.
    likeliest = posterior.at_node(state, constants, int(state[STATE.best_node]))[0].level
    level = max(likeliest, state[ROW_AT.intercept])
    if state[STATE.phase] != RUNNING or level < constants[CONST.threshold]:
        return 0.0
    return 1.0 if p_below_threshold(state, constants) < FAILED_BELOW else 0.0


@kernel
def tabulate(state: Floats, constants: Floats, resolution: float, table: Floats) -> float:
    rows, degrees = np.empty((NODES, _NODE.end)), posterior.degrees_of(state, constants)
    alive, heaviest = _fill_weights(state, constants, rows)
    if not alive >= FAILED_BELOW:
        return tabulation.mark_failed(table)
    margin = _margin(state, constants, heaviest)
    centre, width = passage.rough_rul(margin, clock_at(LINEAR, 1.0, 0.0))
    count, alive = _thin(rows, alive, heaviest, resolution >= FAST)
    peak = student_peak(degrees)
    tabulation.open_table(table, resolution, centre, width, FROM_DENSITY)
    while tabulation.unfinished(table):
        horizon = tabulation.next_horizon(table)
        tabulation.put(table, _density(rows[:count], degrees, peak, horizon) / alive)
    return 0.0


@hot_kernel
def _fill_weights(state: Floats, constants: Floats, rows: Floats) -> tuple[float, int]:
    """Fill the nodes' rows; return P(level < threshold), and the node that adds most to it."""
    total, alive, heaviest = posterior.log_total(state, constants), 0.0, 0
    for node in range(NODES):
        row, weight = rows[node], posterior.log_weight(state, constants, node) - total
        row[_NODE.alive] = 0.0
        if weight > NEGLIGIBLE:
            margin = _margin(state, constants, node)
            row[0], row[1], row[2], row[3], row[4], row[5] = margin[:6]
            row[_NODE.weight] = math.exp(weight)
            row[_NODE.alive] = row[_NODE.weight] * passage.below_threshold(margin)
            alive += row[_NODE.alive]
            heaviest = node if row[_NODE.alive] > rows[heaviest, _NODE.alive] else heaviest
    return alive, heaviest


@hot_kernel
def _thin(rows: Floats, alive: float, heaviest: int, fast: bool) -> tuple[int, float]:
    """Move the rows that matter to the top; return their number and their share of `alive`."""
    stride = _stride(rows, alive) if fast else 1
    least, count, kept = alive * (3e-5 / stride if fast else 1e-11), 0, 0.0
    for node in range(heaviest % stride, NODES, stride):
        if rows[node, _NODE.alive] > least:
            kept += rows[node, _NODE.alive]
            for column in range(_NODE.alive):
                rows[count, column] = rows[node, column]
            count += 1
    return count, kept


@hot_kernel
def _local_maximum(state: Floats, constants: Floats, start: int) -> int:
    """The node of locally greatest weight that is reached from `start`."""
    node, best = start, posterior.log_weight(state, constants, start)
    for direction in (1, -1):
        while 0 <= node + direction < NODES:
            neighbour = posterior.log_weight(state, constants, node + direction)
            if not neighbour > best:
                break
            node, best = node + direction, neighbour
        if node != start:
            break
    return node


@inner_kernel
def _margin(state: Floats, constants: Floats, node: int) -> Margin:
    belief, diffusion = posterior.at_node(state, constants, node)
    degrees, variance = posterior.degrees_of(state, constants), constants[CONST.threshold_variance]
    return passage.margin_of(belief, diffusion, degrees, constants[CONST.threshold], variance)


@lean_kernel
def p_below_threshold(state: Floats, constants: Floats) -> float:
    total, below = posterior.log_total(state, constants), 0.0
    for node in range(NODES):
        weight = posterior.log_weight(state, constants, node) - total
        if weight > NEGLIGIBLE:
            below += math.exp(weight) * passage.below_threshold(_margin(state, constants, node))
    return min(below, 1.0)


@inner_kernel
def _stride(rows: Floats, alive: float) -> int:
    """The widest stride at which a subset of nodes gives the whole sum, from any first node."""
    for stride in range(4, 1, -1):
        even = True
        for first in range(stride):
            share = 0.0
            for node in range(first, NODES, stride):
                share += rows[node, _NODE.alive]
            even &= abs(stride * share - alive) < 5e-4 * alive
        if even:
            return stride
    return 1


@inner_kernel
def _density(rows: Floats, degrees: float, peak: float, horizon: float) -> float:
    density = 0.0
    for node in range(len(rows)):
        row = rows[node]
        margin = Margin(row[0], row[1], row[2], row[3], row[4], row[5], degrees, peak)
        density += row[_NODE.weight] * passage.tangent_density(margin, horizon, horizon, 1.0)
    return density
