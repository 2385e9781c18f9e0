"""Page's two-sided CUSUM, against a baseline that it learns. Its state is five numbers."""

from dataclasses import dataclass

_WARM_UP = 20
_MEMORY = 2000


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

    def update(self, value: float) -> bool:
        # Errors that are correlated in time scatter more, and must show more.
        limit, deviation = self.limit * max(self.variance, 1.0), value - self.mean
        if self.count >= _WARM_UP:
            # The baseline is itself uncertain, by one standard error.
            slack = self.least + self.count**-0.5
            self.rise = max(self.rise + deviation - slack, 0.0)
            self.fall = max(self.fall - deviation - slack, 0.0)
        if (evidence := max(self.rise, self.fall)) > limit:
            self.restore([0, 0.0, 1.0, 0.0, 0.0])
            return True
        if evidence < limit / 2:  # Otherwise the baseline would learn the change.
            self.count = min(self.count + 1, _MEMORY)
            self.mean += deviation / self.count
            self.variance += (deviation * (value - self.mean) - self.variance) / (self.count + 1)
        return False

    def state(self) -> list[float]:
        return [self.count, self.mean, self.variance, self.rise, self.fall]

    def restore(self, state: list[float]) -> None:
        self.count, self.mean, self.variance, self.rise, self.fall = state
