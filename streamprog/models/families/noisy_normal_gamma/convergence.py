"""Whether chains agree, and how many independent draws they are worth (Vehtari et al. 2021).

Each function takes one parameter's draws, indexed [chain, step].
"""

import math

import numpy as np

from streamprog.arrays import Floats


def r_hat(draws: Floats) -> float:
    """The larger of the split, rank-normalised R-hats of the draws and of their deviations."""
    ratios = []
    for values in (draws, np.abs(draws - np.median(draws))):
        within, pooled = _variances(_normal_halves(values))
        ratios.append(pooled / within if within > 0.0 else 1e6)
    return math.sqrt(max(ratios))


def effective_draws(draws: Floats) -> float:
    """The bulk effective sample size."""
    halves = _normal_halves(draws)
    steps, (within, pooled) = halves.shape[1], _variances(halves)
    if pooled == 0.0:
        return 1.0
    spectrum = np.fft.rfft(halves - halves.mean(axis=1, keepdims=True), 2 * steps)
    covariances = np.fft.irfft(np.abs(spectrum) ** 2)[:, :steps].mean(axis=0) / (steps - 1)
    correlations = 1.0 - (within - covariances) / pooled
    # Sums of neighbouring lags are positive and falling (Geyer 1992); beyond that is noise.
    pairs = correlations[: steps - steps % 2].reshape(-1, 2).sum(axis=1)
    delay = 2.0 * np.minimum.accumulate(pairs).clip(0.0).sum() - 1.0
    return float(halves.size / max(delay, 1.0))


def _normal_halves(draws: Floats) -> Floats:
    from scipy.special import ndtri

    half = draws.shape[1] // 2
    halves = np.concatenate([draws[:, :half], draws[:, -half:]])
    ordered = np.sort(halves, axis=None)
    ranks = 0.5 * (ordered.searchsorted(halves) + ordered.searchsorted(halves, "right") + 1)
    scores: Floats = ndtri((ranks - 0.375) / (halves.size + 0.25))
    return scores


def _variances(chains: Floats) -> tuple[float, float]:
    """Within a chain, and over all of them."""
    within = float(chains.var(axis=1, ddof=1).mean())
    return within, within * (1.0 - 1.0 / chains.shape[1]) + float(chains.mean(axis=1).var(ddof=1))
