"""Scoring predicted quantiles against what happened, treating running lives as censored."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from streamprog.arrays import Bools, Floats, Ints

PROBABILITIES = np.arange(1, 20) / 20
QUANTILE_COLUMNS = [f"rul_p{round(100 * probability):02d}" for probability in PROBABILITIES]
MEDIAN = len(PROBABILITIES) // 2
NOMINAL = 0.9
MOST_WIDENING = 4.0

# The share of (0, 1) that lies nearest to each probability.
_CELLS = np.diff(np.r_[0.0, (PROBABILITIES[1:] + PROBABILITIES[:-1]) / 2, 1.0])
_RESAMPLES = 400
_TOLERATED_SHORTFALL = 0.01
"""Failure times read off noisy paths are a little off, which alone costs this much coverage."""
_STANDARD_ERRORS = 1.28
"""A smaller shortfall is ignored, so a calibrated model is widened less than one time in ten."""


@dataclass(frozen=True)
class Outcomes:
    """Predictions beside the truth, one row each. Every life has the same total weight."""

    lives: Ints
    """Which life each row belongs to, counted from 0."""
    quantiles: Floats
    truth: Floats
    """The true RUL; for a censored row, what it is known to exceed."""
    censored: Bools

    @classmethod
    def of(cls, predictions: pl.DataFrame) -> "Outcomes":
        lives = predictions.select(pl.struct("unit", "life").rank("dense") - 1).to_series()
        return cls(
            lives.cast(pl.Int64).to_numpy(),
            predictions.select(QUANTILE_COLUMNS).to_numpy(),
            predictions["truth"].to_numpy(),
            predictions["censored"].to_numpy(),
        )

    @cached_property
    def weights(self) -> Floats:
        return 1.0 / np.bincount(self.lives)[self.lives]

    def by_life(self, values: Floats) -> Floats:
        """The mean of `values` within each life."""
        return np.bincount(self.lives, values * self.weights).astype(np.float64)

    def coverage(self, inset: int = 0) -> float:
        """How often the truth lay in the 5-95 % interval, or the one `inset` quantiles inside."""
        return _NeededWidening(self, inset).within(1.0, self.weights)

    def coverage_draws(self) -> Floats:
        """Bootstrap draws of the coverage, by resampling lives."""
        needed = _NeededWidening(self, 0)
        return resampled(
            int(self.lives.max()) + 1,
            lambda counts: needed.within(1.0, self.weights * counts[self.lives]),
        )

    def widened(self, factor: float) -> "Outcomes":
        """As a model with that `widening` would have predicted."""
        median = self.quantiles[:, [MEDIAN]]
        with np.errstate(all="ignore"):
            stretched = median * (self.quantiles / median) ** factor
        quantiles = np.where((median > 0) & np.isfinite(median), stretched, self.quantiles)
        return Outcomes(self.lives, quantiles, self.truth, self.censored)

    def crps(self, scale: Callable[[Floats], Floats]) -> Floats:
        """Each life's continuous ranked probability score, with the RUL measured on `scale`.

        A censored life is penalised only for the quantiles that it has already outlived.
        """
        excess = scale(self.truth)[:, None] - scale(self.quantiles)
        excess[self.censored] = np.maximum(excess[self.censored], 0.0)
        return self.by_life(2.0 * (excess * (PROBABILITIES - (excess < 0))) @ _CELLS)

    def widening(self, scale: Callable[[Floats], Floats]) -> float:
        """The least widening that restores the coverage; 1 if chance explains the shortfall."""
        needed = _NeededWidening(self, 0)
        shortfall = NOMINAL - _TOLERATED_SHORTFALL - needed.within(1.0, self.weights)
        if shortfall <= 0 or shortfall <= _STANDARD_ERRORS * np.std(self.coverage_draws()):
            return 1.0
        factors = np.geomspace(1.0, MOST_WIDENING, 57).round(2).tolist()
        for factor in factors:
            if needed.within(factor, self.weights) >= NOMINAL:
                return float(factor)
        # No widening covers some misses, as when a unit is declared failed too soon.
        return float(min(factors[::4], key=lambda factor: self.widened(factor).crps(scale).mean()))


def resampled(lives: int, statistic: Callable[[Floats], float]) -> Floats:
    """A seeded bootstrap: `statistic` of how many times each life was drawn."""
    generator, chances = np.random.default_rng(0), np.full(lives, 1.0 / lives)
    draws = (generator.multinomial(lives, chances).astype(np.float64) for _ in range(_RESAMPLES))
    return np.array([statistic(counts) for counts in draws])


class _NeededWidening:
    """The widening at which each interval would just hold the truth: negative if that lies below.

    A censored row gives only a lower bound. Leaving it out would keep just the short lives, so
    the distribution of these factors is a Kaplan-Meier estimate.
    """

    def __init__(self, outcomes: Outcomes, inset: int) -> None:
        low, median, high = outcomes.quantiles[:, [inset, MEDIAN, -1 - inset]].T
        truth = outcomes.truth
        with np.errstate(all="ignore"):
            edge = np.where(truth > median, high, low)
            factors = np.log(truth / median) / np.abs(np.log(edge / median))
        beyond = np.where(truth < low, -np.inf, np.where(truth > high, np.inf, 0.0))
        factors = np.where(np.isnan(factors), beyond, factors)
        self._order = np.lexsort((outcomes.censored, factors))
        self._factors, self._observed = factors[self._order], ~outcomes.censored[self._order]

    def within(self, limit: float, weights: Floats) -> float:
        weights = weights[self._order]
        at_risk = np.cumsum(weights[::-1])[::-1]
        # The probability that is left after the last failure goes to the last row.
        ends = self._observed | (weights == at_risk)
        hazard = np.divide(weights * ends, at_risk, out=np.zeros(len(weights)), where=at_risk > 0)
        mass = hazard * np.r_[1.0, np.cumprod(1.0 - hazard)[:-1]]
        return min(float(mass[np.abs(self._factors) <= limit].sum()), 1.0)
