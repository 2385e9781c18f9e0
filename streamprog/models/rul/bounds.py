"""Bounds on a RUL's cdf, which cost far less than its table and settle most alert checks.

A family's bounds are two steps that share a vector, `work`:

- `prepare(state, constants, _, work)` returns 0 if it cannot bound this state's table, or if the
  state has no level yet. Otherwise it fills in `centre` and `width`, as for `open_table`, and
  returns 1, or `ALREADY_WIDE` where `tabulate` does.
- `enclose(work, constants, horizon, work)` then writes `least` and `most`, between which lies the
  cdf of the table that `tabulate` would write, give or take the table's own error.

The kernels here carry those bounds through the model's allowances.
"""

import math
from typing import NamedTuple

from streamprog.arrays import Floats, fields
from streamprog.compiled import Step, call_step, hot_kernel, inner_kernel
from streamprog.models.rul.allowances import ONE_DEVIATION
from streamprog.models.rul.table import ALREADY_WIDE

WORK = fields(
    "centre", "width", "least", "most",
    "enclose", "widening", "doubt", "hazard", "early_median", "late_median", "widest",
    "capped_until", "cap",
)  # fmt: skip
"""The family's own part follows. The medians are logs; they and `widest` are NaN until needed.

Up to the horizon `capped_until`, the family's cdf is known to be at most `cap`.
"""

_HORIZON_SLACK, _CDF_SLACK = 0.01, 1e-3
"""Twice the error allowed in a fast table's quantiles, and ten times that in its cdf."""


class Bounds(NamedTuple):
    prepare: Step
    enclose: Step
    constants: Floats
    size: int
    """Of `work`."""


@hot_kernel
def begin(
    steps: tuple[int, int],
    state: Floats,
    constants: Floats,
    allowances: tuple[float, float, float],
    work: Floats,
) -> bool:
    """Whether this state has bounds, for `is_under` and `is_over` to read."""
    answer = call_step(steps[0], state, constants, 0.0, work)
    work[WORK.widening], work[WORK.doubt], work[WORK.hazard] = allowances
    if answer == ALREADY_WIDE:
        work[WORK.widening], work[WORK.doubt] = 1.0, 0.0
    work[WORK.enclose] = steps[1]
    work[WORK.early_median] = work[WORK.late_median] = work[WORK.widest] = math.nan
    work[WORK.capped_until] = 0.0
    return answer != 0.0


@inner_kernel
def is_under(work: Floats, constants: Floats, horizon: float, probability: float) -> bool:
    """Whether the cdf at `horizon` is surely under `probability`."""
    # A table has the background hazard right only at its knots, which may be e times apart.
    probability -= _CDF_SLACK + 3.0 * work[WORK.hazard] * horizon
    horizon = _before_widening(work, constants, horizon * (1.0 + _HORIZON_SLACK), True)
    if 0.0 < horizon <= work[WORK.capped_until] and work[WORK.cap] < probability:
        return True
    if not _enclose(work, constants, horizon):
        return False
    work[WORK.capped_until], work[WORK.cap] = horizon, work[WORK.most]
    return bool(work[WORK.most] < probability)


@inner_kernel
def is_over(work: Floats, constants: Floats, horizon: float, probability: float) -> bool:
    horizon = _before_widening(work, constants, horizon * (1.0 - _HORIZON_SLACK), False)
    return _enclose(work, constants, horizon) and work[WORK.least] > probability + _CDF_SLACK


@hot_kernel
def _enclose(work: Floats, constants: Floats, horizon: float) -> bool:
    if not 0.0 < horizon < math.inf:
        return False
    call_step(int(work[WORK.enclose]), work, constants, horizon, work)
    return True


@inner_kernel
def _before_widening(work: Floats, constants: Floats, horizon: float, latest: bool) -> float:
    """The latest, or earliest, of the family's horizons that `widen` may have moved to this one."""
    widening, doubt = work[WORK.widening], work[WORK.doubt]
    if widening == 1.0 and doubt == 0.0:
        return horizon
    place = WORK.late_median if latest else WORK.early_median
    if math.isnan(work[place]):
        work[place] = _log_quantile(work, constants, 0.5, 0.0, latest)
    middle = work[place]
    offset = math.log(horizon) - middle
    if doubt > 0.0 and (offset < 0.0) == latest:
        if math.isnan(work[WORK.widest]):
            narrowest = _log_quantile(work, constants, 1.0 - ONE_DEVIATION, 1.0, False)
            narrowest -= _log_quantile(work, constants, ONE_DEVIATION, -1.0, True)
            work[WORK.widest] = math.hypot(widening, doubt / max(0.02 * doubt, 0.5 * narrowest))
        widening = work[WORK.widest]
    return math.exp(middle + offset / widening)


@inner_kernel
def _log_quantile(
    work: Floats, constants: Floats, share: float, score: float, latest: bool
) -> float:
    """A bound on the log horizon by which this share of the units that do fail have failed."""
    centre, width = work[WORK.centre], min(work[WORK.width], 1.0)
    if not latest:
        if not _enclose(work, constants, centre * math.exp(6.0 * width)):
            return -math.inf
        share *= work[WORK.least] - _CDF_SLACK
    for attempt in range(1, 8):
        step = (0.25 if latest else -0.25) * attempt * math.sqrt(attempt)
        horizon = centre * math.exp(width * (score + step))
        if _enclose(work, constants, horizon):
            excess = work[WORK.least] - share if latest else share - work[WORK.most]
            if excess > _CDF_SLACK:
                return math.log(horizon)
    return math.inf if latest else -math.inf
