"""EM for gig-drift, from states alone. It holds `tau`, since `phi` has nearly the same effect."""

from typing import Any

import numpy as np

from streamprog.arrays import Bools, Floats
from streamprog.models.cores import for_each_state
from streamprog.models.families.gig_drift import steps
from streamprog.models.families.gig_drift.family import NAMES, GigDrift
from streamprog.models.families.gig_drift.steps import BLOCK, CONST, STATE
from streamprog.models.family import Fitted
from streamprog.models.inference.estimation import Parameters, accelerated_em
from streamprog.models.inference.fit_checks import NOTHING_TO_REFIT
from streamprog.models.wiener.steps import RUNNING

MAX_BETA_RATIO = 1e6
"""The largest beta / alpha: drifts that differ by 0.1 %. It runs to infinity when none differ."""


def run_em(family: GigDrift, states: Floats, weight: float) -> Fitted:
    """Shrunk towards `family`'s own values, as if `weight` of the units were drawn from it."""
    prior, shared = family.table, not isinstance(family.parameters["kappa"], list)
    free = 3 * family.channels + (1 if shared else family.channels)
    states = states[np.isfinite(states).all(axis=1)]
    channels = [
        blocks[(blocks[:, STATE.steps] > 0.0) | counts_from_phi(blocks, prior[0, CONST.tau])]
        for blocks in by_channel(states)
    ]
    if not any(map(len, channels)):
        return Fitted(family.parameters, True, 0.0, free, warnings=[NOTHING_TO_REFIT])
    sizes = [np.abs(blocks[:, STATE.rise]).sum() / max(len(blocks), 1) for blocks in channels]
    unit = prior[:, CONST.dispersion] + sizes

    def encode(table: Floats) -> Floats:
        return np.column_stack([np.log(table[:, : CONST.phi]), table[:, CONST.phi] / unit])

    def decode(point: Floats) -> Floats:
        positive, phi = np.exp(point[:, : CONST.phi]), point[:, CONST.phi] * unit
        return np.column_stack([positive, phi, prior[:, CONST.tau :]])

    def step(point: Floats) -> Floats:
        table = decode(point)
        misfits, counts = np.transpose(
            [_step(*each, weight) for each in zip(channels, table, prior, strict=True)]
        )
        dispersion = misfits.sum() / counts.sum() if shared else misfits / counts
        least = 1e-12 * (unit.max() if shared else unit)
        table[:, CONST.dispersion] = np.maximum(dispersion, least)
        return encode(table)

    point, converged = accelerated_em(step, encode(prior))
    refitted = type(family)(_parameters(decode(point), shared), family.context)
    likelihood = float(refitted.log_likelihood(states).sum())
    return Fitted(refitted.parameters, converged, likelihood, free)


def by_channel(states: Floats) -> list[Floats]:
    return [states[:, at : at + BLOCK] for at in range(0, states.shape[1], BLOCK)]


def first_levels(blocks: Floats) -> Floats:
    return blocks[:, STATE.level] - blocks[:, STATE.rise]


def counts_from_phi(blocks: Floats, tau: float) -> Bools:
    """Which units' first readings are evidence of their drift."""
    read = (blocks[:, STATE.from_phi] > 0.0) & (blocks[:, STATE.phase] == RUNNING)
    leading: Bools = read & (blocks[:, STATE.first_age] + tau > 0.0)
    return leading


def _step(blocks: Floats, now: Floats, prior: Floats, weight: float) -> tuple[float, float]:
    """Move one channel's alpha, beta and phi in place. Returns the two sums that give kappa."""
    drift, inverse, counts, misfits = for_each_state(steps.fill_expectations, blocks, now, 4)
    units = len(blocks) + weight
    now[CONST.alpha] = alpha = (drift.sum() + weight * prior[CONST.alpha]) / units
    prior_inverse = 1.0 / prior[CONST.alpha] + 1.0 / prior[CONST.beta]
    mean_inverse = (inverse.sum() + weight * prior_inverse) / units
    now[CONST.beta] = alpha / max(alpha * mean_inverse - 1.0, 1.0 / MAX_BETA_RATIO)
    if (leading := counts_from_phi(blocks, now[CONST.tau])).any():
        firsts = first_levels(blocks[leading]) - prior[CONST.phi]
        precision = inverse[leading] / (blocks[leading, STATE.first_age] + now[CONST.tau])
        pull = (precision * firsts).sum() - len(firsts)
        now[CONST.phi] = prior[CONST.phi] + pull / (precision.sum() + weight * precision.mean())
    return misfits.sum() + weight * prior[CONST.dispersion], counts.sum() + weight


def written(values: Floats) -> Any:
    """As a parameter is written: a number for one channel, else a list."""
    return values.tolist() if len(values) > 1 else float(values[0])


def _parameters(table: Floats, shared: bool) -> Parameters:
    alpha, beta, dispersion, phi, tau = table[:, : CONST.threshold].T
    columns = alpha, beta, np.sqrt(dispersion[:1] if shared else dispersion), phi, tau[:1]
    return dict(zip(NAMES, map(written, columns), strict=True))
