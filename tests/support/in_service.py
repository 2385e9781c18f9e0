"""A small fleet of axle boxes in service, and the automatic fit to it."""

import warnings
from functools import cache

import streamprog
from benchmarks.axle_boxes import table_of
from benchmarks.service.axle_boxes import Settings, simulate

SMALL = Settings(
    trains=8, boxes=8, days=220, onset_scale_km=1.1e6, caught=0.2, growth_km=(15e3, 35e3)
)


@cache
def boxes(seed):
    return table_of(simulate(seed, SMALL)[0])


@cache
def fitted():
    with warnings.catch_warnings(action="ignore"):
        return streamprog.fit(boxes(21), spec="axle-box")
