"""The time to replace a unit that gives the least expected cost for each unit of its life.

Replacing after `t` more costs `planned + (failure - planned) F(t)`, for a life of
`age + E[min(RUL, t)]`. At the best `t`, the hazard times the extra cost equals that ratio.
"""

from typing import NamedTuple

import numpy as np

from streamprog.arrays import Floats
from streamprog.engine.fleet_options import Costs
from streamprog.engine.planning.curves import NO_TIME, PROBABILITIES, RulCurves

_LONGEST_LIFE = 3.0
"""In typical lives. Else a small chance of never failing would outweigh any risk."""
_CUMULATIVE_HAZARDS = -np.log1p(-PROBABILITIES)
_UNITS_AT_ONCE = 4096


class _Choices(NamedTuple):
    """What comes of replacing at each knot. Knots beyond the longest life stand for that."""

    p_fail: Floats
    life_left: Floats
    cost_rate: Floats


def best_cost_rates(new: RulCurves, costs: Costs) -> Floats:
    """The cost for each unit of life of new units, if each is replaced at its best age."""
    longest = _LONGEST_LIFE * new.typical()
    rates: Floats = _choices(new, np.zeros(len(longest)), longest, costs).cost_rate.min(axis=1)
    return rates


def best_times(
    curves: RulCurves, ages: Floats, costs: Costs, new_life: Floats, new_cost_rate: Floats
) -> Floats:
    """Infinite for a unit that is best run until it fails.

    `new_life` and `new_cost_rate` are the typical life and best cost rate of its replacement.
    """
    times = np.empty(len(ages))
    longest = _LONGEST_LIFE * np.maximum(np.maximum(ages, new_life), curves.typical())
    for start in range(0, len(ages), _UNITS_AT_ONCE):
        part = slice(start, start + _UNITS_AT_ONCE)
        with np.errstate(all="ignore"):
            times[part] = _best(
                curves.take(part), ages[part], longest[part], costs, new_cost_rate[part]
            )
    return times


def _best(
    curves: RulCurves, ages: Floats, longest: Floats, costs: Costs, new_cost_rate: Floats
) -> Floats:
    extra, units, logs = costs.failure - costs.planned, np.arange(len(ages)), curves.logs
    choices = _choices(curves, ages, longest, costs)
    best = choices.cost_rate.argmin(axis=1)
    slopes = np.gradient(logs, np.log(_CUMULATIVE_HAZARDS), axis=1).clip(1e-12)
    hazards = _CUMULATIVE_HAZARDS / (slopes * np.exp(logs))
    # In this form the condition is nearly a power of the time, and so interpolates well.
    risk = hazards * (ages[:, None] + choices.life_left) - PROBABILITIES
    excess = np.log((risk * extra / costs.planned).clip(1e-9))

    # The excess crosses 0 beside the best knot, or else before the first.
    knots = (best - (excess[units, best] > 0)).clip(0, logs.shape[1] - 2)
    before, after = excess[units, knots], excess[units, knots + 1]
    share = np.where(after > before, before / (before - after), -np.inf)
    share = share.clip(np.where(best == 0, -np.inf, 0.0), 1.0)
    share = np.where((after <= before) & (before <= 0), best - knots, share)
    times = np.exp(logs[units, knots] + share * (logs[units, knots + 1] - logs[units, knots]))

    # An old unit is not worth replacing by one that is no safer.
    balance = extra * choices.p_fail - new_cost_rate[:, None] * choices.life_left
    runs_on = (balance[:, -1] <= balance[units, best]) | (extra == 0)
    return np.where(runs_on, np.inf, np.where(times > 1e-6 * ages, times, 0.0))


def _choices(curves: RulCurves, ages: Floats, longest: Floats, costs: Costs) -> _Choices:
    times = np.minimum(np.exp(curves.logs), longest[:, None].clip(NO_TIME))
    p_fail = np.minimum(PROBABILITIES, curves.cdf(longest)[:, None])
    # Between knots the cdf is taken for a power of the time, and integrated as one.
    areas = (times * p_fail).clip(1e-300)
    growth = np.diff(np.log(areas), axis=1).clip(1e-300)
    lost = np.diff(areas, axis=1) * np.diff(np.log(times), axis=1) / growth
    life_left = times - np.column_stack([np.zeros(len(times)), lost.cumsum(axis=1)])
    cost = costs.planned + (costs.failure - costs.planned) * p_fail
    return _Choices(p_fail, life_left, cost / np.maximum(ages[:, None] + life_left, 1e-200))
