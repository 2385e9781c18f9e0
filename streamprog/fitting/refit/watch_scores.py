"""Scoring a unit's earlier predictions once it has failed."""

import math
from array import array
from collections.abc import Iterable
from typing import Any

import numpy as np
import polars as pl
from river import stats, utils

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

    def add(self, prediction: list[float]) -> None:
        width = len(_PREDICTION)
        if self.numbers and prediction[0] <= self.numbers[-width] + self.spacing:
            return
        self.numbers.extend(prediction)
        if len(self.numbers) > _KEPT * width:
            self.spacing = 2 * (prediction[0] - self.numbers[0]) / (_KEPT + 1)
            self.numbers = array("d", self.rows()[::2].ravel())

    def rows(self) -> Floats:
        return np.array(self.numbers).reshape(-1, len(_PREDICTION))


class Scores:
    """Coverage and error over the latest failures. Each failed life weighs the same."""

    def __init__(self) -> None:
        self.failures = 0
        self._samples: dict[str, _PredictionSample] = {}
        self._coverage: Any = utils.Rolling(stats.Mean, window_size=_RECENT_FAILURES)
        self._error: Any = utils.Rolling(stats.Mean, window_size=_RECENT_FAILURES)

    @property
    def coverage(self) -> float:
        """The share of 90 % intervals that held the true RUL."""
        return float(self._coverage.get()) if self.failures else math.nan

    @property
    def error(self) -> float:
        """The median's mean absolute error as a share of the life, at most 1."""
        return float(self._error.get()) if self.failures else math.nan

    def update(self, estimates: pl.DataFrame, ended: Iterable[Life] = ()) -> None:
        """Take the lives that have just ended, and `estimates(details=True)` made since."""
        for life in ended:
            self._score(life.unit, life.life, life.failed_age)
        predicted = estimates.filter(pl.col("status") != "waiting")
        columns = predicted.select("unit", "life", "status", "failed_age", *_PREDICTION)
        for unit, number, status, failed_age, *prediction in columns.iter_rows():
            if status == "failed":
                self._score(unit, number, failed_age)
                continue
            sample = self._samples.get(unit)
            if sample is None or sample.life != number:
                sample = self._samples[unit] = _PredictionSample(number)
            sample.add(prediction)

    def _score(self, unit: str, life: int, failed_age: float | None) -> None:
        sample = self._samples.pop(unit, None)
        if sample is None or sample.life != life or failed_age is None:
            return
        rows = sample.rows()
        ages, low, median, high = rows[rows[:, 0] < failed_age].T
        if len(ages) and failed_age > 0:
            truth = failed_age - ages
            self.failures += 1
            self._coverage.update(float(np.mean((low <= truth) & (truth <= high))))
            self._error.update(float(np.minimum(np.abs(median - truth) / failed_age, 1).mean()))
