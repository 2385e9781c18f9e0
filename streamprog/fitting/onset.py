"""Fitting a healthy stage, and a family to what follows it."""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from streamprog.errors import InputError
from streamprog.fitting.failures import count_failures, end_of
from streamprog.fitting.onset_rules import compact, learn_rules
from streamprog.fitting.paths import paths_of
from streamprog.fitting.rare_onsets import is_mostly_healthy
from streamprog.fitting.threshold import learn_threshold
from streamprog.models.families.two_stage.family import second_stage_context
from streamprog.models.family import Family, FamilyContext, FitOptions, Fitted
from streamprog.models.registry import fit_family
from streamprog.readings.history import History
from streamprog.signals.onset.age import fit_lifetime
from streamprog.signals.onset.detector import KEEP, RESTART, STATE, STOPPED, watch_life
from streamprog.signals.onset.onset import Detector, OnsetDocument, OnsetSpec
from streamprog.signals.onset.rate import fit_onset_rate

_DOUBT_OF_ONE = 0.5
"""How far one second stage may lie from the usual, as the deviation of its log duration."""


class OnsetFit(NamedTuple):
    fitted: Fitted
    """The inner family's fit, to the second stages."""
    keys: dict[str, Any]
    """For the model file: `onset`, and what a mostly healthy fleet adds."""
    context: FamilyContext


class _Life(NamedTuple):
    """A life split at its last onset, if that onset lasted to its end."""

    whole: History
    healthy_for: float
    ended: bool
    """The healthy stage is over, by an onset or by a failure."""
    age_known: bool
    second_stage: History | None
    delay: float = 0.0
    """The age of the second stage when it was confirmed."""


class Stages(NamedTuple):
    """A fleet's lives, split by the detector that was learnt from them."""

    rules: Detector
    lives: list[_Life]
    channels: int
    onsets_are_rare: bool

    @property
    def second(self) -> list[History]:
        return [life.second_stage for life in self.lives if life.second_stage]

    def without(self, units: Collection[str]) -> "Stages":
        return self._replace(lives=[life for life in self.lives if life.whole.unit not in units])


def split_stages(
    histories: Sequence[History], channels: int, thresholds: Sequence[float], spec: OnsetSpec
) -> Stages:
    """Learn the detector, and run it over each whole life."""
    histories = [history for whole in histories if len((history := _until_failure(whole)).ages)]
    if not histories:
        raise InputError("there are no readings from before a failure to find an onset in.")
    rare = any(is_mostly_healthy(histories, channel) for channel in range(channels))
    rules = learn_rules(histories, channels, thresholds, spec, rare=rare)
    lives = [_cut(history, rules, channels) for history in histories]
    return Stages(rules, list(map(_with_finding, lives)) if rare else lives, channels, rare)


def fit_with_onset(
    family_class: type[Family], stages: Stages, options: FitOptions, *, learnt_threshold: bool
) -> OnsetFit:
    """Fit both stages to what the detector found."""
    lives, second, context = stages.lives, stages.second, options.context
    if not second:
        raise InputError(
            "no unit ends above its healthy level, so there is no second stage to fit. Add units "
            "that have degraded, lower `rise` in the spec's [onset] table, or remove that table."
        )
    if stages.onsets_are_rare and learnt_threshold and context.thresholds:
        # A failure that gave no warning says nothing of the level at which defects end.
        levels, spreads = learn_threshold(second, len(context.thresholds))
        context = replace(context, thresholds=levels, spreads=spreads)
    onset = _document(stages)
    inner = replace(options, context=second_stage_context(context, onset, stages.channels))
    try:
        fitted = fit_family(family_class, second, inner)
    except InputError as error:
        raise InputError(
            f"only the readings after onset count, in {len(second)} of {len(lives)} lives: {error}"
        ) from None
    keys: dict[str, Any] = {"onset": onset.model_dump(exclude_none=True)}
    counts = {"lives": len(lives), "onsets": len(second)}
    if stages.onsets_are_rare:
        counts["unannounced"] = sum(
            life.whole.failed_at is not None and not life.second_stage for life in lives
        )
        keys |= _allowances(stages, counts["unannounced"])
    fitted = replace(
        fitted,
        warnings=[*fitted.warnings, *_warnings(lives)],
        diagnostics={**fitted.diagnostics, "onset_counts": counts},
    )
    return OnsetFit(fitted, keys, context)


def _allowances(stages: Stages, unannounced: int) -> dict[str, float]:
    """Both shrink as the fleet's record grows, and neither reaches zero."""
    usage = sum(end_of(life.whole) - life.whole.ages[0] for life in stages.lives)
    return {
        "background_hazard": (unannounced + 1) / float(usage),
        "parameter_doubt": _DOUBT_OF_ONE / math.sqrt(max(count_failures(stages.second), 1)),
    }


def _with_finding(life: _Life) -> _Life:
    """What the workshop saw overrules the detector. A failure with no warning is no onset."""
    whole = life.whole
    if whole.failed_at is None and whole.finding == "sound":
        return _Life(whole, end_of(whole), False, life.age_known, None)
    is_defective = whole.failed_at is None and whole.finding == "defect"
    return life._replace(ended=is_defective or life.second_stage is not None)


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
        return _Life(history, last_seen, failed_at is not None, history.age_known, None)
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
    confirmed = history.ages[np.flatnonzero(~watched.active).max(initial=-1) + 1]
    onset_age, delay = float(watched.state[STATE.onset_age]), float(confirmed) - origin
    return _Life(history, onset_age, True, history.age_known, stage, delay)


def _document(split: Stages) -> OnsetDocument:
    rules, lives, channels, rare = split
    stages, dated = split.second, lives if rare else _of_known_age(lives) or lives
    ends, ended = (
        np.array([life.healthy_for for life in dated]),
        np.array([life.ended for life in dated]),
    )
    entered = np.array([life.whole.ages[0] for life in dated])
    known = np.array([life.age_known for life in dated])
    starts = [[path.levels[0] for path in paths_of(stages, channel)] for channel in range(channels)]
    durations = [stage.failed_at for stage in stages if stage.failed_at]
    return OnsetDocument(
        **rules.model_dump(),
        age=fit_onset_rate(entered, ends, ended, known) if rare else fit_lifetime(ends, ended),
        sudden=0.0 if rare else 1.0 - len(stages) / sum(life.ended for life in lives),
        delay=float(np.median([life.delay for life in lives if life.second_stage]))
        if rare
        else None,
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
