"""A unit's true level at each of its readings, in the light of all of them."""

import numpy as np

from streamprog.arrays import Floats
from streamprog.compiled import lean_kernel
from streamprog.models.wiener.filter import (
    COUPLING,
    FILTER_SIZE,
    INTERCEPT,
    LEVEL_RATIO,
    anchor,
    filter_step,
)


def smoothed_given_drift(
    ages: Floats, readings: Floats, start: tuple[float, float] | None, noise: float
) -> Floats:
    """Rows for the intercept, the coupling and the level ratio, as `wiener.filter` means them."""
    block, path = np.zeros(FILTER_SIZE), np.empty((3, len(ages)))
    age, block[INTERCEPT] = start or (np.inf, 0.0)
    _smooth(block, np.diff(ages, prepend=age), readings, noise, path)
    return path


@lean_kernel
def _smooth(block: Floats, steps: Floats, readings: Floats, noise: float, path: Floats) -> None:
    """Forwards with the filter, then backwards as Rauch, Tung and Striebel (1965) go."""
    for at, step in enumerate(steps):
        if step > 0.0:
            filter_step(block, readings[at], step, step, noise)
        else:
            anchor(block, readings[at], noise)
        for row in (INTERCEPT, COUPLING, LEVEL_RATIO):
            path[row, at] = block[row]
    for at in range(len(steps) - 2, -1, -1):
        step, ratio = steps[at + 1], path[LEVEL_RATIO, at]
        pull = ratio / (ratio + step)
        path[INTERCEPT, at] += pull * (path[INTERCEPT, at + 1] - path[INTERCEPT, at])
        path[COUPLING, at] += pull * (path[COUPLING, at + 1] - path[COUPLING, at] - step)
        path[LEVEL_RATIO, at] = pull * step + pull * pull * path[LEVEL_RATIO, at + 1]
