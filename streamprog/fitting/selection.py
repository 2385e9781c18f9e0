"""Choosing among candidates by backtest, and widening intervals that cover too little."""

from typing import Any, NamedTuple

import polars as pl

from streamprog.engine.model import Model
from streamprog.errors import InputError
from streamprog.fitting.candidates import after_onset, candidates, describe, logged
from streamprog.fitting.cross_validation import CrossValidation, Score, Untestable
from streamprog.fitting.defect_validation import DefectValidation
from streamprog.fitting.failures import count_failures
from streamprog.fitting.rare_onsets import could_be_mostly_healthy, is_mostly_healthy
from streamprog.fitting.screening import Screening, screen
from streamprog.fitting.serviced_fit import serviced_candidate
from streamprog.fitting.trainer import FIT_FAILURES, Trainer
from streamprog.formats.config.spec import AUTO, Spec
from streamprog.models.registry import LIFETIME

_POOR_COVERAGE = 0.75
_FAILURES_TO_TELL = 10
"""With fewer, a true coverage of 70 % often looks like one of 90 %."""
_FAILURES_TO_BEND = 8
_FOR_FEW_DEFECTS = ("adaptive-drift", "normal-gamma")
"""The others have more parameters than a few dozen short defects can fix."""
_NEEDS_AN_ONSET = (
    "most lives in these data stay healthy, but this model takes every unit to be wearing, so it "
    "will be wrong about both kinds. Add --onset, or leave the family to the fit."
)

Backtest = CrossValidation | DefectValidation


class Selection(NamedTuple):
    spec: Spec
    """The candidate that was chosen."""
    model: Model
    record: dict[str, Any]
    """For the model's `fit`: the diagnostics, the `selection` and the `calibration`."""
    predictions: pl.DataFrame | None = None
    """Those of its backtest, for a forest. A mostly healthy fleet has none."""


def select(trainer: Trainer, spec: Spec, quick: bool) -> Selection:
    options = candidates(spec)
    if spec.family == AUTO:
        may_be_healthy = spec.onset is not False and not spec.start
        if (
            may_be_healthy
            and _has_few_failures(trainer, options)
            and (found := screen(trainer, spec))
        ):
            return _choose_for_defects(trainer, found, quick)
        options = _for_services(trainer, spec, options)
        return _choose(trainer, spec, options, quick)
    named = Selection(options[0], *trainer.fit(options[0], quick=quick))
    takes_all_to_wear = not spec.onset and spec.family != LIFETIME
    if takes_all_to_wear and is_mostly_healthy(trainer.training(named.spec).histories):
        named = _recording(named, warnings=[*named.record["warnings"], _NEEDS_AN_ONSET])
    if not spec.widen and not spec.forest:
        return named
    try:
        backtest = _backtest(trainer, named.spec, many=False)
        (score,) = _scores(backtest, [named.spec.replace(time_scale=named.record["time_scale"])])
    except Untestable as why:
        return _recording(named, calibration={"untested": str(why)})
    return _calibrated(named, backtest, score)


def _for_services(trainer: Trainer, spec: Spec, options: list[Spec]) -> list[Spec]:
    """For one signal, the other families are no match for the one that models services.

    A backtest on a few failures would sometimes prefer one by chance, or the wrong time scale.
    """
    try:
        if not (own := serviced_candidate(spec, trainer.training(options[0]))):
            return options
        if own.time_scale == AUTO:
            own = own.replace(time_scale=trainer.fit(own, quick=True)[1]["time_scale"])
    except FIT_FAILURES:
        return options
    return [own] if len(spec.signals) == 1 else [own, *options]


def _has_few_failures(trainer: Trainer, options: list[Spec]) -> bool:
    return could_be_mostly_healthy(trainer.training(options[0]).histories)


def _backtest(trainer: Trainer, spec: Spec, *, many: bool) -> Backtest:
    if (stages := trainer.stages(spec)) and stages.onsets_are_rare:
        return DefectValidation(trainer, spec)
    return CrossValidation(trainer.training(spec), trainer.progress, many=many)


def _choose(trainer: Trainer, spec: Spec, options: list[Spec], quick: bool) -> Selection:
    lives = trainer.training(options[0]).histories
    try:
        backtest = _backtest(trainer, options[0], many=True)
        scores = _scores(backtest, options)
    except Untestable as why:
        return _without_backtest(trainer, spec, options, why, quick)
    if isinstance(backtest, CrossValidation):
        scores += map(backtest.score, logged(_best_of_each_family(scores), trainer.readings))
        scores += map(backtest.score, after_onset(_best_of_each_family(scores), spec, lives))
    chosen, scores = _first_that_fits(trainer, _ranked(scores), quick)
    selection = {"reason": _reason(scores, backtest), "candidates": [s.to_dict() for s in scores]}
    return _calibrated(_recording(chosen, selection=selection), backtest, scores[0])


