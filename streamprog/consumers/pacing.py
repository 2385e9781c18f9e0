"""Playing a history at the pace of its clock."""

import time
from collections.abc import Iterator

import numpy as np

from streamprog.arrays import Floats

_SECONDS_A_STEP = 0.2


def paced(moments: Floats, speed: float) -> Iterator[int]:
    """Yield how many rows are due, a few times a second, at `speed` steps of the clock a second."""
    began, due = time.monotonic(), 0
    while due < len(moments):
        now = moments[0] + (time.monotonic() - began) * speed
        due = int(np.searchsorted(moments, now, "right"))
        yield due
        time.sleep(_SECONDS_A_STEP if due < len(moments) else 0.0)
