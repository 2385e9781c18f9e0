"""A unit's true level at each of its readings, given all of them."""

import numpy as np

from streamprog.arrays import Floats
from streamprog.compiled import lean_kernel
from streamprog.models.wiener.filter import FILTER, filter_step, set_level


def smoothed_given_drift(
    ages: Floats, readings: Floats, start: tuple[float, float] | None, noise: float
) -> Floats:
    """Rows for the intercept, the coupling and the level ratio, as `wiener.filter` means them."""
    block, path = np.zeros(FILTER.end), np.empty((3, len(ages)))
    age, block[FILTER.intercept] = start or (np.inf, 0.0)
    _smooth(block, np.diff(ages, prepend=age), readings, noise, path)
    return path


@lean_kernel
def _smooth(block: Floats, steps: Floats, readings: Floats, noise: float, path: Floats) -> None:
    """The filter, and then the backward pass of Rauch, Tung and Striebel (1965)."""
    for at, step in enumerate(steps):
        if step > 0.0:
            filter_step(block, readings[at], step, step, noise)
        else:
            set_level(block, readings[at], noise)
        for row in (FILTER.intercept, FILTER.coupling, FILTER.level_ratio):
            path[row, at] = block[row]
    intercept, coupling, ratio = path[0], path[1], path[2]
    for at in range(len(steps) - 2, -1, -1):
        step = steps[at + 1]
        gain = ratio[at] / (ratio[at] + step)
        intercept[at] += gain * (intercept[at + 1] - intercept[at])
        coupling[at] += gain * (coupling[at + 1] - coupling[at] - step)
        ratio[at] = gain * step + gain * gain * ratio[at + 1]
