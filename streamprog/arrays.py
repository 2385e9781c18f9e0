"""Names for the array types used throughout, and for the places in a row of floats."""

from collections import namedtuple
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]


def fields(*names: str, after: Any = 0) -> Any:
    """Number a row's fields, for `row[FIELDS.age]`. `end` is the first free place.

    `after` is other fields, or a number of places. Kernels see the numbers as constants. Rows are
    stored, so their order must never change.
    """
    start = getattr(after, "end", after)
    return namedtuple("Fields", [*names, "end"])(*range(start, start + len(names) + 1))
