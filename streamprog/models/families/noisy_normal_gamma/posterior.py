"""The posterior over a unit's nodes. Given the node, the precision of its diffusion is a gamma."""

import math

from streamprog.arrays import Floats, fields
from streamprog.compiled import hot_kernel, inner_kernel, lean_kernel
from streamprog.models.families.noisy_normal_gamma.grid import (
    MIDDLE,
    MULTIPLES,
    NODES,
    ROW_AT,
    SPACING,
    STATE,
)
from streamprog.models.rul.special import LOG_TWO_PI
from streamprog.models.wiener.filter import Belief, belief_of, level_spread
from streamprog.models.wiener.steps import RUNNING

NAMES = ("mu", "kappa", "v_eta", "u_eta", "v_gamma", "u_gamma")
CONST = fields(*NAMES, "threshold", "threshold_variance")
NEGLIGIBLE = -40.0
"""A node whose log weight is this far below another's adds nothing to a sum."""


@hot_kernel
def degrees_of(state: Floats, constants: Floats) -> float:
    """The diffusion's degrees of freedom, which are the same at every node."""
    return float(2.0 * (constants[CONST.v_eta] + constants[CONST.v_gamma]) + state[STATE.count])


@hot_kernel
def at_node(state: Floats, constants: Floats, node: int) -> tuple[Belief, float]:
    """The belief and the scale of the diffusion, if the noise ratio is this node's."""
    belief = belief_of(state[node::NODES], constants[CONST.mu], 1.0 / constants[CONST.kappa])
    squares = _prior_squares(state, constants, node) + belief.squares
    return belief, squares / degrees_of(state, constants)


@inner_kernel
def log_weight(state: Floats, constants: Floats, node: int) -> float:
    """The node's prior times its evidence, up to a factor that all nodes share."""
    diffusion = at_node(state, constants, node)[1]
    volume = 1.0 + min(state[ROW_AT.information + node] / constants[CONST.kappa], 1e150)
    volume *= state[ROW_AT.determinant + node]
    volume = state[ROW_AT.log_determinant + node] + math.log(volume)
    fit = degrees_of(state, constants) * math.log(diffusion * constants[CONST.u_eta])
    return float(-0.5 * (volume + fit) - constants[CONST.v_gamma] * SPACING * (node - MIDDLE))


@inner_kernel
def log_total(state: Floats, constants: Floats) -> float:
    """The log of the sum of the weights."""
    top, total = log_weight(state, constants, int(state[STATE.best_node])), 0.0
    for node in range(NODES):
        top, total = _add_log(top, total, log_weight(state, constants, node))
    return top + math.log(total)


@lean_kernel
def fill_log_likelihood(states: Floats, constants: Floats, rows: Floats) -> None:
    shape, centre, prior_total = constants[CONST.v_eta] + constants[CONST.v_gamma], math.nan, 0.0
    for unit in range(len(states)):
        state = states[unit]
        if state[STATE.centre] != centre:
            centre, prior_total = state[STATE.centre], _log_prior_total(state, constants)
        half = 0.5 * state[STATE.count]
        gammas = math.lgamma(shape + half) - math.lgamma(shape) - shape * math.log1p(half / shape)
        scale = LOG_TWO_PI + math.log(centre * (shape + half) / constants[CONST.u_eta])
        rows[unit, 0] = gammas - half * scale + log_total(state, constants) - prior_total


@lean_kernel
def fill_condition(states: Floats, constants: Floats, rows: Floats) -> None:
    """Each unit's level, its drift, and the weight of the heavier end of its grid."""
    for unit in range(len(states)):
        state = states[unit]
        total, level, drift, edge = log_total(state, constants), 0.0, 0.0, 0.0
        for node in range(NODES):
            weight = math.exp(max(log_weight(state, constants, node) - total, -700.0))
            belief = at_node(state, constants, node)[0]
            level, drift = level + weight * belief.level, drift + weight * belief.drift
            edge = max(edge, weight) if node % (NODES - 1) == 0 else edge
        rows[unit, 0] = level if state[STATE.phase] == RUNNING else math.nan
        rows[unit, 1], rows[unit, 2] = drift, edge


@lean_kernel
def fill_nodes(state: Floats, constants: Floats, columns: Floats) -> float:
    """Write the rows of `family.Nodes`, and return the degrees of freedom."""
    total = log_total(state, constants)
    for node in range(NODES):
        belief, diffusion = at_node(state, constants, node)
        columns[0, node] = math.exp(log_weight(state, constants, node) - total)
        columns[1, node], columns[2, node] = state[STATE.centre] * MULTIPLES[node], diffusion
        columns[3, node], columns[4, node] = belief.level, level_spread(belief, 0.0, 0.0)
        columns[5, node], columns[6, node] = belief.drift, belief.drift_ratio
        columns[7, node] = belief.coupling * belief.drift_ratio
    return degrees_of(state, constants)


@hot_kernel
def _prior_squares(state: Floats, constants: Floats, node: int) -> float:
    """The priors of the diffusion and of the noise, as a sum of squares."""
    of_diffusion = constants[CONST.v_eta] / constants[CONST.u_eta]
    of_noise = constants[CONST.v_gamma] / (constants[CONST.u_gamma] * state[STATE.centre])
    return float(2.0 * (of_diffusion + of_noise * MULTIPLES[-1 - node]))


@inner_kernel
def _log_prior_total(state: Floats, constants: Floats) -> float:
    """`log_total` before any reading."""
    shape, top, total = constants[CONST.v_eta] + constants[CONST.v_gamma], -math.inf, 0.0
    for node in range(NODES):
        diffusion = _prior_squares(state, constants, node) / (2.0 * shape)
        term = -shape * math.log(diffusion * constants[CONST.u_eta])
        term -= constants[CONST.v_gamma] * SPACING * (node - MIDDLE)
        top, total = _add_log(top, total, term)
    return top + math.log(total)


@hot_kernel
def _add_log(top: float, total: float, term: float) -> tuple[float, float]:
    """Add exp(term) to the sum total * exp(top)."""
    if term > top:
        return term, total * math.exp(top - term) + 1.0
    return top, total + math.exp(term - top) if term > top + NEGLIGIBLE else total
