"""Simulating one Wiener path: its level at given ages, and its first passage however late."""

import math
from collections.abc import Callable

import numpy as np

from streamprog.arrays import Floats

# In typical lives. The mean path is taken as straight between points, which are 2 % apart.
_GRID = np.geomspace(1e-3, 1e4, 800)


def simulate_path(
    elapsed: Floats,
    mean_rise: Callable[[Floats], Floats],
    diffusion: float,
    distance: float,
    life: float,
    generator: np.random.Generator,
) -> tuple[Floats, float]:
    """The rise after each `elapsed` time, and the time at which it first reaches `distance`.

    `life` is the rough time to failure, which sets how finely and how far the path is followed.
    """
    elapsed = np.maximum(elapsed, 0.0)
    times = np.unique(np.concatenate([[0.0], elapsed, life * _GRID]))
    steps = np.diff(times)
    rise = mean_rise(times)
    rise[1:] += np.cumsum(np.sqrt(diffusion * steps) * generator.standard_normal(len(steps)))
    asked = rise[np.searchsorted(times, elapsed)]
    return asked, _first_passage(times, distance - rise, diffusion, generator)


def _first_passage(
    times: Floats, gaps: Floats, diffusion: float, generator: np.random.Generator
) -> float:
    """Between two points the path is a Brownian bridge, whose passage can be drawn exactly."""
    if gaps[0] <= 0.0:
        return 0.0
    steps = np.diff(times)
    with np.errstate(over="ignore"):
        barriers = 2.0 * gaps[:-1] * gaps[1:] / (diffusion * steps)
    crossings = np.flatnonzero(generator.standard_exponential(len(steps)) > barriers)
    if not len(crossings):
        return math.inf
    at = crossings[0]
    odds = generator.wald(gaps[at] / abs(gaps[at + 1]), gaps[at] ** 2 / (diffusion * steps[at]))
    return float(times[at] + steps[at] * odds / (1.0 + odds))
