"""EM for a population, from its units' states alone."""

import math
from typing import TYPE_CHECKING

import numpy as np

from streamprog.arrays import Floats
from streamprog.compiled import lean_kernel
from streamprog.models.cores import for_each_state
from streamprog.models.family import Fitted
from streamprog.models.inference.estimation import settle
from streamprog.models.inference.fit_checks import NOTHING_TO_REFIT, PRIOR_UNITS
from streamprog.models.wiener import steps
from streamprog.models.wiener.filter import ESTIMATE, INFORMATION, RESIDUALS
from streamprog.models.wiener.population import Population

if TYPE_CHECKING:
    from streamprog.models.wiener.family import WienerFamily

_LARGEST_SHAPE = 1e6


def refit_population(family: "WienerFamily", states: Floats) -> Fitted:
    """Everything but the clock and the noise ratio, shrunk towards `family`'s own values."""
    free = 4 if math.isfinite(family.population.shape) else 3
    states = states[(states[:, INFORMATION] > 0.0) & np.isfinite(states).all(axis=1)]
    if not len(states):
        return Fitted(family.parameters, True, 0.0, free, warnings=[NOTHING_TO_REFIT])
    # EM never leaves a spread of exactly 0, so it starts from one too small to matter.
    resolution = 1.0 / float(np.median(states[:, INFORMATION]))
    anchor = family.population._replace(ratio=max(family.population.ratio, 1e-3 * resolution))
    unit = math.sqrt(anchor.diffusion * (anchor.ratio + resolution))

    def encode(population: Population) -> Floats:
        return np.array([population.mean / unit, *np.log(population[4 : 3 + free])])

    def decode(point: Floats) -> Population:
        positive = dict(
            zip(("ratio", "diffusion", "shape"), np.exp(point[1:]).tolist(), strict=False)
        )
        return anchor._replace(mean=float(point[0] * unit), **positive)

    def step(point: Floats) -> Floats:
        return encode(em_step(family, states, decode(point), anchor, PRIOR_UNITS))

    point, settled = settle(step, encode(anchor))
    refitted = type(family)(family.parameters_of(decode(point)), family.setting)
    return Fitted(refitted.parameters, settled, float(refitted.log_likelihood(states).sum()), free)


def em_step(
    family: "WienerFamily", states: Floats, now: Population, anchor: Population, weight: float
) -> Population:
    """One step from `now`, with `weight` imaginary units drawn from `anchor` among the real."""
    constants = np.concatenate([now, family.constants[len(now) :]])
    drift, ratio, precision, squares = for_each_state(_expect, states, constants, 4)
    units, prior_precision = len(states) + weight, weight / anchor.diffusion
    mean = ((precision * drift).sum() + prior_precision * anchor.mean) / (
        precision.sum() + prior_precision
    )
    scatter = (precision * (drift - mean) ** 2 + ratio).sum() + weight * anchor.ratio
    scatter += prior_precision * (anchor.mean - mean) ** 2
    counts = states[:, steps.COUNT]
    if math.isinf(now.shape):
        diffusion = (squares.sum() + weight * anchor.diffusion) / (counts.sum() + weight)
        # The imaginary units' spread was reckoned in their own diffusion, the real ones' in this.
        imaginary = weight * anchor.ratio + prior_precision * (anchor.mean - mean) ** 2
        variance = scatter * now.diffusion + imaginary * (anchor.diffusion - now.diffusion)
        return now._replace(mean=mean, ratio=variance / units / diffusion, diffusion=diffusion)
    mean_precision = (precision.sum() + prior_precision) / units
    gaps = _log_gap(now.shape + 0.5 * counts) - np.log(precision / mean_precision)
    prior_gap = _log_gap(np.array(anchor.shape)) + math.log(anchor.diffusion * mean_precision)
    shape = _shape_with_gap((gaps.sum() + weight * prior_gap) / units)
    return now._replace(mean=mean, ratio=scatter / units, diffusion=1 / mean_precision, shape=shape)


@lean_kernel
def _expect(states: Floats, constants: Floats, rows: Floats) -> None:
    """Each unit's drift and its variance ratio, 1 / diffusion, and expected squared residuals."""
    for unit in range(len(states)):
        state = states[unit]
        belief, diffusion, _ = steps.posterior(state, constants)
        mean, ratio, factor = steps.unit_prior(state, constants)
        # With an unknown age, only this share of the news about the drift is about the unit's own.
        share = factor * constants[steps.RATIO] / ratio
        rows[unit, 0] = constants[steps.MEAN] + share * (belief.drift - mean)
        rows[unit, 1] = (
            constants[steps.RATIO] * (1.0 - share * factor) + share**2 * belief.drift_ratio
        )
        rows[unit, 2] = 1.0 / diffusion
        error = (state[ESTIMATE] - belief.drift) ** 2 + diffusion * belief.drift_ratio
        rows[unit, 3] = state[RESIDUALS] + state[INFORMATION] * error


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
