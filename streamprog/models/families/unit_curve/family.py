"""The `unit-curve` family behind the interface that all families share."""

import copy
import math
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from streamprog.arrays import Floats
from streamprog.errors import InputError
from streamprog.models.families.unit_curve import reports
from streamprog.models.families.unit_curve.layout import STATE, pack, state_size
from streamprog.models.families.unit_curve.parameters import Curves, UnitCurveParameters
from streamprog.models.families.unit_curve.passage import crossed, tabulate
from streamprog.models.families.unit_curve.population import Population, Thresholds
from streamprog.models.families.unit_curve.posterior import EXHAUSTIVE, Mixtures, mixtures
from streamprog.models.families.unit_curve.simulation import simulate
from streamprog.models.families.unit_curve.state import service, update
from streamprog.models.family import Condition, Family, FamilyContext, Kernels, Simulated, Start


class UnitCurve(Family):
    """Several channels, and for each unit a curve of its own.

    A unit's channels follow `start + amplitude * (exp((rate * age)^shape) - 1)`, with reading
    noise and an optional Brownian wander. Over the fleet, (log rate, starts, amplitudes) is a
    mixture of normals, and the units of each mode fail when an index of the channels reaches a
    threshold. With several channels, the level that is reported is that index, scaled to run from
    about 0 for a new unit to 1 at failure.
    """

    name = "unit-curve"
    multichannel = True
    learns_threshold = True
    kernels = Kernels(update, crossed, tabulate, service)

    def __init__(self, parameters: Mapping[str, Any], context: FamilyContext) -> None:
        checked = UnitCurveParameters.model_validate(parameters)
        self.parameters = checked.model_dump(mode="json", exclude_none=True)
        self.channels = checked.channels or len(checked.noise)
        check_threshold(context, self.channels)
        self.context = context
        self._known_age = _with_threshold(checked, context)
        fallback = _with_threshold(checked.unknown_age or checked, context)
        self._unknown_age = fallback.at_unknown_age()
        self.constants = pack(self._known_age, self._unknown_age)

    def structure(self) -> dict[str, Any]:
        grids = {"known_age": self._known_age.grid, "unknown_age": self._unknown_age.grid}
        return {key: asdict(grid) | {"rates": list(grid.rates)} for key, grid in grids.items()}

    def shifted(self, rate: float, spread: float, onset: float) -> "UnitCurve":
        parameters = copy.deepcopy(self.parameters)
        for curves in filter(None, [parameters, parameters.get("unknown_age")]):
            for mode in curves["modes"]:
                mode["mean"][0] += math.log(rate)
                scales = np.r_[spread, np.ones(len(mode["mean"]) - 1)]
                mode["covariance"] = (np.outer(scales, scales) * mode["covariance"]).tolist()
        return UnitCurve(parameters, self.context)

    def initial_state(self, start: Start) -> Floats:
        state = np.zeros(max(state_size(self._known_age.grid), state_size(self._unknown_age.grid)))
        state[STATE.age_unknown] = start == "unknown age"
        return state

    def condition(self, states: Floats) -> Condition:
        columns = np.empty((4, len(states)))
        for unknown, population in enumerate((self._known_age, self._unknown_age)):
            rows = np.flatnonzero(states[:, STATE.age_unknown] == unknown)
            if len(rows):
                chunks = mixtures(states[rows], self.constants, reports.CONDITION_DEPTH)
                parts = [reports.condition(chunk, population) for chunk in chunks]
                columns[:, rows] = np.hstack(parts)
        return Condition.degrading(*columns)

    def log_likelihood(self, states: Floats) -> Floats:
        chunks = mixtures(states, self.constants, EXHAUSTIVE)
        return np.concatenate([np.empty(0), *(chunk.log_likelihoods for chunk in chunks)])

    def posterior(self, state: Floats) -> dict[str, Any]:
        return reports.posterior(*self._mixture(state), self.constants)

    def forecast(self, state: Floats, horizons: Floats, probabilities: Floats) -> Floats:
        """With several channels, each row is the index: no single channel has a threshold."""
        index = reports.forecast(*self._mixture(state), horizons, probabilities)
        return np.repeat(index[None], self.channels, axis=0)

    def simulate(self, ages: Floats, generator: np.random.Generator) -> Simulated:
        return simulate(self._known_age, self.channels, np.asarray(ages, np.float64), generator)

    def _mixture(self, state: Floats) -> tuple[Mixtures, Population]:
        population = self._unknown_age if state[STATE.age_unknown] else self._known_age
        return next(mixtures(np.asarray(state)[None], self.constants, EXHAUSTIVE)), population


def check_threshold(context: FamilyContext, channels: int) -> None:
    if context.thresholds and channels > 1:
        raise InputError(
            f"unit-curve fails by one index of its {channels} channels, so it cannot use a "
            "threshold for each. Drop the thresholds to have one learnt, or use a single signal."
        )


def _with_threshold(curves: Curves, context: FamilyContext) -> Population:
    population = Population.read(curves)
    if context.thresholds:
        given = Thresholds.given(len(curves.modes), context.threshold(0), context.spread(0))
        return replace(population, thresholds=given)
    if population.thresholds is None:
        raise InputError('unit-curve needs a "threshold": the model\'s, or one in every mode.')
    return population
