"""Many units' RUL distributions as arrays, made from quantiles so that any model can give them."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from streamprog.arrays import Floats, Ints

SCORES = np.linspace(-4.55, 3.15, 23)
"""Normal scores. They reach far down, since a costly failure is avoided at a small risk."""
PROBABILITIES = ndtr(SCORES)
NO_TIME = 1e-100
"""Stands for a RUL of 0, which has no log."""

_STEP = SCORES[1] - SCORES[0]
_LOG_OF_NEVER = 300.0


class RulCurves(NamedTuple):
    """A row a unit. Between knots the log of the RUL is linear in the normal score."""

    logs: Floats
    """Of the quantiles at PROBABILITIES. They rise strictly, and are finite."""
    p_ever_fails: Floats

    @classmethod
    def of(cls, quantiles: Floats, p_ever_fails: Floats) -> "RulCurves":
        logs = np.log(np.maximum(quantiles, NO_TIME))
        for knot in np.flatnonzero(np.isinf(logs).any(axis=0)):
            # The cdf levels off below this knot, so it creeps up to where it ends.
            step = logs[:, knot - 1] - logs[:, knot - 2] if knot > 1 else np.inf
            beyond = np.minimum(logs[:, knot - 1] + 4 * step, _LOG_OF_NEVER)
            logs[:, knot] = np.where(np.isinf(logs[:, knot]), beyond, logs[:, knot])
        rising = np.maximum.accumulate(logs, axis=1) + 1e-12 * np.arange(len(SCORES))
        return cls(rising, p_ever_fails)

    def take(self, places: Ints | slice) -> "RulCurves":
        return RulCurves(self.logs[places], self.p_ever_fails[places])

    def scores(self, times: Floats) -> Floats:
        """The normal score of the cdf at one time for each unit."""
        logs = np.log(np.clip(times, 2 * NO_TIME, 1e100))
        knots = ((self.logs < logs[:, None]).sum(axis=1) - 1).clip(0, len(SCORES) - 2)
        low, high = self._about(np.arange(len(logs)), knots)
        return np.asarray(SCORES[knots] + _STEP * (logs - low) / (high - low))

    def cdf(self, times: Floats) -> Floats:
        return np.asarray(np.minimum(ndtr(self.scores(times)), self.p_ever_fails))

    def times(self, units: Ints, scores: Floats) -> Floats:
        """The RUL of each of `units` at its score, were the cdf to rise all the way to 1."""
        place = (scores - SCORES[0]) / _STEP
        knots = np.clip(place, 0, len(SCORES) - 2).astype(np.int64)
        low, high = self._about(units, knots)
        return np.asarray(np.exp(np.minimum(low + (place - knots) * (high - low), _LOG_OF_NEVER)))

    def spreads(self, scores: Floats) -> Floats:
        """How far the log of the RUL moves for each unit of the score, at one score a unit."""
        knots = np.clip((scores - SCORES[0]) / _STEP, 0, len(SCORES) - 2).astype(np.int64)
        low, high = self._about(np.arange(len(knots)), knots)
        return np.asarray((high - low) / _STEP)

    def typical(self) -> Floats:
        """The median, given that the unit fails at all."""
        knots = np.searchsorted(PROBABILITIES, self.p_ever_fails / 2, side="right") - 1
        return np.asarray(np.exp(self.logs[np.arange(len(knots)), knots.clip(0)]) * (knots >= 0))

    def _about(self, units: Ints, knots: Ints) -> tuple[Floats, Floats]:
        return self.logs[units, knots], self.logs[units, knots + 1]
