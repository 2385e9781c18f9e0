"""Fitting serviced-drift: the plain model first, then each further part that earns its place.

The means are solved for at every point of the search, which then has no ridges to follow.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from streamprog.arrays import Floats
from streamprog.models.families.serviced_drift import filter as kalman
from streamprog.models.families.serviced_drift.family import ServicedDrift, constants_of
from streamprog.models.families.serviced_drift.filter import STATE, WIDTH
from streamprog.models.families.serviced_drift.parameters import (
    MEANS,
    SPREADS,
    STRUCTURE,
    ServicedParameters,
)
from streamprog.models.families.serviced_drift.samples import AveragedLives, averaged
from streamprog.models.family import FamilyContext, FitOptions, Fitted
from streamprog.models.inference import fit_checks as checks
from streamprog.models.inference.estimation import Axis, Maximum, Parameters, Search, Size
from streamprog.models.wiener.scales import Scales
from streamprog.readings.history import History

_PLAIN = {"theta", "new_level", "new_level_sd", "rate", "rate_sd", "wander", "noise"}
_STEPS = {"step", "step_sd", "past_step"}
_BUILD_UP = {"build_up", "build_up_sd", "correlation", "build_up_time", "build_up_wander"}
_REMOVAL = {"left", "left_sd", "kept", "past_build_up_sd"}
_BREAK_IN = {"break_in", "break_in_time"}
_REFINED = {"noise", "wander", "build_up_wander", *SPREADS}
"""What averaging the readings, or sampling the lives, leaves least well determined."""
_ROWS_TO_SEARCH, _ROWS_TO_REFINE = 4_000, 40_000
_TOLERANCE = 0.02
_UPPER = np.triu_indices(WIDTH)


def fit(kind: type[ServicedDrift], histories: Sequence[History], options: FitOptions) -> Fitted:
    checks.check_options(kind, options, set(ServicedParameters.model_fields) - {"time_scale"})
    lives = checks.usable_histories(kind, histories, options)
    return _Fit(lives, options).run(options.quick)


def refit(family: ServicedDrift, states: Floats) -> Fitted:
    """The means and spreads, shrunk towards `family`'s own."""
    old = family.parameters
    states = np.array(states[(states[:, STATE.count] > 1) & np.isfinite(states).all(axis=1)])
    deviations = {name: old[f"{name}_sd"] for name in MEANS[:4] if old[f"{name}_sd"]}
    spreads = [name for name in SPREADS[:3] if old[name]]
    free = len(deviations) + len(spreads)
    if not len(states):
        return Fitted(old, True, 0.0, free, warnings=[checks.NOTHING_TO_REFIT])
    pulls = {name: math.sqrt(checks.PRIOR_UNITS) / sd for name, sd in deviations.items()}

    def log_posterior(parameters: Parameters) -> float:
        ratios = np.array([old[name] / parameters[name] for name in spreads])
        prior = checks.PRIOR_UNITS * float(np.sum(np.log(ratios) - 0.5 * ratios**2))
        return prior + _with_best_means(parameters, family.context, states, pulls, pulls)[0]

    axes = [Axis.log(name, old[name], 1e-3 * old[name], 1e3 * old[name]) for name in spreads]
    best = Search(
        log_posterior, axes, {k: v for k, v in old.items() if k not in spreads}
    ).maximise()
    found = _with_best_means(best.parameters, family.context, states, pulls, pulls)[1]
    likelihood = ServicedDrift(found, family.context).log_likelihood(states).sum()
    return Fitted(found, best.converged, float(likelihood), free)


def _with_best_means(
    parameters: Parameters,
    context: FamilyContext,
    states: Floats,
    free: Collection[str],
    pulls: dict[str, float] | None = None,
) -> tuple[float, Parameters]:
    """The log-likelihood and the parameters, once the `free` means are at their best.

    `pulls` holds a mean to its present value, with the reciprocal of a standard deviation.
    """
    total, packed = kalman.pooled(states, constants_of(parameters, context))
    triangle = np.zeros((WIDTH, WIDTH))
    triangle[_UPPER] = packed
    weights = np.sqrt(triangle.diagonal())
    np.fill_diagonal(triangle, 1.0)
    rows = weights[:, None] * triangle
    if pulls:
        rows = np.vstack([rows, np.diag([pulls.get(name, 0.0) for name in (*MEANS, "")])])
    names = [name for name in MEANS if name in free]
    design = rows[:, [MEANS.index(name) for name in names]]
    sizes = np.linalg.norm(design, axis=0) + 1e-300
    if not (np.isfinite(rows).all() and np.isfinite(sizes).all()):
        return -math.inf, parameters
    moves = np.linalg.lstsq(design / sizes, rows[:, -1], rcond=1e-7)[0] / sizes
    misfit = rows[:, -1] - design @ moves
    moved = {name: parameters[name] + float(move) for name, move in zip(names, moves, strict=True)}
    return total - 0.5 * float(misfit @ misfit), parameters | moved


