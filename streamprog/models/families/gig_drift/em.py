"""EM for gig-drift, from states alone. It holds `tau`, whose shifts `phi` all but absorbs."""

import numpy as np

from streamprog.arrays import Bools, Floats
from streamprog.models.cores import for_each_state
from streamprog.models.families.gig_drift import steps
from streamprog.models.families.gig_drift.family import GigDrift
from streamprog.models.families.gig_drift.steps import ALPHA, BETA, BLOCK, DISPERSION, PHI, TAU
from streamprog.models.family import Fitted
from streamprog.models.inference.estimation import Parameters, settle
from streamprog.models.inference.fit_checks import NOTHING_TO_REFIT

STEADIEST = 1e6
"""The largest beta / alpha: drifts that differ by 0.1 %. It runs to infinity when none differ."""


def run_em(family: GigDrift, states: Floats, weight: float) -> Fitted:
    """Shrunk towards `family`'s own values, as if `weight` of the units were drawn from it."""
    anchor, shared = family.table, not isinstance(family.parameters["kappa"], list)
    free = 3 * family.channels + (1 if shared else family.channels)
    states = states[np.isfinite(states).all(axis=1)]
    channels = [
        blocks[(blocks[:, steps.STEPS] > 0.0) | leading_in(blocks, anchor[0, TAU])]
        for blocks in by_channel(states)
    ]
    if not any(map(len, channels)):
        return Fitted(family.parameters, True, 0.0, free, warnings=[NOTHING_TO_REFIT])
    sizes = [np.abs(blocks[:, steps.RISE]).sum() / max(len(blocks), 1) for blocks in channels]
    unit = anchor[:, DISPERSION] + sizes

    def encode(table: Floats) -> Floats:
        return np.column_stack([np.log(table[:, :PHI]), table[:, PHI] / unit])

    def decode(point: Floats) -> Floats:
        return np.column_stack([np.exp(point[:, :PHI]), point[:, PHI] * unit, anchor[:, TAU:]])

    def step(point: Floats) -> Floats:
        table = decode(point)
        misfits, counts = np.transpose(
            [_step(*each, weight) for each in zip(channels, table, anchor, strict=True)]
        )
        dispersion = misfits.sum() / counts.sum() if shared else misfits / counts
        table[:, DISPERSION] = np.maximum(dispersion, 1e-12 * (unit.max() if shared else unit))
        return encode(table)

    point, settled = settle(step, encode(anchor))
    refitted = type(family)(_parameters(decode(point), shared), family.context)
    return Fitted(refitted.parameters, settled, float(refitted.log_likelihood(states).sum()), free)


def by_channel(states: Floats) -> list[Floats]:
    return [states[:, at : at + BLOCK] for at in range(0, states.shape[1], BLOCK)]


def leading_in(blocks: Floats, tau: float) -> Bools:
    """Which units' first readings are evidence of their drift."""
    read = (blocks[:, steps.LEADS_IN] > 0.0) & (blocks[:, steps.PHASE] == steps.RUNNING)
    leading: Bools = read & (blocks[:, steps.FIRST_AGE] + tau > 0.0)
    return leading


def _step(blocks: Floats, now: Floats, anchor: Floats, weight: float) -> tuple[float, float]:
    """Move one channel's alpha, beta and phi in place. Returns the two sums that give kappa."""
    drift, inverse, counts, misfits = for_each_state(steps.fill_expectations, blocks, now, 4)
    units = len(blocks) + weight
    now[ALPHA] = alpha = (drift.sum() + weight * anchor[ALPHA]) / units
    slowness = (inverse.sum() + weight * (1.0 / anchor[ALPHA] + 1.0 / anchor[BETA])) / units
    now[BETA] = alpha / max(alpha * slowness - 1.0, 1.0 / STEADIEST)
    if (leading := leading_in(blocks, now[TAU])).any():
        firsts = blocks[leading, steps.LEVEL] - blocks[leading, steps.RISE] - anchor[PHI]
        precision = inverse[leading] / (blocks[leading, steps.FIRST_AGE] + now[TAU])
        pull = (precision * firsts).sum() - len(firsts)
        now[PHI] = anchor[PHI] + pull / (precision.sum() + weight * precision.mean())
    return misfits.sum() + weight * anchor[DISPERSION], counts.sum() + weight


def _parameters(table: Floats, shared: bool) -> Parameters:
    def each(values: Floats, alike: bool) -> object:
        return float(values[0]) if alike else values.tolist()

    single = len(table) == 1
    return {
        "alpha": each(table[:, ALPHA], single),
        "beta": each(table[:, BETA], single),
        "kappa": each(np.sqrt(table[:, DISPERSION]), single or shared),
        "phi": each(table[:, PHI], single),
        "tau": float(table[0, TAU]),
    }
