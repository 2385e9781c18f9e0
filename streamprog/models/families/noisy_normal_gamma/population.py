"""The posterior of the population's parameters: its mode, and draws from it.

States hold each unit's marginal likelihood, so only the six parameters are left to sample.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamprog.arrays import Floats
from streamprog.models.cores import for_each_state
from streamprog.models.families.noisy_normal_gamma.convergence import effective_draws, r_hat
from streamprog.models.families.noisy_normal_gamma.posterior import NAMES, fill_log_likelihood
from streamprog.models.families.noisy_normal_gamma.priors import decode, encode
from streamprog.models.families.noisy_normal_gamma.sampler import Chains
from streamprog.models.inference.estimation import Axis, Maximum, Parameters, Search

_FIRST_DRAWS, _MOST_DRAWS = 500, 16_000
_MOST_WORK = 4e6
"""Draws of a chain times units, beyond which a chain is not made longer."""
_GOOD_R_HAT, _GOOD_DRAWS = 1.01, 400.0


@dataclass(frozen=True)
class PopulationPosterior:
    """`log_prior` takes the coordinates of `priors.encode`."""

    states: Floats
    log_prior: Callable[[Floats], float]
    axes: list[Axis]
    held: Parameters

    def log_density(self, point: Floats) -> float:
        units = for_each_state(fill_log_likelihood, self.states, decode(point), 1)
        return float(units.sum()) + self.log_prior(point)

    def search(self) -> Search:
        return Search(lambda parameters: self.log_density(encode(parameters)), self.axes, self.held)

    def sample(self, mode: Maximum, chains: int, draws: int | None, seed: int) -> "Draws":
        """With no number of `draws` given, chains are doubled in length until they agree."""
        names = [name for name in NAMES if name not in self.held]
        free, top = np.isin(NAMES, names), encode(mode.parameters)
        bounds = np.array([(-math.inf, math.inf), *((a.low, a.high) for a in self.axes[1:])])
        low, high = bounds[free].T

        def log_density(coordinates: Floats) -> float:
            if ((coordinates < low - 1e-9) | (coordinates > high + 1e-9)).any():
                return -math.inf
            point = top.copy()
            point[free] = coordinates
            return self.log_density(point)

        sampler = Chains(log_density, top[free], self._deviations(mode)[free], chains, seed)
        points = np.empty((chains, 0, len(NAMES)))
        while True:
            more = np.tile(top, (chains, draws or points.shape[1] or _FIRST_DRAWS, 1))
            more[..., free] = sampler.run(more.shape[1])
            points = np.concatenate([points, more], axis=1)
            values = decode(points)
            found = Draws({name: values[..., NAMES.index(name)] for name in names})
            longest = min(_MOST_DRAWS, _MOST_WORK / len(self.states))
            if draws or points.shape[1] >= longest or found.agree(_GOOD_R_HAT, _GOOD_DRAWS):
                return found

    def _deviations(self, mode: Maximum) -> Floats:
        """Rough, in the sampler's coordinates: its warm-up does the rest."""
        errors, values = mode.search.standard_errors(mode), mode.parameters
        drift = errors.get("mu") or (values["kappa"] * values["u_eta"] * len(self.states)) ** -0.5
        logs = [(errors.get(name) or values[name]) / values[name] for name in NAMES[1:]]
        return np.array([drift, *np.minimum(logs, 1.0)])


class Draws:
    """Each sampled parameter's values, indexed [chain, step]."""

    def __init__(self, values: dict[str, Floats]) -> None:
        self._values = values
        self.r_hat, self.effective = self.each(r_hat), self.each(effective_draws)

    def each(self, statistic: Callable[[Floats], Any]) -> dict[str, Any]:
        return {name: np.array(statistic(own)).tolist() for name, own in self._values.items()}

    def agree(self, most_r_hat: float, least_draws: float) -> bool:
        worst, fewest = max(self.r_hat.values()), min(self.effective.values())
        return bool(worst < most_r_hat and fewest >= least_draws)

    def report(self) -> dict[str, Any]:
        chains, draws = next(iter(self._values.values())).shape
        return {
            "chains": chains,
            "draws": draws,
            "r_hat": self.r_hat,
            "effective_sample_size": self.effective,
            "posterior_means": self.each(np.mean),
            "credible_intervals": self.each(lambda own: np.quantile(own, [0.025, 0.975])),
        }
