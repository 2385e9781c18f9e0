"""The outlier gate's parameters, and how a fit learns them. `engine.feeding` applies them."""

from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np
from pydantic import Field, PositiveFloat

from streamprog.arrays import Floats
from streamprog.compiled import lean_kernel
from streamprog.readings.history import History
from streamprog.signals.tracker import expected, follow, new_track
from streamprog.validation import Schema

_FEWEST_STEPS = 8
_EARLY_READINGS = 10
_MOST_HISTORIES = 2000
_ROUNDING = 1e-9
_NORMAL_BOUNDS = (1.645, 2.576)
"""90 % and 99 % of a normal distribution lie within so many deviations."""


class Gate(Schema):
    """The `gate` of a model file. Lists have one entry a signal."""

    limit: PositiveFloat = 6.0
    """A reading further than this many scales from its signal's track is held."""
    confirm: int = Field(default=3, ge=2, le=10)
    """This many such readings in a row are a real jump."""
    scales: tuple[PositiveFloat | None, ...] = ()
    """The fleet's scale of prediction errors, a floor under each unit's. Null: never hold."""
    weights: tuple[Annotated[float, Field(gt=0, le=1)], ...] = ()
    """How far a track moves towards each reading: less for a noisy signal."""
    slopes: tuple[float, ...] = ()
    """A new unit's slope."""
    gap: PositiveFloat | None = None
    """The usual age between readings."""


def learn_gate(histories: Sequence[History], signals: int | None = None) -> dict[str, Any]:
    """The gate for normalised histories, whose first `signals` columns (default: all) it checks."""
    usable = [history for history in histories if len(history.ages) > 1]
    usable = usable[:: 1 + len(usable) // _MOST_HISTORIES]
    if sum(len(history.ages) - 1 for history in usable) < _FEWEST_STEPS:
        return {}
    gap = float(np.median(np.concatenate([np.diff(history.ages) for history in usable])))
    columns = range(usable[0].values.shape[1] if signals is None else signals)
    scales, weights, slopes = zip(*(_learn_signal(usable, c, gap) for c in columns), strict=True)
    return {"scales": list(scales), "weights": list(weights), "slopes": list(slopes), "gap": gap}


def _learn_signal(
    histories: Sequence[History], column: int, gap: float
) -> tuple[float | None, float, float]:
    paths = []
    for history in histories:
        present = ~np.isnan(history.values[:, column])
        if present.sum() > 1:
            paths.append((history.ages[present], history.values[present, column]))
    steps = [np.diff(values) for _, values in paths]
    sizes = np.abs(np.concatenate([[], *steps]))
    if np.count_nonzero(sizes) < _FEWEST_STEPS:
        return None, 1.0, 0.0
    weight = _weight(steps)
    slope = float(np.median([_early_slope(ages, values) for ages, values in paths]))
    innovations = np.concatenate([_innovations(*path, weight, slope, gap) for path in paths])
    usual, rare = np.quantile(np.abs(innovations), [0.9, 0.99]) / _NORMAL_BOUNDS
    # Heavy tails are allowed for, but spikes in the training data must not widen the gate.
    scale = np.clip(rare, usual, 3 * usual)
    # A coarse instrument that steps to its next value is no outlier.
    ticks = np.diff(np.unique(np.append(sizes, 0.0)))
    return float(max(scale, ticks[ticks > _ROUNDING * ticks.max()].min() / 2)), weight, slope


def _weight(steps: list[Floats]) -> float:
    """The best smoothing for a random walk read with noise, from the steps' autocorrelation."""
    centred = [step - np.median(step) for step in steps]
    bound = np.quantile(np.abs(np.concatenate(centred)), 0.95)
    clipped = [np.clip(step / bound, -1, 1) for step in centred if bound > 0 and len(step) > 3]
    if not (variance := sum(step @ step for step in clipped)):
        return 1.0
    reversal = min(-sum(step[1:] @ step[:-1] for step in clipped) / variance, 0.485)
    return (
        1.0 if reversal < 0.05 else float(1 - (1 - np.sqrt(1 - 4 * reversal**2)) / (2 * reversal))
    )


def _early_slope(ages: Floats, values: Floats) -> float:
    last = min(_EARLY_READINGS, len(ages) - 1)
    return float((values[last] - values[0]) / (ages[last] - ages[0]))


def _innovations(ages: Floats, values: Floats, weight: float, slope: float, gap: float) -> Floats:
    innovations = np.empty(len(ages))
    _track(np.array(new_track(slope, gap / weight)), ages, values, weight, innovations)
    scaled: Floats = innovations[1:] / np.sqrt(np.maximum(np.diff(ages) / gap, 1.0))
    return scaled


@lean_kernel
def _track(track: Floats, ages: Floats, values: Floats, weight: float, innovations: Floats) -> None:
    for index in range(len(ages)):
        innovations[index] = values[index] - expected(track, ages[index])
        follow(track, ages[index], values[index], weight)
