"""Refitting all six parameters from states alone."""

import math
from typing import TYPE_CHECKING

import numpy as np

from streamprog.arrays import Floats
from streamprog.models.families.noisy_normal_gamma import grid
from streamprog.models.families.noisy_normal_gamma.fit import grid_warnings
from streamprog.models.families.noisy_normal_gamma.population import Population
from streamprog.models.families.noisy_normal_gamma.priors import axes_about, encode
from streamprog.models.family import Fitted
from streamprog.models.inference.fit_checks import NOTHING_TO_REFIT, PRIOR_UNITS

if TYPE_CHECKING:
    from streamprog.models.families.noisy_normal_gamma.family import NoisyNormalGamma


def refit_population(family: "NoisyNormalGamma", states: Floats) -> Fitted:
    """The posterior's mode, under a prior about `family`'s own values that is worth a few units."""
    now = family.parameters
    states = states[(states[:, grid.COUNT] > 0.0) & np.isfinite(states).all(axis=1)]
    if not len(states):
        return Fitted(now, True, 0.0, len(now), warnings=[NOTHING_TO_REFIT])
    # How roughly one unit shows each coordinate: it differs from the fleet, and is seen briefly.
    information = float(np.median(states[:, grid.INFORMATION + grid.MIDDLE]))
    drift = math.sqrt((1.0 / now["kappa"] + 1.0 / information) / now["u_eta"])
    briefly = 4.0 / float(states[:, grid.COUNT].mean())
    by_eta, by_gamma = (math.sqrt(1.0 / now[name] + briefly) for name in ("v_eta", "v_gamma"))
    anchor, deviations = encode(now), np.array([drift, 2.0, 2.0, by_eta, 2.0, by_gamma])

    def log_prior(point: Floats) -> float:
        # Long-tailed, so that many units can carry a parameter far.
        return -0.5 * PRIOR_UNITS * float(np.log1p(((point - anchor) / deviations) ** 2).sum())

    mode = Population(states, log_prior, axes_about(now, now, drift), {}).search().maximise()
    refitted = type(family)(mode.parameters, family.setting)
    likelihood = float(refitted.log_likelihood(states).sum())
    warnings = grid_warnings(refitted, states)
    return Fitted(refitted.parameters, mode.converged, likelihood, len(now), warnings=warnings)
