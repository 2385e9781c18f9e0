"""Scoring a unit's earlier predictions once it has failed."""

import math
from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from itertools import islice
from typing import Any

import numpy as np
import polars as pl

from streamprog.arrays import Floats
from streamprog.engine.state.unit_states import Life
from streamprog.fitting.refit.unit_rows import UnitRows, chosen

_KEPT = 8
_RECENT_FAILURES = 200
_PREDICTION = ("age", "rul_p05", "rul_p50", "rul_p95")
_WIDTH = len(_PREDICTION)
_IS_CHANGED, _COUNT, _LIFE, _SPACING, _FIRST = range(5)
"""A unit's row. It holds a few predictions, spread over a life whose length is not yet known."""


class Scores:
    """Coverage and error over the latest failures. Each failed life weighs the same."""

    def __init__(self) -> None:
        self.failures = 0
        self._samples = UnitRows(_FIRST + _KEPT * _WIDTH)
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
        units = list(dict.fromkeys((*self._scored, *islice(self._changed, most))))
        self._scored.clear()
        for unit in units:
            self._changed.pop(unit, None)
        slots = self._samples.slots(units)
        self._samples.rows[slots, _IS_CHANGED] = False
        return {
            unit: row[_LIFE : _FIRST + _WIDTH * int(row[_COUNT])] if row[_COUNT] else None
            for unit, row in zip(units, self._samples.rows[slots].tolist(), strict=True)
        }

    def restore_predictions(self, states: Mapping[str, list[float | None]]) -> None:
        """JSON has no infinity, so None stands for it."""
        for slot, state in zip(self._samples.slots(list(states)), states.values(), strict=True):
            numbers = [math.inf if number is None else number for number in state]
            end = _LIFE + len(numbers)
            self._samples.rows[slot, _COUNT:end] = (end - _FIRST) // _WIDTH, *numbers

    def update(
        self, estimates: pl.DataFrame, ended: Iterable[Life] = (), gone: Iterable[str] = ()
    ) -> None:
        """Take the lives that have just ended, and `estimates(details=True)` made since."""
        failed, waiting = ((estimates["status"] == s).to_numpy() for s in ("failed", "waiting"))
        ends = [(life.unit, life.life, life.failed_age) for life in ended]
        ends += [(unit, 0, None) for unit in gone]
        ends += (
            chosen(estimates, ("unit", "life", "failed_age"), failed).rows() if failed.any() else []
        )
        self._score(ends)
        self._keep(chosen(estimates, ("unit", "life", *_PREDICTION), ~(failed | waiting)))

    def _keep(self, predicted: pl.DataFrame) -> None:
        slots, rows = self._samples.slots(predicted["unit"]), self._samples.rows
        lives, ages = predicted["life"].to_numpy(), predicted["age"].to_numpy()
        anew = rows[slots, _LIFE] != lives
        rows[slots[anew], _COUNT:], rows[slots[anew], _LIFE] = 0.0, lives[anew]
        counts = rows[slots, _COUNT].astype(np.int64)
        latest = rows[slots, _FIRST + _WIDTH * (counts - 1)]
        kept = np.flatnonzero(anew | (ages > latest + rows[slots, _SPACING]))
        slots, counts, ages = slots[kept], counts[kept], ages[kept]
        # A full row gives up every second prediction.
        is_full = counts == _KEPT
        full, counts[is_full] = slots[is_full], _KEPT // 2
        rows[full, _SPACING] = 2 * (ages[is_full] - rows[full, _FIRST]) / (_KEPT + 1)
        halved = rows[full, _FIRST:].reshape(-1, _KEPT // 2, 2 * _WIDTH)[:, :, :_WIDTH]
        rows[full, _FIRST : _FIRST + _KEPT // 2 * _WIDTH] = halved.reshape(-1, _KEPT // 2 * _WIDTH)
        for place, name in enumerate(_PREDICTION, _FIRST):
            rows[slots, place + _WIDTH * counts] = predicted[name].to_numpy()[kept]
        rows[slots, _COUNT] = counts + 1
        unlisted = kept[rows[slots, _IS_CHANGED] == 0]
        self._changed |= dict.fromkeys(predicted["unit"].gather(unlisted).to_list())
        rows[slots, _IS_CHANGED] = True

    def _score(self, ends: Sequence[tuple[str, int, float | None]]) -> None:
        """Each is a unit, the life that has ended, and its age if it failed."""
        units = [unit for unit, *_ in ends]
        for slot, (unit, life, failed_age) in zip(self._samples.slots(units), ends, strict=True):
            row = self._samples.rows[slot]
            if row[_COUNT]:
                self._scored[unit] = None
                if row[_LIFE] == life and failed_age is not None:
                    self._compare(row[_FIRST:].reshape(-1, _WIDTH)[: int(row[_COUNT])], failed_age)
                row[:] = 0.0
        self._samples.forget(units)

    def _compare(self, predictions: Floats, failed_age: float) -> None:
        ages, low, median, high = predictions[predictions[:, 0] < failed_age].T
        if len(ages) and failed_age > 0:
            truth = failed_age - ages
            self.failures += 1
            covered = float(np.mean((low <= truth) & (truth <= high)))
            error = float(np.minimum(np.abs(median - truth) / failed_age, 1).mean())
            self._recent.append((covered, error))
