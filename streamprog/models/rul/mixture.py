"""Quantiles of a mixture of Student or normal distributions."""

import numpy as np

from streamprog.arrays import Floats


def mixture_quantiles(
    weights: Floats, centres: Floats, scales: Floats, degrees: float, probabilities: Floats
) -> Floats:
    """`centres` and `scales` are indexed [case, component], and the result [case, probability]."""
    from scipy.special import ndtr, ndtri, stdtr, stdtrit

    normal = np.isinf(degrees)
    centres, scales = centres[:, None, :], np.maximum(scales[:, None, :], 1e-300)
    wanted = np.asarray(probabilities, dtype=np.float64)
    own = centres + scales * (ndtri(wanted) if normal else stdtrit(degrees, wanted))[:, None]
    low, high = own.min(axis=2), own.max(axis=2)
    for _ in range(50):
        middle = 0.5 * (low + high)
        with np.errstate(over="ignore"):
            scores = (middle[..., None] - centres) / scales
        short = (ndtr(scores) if normal else stdtr(degrees, scores)) @ weights < wanted
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    quantiles: Floats = 0.5 * (low + high)
    return quantiles
