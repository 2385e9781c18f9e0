"""Fitting a healthy stage, and a family to what follows it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from streamprog.errors import InputError
from streamprog.fitting.onset_rules import compact, learn_rules
from streamprog.fitting.paths import paths_of
from streamprog.models.families.two_stage.family import second_stage_context
from streamprog.models.family import Family, FitOptions, Fitted
from streamprog.models.registry import fit_family
from streamprog.readings.history import History
from streamprog.signals.onset.age import fit_lifetime
from streamprog.signals.onset.detector import KEEP, RESTART, STATE, STOPPED, watch_life
from streamprog.signals.onset.onset import Detector, OnsetDocument, OnsetSpec


class OnsetFit(NamedTuple):
    fitted: Fitted
    """The inner family's fit, to the second stages."""
    onset: dict[str, Any]
    """The `onset` key of the model file."""


class _Life(NamedTuple):
    """A life split at its last onset, if that onset lasted to its end."""

    healthy_for: float
    ended: bool
    """The healthy stage is over, by an onset or by a failure."""
    age_known: bool
    second_stage: History | None


def fit_with_onset(
    family_class: type[Family], histories: Sequence[History], options: FitOptions, spec: OnsetSpec
) -> OnsetFit:
    """Learn the detector, run it over each whole life, and fit both stages to what it finds."""
    histories = [history for whole in histories if len((history := _until_failure(whole)).ages)]
    if not histories:
        raise InputError("there are no readings from before a failure to find an onset in.")
    channels = histories[0].values.shape[1] - family_class.covariates
    rules = learn_rules(histories, channels, options.context.thresholds, spec)
    lives = [_cut(history, rules, channels) for history in histories]
    stages = [life.second_stage for life in lives if life.second_stage]
    if not stages:
        raise InputError(
            "no unit ends above its healthy level, so there is no second stage to fit. Add units "
            "that have degraded, lower `rise` in the spec's [onset] table, or remove that table."
        )
    onset = _document(rules, lives, stages, channels)
    context = second_stage_context(options.context, onset, channels)
    try:
        fitted = fit_family(family_class, stages, replace(options, context=context))
    except InputError as error:
        raise InputError(
            f"only the readings after onset count, in {len(stages)} of {len(lives)} lives: {error}"
        ) from None
    counts = {"lives": len(lives), "onsets": len(stages)}
    fitted = replace(
        fitted,
        warnings=[*fitted.warnings, *_warnings(lives)],
        diagnostics={**fitted.diagnostics, "onset_counts": counts},
    )
    return OnsetFit(fitted, onset.model_dump(exclude_none=True))


def _until_failure(history: History) -> History:
    if history.failed_at is None:
        return history
    # The reading that shows a crossing comes just after it.
    count = int(np.searchsorted(history.ages, history.failed_at)) + 1
    return replace(history, ages=history.ages[:count], values=history.values[:count])


def _cut(history: History, rules: Detector, channels: int) -> _Life:
    watched = watch_life(rules, channels, history.ages, history.values, history.age_known)
    failed_at, origin = history.failed_at, float(watched.state[STATE.origin])
    if not watched.active[-1]:
        last_seen = float(history.ages[-1]) if failed_at is None else failed_at
        return _Life(last_seen, failed_at is not None, history.age_known, None)
    restarts = np.flatnonzero(watched.verdicts == RESTART)
    kept = np.isin(watched.verdicts, (RESTART, KEEP))
    kept[: restarts.max(initial=0)] = False
    kept[np.flatnonzero(watched.verdicts != STOPPED)[-1]] = True
    values = history.values.copy()
    if rules.step is not None:
        values[:, :channels] = watched.levels
    stage = replace(
        history,
        ages=history.ages[kept] - origin,
        values=values[kept],
        failed_at=None if failed_at is None else max(failed_at - origin, 0.0),
        age_known=history.age_known or restarts.size > 0,
    )
    return _Life(float(watched.state[STATE.onset_age]), True, history.age_known, stage)


def _document(
    rules: Detector, lives: list[_Life], stages: list[History], channels: int
) -> OnsetDocument:
    dated = _of_known_age(lives) or lives
    law = fit_lifetime(
        np.array([life.healthy_for for life in dated]), np.array([life.ended for life in dated])
    )
    starts = [[path.levels[0] for path in paths_of(stages, channel)] for channel in range(channels)]
    durations = [stage.failed_at for stage in stages if stage.failed_at]
    return OnsetDocument(
        **rules.model_dump(),
        age=law,
        sudden=1.0 - len(stages) / sum(life.ended for life in lives),
        level=compact(np.array([np.median(own) for own in starts])) if all(starts) else None,
        duration=float(np.median(durations or [max(stage.ages[-1] for stage in stages)])) or None,
    )


def _of_known_age(lives: list[_Life]) -> list[_Life]:
    """The lives of known age, provided that the healthy stage of one has ended."""
    dated = [life for life in lives if life.age_known]
    return dated if any(life.ended for life in dated) else []


def _warnings(lives: list[_Life]) -> list[str]:
    ends = sum(life.ended for life in _of_known_age(lives))
    if not ends:
        return [
            "no unit of known age has reached its onset, so ages count from the first reading "
            "and the RUL of a healthy unit will be too short."
        ]
    if ends < 3:
        return [
            f"only {ends} unit(s) reached onset, so the spread of the age at onset is partly "
            "assumed. The RUL of a healthy unit is rough until more have."
        ]
    return []
