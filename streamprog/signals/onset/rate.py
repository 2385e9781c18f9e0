"""How often onsets come in a fleet in service, from lives that were mostly seen only in part."""

import numpy as np
from scipy.special import softmax

from streamprog.arrays import Bools, Floats
from streamprog.signals.onset.onset import OnsetRate

_SHAPES = np.geomspace(1.0, 8.0, 25)
_SHARES = (np.arange(20) + 0.5) / 20
"""Of all onsets, those that come at the constant rate."""


def fit_onset_rate(entered: Floats, left: Floats, ended: Bools, dated: Bools) -> OnsetRate:
    """Each life was seen healthy from the age `entered` to `left`, where it may have `ended`.

    Only `dated` lives, whose true ages are known, say how the rate grows with age. A few onsets
    cannot fix that, so the shape and the constant share are means over their posterior. Neither
    reaches an extreme, which would tell a young unit that it is safe.
    """
    left = np.maximum(left, entered)
    oldest = max(float(left.max(initial=0.0)), 1e-100)
    start, stop = entered[dated] / oldest, left[dated] / oldest
    # Half an onset is Jeffreys' prior, and keeps the rate above zero.
    average = (np.count_nonzero(ended) + 0.5) / max(float(np.sum(left - entered)), oldest)
    exposure = float(np.sum(stop - start))
    if exposure <= 0.0:
        return OnsetRate(constant=average / 2, scale=2 / average, shape=1.0, average=average)

    def aged_exposure(shape: float) -> float:
        return float(np.sum(stop**shape - start**shape))

    ages = np.maximum(stop[ended[dated]], 1e-9)
    log_posterior = np.empty((len(_SHAPES), len(_SHARES)))
    for row, shape in zip(log_posterior, _SHAPES, strict=True):
        wear = shape * ages ** (shape - 1.0) * exposure / aged_exposure(shape)
        row[:] = np.log(_SHARES[:, None] + np.outer(1.0 - _SHARES, wear)).sum(axis=1)
    weights = softmax(log_posterior)
    share = float(weights.sum(axis=0) @ _SHARES)
    shape = float(np.exp(np.average(np.log(_SHAPES), weights=weights @ (1.0 - _SHARES))))
    expected = (1.0 - share) * average * oldest * exposure
    scale = oldest * (aged_exposure(shape) / expected) ** (1.0 / shape)
    return OnsetRate(constant=share * average, scale=scale, shape=shape, average=average)
