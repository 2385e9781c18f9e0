"""Writing a RUL table. The family gives a cdf or a density at the horizons that this asks for:

    open_table(table, resolution, centre, width, FROM_CDF)
    while unfinished(table):
        put(table, cdf(next_horizon(table)))

Knots come in panels of five, equally spaced in the log horizon. Panels are added outwards until
the tails are negligible, and halved wherever a quartic fits badly. Horizons come in no set order.
"""

import math

import numpy as np

from streamprog.arrays import Floats
from streamprog.compiled import inner_kernel, lean_kernel
from streamprog.models.rul.table import FAST, HEADER, KNOT, MAX_KNOTS, STRIDE, TABLE, knot

FROM_CDF = 0.0
"""Values are a cdf. It may stay below 1; where it falls, its running maximum is taken."""
FROM_DENSITY = 1.0
"""Values are a density with no peak well beyond `centre`. A mass above 1 is scaled down to 1."""
FROM_PROPER_DENSITY = 2.0
"""The same for a unit that is sure to fail: any mass is scaled to 1."""

_PANEL_STRIDE = 4 * STRIDE
_UNKNOWN = -1.0
_REACH = 40.0
_ROOM_FOR_TAILS = 400

# For the quartic through five points 1 apart: weights for its integral over each gap, and slopes.
_INTEGRALS = (
    np.array(
        [
            [251, 646, -264, 106, -19],
            [-19, 346, 456, -74, 11],
            [11, -74, 456, 346, -19],
            [-19, 106, -264, 646, 251],
        ]
    )
    / 720.0
)
_BOOLE = _INTEGRALS.sum(axis=0)
_SLOPES = (
    np.array([[-3, -10, 18, -6, 1], [1, -8, 0, 8, -1], [-1, 6, -18, 10, 3], [3, -16, 36, -48, 25]])
    / 12.0
)


@lean_kernel
def mark_failed(table: Floats) -> float:
    """Write the whole table of a unit whose RUL is 0. A `tabulate` step can return the result."""
    table[TABLE.count] = 0.0
    return 0.0


@lean_kernel
def open_table(
    table: Floats, resolution: float, centre: float, width: float, source: float
) -> None:
    """`centre` is a typical RUL, and `width` a rough standard deviation of the log RUL."""
    middle = math.log(min(centre, 1e250)) if centre > 1e-250 else math.log(1e-250)
    width = max(width, 1e-9) if width < 1.0 else 1.0
    table[TABLE.count], table[TABLE.panel], table[TABLE.searching] = 17, HEADER, 0.0
    table[TABLE.source], table[TABLE.resolution] = source, resolution
    table[TABLE.centre], table[TABLE.width] = middle, width
    for index in range(17):
        table[knot(index)] = middle + 0.375 * width * (index - 8)
        table[knot(index) + KNOT.cdf] = _UNKNOWN


@lean_kernel
def put(table: Floats, value: float) -> None:
    """Give the value at the last `next_horizon`. A negative value or NaN counts as 0."""
    at = int(table[TABLE.waiting])
    value = value * table[at + KNOT.slope] if table[TABLE.source] != FROM_CDF else min(value, 1.0)
    table[at + KNOT.cdf] = value if 0.0 < value < math.inf else 0.0


@lean_kernel
def next_horizon(table: Floats) -> float:
    """The horizon whose value is wanted."""
    return float(table[int(table[TABLE.waiting]) + KNOT.slope])


@lean_kernel
def unfinished(table: Floats) -> bool:
    """Choose the next horizon; if none is needed, complete the table and return False."""
    while True:
        panel = int(table[TABLE.panel])
        for at in range(panel, panel + _PANEL_STRIDE + 1, STRIDE):
            if table[at + KNOT.cdf] == _UNKNOWN:
                table[TABLE.waiting], table[at + KNOT.slope] = at, math.exp(table[at])
                return True
        if not _advance(table, panel):
            _close(table)
            return False


@inner_kernel
def _advance(table: Floats, panel: int) -> bool:
    """Act on a panel whose values are all known. False when nothing is left to do."""
    end = panel + _PANEL_STRIDE
    may_search = table[TABLE.source] == FROM_DENSITY and not table[TABLE.searching]
    if panel == HEADER and _tail_remains(table, panel):
        _make_room(table, panel)
        _lay_out(table, panel, 2.0 * table[end] - table[TABLE.centre], table[end], panel)
    elif _needs_halving(table, panel):
        _halve(table, panel)
    elif end < knot(int(table[TABLE.count]) - 1):
        table[TABLE.panel] = end
    elif _tail_remains(table, end):
        table[TABLE.count], table[TABLE.panel] = table[TABLE.count] + 4, end
        _lay_out(table, end, table[end], 2.0 * table[end] - table[TABLE.centre], end + STRIDE)
    elif may_search and _mass_is_missing(table, end):
        # The missing mass may be an earlier peak: noise can fail a unit long before its drift.
        table[TABLE.panel], table[TABLE.searching] = HEADER, 1.0
    else:
        return False
    return True


@inner_kernel
def _mass_is_missing(table: Floats, last: int) -> bool:
    mass = 0.0
    for panel in range(HEADER, last, _PANEL_STRIDE):
        mass += (table[panel + STRIDE] - table[panel]) * _combine(table, panel + KNOT.cdf, _BOOLE)
    return bool(mass < 1.0 - table[TABLE.resolution])


