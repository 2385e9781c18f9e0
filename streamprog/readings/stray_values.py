"""Values far outside all of a signal's others, such as a sensor's code for "no reading"."""

import re
from itertools import product
from typing import NamedTuple

import numpy as np

from streamprog.arrays import Floats, Ints

_MOST_STRAYS_A_SIDE = 3
_KEPT_A_SIDE = 2 * _MOST_STRAYS_A_SIDE
_SAMPLE = 2000
_CODES = re.compile(r"9{2,}8?|8{4,}|127|255|4095|3276[5-8]|6553[4-6]|214748364[78]|429496729[56]")
"""The digits of the largest number that a display or a register holds, wherever its point is."""


class Strays(NamedTuple):
    values: list[float]
    low: float
    high: float
    """The range of the other values."""


def extremes(values: Floats) -> Ints:
    """Where the few lowest and highest distinct values first stand. It sorts only the tails."""
    sample = np.unique(values[:: len(values) // _SAMPLE + 1])
    sample = sample[np.isfinite(sample)]
    if len(sample) > 2 * _KEPT_A_SIDE:
        is_outer = (values <= sample[_KEPT_A_SIDE]) | (values >= sample[-1 - _KEPT_A_SIDE])
        places = np.flatnonzero(is_outer)
    else:
        places = np.flatnonzero(np.isfinite(values))
    outer = values[places]
    # Only the first of a run can be a first, and a constant column is one run.
    places = places[np.append(True, outer[1:] != outer[:-1])[: len(outer)]]
    _, first = np.unique(values[places], return_index=True)
    return np.delete(places[first], slice(_KEPT_A_SIDE, -_KEPT_A_SIDE))


def strays_among(distinct: list[float]) -> Strays | None:
    """`distinct` are a signal's lowest and highest values, in order."""
    counts = range(_MOST_STRAYS_A_SIDE, -1, -1)
    for below, above in sorted(product(counts, counts), key=sum, reverse=True):
        end = max(len(distinct) - above, 0)
        others, outer = distinct[below:end], distinct[:below] + distinct[end:]
        if others and outer and all(_is_stray(value, others) for value in outer):
            return Strays(outer, others[0], others[-1])
    return None


def _is_stray(value: float, others: list[float]) -> bool:
    low, high = others[0], others[-1]
    gap, size = max(low - value, value - high), max(abs(low), abs(high))
    digits = f"{abs(value):.10g}".replace(".", "")
    if abs(value) >= 99 and _CODES.fullmatch(digits):
        is_switch = len(others) == 1 and (not low or abs(value) < 9999)
        return gap > max(2 * (high - low), size / 2) and not is_switch
    # Judged by size, since the 0 of a machine at rest may be far from a steady signal.
    return len(others) > 2 and abs(value) > 100 * size
