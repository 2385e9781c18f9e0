"""A unit's state: the filter of `wiener.filter` at each of 81 ratios of noise to diffusion.

Each of the filter's numbers is a row with an entry for every node, so that a reading moves all the
nodes in vector instructions. `state[node::NODES]` is one node's filter.
"""

import math

import numpy as np

from streamprog.arrays import Floats, fields
from streamprog.compiled import hot_kernel
from streamprog.models.wiener.filter import FILTER, set_level

NODES, MIDDLE, SPACING = 81, 40, 0.3
MULTIPLES = np.exp(SPACING * (np.arange(NODES) - MIDDLE))
"""Each node's noise ratio over the middle node's."""

_ROWS = fields(*FILTER._fields[:-1], "determinant")
ROW_AT = _ROWS._make(NODES * row for row in _ROWS)
"""`determinant` is the product of the factors whose log is yet to be taken, in units of the middle
node's noise ratio: 81 logs would cost more than all the rest of a step."""
STATE = fields("count", "age", "phase", "centre", "best_node", after=ROW_AT)
"""`centre` is the middle node's noise ratio, which never moves. `best_node` was the likeliest after
the last reading: a starting point for searches, on which no estimate depends."""


def blank_state(centre: float) -> Floats:
    state = np.zeros(STATE.end)
    state[ROW_AT.determinant : ROW_AT.determinant + NODES] = 1.0
    state[STATE.centre], state[STATE.best_node] = centre, MIDDLE
    return state


@hot_kernel
def set_levels(state: Floats, reading: float) -> None:
    for node in range(NODES):
        set_level(state[node::NODES], reading, state[STATE.centre] * MULTIPLES[node])


@hot_kernel
def step_nodes(state: Floats, reading: float, step: float) -> None:
    """`filter_step` at every node, on a linear clock, without its branch and its log."""
    centre, per_centre = state[STATE.centre], 1.0 / state[STATE.centre]
    for node in range(NODES):
        noise = centre * MULTIPLES[node]
        coupling = state[ROW_AT.coupling + node] + step
        level_ratio = state[ROW_AT.level_ratio + node] + step
        precision = 1.0 / (level_ratio + noise)
        innovation = reading - state[ROW_AT.intercept + node]
        known = state[ROW_AT.information + node]
        residual = innovation - state[ROW_AT.estimate + node] * coupling
        information = known + coupling * coupling * precision
        share, kept = precision / (information + 1e-200), noise * precision
        state[ROW_AT.estimate + node] += coupling * share * residual
        state[ROW_AT.residuals + node] += residual * residual * (known * share)
        state[ROW_AT.information + node] = information
        state[ROW_AT.determinant + node] *= (level_ratio + noise) * per_centre
        state[ROW_AT.intercept + node] = reading - innovation * kept
        state[ROW_AT.coupling + node] = coupling * kept
        state[ROW_AT.level_ratio + node] = level_ratio * kept
    state[STATE.count] += 1.0
    # Factors rise with the node, so the end nodes are the first to leave the range of a float.
    if state[ROW_AT.determinant] < 1e-100 or state[ROW_AT.determinant + NODES - 1] > 1e100:
        for node in range(NODES):
            state[ROW_AT.log_determinant + node] += math.log(state[ROW_AT.determinant + node])
            state[ROW_AT.determinant + node] = 1.0
