"""The moments of a unit's exposure from its last level reading to any horizon.

Exposure is the integral of the rate of wear, in units of the rate at the covariate's mean. Its
variance is a double integral of expm1(covariance of the log rates). Each power in that series fades
exponentially with the lag, so one running sum for each makes it a single pass over time.
"""

import math
from typing import NamedTuple

import numpy as np

from streamprog.arrays import Floats, fields
from streamprog.compiled import hot_kernel, inner_kernel, kernel
from streamprog.models.families.ou_covariate.state import CONST, STATE, log_effect
from streamprog.models.wiener.clock import Clock, ahead
from streamprog.models.wiener.steps import unit_clock

_ROW = fields("horizon", "from_now", "mean", "variance", "with_drift", "sums")
"""The exposure up to one horizon. `from_now` is the clock's advance since the last reading of
anything, and `with_drift` a covariance. The running sums fill the rest of the row."""


def _horizons(spacing: float) -> Floats:
    """In typical RULs: close together about 1, and out to e^40 either way."""
    stops: Floats = np.exp(3.0 * np.sinh(np.arange(-8.0, 10.0, spacing) / 3.0))
    return stops


_FEW_HORIZONS, _MANY_HORIZONS = _horizons(0.15), _horizons(0.02)


class Exposure(NamedTuple):
    """Taken as lognormal: mean * exp(deviation * score - deviation ** 2 / 2)."""

    advance: float
    """Of the clock, over the same time."""
    mean: float
    deviation: float
    tilt: float
    """The covariance of the drift with the score."""


@kernel
def integrate(state: Floats, constants: Floats, typical: float, fine: bool) -> Floats:
    """The rows that `exposure_by` reads, most accurate at horizons near `typical`."""
    stops, clock = _MANY_HORIZONS if fine else _FEW_HORIZONS, unit_clock(state, constants)
    variance = max(constants[CONST.variance], state[STATE.covariate_variance])
    strength, terms = constants[CONST.beta] ** 2 * variance, 1
    size, enough = strength, (1e-7 if fine else 1e-3) * math.expm1(strength)
    while size * strength / (terms + 1) > enough or terms < strength:
        terms += 1
        size *= strength / terms
    # The last row is scratch.
    rows = np.empty((len(stops) + 2, _ROW.sums + terms))
    first, pending = rows[0], state[STATE.exposure] / constants[CONST.usual_rate]
    first[_ROW.horizon], first[_ROW.from_now], first[_ROW.mean] = 0.0, 0.0, pending
    first[_ROW.variance] = pending * pending * math.expm1(state[STATE.exposure_variance])
    first[_ROW.with_drift] = pending * state[STATE.exposure_with_drift]
    for term in range(terms):
        pending *= constants[CONST.beta] * state[STATE.exposure_with_covariate] / (term + 1)
        first[_ROW.sums + term] = pending
    for stop in range(len(stops)):
        _advance_row(state, constants, clock, rows[stop], typical * stops[stop], rows[stop + 1])
    return rows


@inner_kernel
def exposure_by(
    state: Floats, constants: Floats, clock: Clock, rows: Floats, horizon: float
) -> Exposure:
    low, high = 0, len(rows) - 1
    while high - low > 1:
        middle = (low + high) >> 1
        low, high = (middle, high) if rows[middle, _ROW.horizon] <= horizon else (low, middle)
    row = rows[-1]
    _advance_row(state, constants, clock, rows[low], horizon, row)
    advance, mean = state[STATE.advance] + row[_ROW.from_now], row[_ROW.mean]
    deviation = math.sqrt(math.log1p(row[_ROW.variance] / mean / mean))
    if not 0.0 < deviation < math.inf:
        return Exposure(advance, mean, 0.0, 0.0)
    return Exposure(advance, mean, deviation, row[_ROW.with_drift] / (mean * deviation))


@inner_kernel
def _advance_row(
    state: Floats, constants: Floats, clock: Clock, before: Floats, horizon: float, after: Floats
) -> None:
    """Integrate on to `horizon`, with the midpoint rate of wear and exact autocorrelation."""
    beta, eta, stationary = constants[CONST.beta], constants[CONST.eta], constants[CONST.variance]
    memory = math.exp(-0.5 * eta * (before[_ROW.horizon] + horizon))
    variance = stationary + (state[STATE.covariate_variance] - stationary) * memory * memory
    strength = beta * beta * variance
    effect = log_effect(constants, (state[STATE.covariate] - constants[CONST.usual]) * memory)
    after[_ROW.horizon], after[_ROW.from_now] = horizon, ahead(clock, horizon)[0]
    added = (after[_ROW.from_now] - before[_ROW.from_now]) * math.exp(effect + 0.5 * strength)
    after[_ROW.mean] = before[_ROW.mean] + added
    with_drift = added * memory * beta * state[STATE.covariate_with_drift]
    after[_ROW.with_drift] = before[_ROW.with_drift] + with_drift

    lag = eta * (horizon - before[_ROW.horizon]) + 1e-100
    fall, lost, size, grown = -math.expm1(-lag), 0.0, added, 0.0
    for place in range(_ROW.sums, len(before)):
        power = place - _ROW.sums + 1
        lost, size = lost + fall * (1.0 - lost), size * strength / power
        across, within = _shares(power * lag, lost)
        grown += 2.0 * before[place] * across + size * within
        after[place] = before[place] * (1.0 - lost) + size * across
    after[_ROW.variance] = before[_ROW.variance] + added * grown


@hot_kernel
def _shares(lag: float, lost: float) -> tuple[float, float]:
    """The mean of exp(-lag * x): for x a point of [0, 1], and for x the gap between two."""
    inverse = 1.0 / lag
    across = lost * inverse
    return across, 2.0 * (1.0 - across) * inverse if lag > 1e-5 else 1.0 - lag / 3.0
