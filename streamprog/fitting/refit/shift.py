"""Page's two-sided CUSUM, against a baseline that it learns. Its state is five numbers."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

_WARM_UP = 20
_MEMORY = 2000
_LIMIT_RISES_AFTER = 500


@dataclass
class ShiftDetector:
    """Finds a change in the mean of values whose variance is about 1."""

    least: float
    """A smaller change adds up to nothing, however long it lasts."""
    limit: float
    count: float = 0
    mean: float = 0.0
    variance: float = 1.0
    rise: float = 0.0
    fall: float = 0.0

    def update(self, values: Iterable[float]) -> int:
        """How many changes they reveal. After each it starts afresh."""
        found, (count, mean, variance, rise, fall) = 0, self.state()
        # A young fleet feeds it nearly every reading, so the loop seldom calls anything.
        for value in values:
            # Errors that are correlated in time scatter more, and must show more.
            limit, deviation = self.limit * (variance if variance > 1.0 else 1.0), value - mean
            remembered = count if count < _MEMORY else _MEMORY
            if count >= _WARM_UP:
                # The baseline is itself uncertain, by one standard error.
                slack = self.least + remembered**-0.5
                rise, fall = rise + deviation - slack, fall - deviation - slack
                rise, fall = rise if rise > 0.0 else 0.0, fall if fall > 0.0 else 0.0
            evidence = rise if rise > fall else fall
            if evidence > limit and evidence > limit * self._caution(count):
                found, (count, mean, variance, rise, fall) = found + 1, (0, 0.0, 1.0, 0.0, 0.0)
            elif evidence < limit / 2:  # Otherwise the baseline would learn the change.
                count, remembered = count + 1, remembered + (count < _MEMORY)
                mean += deviation / remembered
                variance += (deviation * (value - mean) - variance) / (remembered + 1)
        self.restore([count, mean, variance, rise, fall])
        return found

    def _caution(self, count: float) -> float:
        """Noise would pass any fixed limit in the end, and soon in a large fleet.

        It passes one at a rate of about exp(-2 * least * limit). This makes that rate fall with
        the square of the count, so the chance of ever flagging noise stays small.
        """
        return 1.0 + math.log(max(count / _LIMIT_RISES_AFTER, 1.0)) / (self.least * self.limit)

    def state(self) -> list[float]:
        return [self.count, self.mean, self.variance, self.rise, self.fall]

    def restore(self, state: list[float]) -> None:
        self.count, self.mean, self.variance, self.rise, self.fall = state
