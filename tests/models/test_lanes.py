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


@numba.njit
def take_logs(numbers, logs):
    for at in range(0, len(numbers), lanes.LANES):
        lanes.store(logs, at, lanes.log(lanes.load(numbers, at)))
    return lanes.greatest(lanes.load(numbers, 0))


def test_the_log_and_the_greatest_of_lanes_agree_with_numpy():
    edges = [1.0, 1 + 1e-12, 1 - 1e-12, 7.0, 2**0.5, 2**-0.5, 0.5, 2.0]
    numbers = np.r_[edges, np.geomspace(1e-300, 1e300, 4000), np.linspace(0.5, 2, 4000)]
    logs = np.empty(len(numbers))
    assert take_logs(numbers, logs) == 7.0
    np.testing.assert_allclose(logs, np.log(numbers), rtol=1e-15)
