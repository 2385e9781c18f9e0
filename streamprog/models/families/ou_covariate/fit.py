"""Fitting the population: first the covariate, then the wear that it drives, then both."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from streamprog.arrays import Floats
from streamprog.errors import InputError
from streamprog.models.families.ou_covariate.covariate_fit import (
    COVARIATE_NAMES,
    CovariateScales,
    fit_covariate,
    without_fault_codes,
)
from streamprog.models.families.ou_covariate.family import OuCovariate
from streamprog.models.families.ou_covariate.parameters import OuCovariateParameters
from streamprog.models.families.ou_covariate.state import STATE
from streamprog.models.family import FitOptions, Fitted
from streamprog.models.inference import fit_checks as checks
from streamprog.models.inference.estimation import Axis, Maximum, Parameters, Search
from streamprog.models.inference.likelihood_fit import LikelihoodFit
from streamprog.models.inference.packed import Packed
from streamprog.models.wiener import steps as wiener
from streamprog.models.wiener.em import drift_moments
from streamprog.models.wiener.filter import FILTER
from streamprog.models.wiener.fit import refit as refit_wiener
from streamprog.models.wiener.scales import Scales
from streamprog.readings.history import History

_BETA_BOUND = 3.0
"""The search keeps beta times the covariate's standard deviation within this."""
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
    checks.check_options(kind, options, OuCovariateParameters.model_fields, ["covariate_timing"])
    histories, warnings = without_fault_codes(checks.usable_histories(kind, histories, options))
    fitting = _Fit(histories, options)
    fitting.warnings += warnings
    fitted = fitting.run(options.quick)
    # A quick search holds the covariate's parameters, and may have ignored its gaps and noise.
    return replace(
        fitted,
        log_likelihood=fitting.log_likelihood(fitting.whole, fitted.parameters),
        free_parameters=len(set(OuCovariateParameters.model_fields) - set(fitting.held)),
    )


def refit(family: OuCovariate, states: Floats) -> Fitted:
    """mu0, var0 and sigma2, from the steps whose covariate was read."""
    if family.parameters["R"] > 0.0:
        fitted = Fitted(family.parameters, True, 0.0, 0, warnings=[_NEEDS_READINGS])
    else:
        fitted = refit_wiener(family.wiener_part, states[:, : wiener.STATE.end])
        found = fitted.parameters
        drift = {"mu0": found["mu"], "var0": found["var_lambda"], "sigma2": found["sigma2"]}
        fitted = replace(fitted, parameters=family.parameters | drift)
    likelihood = OuCovariate(fitted.parameters, family.context).log_likelihood(states).sum()
    return replace(fitted, log_likelihood=float(likelihood))


