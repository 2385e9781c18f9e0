import numba
import numpy as np
from scipy.special import ndtr

from streamprog.models import lanes


@numba.njit
def evaluate(numbers, exponentials, chances):
    for at in range(0, len(numbers), lanes.LANES):
        given = lanes.load(numbers, at)
        lanes.store(exponentials, at, lanes.exp_less(given, 1.0))
        lanes.store(chances, at, lanes.p_positive(3.0 * given, lanes.spread(9.0)))


def test_the_functions_of_lanes_agree_with_numpy_and_scipy():
    numbers = np.r_[np.linspace(-9.99, 9.99, 7992), 0.0, 1e-12, -1e-7, 1e-3, 16, -16, 600, -600]
    exponentials, chances = np.empty((2, len(numbers)))
    evaluate(numbers, exponentials, chances)
    np.testing.assert_allclose(exponentials, np.expm1(numbers), rtol=1e-14)
    np.testing.assert_allclose(chances, ndtr(numbers), rtol=1e-11, atol=1e-50)
