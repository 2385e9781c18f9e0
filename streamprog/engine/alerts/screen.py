"""Settles the checks that are far from a rule's limit by bounds, without a RUL table.

A rule on a quantile or on a chance compares the cdf at a horizon with a probability. The screen
gives a verdict only where the table could not give another, so alerts do not depend on it.
"""

import math
from collections.abc import Sequence
from weakref import WeakKeyDictionary

import numpy as np

from streamprog.arrays import Bools, Floats, Ints, fields
from streamprog.compiled import address_of, hot_kernel, lean_kernel, prefetch
from streamprog.engine.alerts.alert_rule import AlertRule
from streamprog.engine.state.alert_state import CHECK, CLEAR, HOLDS
from streamprog.engine.state.layout import HEADER
from streamprog.engine.unit_estimates import UnitEstimates
from streamprog.models.families.bounded import bounds_of
from streamprog.models.family import Family
from streamprog.models.rul.bounds import Bounds, begin, is_over, is_under
from streamprog.readings.frame import SECONDS_IN

_UNDERSTOOD = frozenset(
    """format family signals threshold threshold_sd direction parameters covariate start stage gate
    confirm_failure onset attributes attribute_effects service origin time_unit running_when horizon
    widening parameter_doubt background_hazard typical_life typical_level age_range
    fit""".split()  # noqa: SIM905
)
"""A model with any other key may form its RUL in a way that the bounds do not know."""
_TEST = fields("rule", "in_days", "horizon", "probability", "clear_horizon", "clear_probability")
"""A rule holds where the cdf is over the first point, and is clear where it is under the second."""


class Screen:
    def __init__(self, rules: Sequence[AlertRule], horizons: Sequence[float]) -> None:
        tests = []
        for place, (rule, horizon) in enumerate(zip(rules, horizons, strict=True)):
            if chance := rule.p_fail_above:
                tests.append([place, False, horizon, chance, horizon, chance - rule.margin])
            elif limit := rule.limit:
                points = (limit, rule.quantile, limit + rule.margin, rule.quantile)
                tests.append([place, bool(rule.days_below), *points])
        # A rule that is clear far ahead often settles those that look less far.
        tests.sort(key=lambda test: -test[_TEST.clear_horizon])
        self._tests = np.array(tests, np.float64).reshape(-1, _TEST.end)
        self._in_days = any(rule.days_below for rule in rules)
        self._bounds: WeakKeyDictionary[Family, Bounds | None] = WeakKeyDictionary()

    def settle(self, now: UnitEstimates, due: Ints, pending: Bools, verdicts: Floats) -> None:
        """Write the verdicts that are sure, and take their snapshots off `pending`."""
        model, document = now.model, now.model.document
        if any(value is not None and key not in _UNDERSTOOD for key, value in document):
            return
        doubt, hazard = document.parameter_doubt or 0.0, document.background_hazard or 0.0
        allowances = (float(document.widening), float(doubt), float(hazard))
        # Elsewhere the bounds know whether a state has a level.
        wanted = pending & now.usable if model.family.inner else pending
        days = now.age_per_second * SECONDS_IN["days"] if self._in_days else now.ages
        snapshots = (np.ascontiguousarray(now.rows), now.ages, days, due, self._tests)
        state = model.layout.family.indices(now.rows.shape[1])[:2]
        for family, places in model.priors.groups(now.rows):
            if family not in self._bounds:
                self._bounds[family] = bounds_of(family)
            if bounds := self._bounds[family]:
                steps = (address_of(bounds.prepare), address_of(bounds.enclose))
                own = np.arange(len(pending))[places][wanted[places]]
                tools = (steps, state, bounds.constants, allowances, np.empty(bounds.size))
                _settle(own, *snapshots, *tools, pending, verdicts)


@lean_kernel
def _settle(
    places: Ints,
    rows: Floats,
    ages: Floats,
    days: Floats,
    due: Ints,
    tests: Floats,
    steps: tuple[int, int],
    state: tuple[int, int],
    constants: Floats,
    allowances: tuple[float, float, float],
    work: Floats,
    pending: Bools,
    verdicts: Floats,
) -> None:
    for place in places:
        row, next_row = rows[place], rows[min(place + 1, len(rows) - 1)]
        for field in range(state[0], state[1], 8):
            prefetch(next_row, field)
        lag = ages[place] - row[HEADER.fed_age]
        sure = math.isfinite(lag)
        sure = sure and begin(steps, row[state[0] : state[1]], constants, allowances, work)
        lag = lag if lag > 1e-9 * abs(ages[place]) else 0.0
        for index in range(len(tests)):
            test, rule = tests[index], int(tests[index, _TEST.rule])
            if sure and due[place, rule] & CHECK:
                scale = days[place] if test[_TEST.in_days] else 1.0
                verdicts[place, rule] = _verdict(work, constants, test, scale, lag)
                sure = not math.isnan(verdicts[place, rule])
        pending[place] = not sure


@hot_kernel
def _verdict(work: Floats, constants: Floats, test: Floats, scale: float, lag: float) -> float:
    near, far = scale * test[_TEST.horizon], scale * test[_TEST.clear_horizon]
    high, low = test[_TEST.probability], test[_TEST.clear_probability]
    # Having survived the lag only lowers the chance of failure by a given age.
    if scale > 0.0 and is_under(work, constants, lag + far, low):
        return CLEAR
    if lag == 0.0 and is_over(work, constants, near, high):
        return HOLDS
    if lag == 0.0 and is_over(work, constants, far, low) and is_under(work, constants, near, high):
        return 0.0
    return math.nan
