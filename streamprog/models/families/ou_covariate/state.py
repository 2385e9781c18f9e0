"""A unit's state and the family's constants, each of which extends that of `wiener.steps`.

The Wiener filter takes every step whose exposure is known exactly, and holds no prior. What the
other steps say of the drift is kept beside it as one normal factor, so that the prior stays out of
that too. The drift, the covariate and the log of the pending exposure are taken as jointly normal.
"""

import math

from streamprog.arrays import Floats
from streamprog.compiled import hot_kernel, inner_kernel
from streamprog.models.wiener import steps as wiener

_AT = wiener.STATE_SIZE
FACTOR_PRECISION, FACTOR_SHIFT = _AT, _AT + 1
COVARIATE, COVARIATE_VARIANCE, COVARIATE_WITH_DRIFT = range(_AT + 2, _AT + 5)
# Pending since the level was last read: the clock's advance, and the expected exposure.
ADVANCE, EXPOSURE = _AT + 5, _AT + 6
# Of the log of that exposure: its variance, and its covariances.
EXPOSURE_VARIANCE, EXPOSURE_WITH_COVARIATE, EXPOSURE_WITH_DRIFT = range(_AT + 7, _AT + 10)
OTHER_EVIDENCE = _AT + 10
"""The part of the log-likelihood that the Wiener filter does not hold."""
UNCERTAIN_STEPS = _AT + 11
STATE_SIZE = _AT + 12

_FROM = wiener.RATE_VARIANCE + 1
BETA, ETA, USUAL, STATIONARY_VARIANCE, READING_VARIANCE = range(_FROM, _FROM + 5)
USUAL_RATE = _FROM + 5
"""The exposure in a unit of the clock, while the covariate is at its mean."""
WILD = _FROM + 6
"""A covariate reading this far from the mean is a fault of its sensor."""
READ_AT_END = _FROM + 7
"""1 if a covariate reading describes the step that ends at it, 0 if the one that starts."""

_LARGEST_EFFECT = 60.0


@hot_kernel
def log_effect(constants: Floats, deviation: float) -> float:
    """The log of the rate of wear, against that at the covariate's mean."""
    return min(max(float(constants[BETA] * deviation), -_LARGEST_EFFECT), _LARGEST_EFFECT)


@inner_kernel
def exact_drift(state: Floats, constants: Floats) -> tuple[float, float]:
    """The drift's mean and variance, from the prior and the exact steps."""
    belief, diffusion, _ = wiener.posterior(state, constants)
    return belief.drift, belief.drift_ratio * diffusion


@hot_kernel
def with_factor(state: Floats, mean: float, variance: float) -> tuple[float, float]:
    """The same from all the steps."""
    gain = 1.0 + variance * state[FACTOR_PRECISION]
    # A factor may add doubt. Under another prior, it may add more than a distribution can hold.
    if gain < 1e-3:
        return mean, variance
    return (mean + variance * state[FACTOR_SHIFT]) / gain, variance / gain


@inner_kernel
def drift_of(state: Floats, constants: Floats) -> tuple[float, float]:
    mean, variance = exact_drift(state, constants)
    return with_factor(state, mean, variance)


@inner_kernel
def set_drift(state: Floats, constants: Floats, mean: float, variance: float) -> None:
    """Make the factor whatever gives the drift these moments."""
    exact_mean, exact_variance = exact_drift(state, constants)
    shift = mean / variance - exact_mean / exact_variance
    if variance > 0.0 and math.isfinite(shift):
        state[FACTOR_PRECISION], state[FACTOR_SHIFT] = 1.0 / variance - 1.0 / exact_variance, shift
