"""Drawing one unit: its covariate, its level, and its first passage."""

import math

import numpy as np

from streamprog.arrays import Floats
from streamprog.models.families.ou_covariate.parameters import OuCovariateParameters
from streamprog.models.family import FamilyContext, Simulated
from streamprog.models.inference.paths import simulate_path

_LIVES_FOLLOWED, _MOST_STEPS = 4.0, 2000


def simulate_unit(
    given: OuCovariateParameters,
    context: FamilyContext,
    life: float,
    ages: Floats,
    generator: np.random.Generator,
) -> Simulated:
    """The covariate holds from one reading to the next, and moves in short steps after the last."""
    start, level = context.origin()
    ages = np.maximum(ages, start)
    step = min(0.01 * life, 0.2 / given.eta)
    later = step * np.arange(1, min(_LIVES_FOLLOWED * life / step, _MOST_STEPS))
    times = np.unique(np.concatenate([[start], ages, ages.max(initial=start) + later]))
    covariate = _covariate_path(given, times, generator)
    held = covariate[1:] if given.covariate_timing == "end" else covariate[:-1]
    clock = (times if given.alpha == 1.0 else np.maximum(times, 0.0)) ** given.alpha
    clock -= clock[0]
    exposure = np.cumsum(np.r_[0.0, np.diff(clock) * np.exp(given.beta * (held - given.H_ref))])
    drift = generator.normal(given.mu0, math.sqrt(given.var0))

    def mean_rise(advance: Floats) -> Floats:
        beyond = given.average_rate * np.maximum(advance - clock[-1], 0.0)
        rise: Floats = drift * (np.interp(advance, clock, exposure) + beyond)
        return rise

    read = np.searchsorted(times, ages)
    distance = generator.normal(context.threshold(0) - level, context.spread(0))
    base = start if given.alpha == 1.0 else max(start, 0.0) ** given.alpha
    rise, passage = simulate_path(
        clock[read], mean_rise, given.sigma2, distance, life**given.alpha, generator
    )
    readings = np.column_stack([level + rise, generator.normal(covariate[read], given.R**0.5)])
    return Simulated(readings, (base + passage) ** (1.0 / given.alpha))


def _covariate_path(
    given: OuCovariateParameters, times: Floats, generator: np.random.Generator
) -> Floats:
    memories = np.exp(-given.eta * np.diff(times, prepend=-np.inf))
    shocks = generator.normal(0.0, np.sqrt(given.stationary_variance * (1.0 - memories**2)))
    deviation, path = 0.0, []
    for memory, shock in zip(memories.tolist(), shocks.tolist(), strict=True):
        deviation = memory * deviation + shock
        path.append(deviation)
    return np.array(path, np.float64) + given.mu_H
