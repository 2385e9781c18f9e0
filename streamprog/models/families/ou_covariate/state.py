"""A unit's state and the family's constants, each of which extends that of `wiener.steps`.

The Wiener filter takes every step whose exposure is known exactly, and holds no prior. The
other steps' likelihood for the drift is kept beside it as one normal factor, also without the
prior. The drift, the covariate and the log of the pending exposure are taken as jointly normal.
"""

import math

from streamprog.arrays import Floats, fields
from streamprog.compiled import hot_kernel, inner_kernel
from streamprog.models.wiener import steps as wiener

STATE = fields(
    "factor_precision",
    "factor_shift",
    "covariate",
    "covariate_variance",
    "covariate_with_drift",
    "advance",  # of the clock, since the level was last read
    "exposure",  # expected, over the same time
    "exposure_variance",  # of the log of that exposure, as are the next two covariances
    "exposure_with_covariate",
    "exposure_with_drift",
    "other_evidence",  # the part of the log-likelihood that the Wiener filter does not hold
    "uncertain_steps",
    after=wiener.STATE,
)
CONST = fields(
    "beta",
    "eta",
    "usual",  # the covariate's mean
    "variance",  # the covariate's stationary variance
    "noise",  # the variance of a covariate reading's error
    "usual_rate",  # the exposure in a unit of the clock, while the covariate is at its mean
    "limit",  # a covariate reading this far from the mean is a fault of its sensor
    "read_at_end",  # 1 if a covariate reading describes the step before it, 0 if the one after
    after=wiener.CONST,
)

_MAX_LOG_RATE = 60.0


@hot_kernel
def log_effect(constants: Floats, deviation: float) -> float:
    """The log of the rate of wear, against that at the covariate's mean."""
    return min(max(float(constants[CONST.beta] * deviation), -_MAX_LOG_RATE), _MAX_LOG_RATE)


@inner_kernel
def exact_drift(state: Floats, constants: Floats) -> tuple[float, float]:
    """The drift's mean and variance, from the prior and the exact steps."""
    belief, diffusion, _ = wiener.posterior(state, constants)
    return belief.drift, belief.drift_ratio * diffusion


@hot_kernel
def with_factor(state: Floats, mean: float, variance: float) -> tuple[float, float]:
    """The drift's mean and variance, with the uncertain steps' factor multiplied in."""
    gain = 1.0 + variance * state[STATE.factor_precision]
    # The factor's precision may be negative, and under another prior so might the total be.
    if gain < 1e-3:
        return mean, variance
    return (mean + variance * state[STATE.factor_shift]) / gain, variance / gain


@inner_kernel
def drift_of(state: Floats, constants: Floats) -> tuple[float, float]:
    mean, variance = exact_drift(state, constants)
    return with_factor(state, mean, variance)


@inner_kernel
def set_drift(state: Floats, constants: Floats, mean: float, variance: float) -> None:
    """Set the factor that gives the drift these moments."""
    exact_mean, exact_variance = exact_drift(state, constants)
    shift = mean / variance - exact_mean / exact_variance
    if variance > 0.0 and math.isfinite(shift):
        state[STATE.factor_precision] = 1.0 / variance - 1.0 / exact_variance
        state[STATE.factor_shift] = shift
