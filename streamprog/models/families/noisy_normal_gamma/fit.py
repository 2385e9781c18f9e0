"""Fitting the population: posterior medians, or just the mode when the fit must be quick."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from streamprog.arrays import Floats
from streamprog.models.families.noisy_normal_gamma import grid
from streamprog.models.families.noisy_normal_gamma.family import (
    EDGE_WEIGHT,
    OFF_THE_GRID,
    NoisyNormalGamma,
)
from streamprog.models.families.noisy_normal_gamma.population import Population
from streamprog.models.families.noisy_normal_gamma.posterior import NAMES
from streamprog.models.families.noisy_normal_gamma.priors import PAPER, Priors, axes_about, encode
from streamprog.models.families.noisy_normal_gamma.reduced import compare_models
from streamprog.models.family import FitOptions, Fitted
from streamprog.models.inference.estimation import Maximum, Parameters
from streamprog.models.inference.fit_checks import (
    EXACT_READINGS,
    NOTHING_TO_REFIT,
    PRIOR_UNITS,
    check_options,
    informative,
    least_spread,
    search_warnings,
    spread_warning,
    trend_warnings,
)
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
    check_options(kind, options, NAMES, SamplerOptions.model_fields)
    choices = validated(SamplerOptions, options.options, f"the options of {kind.name}")
    histories = informative(kind, histories, options)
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
    parameters, warnings = _cautious(family.parameters, states, "kappa" in options.fixed)
    family = kind(parameters, options.context)
    warnings += search_warnings(mode, states[:, grid.COUNT]) + _grid_warnings(family, states)
    if scales.step / parameters["u_eta"] + 1.0 / parameters["u_gamma"] < 1e-9 * scales.step_square:
        warnings.append(EXACT_READINGS)
    return replace(
        fitted,
        parameters=parameters,
        log_likelihood=float(family.log_likelihood(states).sum()),
        warnings=fitted.warnings + warnings,
    )


def refit(family: NoisyNormalGamma, states: Floats) -> Fitted:
    """The posterior's mode, under a prior about `family`'s own values that is worth a few units."""
    now = family.parameters
    states = states[(states[:, grid.COUNT] > 0.0) & np.isfinite(states).all(axis=1)]
    if not len(states):
        return Fitted(now, True, 0.0, len(now), warnings=[NOTHING_TO_REFIT])
    # How roughly one unit shows each coordinate: it differs from the fleet, and is seen briefly.
    information = float(np.median(states[:, grid.INFORMATION + grid.MIDDLE]))
    drift = math.sqrt((1.0 / now["kappa"] + 1.0 / information) / now["u_eta"])
    briefly = 4.0 / float(states[:, grid.COUNT].mean())
    by_eta, by_gamma = (math.sqrt(1.0 / now[name] + briefly) for name in ("v_eta", "v_gamma"))
    anchor, deviations = encode(now), np.array([drift, 2.0, 2.0, by_eta, 2.0, by_gamma])

    def log_prior(point: Floats) -> float:
        # Long-tailed, so that many units can carry a parameter far.
        return -0.5 * PRIOR_UNITS * float(np.log1p(((point - anchor) / deviations) ** 2).sum())

    mode = Population(states, log_prior, axes_about(now, now, drift), {}).search().maximise()
    refitted = type(family)(mode.parameters, family.context)
    likelihood = float(refitted.log_likelihood(states).sum())
    warnings = _grid_warnings(refitted, states)
    return Fitted(refitted.parameters, mode.converged, likelihood, len(now), warnings=warnings)


def _grid_warnings(family: NoisyNormalGamma, states: Floats) -> list[str]:
    count = int((family.edge_weights(states) > EDGE_WEIGHT).sum())
    return [OFF_THE_GRID.format(whose=f"{count} of {len(states)} units")] if count else []


def _population(
    packed: Packed,
    scales: Scales,
    options: FitOptions,
    choices: SamplerOptions,
) -> Population:
    scales = replace(scales, duration=max(scales.duration, scales.step))
    typical = {"mu": 0.0, "kappa": scales.duration, "v_eta": 5.0, "v_gamma": 5.0}
    typical |= {"u_eta": scales.step / scales.step_square, "u_gamma": 1.0 / scales.step_square}
    # Built with the held values, so that a bad one is refused in the user's own terms.
    checked = NoisyNormalGamma(typical | dict(options.fixed), options.context).parameters
    held = {name: checked[name] for name in options.fixed}
    states = packed.states(NoisyNormalGamma(typical, options.context))
    states = states[states[:, grid.COUNT] > 0.0]
    priors = PAPER if choices.priors == "paper" else Priors.scaled_to(scales)
    axes = axes_about(_guess(states, typical), typical, scales.rise / scales.duration)
    return Population(states, priors.log_density, axes, held)


def _guess(states: Floats, typical: Parameters) -> Parameters:
    """From the moments at the middle node, where a step's diffusion equals a reading's noise."""
    rows = (grid.INFORMATION, grid.ESTIMATE, grid.RESIDUALS)
    information, drifts, residuals = (states[:, row + grid.MIDDLE] for row in rows)
    mean, spare = float(np.average(drifts, weights=information)), states[:, grid.COUNT] - 1.0
    usual = np.median(residuals[spare > 0] / spare[spare > 0]) if spare.any() else math.inf
    factor = 1.0 / float(np.clip(usual * typical["u_eta"], 1e-12, 0.3))
    precisions = {name: factor * typical[name] for name in ("u_eta", "u_gamma")}
    spread = float(np.average((drifts - mean) ** 2, weights=information)) * precisions["u_eta"]
    return typical | precisions | {"mu": mean, "kappa": 1.0 / (spread + 1.0 / typical["kappa"])}


def _sampled(
    fitted: Fitted, population: Population, mode: Maximum, choices: SamplerOptions, seed: int
) -> Fitted:
    draws = population.sample(mode, choices.chains, choices.draws, seed)
    agree = draws.agree(1.05, 0.0)
    diagnostics: dict[str, Any] = {"priors": choices.priors, **draws.report()}
    return replace(
        fitted,
        # The shapes have long tails, which would drag their means.
        parameters=fitted.parameters | draws.each(np.median),
        converged=agree,
        standard_errors=draws.each(np.std),
        warnings=[] if agree else [_CHAINS_DISAGREE.format(r_hat=max(draws.r_hat.values()))],
        diagnostics=diagnostics,
    )


def _cautious(parameters: Parameters, states: Floats, held: bool) -> tuple[Parameters, list[str]]:
    """With no less spread of drifts than is believed of so many units; and the warnings."""
    information = states[states[:, grid.COUNT] > 0.0, grid.INFORMATION + grid.MIDDLE]
    mu, kappa, precision = parameters["mu"], parameters["kappa"], parameters["u_eta"]
    error, warnings = (precision * float(np.median(information))) ** -0.5, []
    least = least_spread(len(information), mu, error) ** 2 * precision
    if not held and kappa * least > 1.0:
        kappa, warnings = 1.0 / least, [spread_warning(len(information))]
    weight = (1.0 / (1.0 / kappa + 1.0 / information)).sum()
    warnings += trend_warnings(mu * math.sqrt(weight * precision))
    return parameters | {"kappa": kappa}, warnings
