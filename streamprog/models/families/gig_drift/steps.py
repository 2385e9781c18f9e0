"""The state and constants of gig-drift, one block a channel, and the kernels that update them."""

import math

from streamprog.arrays import Floats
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
from streamprog.models.family import FAILED_SCORE, LARGEST_READING

# The `Increments` from the first reading to the last, then these. LEADS_IN is 1 if the rise from
# `phi` to the first reading shows the drift: not at an unknown age, nor from a known start.
STEPS, SPAN, RISE, SCATTER, LOG_STEPS, FIRST_AGE, AGE, LEVEL, PHASE, LEADS_IN = range(10)
BLOCK = 10
BLANK, AT_START, RUNNING = 0.0, 1.0, 2.0

ALPHA, BETA, DISPERSION, PHI, TAU, THRESHOLD, SPREAD, TABULATE = range(8)
"""Constants, at the head of a block as long as the state's.

Several channels call the one-channel `tabulate` by its address, so that it is compiled once.
"""


@lean_kernel
def update(state: Floats, constants: Floats, age: float, values: Floats) -> float:
    errors = predicted = 0.0
    for at in range(0, len(state), BLOCK):
        reading, block = values[at // BLOCK], state[at:]
        if math.isnan(reading):
            continue
        reading = min(max(reading, -LARGEST_READING), LARGEST_READING)
        if block[PHASE] == BLANK or age <= block[AGE]:
            block[FIRST_AGE] = age
        else:
            step = one_step(age - block[AGE], reading - block[LEVEL])
            errors += _score(posterior(block, constants[at:]), step, constants[at + DISPERSION])
            predicted += 1.0
            run = joined(_own_run(block), step)
            block[STEPS], block[SPAN], block[RISE], block[SCATTER], block[LOG_STEPS] = run
        block[AGE], block[LEVEL], block[PHASE] = age, reading, RUNNING
    return errors / math.sqrt(predicted)


@lean_kernel
def crossed(state: Floats, constants: Floats, _: float, __: Floats) -> float:
    for at in range(0, len(state), BLOCK):
        if has_crossed(state[at:], constants[at:]):
            return 1.0
    return 0.0


@hot_kernel
def has_crossed(block: Floats, constants: Floats) -> bool:
    excess = block[LEVEL] - constants[THRESHOLD]
    return bool(block[PHASE] == RUNNING and excess >= FAILED_SCORE * constants[SPREAD])


@hot_kernel
def whole_run(block: Floats, constants: Floats) -> Increments:
    """The readings, with the unseen stretch before the first if that counts."""
    lead = constants[TAU] + block[FIRST_AGE]
    if block[LEADS_IN] == 0.0 or block[PHASE] != RUNNING or lead <= 0.0:
        return _own_run(block)
    return joined(_own_run(block), one_step(lead, block[LEVEL] - block[RISE] - constants[PHI]))


@hot_kernel
def prior(constants: Floats) -> Gig:
    return gig_of(-0.5, constants[BETA] / constants[ALPHA] ** 2, constants[BETA])


@lean_kernel
def posterior(block: Floats, constants: Floats) -> Gig:
    return updated(prior(constants), whole_run(block, constants), constants[DISPERSION])


@lean_kernel
def fill_log_likelihood(states: Floats, constants: Floats, rows: Floats) -> None:
    """One column a channel."""
    for at in range(0, states.shape[1], BLOCK):
        before, dispersion = prior(constants[at:]), constants[at + DISPERSION]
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
    return Increments(block[STEPS], block[SPAN], block[RISE], block[SCATTER], block[LOG_STEPS])


@hot_kernel
def _score(gig: Gig, step: Increments, dispersion: float) -> float:
    """The step's error, over the deviation of a normal that is close to its predictive."""
    expected = gig.mode * step.span
    variance = expected * (dispersion + expected / gig.curvature)
    return (step.rise - expected) / math.sqrt(variance)
