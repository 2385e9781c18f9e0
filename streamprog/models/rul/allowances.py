"""What a model adds to its family's RUL for all that the family does not know."""

import math

from streamprog.arrays import Floats
from streamprog.compiled import inner_kernel, lean_kernel
from streamprog.models.rul.table import (
    HEADER,
    KNOT,
    MAX_KNOTS,
    STRIDE,
    TABLE,
    cdf_and_slope,
    knot,
    quantile_and_slope,
    total,
)

ONE_DEVIATION = 0.158655
_EARLIER_KNOTS, _EARLIER_STEP = 12, 0.08
"""Knots that come before the family's first, each about 1.4 times as far from it as the last."""
_LATER_STEP, _CERTAIN = 0.3, 20.0


@lean_kernel
def widen(table: Floats, factor: float, doubt: float) -> None:
    """Stretch the log horizon about the median of the units that do fail.

    `doubt` is a further standard deviation of the log horizon, independent of the rest.
    """
    mass = total(table)
    if (factor == 1.0 and doubt == 0.0) or table[TABLE.count] == 0 or mass == 0.0:
        return
    if doubt > 0.0:
        low = quantile_and_slope(table, ONE_DEVIATION * mass)[0]
        high = quantile_and_slope(table, (1.0 - ONE_DEVIATION) * mass)[0]
        factor = math.hypot(factor, doubt / max(0.5 * math.log(high / low), 0.02 * doubt))
    middle = math.log(quantile_and_slope(table, 0.5 * mass)[0])
    for at in range(HEADER, knot(int(table[TABLE.count])), STRIDE):
        table[at] = middle + factor * (table[at] - middle)
        table[at + KNOT.slope] /= factor


@lean_kernel
def add_hazard(table: Floats, hazard: float) -> None:
    """Let the unit also fail without warning, at this constant rate."""
    count = int(table[TABLE.count])
    if hazard == 0.0 or count == 0:
        return
    if count + _EARLIER_KNOTS <= MAX_KNOTS:
        _extend_left(table, count)
        count += _EARLIER_KNOTS
    last = knot(count - 1)
    step = _EARLIER_STEP
    while (
        table[last + KNOT.cdf] < 1.0 - 1e-9
        and hazard * math.exp(table[last]) < _CERTAIN
        and count < MAX_KNOTS
    ):
        table[last + STRIDE] = table[last] + step
        table[last + STRIDE + KNOT.cdf] = table[last + KNOT.cdf]
        table[last + STRIDE + KNOT.slope] = 0.0
        last, count, step = last + STRIDE, count + 1, _LATER_STEP
    table[TABLE.count] = count
    for at in range(HEADER, knot(count), STRIDE):
        exposure = min(hazard * math.exp(table[at]), 1e3)
        fails, left = -math.expm1(-exposure), 1.0 - table[at + KNOT.cdf]
        table[at + KNOT.slope] = (1.0 - fails) * (table[at + KNOT.slope] + left * exposure)
        table[at + KNOT.cdf] = min(table[at + KNOT.cdf] + left * fails, 1.0)


@inner_kernel
def _extend_left(table: Floats, count: int) -> None:
    """Before its first knot a table is one power, which two causes of failure are not."""
    first = table[HEADER]
    cdf, slope = cdf_and_slope(table, math.exp(first - 1e-12))
    power = slope / cdf if cdf > 0.0 else 1.0
    for place in range(knot(count) - 1, HEADER - 1, -1):
        table[place + STRIDE * _EARLIER_KNOTS] = table[place]
    gap = 0.0
    for index in range(_EARLIER_KNOTS - 1, -1, -1):
        gap += min(max(0.4 * gap, _EARLIER_STEP), 1.0)
        at = knot(index)
        table[at], table[at + KNOT.cdf] = first - gap, cdf * math.exp(-power * gap)
        table[at + KNOT.slope] = power * table[at + KNOT.cdf]
