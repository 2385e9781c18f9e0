"""The `unit-curve` family behind the interface that all families share."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from streamprog.arrays import Floats
from streamprog.errors import InputError
from streamprog.models.families.unit_curve import fit, reports
from streamprog.models.families.unit_curve.layout import AGE_UNKNOWN, pack, state_size
from streamprog.models.families.unit_curve.parameters import Curves, Parameters
from streamprog.models.families.unit_curve.passage import crossed, tabulate
from streamprog.models.families.unit_curve.population import Population, Thresholds
from streamprog.models.families.unit_curve.posterior import EXHAUSTIVE, Mixtures, mixtures
from streamprog.models.families.unit_curve.simulation import simulate
from streamprog.models.families.unit_curve.state import update
from streamprog.models.family import (
    Condition,
    Family,
    FamilyContext,
    FitOptions,
    Fitted,
    Kernels,
    Simulated,
)
from streamprog.readings.history import History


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
    kernels = Kernels(update, crossed, tabulate)

    def __init__(self, parameters: Mapping[str, Any], setting: FamilyContext) -> None:
        checked = Parameters.model_validate(parameters)
        self.parameters = checked.model_dump(mode="json", exclude_none=True)
        self.channels = checked.channels or len(checked.noise)
        fit.check_threshold(setting, self.channels)
        self._as_written = Population.read(checked)
        self._known_age = _with_threshold(checked, setting)
        self._unknown_age = _with_threshold(
            checked.unknown_age or checked, setting
        ).at_unknown_age()
        self.constants = pack(self._known_age, self._unknown_age)

    @classmethod
    def fit(cls, histories: Sequence[History], options: FitOptions) -> Fitted:
        return fit.fit(cls, histories, options)

    def refit(self, states: Floats) -> Fitted:
        return fit.refit(self._as_written, self.parameters, states)

    def structure(self) -> dict[str, Any]:
        grids = {"known_age": self._known_age.grid, "unknown_age": self._unknown_age.grid}
        return {key: asdict(grid) | {"rates": list(grid.rates)} for key, grid in grids.items()}

    def initial_state(self, age_known: bool = True) -> Floats:
        state = np.zeros(max(state_size(self._known_age.grid), state_size(self._unknown_age.grid)))
        state[AGE_UNKNOWN] = not age_known
        return state

    def new_unit_state(self) -> Floats:
        return self.initial_state()

    def condition(self, states: Floats) -> Condition:
        columns = np.empty((4, len(states)))
        for unknown, population in enumerate((self._known_age, self._unknown_age)):
            rows = np.flatnonzero(states[:, AGE_UNKNOWN] == unknown)
            if len(rows):
                chunks = mixtures(states[rows], self.constants, reports.CONDITION_DEPTH)
                parts = [reports.condition(chunk, population) for chunk in chunks]
                columns[:, rows] = np.hstack(parts)
        level, threshold, drift, fleet_drift = columns
        channel = np.zeros(len(states), dtype=np.int64)
        return Condition(channel, level, threshold, drift, fleet_drift, channel.astype(bool))

    def log_likelihood(self, states: Floats) -> Floats:
        chunks = mixtures(states, self.constants, EXHAUSTIVE)
        return np.concatenate([np.empty(0), *(chunk.log_likelihoods for chunk in chunks)])

    def posterior(self, state: Floats) -> dict[str, Any]:
        return reports.posterior(*self._mixture(state), self.constants)

    def log_predictive(self, state: Floats, age: float, values: Floats) -> float:
        states = np.array([state, state], dtype=np.float64)
        update(states[1], self.constants, float(age), np.array(values, dtype=np.float64))
        before, after = self.log_likelihood(states)
        return float(after - before)

    def forecast(self, state: Floats, horizons: Floats, probabilities: Floats) -> Floats:
        """With several channels, each row is the index: no single channel has a threshold."""
        index = reports.forecast(*self._mixture(state), horizons, probabilities)
        return np.repeat(index[None], self.channels, axis=0)

    def simulate(self, ages: Floats, generator: np.random.Generator) -> Simulated:
        return simulate(self._known_age, self.channels, np.asarray(ages, np.float64), generator)

    def _mixture(self, state: Floats) -> tuple[Mixtures, Population]:
        population = self._unknown_age if state[AGE_UNKNOWN] else self._known_age
        return next(mixtures(np.asarray(state)[None], self.constants, EXHAUSTIVE)), population


def _with_threshold(curves: Curves, setting: FamilyContext) -> Population:
    population = Population.read(curves)
    if setting.thresholds:
        given = Thresholds.given(len(curves.modes), setting.threshold(0), setting.spread(0))
        return replace(population, thresholds=given)
    if population.thresholds is None:
        raise InputError('unit-curve needs a "threshold": the model\'s, or one in every mode.')
    return population
