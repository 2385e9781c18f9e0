"""Fitting gig-drift. Its states hold no parameter, so one pass over the readings serves."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from streamprog.arrays import Floats
from streamprog.errors import InputError
from streamprog.models.families.gig_drift import em, steps
from streamprog.models.families.gig_drift.em import MAX_BETA_RATIO
from streamprog.models.families.gig_drift.family import NAMES, GigDrift
from streamprog.models.families.gig_drift.steps import CONST, STATE
from streamprog.models.family import FitOptions, Fitted
from streamprog.models.inference import fit_checks as checks
from streamprog.models.inference.estimation import Axis, Maximum, Parameters, Search
from streamprog.models.inference.likelihood_fit import LikelihoodFit
from streamprog.models.inference.packed import Packed
from streamprog.models.wiener.steps import RUNNING
from streamprog.readings.history import History


def fit(kind: type[GigDrift], histories: Sequence[History], options: FitOptions) -> Fitted:
    checks.check_options(kind, options, NAMES)
    return _Fit(checks.usable_histories(kind, histories, options), options).run(options.quick)


def refit(family: GigDrift, states: Floats) -> Fitted:
    return em.run_em(family, states, checks.PRIOR_UNITS)


class _Fit(LikelihoodFit[GigDrift]):
    """Its arrays have one entry a channel."""

    def __init__(self, histories: list[History], options: FitOptions) -> None:
        channels = histories[0].values.shape[1]
        context = replace(options.context, thresholds=(math.inf,) * channels, spreads=())
        super().__init__(GigDrift, context, "beta")
        blank = self.family({"alpha": 1.0, "beta": 1.0, "kappa": 1.0, **options.fixed})
        packed = Packed(histories)
        self._states, self.warnings = packed.states(blank), checks.noise_warnings(packed)
        self._blocks = em.by_channel(self._states)
        sums = np.array([blocks.sum(axis=0) for blocks in self._blocks]).T
        self._refuse_falling(sums[STATE.rise])
        self.units = np.array([np.count_nonzero(b[:, STATE.steps]) for b in self._blocks])
        self._steps, self._drift = sums[STATE.steps], sums[STATE.rise] / sums[STATE.span]
        self._span = sums[STATE.span] / self.units
        spare = np.maximum(self._steps - self.units, 1.0)
        self._scatter = sums[STATE.scatter] / spare / self._drift
        self._rise = self._drift * self._span + self._scatter
        self._leads = [blocks[em.counts_from_phi(blocks, math.inf)] for blocks in self._blocks]
        read = [blocks[blocks[:, STATE.phase] == RUNNING] for blocks in self._blocks]
        firsts = [lead if len(lead) else rest for lead, rest in zip(self._leads, read, strict=True)]
        self._first_level = np.array([em.first_levels(blocks).mean() for blocks in firsts])
        self._first_age = np.array([blocks[:, STATE.first_age].mean() for blocks in firsts])
        self.held = self._unidentified(dict(options.fixed))

    def log_likelihood(self, parameters: Parameters) -> float:
        return float(self.family(parameters).log_likelihood(self._states).sum())

    def maximise(self) -> Maximum:
        """Channels share kappa, as in the paper, unless BIC finds that they differ.

        Its square is in the signal's units, so channels of different kinds cannot share it.
        """
        kappa = np.sqrt(np.where(self._scatter > 0.0, self._scatter, 1e-3 * self._rise))
        kappa = np.maximum(kappa, 1e-5 * np.sqrt(self._rise))
        kappas = [float(kappa.max())]
        if len(kappa) > 1 and "kappa" not in self.held:
            kappas.append(kappa.tolist())
        maxima = [self.search(self._guess(start), self.held).maximise() for start in kappas]
        penalty = 0.5 * math.log(self._steps.sum())
        return max(maxima, key=lambda it: it.log_likelihood - penalty * it.search.free_parameters)

    def search(self, start: Parameters, held: Parameters) -> Search:
        shared = not isinstance(start["kappa"], list)
        root_rise = math.sqrt(self._rise.max()) if shared else np.sqrt(self._rise)

        def phi(offset: Any, known: Parameters) -> Any:
            # Only the level at the first readings is well determined, so the search moves that.
            lead = np.multiply(known["alpha"], known["tau"] + self._first_age)
            return np.squeeze(self._first_level + offset * self._rise - lead)

        offset = np.squeeze((np.array(start["phi"]) - phi(0.0, start)) / self._rise)[()]
        axes = [
            Axis.relative("alpha", start, lambda _: np.squeeze(self._drift), 1e-3, 1e6),
            Axis.relative("beta", start, lambda known: known["alpha"], 1e-2, MAX_BETA_RATIO),
            Axis.relative("kappa", start, lambda _: root_rise, 1e-6, 1e3),
            Axis.log("tau", start["tau"], *self._tau_bounds()),
            Axis("phi", offset, -1e6, 1e6, phi),
        ]
        return Search(self.log_likelihood, axes, held)

    def with_least_spread(self, best: Maximum) -> tuple[Maximum, int] | None:
        alpha, _, dispersion = self.family(best.parameters).table[:, : CONST.phi].T
        errors = np.sqrt(dispersion * alpha / self._span)
        spreads = np.array(list(map(checks.least_spread, self.units, alpha, errors)))
        cap = alpha / np.maximum((spreads / alpha) ** 2, 0.5 / MAX_BETA_RATIO)
        if not np.any(best.parameters["beta"] > cap):
            return None
        held = self.held | {"beta": em.written(np.minimum(best.parameters["beta"], cap))}
        return self.search(best.parameters, held).maximise(), int(self.units.min())

    def warnings_at(self, best: Maximum) -> list[str]:
        alpha, _, dispersion = self.family(best.parameters).table[:, : CONST.phi].T
        variation = dispersion / (alpha * self._span)
        warnings = checks.search_warnings(best, self._states[:, STATE.steps :: steps.BLOCK])
        for channel, score in enumerate(np.sqrt(self.units / variation)):
            warnings += checks.trend_warnings(score, checks.signal_name(channel, len(alpha)))
        if "tau" in best.at_bounds and best.parameters["tau"] > self._span.max():
            warnings.append(
                "First readings differ more than any hidden age explains, so tau stopped at its "
                "limit. Subtract each unit's baseline, or use adaptive-drift."
            )
        if np.any(dispersion < 1e-9 * self._rise):
            warnings.append(checks.EXACT_READINGS)
        return warnings

    def _guess(self, kappa: Any) -> Parameters:
        """EM from the likeliest of a few hidden ages."""
        taus = [self.held["tau"]] if "tau" in self.held else np.geomspace(*self._tau_bounds(), 9)
        guesses = []
        for tau in taus:
            phi = self._first_level - self._drift * (tau + self._first_age)
            guess = {"alpha": self._drift, "beta": 10.0 * self._drift, "phi": phi}
            guess = {name: em.written(values) for name, values in guess.items()}
            guesses.append({**guess, "kappa": kappa, "tau": float(tau), **self.held})
        best = max(guesses, key=self.log_likelihood)
        refined = em.run_em(self.family(best), self._states, weight=0.1).parameters
        return max(best, {**refined, **self.held}, key=self.log_likelihood)

    def _tau_bounds(self) -> tuple[float, float]:
        """Kept from 0, where one first reading equal to phi makes the likelihood infinite."""
        earliest = min(float(blocks[:, STATE.first_age].min()) for blocks in self._blocks)
        low = max(-earliest, 0.0) + 0.01 * float((self._span * self.units / self._steps).min())
        return low, low + 20.0 * float(self._span.max())

    def _unidentified(self, held: Parameters) -> Parameters:
        """Hold tau and phi where the first readings cannot tell what they are."""
        if any(len(lead) == 0 or _start_alike(lead) for lead in self._leads):
            held.setdefault("tau", 0.0)
        tau = held.get("tau", math.inf)
        if not any(em.counts_from_phi(lead, tau).any() for lead in self._leads):
            known = [self.context.start[1]] if self.context.start else self.context.typical_level
            levels = np.broadcast_to(known or self._first_level, len(self._blocks))
            held.setdefault("phi", em.written(levels))
        return held

    def _refuse_falling(self, rises: Floats) -> None:
        for channel in np.flatnonzero(rises <= 0.0):
            raise InputError(
                f"{checks.signal_name(int(channel), len(rises))} shows no trend towards its "
                "threshold, which gig-drift needs. Check its direction, or use adaptive-drift."
            )


def _start_alike(blocks: Floats) -> bool:
    scale = np.abs(blocks[:, [STATE.level, STATE.rise]]).max()
    return bool(np.ptp(em.first_levels(blocks)) <= 1e-9 * scale)