class _Fit:
    def __init__(self, lives: list[History], options: FitOptions) -> None:
        life = options.context.typical_life or max(float(np.ptp(h.ages)) for h in lives)
        self._context = replace(options.context, typical_life=life, service=None)
        self._lives, self._scales = lives, Scales.of(lives, self._context)
        self._jitter = math.sqrt(self._scales.step_square)
        self._span = max(float(np.median([np.ptp(h.ages) for h in lives])), self._scales.step)
        self._held = {"time_scale": options.time_scale, **options.fixed}
        if options.time_scale == "linear":
            self._held.setdefault("theta", None)
        if start := options.context.start:
            self._held = {"new_level": start[1], "new_level_sd": 0.0} | self._held
        self._exact = AveragedLives.of(lives, _ROWS_TO_REFINE, self._jitter)
        self._rough = AveragedLives.of(
            averaged(lives, _ROWS_TO_SEARCH), 2 * _ROWS_TO_SEARCH, self._jitter
        )
        usual, limit = self._exact.changes.values()
        self._is_serviced, self._change = limit > 0, math.hypot(usual, limit / 4) or self._jitter
        blank = {name: field.default for name, field in ServicedParameters.model_fields.items()}
        self._blank = blank | {"new_level": float(lives[0].values[0, 0]), "rate": 0.0}
        if service := options.context.service:
            self._blank |= {"past_interval": service.every, "past_spread": service.spread}
        self._interval = min(self._blank["past_interval"] or self._span / 3, self._scales.oldest)

    def run(self, quick: bool) -> Fitted:
        free = _PLAIN | _STEPS if self._is_serviced else _PLAIN
        thetas = self._scales.theta_guesses(self._held["time_scale"])
        starts = [self._guess(free, self._blank | {"theta": theta}) for theta in thetas]
        # Built with the held values first, so that a bad one is refused in the user's own terms.
        ServicedDrift(self._guess(free | _BUILD_UP | _BREAK_IN, starts[0]), self._context)
        for part in (_BUILD_UP, _BREAK_IN):
            if any(self._held.get(name) for name in part):
                free, starts = free | part, [self._guess(part, start) for start in starts]
        best = self._maximum(
            free, max(starts, key=lambda start: self._solved(start, free, self._rough)[0])
        )
        cost = 0.5 * math.log(len(self._rough.packed.ages))
        for part in (_BUILD_UP | _REMOVAL if self._is_serviced else _BUILD_UP, _BREAK_IN):
            if part <= free or any(self._held.get(name) == 0 for name in part & {*MEANS}):
                continue
            rival = self._maximum(free | part, self._guess(part, best.parameters))
            if rival.log_likelihood > best.log_likelihood + cost * len(part):
                best, free = rival, free | part
        errors = {} if quick else best.search.standard_errors(best)
        if share := len(self._exact.packed.ages) / len(self._rough.packed.ages) - 1.0:
            noise = min(best.parameters["noise"] * math.sqrt(1.0 + abs(share)), self._jitter)
            best = self._maximum(free, best.parameters | {"noise": noise} | self._held, refine=True)
            errors |= {} if quick else best.search.standard_errors(best)
        everything = AveragedLives.of(self._lives, math.inf, self._jitter)
        likelihood, found = self._solved(best.parameters, free, everything)
        warnings = checks.search_warnings(best, np.array([len(h.ages) - 1 for h in self._lives]))
        warnings += self._trend_warnings()
        least = checks.least_spread(len(self._lives), found["rate"], 0.1 * abs(found["rate"]))
        if found["rate_sd"] < least and "rate_sd" not in self._held:
            found |= {"rate_sd": least, "new_level_sd": max(found["new_level_sd"], self._jitter)}
            warnings.append(checks.spread_warning(len(self._lives)))
        if found["noise"] < 1e-3 * self._jitter and found["wander"] ** 2 < 1e-6 * self._wander**2:
            warnings.append(checks.EXACT_READINGS)
        parameters = ServicedDrift(found, self._context).parameters
        count = len(free - self._held.keys())
        return Fitted(parameters, best.converged, likelihood, count, errors, warnings)

    @property
    def _wander(self) -> float:
        return self._jitter / math.sqrt(self._span)

    def _solved(
        self, given: Parameters, free: set[str], sample: AveragedLives
    ) -> tuple[float, Parameters]:
        parameters = given | sample.changes | self._held
        key = tuple(parameters[name] for name in STRUCTURE)
        family = _Unchecked(parameters, self._context)
        states = sample.packed.cached_states(family, key, kalman.update_unscored)
        return _with_best_means(parameters, self._context, states, free - self._held.keys())

    def _maximum(self, free: set[str], start: Parameters, *, refine: bool = False) -> Maximum:
        moved, sample = (free & _REFINED, self._exact) if refine else (free, self._rough)
        axes = [axis for axis in self._axes(start) if axis.name in moved - self._held.keys()]
        held = {k: v for k, v in start.items() if k not in {axis.name for axis in axes}}
        search = Search(lambda trial: self._solved(trial, free, sample)[0], axes, held)
        return search.maximise(_TOLERANCE)

    def _guess(self, part: set[str], known: Parameters) -> Parameters:
        guesses = {
            "new_level_sd": 0.3 * self._scales.rise,
            "rate_sd": 0.3 * self._scales.drift(known | self._held),
            "wander": self._wander,
            "noise": 0.5 * self._jitter,
            "step_sd": 0.3 * self._change,
            "past_step": 0.5 * self._change,
            "build_up_time": 0.5 * self._interval,
            "build_up_sd": 0.2 * self._change,
            "correlation": 0.3,
            "build_up_wander": 0.1 * self._change / math.sqrt(self._interval),
            "left": 0.2,
            "kept": 0.2,
            "left_sd": 0.1 * self._change,
            "past_build_up_sd": 0.2 * self._change,
            "break_in_time": 0.04 * self._scales.oldest,
        }
        if "build_up" in part:
            # The plain model's wander and scatter of steps stood in for the build-up.
            known = known | {
                name: 0.5 * known[name] for name in ("wander", "step_sd") if name in known
            }
        return known | {name: guesses[name] for name in part & guesses.keys()} | self._held

    def _axes(self, start: Parameters) -> list[Axis]:
        def deviation(name: str, unit: float | Size) -> Axis:
            """It may pass through 0, which a search on its log would take long to reach."""
            size = unit if callable(unit) else lambda _: unit
            return Axis(name, start[name] / size(start), -1e4, 1e4, lambda x, p: abs(x) * size(p))

        def time(name: str, low: float, high: float) -> Axis:
            return Axis.log(name, start[name] or low, min(low, 0.5 * high), high)

        def room(parameters: Parameters) -> float:
            return float(1.0 - parameters["left"])

        gap, change = self._scales.step, self._change
        return [
            self._scales.clock_axes(start | {"mu": 0.0})[0],
            deviation("new_level_sd", self._scales.rise),
            deviation("rate_sd", self._scales.drift),
            deviation("build_up_sd", change),
            Axis("correlation", start["correlation"], -0.99, 0.99, lambda x, _: x),
            deviation("wander", self._wander),
            Axis.log("noise", start["noise"], 1e-4 * self._jitter, 10.0 * self._jitter),
            *(deviation(name, change) for name in ("step_sd", "past_step")),
            *(deviation(name, change) for name in ("left_sd", "past_build_up_sd")),
            time("build_up_time", max(gap, 0.03 * self._interval), 10.0 * self._interval),
            deviation("build_up_wander", change / math.sqrt(self._interval)),
            Axis("left", start["left"], 0.0, 0.95, lambda x, _: x),
            Axis("kept", start["kept"] / (room(start) or 1.0), 0.0, 1.0, lambda x, p: x * room(p)),
            time("break_in_time", gap, 0.1 * self._scales.oldest),
        ]

    def _trend_warnings(self) -> list[str]:
        """Services included: a level that they hold down may never reach the threshold."""
        rises = [life.values[-1, 0] - life.values[0, 0] for life in self._lives]
        error = np.std(rises) / math.sqrt(len(rises)) + 1e-300
        return checks.trend_warnings(float(np.mean(rises) / error))


class _Unchecked(ServicedDrift):
    """A search keeps its parameters in bounds, and checking them would take most of its time."""

    def __init__(self, parameters: Parameters, context: FamilyContext) -> None:
        self.constants = constants_of(parameters, context)
