"""Which signals tell of a defect in a mostly healthy fleet, and on what scale."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streamprog.arrays import Floats
from streamprog.fitting.paths import paths_of
from streamprog.fitting.rare_onsets import (
    could_be_mostly_healthy,
    final_rise,
    is_mostly_healthy,
    is_troubled,
    sensitivity,
)
from streamprog.fitting.trainer import FIT_FAILURES, Trainer
from streamprog.formats.config.spec import Spec
from streamprog.readings.history import History

_WORTH_A_SIGNAL = 1.15
"""A further signal must lengthen the warning by this factor."""
_LOG_ADVANTAGE = 1.1
"""Defects grow by factors, so a log must warn this much later before it is given up."""
_MOST_SIGNALS_TRIED = 4
_BASELINE_READINGS = 10


class Indicator(NamedTuple):
    """One signal, or a weighted sum of some, with the warning that it gives."""

    weights: dict[str, float]
    transform: str
    warned: float
    lead: float
    is_flat: bool
    """In healthy lives."""

    @property
    def signal(self) -> str:
        return next(iter(self.weights))

    @property
    def merit(self) -> float:
        return self.lead * (_LOG_ADVANTAGE if self.transform == "log" else 1.0)


class Screening(NamedTuple):
    spec: Spec
    """With only the signals that tell, and the stage that shows them best."""
    ranking: list[Indicator]
    """Each signal at its best, the most telling first."""


def screen(trainer: Trainer, spec: Spec) -> Screening | None:
    """None unless the fleet is mostly healthy."""
    stage = spec.stage.model_dump(exclude_unset=True) if spec.stage else {}
    shared = {key: stage[key] for key in ("settings", "reference", "peers") if key in stage}
    is_open = not (spec.threshold or spec.direction or stage.get("fuse") or spec.covariate)
    lives: dict[str, dict[str, list[History]]] = {}
    for transform in [stage["transform"]] if "transform" in stage else ["none", "log"]:
        names = [n for n in spec.signals if transform == "none" or _is_positive(trainer, spec, n)]
        if not names or (not is_open and len(names) < len(spec.signals)):
            continue
        bare = spec.model_copy(update={"stage": None, "signals": tuple(names)})
        keys = (shared if is_open else stage) | {"transform": transform}
        try:
            training = trainer.training(
                bare.replace(stage=None if keys == {"transform": "none"} else keys)
            )
        except FIT_FAILURES:
            continue
        if not could_be_mostly_healthy(training.histories):
            return None
        trainer.progress("looking for the signals that tell of a defect")
        lives[transform] = {
            name: [
                replace(
                    life,
                    values=life.values[:, [k]]
                    * (training.preprocessor.signs[k] if is_open else 1.0),
                )
                for life in training.histories
            ]
            for k, name in enumerate(training.names)
        }
    singles = _singles(lives, is_open)
    if not singles or not singles[0].is_flat:
        return None
    best = _combined(singles, lives[singles[0].transform]) if is_open else singles[0]
    return Screening(_spec_for(spec, best, is_open), _best_of_each(singles))


def rank_by_warning(lives: Sequence[History], signals: Sequence[str]) -> list[Indicator] | None:
    """Raw signals, the most telling first. None unless the fleet is mostly healthy."""
    if not could_be_mostly_healthy(lives):
        return None
    scales: dict[str, dict[str, list[History]]] = {"none": {}, "log": {}}
    for column, name in enumerate(signals):
        own = scales["none"][name] = [replace(one, values=one.values[:, [column]]) for one in lives]
        if not any((life.values <= 0).any() for life in own):
            scales["log"][name] = [replace(life, values=np.log(life.values)) for life in own]
    singles = _singles(scales, is_open=True)
    return _best_of_each(singles) if singles and singles[0].is_flat else None


def _singles(lives: dict[str, dict[str, list[History]]], is_open: bool) -> list[Indicator]:
    """Each signal on each scale, the best first. Unless the choice `is_open`, they rise."""
    singles = [
        _indicator(lives[transform], {name: _direction(own) if is_open else 1.0}, transform)
        for transform in lives
        for name, own in lives[transform].items()
    ]
    return sorted(singles, key=lambda indicator: -indicator.merit)


def _best_of_each(singles: list[Indicator]) -> list[Indicator]:
    best: dict[str, Indicator] = {}
    for one in singles:
        best.setdefault(one.signal, one)
    return list(best.values())


def _is_positive(trainer: Trainer, spec: Spec, name: str) -> bool:
    """A rare zero, from a stopped machine or a dead sensor, is only a missing reading."""
    values = trainer.readings[name].drop_nans().drop_nulls()
    is_mostly = len(values) > 0 and (values <= 0).sum() <= 0.001 * len(values)
    return is_mostly and all(level > 0 for level in spec.threshold)


def _typical_rise(lives: Sequence[History]) -> float:
    """Of the troubled lives that show most: the others may have failed in another way."""
    rises = np.array([final_rise(path) for path in paths_of([*filter(is_troubled, lives)], 0)])
    larger = rises[np.abs(rises) >= np.median(np.abs(rises))] if len(rises) else [0.0]
    return float(np.median(larger))


def _direction(lives: Sequence[History]) -> float:
    return -1.0 if _typical_rise(lives) < 0 else 1.0


def _indicator(
    lives: dict[str, list[History]], weights: dict[str, float], transform: str
) -> Indicator:
    def summed(parts: Sequence[History]) -> History:
        values: Floats = np.hstack([part.values for part in parts]) @ [*weights.values()]
        return replace(parts[0], values=values[:, None])

    fused = [summed(parts) for parts in zip(*(lives[name] for name in weights), strict=True)]
    found = sensitivity(fused, 1, {})
    return Indicator(weights, transform, found.warned, found.lead, is_mostly_healthy(fused))


def _combined(singles: list[Indicator], lives: dict[str, list[History]]) -> Indicator:
    """Add signals while that helps, each scaled so that a failure raises it by about 1."""
    best, *others = [one for one in singles if one.transform == singles[0].transform]
    rises = {name: _typical_rise(own) or np.inf for name, own in lives.items()}
    for other in others[: _MOST_SIGNALS_TRIED - 1]:
        if other.warned > 0:
            weights = {name: 1.0 / rises[name] for name in (*best.weights, *other.weights)}
            both = _indicator(lives, weights, best.transform)
            best = both if both.is_flat and both.lead > _WORTH_A_SIGNAL * best.lead else best
    return best


def _spec_for(spec: Spec, best: Indicator, is_open: bool) -> Spec:
    stage: dict[str, object] = {"transform": best.transform}
    if not spec.threshold and not (spec.stage and "baseline" in spec.stage.model_fields_set):
        # With no limit in the signal's own units, a defect is a rise over the unit's own level.
        stage |= {"baseline": _BASELINE_READINGS, "baseline_at_any_age": True}
    if not is_open:
        return spec.replace(stage=stage)
    signals, weights = tuple(best.weights), tuple(best.weights.values())
    if len(signals) > 1:
        return spec.replace(signals=signals, stage=stage | {"fuse": "index", "weights": weights})
    return spec.replace(signals=signals, stage=stage, direction="up" if weights[0] > 0 else "down")
