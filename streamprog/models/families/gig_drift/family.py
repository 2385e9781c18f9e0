"""A drift of the unit's own from an inverse Gaussian, after an unseen age (Yan et al. 2023)."""

import math
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import numpy as np
from pydantic import NonNegativeFloat, PositiveFloat

from streamprog.arrays import Floats
from streamprog.compiled import address_of
from streamprog.errors import InputError
from streamprog.models.cores import for_each_state
from streamprog.models.families.gig_drift import passage, steps
from streamprog.models.families.gig_drift.gig import Gig, log_weight, moment, support
from streamprog.models.families.gig_drift.steps import BLOCK, CONST, STATE
from streamprog.models.family import Condition, Family, FamilyContext, Kernels, Simulated, Start
from streamprog.models.inference.paths import simulate_path
from streamprog.models.rul.mixture import mixture_quantiles
from streamprog.models.wiener.steps import AT_START, RUNNING
from streamprog.validation import Schema, validated


class GigDriftParameters(Schema):
    """A list holds one value for each channel; a single number serves them all."""

    alpha: PositiveFloat | list[PositiveFloat]
    beta: PositiveFloat | list[PositiveFloat]
    kappa: PositiveFloat | list[PositiveFloat]
    phi: float | list[float] = 0.0
    tau: NonNegativeFloat = 0.0


NAMES = tuple(GigDriftParameters.model_fields)


class GigDrift(Family):
    """level = phi + drift * (tau + t) + kappa * sqrt(drift) * B(tau + t), read exactly.

    Each channel of each unit draws its drift from an inverse Gaussian with mean alpha and variance
    alpha ** 3 / beta. The unit fails when its first channel does.
    """

    name = "gig-drift"
    rate_parameters = MappingProxyType({"alpha": (1, 0), "beta": (1, -2)})
    multichannel = True

    def __init__(self, parameters: Mapping[str, Any], context: FamilyContext) -> None:
        place = f"the parameters of {self.name}"
        self.parameters = validated(GigDriftParameters, parameters, place).model_dump()
        self.context, self.channels = context, _count_channels(self.parameters, context)
        self.table = table = np.zeros((self.channels, BLOCK))
        """The constants, one row for each channel."""
        for column, name in enumerate(NAMES):
            table[:, column] = self.parameters[name]
        table[:, CONST.dispersion] **= 2
        table[:, CONST.threshold] = context.thresholds or math.inf
        table[:, CONST.spread] = context.spreads or 0.0
        if not 1e-100 < table[:, : CONST.phi].min() <= table[:, : CONST.phi].max() < 1e100:
            raise InputError(f"{place} are too large or small to compute with. Check their units.")
        if self.channels > 1:
            table[:, CONST.tabulate] = address_of(passage.tabulate)
        self.constants = table.reshape(-1)
        tabulate = passage.tabulate if self.channels == 1 else passage.tabulate_first
        self.kernels = Kernels(steps.update, steps.crossed, tabulate, steps.service)

    def structure(self) -> dict[str, Any]:
        return {"channels": self.channels} | self.context.structure()

    def initial_state(self, start: Start) -> Floats:
        blocks, age_known = np.zeros((self.channels, BLOCK)), start != "unknown age"
        if age_known and self.context.start is not None:
            blocks[:, [STATE.age, STATE.level, STATE.phase]] = *self.context.start, AT_START
        elif age_known:
            blocks[:, STATE.from_phi] = 1.0
        return blocks.reshape(-1)

    def condition(self, states: Floats) -> Condition:
        channel = np.zeros(len(states), np.int64)
        if self.channels > 1:
            channel[:] = for_each_state(passage.fill_likeliest, states, self.constants, 1)[0]
        level, drift = np.empty((2, len(states)))
        for index, constants in enumerate(self.table):
            chosen = channel == index
            blocks = states[chosen, index * BLOCK : (index + 1) * BLOCK]
            read = blocks[:, STATE.phase] == RUNNING
            level[chosen] = np.where(read, blocks[:, STATE.level], np.nan)
            drift[chosen] = for_each_state(passage.fill_drift, blocks, constants, 1)[0]
        threshold, fleet_drift = self.table[:, [CONST.threshold, CONST.alpha]][channel].T
        return Condition.degrading(level, threshold, drift, fleet_drift)._replace(channel=channel)

    def log_likelihood(self, states: Floats) -> Floats:
        each = for_each_state(steps.fill_log_likelihood, states, self.constants, self.channels)
        summed: Floats = each.sum(axis=0)
        return summed

    def posterior(self, state: Floats) -> dict[str, Any]:
        blocks = np.array(state).reshape(-1, BLOCK)
        gigs = list(map(steps.posterior, blocks, self.table))
        moments = {
            "drift_mean": [moment(gig, 1.0) for gig in gigs],
            "drift_var": [_variance(gig) for gig in gigs],
            "inverse_drift_mean": [moment(gig, -1.0) for gig in gigs],
            "level_mean": [level for level, _ in map(passage.last_known, blocks, self.table)],
        }
        return moments if self.channels > 1 else {name: one for name, (one,) in moments.items()}

    def forecast(self, state: Floats, horizons: Floats, probabilities: Floats) -> Floats:
        state, bands = np.array(state), []
        for at in range(0, len(state), BLOCK):
            block, constants = state[at:], self.constants[at:]
            level, unseen = passage.last_known(block, constants)
            elapsed = np.asarray(horizons) + unseen + passage.unread_for(state, at)
            drifts, weights = _nodes(steps.posterior(block, constants), 16.0)
            rises = elapsed[:, None] * drifts
            spreads = np.sqrt(constants[CONST.dispersion] * rises)
            bands.append(mixture_quantiles(weights, level + rises, spreads, np.inf, probabilities))
        return np.array(bands)

    def simulate(self, ages: Floats, generator: np.random.Generator) -> Simulated:
        paths, lives = zip(
            *(self._channel(row, ages, generator) for row in self.table), strict=True
        )
        return Simulated(np.column_stack(paths), min(lives))

    def _channel(
        self, constants: Floats, ages: Floats, generator: np.random.Generator
    ) -> tuple[Floats, float]:
        alpha, beta, dispersion, phi, tau, threshold, spread = constants[: CONST.spread + 1]
        born, level = self.context.start or (-tau, phi)
        drift = generator.wald(alpha, beta)
        distance = threshold + spread * generator.standard_normal() - level
        scale = (distance if 0.0 < distance < math.inf else dispersion) / drift
        rise, life = simulate_path(
            ages - born, lambda t: drift * t, dispersion * drift, distance, scale, generator
        )
        return level + rise, born + life


def _count_channels(parameters: dict[str, Any], context: FamilyContext) -> int:
    lengths = {name: len(value) for name, value in parameters.items() if isinstance(value, list)}
    channels = len(context.thresholds) or max([1, *lengths.values()])
    for name, length in lengths.items():
        if length != channels:
            raise InputError(
                f'the parameter "{name}" has {length} values, but the model has {channels} '
                "signal(s). Give one for each signal, or a single number for all."
            )
    return channels


def _nodes(gig: Gig, depth: float) -> tuple[Floats, Floats]:
    """Drifts and their weights."""
    offsets = np.linspace(*support(gig, depth), 400)
    weights = np.exp([log_weight(gig, offset) for offset in offsets])
    return gig.mode * np.exp(offsets), weights / weights.sum()


def _variance(gig: Gig) -> float:
    """From nodes: a difference of Bessel ratios has no digits left after a long history."""
    drifts, weights = _nodes(gig, 60.0)
    return float(weights @ (drifts - weights @ drifts) ** 2)
