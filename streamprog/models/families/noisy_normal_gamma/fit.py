"""Fitting the population: posterior medians, or just the mode when the fit must be quick."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from streamprog.arrays import Floats
from streamprog.models.families.noisy_normal_gamma import grid
from streamprog.models.families.noisy_normal_gamma.family import NoisyNormalGamma
from streamprog.models.families.noisy_normal_gamma.grid import ROW_AT, STATE
from streamprog.models.families.noisy_normal_gamma.population import PopulationPosterior
from streamprog.models.families.noisy_normal_gamma.posterior import NAMES
from streamprog.models.families.noisy_normal_gamma.priors import PAPER, Priors, axes_about, encode
from streamprog.models.families.noisy_normal_gamma.reduced import compare_models
from streamprog.models.family import FitOptions, Fitted
from streamprog.models.inference import fit_checks as checks
from streamprog.models.inference.estimation import Maximum, Parameters
from streamprog.models.inference.packed import Packed
from streamprog.models.wiener.scales import Scales
from streamprog.readings.history import History
from streamprog.validation import Schema, validated

_CHAINS_DISAGREE = (
    "The sampler's chains disagree (R-hat {r_hat:.2f}), so the parameters are rough. "
    'Raise the option "draws", or fix v_eta and v_gamma.'
)


class SamplerOptions(Schema):
    priors: Literal["scaled", "paper"] = "scaled"
    chains: Annotated[int, Field(ge=2, le=64)] = 4
    draws: Annotated[int, Field(ge=100, le=200_000)] | None = None


def fit(kind: type[NoisyNormalGamma], histories: Sequence[History], options: FitOptions) -> Fitted:
    checks.check_options(kind, options, NAMES, SamplerOptions.model_fields)
    choices = validated(SamplerOptions, options.options, f"the options of {kind.name}")
    histories = checks.usable_histories(kind, histories, options)
    packed, scales = Packed(histories), Scales.of(histories, options.context)
    population = _population(packed, scales, options, choices)
    mode = population.search().maximise()
    fitted = Fitted(mode.parameters, mode.converged, math.nan, len(NAMES) - len(options.fixed))
    if fitted.free_parameters and not options.quick:
        options.progress(f"sampling {choices.chains} chains")
        fitted = _sampled(fitted, population, mode, choices, options.seed)
        options.progress("comparing the reduced models")
        about_mode = packed.states(kind(mode.parameters, options.context))
        models = compare_models(replace(population, states=about_mode), mode, histories, options)
        fitted = replace(fitted, diagnostics=fitted.diagnostics | {"models": models})

    family = kind(fitted.parameters, options.context)
    states = packed.states(family)
    parameters, warnings = _with_least_spread(family.parameters, states, "kappa" in options.fixed)
    family = kind(parameters, options.context)
    warnings += checks.search_warnings(mode, states[:, STATE.count]) + family.grid_warnings(states)
    if scales.step / parameters["u_eta"] + 1.0 / parameters["u_gamma"] < 1e-9 * scales.step_square:
        warnings.append(checks.EXACT_READINGS)
    return replace(
        fitted,
        parameters=parameters,
        log_likelihood=float(family.log_likelihood(states).sum()),
        warnings=fitted.warnings + warnings,
    )


def refit(family: NoisyNormalGamma, states: Floats) -> Fitted:
    """The posterior's mode, under a prior about `family`'s own values that is worth a few units."""
    now = family.parameters
    states = states[(states[:, STATE.count] > 0.0) & np.isfinite(states).all(axis=1)]
    if not len(states):
        return Fitted(now, True, 0.0, len(now), warnings=[checks.NOTHING_TO_REFIT])
    # One unit's error in each coordinate, from its difference to the fleet and its few readings.
    information = float(np.median(states[:, ROW_AT.information + grid.MIDDLE]))
    drift = math.sqrt((1.0 / now["kappa"] + 1.0 / information) / now["u_eta"])
    sampling = 4.0 / float(states[:, STATE.count].mean())
    by_eta, by_gamma = (math.sqrt(1.0 / now[name] + sampling) for name in ("v_eta", "v_gamma"))
    prior, deviations = encode(now), np.array([drift, 2.0, 2.0, by_eta, 2.0, by_gamma])

    def log_prior(point: Floats) -> float:
        # Long-tailed, so that many units can move a parameter far.
        scores = (point - prior) / deviations
        return -0.5 * checks.PRIOR_UNITS * float(np.log1p(scores**2).sum())

    posterior = PopulationPosterior(states, log_prior, axes_about(now, now, drift), {})
    mode = posterior.search().maximise()
    refitted = type(family)(mode.parameters, family.context)
    likelihood = float(refitted.log_likelihood(states).sum())
    warnings = refitted.grid_warnings(states)
    return Fitted(refitted.parameters, mode.converged, likelihood, len(now), warnings=warnings)


def _population(
    packed: Packed,
    scales: Scales,
    options: FitOptions,
    choices: SamplerOptions,
) -> PopulationPosterior:
    scales = replace(scales, duration=max(scales.duration, scales.step))
    typical = {"mu": 0.0, "kappa": scales.duration, "v_eta": 5.0, "v_gamma": 5.0}
    typical |= {"u_eta": scales.step / scales.step_square, "u_gamma": 1.0 / scales.step_square}
    # Built with the held values, so that a bad one is refused in the user's own terms.
    checked = NoisyNormalGamma(typical | dict(options.fixed), options.context).parameters
    held = {name: checked[name] for name in options.fixed}
    states = packed.states(NoisyNormalGamma(typical, options.context))
    states = states[states[:, STATE.count] > 0.0]
    priors = PAPER if choices.priors == "paper" else Priors.scaled_to(scales)
    axes = axes_about(_guess(states, typical), typical, scales.rise / scales.duration)
    return PopulationPosterior(states, priors.log_density, axes, held)


def _guess(states: Floats, typical: Parameters) -> Parameters:
    """From the moments at the middle node, where a step's diffusion equals a reading's noise."""
    rows = (ROW_AT.information, ROW_AT.estimate, ROW_AT.residuals)
    information, drifts, residuals = (states[:, row + grid.MIDDLE] for row in rows)
    mean, spare = float(np.average(drifts, weights=information)), states[:, STATE.count] - 1.0
    usual = np.median(residuals[spare > 0] / spare[spare > 0]) if spare.any() else math.inf
    factor = 1.0 / float(np.clip(usual * typical["u_eta"], 1e-12, 0.3))
    precisions = {name: factor * typical[name] for name in ("u_eta", "u_gamma")}
    spread = float(np.average((drifts - mean) ** 2, weights=information)) * precisions["u_eta"]
    return typical | precisions | {"mu": mean, "kappa": 1.0 / (spread + 1.0 / typical["kappa"])}


def _sampled(
    fitted: Fitted,
    population: PopulationPosterior,
    mode: Maximum,
    choices: SamplerOptions,
    seed: int,
) -> Fitted:
    draws = population.sample(mode, choices.chains, choices.draws, seed)
    agree = draws.agree(1.05, 0.0)
    diagnostics: dict[str, Any] = {"priors": choices.priors, **draws.report()}
    return replace(
        fitted,
        # The shapes have long tails, which would distort their means.
        parameters=fitted.parameters | draws.each(np.median),
        converged=agree,
        standard_errors=draws.each(np.std),
        warnings=[] if agree else [_CHAINS_DISAGREE.format(r_hat=max(draws.r_hat.values()))],
        diagnostics=diagnostics,
    )


def _with_least_spread(
    parameters: Parameters, states: Floats, held: bool
) -> tuple[Parameters, list[str]]:
    """The parameters with the spread of drifts raised to `least_spread`, and the warnings."""
    information = states[states[:, STATE.count] > 0.0, ROW_AT.information + grid.MIDDLE]
    mu, kappa, precision = parameters["mu"], parameters["kappa"], parameters["u_eta"]
    error, warnings = (precision * float(np.median(information))) ** -0.5, []
    least = checks.least_spread(len(information), mu, error) ** 2 * precision
    if not held and kappa * least > 1.0:
        kappa, warnings = 1.0 / least, [checks.spread_warning(len(information))]
    weight = (1.0 / (1.0 / kappa + 1.0 / information)).sum()
    warnings += checks.trend_warnings(mu * math.sqrt(weight * precision))
    return parameters | {"kappa": kappa}, warnings
