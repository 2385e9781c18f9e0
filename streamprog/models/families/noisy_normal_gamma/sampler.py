"""Metropolis-Hastings chains over a few smooth coordinates.

Two kinds of step alternate. An independence step proposes from a Student distribution fitted to
the posterior, and mixes fast where that is nearly normal. A random-walk step keeps a chain moving
in the long tails where it is not.
"""

import math
from collections.abc import Callable

import numpy as np

from streamprog.arrays import Floats
from streamprog.models.cores import in_chunks

_DEGREES = 5.0
_WARM_UP = (100, 150, 250)


class Chains:
    """Warmed up on creation. Each has its own generator, so threads do not change the draws."""

    def __init__(
        self,
        log_density: Callable[[Floats], float],
        mode: Floats,
        deviations: Floats,
        chains: int,
        seed: int,
    ) -> None:
        self._log_density, self._generators = log_density, np.random.default_rng(seed).spawn(chains)
        self._centre, self._factor = mode, np.diag(deviations)
        # Started apart, so that R-hat can tell whether they have converged.
        starts = [generator.normal(mode, deviations) for generator in self._generators]
        self._points = [at if math.isfinite(log_density(at)) else mode for at in starts]
        for steps in _WARM_UP:
            self._adapt(self.run(steps)[:, steps // 3 :].reshape(-1, len(mode)))

    def run(self, steps: int) -> Floats:
        """The next draws, indexed [chain, step, coordinate]."""
        draws = np.empty((len(self._points), steps, len(self._centre)))
        in_chunks(lambda chain: self._run_chain(chain.start, draws[chain.start]), len(draws), 1)
        self._points = list(draws[:, -1])
        return draws

    def _adapt(self, draws: Floats) -> None:
        # Whitened by the old proposal, a little of which is added so that the new is not singular.
        white = np.linalg.solve(self._factor, (draws - draws.mean(axis=0)).T)
        covariance = white @ white.T / len(draws) + 0.02 * np.eye(len(white))
        self._centre = draws.mean(axis=0)
        self._factor = self._factor @ np.linalg.cholesky(covariance)

    def _run_chain(self, chain: int, draws: Floats) -> None:
        generator, point, size = self._generators[chain], self._points[chain], draws.shape[1]
        moves = generator.standard_normal(draws.shape)
        moves[::2] /= np.sqrt(generator.chisquare(_DEGREES, (len(moves[::2]), 1)) / _DEGREES)
        moves[1::2] *= 2.38 / math.sqrt(size)
        allowances = generator.standard_exponential(len(draws)).tolist()
        white = np.asarray(np.linalg.solve(self._factor, point - self._centre), np.float64)
        value = self._log_density(point)
        for step, move in enumerate(moves):
            fresh = step % 2 == 0
            trial = move if fresh else white + move
            proposal = self._centre + self._factor @ trial
            proposed = self._log_density(proposal)
            correction = _log_student(white) - _log_student(trial) if fresh else 0.0
            if proposed - value + correction > -allowances[step]:
                point, white, value = proposal, trial, proposed
            draws[step] = point


def _log_student(white: Floats) -> float:
    return -0.5 * (_DEGREES + len(white)) * math.log1p(white @ white / _DEGREES)
