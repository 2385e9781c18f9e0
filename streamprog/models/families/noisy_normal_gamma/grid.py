"""A unit's state: the filter of `wiener.filter` at each of 81 ratios of noise to diffusion.

Each of the filter's numbers is a row with an entry for every node, so that a reading moves all the
nodes in vector instructions. `state[node::NODES]` is one node's filter.
"""

import math

import numpy as np

from streamprog.arrays import Floats
from streamprog.compiled import hot_kernel
from streamprog.models.wiener import filter as one

NODES, MIDDLE, SPACING = 81, 40, 0.3
MULTIPLES = np.exp(SPACING * (np.arange(NODES) - MIDDLE))
"""Each node's noise ratio over the middle node's."""

INTERCEPT, COUPLING = one.INTERCEPT * NODES, one.COUPLING * NODES
LEVEL_RATIO, INFORMATION = one.LEVEL_RATIO * NODES, one.INFORMATION * NODES
ESTIMATE, RESIDUALS = one.ESTIMATE * NODES, one.RESIDUALS * NODES
LOG_DETERMINANT = one.LOG_DETERMINANT * NODES
DETERMINANT = one.FILTER_SIZE * NODES
"""The factors whose log is yet to be taken: 81 logs would cost more than all the rest of a step.
Factors are in units of the middle node's noise ratio."""

# CENTRE is the middle node's noise ratio, which never moves. LEADER is where the likeliest node
# last was: a starting point for searches, on which no estimate depends.
COUNT, AGE, PHASE, CENTRE, LEADER = range(DETERMINANT + NODES, DETERMINANT + NODES + 5)
STATE_SIZE = LEADER + 1


def blank_state(centre: float) -> Floats:
    state = np.zeros(STATE_SIZE)
    state[DETERMINANT : DETERMINANT + NODES] = 1.0
    state[CENTRE], state[LEADER] = centre, MIDDLE
    return state


@hot_kernel
def anchor_nodes(state: Floats, reading: float) -> None:
    for node in range(NODES):
        one.anchor(state[node::NODES], reading, state[CENTRE] * MULTIPLES[node])


@hot_kernel
def step_nodes(state: Floats, reading: float, step: float) -> None:
    """`filter_step` at every node, on a linear clock, without its branch and its log."""
    centre, per_centre = state[CENTRE], 1.0 / state[CENTRE]
    for node in range(NODES):
        noise = centre * MULTIPLES[node]
        coupling, level_ratio = state[COUPLING + node] + step, state[LEVEL_RATIO + node] + step
        precision = 1.0 / (level_ratio + noise)
        innovation, known = reading - state[INTERCEPT + node], state[INFORMATION + node]
        residual = innovation - state[ESTIMATE + node] * coupling
        information = known + coupling * coupling * precision
        share, kept = precision / (information + 1e-200), noise * precision
        state[ESTIMATE + node] += coupling * share * residual
        state[RESIDUALS + node] += residual * residual * (known * share)
        state[INFORMATION + node] = information
        state[DETERMINANT + node] *= (level_ratio + noise) * per_centre
        state[INTERCEPT + node] = reading - innovation * kept
        state[COUPLING + node], state[LEVEL_RATIO + node] = coupling * kept, level_ratio * kept
    state[COUNT] += 1.0
    # Factors rise with the node, so the end nodes are the first to leave the range of a float.
    if state[DETERMINANT] < 1e-100 or state[DETERMINANT + NODES - 1] > 1e100:
        for node in range(NODES):
            state[LOG_DETERMINANT + node] += math.log(state[DETERMINANT + node])
            state[DETERMINANT + node] = 1.0
