"""Model-free statistics of degradation paths: their rise, noise and crossings."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamprog.arrays import Floats, Ints
from streamprog.readings.history import History

_NOISE_WINDOW = 50
_HALF_WIDTHS = (0, 1, 2, 4, 8, 16, 32, 64, 128)
_LIVES_FOR_A_STATISTIC = 400


class ChannelPath(NamedTuple):
    """One channel of one life, without its gaps."""

    ages: Floats
    levels: Floats

    @classmethod
    def of(cls, history: History, channel: int) -> "ChannelPath":
        present = np.isfinite(history.values[:, channel])
        return cls(history.ages[present], history.values[present, channel])

    @property
    def first(self) -> float:
        """The starting level: the median of the first few readings, if there are enough."""
        return float(np.median(self.levels[: self._edge]))

    @property
    def rise(self) -> float:
        return float(np.median(self.levels[-self._edge :])) - self.first

    @property
    def slope(self) -> float:
        """The mean rise per unit of age."""
        span = np.median(self.ages[-self._edge :]) - np.median(self.ages[: self._edge])
        return self.rise / float(span) if span > 0 else 0.0

    @property
    def _edge(self) -> int:
        return min(max(len(self.ages) // 20, 1), 9)

    def until(self, age: float) -> "ChannelPath":
        count = np.searchsorted(self.ages, age, side="right")
        return ChannelPath(self.ages[:count], self.levels[:count])

    def smoothed(self, width: int) -> "ChannelPath":
        """Means over `width` readings either side, or as many as both sides have.

        The ages are averaged too, so a straight path stays as it is at any spacing.
        """
        if not width:
            return self
        places, sides = np.arange(len(self.ages)), _sides(len(self.ages), width)

        def means(values: Floats) -> Floats:
            sums = np.concatenate([[0.0], np.cumsum(values - values[0])])
            around: Floats = (sums[places + sides + 1] - sums[places - sides]) / (2 * sides + 1)
            around += values[0]
            around[-1] = values[-1]
            return around

        return ChannelPath(means(self.ages), means(self.levels))

    def crossing(self, threshold: float) -> float | None:
        """The age at which the level first reaches `threshold`, interpolated between readings."""
        reached = np.flatnonzero(self.levels >= threshold)
        if not reached.size:
            return None
        around = slice(max(reached[0] - 1, 0), reached[0] + 1)
        return float(np.interp(threshold, self.levels[around], self.ages[around]))


def paths_of(histories: Sequence[History], channel: int) -> list[ChannelPath]:
    """That channel of every life that has a reading of it."""
    return [path for history in histories if (path := ChannelPath.of(history, channel)).ages.size]


def sampled(histories: Sequence[History]) -> Sequence[History]:
    """An even sample of the lives: enough for a median or a warning, however large the fleet."""
    return histories[:: 1 + len(histories) // _LIVES_FOR_A_STATISTIC]


def starts_flat(paths: Sequence[ChannelPath]) -> bool:
    """Whether the first half of a life usually shows under a quarter of its wear."""
    halves = [path.until((path.ages[0] + path.ages[-1]) / 2) for path in paths]
    early = sum(half.rise for half in halves)
    return bool(early < 0.25 * sum(path.levels.max() - path.first for path in paths))


def reading_interval(histories: Sequence[History]) -> float:
    """The usual age between one reading and the next."""
    gaps = [np.median(np.diff(life.ages)) for life in sampled(histories) if len(life.ages) > 1]
    return float(np.median(gaps)) if gaps else 1.0


def reading_noise(paths: Sequence[ChannelPath]) -> float:
    """The standard deviation of the reading noise late in life, or 0 if none can be shown.

    Noise, unlike diffusion, gives successive steps a negative correlation.
    """
    steps = [_steps_less_trend(path) for path in paths if len(path.ages) >= 8]
    pairs = sum(len(step) - 1 for step in steps)
    variance = sum(float(step @ step) for step in steps) / max(pairs, 1)
    if variance == 0.0:
        return 0.0
    # Taking out a trend of two terms leaves a negative correlation of its own.
    covariance = sum(float(s[1:] @ s[:-1] + 2.0 * np.mean(s**2)) for s in steps) / pairs
    return float(np.sqrt(-covariance)) if -covariance > 2.0 * variance / np.sqrt(pairs) else 0.0


def best_half_width(paths: Sequence[ChannelPath]) -> int:
    """The smoothing that comes nearest to the true paths, by Stein's estimate of its error."""
    noise = reading_noise(paths)

    def risk(width: int) -> float:
        total = 0.0
        for path in paths:
            counts = 2 * _sides(len(path.ages), width) + 1
            misfit = path.levels - np.interp(path.ages, *path.smoothed(width))
            # Failures come in the later half, which may bend more than the earlier.
            total += np.mean((misfit**2 + 2.0 * noise**2 / counts)[len(counts) // 2 :])
        return float(total)

    return min(_HALF_WIDTHS, key=risk) if noise else 0


def _steps_less_trend(path: ChannelPath) -> Floats:
    ages, levels = path.ages[-_NOISE_WINDOW:], path.levels[-_NOISE_WINDOW:]
    progress = (ages - ages[0]) / (ages[-1] - ages[0])
    trend = np.column_stack([np.diff(progress), np.diff(progress**2)])
    steps = np.diff(levels)
    residuals: Floats = steps - trend @ np.linalg.lstsq(trend, steps)[0]
    return residuals


def _sides(count: int, width: int) -> Ints:
    places = np.arange(count)
    return np.minimum(np.minimum(places, places[::-1]), width)
