"""The quick refit: fits the prior to the units' states alone, which stay exact under it."""

import math

from streamprog import __version__
from streamprog.engine.model import Model
from streamprog.engine.model_swap import why_not_adoptable
from streamprog.errors import InputError
from streamprog.fitting import holdout
from streamprog.fitting.refit.gate import LIKELIHOOD, Decision, GateScores, judge, provenance
from streamprog.fitting.refit.lives import Lives
from streamprog.fitting.trainer import FIT_FAILURES
from streamprog.formats.config.refit_config import RefitOptions
from streamprog.models.registry import refit_family

_SHRINKING = 0.6
_LEAST_SHARE_ENDED = 0.2
"""Young lives alone would say nothing of how units behave when old."""


def quick_refit(model: Model, lives: Lives, options: RefitOptions) -> Decision:
    """A candidate, and the gate's verdict from holding each unit out once."""
    lives = lives[~lives.of_units(options.exclude)]
    corrupt = lives.corrupt(model)
    left_out = lives[corrupt].table.select("unit", "life").rows()
    return _quick_refit(model, lives[~corrupt], options).naming(left_out)


def _quick_refit(model: Model, lives: Lives, options: RefitOptions) -> Decision:
    if reason := too_few(lives, options):
        return Decision("quick", None, False, reason)
    try:
        recent = recent_lives(model, lives, options)
        candidate = refitted(model, recent)
        folds = []
        for names in folds_of(recent, options, {}):
            held_out = recent.of_units(names)
            folds.append(_likelihoods(model, refitted(model, recent[~held_out]), recent[held_out]))
    except FIT_FAILURES as error:
        return Decision("quick", None, False, str(error), failed=True)
    return judge("quick", candidate, LIKELIHOOD, folds, lives=len(lives), lives_used=len(recent))


def refitted(model: Model, lives: Lives) -> Model:
    """The model with a population fitted to these lives. The gate has yet to judge it."""
    fitted, record = refit_family(model.family, lives.states), provenance(model)
    fixed = record.get("spec", {}).get("fixed", {})
    ended = int(lives.table["ended"].sum())
    candidate = model.replace(
        parameters=fitted.parameters | fixed,
        onset=fitted.diagnostics.get("onset", model.document.onset),
        fit={
            **{key: record[key] for key in ("spec", "chosen") if key in record},
            "streamprog": __version__,
            "from_states": {"ended_lives": ended, "running_lives": len(lives) - ended},
            "converged": bool(fitted.converged),
            "free_parameters": fitted.free_parameters,
            "warnings": fitted.warnings,
        },
    )
    if reason := why_not_adoptable(model, candidate):
        raise InputError(f"with the spec's [fixed] parameters, {reason}. Use a full refit.")
    return candidate


def recent_lives(model: Model, lives: Lives, options: RefitOptions) -> Lives:
    """All the lives, or only the newest if they clearly come from another population."""
    chosen = newest = lives.newest_first()
    best = refitted(model, chosen)
    while len(newest) * _SHRINKING >= options.min_lives:
        newest = newest[: int(len(newest) * _SHRINKING)]
        if newest.table["ended"].sum() < _LEAST_SHARE_ENDED * len(newest):
            break
        own = refitted(model, newest)
        scores = _likelihoods(best, own, newest)
        # Schwarz's criterion (BIC): the penalty for giving the newest lives their own parameters.
        penalty = provenance(own)["free_parameters"] * math.log(len(newest)) / 2
        if (scores.candidate - scores.in_use).sum() > penalty:
            chosen, best = newest, own
    return chosen


def too_few(lives: Lives, options: RefitOptions) -> str | None:
    units = lives.table["unit"].n_unique()
    if len(lives) < options.min_lives:
        return f'{len(lives)} lives have readings, and "refit.min_lives" is {options.min_lives}.'
    return "the gate needs a second unit to hold out." if units < 2 else None


def folds_of(lives: Lives, options: RefitOptions, groups: dict[str, str]) -> list[list[str]]:
    """A unit whose readings are replayed needs its peers beside it. Its state does not."""
    units = set(lives.table["unit"])
    needed = {groups[unit] for unit in units & groups.keys()}
    units |= {unit for unit, group in groups.items() if group in needed}
    return holdout.deal(holdout.shuffled(units, seed=0), options.folds, groups)


def _likelihoods(in_use: Model, candidate: Model, lives: Lives) -> GateScores:
    scores = (model.family.log_likelihood(lives.states) for model in (in_use, candidate))
    return GateScores(lives.table["unit"].to_list(), *scores)
