"""The running features that a forest reads: a few means and slopes of each column.

They depend on the readings and on three spans of age, and on nothing that a refit changes.
"""

import math

import numpy as np

from streamprog.arrays import Floats, fields
from streamprog.compiled import hot_kernel, inner_kernel

SPANS = 3
RUNNING = fields("unlike", "entered_at")
"""Ahead of the columns. `unlike` is 1 for a life of unknown age, or one that has been serviced."""
COLUMN = fields("count", "age", "value", "baseline", "highest", "jitter")
SPAN = fields("mean", "change", "step")
COLUMN_SIZE: int = COLUMN.end + SPANS * SPAN.end
FEATURES = (
    "value", "rise", "short mean", "short slope", "medium mean", "medium slope", "long mean",
    "long slope", "highest rise", "surge", "jitter",
)  # fmt: skip
"""A rise is from the first readings. The surge is the short mean less the long one."""
PLAIN_FEATURES = 8
_BASELINE_READINGS = 3


def new_features(columns: int, age_known: bool) -> Floats:
    return np.array([not age_known, math.nan, *[0.0] * (columns * COLUMN_SIZE)])


@inner_kernel
def take_features(state: Floats, spans: Floats, age: float, values: Floats) -> None:
    if math.isnan(state[RUNNING.entered_at]):
        state[RUNNING.entered_at] = age
    for index, value in enumerate(values):
        own = state[RUNNING.end + index * COLUMN_SIZE :]
        count, step = own[COLUMN.count] + 1.0, age - own[COLUMN.age]
        if math.isnan(value) or (count > 1.0 and step <= 0.0):
            continue
        for span in range(SPANS):
            at = COLUMN.end + span * SPAN.end
            # Weights follow the age gone by, so that a span means the same at any rate of reading.
            weight = step / (step + spans[span]) if count > 1.0 else 1.0
            own[at + SPAN.mean] += weight * (value - own[at + SPAN.mean])
            if count > 1.0:
                own[at + SPAN.change] += weight * (
                    value - own[COLUMN.value] - own[at + SPAN.change]
                )
                own[at + SPAN.step] += weight * (step - own[at + SPAN.step])
        short = own[COLUMN.end + SPAN.mean]
        own[COLUMN.highest] = max(own[COLUMN.highest], short) if count > 1.0 else short
        if count > 1.0:
            weight = max(step / (step + spans[1]), 1.0 / (count - 1.0))
            own[COLUMN.jitter] += weight * (abs(value - own[COLUMN.value]) - own[COLUMN.jitter])
        if count <= _BASELINE_READINGS:
            own[COLUMN.baseline] += (value - own[COLUMN.baseline]) / count
        own[COLUMN.count], own[COLUMN.age], own[COLUMN.value] = count, age, value


@hot_kernel
def feature(state: Floats, column: int, which: int, oldest: float) -> float:
    """One of FEATURES; NaN unless the column has been read since the age `oldest`."""
    at = RUNNING.end + column * COLUMN_SIZE
    if state[at + COLUMN.count] == 0.0 or state[at + COLUMN.age] < oldest:
        return math.nan
    if which < 2:
        return float(state[at + COLUMN.value] - which * state[at + COLUMN.baseline])
    if which >= PLAIN_FEATURES:
        short, long = at + COLUMN.end + SPAN.mean, at + COLUMN_SIZE - SPAN.end + SPAN.mean
        highest = state[at + COLUMN.highest] - state[at + COLUMN.baseline]
        others = (highest, state[short] - state[long], state[at + COLUMN.jitter])
        return float(others[which - PLAIN_FEATURES])
    at += COLUMN.end + (which // 2 - 1) * SPAN.end
    if which % 2 == 0:
        return float(state[at + SPAN.mean])
    return float(state[at + SPAN.change] / state[at + SPAN.step]) if state[at + SPAN.step] else 0.0
