from dataclasses import dataclass

import numpy as np

from tests.models.suite import Example


@dataclass(frozen=True)
class Weathered(Example):
    """Some of the covariate's readings, or of the level's, are lost."""

    missing_covariates: float = 0.0
    missing_levels: float = 0.0

    def simulate(self, units, seed=0):
        histories, lives = super().simulate(units, seed)
        generator = np.random.default_rng([seed, 1])
        for history in histories:
            lost = generator.random(history.values.shape)
            lost = lost < [self.missing_levels, self.missing_covariates]
            lost[0, 0] = False
            history.values[lost] = np.nan
        return histories, lives

    def fit(self, histories, **choices):
        straight = self.document["parameters"]["alpha"] == 1.0
        return super().fit(histories, time_scale="linear" if straight else "power", **choices)


def document(threshold, alpha, beta, eta, mean, sigma_H2, R, mu0, var0, sigma2, **keys):
    parameters = {"alpha": alpha, "beta": beta, "eta": eta, "mu_H": mean, "sigma_H2": sigma_H2}
    parameters |= {"R": R, "mu0": mu0, "var0": var0, "sigma2": sigma2}
    base = {"family": "ou-covariate", "signals": ["y"], "covariate": "load", "threshold": threshold}
    return {**base, "parameters": parameters, **keys}


WEAR = {"beta": 0.08, "mu0": 0.08, "var0": 0.35, "sigma2": 0.08}
COVARIATE = {"eta": 0.15, "mu_H": 0.1, "sigma_H2": 0.1}
APPROXIMATE = 0.02
"""An uncertain exposure is taken as lognormal, and the density to compare with is sampled."""
EXAMPLES = [
    Weathered(
        "exact",
        document(16.0, 1.0, 0.5, 0.4, 1.0, 0.5, 0.0, 0.6, 0.01, 0.05),
        np.linspace(0.0, 15.0, 51),
        recovered=WEAR | COVARIATE | {"R": 0.0},
        refitted={"mu0": 0.9, "var0": 0.0, "sigma2": 0.2},
    ),
    Weathered(
        "noisy-and-missing",
        document(16.0, 1.0, 0.5, 0.4, 1.0, 0.5, 0.1, 0.6, 0.01, 0.05),
        np.linspace(0.0, 15.0, 51),
        recovered=WEAR | COVARIATE | {"R": 0.15},
        missing_covariates=0.3,
        density_tolerance=APPROXIMATE,
    ),
    Weathered(
        "power-with-covariates-between-readings",
        document(
            13.0,
            *(1.3, 0.04, 1.5, 20.0, 120.0, 2.0, 0.3, 0.002, 0.08),
            threshold_sd=0.5,
            start={"time": 0.0, "level": 1.0},
        ),
        np.linspace(0.1, 8.0, 60),
        recovered={"alpha": 0.03, "beta": 0.15, "mu0": 0.15, "sigma2": 0.1, "R": 0.3},
        missing_levels=0.6,
        density_tolerance=APPROXIMATE,
    ),
]
