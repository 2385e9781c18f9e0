"""How many units will fail within a horizon, for planning spares."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from streamprog.errors import InputError

_NEGLIGIBLE = 1e-12


class ExpectedFailures(NamedTuple):
    mean: float
    low: int
    high: int


def check_coverage(coverage: float) -> None:
    if not 0 < coverage < 1:
        raise InputError(f"the coverage lies between 0 and 1, as in 0.9; got {coverage!r}.")


def expected_failures(p_fail: ArrayLike, coverage: float = 0.9) -> ExpectedFailures:
    """The mean count and its central interval, taking units to fail independently."""
    check_coverage(coverage)
    chances = np.asarray(p_fail, np.float64)
    chances = chances[chances > _NEGLIGIBLE]
    # The count's distribution is the product of the polynomials (1 - p) + p x, taken in pairs.
    factors = np.column_stack([1.0 - chances, chances]) if len(chances) else np.ones((1, 1))
    while len(factors) > 1:
        if len(factors) % 2:
            factors = np.vstack([factors, np.eye(1, factors.shape[1])])
        degree = 2 * (factors.shape[1] - 1)
        spectra = np.fft.rfft(factors, 2 * degree)
        factors = np.fft.irfft(spectra[::2] * spectra[1::2])[:, : degree + 1]
    tail = (1.0 - coverage) / 2
    low, high = np.searchsorted(np.cumsum(factors[0].clip(0.0)), [tail, 1.0 - tail])
    return ExpectedFailures(float(chances.sum()), int(low), int(high))
