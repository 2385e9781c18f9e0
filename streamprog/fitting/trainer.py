"""Fitting one named family, and building a Model from the result."""

import json
import math
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import polars as pl

from streamprog.engine.model import Model
from streamprog.errors import InputError
from streamprog.fitting.attributes import with_attribute_effects
from streamprog.fitting.candidates import time_scales
from streamprog.fitting.onset import OnsetFit, Stages, fit_with_onset
from streamprog.fitting.serviced_fit import as_family_sees, service_keys
from streamprog.fitting.training import Training
from streamprog.formats.config.spec import Spec
from streamprog.models.family import FamilyContext, FitOptions, Fitted
from streamprog.models.registry import family_named, fit_family

FIT_FAILURES = (InputError, ArithmeticError, np.linalg.LinAlgError)
"""What a family may raise on data that do not suit it. Another family may still do."""


class Trainer:
    """Fits specs to one set of readings. Specs that differ only in family share their Training."""

    def __init__(
        self, readings: pl.DataFrame, progress: Callable[[str], None] = lambda _: None
    ) -> None:
        self.readings, self.progress = readings, progress
        self._trainings: dict[str, Training] = {}

    def training(self, spec: Spec) -> Training:
        key = spec.model_dump_json(exclude={"family", "time_scale", "onset", "forest", "table"})
        if key not in self._trainings:
            self.progress("preparing the histories")
            self._trainings[key] = Training(self.readings, spec)
        return self._trainings[key]

    def stages(self, spec: Spec) -> Stages | None:
        training = self.training(spec)
        return (
            training.stages(spec.onset, _context(training, spec).thresholds) if spec.onset else None
        )

    def fit(
        self, spec: Spec, *, quick: bool, without: Collection[str] = ()
    ) -> tuple[Model, dict[str, Any]]:
        """The model and its diagnostics. An open time scale goes to the lowest BIC.

        A model with an onset can be fitted `without` some units, under the same detector.
        """
        training, stages = self.training(spec), self.stages(spec)
        context, stages = _context(training, spec), stages and stages.without(without)
        fits: dict[str, OnsetFit] = {}
        faults = []
        for scale in time_scales(spec):
            self.progress(f"{spec.family}, {scale} time scale")
            options = FitOptions(
                context, scale, spec.fixed, spec.options, spec.seed, quick, self.progress
            )
            try:
                fits[scale] = _fit(training, stages, spec, options)
            except FIT_FAILURES as error:
                faults.append(error)
        if not fits:
            raise faults[0]
        readings = sum(len(life.ages) for life in training.histories)
        bics = {scale: _criterion(fit[0], math.log(readings)) for scale, fit in fits.items()}
        scale = min(bics, key=lambda name: bics[name])
        fitted, learnt, context = fits[scale]
        record = _diagnostics(fitted) | {"time_scale": scale, "bic": bics[scale]}
        if len(bics) > 1:
            record["bic_by_time_scale"] = bics
        keys = _context_keys(training, spec, context)
        warning = learnt["onset"].get("duration") if stages and stages.onsets_are_rare else None
        keys |= {
            "parameters": fitted.parameters,
            "horizon": spec.horizon or training.horizon(warning),
        }
        model = Model({"format": 1, "family": spec.family, **training.keys, **keys, **learnt})
        if spec.attributes and not without:
            self.progress("weighing the attributes")
            model = with_attribute_effects(model, self.readings, training.histories)
        return model, _finite(record)


def _fit(training: Training, stages: Stages | None, spec: Spec, options: FitOptions) -> OnsetFit:
    family = family_named(spec.family)
    if stages:
        return fit_with_onset(family, stages, options, learnt_threshold=not spec.threshold)
    lives, own = as_family_sees(family, training, options)
    return OnsetFit(fit_family(family, lives, own), {}, options.context)


def _context(training: Training, spec: Spec) -> FamilyContext:
    """What the family is told besides the histories, on the channels' rising scale."""
    given = spec.start
    start = (given.time, training.preprocessor.to_channels(given.level)[0]) if given else None
    family_learns_it = family_named(spec.family).learns_threshold and not spec.threshold
    levels, spreads = ((), ()) if family_learns_it else training.threshold
    return FamilyContext(levels, spreads, start, training.lifetime.median, training.typical_level)


def _context_keys(training: Training, spec: Spec, context: FamilyContext) -> dict[str, Any]:
    """The same for the model file, where levels are in the user's units."""
    preprocessor, lives = training.preprocessor, training.histories
    threshold, spread = list(spec.threshold), list(spec.threshold_sd)
    if context.thresholds and not threshold:
        threshold = preprocessor.to_user(context.thresholds).tolist()
        spread = preprocessor.spreads_to_user(context.thresholds, context.spreads).tolist()
    return {
        "threshold": _one_or_all(threshold),
        "threshold_sd": _one_or_all(spread),
        "direction": _one_or_all(training.keys["direction"]),
        "service": service_keys(training),
        "start": spec.start and spec.start.model_dump(),
        "typical_life": context.typical_life,
        "typical_level": context.typical_level,
        "age_range": (min(life.ages[0] for life in lives), max(life.ages[-1] for life in lives)),
    }


def _one_or_all(values: list[Any]) -> Any:
    return values[0] if len(values) == 1 else values or None


def _diagnostics(fitted: Fitted) -> dict[str, Any]:
    return {
        "converged": bool(fitted.converged),
        "log_likelihood": fitted.log_likelihood,
        "free_parameters": fitted.free_parameters,
        "aic": _criterion(fitted, 2.0),
        "standard_errors": fitted.standard_errors,
        "diagnostics": fitted.diagnostics,
        "warnings": fitted.warnings,
    }


def _criterion(fitted: Fitted, cost_of_a_parameter: float) -> float:
    value = cost_of_a_parameter * fitted.free_parameters - 2.0 * fitted.log_likelihood
    return value if math.isfinite(value) else math.inf


def _finite(record: dict[str, Any]) -> Any:
    """JSON has no NaN or infinity, and a diagnostic that is one must not spoil the file."""
    text = json.dumps(record, default=lambda value: value.tolist())
    return json.loads(text, parse_constant=lambda _: None)