@inner_kernel
def _tail_remains(table: Floats, at: int) -> bool:
    offset, value = table[at] - table[TABLE.centre], table[at + KNOT.cdf]
    if table[TABLE.source] != FROM_CDF:
        value *= abs(offset)
    elif offset > 0.0:
        value = 1.0 - value
    searching = offset < 0.0 and table[TABLE.searching] > 0.0
    return bool(abs(offset) < _REACH and (searching or value > 0.02 * table[TABLE.resolution]))


@inner_kernel
def _needs_halving(table: Floats, panel: int) -> bool:
    gap = table[panel + STRIDE] - table[panel]
    full = table[TABLE.count] > MAX_KNOTS - _ROOM_FOR_TAILS
    if full or gap < max(1e-6 * table[TABLE.width], 1e-11):
        return False
    at = panel + KNOT.cdf
    first, second, third = table[at], table[at + STRIDE], table[at + 2 * STRIDE]
    fourth, fifth = table[at + 3 * STRIDE], table[at + 4 * STRIDE]
    left = first - 2.0 * second + third
    middle = second - 2.0 * third + fourth
    right = third - 2.0 * fourth + fifth
    # The fourth difference can vanish by accident; the lower ones say how large it should be.
    expected = (0.5 * (right - left)) ** 2 / (abs(left) + abs(middle) + abs(right) + 1e-300)
    error = max(abs(left - 2.0 * middle + right), expected) / 45.0
    if table[TABLE.source] != FROM_CDF:
        # A density's errors add up along the cdf, so each must be smaller.
        error *= 12.0 * gap
    # Rounding noise in the values must not use up the knots before the last panel is reached.
    return bool(error > (table[TABLE.resolution] if table[TABLE.count] < 0.7 * MAX_KNOTS else FAST))


@inner_kernel
def _make_room(table: Floats, at: int) -> None:
    for place in range(knot(int(table[TABLE.count])) - 1, at - 1, -1):
        table[place + _PANEL_STRIDE] = table[place]
    table[TABLE.count] += 4


@inner_kernel
def _lay_out(table: Floats, panel: int, low: float, high: float, first_new: int) -> None:
    for at in range(first_new, first_new + _PANEL_STRIDE, STRIDE):
        table[at] = low + (high - low) * (at - panel) / _PANEL_STRIDE
        table[at + KNOT.cdf] = _UNKNOWN


@inner_kernel
def _halve(table: Floats, panel: int) -> None:
    _make_room(table, panel + _PANEL_STRIDE)
    for index in range(3, -1, -1):
        old, new = panel + index * STRIDE, panel + 2 * index * STRIDE
        table[new], table[new + KNOT.cdf] = table[old], table[old + KNOT.cdf]
        table[new + STRIDE] = 0.5 * (table[new] + table[new + 2 * STRIDE])
        table[new + STRIDE + KNOT.cdf] = _UNKNOWN


@inner_kernel
def _close(table: Floats) -> None:
    last = knot(int(table[TABLE.count]) - 1)
    # Left of the first knot, the values are taken to keep falling as a power of the horizon.
    first, second = table[HEADER + KNOT.cdf], table[HEADER + STRIDE + KNOT.cdf]
    power = math.log(second / first) / (table[HEADER + STRIDE] - table[HEADER])
    power = power if 0.5 < power < math.inf else 0.5
    if table[TABLE.source] != FROM_CDF:
        _integrate(table, last, first / power)
    else:
        _differentiate(table, last, first * power)
    table[TABLE.mass] = mass = table[last + KNOT.cdf]
    sure_to_fail = table[TABLE.source] == FROM_PROPER_DENSITY
    if mass > (0.0 if sure_to_fail else 1.0 - table[TABLE.resolution]):
        for at in range(HEADER, last + 1, STRIDE):
            table[at + KNOT.cdf] /= mass
            table[at + KNOT.slope] /= mass


@inner_kernel
def _integrate(table: Floats, last: int, left_tail: float) -> None:
    for at in range(HEADER, last + 1, STRIDE):
        table[at + KNOT.slope] = table[at + KNOT.cdf]
    table[HEADER + KNOT.cdf] = mass = left_tail
    for panel in range(HEADER, last, _PANEL_STRIDE):
        gap = 0.25 * (table[panel + _PANEL_STRIDE] - table[panel])
        for index in range(4):
            at = panel + index * STRIDE
            mass += gap * _combine(table, panel + KNOT.slope, _INTEGRALS[index])
            table[at + STRIDE + KNOT.cdf] = max(mass, table[at + KNOT.cdf])


@inner_kernel
def _differentiate(table: Floats, last: int, first_slope: float) -> None:
    for at in range(HEADER, last, STRIDE):
        table[at + STRIDE + KNOT.cdf] = max(table[at + STRIDE + KNOT.cdf], table[at + KNOT.cdf])
    table[HEADER + KNOT.slope] = first_slope
    for panel in range(HEADER, last, _PANEL_STRIDE):
        gap = 0.25 * (table[panel + _PANEL_STRIDE] - table[panel])
        for index in range(4):
            slope = _combine(table, panel + KNOT.cdf, _SLOPES[index]) / gap
            table[panel + (index + 1) * STRIDE + KNOT.slope] = max(slope, 0.0)


@inner_kernel
def _combine(table: Floats, at: int, weights: Floats) -> float:
    result = 0.0
    for index in range(5):
        result += weights[index] * table[at + index * STRIDE]
    return result
