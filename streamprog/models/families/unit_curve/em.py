"""Fitting the mixture of curves by EM, from states alone, with shrinkage for small fleets."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streamprog.arrays import Floats
from streamprog.models.families.unit_curve.layout import STATE, pack
from streamprog.models.families.unit_curve.population import Population
from streamprog.models.families.unit_curve.posterior import mixtures, moments

_TOLERANCE = 2e-3
"""EM stops when the log likelihood moves by less than this for each unit."""
_DEPTH = 7.0
_LEAST_UNITS = 2.5
"""A mode with fewer units than this is dropped."""
_POOLING = 40.0
"""The weight, in units, that shrinks a mode's covariance of rate and starts towards the pooled."""
_INDEPENDENCE = 8.0
"""The same, for each channel, shrinking rate, starts and amplitudes towards independence."""
_DECORRELATION = 0.3
"""The same, shrinking every correlation towards 0."""
_LEAST_NOISE = 1e-6
"""As a share of the levels: exact readings would otherwise drive the noise to 0."""


class Expectations(NamedTuple):
    """The posterior moments of (log rate, starts, amplitudes), indexed [unit, mode, ...]."""

    shares: Floats
    means: Floats
    uncertainty: Floats
    """For each mode, the posterior covariance summed over its units."""
    noise: Floats
    log_likelihood: float


class EmResult(NamedTuple):
    population: Population
    expectations: Expectations
    converged: bool


def run_em(
    start: Population, states: Floats, iterations: int = 60, prior_units: float = 0.0
) -> EmResult:
    """`start` counts as `prior_units` units a mode."""
    population, expected = start, expect(start, states)
    for _ in range(iterations):
        before = expected.log_likelihood
        population = maximise(population, with_prior_units(expected, start, prior_units))
        expected = expect(population, states)
        if abs(expected.log_likelihood - before) < _TOLERANCE * len(states):
            return EmResult(population, expected, True)
    return EmResult(population, expected, False)


def expect(population: Population, states: Floats) -> Expectations:
    constants, (modes, size) = pack(population), population.means.shape
    shares, means, uncertainty = [], [], np.zeros((modes, size, size))
    squares, log_likelihood = np.zeros(population.grid.channels), 0.0
    for mixture in mixtures(states, constants, _DEPTH):
        posterior, weights = moments(mixture, constants), mixture.shares
        points = np.column_stack([population.grid.log_rates[mixture.nodes], posterior.means])
        cells, count = mixture.units * modes + mixture.modes, len(mixture.states) * modes
        totals = np.bincount(cells, weights, count)
        sums = np.column_stack([np.bincount(cells, weights * x, count) for x in points.T])
        centres = sums / np.maximum(totals, 1e-300)[:, None]
        offsets, by_mode = points - centres[cells], np.eye(modes)[:, mixture.modes] * weights
        uncertainty += (by_mode[:, None, :] * offsets.T) @ offsets
        uncertainty[:, 1:, 1:] += np.tensordot(by_mode, posterior.covariances, 1)
        shares.append(totals.reshape(-1, modes))
        means.append(centres.reshape(-1, modes, size))
        squares += weights @ posterior.noise_squares
        log_likelihood += float(mixture.log_likelihoods.sum())
    # A single reading is one rotated reading; the regression counts noise for two.
    readings = np.maximum(states[:, STATE.readings], 2.0).sum()
    return Expectations(
        np.vstack(shares), np.vstack(means), uncertainty, squares / readings, log_likelihood
    )


def with_prior_units(expected: Expectations, population: Population, units: float) -> Expectations:
    """With so many more units in each mode, drawn from `population`."""
    if not units:
        return expected
    return expected._replace(
        shares=np.vstack([expected.shares, np.full(len(population.shares), units)]),
        means=np.vstack([expected.means, population.means[None]]),
        uncertainty=expected.uncertainty + units * population.covariances,
    )


def maximise(
    population: Population, expected: Expectations, predictive: bool = False
) -> Population:
    """The M-step. A `predictive` population also allows for the error in its own estimate."""
    counts = expected.shares.sum(axis=0)
    kept = counts >= min(_LEAST_UNITS, counts.max())
    counts, shares, points = counts[kept], expected.shares[:, kept], expected.means[:, kept]
    means = np.einsum("um,umi->mi", shares, points) / counts[:, None]
    offsets = (points - means).transpose(1, 2, 0)
    scatter = (offsets * shares.T[:, None, :]) @ offsets.transpose(0, 2, 1)
    if predictive:
        scatter *= ((counts + 1) / np.maximum(counts - 2, 1.0))[:, None, None]
    covariances = (scatter + expected.uncertainty[kept]) / counts[:, None, None]
    return replace(
        population,
        noise=np.maximum(expected.noise, _LEAST_NOISE**2 * np.square(means[:, 1:]).max() + 1e-200),
        shares=counts / counts.sum(),
        means=means,
        covariances=_shrunk(population, covariances, counts),
        thresholds=population.thresholds and population.thresholds.of_modes(np.flatnonzero(kept)),
    )


def _shrunk(population: Population, covariances: Floats, counts: Floats) -> Floats:
    channels = population.grid.channels
    blocks = np.repeat([0, 1, 2], [1, channels, channels])
    units = counts[:, None, None]
    doubt = _INDEPENDENCE * channels / (_INDEPENDENCE * channels + units)
    covariances = np.where(blocks[:, None] == blocks, covariances, (1 - doubt) * covariances)
    pooled = np.tensordot(counts / counts.sum(), covariances, 1)
    # Amplitudes are what tells modes apart, so each mode keeps its own spread of them.
    target = np.where(np.outer(blocks == 2, blocks == 2), covariances, 0.0)
    target += np.where((blocks[:, None] == blocks) & (blocks < 2), pooled, 0.0)
    pooling = _POOLING * (1 - units / counts.sum())
    covariances = (units * covariances + pooling * target) / (units + pooling)
    diagonal = _DECORRELATION * channels / (_DECORRELATION * channels + units)
    covariances = (1 - diagonal) * covariances + diagonal * covariances * np.eye(len(blocks))
    # On a grid, a narrower spread of rates would collapse onto one node.
    covariances[:, 0, 0] = np.maximum(covariances[:, 0, 0], (0.7 * population.grid.spacing) ** 2)
    return np.asarray((covariances + covariances.transpose(0, 2, 1)) / 2)
