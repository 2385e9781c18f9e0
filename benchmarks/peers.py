"""The peers on the common job. Each function gives seconds for one reading or one unit."""

import warnings
from collections.abc import Callable
from time import perf_counter

import numpy as np
from progpy import LinearModel
from progpy.state_estimators import KalmanFilter
from progpy.uncertain_data import MultivariateNormalDist
from river.linear_model import BayesianLinearRegression
from surpyval.degradation.process_models import WienerProcessModel

from benchmarks.common import best_of
from benchmarks.job import DIFFUSION, DRIFT_SPREAD, NOISE, THRESHOLD, levels


class _Drift(LinearModel):
    inputs, states, outputs, events = (), ("level", "drift"), ("y",), ("worn",)
    A, C = np.array([[0.0, 1.0], [0.0, 0.0]]), np.array([[1.0, 0.0]])
    F, G = np.array([[-1.0 / THRESHOLD, 0.0]]), np.array([[1.0]])


def river_update(clock: Callable[[], float] = perf_counter) -> float:
    paths = levels(100).T.tolist()

    def run() -> None:
        for path in paths:
            model = BayesianLinearRegression()
            for time, level in enumerate(path, start=1):
                model.learn_one({"one": 1.0, "time": time}, level)

    return best_of(run, 5, clock) / np.size(paths)


def progpy_update() -> float:
    paths, model = levels(30).T.tolist(), _Drift()
    prior = MultivariateNormalDist(model.states, [0.0, 1.0], np.diag([1e-6, DRIFT_SPREAD**2]))
    noises = {"Q": np.diag([DIFFUSION**2, 0.0]), "R": np.array([[NOISE**2]]), "t0": 0.0}
    with warnings.catch_warnings(action="ignore"):
        filters = [KalmanFilter(model, prior, **noises) for _ in range(5 * len(paths))]

    def run() -> None:
        for path in paths:
            kalman = filters.pop()
            for time, level in enumerate(path, start=1):
                kalman.estimate(time, {}, {"y": level})

    return best_of(run, 5) / np.size(paths)


def surpyval_estimate() -> float:
    """Three quantiles, for a drift that it takes as known."""
    model, last = WienerProcessModel(1.0, DIFFUSION, THRESHOLD), levels(50)[-1]
    return best_of(lambda: [model.predict_rul(level, alpha_ci=0.1) for level in last]) / len(last)
