"""How much weight the forest gets, and how wide the blend is, from held-out units."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import logit

from streamprog.arrays import Floats
from streamprog.fitting.calibration import MEDIAN, MOST_WIDENING, PROBABILITIES, Outcomes
from streamprog.models.forest.steps import CONST, LOGISTIC_95, fill_blended

_LOG_ODDS = np.arange(-3.0, 4.1, 0.5)
_DOUBT = 0.05
"""The cost of each squared unit of log odds, in log loss times lives. Few lives leave it near 0."""
_COVERAGE = 0.89
"""Just under 90 %, since the final trees and family will have seen a third more units."""
_NARROWEST = 0.5
_FOREST_ALONE = 20.0


class Weighed(NamedTuple):
    log_odds: float
    stretch: float
    coverage: float
    losses: Floats
    """Each life's."""


class Weighing:
    """`family` has its held-out predictions, and `answers` the forest's for the same rows."""

    def __init__(self, family: Outcomes, answers: Floats, constants: Floats) -> None:
        self._family, self._answers = family, answers
        self._constants = constants[: CONST.end].copy()
        self._quantiles = np.ascontiguousarray(family.quantiles[:, [0, MEDIAN, -1]])

    def best(self, caution: float) -> Weighed:
        lives = self._family.lives.max() + 1
        best = min(
            map(self.at, _LOG_ODDS.tolist()),
            key=lambda one: math.log(one.losses.mean()) + _DOUBT * one.log_odds**2 / lives,
        )
        # Caution is a preference, which the weight must not be left to undo.
        return self.at(best.log_odds, caution) if caution else best

    def family_alone(self) -> Floats:
        return self._family.crps(self._log_rul)

    def forest_alone(self) -> Floats:
        return self.at(_FOREST_ALONE).losses

    def at(self, log_odds: float, caution: float = 0.0) -> Weighed:
        """With the least stretch that covers enough."""
        self._constants[CONST.caution] = caution
        low, high = _NARROWEST, MOST_WIDENING
        for _ in range(7):
            middle = math.sqrt(low * high)
            enough = self._blended(log_odds, middle).coverage() >= _COVERAGE
            low, high = (low, middle) if enough else (middle, high)
        blended = self._blended(log_odds, high := round(high, 2))
        return Weighed(log_odds, high, blended.coverage(), blended.crps(self._log_rul))

    def _blended(self, log_odds: float, stretch: float) -> Outcomes:
        self._constants[[CONST.log_odds, CONST.stretch]] = log_odds, stretch
        found = np.empty_like(self._quantiles)
        fill_blended(self._quantiles, self._answers, self._constants, found)
        places = logit(PROBABILITIES) / LOGISTIC_95
        edges = np.where(places < 0, found[:, :1], found[:, 2:]) / found[:, 1:2]
        quantiles = found[:, 1:2] * edges ** np.abs(places)
        is_blended = (self._answers[:, 2] > 0.0) & (self._quantiles[:, 2] > 0.0)
        quantiles = np.where(is_blended[:, None], quantiles, self._family.quantiles)
        return replace(self._family, quantiles=quantiles)

    def _log_rul(self, ruls: Floats) -> Floats:
        floor, ceiling = self._constants[[CONST.floor, CONST.ceiling]]
        return np.asarray(np.log(np.minimum(ruls, ceiling) + floor))
