"""The posterior over a unit's nodes. Given the node, the precision of its diffusion is a gamma."""

import math

from streamprog.arrays import Floats
from streamprog.compiled import hot_kernel, inner_kernel, lean_kernel
from streamprog.models.families.noisy_normal_gamma.grid import (
    CENTRE,
    COUNT,
    DETERMINANT,
    INFORMATION,
    LEADER,
    LOG_DETERMINANT,
    MIDDLE,
    MULTIPLES,
    NODES,
    PHASE,
    SPACING,
)
from streamprog.models.rul.special import LOG_TWO_PI
from streamprog.models.wiener.filter import Belief, believe, level_spread
from streamprog.models.wiener.steps import RUNNING

NAMES = ("mu", "kappa", "v_eta", "u_eta", "v_gamma", "u_gamma")
MU, KAPPA, V_ETA, U_ETA, V_GAMMA, U_GAMMA, THRESHOLD, THRESHOLD_VARIANCE = range(8)
"""The constants."""
NEGLIGIBLE = -40.0
"""A node whose log weight is this far below another's adds nothing to a sum."""


@hot_kernel
def degrees_of(state: Floats, constants: Floats) -> float:
    """Of freedom of the diffusion, which are the same at every node."""
    return float(2.0 * (constants[V_ETA] + constants[V_GAMMA]) + state[COUNT])


@hot_kernel
def at_node(state: Floats, constants: Floats, node: int) -> tuple[Belief, float]:
    """The belief and the scale of the diffusion, if the noise ratio is this node's."""
    belief = believe(state[node::NODES], constants[MU], 1.0 / constants[KAPPA])
    squares = _prior_squares(state, constants, node) + belief.squares
    return belief, squares / degrees_of(state, constants)


@inner_kernel
def log_weight(state: Floats, constants: Floats, node: int) -> float:
    """The node's prior times its evidence, up to a factor that all nodes share."""
    diffusion = at_node(state, constants, node)[1]
    volume = 1.0 + min(state[INFORMATION + node] / constants[KAPPA], 1e150)
    volume = state[LOG_DETERMINANT + node] + math.log(volume * state[DETERMINANT + node])
    fit = degrees_of(state, constants) * math.log(diffusion * constants[U_ETA])
    return float(-0.5 * (volume + fit) - constants[V_GAMMA] * SPACING * (node - MIDDLE))


@inner_kernel
def log_total(state: Floats, constants: Floats) -> float:
    """The log of the sum of the weights."""
    top, total = log_weight(state, constants, int(state[LEADER])), 0.0
    for node in range(NODES):
        top, total = _add_log(top, total, log_weight(state, constants, node))
    return top + math.log(total)


@lean_kernel
def fill_log_likelihood(states: Floats, constants: Floats, rows: Floats) -> None:
    shape, centre, prior_total = constants[V_ETA] + constants[V_GAMMA], math.nan, 0.0
    for unit in range(len(states)):
        state = states[unit]
        if state[CENTRE] != centre:
            centre, prior_total = state[CENTRE], _log_prior_total(state, constants)
        half = 0.5 * state[COUNT]
        gammas = math.lgamma(shape + half) - math.lgamma(shape) - shape * math.log1p(half / shape)
        scale = LOG_TWO_PI + math.log(centre * (shape + half) / constants[U_ETA])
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
        rows[unit, 0] = level if state[PHASE] == RUNNING else math.nan
        rows[unit, 1], rows[unit, 2] = drift, edge


@lean_kernel
def fill_nodes(state: Floats, constants: Floats, columns: Floats) -> float:
    """Write the rows of `family.Nodes`, and return the degrees of freedom."""
    total = log_total(state, constants)
    for node in range(NODES):
        belief, diffusion = at_node(state, constants, node)
        columns[0, node] = math.exp(log_weight(state, constants, node) - total)
        columns[1, node], columns[2, node] = state[CENTRE] * MULTIPLES[node], diffusion
        columns[3, node], columns[4, node] = belief.level, level_spread(belief, 0.0, 0.0)
        columns[5, node], columns[6, node] = belief.drift, belief.drift_ratio
        columns[7, node] = belief.coupling * belief.drift_ratio
    return degrees_of(state, constants)


@hot_kernel
def _prior_squares(state: Floats, constants: Floats, node: int) -> float:
    """The priors of the diffusion and of the noise, as squares already seen."""
    of_noise = constants[V_GAMMA] / (constants[U_GAMMA] * state[CENTRE])
    return float(2.0 * (constants[V_ETA] / constants[U_ETA] + of_noise * MULTIPLES[-1 - node]))


@inner_kernel
def _log_prior_total(state: Floats, constants: Floats) -> float:
    """`log_total` before any reading."""
    shape, top, total = constants[V_ETA] + constants[V_GAMMA], -math.inf, 0.0
    for node in range(NODES):
        diffusion = _prior_squares(state, constants, node) / (2.0 * shape)
        term = -shape * math.log(diffusion * constants[U_ETA])
        top, total = _add_log(top, total, term - constants[V_GAMMA] * SPACING * (node - MIDDLE))
    return top + math.log(total)


@hot_kernel
def _add_log(top: float, total: float, term: float) -> tuple[float, float]:
    """Add exp(term) to the sum total * exp(top)."""
    if term > top:
        return term, total * math.exp(top - term) + 1.0
    return top, total + math.exp(term - top) if term > top + NEGLIGIBLE else total
