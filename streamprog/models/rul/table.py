"""A RUL distribution as a table of knots, and the kernels that read one.

A table is a float64 vector of `TABLE_SIZE`. `table[COUNT]` is the number of knots; none at all
means that the unit has failed. Knot `i` starts at `knot(i)` and holds the log of a horizon, the
cdf there, and the cdf's slope against the log horizon. Horizons rise strictly and the cdf never
falls. It is a cubic between knots, a power of the horizon before the first, and flat after the
last, where it is the probability of ever failing.

Families write tables through `rul.tabulation`, which places the knots.
"""

import math

from streamprog.arrays import Floats, fields
from streamprog.compiled import inner_kernel, lean_kernel

TABLE = fields(
    "count", "mass", "source", "resolution", "centre", "width", "panel", "waiting", "searching"
)
"""`mass` is what the cdf had reached before any scaling to 1. The rest serve `tabulation`."""
KNOT = fields("log_horizon", "cdf", "slope")
HEADER: int = TABLE.end
STRIDE: int = KNOT.end
MAX_KNOTS = 2048
TABLE_SIZE = HEADER + STRIDE * MAX_KNOTS

FAST, FINE = 1e-4, 1e-8
"""The two resolutions: roughly the error allowed in the cdf."""

ALREADY_WIDE = -1.0
"""What a family's `tabulate` returns for a table that no widening is to stretch."""

_GAUSS_OFFSET = math.sqrt(0.15)


@lean_kernel
def knot(index: int) -> int:
    return HEADER + STRIDE * index


@lean_kernel
def total(table: Floats) -> float:
    """The probability of ever failing."""
    count = int(table[TABLE.count])
    return float(table[knot(count - 1) + KNOT.cdf]) if count else 1.0


@lean_kernel
def cdf_and_slope(table: Floats, horizon: float) -> tuple[float, float]:
    """The cdf, and the density times the horizon."""
    if table[TABLE.count] == 0:
        return (1.0 if horizon >= 0.0 else 0.0), 0.0
    if horizon <= 0.0:
        return 0.0, 0.0
    position = math.log(horizon)
    before = _knots_below(table, KNOT.log_horizon, position)
    if before == table[TABLE.count]:
        return total(table), 0.0
    if before == 0:
        power = _left_power(table)
        cdf = table[HEADER + KNOT.cdf] * math.exp(power * (position - table[HEADER]))
        return cdf, power * cdf
    at = knot(before - 1)
    span = table[at + STRIDE] - table[at]
    rise, rate = _cubic(table, at, (position - table[at]) / span)
    return min(table[at + KNOT.cdf] + rise, table[at + STRIDE + KNOT.cdf]), max(rate / span, 0.0)


@lean_kernel
def quantile_and_slope(table: Floats, probability: float) -> tuple[float, float]:
    """The first horizon at which the cdf reaches `probability`, and the slope there."""
    if table[TABLE.count] == 0 or probability <= 0.0:
        return 0.0, 0.0
    before = _knots_below(table, KNOT.cdf, probability)
    if before == table[TABLE.count]:
        return math.inf, 0.0
    if before == 0:
        power = _left_power(table)
        share = probability / table[HEADER + KNOT.cdf]
        return math.exp(table[HEADER] + math.log(share) / power), power * probability
    at = knot(before - 1)
    wanted = probability - table[at + KNOT.cdf]
    low, high, rate = 0.0, 1.0, 0.0
    fraction = wanted / (table[at + STRIDE + KNOT.cdf] - table[at + KNOT.cdf])
    for _ in range(60):
        rise, rate = _cubic(table, at, fraction)
        low, high = (fraction, high) if rise < wanted else (low, fraction)
        step = (wanted - rise) / rate
        if abs(step) < 1e-11:
            break
        fraction = fraction + step if low < fraction + step < high else 0.5 * (low + high)
    span = table[at + STRIDE] - table[at]
    return math.exp(table[at] + fraction * span), rate / span


@lean_kernel
def partial_mean(table: Floats, low: float, high: float) -> float:
    """E[RUL; low < RUL <= high]."""
    count = int(table[TABLE.count])
    if count == 0 or high <= low:
        return 0.0
    start, stop = math.log(low), math.log(high)
    mean = 0.0
    if start < table[HEADER]:
        power, first = _left_power(table), table[HEADER]
        upper = math.exp((power + 1.0) * (min(stop, first) - first))
        lower = math.exp((power + 1.0) * (start - first))
        mean = table[HEADER + KNOT.cdf] * math.exp(first) * (upper - lower) * power / (power + 1.0)
    for at in range(HEADER, knot(count - 1), STRIDE):
        left, right = max(table[at], start), min(table[at + STRIDE], stop)
        if left < right and table[at + STRIDE + KNOT.cdf] > table[at + KNOT.cdf]:
            mean += _mean_between(table, at, left, right)
    return mean


@inner_kernel
def _knots_below(table: Floats, column: int, value: float) -> int:
    low, high = 0, int(table[TABLE.count])
    while low < high:
        middle = (low + high) >> 1
        if table[knot(middle) + column] < value:
            low = middle + 1
        else:
            high = middle
    return low


@inner_kernel
def _left_power(table: Floats) -> float:
    power = float(table[HEADER + KNOT.slope] / table[HEADER + KNOT.cdf])
    return power if 0.0 < power < math.inf else 1.0


@inner_kernel
def _cubic(table: Floats, at: int, fraction: float) -> tuple[float, float]:
    """The cdf's rise from the knot at `at`, and its derivative, a fraction of the way on."""
    span = table[at + STRIDE] - table[at]
    rise = table[at + STRIDE + KNOT.cdf] - table[at + KNOT.cdf]
    # Slopes within three times the chord's keep a cubic rising (Fritsch and Carlson 1980).
    first = min(table[at + KNOT.slope] * span, 3.0 * rise)
    last = min(table[at + STRIDE + KNOT.slope] * span, 3.0 * rise)
    square, cube = 3.0 * rise - 2.0 * first - last, first + last - 2.0 * rise
    return (
        fraction * (first + fraction * (square + fraction * cube)),
        first + fraction * (2.0 * square + 3.0 * fraction * cube),
    )


@inner_kernel
def _mean_between(table: Floats, at: int, left: float, right: float) -> float:
    """Three Gauss-Legendre nodes, within one interval of the table."""
    span = table[at + STRIDE] - table[at]
    middle, share = 0.5 * (left + right), (right - left) / span
    fraction, offset = (middle - table[at]) / span, _GAUSS_OFFSET * share
    growth = math.exp(offset * span)
    outer = _cubic(table, at, fraction - offset)[1] / growth
    outer += _cubic(table, at, fraction + offset)[1] * growth
    inner = _cubic(table, at, fraction)[1]
    return float(math.exp(middle) * share * (5.0 * outer + 8.0 * inner) / 18.0)
