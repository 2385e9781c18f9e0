"""Detects drift in a fleet, from its standardised prediction errors."""

import math

import numpy as np
import polars as pl
from river import drift, stats

from streamprog.arrays import Floats
from streamprog.readings.frame import OPENING_EVENTS

_BLOCK = 16
"""Errors are pooled before they reach river, so that watching costs little."""
_LIMIT = 4.0
"""Errors are clipped to this, since one outlier must not look like a change in the fleet."""
_FALSE_ALARM = 1e-3
_FADING = 0.005
_SD_OF_SIZE = math.sqrt(1 - 2 / math.pi)
_EARLY_ERRORS = 64


class DriftWatch:
    """ADWIN on three streams: the errors, their size, and the errors of young lives.

    A unit soon learns its own rate of wear, after which its errors no longer show a stale prior.
    Over long lives the few that do would be lost among the rest, so they have their own stream.
    """

    def __init__(self) -> None:
        self.detections = 0
        self._errors_in_life: dict[str, int] = {}
        self.reset()

    def reset(self) -> None:
        """Start afresh, because a new model makes different errors."""
        self.drifting = False
        self._waiting: Floats = np.empty(0)
        self._early_sum = self._early_variance = 0.0
        self._all, self._size, self._early = (drift.ADWIN(_FALSE_ALARM, clock=2) for _ in range(3))
        self._mean, self._square = stats.EWMean(_FADING), stats.EWMean(_FADING)
        self._mean.update(0.0)
        self._square.update(1.0)

    @property
    def mean(self) -> float:
        return float(self._mean.get())

    @property
    def sd(self) -> float:
        return math.sqrt(max(self._square.get() - self.mean**2, 0.0))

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
        moments = (blocks.mean(axis=1), np.abs(blocks).mean(axis=1), (blocks**2).mean(axis=1))
        for mean, size, square in zip(*(moment.tolist() for moment in moments), strict=True):
            self._mean.update(mean)
            self._square.update(square)
            self._feed(self._all, mean * math.sqrt(_BLOCK))
            self._feed(self._size, size * math.sqrt(_BLOCK) / _SD_OF_SIZE)

    def _take_early(self, readings: pl.DataFrame, errors: Floats) -> None:
        """The k-th error of a life weighs 1 / sqrt(k)."""
        counts = self._errors_in_life
        has_events = "event" in readings and readings["event"].count()
        units = readings["unit"].unique().to_list()
        if not has_events and all(counts.get(unit) == _EARLY_ERRORS for unit in units):
            return
        events = readings["event"].to_list() if has_events else [None] * len(errors)
        rows = zip(readings["unit"].to_list(), events, errors.tolist(), strict=True)
        for unit, event, error in rows:
            if event in OPENING_EVENTS:
                counts.pop(unit, None)
            count = counts.get(unit, 0) + 1
            if count <= _EARLY_ERRORS and not math.isnan(error):
                counts[unit] = count
                self._early_sum += error / math.sqrt(count)
                self._early_variance += 1 / count
                if self._early_variance >= 1.0:
                    self._feed(self._early, self._early_sum / math.sqrt(self._early_variance))
                    self._early_sum = self._early_variance = 0.0
            if event == "retired":
                counts.pop(unit, None)

    def _feed(self, detector: drift.ADWIN, value: float) -> None:
        detector.update(value)
        self.detections += detector.drift_detected
