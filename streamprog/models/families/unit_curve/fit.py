"""From histories, or from states alone, to the family's parameters."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from streamprog.arrays import Floats
from streamprog.errors import InputError
from streamprog.models.families.unit_curve import em, selection
from streamprog.models.families.unit_curve.em import EmResult
from streamprog.models.families.unit_curve.family import UnitCurve, check_threshold
from streamprog.models.families.unit_curve.fleet_fit import Sample, likeliest_form, thinned
from streamprog.models.families.unit_curve.layout import STATE
from streamprog.models.families.unit_curve.parameters import (
    MAX_CHANNELS,
    Fixed,
    SizeOptions,
    UnitCurveParameters,
)
from streamprog.models.families.unit_curve.population import Population
from streamprog.models.families.unit_curve.selection import Candidate, CandidateScore
from streamprog.models.family import Family, FitOptions, Fitted
from streamprog.models.inference import fit_checks as checks
from streamprog.models.inference.packed import Packed
from streamprog.readings.history import History
from streamprog.validation import validated

_LEAST_UNITS = 3
_LEAST_READINGS = 4
_MOST_UNITS = 10_000
_UNKNOWN_AGE_NODES = 32
_UNKNOWN_AGE_MODES = 4


def fit(family: type[UnitCurve], histories: Sequence[History], options: FitOptions) -> Fitted:
    checks.check_options(family, options, Fixed.model_fields, SizeOptions.model_fields)
    choices = validated(SizeOptions, dict(options.options), "unit-curve's options")
    fixed = validated(Fixed, dict(options.fixed), "unit-curve's fixed parameters")
    histories = checks.usable_histories(family, histories, options)
    width = histories[0].values.shape[1]
    channels, learns = min(choices.channels or MAX_CHANNELS, width), not options.context.thresholds
    check_threshold(options.context, width)
    lives, warnings = _usable(histories, channels, learns)
    form = likeliest_form(lives, channels, fixed)

    def family_of(population: Population) -> Family:
        # Held-out units are all of known age, so any fallback will do.
        fallback = population.written() | {"shape": 1.0}
        return family(population.written() | {"unknown_age": fallback}, options.context)

    chosen = Candidate(channels, choices.modes or selection.default_modes(lives, channels), form)
    trials: dict[Candidate, CandidateScore] = {}
    if not options.quick:
        options.progress("choosing channels and modes")
        held = choices.model_dump(exclude_none=True) | fixed.model_dump(exclude_none=True)
        chosen, trials = selection.cross_validate(lives, chosen, held, family_of, learns)
    channels, modes, form = chosen
    sample = Sample.of(lives, channels, form)
    estimate = sample.fit(modes, learns)
    parameters = estimate.population.written() | {"channels": width}
    if form.shape != 1:
        plain = Sample.of(lives, channels, form._replace(shape=1.0), _UNKNOWN_AGE_NODES)
        fallback = plain.fit(min(modes, _UNKNOWN_AGE_MODES), learns)
        parameters["unknown_age"] = fallback.population.written()
    rows = [
        {"channels": tried.channels, "modes": tried.modes} | tried.form._asdict() | score._asdict()
        for tried, score in trials.items()
    ]
    modes = len(estimate.population.shares)
    diagnostics = {"channels": channels, "modes": modes, "cross_validation": rows}
    warnings += _warnings(estimate, sample, learns)
    made = family(parameters, options.context)
    likelihood = made.log_likelihood(Packed(histories).states(made)).sum()
    fitted = _fitted(estimate, parameters, likelihood)
    return replace(fitted, warnings=warnings, diagnostics=diagnostics)


def refit(family: UnitCurve, states: Floats) -> Fitted:
    """New modes and noise. States do not say when a unit failed, so the thresholds stay."""
    rows = np.flatnonzero((states[:, STATE.age_unknown] == 0) & (states[:, STATE.readings] > 0))
    if not np.any(states[rows, STATE.readings] >= _LEAST_READINGS):
        return Fitted(family.parameters, True, 0.0, 0, warnings=[checks.NOTHING_TO_REFIT])
    states = states[rows[:: 1 + len(rows) // _MOST_UNITS]]
    population = Population.read(UnitCurveParameters.model_validate(family.parameters))
    estimate = em.run_em(population, states, prior_units=checks.PRIOR_UNITS)
    expected = em.with_prior_units(estimate.expectations, population, checks.PRIOR_UNITS)
    refitted = em.maximise(estimate.population, expected, predictive=True)
    parameters = family.parameters | refitted.written()
    return _fitted(estimate, parameters, em.expect(refitted, states).log_likelihood)


def _fitted(estimate: EmResult, parameters: dict[str, Any], log_likelihood: float) -> Fitted:
    modes, size = estimate.population.means.shape
    free = modes * (1 + size + size * (size + 1) // 2) + len(estimate.population.noise) + 1
    return Fitted(parameters, estimate.converged, float(log_likelihood), free)


def _warnings(estimate: EmResult, sample: Sample, learns: bool) -> list[str]:
    population, expected = estimate.population, estimate.expectations
    indexes = population.failure.indexes
    amplitudes = np.sum(expected.means[..., population.amplitudes] * indexes, axis=2)
    rises = np.sum(expected.shares * amplitudes, axis=1)
    uncertainty = expected.uncertainty[:, population.amplitudes, population.amplitudes]
    doubt = np.einsum("mi,mij,mj->", indexes, uncertainty, indexes) / len(rises)
    spread = np.sqrt(np.var(rises) + doubt)
    score = float(np.mean(rises) / (spread + 1e-200) * np.sqrt(len(rises)))
    warnings = checks.trend_warnings(score)
    if not estimate.converged:
        warnings.append("The fit did not converge. Ask for fewer modes, or try another family.")
    units = np.sum(~np.isnan(sample.failed_at)) if learns else len(sample.states)
    if units < checks.FEW_UNITS:
        warnings.append(
            f"Only {units} {'failures' if learns else 'units'} show how curves differ, so "
            "intervals are a cautious guess. Fit again as more come in."
        )
    if np.all(np.std(rises) <= 1e-9 * np.abs(rises)):
        warnings.append("All units follow one curve, so intervals will be very narrow. Add others.")
    return warnings


def _usable(
    histories: Sequence[History], channels: int, learns: bool
) -> tuple[list[History], list[str]]:
    """The lives to fit, with complete readings only, and what the user should know of the rest."""
    complete = (_complete(history, channels, learns) for history in histories)
    lives = [life for life in complete if len(life.ages) >= _LEAST_READINGS]
    dated, warnings = [life for life in lives if life.age_known], []
    if len(dated) < len(lives) and _shortfall(dated, learns):
        warnings.append(
            "too few units have a known age, so ages were counted from first readings. "
            "A new unit's life will be understated; `installed` events would mend that."
        )
    elif len(dated) < len(lives):
        warnings.append(f"{len(lives) - len(dated)} lives of unknown age were left out of the fit.")
        lives = dated
    if shortfall := _shortfall(lives, learns):
        raise InputError(f"unit-curve needs {shortfall}")
    return thinned(lives, _MOST_UNITS), warnings


def _complete(history: History, channels: int, learns: bool) -> History:
    kept = ~np.isnan(history.values[:, :channels]).any(axis=1)
    if learns and history.failed_at is not None:
        kept &= history.ages <= history.failed_at
    return replace(history, ages=history.ages[kept], values=history.values[kept, :channels])


def _shortfall(lives: Sequence[History], learns: bool) -> str | None:
    if len(lives) < _LEAST_UNITS:
        return (
            f"{_LEAST_UNITS} units with {_LEAST_READINGS} complete readings each, and the data "
            f"have {len(lives)}. Add units, or use adaptive-drift."
        )
    failures = sum(life.failed_at is not None for life in lives)
    if learns and failures < _LEAST_UNITS:
        return (
            f"{_LEAST_UNITS} failed units to learn a threshold, and the data have {failures}. Add "
            "`failed` events, pass --run-to-failure, or give one signal and its --threshold."
        )
    return None
