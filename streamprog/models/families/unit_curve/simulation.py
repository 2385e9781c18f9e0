"""Drawing a unit from the population."""

import math

import numpy as np

from streamprog.arrays import Floats
from streamprog.models.families.unit_curve.population import MAX_EXPONENT, Population
from streamprog.models.family import Simulated

_STEPS = 2000


def simulate(
    population: Population, channels: int, ages: Floats, generator: np.random.Generator
) -> Simulated:
    """Channels beyond those that the population uses are pure noise."""
    grid, used = population.grid, population.grid.channels
    mode = generator.choice(len(population.shares), p=population.shares)
    log_rate = generator.choice(grid.log_rates, p=np.exp(population.log_node_weights()[mode]))
    slopes, covariances = population.given_rate()
    mean = population.means[mode, 1:] + slopes[mode] * (log_rate - population.means[mode, 0])
    terms = generator.multivariate_normal(mean, covariances[mode], check_valid="ignore")

    last = float(grid.age_at(log_rate, np.expm1(MAX_EXPONENT)))
    path_ages = np.union1d(ages, [0.0, *np.geomspace(1e-4 * last, last, _STEPS)])
    steps = np.sqrt(grid.wander * np.diff(path_ages, prepend=path_ages[0]))[:, None]
    wander = np.cumsum(steps * generator.normal(size=(len(steps), used)), axis=0)
    levels = terms[:used] + np.outer(grid.curve(log_rate, path_ages), terms[used:])
    levels += wander * np.sqrt(population.noise)

    values = generator.normal(size=(len(ages), channels))
    values[:, :used] *= np.sqrt(population.noise)
    values[:, :used] += levels[np.searchsorted(path_ages, ages)]
    index, threshold, spread = (column[mode] for column in population.failure)
    excess = levels @ index - generator.normal(threshold, spread)
    return Simulated(values, _first_passage(path_ages, excess))


def _first_passage(ages: Floats, excess: Floats) -> float:
    if excess.max() < 0:
        return math.inf
    first = int(np.argmax(excess >= 0))
    around = slice(max(first - 1, 0), first + 1)
    return float(np.interp(0.0, excess[around], ages[around]))
