"""Learning each mode's index and threshold from the levels at which its units failed."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_ndtr

from streamprog.arrays import Bools, Floats
from streamprog.models.families.unit_curve.layout import STATE, pack
from streamprog.models.families.unit_curve.population import Population, Thresholds
from streamprog.models.families.unit_curve.posterior import levels_at, mixtures, moments

_LEAST_FAILURES = 2.5
"""A mode with fewer failures than this uses those of all modes."""
_RIDGE = 3.0
_LEAST_SPREAD = 0.5
"""As a share of the error in the levels: a spread far below that cannot be told from 0."""


class _FinalLevels(NamedTuple):
    """The posterior components of units at their failure, or at their last reading."""

    weights: Floats
    failed: Bools
    levels: Floats
    covariances: Floats
    slopes: Floats

    def where(self, rows: Bools) -> "_FinalLevels":
        return _FinalLevels(*(column[rows] for column in self))  # type: ignore[arg-type]


def learn_thresholds(population: Population, states: Floats, failed_at: Floats) -> Thresholds:
    """`failed_at` is NaN for a unit that has not failed; its threshold lies above its level."""
    constants, grid, parts, modes, done = pack(population), population.grid, [], [], 0
    for mixture in mixtures(states, constants):
        failures = failed_at[done : done + len(mixture.states)]
        ages, done = np.fmax(failures, mixture.states[:, STATE.age]), done + len(failures)
        posterior = moments(mixture, constants)
        levels, covariances = levels_at(mixture, posterior, population, ages)
        slopes = grid.slope(grid.log_rates[mixture.nodes], ages[mixture.units])
        slopes = slopes[:, None] * posterior.means[:, grid.channels :]
        failed = ~np.isnan(failures)[mixture.units]
        parts.append((mixture.shares, failed, levels, covariances, slopes))
        modes.append(mixture.modes)
    ends = _FinalLevels(*map(np.concatenate, zip(*parts, strict=True)))
    mode_of_each = np.concatenate(modes)
    rules = []
    for mode, mean in enumerate(population.means):
        own = ends.where(mode_of_each == mode)
        own = own if own.weights[own.failed].sum() >= _LEAST_FAILURES else ends
        index = _index(own.where(own.failed), population.noise, mean[population.starts])
        rules.append((index, *_threshold(own, index)))
    return Thresholds(*map(np.array, zip(*rules, strict=True)))


def _index(failures: _FinalLevels, noise: Floats, start: Floats) -> Floats:
    """The combination of channels that varies least at failure for how fast it is rising then.

    It is scaled to rise by 1 over an average life. A single channel keeps its own units.
    """
    if len(noise) == 1:
        return np.ones(1)
    count = failures.weights.sum()
    weights = failures.weights / count
    centre = weights @ failures.levels
    offsets = failures.levels - centre
    spread = (offsets.T * weights) @ offsets + np.tensordot(weights, failures.covariances, 1)
    index = np.linalg.solve(spread + _RIDGE / count * np.diag(noise), weights @ failures.slopes)
    return np.asarray(index / max(abs(index @ (centre - start)), 1e-100))


def _threshold(ends: _FinalLevels, index: Floats) -> tuple[float, float]:
    levels = ends.levels @ index
    errors = np.maximum(ends.covariances @ index @ index, 1e-200)
    weights = ends.weights * ends.failed
    count = weights.sum()
    mean, error = weights @ levels / count, weights @ errors / count
    observed = weights @ (levels - mean) ** 2 / count
    least = _LEAST_SPREAD**2 * error
    if np.any(~ends.failed & (levels > mean - 4 * np.sqrt(observed + errors))):
        mean, observed = _with_survivors(ends, levels, mean, max(observed, error))
    # The index and the mean were fitted to these failures, so their scatter is too small.
    observed *= (count + len(index)) / max(count - len(index) - 1, 1.0)
    return float(mean), float(np.sqrt(max(observed - error, least)))


def _with_survivors(
    ends: _FinalLevels, levels: Floats, mean: float, variance: float
) -> tuple[float, float]:
    """The censored maximum-likelihood mean and variance of the level at failure."""
    scaled = (levels - mean) / np.sqrt(variance)

    def cost(guess: Floats) -> float:
        scores = (scaled - guess[0]) * np.exp(-guess[1])
        logs = np.where(ends.failed, -0.5 * scores**2 - guess[1], log_ndtr(-scores))
        return float(-ends.weights @ logs)

    shift, log_scale = minimize(cost, np.zeros(2), bounds=[(None, None), (-1, 10)]).x
    return mean + shift * np.sqrt(variance), variance * np.exp(2 * log_scale)
