"""Fitting the population: first the covariate, then the wear that it drives, then both."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from streamprog.arrays import Floats
from streamprog.errors import InputError
from streamprog.models.families.ou_covariate.covariate_fit import (
    COVARIATE_NAMES,
    CovariateScales,
    fit_covariate,
    without_wild_readings,
)
from streamprog.models.families.ou_covariate.family import OuCovariate
from streamprog.models.families.ou_covariate.parameters import OuCovariateParameters
from streamprog.models.families.ou_covariate.state import UNCERTAIN_STEPS
from streamprog.models.family import FitOptions, Fitted
from streamprog.models.inference.estimation import (
    Axis,
    Maximum,
    Parameters,
    Search,
    log_axis,
    relative_log_axis,
)
from streamprog.models.inference.fit_checks import (
    EXACT_READINGS,
    check_options,
    informative,
    least_spread,
    noise_warnings,
    search_warnings,
    spread_warning,
    trend_warnings,
)
from streamprog.models.inference.packed import Packed
from streamprog.models.wiener.filter import ESTIMATE, INFORMATION, RESIDUALS
from streamprog.models.wiener.fit import refit as refit_wiener
from streamprog.models.wiener.scales import Scales
from streamprog.models.wiener.steps import COUNT, STATE_SIZE
from streamprog.readings.history import History

_STRONGEST_EFFECT = 3.0
"""Of one standard deviation of the covariate, on the log of the rate of wear."""
_FAR_FROM_ZERO = 30.0
"""A covariate with its mean this many deviations from 0 is measured from that mean."""
_NEEDS_READINGS = (
    "With a noisy covariate, states depend on every parameter, so none can be refitted from them. "
    "Run a full refit from the archived readings."
)
_CONSTANT_COVARIATE = (
    "The covariate never changes, so its effect cannot be learnt: beta is 0, and a what-if will "
    "show nothing. Add units that ran under other conditions, or fix beta."
)


def fit(kind: type[OuCovariate], histories: Sequence[History], options: FitOptions) -> Fitted:
    check_options(kind, options, OuCovariateParameters.model_fields, ["covariate_timing"])
    histories, warnings = without_wild_readings(informative(kind, histories, options))
    fitting = _Fit(kind, histories, options)
    search, best = fitting.maximise()
    errors = {} if options.quick else search.standard_errors(best)
    units, floor = fitting.spread_floor(best.parameters)
    if "var0" not in fitting.held and best.parameters["var0"] < floor:
        best = replace(best, parameters=best.parameters | {"var0": floor})
        errors, warnings = errors and errors | {"var0": None}, [*warnings, spread_warning(units)]
    return Fitted(
        parameters=kind(best.parameters, options.context).parameters,
        converged=best.converged,
        log_likelihood=fitting.whole.log_likelihood(best.parameters),
        free_parameters=len(set(OuCovariateParameters.model_fields) - set(fitting.held)),
        standard_errors=errors,
        warnings=warnings + fitting.warnings(best),
    )


def refit(family: OuCovariate, states: Floats) -> Fitted:
    """mu0, var0 and sigma2, from the steps whose covariate was read."""
    if family.parameters["R"] > 0.0:
        fitted = Fitted(family.parameters, True, 0.0, 0, warnings=[_NEEDS_READINGS])
    else:
        fitted = refit_wiener(family.wiener_part, states[:, :STATE_SIZE])
        found = fitted.parameters
        drift = {"mu0": found["mu"], "var0": found["var_lambda"], "sigma2": found["sigma2"]}
        fitted = replace(fitted, parameters=family.parameters | drift)
    likelihood = OuCovariate(fitted.parameters, family.context).log_likelihood(states).sum()
    return replace(fitted, log_likelihood=float(likelihood))


class _Likelihood:
    """Of one version of the histories."""

    def __init__(
        self, kind: type[OuCovariate], histories: list[History], options: FitOptions
    ) -> None:
        self._kind, self._context, self._packed = kind, options.context, Packed(histories)
        self._states: dict[tuple[Any, ...], Floats] = {}

    def states(self, family: OuCovariate) -> Floats:
        """While every step is exact, moving the drift's prior needs no pass over the readings."""
        key = tuple(family.parameters[name] for name in ("alpha", "beta", *COVARIATE_NAMES))
        if key in self._states:
            return self._states[key]
        states = self._packed.states(family)
        if not states[:, UNCERTAIN_STEPS].any():
            self._states = dict([*self._states.items(), (key, states)][-4:])
        return states

    def log_likelihood(self, parameters: Parameters) -> float:
        try:
            family = self._kind(parameters, self._context)
        except InputError:
            return -math.inf
        return float(family.log_likelihood(self.states(family)).sum())


