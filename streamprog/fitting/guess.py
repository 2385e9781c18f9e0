"""A model for day one, from an engineer's range of lives."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from pydantic import PositiveFloat

from streamprog import __version__
from streamprog.engine.model import Model
from streamprog.errors import InputError
from streamprog.validation import Schema, validated

_WIDEST = 100.0
_NOISE, _WANDER = 0.03, 0.15
"""A reading's error as a share of the whole rise, and the share of a life's variance that comes
from within the unit. Each unit soon learns its own of both."""
_ALIKE = 2.0
"""The shape of their priors. It is small, since neither is known."""
_NORMAL_RANGE = 3.29


class Guess(Schema):
    signal: str
    new_level: float
    threshold: float
    life: tuple[PositiveFloat, PositiveFloat]


def guess(
    *,
    signal: str,
    new_level: float,
    threshold: float,
    life: Sequence[float],
    time_unit: str | None = None,
) -> Model:
    """A model of steady wear from `new_level` to `threshold`, which refits replace as data come.

    Nine new units in ten are expected to last between the two ages in `life`.

    >>> import streamprog
    >>> model = streamprog.guess(signal="wear", new_level=0, threshold=10, life=(60, 150))
    >>> model.new_unit_life().quantile([0.05, 0.95]).round(-1).tolist()
    [60.0, 150.0]
    """
    keys = {"signal": signal, "new_level": new_level, "threshold": threshold, "life": life}
    given = validated(Guess, keys, "guess")
    (low, high), rise = given.life, given.threshold - given.new_level
    if not 1.01 * low <= high <= _WIDEST * low:
        raise InputError(
            f"life is a short life and then a long one, from 1.01 to {_WIDEST:g} times the short "
            f"one; got {low:g} and {high:g}."
        )
    if rise == 0.0:
        raise InputError("new_level and threshold are equal, so a new unit would have failed.")
    typical = math.sqrt(low * high)
    spec: dict[str, Any] = {"signals": [signal], "threshold": given.threshold}
    spec |= {"direction": "up" if rise > 0 else "down"}
    spec |= {"time_unit": time_unit} if time_unit else {}
    document = spec | {
        "family": "noisy-normal-gamma",
        "gate": True,
        "horizon": float(f"{typical / 4:.1g}"),
        "typical_life": typical,
        "typical_level": [math.copysign(1.0, rise) * given.new_level],
        "fit": {"streamprog": __version__, "spec": spec, "guess": given.model_dump()},
    }
    # Lives are nearly the rise over the drift, so correcting the two drifts in turn converges.
    drifts = abs(rise) / np.array([low, high])
    for _ in range(30):
        model = Model(document | {"parameters": _parameters(drifts, abs(rise))})
        found = model.new_unit_life().quantile([0.05, 0.95])
        if np.allclose(found, [low, high], rtol=1e-3, atol=0.0):
            break
        drifts += 0.7 * abs(rise) * (1.0 / np.array([low, high]) - 1.0 / found)
    return model


def _parameters(drifts: Any, rise: float) -> dict[str, float]:
    """From the 95 % and 5 % quantiles of the drift, roughly."""
    mean, variance = float(np.mean(drifts)), float(np.ptp(drifts) / _NORMAL_RANGE) ** 2
    kappa = _WANDER * rise / mean
    precisions = {"u_eta": 1.0 / (kappa * variance), "u_gamma": (_NOISE * rise) ** -2}
    return {"mu": mean, "kappa": kappa, "v_eta": _ALIKE, "v_gamma": _ALIKE, **precisions}