class _Fit(LikelihoodFit[OuCovariate]):
    def __init__(self, histories: list[History], options: FitOptions) -> None:
        life = options.context.typical_life or max(float(np.ptp(h.ages)) for h in histories)
        super().__init__(OuCovariate, replace(options.context, typical_life=life or 1.0), "var0")
        self._options, self._histories = options, histories
        self._levels = [level for level in map(_levels_of, histories) if len(level.ages)]
        self._scales = Scales.of(self._levels, self.context)
        self._covariate = covariate = CovariateScales.of(histories)
        self.whole = Packed(histories)
        self._filled = Packed([_filled(h, covariate.mean, self.context.start) for h in histories])

        far = abs(covariate.mean) > _FAR_FROM_ZERO * covariate.deviation and not covariate.constant
        own_drift = {"mu0", "var0"} & set(options.fixed)
        reference = float(f"{covariate.mean:.10g}") if far and not own_drift else 0.0
        held: Parameters = {"H_ref": reference, "covariate_timing": "start"}
        held |= {"alpha": 1.0} if options.time_scale == "linear" else {}
        held |= covariate.guess() | {"beta": 0.0} if covariate.constant else {}
        held |= {**options.options, **options.fixed}
        self._plain = covariate.guess() | {"alpha": 1.0, "beta": 0.0, "mu0": 0.0, "sigma2": 1.0}
        # Built with the held values, so that a bad one is refused in the user's own terms.
        checked = self.family(self._plain | held).parameters
        self.held = {name: checked[name] for name in held}

    def maximise(self) -> Maximum:
        process = self._fit_covariate()
        if not process["R"]:
            self.held["R"] = 0.0
        # With gaps filled and noise ignored, each evaluation is cheap, and the result is close.
        plugged = self.held | process | {"R": 0.0}
        filled = partial(self.log_likelihood, self._filled)
        found = Search(filled, self._axes(self._guess(plugged)), plugged).maximise()
        start = found.parameters | process
        uncertain = _states(self.whole, self.family(start))[:, STATE.uncertain_steps].any()
        if self._options.quick and not uncertain:
            return replace(found, parameters=start)
        held = self.held | process if self._options.quick else self.held
        axes = self._covariate.axes(start) + self._axes(start)
        return Search(partial(self.log_likelihood, self.whole), axes, held).maximise()

    def with_least_spread(self, best: Maximum) -> tuple[Maximum, int] | None:
        found, information = best.parameters, self._informed(best.parameters)[:, FILTER.information]
        error = math.sqrt(found["sigma2"] / np.median(information))
        floor = checks.least_spread(len(information), found["mu0"], error) ** 2
        if not found["var0"] < floor:
            return None
        return replace(best, parameters=found | {"var0": floor}), len(information)

    def warnings_at(self, best: Maximum) -> list[str]:
        found, states = best.parameters, self._informed(best.parameters)
        weight = (1.0 / (found["var0"] + found["sigma2"] / states[:, FILTER.information])).sum()
        warnings = checks.trend_warnings(found["mu0"] * math.sqrt(weight))
        steps = np.array([len(each.ages) - 1 for each in self._levels])
        warnings += checks.search_warnings(best, steps)
        warnings += checks.noise_warnings(Packed(self._levels))
        if self._covariate.constant and "beta" not in self._options.fixed:
            warnings.append(_CONSTANT_COVARIATE)
        if found["sigma2"] < 1e-9 * self._diffusion(found):
            warnings.append(checks.EXACT_READINGS)
        return warnings + [
            f"{name} stopped at its limit of {found[name]:.3g}, so this family may not suit these "
            "data. Try another covariate or another family."
            for name in ("alpha", "beta")
            if name in best.at_bounds
        ]

    def log_likelihood(self, packed: Packed, parameters: Parameters) -> float:
        try:
            family = self.family(parameters)
        except InputError:
            return -math.inf
        return float(family.log_likelihood(_states(packed, family)).sum())

    def _informed(self, parameters: Parameters) -> Floats:
        """States with the gaps filled, of the units that give evidence of their drift."""
        states = _states(self._filled, self.family(parameters | {"R": 0.0}))
        return states[states[:, FILTER.information] > 0.0]

    def _fit_covariate(self) -> Parameters:
        alone = [replace(each, values=each.values * [np.nan, 1.0]) for each in self._histories]
        likelihood = partial(self.log_likelihood, Packed(alone))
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
                mean, between, within = drift_moments(states)
                within = between / len(states) if within is None else within
                diffusion = max(within, 1e-12 * self._diffusion(shape))
                variance = between / states[:, FILTER.information].sum()
                guesses.append(shape | {"mu0": mean, "var0": variance, "sigma2": diffusion} | held)
        return max(guesses, key=partial(self.log_likelihood, self._filled))

    def _axes(self, start: Parameters) -> list[Axis]:
        """The typical rise is searched, as `mu0` is tied to `alpha` and `beta`."""
        deviation, limit = self._covariate.deviation, _BETA_BOUND
        rise = start["mu0"] / self._drift(start)
        return [
            Axis.log("alpha", start["alpha"], 0.1, 8.0),
            Axis("beta", start["beta"] * deviation, -limit, limit, lambda x, _: x / deviation),
            Axis("mu0", rise, -1e6, 1e6, lambda x, known: x * self._drift(known)),
            Axis.relative("var0", start, lambda known: self._drift(known) ** 2),
            Axis.relative("sigma2", start, self._diffusion),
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


def _states(packed: Packed, family: OuCovariate) -> Floats:
    """Steps of uncertain exposure depend on the drift's prior too; exact ones do not."""
    key = tuple(family.parameters[name] for name in ("alpha", "beta", *COVARIATE_NAMES))
    return packed.cached_states(family, key, valid=lambda s: not s[:, STATE.uncertain_steps].any())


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
