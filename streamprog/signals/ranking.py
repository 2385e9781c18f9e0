"""Ranking candidate signals by how well they track wear.

Monotonicity, trendability and prognosability follow Coble and Hines, "Identifying Optimal
Prognostic Parameters from Data: A Genetic Algorithms Approach", PHM Society conference, 2009.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.stats import rankdata

from streamprog.arrays import Floats
from streamprog.readings.history import History

_FEWEST_READINGS = 3
_SEGMENTS = 20
_MOST_LIVES = 1000
"""Trendability compares every pair of lives, and more than this add nothing to a ranking."""


@dataclass(frozen=True)
class Ranked:
    """Each figure is None when there are too few lives or readings to tell."""

    signal: str
    score: float | None = None
    """The mean of the four measures, with the trend taken without its sign."""
    trend: float | None = None
    """Spearman's correlation with age, averaged over the lives: from -1 to 1."""
    monotonicity: float | None = None
    """How much the rises outnumber the falls within a life, or the falls the rises."""
    trendability: float | None = None
    """The correlation between the two least alike lives, each stretched to one length."""
    prognosability: float | None = None
    """1 when all lives end at one level, and less the wider their ends are spread."""


def rank_signals(histories: Sequence[History], signals: Sequence[str]) -> list[Ranked]:
    """The best first. `signals` names the columns of the histories' values."""
    lives = histories[:: len(histories) // _MOST_LIVES + 1]
    ranked = [_measure(name, _paths(lives, index)) for index, name in enumerate(signals)]
    return sorted(ranked, key=lambda each: 1.0 if each.score is None else -each.score)


def _paths(lives: Sequence[History], column: int) -> list[tuple[Floats, Floats]]:
    paths = []
    for life in lives:
        present = np.isfinite(life.values[:, column])
        if present.sum() >= _FEWEST_READINGS:
            paths.append((life.ages[present], life.values[present, column]))
    return paths


def _measure(signal: str, paths: list[tuple[Floats, Floats]]) -> Ranked:
    if not paths:
        return Ranked(signal)
    trend = float(np.mean([_spearman(values) for _, values in paths]))
    monotonicity = float(np.mean([_monotonicity(values) for _, values in paths]))
    across = [_trendability(paths), _prognosability(paths)] if len(paths) > 1 else []
    score = float(np.mean([abs(trend), monotonicity, *across]))
    return Ranked(signal, score, trend, monotonicity, *across)


def _spearman(values: Floats) -> float:
    return float(_standardised(rankdata(values)) @ _standardised(np.arange(float(len(values)))))


def _monotonicity(values: Floats) -> float:
    # From one reading to the next, noise would hide the wear of a unit that is read often.
    levels = [np.median(part) for part in np.array_split(values, min(len(values), _SEGMENTS))]
    return abs(float(np.mean(np.sign(np.diff(levels)))))


def _trendability(paths: list[tuple[Floats, Floats]]) -> float:
    shapes = np.array(
        [_standardised(np.interp(np.linspace(a[0], a[-1], 100), a, y)) for a, y in paths]
    )
    return min(float(np.abs(shapes @ shapes.T).min()), 1.0)


def _prognosability(paths: list[tuple[Floats, Floats]]) -> float:
    starts, ends = np.array([(values[0], values[-1]) for _, values in paths]).T
    travel = np.mean(np.abs(ends - starts))
    return float(np.exp(-np.std(ends, ddof=1) / travel)) if travel else 0.0


def _standardised(values: Floats) -> Floats:
    """Centred and of length one, so that a dot product is a correlation; zeros if constant."""
    if not np.ptp(values):
        return np.zeros(len(values))
    centred: Floats = (values - values.mean()) / np.ptp(values)
    return centred / np.linalg.norm(centred)
