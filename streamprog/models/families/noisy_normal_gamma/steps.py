"""The family's compiled steps."""

import math

import numpy as np

from streamprog.arrays import Floats
from streamprog.compiled import hot_kernel, inner_kernel, kernel, lean_kernel
from streamprog.models.families.noisy_normal_gamma.grid import (
    AGE,
    CENTRE,
    INTERCEPT,
    LEADER,
    MULTIPLES,
    NODES,
    PHASE,
    anchor_nodes,
    step_nodes,
)
from streamprog.models.families.noisy_normal_gamma.posterior import (
    NEGLIGIBLE,
    THRESHOLD,
    THRESHOLD_VARIANCE,
    at_node,
    degrees_of,
    log_total,
    log_weight,
)
from streamprog.models.family import FAILED_BELOW, LARGEST_READING
from streamprog.models.rul.special import normal_score, student_peak
from streamprog.models.rul.table import FAST
from streamprog.models.rul.tabulation import (
    FROM_DENSITY,
    mark_failed,
    next_horizon,
    open_table,
    put,
    unfinished,
)
from streamprog.models.wiener.clock import LINEAR, clock_at
from streamprog.models.wiener.filter import level_spread
from streamprog.models.wiener.passage import (
    Outlook,
    below_threshold,
    locate,
    outlook_of,
    tangent_density,
)
from streamprog.models.wiener.steps import BLANK, RUNNING

# A node's row: its Outlook up to the diffusion, its weight, and that times P(level < threshold).
_WEIGHT, _ALIVE = 6, 7


@lean_kernel
def update(state: Floats, constants: Floats, age: float, values: Floats) -> float:
    """The prediction error is that of the likeliest node: weighing all 81 takes far longer."""
    if math.isnan(values[0]):
        return math.nan
    reading, step = min(max(values[0], -LARGEST_READING), LARGEST_READING), age - state[AGE]
    error = math.nan
    if state[PHASE] == BLANK or step <= 0.0:
        anchor_nodes(state, reading)
    else:
        node = int(state[LEADER])
        belief, diffusion = at_node(state, constants, node)
        ratio = level_spread(belief, step, step) + state[CENTRE] * MULTIPLES[node]
        score = (reading - belief.level - belief.drift * step) / math.sqrt(diffusion * ratio)
        error = normal_score(score, degrees_of(state, constants))
        step_nodes(state, reading, step)
        state[LEADER] = _climb(state, constants, node)
    state[AGE], state[PHASE] = age, RUNNING
    return error


@lean_kernel
def crossed(state: Floats, constants: Floats, _: float, __: Floats) -> float:
    # Node 0 takes the last reading at its word. If it and the likeliest node both put the level
    # below the threshold, the rest cannot be all but certain that it is above.
    leading = at_node(state, constants, int(state[LEADER]))[0].level
    if state[PHASE] != RUNNING or max(leading, state[INTERCEPT]) < constants[THRESHOLD]:
        return 0.0
    return 1.0 if p_below_threshold(state, constants) < FAILED_BELOW else 0.0


@kernel
def tabulate(state: Floats, constants: Floats, resolution: float, table: Floats) -> float:
    rows, degrees = np.empty((NODES, _ALIVE + 1)), degrees_of(state, constants)
    alive, heaviest = _weigh(state, constants, rows)
    if not alive >= FAILED_BELOW:
        mark_failed(table)
        return 0.0
    centre, width = locate(_outlook(state, constants, heaviest), clock_at(LINEAR, 1.0, 0.0))
    count, alive = _thin(rows, alive, heaviest, resolution >= FAST)
    peak = student_peak(degrees)
    open_table(table, resolution, centre, width, FROM_DENSITY)
    while unfinished(table):
        put(table, _density(rows[:count], degrees, peak, next_horizon(table)) / alive)
    return 0.0


@hot_kernel
def _weigh(state: Floats, constants: Floats, rows: Floats) -> tuple[float, int]:
    """Fill the nodes' rows; return P(level < threshold), and the node that adds most to it."""
    total, alive, heaviest = log_total(state, constants), 0.0, 0
    for node in range(NODES):
        row, weight = rows[node], log_weight(state, constants, node) - total
        row[_ALIVE] = 0.0
        if weight > NEGLIGIBLE:
            outlook = _outlook(state, constants, node)
            row[0], row[1], row[2], row[3], row[4], row[5] = outlook[:6]
            row[_WEIGHT] = math.exp(weight)
            row[_ALIVE] = row[_WEIGHT] * below_threshold(outlook)
            alive += row[_ALIVE]
            heaviest = node if row[_ALIVE] > rows[heaviest, _ALIVE] else heaviest
    return alive, heaviest


@hot_kernel
def _thin(rows: Floats, alive: float, heaviest: int, fast: bool) -> tuple[int, float]:
    """Move the rows that matter to the top; return their number and their share of `alive`."""
    stride = _stride(rows, alive) if fast else 1
    least, count, kept = alive * (3e-5 / stride if fast else 1e-11), 0, 0.0
    for node in range(heaviest % stride, NODES, stride):
        if rows[node, _ALIVE] > least:
            kept += rows[node, _ALIVE]
            for column in range(_ALIVE):
                rows[count, column] = rows[node, column]
            count += 1
    return count, kept


@hot_kernel
def _climb(state: Floats, constants: Floats, start: int) -> int:
    """The top of the hill of weights that `start` is on."""
    node, best = start, log_weight(state, constants, start)
    for direction in (1, -1):
        while 0 <= node + direction < NODES:
            neighbour = log_weight(state, constants, node + direction)
            if not neighbour > best:
                break
            node, best = node + direction, neighbour
        if node != start:
            break
    return node


@inner_kernel
def _outlook(state: Floats, constants: Floats, node: int) -> Outlook:
    belief, diffusion = at_node(state, constants, node)
    degrees, variance = degrees_of(state, constants), constants[THRESHOLD_VARIANCE]
    return outlook_of(belief, diffusion, degrees, constants[THRESHOLD], variance)


@lean_kernel
def p_below_threshold(state: Floats, constants: Floats) -> float:
    total, below = log_total(state, constants), 0.0
    for node in range(NODES):
        weight = log_weight(state, constants, node) - total
        if weight > NEGLIGIBLE:
            below += math.exp(weight) * below_threshold(_outlook(state, constants, node))
    return min(below, 1.0)


@inner_kernel
def _stride(rows: Floats, alive: float) -> int:
    """The widest stride at which the nodes add up alike, wherever the count starts."""
    for stride in range(4, 1, -1):
        even = True
        for first in range(stride):
            share = 0.0
            for node in range(first, NODES, stride):
                share += rows[node, _ALIVE]
            even &= abs(stride * share - alive) < 5e-4 * alive
        if even:
            return stride
    return 1


@inner_kernel
def _density(rows: Floats, degrees: float, peak: float, horizon: float) -> float:
    density = 0.0
    for node in range(len(rows)):
        row = rows[node]
        outlook = Outlook(row[0], row[1], row[2], row[3], row[4], row[5], degrees, peak)
        density += row[_WEIGHT] * tangent_density(outlook, horizon, horizon, 1.0)
    return density
