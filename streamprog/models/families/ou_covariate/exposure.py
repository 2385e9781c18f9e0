"""The moments of a unit's exposure from its last level reading to any horizon.

Exposure is the integral of the rate of wear, in units of the rate at the covariate's mean. Its
variance is a double integral of expm1(covariance of the log rates). Each power in that series fades
exponentially with the lag, so one running sum for each turns the double integral into a march.
"""

import math
from typing import NamedTuple

import numpy as np

from streamprog.arrays import Floats
from streamprog.compiled import hot_kernel, inner_kernel, kernel
from streamprog.models.families.ou_covariate import state as at
from streamprog.models.families.ou_covariate.state import log_effect
from streamprog.models.wiener.clock import Clock, ahead
from streamprog.models.wiener.steps import unit_clock

# A row of the march. FROM_NOW is the clock's advance since the last reading of anything, and
# WITH_DRIFT the covariance of the exposure with the drift. The running sums follow.
_HORIZON, _FROM_NOW, _MEAN, _VARIANCE, _WITH_DRIFT, _SUMS = range(6)


def _stops(spacing: float) -> Floats:
    """In typical RULs: close together about 1, and out to e^40 either way."""
    stops: Floats = np.exp(3.0 * np.sinh(np.arange(-8.0, 10.0, spacing) / 3.0))
    return stops


_FEW_STOPS, _MANY_STOPS = _stops(0.15), _stops(0.02)


class Exposure(NamedTuple):
    """Taken as lognormal: mean * exp(deviation * score - deviation ** 2 / 2)."""

    advance: float
    """Of the clock, over the same time."""
    mean: float
    deviation: float
    tilt: float
    """The covariance of the drift with the score."""


@kernel
def march(state: Floats, constants: Floats, typical: float, fine: bool) -> Floats:
    """The rows that `exposure_by` reads, most accurate at horizons near `typical`."""
    stops, clock = _MANY_STOPS if fine else _FEW_STOPS, unit_clock(state, constants)
    variance = max(constants[at.STATIONARY_VARIANCE], state[at.COVARIATE_VARIANCE])
    strength, terms = constants[at.BETA] ** 2 * variance, 1
    size, enough = strength, (1e-7 if fine else 1e-3) * math.expm1(strength)
    while size * strength / (terms + 1) > enough or terms < strength:
        terms += 1
        size *= strength / terms
    # The last row is scratch.
    rows = np.empty((len(stops) + 2, _SUMS + terms))
    first, pending = rows[0], state[at.EXPOSURE] / constants[at.USUAL_RATE]
    first[_HORIZON], first[_FROM_NOW], first[_MEAN] = 0.0, 0.0, pending
    first[_VARIANCE] = pending * pending * math.expm1(state[at.EXPOSURE_VARIANCE])
    first[_WITH_DRIFT] = pending * state[at.EXPOSURE_WITH_DRIFT]
    for term in range(terms):
        pending *= constants[at.BETA] * state[at.EXPOSURE_WITH_COVARIATE] / (term + 1)
        first[_SUMS + term] = pending
    for stop in range(len(stops)):
        _stride(state, constants, clock, rows[stop], typical * stops[stop], rows[stop + 1])
    return rows


@inner_kernel
def exposure_by(
    state: Floats, constants: Floats, clock: Clock, rows: Floats, horizon: float
) -> Exposure:
    low, high = 0, len(rows) - 1
    while high - low > 1:
        middle = (low + high) >> 1
        low, high = (middle, high) if rows[middle, _HORIZON] <= horizon else (low, middle)
    row = rows[-1]
    _stride(state, constants, clock, rows[low], horizon, row)
    advance, mean = state[at.ADVANCE] + row[_FROM_NOW], row[_MEAN]
    deviation = math.sqrt(math.log1p(row[_VARIANCE] / mean / mean))
    if not 0.0 < deviation < math.inf:
        return Exposure(advance, mean, 0.0, 0.0)
    return Exposure(advance, mean, deviation, row[_WITH_DRIFT] / (mean * deviation))


@inner_kernel
def _stride(
    state: Floats, constants: Floats, clock: Clock, before: Floats, horizon: float, after: Floats
) -> None:
    """On to `horizon`, with the rate of wear held as it is halfway, and its memory exact."""
    beta, eta, stationary = constants[at.BETA], constants[at.ETA], constants[at.STATIONARY_VARIANCE]
    memory = math.exp(-0.5 * eta * (before[_HORIZON] + horizon))
    variance = stationary + (state[at.COVARIATE_VARIANCE] - stationary) * memory * memory
    strength = beta * beta * variance
    effect = log_effect(constants, (state[at.COVARIATE] - constants[at.USUAL]) * memory)
    after[_HORIZON], after[_FROM_NOW] = horizon, ahead(clock, horizon)[0]
    added = (after[_FROM_NOW] - before[_FROM_NOW]) * math.exp(effect + 0.5 * strength)
    after[_MEAN] = before[_MEAN] + added
    after[_WITH_DRIFT] = (
        before[_WITH_DRIFT] + added * memory * beta * state[at.COVARIATE_WITH_DRIFT]
    )

    lag = eta * (horizon - before[_HORIZON]) + 1e-100
    fall, lost, size, grown = -math.expm1(-lag), 0.0, added, 0.0
    for place in range(_SUMS, len(before)):
        power = place - _SUMS + 1
        lost, size = lost + fall * (1.0 - lost), size * strength / power
        across, within = _shares(power * lag, lost)
        grown += 2.0 * before[place] * across + size * within
        after[place] = before[place] * (1.0 - lost) + size * across
    after[_VARIANCE] = before[_VARIANCE] + added * grown


@hot_kernel
def _shares(lag: float, lost: float) -> tuple[float, float]:
    """The mean of exp(-lag * x): for x a point of [0, 1], and for x the gap between two."""
    inverse = 1.0 / lag
    across = lost * inverse
    return across, 2.0 * (1.0 - across) * inverse if lag > 1e-5 else 1.0 - lag / 3.0
