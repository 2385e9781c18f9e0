"""One step of EM for a population, from its units' states alone."""

import math

import numpy as np

from streamprog.arrays import Floats
from streamprog.compiled import lean_kernel
from streamprog.models.cores import for_each_state
from streamprog.models.wiener import steps
from streamprog.models.wiener.family import WienerFamily
from streamprog.models.wiener.filter import FILTER
from streamprog.models.wiener.population import Population
from streamprog.models.wiener.steps import CONST, STATE

_LARGEST_SHAPE = 1e6


def drift_moments(states: Floats) -> tuple[float, float, float | None]:
    """The mean of the units' own drifts, their weighted squares, and any residual variance."""
    information, estimates = states[:, FILTER.information], states[:, FILTER.estimate]
    mean = float(np.average(estimates, weights=information))
    between = float((information * (estimates - mean) ** 2).sum())
    spare = float(states[:, STATE.count].sum()) - len(states)
    return mean, between, float(states[:, FILTER.residuals].sum() / spare) if spare else None


def em_step(
    family: WienerFamily, states: Floats, now: Population, prior: Population, weight: float
) -> Population:
    """One step from `now`, shrunk towards `prior` as if `weight` more units came from it."""
    constants = np.concatenate([now, family.constants[len(now) :]])
    drift, ratio, precision, squares = for_each_state(_expect, states, constants, 4)
    units, prior_precision = len(states) + weight, weight / prior.diffusion
    mean = ((precision * drift).sum() + prior_precision * prior.mean) / (
        precision.sum() + prior_precision
    )
    scatter = (precision * (drift - mean) ** 2 + ratio).sum() + weight * prior.ratio
    scatter += prior_precision * (prior.mean - mean) ** 2
    counts = states[:, STATE.count]
    if math.isinf(now.shape):
        diffusion = (squares.sum() + weight * prior.diffusion) / (counts.sum() + weight)
        # The prior's share of the scatter is a ratio to its own diffusion, the rest to `now`'s.
        of_prior = weight * prior.ratio + prior_precision * (prior.mean - mean) ** 2
        variance = scatter * now.diffusion + of_prior * (prior.diffusion - now.diffusion)
        return now._replace(mean=mean, ratio=variance / units / diffusion, diffusion=diffusion)
    mean_precision = (precision.sum() + prior_precision) / units
    gaps = _log_gap(now.shape + 0.5 * counts) - np.log(precision / mean_precision)
    prior_gap = _log_gap(np.array(prior.shape)) + math.log(prior.diffusion * mean_precision)
    shape = _shape_with_gap((gaps.sum() + weight * prior_gap) / units)
    return now._replace(mean=mean, ratio=scatter / units, diffusion=1 / mean_precision, shape=shape)


@lean_kernel
def _expect(states: Floats, constants: Floats, rows: Floats) -> None:
    """Each unit's drift and its variance ratio, 1 / diffusion, and expected squared residuals."""
    for unit in range(len(states)):
        state = states[unit]
        belief, diffusion, _ = steps.posterior(state, constants)
        mean, ratio, factor = steps.unit_prior(state, constants)
        # With an unknown age, only this share of the update belongs to the unit's true drift.
        share = factor * constants[CONST.ratio] / ratio
        rows[unit, 0] = constants[CONST.mean] + share * (belief.drift - mean)
        prior_part = constants[CONST.ratio] * (1.0 - share * factor)
        rows[unit, 1] = prior_part + share**2 * belief.drift_ratio
        rows[unit, 2] = 1.0 / diffusion
        error = (state[FILTER.estimate] - belief.drift) ** 2 + diffusion * belief.drift_ratio
        rows[unit, 3] = state[FILTER.residuals] + state[FILTER.information] * error


def _log_gap(shape: Floats) -> Floats:
    """log E[x] - E[log x] for a gamma."""
    from scipy.special import digamma

    gap: Floats = np.log(shape) - digamma(shape)
    return gap


def _shape_with_gap(gap: float) -> float:
    gap = max(gap, 0.5 / _LARGEST_SHAPE)
    shape = (3.0 - gap + math.sqrt((gap - 3.0) ** 2 + 24.0 * gap)) / (12.0 * gap)
    # The gap is nearly proportional to 1 / shape, and Minka's guess above is within 2 %.
    for _ in range(6):
        shape *= float(_log_gap(np.array(shape))) / gap
    return shape
