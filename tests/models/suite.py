"""What the shared suite runs on: `EXAMPLES` in examples/<family>.py, for each registered family."""

from dataclasses import dataclass, field
from functools import cached_property
from importlib import import_module
from importlib.util import find_spec

import numpy as np
import pytest

from streamprog.engine.model import Model
from streamprog.models.family import FamilyContext, FitOptions
from streamprog.models.inference.packed import Packed
from streamprog.models.registry import FAMILIES, LIFETIME, fit_family
from streamprog.readings.history import History

PROBABILITIES = [0.05, 0.5, 0.95]
WEARING = [name for name in FAMILIES if name != LIFETIME]
"""`lifetime` follows no signal, so it has a suite of its own."""


@dataclass(frozen=True)
class Example:
    """A population whose units nearly all fail. A family's first example gets the slow checks."""

    name: str
    document: dict
    """The model file, with rising signals and no stage."""
    ages: np.ndarray
    """When units are read: up to about a typical life."""
    recovered: dict = field(default_factory=dict)
    """Parameters that a fit of `units` units finds, each with its relative tolerance."""
    refitted: dict = field(default_factory=dict)
    """Other values for parameters that a refit from states brings back, within `recovered`."""
    units: int = 200
    options: dict = field(default_factory=dict)
    """The family's own options for a fit."""
    density_tolerance: float = 1e-6
    """How far a reading's log density may be from the one in densities.py."""

    @cached_property
    def model(self):
        return Model({"format": 1, **self.document})

    @property
    def family(self):
        return self.model.family

    @cached_property
    def fleet(self):
        """Whole histories of `units` simulated units, and their true ages at failure."""
        return self.simulate(self.units)

    def simulate(self, units, seed=0):
        generator = np.random.default_rng(seed)
        draws = [self.family.simulate(self.ages, generator) for _ in range(units)]
        histories = [
            History(str(unit), self.ages, values, failed if failed <= self.ages[-1] else None)
            for unit, (values, failed) in enumerate(draws)
        ]
        return histories, np.array([draw.failed_at for draw in draws])

    def survivors(self, units, seed=0):
        """Units stopped at a random reading that they lived to see: their states and true RULs."""
        histories, lives = self.simulate(units, seed)
        stops = np.random.default_rng(seed).integers(1, len(self.ages) + 1, units)
        left = lives - self.ages[stops - 1]
        cut = [first(history, stop) for history, stop in zip(histories, stops, strict=True)]
        return self.states(cut)[left > 0], left[left > 0]

    def states(self, histories):
        return Packed(histories).states(self.family)

    def fit(self, histories, **choices):
        start = self.document.get("start")
        options = {
            "context": FamilyContext(start=start and (start["time"], start["level"])),
            "time_scale": self.document["parameters"].get("time_scale", "linear"),
            "options": self.options,
            "quick": True,
        }
        return fit_family(type(self.family), histories, FitOptions(**options | choices))


def first(history, readings):
    return History(history.unit, history.ages[:readings], history.values[:readings])


def examples_of(family):
    module = f"tests.models.examples.{family.replace('-', '_')}"
    return import_module(module).EXAMPLES if find_spec(module) else []


def over_examples(*, limit=None, having=None, families=WEARING):
    """Run a test on each family's examples: its first `limit`, or those `having` a field."""
    chosen = [
        pytest.param(example, id=f"{family}-{example.name}")
        for family in families
        for example in examples_of(family)[:limit]
        if having is None or getattr(example, having)
    ]
    return pytest.mark.parametrize("example", chosen)
