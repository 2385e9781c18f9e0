"""A smoothed level and slope for one signal of one unit.

The outlier gate judges readings against it, and a swapped sensor's offset is measured from it. It
does not use the population prior, so neither changes when the prior is swapped.
"""

import math

from streamprog.arrays import Floats, fields
from streamprog.compiled import hot_kernel

TRACK = fields("level", "slope", "span", "age", "offset")
"""`span` is the age over which the slope was measured. `offset` is NaN just after a sensor swap."""

_SLOPE_MEMORY = 20.0
"""How many times longer the slope's smoothing window is than the level's."""


def new_track(slope: float = 0.0, span: float = 0.0) -> list[float]:
    return [math.nan, slope, span, 0.0, 0.0]


@hot_kernel
def expected(track: Floats, age: float) -> float:
    """NaN before the first reading."""
    return float(track[TRACK.level] + track[TRACK.slope] * (age - track[TRACK.age]))


@hot_kernel
def follow(track: Floats, age: float, value: float, weight: float) -> None:
    """Move the level `weight` of the way to the value."""
    if math.isnan(track[TRACK.level]):
        track[TRACK.level] = value
    elif age > track[TRACK.age]:
        forecast = expected(track, age)
        step = weight * (value - forecast)
        track[TRACK.level] = forecast + step
        track[TRACK.span] = (
            track[TRACK.span] * (1.0 - weight / _SLOPE_MEMORY) + age - track[TRACK.age]
        )
        track[TRACK.slope] += step / track[TRACK.span]
    track[TRACK.age] = age


@hot_kernel
def anchored(track: Floats, age: float, value: float) -> float:
    """The value on the scale of the life's first sensor."""
    if math.isnan(track[TRACK.offset]) and not math.isnan(value):
        fresh = math.isnan(track[TRACK.level])
        track[TRACK.offset] = 0.0 if fresh else expected(track, age) - value
    return float(value + track[TRACK.offset])