class _Fit:
    def __init__(
        self, kind: type[OuCovariate], histories: list[History], options: FitOptions
    ) -> None:
        life = options.context.typical_life or max(float(np.ptp(h.ages)) for h in histories)
        options = replace(options, context=replace(options.context, typical_life=life or 1.0))
        self._kind, self._options, self._histories = kind, options, histories
        self._levels = [level for level in map(_levels_of, histories) if len(level.ages)]
        self._scales = Scales.of(self._levels, options.context)
        self._covariate = covariate = CovariateScales.of(histories)
        self.whole = _Likelihood(kind, histories, options)
        filled = [_filled(each, covariate.mean, options.context.start) for each in histories]
        self._filled = _Likelihood(kind, filled, options)

        far = abs(covariate.mean) > _FAR_FROM_ZERO * covariate.deviation and not covariate.constant
        own_drift = {"mu0", "var0"} & set(options.fixed)
        reference = float(f"{covariate.mean:.10g}") if far and not own_drift else 0.0
        held: Parameters = {"H_ref": reference, "covariate_timing": "start"}
        held |= {"alpha": 1.0} if options.time_scale == "linear" else {}
        held |= covariate.guess() | {"beta": 0.0} if covariate.constant else {}
        held |= {**options.options, **options.fixed}
        self._plain = covariate.guess() | {"alpha": 1.0, "beta": 0.0, "mu0": 0.0, "sigma2": 1.0}
        # Built with the held values, so that a bad one is refused in the user's own terms.
        checked = kind(self._plain | held, options.context).parameters
        self.held = {name: checked[name] for name in held}

    def maximise(self) -> tuple[Search, Maximum]:
        """The best point, and a search over all free parameters that starts there."""
        process = self._fit_covariate()
        if not process["R"]:
            self.held["R"] = 0.0
        # With gaps filled and noise ignored, each trial is cheap, and the result is close.
        plugged = self.held | process | {"R": 0.0}
        best = Search(self._filled.log_likelihood, self._axes(self._guess(plugged)), plugged)
        found = best.maximise()
        start = found.parameters | process
        uncertain = self.whole.states(self._family(start))[:, UNCERTAIN_STEPS].any()
        if self._options.quick and not uncertain:
            return best, replace(found, parameters=start)
        held = self.held | process if self._options.quick else self.held
        axes = self._covariate.axes(start) + self._axes(start)
        search = Search(self.whole.log_likelihood, axes, held)
        return search, search.maximise()

    def spread_floor(self, parameters: Parameters) -> tuple[int, float]:
        """How many units show a drift, and the least `var0` that is believed of so many."""
        information = self._informed(parameters)[:, INFORMATION]
        error = math.sqrt(parameters["sigma2"] / np.median(information))
        return len(information), least_spread(len(information), parameters["mu0"], error) ** 2

    def warnings(self, best: Maximum) -> list[str]:
        found, states = best.parameters, self._informed(best.parameters)
        weight = (1.0 / (found["var0"] + found["sigma2"] / states[:, INFORMATION])).sum()
        warnings = trend_warnings(found["mu0"] * math.sqrt(weight))
        warnings += search_warnings(best, np.array([len(each.ages) - 1 for each in self._levels]))
        warnings += noise_warnings(Packed(self._levels))
        if self._covariate.constant and "beta" not in self._options.fixed:
            warnings.append(_CONSTANT_COVARIATE)
        if found["sigma2"] < 1e-9 * self._diffusion(found):
            warnings.append(EXACT_READINGS)
        return warnings + [
            f"{name} stopped at its limit of {found[name]:.3g}, so this family may not suit these "
            "data. Try another covariate or another family."
            for name in ("alpha", "beta")
            if name in best.at_bounds
        ]

    def _family(self, parameters: Parameters) -> OuCovariate:
        return self._kind(parameters, self._options.context)

    def _informed(self, parameters: Parameters) -> Floats:
        """States with the gaps filled, of the units that show a drift."""
        states = self._filled.states(self._family(parameters | {"R": 0.0}))
        return states[states[:, INFORMATION] > 0.0]

    def _fit_covariate(self) -> Parameters:
        alone = [replace(each, values=each.values * [np.nan, 1.0]) for each in self._histories]
        likelihood = _Likelihood(self._kind, alone, self._options).log_likelihood
        held = {name: self.held[name] for name in COVARIATE_NAMES if name in self.held}
        return fit_covariate(lambda tried: likelihood(self._plain | tried), self._covariate, held)

    def _guess(self, held: Parameters) -> Parameters:
        """The best of a few curves and effects, each with the moments of the units' own drifts."""
        alphas = [held["alpha"]] if "alpha" in held else [0.5, 1.0, 1.6, 2.5]
        effects = np.array([-0.7, 0.0, 0.7]) / self._covariate.deviation
        guesses = []
        for alpha in alphas:
            for beta in [held["beta"]] if "beta" in held else effects.tolist():
                shape = self._plain | held | {"alpha": alpha, "beta": beta}
                states = self._informed(shape)
                information, drifts = states[:, INFORMATION], states[:, ESTIMATE]
                mean = float(np.average(drifts, weights=information))
                between = float((information * (drifts - mean) ** 2).sum())
                spare = float(states[:, COUNT].sum()) - len(states)
                within = states[:, RESIDUALS].sum() / spare if spare else between / len(states)
                diffusion = max(float(within), 1e-12 * self._diffusion(shape))
                moments = {"mu0": mean, "var0": between / information.sum(), "sigma2": diffusion}
                guesses.append(shape | moments | held)
        return max(guesses, key=self._filled.log_likelihood)

    def _axes(self, start: Parameters) -> list[Axis]:
        """Moving the typical rise, not `mu0`, straightens its ridges with `alpha` and `beta`."""
        deviation, limit = self._covariate.deviation, _STRONGEST_EFFECT
        rise = start["mu0"] / self._drift(start)
        return [
            log_axis("alpha", start["alpha"], 0.1, 8.0),
            Axis("beta", start["beta"] * deviation, -limit, limit, lambda x, _: x / deviation),
            Axis("mu0", rise, -1e6, 1e6, lambda x, known: x * self._drift(known)),
            relative_log_axis("var0", start, lambda known: self._drift(known) ** 2),
            relative_log_axis("sigma2", start, self._diffusion),
        ]

    def _drift(self, known: Parameters) -> float:
        """The drift that would make a typical rise."""
        rate = math.exp(known["beta"] * (self._covariate.mean - known["H_ref"]))
        return self._plain_drift(known) / rate

    def _diffusion(self, known: Parameters) -> float:
        """The diffusion that would make a typical step by itself."""
        scales = self._scales
        advance = scales.rise / self._plain_drift(known) * scales.step / scales.duration
        return scales.step_square / advance

    def _plain_drift(self, known: Parameters) -> float:
        return self._scales.drift({"time_scale": "power", "theta": known["alpha"]})


def _levels_of(history: History) -> History:
    read = ~np.isnan(history.values[:, 0])
    return replace(history, ages=history.ages[read], values=history.values[read, :1])


def _filled(history: History, mean: float, start: tuple[float, float] | None) -> History:
    """With the covariate's gaps bridged by straight lines, back to a known start."""
    ages, levels, read = history.ages, history.values[:, 0], ~np.isnan(history.values[:, 1])
    known = (ages[read], history.values[read, 1]) if read.any() else ([0.0], [mean])
    if start is not None and history.age_known and ages[0] > start[0]:
        ages, levels = np.append(start[0], ages), np.append(start[1], levels)
    return replace(history, ages=ages, values=np.column_stack([levels, np.interp(ages, *known)]))
