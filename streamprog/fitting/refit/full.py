"""The full refit: a whole fit to the archived readings, after which states are rebuilt."""

from collections.abc import Callable

import numpy as np
import polars as pl

from streamprog.engine.fleet import Fleet
from streamprog.engine.model import Model
from streamprog.errors import InputError
from streamprog.fitting import holdout
from streamprog.fitting.calibration import Outcomes
from streamprog.fitting.fit import fit_model
from streamprog.fitting.refit.gate import (
    LIKELIHOOD,
    RUL_SCORE,
    Decision,
    GateScores,
    judge,
    provenance,
)
from streamprog.fitting.refit.lives import Lives
from streamprog.fitting.refit.refit import folds_of, refitted, too_few
from streamprog.fitting.trainer import FIT_FAILURES, Trainer
from streamprog.formats.config.refit_config import RefitOptions
from streamprog.formats.config.spec import Spec, make_spec
from streamprog.models.registry import LIFETIME
from streamprog.readings.peer_groups import peer_groups

_FEWEST_FAILURES = 4
_PREDICTIONS_A_LIFE = 12
_SAME_READINGS = ("family", "signals", "covariate", "direction", "stage", "start", "time_unit")
_CHOICES = (
    "family", "signals", "threshold", "threshold_sd", "direction", "covariate", "start", "origin",
    "time_unit", "running_when", "confirm_failure", "service", "attributes",
)  # fmt: skip

Measure = Callable[[Model, pl.DataFrame], pl.DataFrame]
"""Gives the `score` of each `unit` and `life` in the readings."""


class _TooFewFailures(InputError):
    """No fault: the refit has to wait for more."""


def spec_of(model: Model) -> Spec:
    """The spec that the model was fitted with, or the one that a hand-written file implies."""
    document = model.to_dict()
    if recorded := provenance(model).get("spec"):
        signals = recorded.get("signals") or model.signals
        return make_spec(recorded, signals=signals, horizon=model.horizon)
    if "stage" in document or "onset" in document:
        raise InputError('the model does not say how it was fitted. Name a spec in "refit.spec".')
    choices = {key: document[key] for key in _CHOICES if key in document}
    return make_spec(choices, gate="gate" in document, horizon=model.horizon)


def full_refit(
    model: Model,
    readings: pl.DataFrame,
    spec: Spec,
    options: RefitOptions,
    recent: pl.DataFrame | None = None,
) -> Decision:
    """A candidate, and the gate's verdict from holding each unit out once.

    Given the `unit` and `life` of the `recent` lives, the prior and the verdict rest on those.
    """
    readings = holdout.split(readings, options.exclude)[0]
    every = _lives(model, readings)
    left_out = every[every.corrupt(model)].table.select("unit", "life").rows()
    if left_out:
        units = [unit for unit, _ in left_out]
        readings = holdout.split(readings, units)[0]
    return _full_refit(model, readings, spec, options, recent).naming(left_out)


def _full_refit(
    model: Model,
    readings: pl.DataFrame,
    spec: Spec,
    options: RefitOptions,
    recent: pl.DataFrame | None,
) -> Decision:
    # A live unit's last reading is not its end, whatever held for the data first fitted.
    spec = spec.replace(run_to_failure=False)
    lives = _lives(model, readings, recent)
    if reason := too_few(lives, options):
        return Decision("full", None, False, reason)
    try:
        trainer = Trainer(readings)
        candidate = _fitted(trainer, spec, recent, quick=False)
        chosen = make_spec(provenance(candidate)["chosen"], widen=False)
        truth = holdout.life_table(trainer.training(chosen).histories)
        name, measure = _measure(
            model, candidate, truth.join(lives.table, ["unit", "life"], "semi")
        )
        folds = []
        peers = candidate.preprocessor.peers or model.preprocessor.peers
        for names in folds_of(lives, options, peer_groups(readings, peers)):
            others, held_out = holdout.split(readings, names)
            fold_model = _fitted(Trainer(others), chosen, recent, quick=True)
            fold_model = fold_model.replace(widening=candidate.document.widening)
            both = measure(model, held_out).join(measure(fold_model, held_out), ["unit", "life"])
            both = both.join(lives.table, ["unit", "life"], "semi").sort("unit", "life")
            scores = (both[column].to_numpy() for column in ("score", "score_right"))
            folds.append(GateScores(both["unit"].to_list(), *scores))
    except _TooFewFailures as error:
        return Decision("full", None, False, str(error))
    except FIT_FAILURES as error:
        return Decision("full", None, False, str(error), failed=True)
    return judge("full", candidate, name, folds, lives_used=len(lives))


def _fitted(trainer: Trainer, spec: Spec, recent: pl.DataFrame | None, *, quick: bool) -> Model:
    model, _ = fit_model(trainer, spec, quick=quick)
    if recent is None:
        return model
    renewed = refitted(model, _lives(model, trainer.readings, recent))
    converged = provenance(model)["converged"] and provenance(renewed)["converged"]
    return renewed.replace(fit=provenance(renewed) | {"converged": converged})


def _lives(model: Model, readings: pl.DataFrame, recent: pl.DataFrame | None = None) -> Lives:
    fleet = Fleet(model)
    finished = [(life, 0.0) for life in fleet.apply(readings).lives]
    lives = Lives.gather(model, [fleet.export()], {}, finished)
    return lives if recent is None else lives.among(recent)


def _measure(in_use: Model, candidate: Model, truth: pl.DataFrame) -> tuple[str, Measure]:
    """The likelihood needs no failure and is the more powerful test, but ignores the threshold."""
    old, new = in_use.dependencies(), candidate.dependencies()
    comparable = all(old[key] == new[key] for key in _SAME_READINGS)
    comparable &= in_use.document.onset is None and candidate.document.onset is None
    # No likelihood judges a forest, or says how lives ended.
    comparable &= not (in_use.forest or candidate.forest or old["family"] == LIFETIME)
    failures = int((~truth["censored"]).sum())
    same_threshold = in_use.document.threshold == candidate.document.threshold
    if comparable and same_threshold:
        gate = in_use.to_dict().get("gate")
        return LIKELIHOOD, lambda model, readings: _likelihoods(model.replace(gate=gate), readings)
    if failures < _FEWEST_FAILURES:
        raise _TooFewFailures(
            "the candidate reads the signals in another way or has another threshold, so only "
            f"failures can judge it. That takes {_FEWEST_FAILURES}, and there are {failures}."
        )
    return RUL_SCORE, lambda model, readings: _rul_scores(model, readings, truth)


def _likelihoods(model: Model, readings: pl.DataFrame) -> pl.DataFrame:
    lives = _lives(model, readings)
    return lives.table.select("unit", "life", score=model.family.log_likelihood(lives.states))


def _rul_scores(model: Model, readings: pl.DataFrame, truth: pl.DataFrame) -> pl.DataFrame:
    """Minus the continuous ranked probability score of the log RUL."""
    rows = holdout.evenly_spaced(readings, _PREDICTIONS_A_LIFE)
    scored = holdout.with_truth(holdout.predict(Fleet(model), readings, rows)[0], truth)
    ends = truth["end"].to_numpy()
    floor, ceiling = 0.02 * np.median(ends), 3.0 * ends.max()
    losses = Outcomes.of(scored).crps(lambda ruls: np.log(np.minimum(ruls, ceiling) + floor))
    return scored.select("unit", "life").unique().sort("unit", "life").with_columns(score=-losses)