def _choose_for_defects(trainer: Trainer, found: Screening, quick: bool) -> Selection:
    spec = found.spec.replace(onset=found.spec.onset or True)
    options = [one for one in candidates(spec) if one.family in _FOR_FEW_DEFECTS] or candidates(
        spec
    )
    stages = trainer.stages(options[0])
    if stages and count_failures(stages.second) < _FAILURES_TO_BEND and spec.time_scale == AUTO:
        spec = spec.replace(time_scale="linear")
        options = [one for one in options if one.time_scale == "linear"]
    signals = [
        {"signal": one.signal, "warned": one.warned, "lead": one.lead - 1.0}
        for one in found.ranking
    ]
    return _recording(_choose(trainer, spec, options, quick), mostly_healthy={"signals": signals})


def _scores(backtest: Backtest, options: list[Spec]) -> list[Score]:
    scores = [backtest.score(option) for option in options]
    if all(score.fault for score in scores):
        raise Untestable(f"without some of the units, {str(scores[0].fault).rstrip('.')}")
    return scores


def _best_of_each_family(scores: list[Score]) -> list[Spec]:
    best: dict[str, Spec] = {}
    for score in sorted(scores, key=lambda score: score.loss):
        if not score.fault:
            best.setdefault(score.spec.family, score.spec)
    return list(best.values())


def _ranked(scores: list[Score]) -> list[Score]:
    """By loss, except that the simplest of those that tie for the lowest goes first."""
    ranked = sorted(scores, key=lambda score: score.loss)
    leaders = [score for score in ranked if score.ties_with(ranked[0])]
    simplest = min(leaders, key=lambda score: score.complexity)
    return sorted(ranked, key=lambda score: score is not simplest)


def _first_that_fits(
    trainer: Trainer, scores: list[Score], quick: bool
) -> tuple[Selection, list[Score]]:
    """The best candidate that also fits all the data, and the scores with its own first."""
    faults: list[Score] = []
    for index, score in enumerate(scores):
        if not score.fault:
            try:
                chosen = Selection(score.spec, *trainer.fit(score.spec, quick=quick))
                return chosen, scores[index:] + faults
            except FIT_FAILURES as error:
                score = Score(score.spec, {}, fault=str(error))
        faults.append(score)
    raise InputError(str(faults[0].fault))


def _without_backtest(
    trainer: Trainer, spec: Spec, options: list[Spec], why: Untestable, quick: bool
) -> Selection:
    families = {option.family: option.replace(time_scale=spec.time_scale) for option in options}
    chosen, _ = _first_that_fits(trainer, [Score(one, {}) for one in families.values()], quick)
    reason = (
        f"No backtest could choose a family: {why}. {chosen.spec.family} is the most general one "
        "that fits these data."
    )
    selection = {"reason": reason, "candidates": []}
    return _recording(chosen, selection=selection, calibration={"untested": str(why)})


def _calibrated(chosen: Selection, backtest: Backtest, score: Score) -> Selection:
    calibration = {
        "units": backtest.units,
        "failures": backtest.failures,
        "stand_in_threshold": list(backtest.stand_in) or None,
        "coverage": score.coverage,
        "widening": score.widening,
        "widened_coverage": score.widened_coverage,
    }
    warnings = list(chosen.record["warnings"])
    if backtest.failures < _FAILURES_TO_TELL:
        calibration["cannot_tell"] = True
    if score.widened_coverage < _POOR_COVERAGE:
        warnings.append(
            f"out of sample, the 90 % intervals held the truth only {score.widened_coverage:.0%} "
            "of the time. Look at `streamprog backtest --report` before you rely on them."
        )
    widened = chosen._replace(
        model=chosen.model.replace(widening=score.widening), predictions=score.predictions
    )
    return _recording(widened, calibration=calibration, warnings=warnings)


def _recording(chosen: Selection, **keys: Any) -> Selection:
    return chosen._replace(record=chosen.record | keys)


def _reason(scores: list[Score], backtest: Backtest) -> str:
    chosen, others = scores[0], [score for score in scores[1:] if not score.fault]
    opening = f"In a backtest on {backtest.units} of the training units, {describe(chosen.spec)}"
    if not others:
        return f"{opening} was the only candidate{' that fitted' if scores[1:] else ''}."
    runner_up = others[0]
    losses = f"loss {chosen.loss:.3f}, against {runner_up.loss:.3f} for {describe(runner_up.spec)}"
    if runner_up.loss < chosen.loss:
        return f"{opening} was the simplest of those that tied for the lead: {losses}."
    return f"{opening} predicted best: {losses}."
