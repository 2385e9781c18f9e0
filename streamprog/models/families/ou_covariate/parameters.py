"""The family's parameters, as a model file gives them."""

import math
from typing import Literal, Self

from pydantic import NonNegativeFloat, PositiveFloat, model_validator

from streamprog.readings.frame import MAX_MAGNITUDE
from streamprog.validation import Schema

STRONGEST_EFFECT = 6.0
"""The most that one standard deviation of the covariate may move the log of the rate of wear."""


class OuCovariateParameters(Schema):
    alpha: PositiveFloat
    beta: float
    eta: PositiveFloat
    mu_H: float
    sigma_H2: PositiveFloat
    R: NonNegativeFloat = 0.0
    mu0: float
    var0: NonNegativeFloat = 0.0
    sigma2: PositiveFloat
    H_ref: float = 0.0
    covariate_timing: Literal["start", "end"] = "start"

    @property
    def stationary_variance(self) -> float:
        return self.sigma_H2 / (2.0 * self.eta)

    @property
    def usual_rate(self) -> float:
        return math.exp(self.beta * (self.mu_H - self.H_ref))

    @property
    def average_rate(self) -> float:
        return self.usual_rate * math.exp(0.5 * self.beta**2 * self.stationary_variance)

    @property
    def outlier_limit(self) -> float:
        """The distance from the mean that is over 8 deviations and multiplies wear 1,000-fold."""
        improbable = 8.0 * math.sqrt(self.stationary_variance + self.R)
        return max(improbable, 7.0 / (abs(self.beta) + 7.0 / MAX_MAGNITUDE))

    @model_validator(mode="after")
    def _rates_can_be_computed(self) -> Self:
        if not abs(self.beta * (self.mu_H - self.H_ref)) <= 150.0:
            raise ValueError(
                f"exp(beta * (mu_H - H_ref)) is out of range at a covariate mean of {self.mu_H:g}. "
                'Check the mean, or set "H_ref" near it and give the drift there as "mu0"'
            )
        if not abs(self.beta) * math.sqrt(self.stationary_variance) <= STRONGEST_EFFECT:
            raise ValueError(
                "one standard deviation of the covariate would change the rate of wear more than "
                '400-fold. Check "beta", "eta" and "sigma_H2"'
            )
        return self
