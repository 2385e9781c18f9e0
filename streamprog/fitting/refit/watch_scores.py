"""Scoring a unit's earlier predictions once it has failed."""

import math
from array import array
from collections import deque
from collections.abc import Iterable, Sequence
from itertools import islice
from typing import Any

import numpy as np
import polars as pl

from streamprog.arrays import Floats
from streamprog.engine.state.unit_states import Life

_KEPT = 8
_RECENT_FAILURES = 200
_PREDICTION = ("age", "rul_p05", "rul_p50", "rul_p95")


class _PredictionSample:
    """A few predictions, spread evenly over a life whose length is not yet known."""

    __slots__ = ("life", "numbers", "spacing")

    def __init__(self, life: int) -> None:
        self.life, self.spacing, self.numbers = life, 0.0, array("d")

    def add(self, prediction: list[float]) -> bool:
        """Whether it was kept."""
        width = len(_PREDICTION)
        if self.numbers and prediction[0] <= self.numbers[-width] + self.spacing:
            return False
        self.numbers.extend(prediction)
        if len(self.numbers) > _KEPT * width:
            self.spacing = 2 * (prediction[0] - self.numbers[0]) / (_KEPT + 1)
            self.numbers = array("d", self.rows()[::2].ravel())
        return True

    def rows(self) -> Floats:
        return np.array(self.numbers).reshape(-1, len(_PREDICTION))


class Scores:
    """Coverage and error over the latest failures. Each failed life weighs the same."""

    def __init__(self) -> None:
        self.failures = 0
        self._samples: dict[str, _PredictionSample] = {}
        self._changed: dict[str, None] = {}
        self._scored: dict[str, None] = {}
        self._recent: deque[Sequence[float]] = deque(maxlen=_RECENT_FAILURES)
        """The coverage and the error of each."""

    @staticmethod
    def pooled(parts: Sequence["Scores"]) -> "Scores":
        whole = Scores()
        whole.failures = sum(part.failures for part in parts)
        whole._recent = deque(scores for part in parts for scores in part._recent)
        return whole

    @property
    def coverage(self) -> float:
        """The share of 90 % intervals that held the true RUL."""
        return self._mean(0)

    @property
    def error(self) -> float:
        """The median's mean absolute error as a share of the life, at most 1."""
        return self._mean(1)

    def _mean(self, which: int) -> float:
        return sum(s[which] for s in self._recent) / len(self._recent) if self._recent else math.nan

    def state(self) -> dict[str, Any]:
        return {"failures": self.failures, "recent": list(self._recent)}

    def restore(self, state: dict[str, Any]) -> None:
        self.failures = state["failures"]
        self._recent.extend(state["recent"])

    def take_changed(self, most: int | None = None) -> dict[str, list[float] | None]:
        """The predictions kept for each unit, where they have changed since they were last taken.

        Beyond `most` units, the rest wait their turn. Those of a life that was scored never wait.
        """
        samples = {u: self._samples.get(u) for u in (*self._scored, *islice(self._changed, most))}
        self._scored.clear()
        for unit in samples:
            self._changed.pop(unit, None)
        return {unit: [s.life, s.spacing, *s.numbers] if s else None for unit, s in samples.items()}

    def restore_predictions(self, unit: str, state: list[float | None]) -> None:
        """JSON has no infinity, so None stands for it."""
        life, spacing, *numbers = (math.inf if number is None else number for number in state)
        sample = self._samples[unit] = _PredictionSample(int(life))
        sample.spacing, sample.numbers = spacing, array("d", numbers)

    def update(
        self, estimates: pl.DataFrame, ended: Iterable[Life] = (), gone: Iterable[str] = ()
    ) -> None:
        """Take the lives that have just ended, and `estimates(details=True)` made since."""
        for life in ended:
            self._score(life.unit, life.life, life.failed_age)
        for unit in gone:
            self._score(unit, 0, None)
        predicted = estimates.filter(pl.col("status") != "waiting")
        columns = predicted.select("unit", "life", "status", "failed_age", *_PREDICTION)
        for unit, number, status, failed_age, *prediction in columns.iter_rows():
            if status == "failed":
                self._score(unit, number, failed_age)
                continue
            sample = self._samples.get(unit)
            if sample is None or sample.life != number:
                sample = self._samples[unit] = _PredictionSample(number)
            if sample.add(prediction):
                self._changed[unit] = None

    def _score(self, unit: str, life: int, failed_age: float | None) -> None:
        sample = self._samples.pop(unit, None)
        if sample is None:
            return
        self._scored[unit] = None
        if sample.life != life or failed_age is None:
            return
        rows = sample.rows()
        ages, low, median, high = rows[rows[:, 0] < failed_age].T
        if len(ages) and failed_age > 0:
            truth = failed_age - ages
            self.failures += 1
            covered = float(np.mean((low <= truth) & (truth <= high)))
            error = float(np.minimum(np.abs(median - truth) / failed_age, 1).mean())
            self._recent.append((covered, error))
