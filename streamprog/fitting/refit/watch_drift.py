"""Detects drift in a fleet, from its standardised prediction errors."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from streamprog.arrays import Floats
from streamprog.fitting.refit.shift import ShiftDetector
from streamprog.fitting.refit.unit_rows import UnitRows, Units
from streamprog.readings.frame import OPENING_EVENTS

_BLOCK = 16
"""Errors are pooled before they reach a detector, so that watching costs little."""
_LIMIT = 4.0
"""Errors are clipped to this, since one outlier must not look like a change in the fleet."""
_LEAST_SHIFT = 0.125
"""In standard deviations of one error: a 90 % interval shifted by this still holds 89.7 %."""
_LEAST_EARLY_SHIFT = 0.25
_EVIDENCE, _EARLY_EVIDENCE = 25.0, 20.0
_FADING = 0.005
_SD_OF_SIZE = math.sqrt(1 - 2 / math.pi)
_EARLY_ERRORS = 64


class DriftWatch:
    """A CUSUM on each of three streams: the errors, their size, and the errors of young lives.

    A unit soon learns its own rate of wear, after which its errors no longer show a stale prior.
    Over long lives the few that do would be lost among the rest, so they have their own stream.
    """

    def __init__(self) -> None:
        self.detections = 0
        self._errors_in_life = UnitRows(1)
        self.reset()

    def reset(self) -> None:
        """Start afresh, because a new model makes different errors."""
        self.drifting = False
        self._waiting: Floats = np.empty(0)
        self._early_sum = self._early_variance = 0.0
        least = _LEAST_SHIFT * math.sqrt(_BLOCK)
        self._all, self._size = ShiftDetector(least, _EVIDENCE), ShiftDetector(least, _EVIDENCE)
        self._early = ShiftDetector(_LEAST_EARLY_SHIFT, _EARLY_EVIDENCE)
        self.mean, self._square = 0.0, 1.0

    @property
    def sd(self) -> float:
        return self.pooled([self])[1]

    @staticmethod
    def pooled(watches: Sequence["DriftWatch"]) -> tuple[float, float]:
        """The mean and the spread of their recent errors."""
        moments = [(w.mean, w._square) for w in watches if w._all.count or w.drifting]
        mean, square = np.mean(moments or [(0.0, 1.0)], axis=0).tolist()
        return mean, math.sqrt(max(square - mean**2, 0.0))

    def state(self) -> dict[str, Any]:
        """All but how far each life has come, which `resume_lives` takes from the units."""
        return {
            "drifting": self.drifting,
            "sums": [self.mean, self._square, self._early_sum, self._early_variance],
            "waiting": self._waiting.tolist(),
            "detectors": [detector.state() for detector in (self._all, self._size, self._early)],
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.drifting, self._waiting = state["drifting"], np.array(state["waiting"])
        self.mean, self._square, self._early_sum, self._early_variance = state["sums"]
        for detector, own in zip(
            (self._all, self._size, self._early), state["detectors"], strict=True
        ):
            detector.restore(own)

    def resume_lives(self, units: Units, readings: Floats) -> None:
        """From each unit's count of readings. A life's first has no error."""
        slots = self._errors_in_life.slots(units)
        self._errors_in_life.rows[slots, 0] = (readings - 1).clip(0, _EARLY_ERRORS)

    def forget(self, units: Units) -> None:
        self._errors_in_life.forget(units)

    def update(self, readings: pl.DataFrame, errors: Floats) -> bool:
        """Take each row's error, NaN where it has none. True if they reveal a change."""
        before, errors = self.detections, errors.clip(-_LIMIT, _LIMIT)
        self._take_blocks(errors[~np.isnan(errors)])
        self._take_early(readings, errors)
        self.drifting |= self.detections > before
        return self.detections > before

    def _take_blocks(self, errors: Floats) -> None:
        errors = np.concatenate([self._waiting, errors])
        whole = len(errors) - len(errors) % _BLOCK
        blocks, self._waiting = errors[:whole].reshape(-1, _BLOCK), errors[whole:]
        means, squares = blocks.mean(axis=1), (blocks**2).mean(axis=1)
        for mean, square in zip(means.tolist(), squares.tolist(), strict=True):
            self.mean += _FADING * (mean - self.mean)
            self._square += _FADING * (square - self._square)
        sizes = np.abs(blocks).mean(axis=1) * math.sqrt(_BLOCK) / _SD_OF_SIZE
        self.detections += self._all.update((means * math.sqrt(_BLOCK)).tolist())
        self.detections += self._size.update(sizes.tolist())

    def _take_early(self, readings: pl.DataFrame, errors: Floats) -> None:
        """The k-th error of a life weighs 1 / sqrt(k)."""
        counts = self._count(readings, errors)
        early = (counts <= _EARLY_ERRORS) & ~np.isnan(errors)
        counts, total, variance = counts[early], self._early_sum, self._early_variance
        terms, pooled = (errors[early] / np.sqrt(counts)).tolist(), []
        for term, weight in zip(terms, (1 / counts).tolist(), strict=True):
            total += term
            variance += weight
            if variance >= 1.0:
                pooled.append(total / math.sqrt(variance))
                total = variance = 0.0
        self._early_sum, self._early_variance = total, variance
        self.detections += self._early.update(pooled)

    def _count(self, readings: pl.DataFrame, errors: Floats) -> Floats:
        """For each row, the errors of its life so far."""
        slots = self._errors_in_life.slots(readings["unit"])
        known = self._errors_in_life.rows[:, 0]
        before, has_events = known[slots], "event" in readings and readings["event"].count()
        if not has_events and (before == _EARLY_ERRORS).all():
            return before + 1
        # With each unit's rows together, a life is a run of them.
        order = np.argsort(slots, kind="stable")
        slots, before, has_error = slots[order], before[order], ~np.isnan(errors[order])
        starts, last = np.diff(slots, prepend=-1) != 0, np.diff(slots, append=-1) != 0
        if has_events:
            events = readings["event"].fill_null("")
            opens = events.is_in(OPENING_EVENTS).to_numpy()[order]
            retires = (events == "retired").to_numpy()[order]
            opens[1:] |= retires[:-1] & ~starts[1:]
            starts, before = starts | opens, np.where(opens, 0.0, before)
        so_far, first = np.cumsum(has_error), np.flatnonzero(starts)[np.cumsum(starts) - 1]
        in_life = so_far + (before + has_error - so_far)[first]
        known[slots[last]] = np.minimum(in_life[last], _EARLY_ERRORS)
        if has_events:
            self.forget(readings["unit"].gather(order[last & retires]))
        counts = np.empty(len(order))
        counts[order] = in_life
        return counts
