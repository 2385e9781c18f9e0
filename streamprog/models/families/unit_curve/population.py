"""The population as arrays: its grid of curves, its modes and how each mode fails."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from streamprog.arrays import Floats, Ints
from streamprog.models.families.unit_curve.parameters import Curves

MAX_EXPONENT = 16.0
"""Curves level off here, far beyond any failure, so that their squares keep some precision."""
SHIFTS = 12
"""An unknown age is a mixture over this many intervals of age."""


@dataclass(frozen=True)
class CurveGrid:
    """The curves that each state is regressed on. It is all that a state depends on."""

    channels: int
    shape: float
    wander: float
    rates: tuple[float, float]
    nodes: int

    @cached_property
    def log_rates(self) -> Floats:
        return np.linspace(np.log(self.rates[0]), np.log(self.rates[1]), self.nodes)

    @property
    def spacing(self) -> float:
        return float(self.log_rates[1] - self.log_rates[0])

    def curve(self, log_rates: Floats, ages: Floats) -> Floats:
        return np.expm1(self._exponent(log_rates, ages))

    def slope(self, log_rates: Floats, ages: Floats) -> Floats:
        ages = np.maximum(ages, 1e-6 * np.exp(-log_rates))
        exponent = self._exponent(log_rates, ages)
        return np.asarray(np.exp(exponent) * self.shape * exponent / ages)

    def age_at(self, log_rates: Floats, curve: Floats) -> Floats:
        return np.asarray(np.log1p(curve) ** (1 / self.shape) * np.exp(-log_rates))

    def _exponent(self, log_rates: Floats, ages: Floats) -> Floats:
        exponents: Floats = (np.exp(log_rates) * np.maximum(ages, 0.0)) ** self.shape
        return np.minimum(exponents, MAX_EXPONENT)


class Thresholds(NamedTuple):
    """A unit fails when `index . level` reaches a normal threshold. One row a mode."""

    indexes: Floats
    levels: Floats
    spreads: Floats

    @classmethod
    def given(cls, modes: int, level: float, spread: float, channels: int = 1) -> "Thresholds":
        indexes = np.tile(np.eye(channels)[0], (modes, 1))
        return cls(indexes, np.full(modes, level), np.full(modes, spread))

    def of_modes(self, modes: Ints) -> "Thresholds":
        return Thresholds(*(column[modes] for column in self))


@dataclass(frozen=True)
class Population:
    """A mixture of normals over (log rate, starting levels, amplitudes). One row a mode."""

    grid: CurveGrid
    noise: Floats
    shares: Floats
    means: Floats
    covariances: Floats
    thresholds: Thresholds | None = None

    @classmethod
    def read(cls, curves: Curves) -> "Population":
        modes = curves.modes
        shares = np.array([mode.share for mode in modes])
        levels = [mode.threshold for mode in modes]
        indexes = np.array([mode.index or [1.0] for mode in modes])
        spreads = np.array([mode.threshold_sd for mode in modes])
        return cls(
            CurveGrid(len(curves.noise), curves.shape, curves.wander, curves.rates, curves.nodes),
            np.array(curves.noise),
            shares / shares.sum(),
            np.array([mode.mean for mode in modes]),
            np.array([mode.covariance for mode in modes]),
            None if None in levels else Thresholds(indexes, np.array(levels), spreads),
        )

    def written(self) -> dict[str, Any]:
        """The inverse of `read`, as JSON."""
        columns = {"share": self.shares, "mean": self.means, "covariance": self.covariances}
        if self.thresholds is not None:
            columns |= dict(
                zip(("index", "threshold", "threshold_sd"), self.thresholds, strict=True)
            )
        rows = zip(*(column.tolist() for column in columns.values()), strict=True)
        return {
            "shape": self.grid.shape,
            "wander": self.grid.wander,
            "rates": list(self.grid.rates),
            "nodes": self.grid.nodes,
            "noise": self.noise.tolist(),
            "modes": [dict(zip(columns, row, strict=True)) for row in rows],
        }

    @property
    def starts(self) -> slice:
        return slice(1, 1 + self.grid.channels)

    @property
    def amplitudes(self) -> slice:
        return slice(1 + self.grid.channels, None)

    @property
    def failure(self) -> Thresholds:
        """The thresholds; before a fit has learnt them, ones that are never reached."""
        never = Thresholds.given(len(self.shares), np.inf, 0.0, self.grid.channels)
        return self.thresholds or never

    def log_node_weights(self) -> Floats:
        """Each mode's prior over the grid of rates, indexed [mode, node]."""
        offsets = self.grid.log_rates - self.means[:, :1]
        logs = -0.5 * offsets**2 / self.covariances[:, :1, 0]
        return np.asarray(logs - np.logaddexp.reduce(logs, axis=1, keepdims=True))

    def given_rate(self) -> tuple[Floats, Floats]:
        """How levels and amplitudes move with the log rate, and their covariance once it is set."""
        with_rate = self.covariances[:, 1:, 0]
        slopes = with_rate / self.covariances[:, :1, 0]
        return slopes, self.covariances[:, 1:, 1:] - slopes[:, :, None] * with_rate[:, None, :]

    def curve_at_failure(self) -> Floats:
        """How far along its curve each mode's average unit fails."""
        indexes, levels, _ = self.failure
        left = levels - np.sum(indexes * self.means[:, self.starts], axis=1)
        amplitudes = np.sum(indexes * self.means[:, self.amplitudes], axis=1)
        reached = left / np.maximum(amplitudes, 1e-100)
        return np.asarray(np.clip(reached, 1e-6, np.expm1(MAX_EXPONENT)))

    def at_unknown_age(self) -> "Population":
        """The population as first seen at a uniformly random age, for a grid of shape 1.

        Starting later only rescales such a curve, so each interval of age is one more mode.
        Intervals beyond a unit's life get no weight once its RUL is conditioned on survival.
        """
        steps = 1.1 * np.log1p(self.curve_at_failure()) / SHIFTS
        parts = [
            self._started_later(mode, (shift + 0.5) * step, step)
            for mode, step in enumerate(steps)
            for shift in range(SHIFTS)
        ]
        shares, means, covariances = map(np.array, zip(*parts, strict=True))
        thresholds = self.failure.of_modes(np.repeat(np.arange(len(steps)), SHIFTS))
        return replace(
            self,
            shares=shares / shares.sum(),
            means=means,
            covariances=covariances,
            thresholds=thresholds,
        )

    def _started_later(
        self, mode: int, exponent: float, step: float
    ) -> tuple[float, Floats, Floats]:
        """A mode's units when rate * age is within half a step of `exponent`."""
        covariance, identity = self.covariances[mode], np.eye(self.grid.channels)
        # Slow units spend longer in the interval, so more of them are found there.
        mean = self.means[mode] - covariance[0]
        time_constant = np.exp(covariance[0, 0] / 2 - self.means[mode, 0])
        shift = np.eye(len(mean))
        shift[self.starts, self.amplitudes] = np.expm1(exponent) * identity
        shift[self.amplitudes, self.amplitudes] = np.exp(exponent) * identity
        mean, covariance = shift @ mean, shift @ covariance @ shift.T
        wandered = self.grid.wander * exponent * time_constant
        covariance[self.starts, self.starts] += wandered * np.diag(self.noise)
        # Twice a uniform's variance, so that neighbouring intervals sum to a smooth density.
        along = np.concatenate([[0.0], mean[self.amplitudes], mean[self.amplitudes]])
        covariance += np.outer(along, along) * step**2 / 6
        return self.shares[mode] * step * time_constant, mean, covariance
