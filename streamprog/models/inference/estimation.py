"""Maximising a likelihood over named parameters, with standard errors, and driving EM."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from streamprog.arrays import Floats

Parameters = dict[str, Any]
Size = Callable[[Parameters], Any]


class Axis(NamedTuple):
    """How the search moves one parameter, or one list of them, in coordinates free of units."""

    name: str
    start: ArrayLike
    low: float
    high: float
    decode: Callable[[Any, Parameters], Any]
    """From the coordinate, and the parameters of earlier axes, to the parameter."""

    @classmethod
    def log(cls, name: str, start: Any, low: float, high: float) -> "Axis":
        """For a positive parameter between `low` and `high`."""
        inside = np.log(np.clip(start, low, high))
        return cls(name, inside, math.log(low), math.log(high), lambda x, _: np.exp(x))

    @classmethod
    def relative(
        cls,
        name: str,
        start: Parameters,
        unit: Size,
        low: float = 1e-12,
        high: float = 1e6,
    ) -> "Axis":
        """For a positive parameter, as a multiple of a `unit` that follows earlier parameters."""
        axis = cls.log(name, np.divide(start[name], unit(start)), low, high)
        return axis._replace(decode=lambda x, known: np.exp(x) * unit(known))


@dataclass(frozen=True)
class Maximum:
    """The best point found."""

    parameters: Parameters
    log_likelihood: float
    converged: bool
    at_bounds: list[str]
    point: Floats
    search: "Search"


class Search:
    """A likelihood over `axes`, except those whose parameters are `held`."""

    def __init__(
        self,
        log_likelihood: Callable[[Parameters], float],
        axes: Sequence[Axis],
        held: Mapping[str, Any],
    ) -> None:
        self._log_likelihood, self._held = log_likelihood, dict(held)
        self._axes = [axis for axis in axes if axis.name not in held]
        sizes = [np.size(axis.start) for axis in self._axes]
        self._names = np.repeat([axis.name for axis in self._axes], sizes)
        self._low = np.repeat([axis.low for axis in self._axes], sizes)
        self._high = np.repeat([axis.high for axis in self._axes], sizes)
        self.free_parameters = sum(sizes)

    def maximise(self, tolerance: float = 1e-3) -> Maximum:
        """`tolerance` is the slope left at the end, with each coordinate in standard errors."""
        start = np.hstack([[], *(axis.start for axis in self._axes)])
        point = np.clip(start, self._low, self._high)
        value, converged = self._value(point), not self._axes
        # Scales that suit the start may not suit the maximum, so restart until nothing is gained.
        for _ in range(5):
            if converged:
                break
            point, gain = self._optimise(point, value, tolerance)
            value, converged = value + gain, gain < 10.0 * tolerance
        edge = (point <= self._low + 1e-6) | (point >= self._high - 1e-6)
        at_bounds = self._names[edge].tolist()
        return Maximum(self._decode(point), value, converged, at_bounds, point, self)

    def standard_errors(self, maximum: Maximum) -> Parameters:
        """From the observed information. None for a parameter that the data do not determine."""
        point, scales = maximum.point, self._scales(maximum.point, maximum.log_likelihood)
        inside = (point - 0.1 * scales > self._low) & (point + 0.1 * scales < self._high)
        inside &= scales < 1.0
        moves = np.diag(0.1 * scales)[inside]
        information = -self._hessian(point, moves, maximum.log_likelihood)
        slopes = np.zeros((len(point), len(moves)))
        for column, move in enumerate(moves):
            slopes[:, column] = 0.5 * (self._flat(point + move) - self._flat(point - move))
        strengths, directions = np.linalg.eigh(information)
        firm = strengths > 1e-6
        inside[inside] = (directions[:, ~firm] ** 2).sum(axis=1) < 0.01
        # hypot, since the square of a drift on a power clock can overflow.
        spreads = slopes @ directions[:, firm] / np.sqrt(strengths[firm])
        errors = np.hypot.reduce(spreads, axis=1, initial=0.0)
        known = np.where(inside & (errors > 0.0) & np.isfinite(errors), errors, np.array(None))
        found = {axis: known[self._names == axis].tolist() for axis in self._names.tolist()}
        return {
            name: each if np.ndim(maximum.parameters[name]) else each[0]
            for name, each in found.items()
        }

    def _decode(self, point: Floats) -> Parameters:
        parameters, at = dict(self._held), 0
        for axis in self._axes:
            if isinstance(axis.start, np.ndarray):
                size = len(axis.start)
                parameters[axis.name] = axis.decode(point[at : at + size], parameters).tolist()
            else:
                size = 1
                parameters[axis.name] = float(axis.decode(point[at], parameters))
            at += size
        return parameters

    def _flat(self, point: Floats) -> Floats:
        parameters = self._decode(point)
        return np.hstack([parameters[axis.name] for axis in self._axes])

    def _value(self, point: Floats) -> float:
        value = self._log_likelihood(self._decode(point))
        return value if math.isfinite(value) else -1e30

    def _scales(self, point: Floats, value: float) -> Floats:
        """Each coordinate's standard error with the others held, or 1 if that is larger."""
        curvatures = [
            abs(self._value(point + move) + self._value(point - move) - 2.0 * value) / 1e-6
            for move in 1e-3 * np.eye(len(point))
        ]
        scales: Floats = np.clip(curvatures, 1.0, 1e16) ** -0.5
        return scales

    def _optimise(self, origin: Floats, value: float, tolerance: float) -> tuple[Floats, float]:
        from scipy.optimize import Bounds, minimize

        scales = self._scales(origin, value)
        result = minimize(
            lambda moved: value - self._value(origin + scales * moved),
            np.zeros(len(origin)),
            method="L-BFGS-B",
            bounds=Bounds((self._low - origin) / scales, (self._high - origin) / scales),
            options={"eps": 1e-5, "gtol": tolerance, "ftol": 1e-9, "maxiter": 150, "maxcor": 20},
        )
        best = origin + scales * result.x
        return best, self._value(best) - value

    def _hessian(self, point: Floats, moves: Floats, value: float) -> Floats:
        def difference(move: Floats) -> float:
            return self._value(point + move) + self._value(point - move) - 2.0 * value

        hessian = np.diag(np.array([difference(move) for move in moves]))
        for one, other in combinations(range(len(moves)), 2):
            both = difference(moves[one] + moves[other]) - hessian[one, one] - hessian[other, other]
            hessian[one, other] = hessian[other, one] = 0.5 * both
        return hessian


def accelerated_em(
    step: Callable[[Floats], Floats], start: Floats, rounds: int = 60
) -> tuple[Floats, bool]:
    """Iterate an EM `step` on coordinates free of units; the end, and whether it converged.

    Plain EM is slow when units are young, so each round extrapolates two steps (SQUAREM: Varadhan
    and Roland 2008).
    """
    point, longest = start, 2.0
    for _ in range(rounds):
        once = step(point)
        twice = step(once)
        first, bend = once - point, twice - 2.0 * once + point
        stride = float(np.linalg.norm(first) / (np.linalg.norm(bend) + 1e-300))
        if np.abs(first).max() * min(max(stride, 1.0), 1e3) < 1e-4:
            return twice, True
        stride = min(max(stride, 1.0), longest)
        leap = 2.0 * stride * first + stride * stride * bend
        # No coordinate moves further than 1, which keeps every trial point meaningful.
        point = step(twice + np.clip(point + leap - twice, -1.0, 1.0))
        longest *= 2.0 if stride == longest else 1.0
    return point, False
