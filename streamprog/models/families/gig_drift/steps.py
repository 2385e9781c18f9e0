"""The state and constants of gig-drift, one block a channel, and the kernels that update them."""

import math

from streamprog.arrays import Floats, fields
from streamprog.compiled import hot_kernel, lean_kernel
from streamprog.models.families.gig_drift.gig import (
    Gig,
    Increments,
    gig_of,
    joined,
    log_evidence,
    moment,
    one_step,
    scaled_log_normaliser,
    updated,
)
from streamprog.models.family import FAILED_SCORE
from streamprog.models.wiener.filter import clipped
from streamprog.models.wiener.steps import BLANK, RUNNING

STATE = fields(*Increments._fields, "first_age", "age", "level", "phase", "from_phi")
"""The increments run from the first reading to the last. `from_phi` is 1 if the rise from `phi` to
the first reading is evidence of the drift: not at an unknown age, nor from a known start."""
BLOCK: int = STATE.end
CONST = fields("alpha", "beta", "dispersion", "phi", "tau", "threshold", "spread", "tabulate")
"""At the head of a block as long as the state's. Several channels call the one-channel `tabulate`
by its address, so that it is compiled once."""


@lean_kernel
def update(state: Floats, constants: Floats, age: float, values: Floats) -> float:
    errors = predicted = 0.0
    for at in range(0, len(state), BLOCK):
        reading, block, own = values[at // BLOCK], state[at:], constants[at:]
        if math.isnan(reading):
            continue
        reading = clipped(reading)
        if block[STATE.phase] == BLANK or age <= block[STATE.age]:
            block[STATE.first_age] = age
        else:
            step = one_step(age - block[STATE.age], reading - block[STATE.level])
            errors += _score(posterior(block, own), step, own[CONST.dispersion])
            predicted += 1.0
            run = joined(_own_run(block), step)
            block[STATE.steps], block[STATE.span], block[STATE.rise] = run.steps, run.span, run.rise
            block[STATE.scatter], block[STATE.log_steps] = run.scatter, run.log_steps
        block[STATE.age], block[STATE.level], block[STATE.phase] = age, reading, RUNNING
    return errors / math.sqrt(predicted)


@lean_kernel
def service(state: Floats, constants: Floats, age: float, values: Floats) -> float:
    for at in range(0, len(state), BLOCK):
        # The rise from `phi` is found from the level, which no longer tells it.
        state[at + STATE.from_phi] = 0.0
        if math.isnan(age):
            state[at + STATE.phase] = BLANK
        else:
            state[at + STATE.level] += values[at // BLOCK]
    return 0.0


@lean_kernel
def crossed(state: Floats, constants: Floats, _: float, __: Floats) -> float:
    for at in range(0, len(state), BLOCK):
        if has_crossed(state[at:], constants[at:]):
            return 1.0
    return 0.0


@hot_kernel
def has_crossed(block: Floats, constants: Floats) -> bool:
    excess = block[STATE.level] - constants[CONST.threshold]
    return bool(block[STATE.phase] == RUNNING and excess >= FAILED_SCORE * constants[CONST.spread])


@hot_kernel
def whole_run(block: Floats, constants: Floats) -> Increments:
    """The readings, with the rise from `phi` to the first if `from_phi` is set."""
    lead = constants[CONST.tau] + block[STATE.first_age]
    if block[STATE.from_phi] == 0.0 or block[STATE.phase] != RUNNING or lead <= 0.0:
        return _own_run(block)
    rise = block[STATE.level] - block[STATE.rise] - constants[CONST.phi]
    return joined(_own_run(block), one_step(lead, rise))


@hot_kernel
def prior(constants: Floats) -> Gig:
    return gig_of(-0.5, constants[CONST.beta] / constants[CONST.alpha] ** 2, constants[CONST.beta])


@lean_kernel
def posterior(block: Floats, constants: Floats) -> Gig:
    return updated(prior(constants), whole_run(block, constants), constants[CONST.dispersion])


@lean_kernel
def fill_log_likelihood(states: Floats, constants: Floats, rows: Floats) -> None:
    """One column a channel."""
    for at in range(0, states.shape[1], BLOCK):
        before, dispersion = prior(constants[at:]), constants[at + CONST.dispersion]
        normaliser = scaled_log_normaliser(before)
        for unit in range(len(states)):
            state = states[unit]
            run = whole_run(state[at:], constants[at:])
            rows[unit, at // BLOCK] = log_evidence(before, normaliser, run, dispersion)


@lean_kernel
def fill_expectations(blocks: Floats, constants: Floats, rows: Floats) -> None:
    """For one channel: E[drift], E[1 / drift], the steps taken, and their expected misfit."""
    for unit in range(len(blocks)):
        block = blocks[unit]
        gig, run = posterior(block, constants), whole_run(block, constants)
        inverse = moment(gig, -1.0)
        drift = moment(gig, 1.0)
        squares = run.scatter + run.rise * run.rise / run.span
        rows[unit, 0], rows[unit, 1], rows[unit, 2] = drift, inverse, run.steps
        rows[unit, 3] = inverse * squares - 2.0 * run.rise + drift * run.span


@hot_kernel
def _own_run(block: Floats) -> Increments:
    span, rise, scatter = block[STATE.span], block[STATE.rise], block[STATE.scatter]
    return Increments(block[STATE.steps], span, rise, scatter, block[STATE.log_steps])


@hot_kernel
def _score(gig: Gig, step: Increments, dispersion: float) -> float:
    """The step's error, over the deviation of a normal that is close to its predictive."""
    expected = gig.mode * step.span
    variance = expected * (dispersion + expected / gig.curvature)
    return (step.rise - expected) / math.sqrt(variance)
