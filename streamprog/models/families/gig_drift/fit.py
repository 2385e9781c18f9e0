"""Fitting gig-drift. Its states hold no parameter, so one pass over the readings serves."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from streamprog.arrays import Floats
from streamprog.errors import InputError
from streamprog.models.families.gig_drift import steps
from streamprog.models.families.gig_drift.em import (
    STEADIEST,
    by_channel,
    leading_in,
    run_em,
)
from streamprog.models.families.gig_drift.family import GigDrift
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
    PRIOR_UNITS,
    check_options,
    informative,
    least_spread,
    noise_warnings,
    search_warnings,
    signal_name,
    spread_warning,
    trend_warnings,
)
from streamprog.models.inference.packed import Packed
from streamprog.readings.history import History


def fit(family: type[GigDrift], histories: Sequence[History], options: FitOptions) -> Fitted:
    check_options(family, options, ("alpha", "beta", "kappa", "phi", "tau"))
    fitting = _Fit(family, informative(family, histories, options), options)
    search, best = fitting.best_search()
    free, warnings = search.free_parameters, noise_warnings(fitting.packed)
    cap = fitting.largest_beta(best.parameters)
    if "beta" not in fitting.held and np.any(best.parameters["beta"] > cap):
        beta = fitting.each(np.minimum(best.parameters["beta"], cap))
        search = fitting.search(best.parameters, {**fitting.held, "beta": beta})
        best = search.maximise()
        warnings.append(spread_warning(int(fitting.units.min())))
    return Fitted(
        parameters=fitting.family(best.parameters).parameters,
        converged=best.converged,
        log_likelihood=best.log_likelihood,
        free_parameters=free,
        standard_errors={} if options.quick else search.standard_errors(best),
        warnings=warnings + fitting.warnings(best),
    )


def refit(family: GigDrift, states: Floats) -> Fitted:
    return run_em(family, states, PRIOR_UNITS)


class _Fit:
    """Its arrays have one entry a channel."""

    def __init__(
        self, family: type[GigDrift], histories: list[History], options: FitOptions
    ) -> None:
        channels = histories[0].values.shape[1]
        self._class = family
        self._context = replace(options.context, thresholds=(math.inf,) * channels, spreads=())
        blank = self.family({"alpha": 1.0, "beta": 1.0, "kappa": 1.0, **options.fixed})
        self.packed = Packed(histories)
        self._states = self.packed.states(blank)
        self._blocks = by_channel(self._states)
        sums = np.array([blocks.sum(axis=0) for blocks in self._blocks]).T
        self._refuse_falling(sums[steps.RISE])
        self.units = np.array([np.count_nonzero(b[:, steps.STEPS]) for b in self._blocks])
        self._steps, self._drift = sums[steps.STEPS], sums[steps.RISE] / sums[steps.SPAN]
        self._span = sums[steps.SPAN] / self.units
        spare = np.maximum(self._steps - self.units, 1.0)
        self._scatter = sums[steps.SCATTER] / spare / self._drift
        self._rise = self._drift * self._span + self._scatter
        self._leads = [blocks[leading_in(blocks, math.inf)] for blocks in self._blocks]
        firsts = [
            lead if len(lead) else _read(b)
            for lead, b in zip(self._leads, self._blocks, strict=True)
        ]
        self._first_level = np.array([_first_levels(blocks).mean() for blocks in firsts])
        self._first_age = np.array([blocks[:, steps.FIRST_AGE].mean() for blocks in firsts])
        self.held: Parameters = self._unidentified(dict(options.fixed))

    def family(self, parameters: Parameters) -> GigDrift:
        return self._class(parameters, self._context)

    def each(self, values: Floats) -> Any:
        """As a parameter is written: a number for one channel, else a list."""
        return values.tolist() if len(self._blocks) > 1 else float(values[0])

    def log_likelihood(self, parameters: Parameters) -> float:
        return float(self.family(parameters).log_likelihood(self._states).sum())

    def best_search(self) -> tuple[Search, Maximum]:
        """Channels share kappa, as in the paper, unless BIC finds that they differ.

        Its square is in the signal's units, so channels of different kinds cannot share it.
        """
        kappa = np.sqrt(np.where(self._scatter > 0.0, self._scatter, 1e-3 * self._rise))
        kappa = np.maximum(kappa, 1e-5 * np.sqrt(self._rise))
        kappas = [float(kappa.max())]
        if len(kappa) > 1 and "kappa" not in self.held:
            kappas.append(kappa.tolist())
        searches = [self.search(self._guess(start), self.held) for start in kappas]
        penalty = 0.5 * math.log(self._steps.sum())
        return max(
            ((search, search.maximise()) for search in searches),
            key=lambda pair: pair[1].log_likelihood - penalty * pair[0].free_parameters,
        )

    def search(self, start: Parameters, held: Parameters) -> Search:
        shared = not isinstance(start["kappa"], list)
        root_rise = math.sqrt(self._rise.max()) if shared else np.sqrt(self._rise)

        def phi(offset: Any, known: Parameters) -> Any:
            # Only the level at the first readings is well determined, so the search moves that.
            lead = np.multiply(known["alpha"], known["tau"] + self._first_age)
            return np.squeeze(self._first_level + offset * self._rise - lead)

        offset = np.squeeze((np.array(start["phi"]) - phi(0.0, start)) / self._rise)[()]
        axes = [
            relative_log_axis("alpha", start, lambda _: np.squeeze(self._drift), 1e-3, 1e6),
            relative_log_axis("beta", start, lambda known: known["alpha"], 1e-2, STEADIEST),
            relative_log_axis("kappa", start, lambda _: root_rise, 1e-6, 1e3),
            log_axis("tau", start["tau"], *self._tau_bounds()),
            Axis("phi", offset, -1e6, 1e6, phi),
        ]
        return Search(self.log_likelihood, axes, held)

    def largest_beta(self, parameters: Parameters) -> Floats:
        alpha, dispersion = self.family(parameters).table[:, [steps.ALPHA, steps.DISPERSION]].T
        errors = np.sqrt(dispersion * alpha / self._span)
        spreads = np.array(list(map(least_spread, self.units, alpha, errors)))
        cap: Floats = alpha / np.maximum((spreads / alpha) ** 2, 0.5 / STEADIEST)
        return cap

    def warnings(self, best: Maximum) -> list[str]:
        alpha, _, dispersion = self.family(best.parameters).table[:, : steps.PHI].T
        variation = dispersion / (alpha * self._span)
        warnings = search_warnings(best, self._states[:, steps.STEPS :: steps.BLOCK])
        for channel, score in enumerate(np.sqrt(self.units / variation)):
            warnings += trend_warnings(score, signal_name(channel, len(alpha)))
        if "tau" in best.at_bounds and best.parameters["tau"] > self._span.max():
            warnings.append(
                "First readings differ more than any hidden age explains, so tau stopped at its "
                "limit. Subtract each unit's baseline, or use adaptive-drift."
            )
        if np.any(dispersion < 1e-9 * self._rise):
            warnings.append(EXACT_READINGS)
        return warnings

    def _guess(self, kappa: Any) -> Parameters:
        """EM from the likeliest of a few hidden ages."""
        guesses = []
        for tau in (
            [self.held["tau"]] if "tau" in self.held else np.geomspace(*self._tau_bounds(), 9)
        ):
            phi = self._first_level - self._drift * (tau + self._first_age)
            guess = {"alpha": self._drift, "beta": 10.0 * self._drift, "phi": phi}
            guess = {name: self.each(values) for name, values in guess.items()}
            guesses.append({**guess, "kappa": kappa, "tau": float(tau), **self.held})
        best = max(guesses, key=self.log_likelihood)
        settled = run_em(self.family(best), self._states, weight=0.1).parameters
        return max(best, {**settled, **self.held}, key=self.log_likelihood)

    def _tau_bounds(self) -> tuple[float, float]:
        """Kept from 0, where one first reading equal to phi makes the likelihood infinite."""
        earliest = min(float(blocks[:, steps.FIRST_AGE].min()) for blocks in self._blocks)
        low = max(-earliest, 0.0) + 0.01 * float((self._span * self.units / self._steps).min())
        return low, low + 20.0 * float(self._span.max())

    def _unidentified(self, held: Parameters) -> Parameters:
        """Hold tau and phi where the first readings cannot tell what they are."""
        if any(len(lead) == 0 or _start_alike(lead) for lead in self._leads):
            held.setdefault("tau", 0.0)
        tau = held.get("tau", math.inf)
        if not any(leading_in(lead, tau).any() for lead in self._leads):
            known = [self._context.start[1]] if self._context.start else self._context.typical_level
            levels = np.broadcast_to(known or self._first_level, len(self._blocks))
            held.setdefault("phi", self.each(levels))
        return held

    def _refuse_falling(self, rises: Floats) -> None:
        for channel in np.flatnonzero(rises <= 0.0):
            raise InputError(
                f"{signal_name(int(channel), len(rises))} shows no trend towards its threshold, "
                "which gig-drift needs. Check its direction, or use adaptive-drift."
            )


def _read(blocks: Floats) -> Floats:
    return np.compress(blocks[:, steps.PHASE] == steps.RUNNING, blocks, axis=0)


def _first_levels(blocks: Floats) -> Floats:
    return blocks[:, steps.LEVEL] - blocks[:, steps.RISE]


def _start_alike(blocks: Floats) -> bool:
    scale = np.abs(blocks[:, [steps.LEVEL, steps.RISE]]).max()
    return bool(np.ptp(_first_levels(blocks)) <= 1e-9 * scale)
