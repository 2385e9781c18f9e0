"""The paper's two reduced models beside the full one, each at its maximum likelihood."""

import math
from dataclasses import replace
from typing import Any

from streamprog.models.families.adaptive_drift import AdaptiveDrift
from streamprog.models.families.noisy_normal_gamma.grid import STATE
from streamprog.models.families.noisy_normal_gamma.population import PopulationPosterior
from streamprog.models.families.noisy_normal_gamma.priors import MOST_SHAPE, encode
from streamprog.models.family import FitOptions
from streamprog.models.inference.estimation import Maximum
from streamprog.models.wiener.fit import fit
from streamprog.readings.history import History


def compare_models(
    population: PopulationPosterior, mode: Maximum, histories: list[History], options: FitOptions
) -> list[dict[str, Any]]:
    """A row for each model, with every parameter free whatever the fit holds."""
    first, *others = population.axes
    starts = zip(others, encode(mode.parameters)[1:].tolist(), strict=True)
    axes = [first, *(axis._replace(start=start) for axis, start in starts)]
    full = replace(population, log_prior=lambda _: 0.0, axes=axes, held={})
    one_noise = replace(full, held={"v_gamma": MOST_SHAPE})
    # With one noise and one diffusion for all, the model is adaptive-drift on a linear clock.
    best = fit(AdaptiveDrift, histories, FitOptions(options.context, quick=True)).log_likelihood
    readings, rows = population.states[:, STATE.count].sum(), []
    for name, free, model in (
        ("one noise and one diffusion for all", 4, None),
        ("one noise for all", 5, one_noise),
        ("own noise and diffusion", 6, full),
    ):
        if model is not None:
            # It contains the model before as a limit, which a search can only approach.
            best = max(best, model.search().maximise().log_likelihood)
        criteria = {"aic": 2.0 * (free - best), "bic": free * math.log(readings) - 2.0 * best}
        rows.append({"model": name, "free_parameters": free, "log_likelihood": best, **criteria})
    return rows[::-1]
