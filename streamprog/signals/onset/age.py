"""The fleet's age at onset: a distribution fitted with censoring, and a unit's time to onset."""

import math

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_ndtr, logsumexp, ndtri, stdtr, stdtrit

from streamprog.arrays import Bools, Floats
from streamprog.compiled import lean_kernel
from streamprog.signals.onset.onset import SPREADS, Lifetime, OnsetRate

_NODES = 513
_SCORES = np.sinh(np.linspace(-4.0, 4.0, _NODES))
_ASSUMED_SPREAD = 0.7
"""About what rating lives assume of rolling bearings. It is the prior when few have ended."""
_OLDEST_IN_SERVICE = 0.95
"""A unit of unknown age is taken to be younger than this quantile."""


def fit_lifetime(ages: Floats, ended: Bools, unseen: float = 0.0) -> Lifetime:
    """The distribution of the next unit's age at its end. `ended` is false where censored.

    `unseen` is the share of ends that `ended` is known to miss, marking them as censored.
    With no censoring and three ends or more, this is the exact prediction from a normal sample.
    """
    # An end at age zero has no logarithm; it is simply the earliest.
    floor = 0.5 * ages[ages > 0].min() if (ages > 0).any() else 1.0
    logs = np.log(np.maximum(ages, floor))
    ends = int(ended.sum())
    assumed = max(3 - ends, 0)

    def cost(guess: Floats) -> float:
        spread = math.exp(guess[1])
        scores = (logs - guess[0]) / spread
        # The median takes one degree of freedom, as in a sample variance.
        penalty = (assumed - 1) * guess[1] + 0.5 * assumed * (_ASSUMED_SPREAD / spread) ** 2
        survivals = log_ndtr(-scores)
        hazards = np.sum(-0.5 * scores[ended] ** 2 - guess[1] - survivals[ended])
        return float(penalty - hazards / (1.0 - unseen) - survivals.sum())

    start = [logs[ended].mean(), math.log(_ASSUMED_SPREAD)]
    bounds = [(None, None), np.log(SPREADS)]
    centre, log_spread = minimize(cost, start, jac="3-point", bounds=bounds, tol=1e-13).x
    spread = float(np.clip(math.exp(log_spread) * math.sqrt(1.0 + 1.0 / ends), *SPREADS))
    return Lifetime(median=math.exp(centre), spread=spread, degrees=float(ends - 1 + assumed))


def age_quantile(onset: Lifetime | OnsetRate, probability: float) -> float:
    if isinstance(onset, OnsetRate):
        return wait_for(hazard_curves(onset)[0], 0.0, 0.0, -math.log1p(-probability))[0]
    score = ndtri(probability) if onset.degrees is None else stdtrit(onset.degrees, probability)
    return onset.median * math.exp(min(onset.spread * score, 300.0))


def hazard_curves(onset: Lifetime | OnsetRate) -> Floats:
    """Two curves for `wait_for`: for a unit of known age, then for one of unknown age.

    Each is a run of log ages, then the log of the cumulative hazard at each.
    """
    if isinstance(onset, OnsetRate):
        logs = math.log(onset.scale) + np.linspace(-12.0, 6.0, _NODES)
        wear = onset.shape * (logs - math.log(onset.scale))
        known = np.logaddexp(math.log(onset.constant) + logs, wear)
        return np.array([[*logs, *known], [*logs, *(math.log(onset.average) + logs)]])
    log_ages = math.log(onset.median) + onset.spread * _SCORES
    hazards = _cumulative_hazard(onset)
    # The age of a healthy unit first seen in service has a density proportional to survival.
    met_at = age_quantile(onset, _OLDEST_IN_SERVICE) * (np.arange(128) + 0.5) / 128
    log_waits = np.linspace(log_ages[_NODES // 2] - 9.0, log_ages[-1], _NODES)

    def log_survivors(waits: Floats) -> Floats:
        reached = np.interp(np.log(met_at + waits[:, None]), log_ages, np.log(hazards))
        return np.asarray(logsumexp(-np.exp(reached), axis=1))

    since_met = log_survivors(np.zeros(1)) - log_survivors(np.exp(log_waits))
    return np.array([[*log_ages, *np.log(hazards)], [*log_waits, *_rising_log(since_met)]])


def _cumulative_hazard(onset: Lifetime) -> Floats:
    if onset.degrees is None:
        return np.asarray(-log_ndtr(-_SCORES))
    tail = stdtr(onset.degrees, -np.abs(_SCORES))
    return np.asarray(np.where(_SCORES > 0.0, -np.log(tail), -np.log1p(-tail)))


def _rising_log(hazards: Floats) -> Floats:
    """Rounding must leave no flat stretch, or the curve could not be inverted."""
    rising = np.maximum.accumulate(np.log(np.maximum(hazards, 1e-300)))
    return np.asarray(rising + 1e-9 * np.arange(len(hazards)))


@lean_kernel
def hazard_at(curve: Floats, age: float) -> float:
    """The cumulative hazard, which is minus the log of the chance of being healthy still."""
    if age <= 0.0:
        return 0.0
    return math.exp(min(_interpolate(curve[:_NODES], curve[_NODES:], math.log(age))[0], 15.0))


@lean_kernel
def hazard_and_rate(curve: Floats, age: float) -> tuple[float, float]:
    """The cumulative hazard at a positive age, and the hazard rate there."""
    log_hazard, slope = _interpolate(curve[:_NODES], curve[_NODES:], math.log(age))
    hazard = math.exp(min(log_hazard, 300.0))
    return hazard, slope * hazard / age


@lean_kernel
def wait_for(curve: Floats, age: float, hazard: float, more: float) -> tuple[float, float]:
    """How long until the cumulative hazard has grown by `more`, and that wait's derivative."""
    log_age, slope = _interpolate(curve[_NODES:], curve[:_NODES], math.log(hazard + more))
    rate = slope / (hazard + more)
    if more < 0.01 * hazard:
        # Far beyond the fleet's ages, subtracting two of them would leave only rounding.
        wait = age * math.expm1(slope * math.log1p(more / hazard))
        return wait, (age + wait) * rate
    reached = math.exp(min(log_age, 500.0))
    return max(reached - age, 0.0), reached * rate


@lean_kernel
def _interpolate(known: Floats, wanted: Floats, position: float) -> tuple[float, float]:
    """Linear interpolation that runs on beyond the ends, and its slope."""
    low, high = 0, len(known) - 1
    while high - low > 1:
        middle = (low + high) >> 1
        low, high = (middle, high) if known[middle] <= position else (low, middle)
    slope = (wanted[high] - wanted[low]) / (known[high] - known[low])
    return wanted[low] + slope * (position - known[low]), slope
