"""Fitting populations to a set of lives: the curves' shape, then any number of modes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from streamprog.arrays import Bools, Floats
from streamprog.models.families.unit_curve.em import EmResult, maximise, run_em
from streamprog.models.families.unit_curve.parameters import Fixed
from streamprog.models.families.unit_curve.population import Population
from streamprog.models.families.unit_curve.starting import first_guess, split_into_modes
from streamprog.models.families.unit_curve.state import states_of
from streamprog.models.families.unit_curve.thresholds import learn_thresholds
from streamprog.readings.history import History

NODES = 64
SHAPES = (0.5, 0.75, 1.0, 1.25, 1.5, 1.75, 2.0, 2.5)
_WANDERS = (0.0, 1e-3, 1e-2, 0.1, 1.0, 10.0, 100.0)
"""For each typical step between readings."""
_LEAST_GAIN = 2.0
"""The gain in log likelihood that justifies a step away from the plain exponential."""
_MOST_SEARCHED = 300
_STRONG_CHANNELS = 2
_MOST_CLUSTERED = 2000
_SEARCH_ITERATIONS = 6


class Form(NamedTuple):
    """What all units' curves have in common."""

    shape: float
    wander: float


@dataclass(frozen=True)
class Sample:
    """Lives reduced to states on one grid, with a single mode to start from."""

    start: Population
    states: Floats
    failed_at: Floats
    worn: Bools
    """The lives that show enough wear to tell their mode."""

    @classmethod
    def of(
        cls, lives: Sequence[History], channels: int, form: Form, nodes: int = NODES
    ) -> "Sample":
        worn = _worn_enough(lives)
        worn_lives = [life for life, is_worn in zip(lives, worn, strict=True) if is_worn]
        start = first_guess(worn_lives, channels, *form, nodes)
        failed_at = np.array([life.failed_at for life in lives], dtype=np.float64)
        return cls(start, states_of(start.grid, lives), failed_at, worn)

    def where(self, rows: Bools) -> "Sample":
        return Sample(self.start, self.states[rows], self.failed_at[rows], self.worn[rows])

    def fit(self, modes: int, learn_threshold: bool, iterations: int = 60) -> EmResult:
        estimate = run_em(self.start, self.states, iterations if modes == 1 else _SEARCH_ITERATIONS)
        if modes > 1:
            start = split_into_modes(estimate.population, estimate.expectations, modes, self.worn)
            estimate = run_em(start, self.states, iterations)
        population = maximise(estimate.population, estimate.expectations, predictive=True)
        if learn_threshold:
            thresholds = learn_thresholds(population, self.states, self.failed_at)
            population = replace(population, thresholds=thresholds)
        return estimate._replace(population=population)


def thinned(lives: Sequence[History], most: int) -> list[History]:
    """At most so many lives, evenly spread, and the failed ones before any other."""
    failed = [life for life in lives if life.failed_at is not None]
    running = [life for life in lives if life.failed_at is None]
    kept: list[History] = []
    for group in (failed, running):
        count = min(len(group), most - len(kept))
        kept += [group[place * len(group) // count] for place in range(count)]
    return kept


def likeliest_form(lives: Sequence[History], channels: int, fixed: Fixed) -> Form:
    """Hill-climb from the plain exponential, one step of shape or of wander at a time."""
    # A weak channel may be mostly sensor artefacts, which would be taken for wander in all.
    lives, channels = thinned(lives, _MOST_SEARCHED), min(channels, _STRONG_CHANNELS)
    step = float(np.median(np.concatenate([np.diff(life.ages) for life in lives])))
    shapes = SHAPES if fixed.shape is None else (fixed.shape,)
    wanders = [wander / step for wander in _WANDERS] if fixed.wander is None else [fixed.wander]
    scores: dict[tuple[int, int], float] = {}

    def score(place: tuple[int, int]) -> float:
        if place not in scores:
            sample = Sample.of(lives, channels, Form(shapes[place[0]], wanders[place[1]]))
            fitted = run_em(sample.start, sample.states, _SEARCH_ITERATIONS)
            departures = (shapes[place[0]] != 1) + (wanders[place[1]] > 0)
            scores[place] = fitted.expectations.log_likelihood - _LEAST_GAIN * departures
        return scores[place]

    best, last = (shapes.index(1.0) if 1.0 in shapes else 0, 0), None
    while best != last and len(shapes) * len(wanders) > 1:
        last = best
        # Every wander is tried: over few readings, the small ones all look like none.
        tried = range(len(wanders)) if len(scores) == 0 else _around(best[1], len(wanders))
        best = max(((best[0], wander) for wander in tried), key=score)
        best = max(((shape, best[1]) for shape in _around(best[0], len(shapes))), key=score)
    return Form(shapes[best[0]], wanders[best[1]])


def _around(place: int, count: int) -> list[int]:
    return [near for near in (place, place - 1, place + 1) if 0 <= near < count]


def _worn_enough(lives: Sequence[History]) -> Bools:
    """The failed lives, if there are enough; else also the longer half of the others."""
    ages = np.array([life.ages[-1] for life in lives])
    failed = np.array([life.failed_at is not None for life in lives])
    worn = failed if failed.sum() >= 10 else failed | (ages >= np.median(ages))
    worn = worn if worn.sum() >= 3 else np.ones(len(lives), dtype=bool)
    return np.asarray(worn & (np.cumsum(worn) <= _MOST_CLUSTERED))
