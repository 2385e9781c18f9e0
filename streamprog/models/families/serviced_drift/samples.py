"""The lives as a fit passes over them: with their services, and in no more rows than it needs."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streamprog.arrays import Floats
from streamprog.models.inference.packed import Packed
from streamprog.readings.history import History

_LIVES_ALWAYS_KEPT = 40
_MEANS_A_STRETCH = 8


class AveragedLives(NamedTuple):
    packed: Packed
    changes: dict[str, float]
    """The parameters `usual_change` and `change_limit`, which are 0 without services."""

    @classmethod
    def of(cls, lives: list[History], rows: float, jitter: float) -> "AveragedLives":
        """About so many rows. `jitter` is the usual change from one reading to the next."""
        stride = min(sum(len(life.ages) for life in lives) / rows, len(lives) / _LIVES_ALWAYS_KEPT)
        changes = np.concatenate([_changes_at_services(life) for life in lives])
        usual = limit = 0.0
        if len(changes):
            usual = float(np.median(changes))
            limit = 4.0 * max(float(np.quantile(np.abs(changes - usual), 0.8)), 0.5 * jitter)
        packed = Packed([_with_services(life) for life in lives[:: max(int(stride), 1)]])
        return cls(packed, {"usual_change": usual, "change_limit": limit})


def averaged(lives: list[History], rows: int) -> list[History]:
    """Means of equally many neighbouring readings, none of which spans a service."""
    readings = sum(len(life.ages) for life in lives)
    stretches = sum(len(life.services) + 1 for life in lives)
    size = min(readings // rows, readings // (stretches * _MEANS_A_STRETCH))
    if size < 2:
        return lives
    found = []
    for life in lives:
        parts = np.split(np.c_[life.ages, life.values], np.searchsorted(life.ages, life.services))
        whole = np.concatenate([part[: len(part) // size * size] for part in parts])
        if len(means := whole.reshape(-1, size, 2).mean(axis=1)):
            found.append(replace(life, ages=means[:, 0], values=means[:, 1:]))
    return found


def _with_services(life: History) -> History:
    """With each service as a reading of infinity, ahead of any reading of the same age."""
    places = np.searchsorted(life.ages, life.services)
    ages = np.insert(life.ages, places, life.services)
    return replace(life, ages=ages, values=np.insert(life.values, places, np.inf, axis=0))


def _changes_at_services(life: History) -> Floats:
    after = np.unique(np.searchsorted(life.ages, life.services))
    after = after[(after > 0) & (after < len(life.ages))]
    changes: Floats = life.values[after, 0] - life.values[after - 1, 0]
    return changes
