"""What every family provides. A family's only inputs are rising channels and a unit's age."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from streamprog.arrays import Bools, Floats, Ints
from streamprog.compiled import Step
from streamprog.errors import InputError
from streamprog.models.service import Services

FAILED_BELOW = 1e-9
"""A unit has failed once P(level < threshold) is under this."""
FAILED_SCORE = 5.9978070150076865
"""A level this many standard deviations past the threshold is below it with `FAILED_BELOW`."""

Start = Literal["known age", "unknown age", "new unit"]


@dataclass(frozen=True)
class FamilyContext:
    """What a model tells its family besides the parameters, on the channels' rising scale."""

    thresholds: tuple[float, ...] = ()
    """One for each channel. Empty if none is known, or if the family learns its own."""
    spreads: tuple[float, ...] = ()
    """The standard deviation of each threshold; empty or zero when it is exact."""
    start: tuple[float, float] | None = None
    """A known (age, level) that every new unit starts from."""
    typical_life: float | None = None
    """How long units last, roughly: it bounds the age of a unit whose age is unknown."""
    typical_level: tuple[float, ...] = ()
    """Where each channel of a new unit usually starts, when `start` is not known."""
    service: Services | None = None

    def threshold(self, channel: int) -> float:
        """Infinite while there is none."""
        return float(self.thresholds[channel]) if self.thresholds else math.inf

    def spread(self, channel: int) -> float:
        return float(self.spreads[channel]) if self.spreads else 0.0

    def origin(self) -> tuple[float, float]:
        """The age and level of a new unit of one channel, as well as they are known."""
        age, level = self.start or (0.0, self.typical_level[0] if self.typical_level else 0.0)
        return float(age), float(level)

    def structure(self) -> dict[str, Any]:
        """The part that states depend on, for `Family.structure`."""
        return {"start": self.start and list(self.start)}

    def check_one_signal(self, family: str) -> None:
        if len(self.thresholds) > 1:
            raise InputError(f"{family} follows one signal. For several, use gig-drift.")


@dataclass(frozen=True)
class FitOptions:
    """The user's choices for a fit."""

    context: FamilyContext = FamilyContext()
    time_scale: str = "linear"
    fixed: Mapping[str, Any] = field(default_factory=dict)
    """Parameters to hold at these values."""
    options: Mapping[str, Any] = field(default_factory=dict)
    """Choices that only this family knows; it refuses the others."""
    seed: int = 0
    quick: bool = False
    """Set inside cross-validation: skip standard errors, sampling and other reporting."""
    progress: Callable[[str], None] = lambda _: None


@dataclass(frozen=True)
class Fitted:
    """A fit's result. Everything in it can be written as JSON."""

    parameters: dict[str, Any]
    converged: bool
    log_likelihood: float
    free_parameters: int
    standard_errors: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    diagnostics: dict[str, Any] = field(default_factory=dict)


class Kernels(NamedTuple):
    """A family's compiled steps, each `(state, constants, number, values) -> float`."""

    update: Step
    """Take in the reading `values` (channels, then covariates; NaN where missing) at age `number`.

    Ages rise strictly. Returns the reading's standardised prediction error, close to N(0, 1) under
    the model, or NaN if there was no prediction, as for a first reading.
    """
    crossed: Step
    """Return 1.0 if P(level < threshold) < FAILED_BELOW, else 0.0. Runs after every update."""
    tabulate: Step
    """Write the RUL distribution into `values` at resolution `number`; see `rul.tabulation`.

    Returns `table.ALREADY_WIDE` if the model's widening is not to be applied to it.
    """
    service: Step
    """At a service, at age `number`: move each channel's level by `values`, and no drift.

    It is called again, with NaN and the next reading, just before that reading's `update`. The
    reading is then to set the level afresh, since the true step was not the usual one.
    """


class Condition(NamedTuple):
    """The level and drift of many units, each on the channel that is likeliest to fail."""

    channel: Ints
    level: Floats
    """NaN while the state has no usable reading."""
    threshold: Floats
    drift: Floats
    """The unit's expected rise per unit of age, now."""
    fleet_drift: Floats
    """The same for an average unit of that age."""
    healthy: Bools
    """True before onset."""

    @classmethod
    def degrading(
        cls, level: Floats, threshold: ArrayLike, drift: Floats, fleet_drift: ArrayLike
    ) -> "Condition":
        """For units past any onset, on the first channel. A single number serves all units."""
        threshold, fleet_drift = np.full(len(level), threshold), np.full(len(level), fleet_drift)
        channel, healthy = np.zeros(len(level), np.int64), np.zeros(len(level), bool)
        return cls(channel, level, threshold, drift, fleet_drift, healthy)


class Simulated(NamedTuple):
    """One unit drawn from the model."""

    values: Floats
    """Its readings at the ages asked for, one row each."""
    failed_at: float
    """The age of its true first passage, however late; inf if it never fails."""


class Family(ABC):
    """A degradation model with its population parameters. Immutable.

    A unit's state is a float64 vector that leaves out the prior wherever the mathematics allows.
    Methods that take `states` take a matrix of them, whose rows need not be adjacent in memory.
    Fitting is not here, but in the module that `models.registry` names for the family.
    """

    name: ClassVar[str]
    covariates: ClassVar[int] = 0
    time_scales: ClassVar[tuple[str, ...]] = ("linear",)
    multichannel: ClassVar[bool] = False
    learns_threshold: ClassVar[bool] = False
    """True if the threshold is among the parameters, and so not in the `FamilyContext`."""
    models_services: ClassVar[bool] = False
    """True if it fits the steps at services itself, and puts future ones into its RUL."""
    rate_parameters: ClassVar[Mapping[str, tuple[float, float]]] = MappingProxyType({})
    """For `shifted`: each parameter of the rate's prior, and the powers of its two factors."""

    inner: "Family | None" = None
    """In a two-stage model, the family of the stage after onset."""
    context: FamilyContext
    kernels: Kernels
    parameters: dict[str, Any]
    channels: int
    constants: Floats
    """The parameters and the context, packed for the kernels."""

    @abstractmethod
    def __init__(self, parameters: Mapping[str, Any], context: FamilyContext) -> None:
        """Check the parameters; raise pydantic's ValidationError or InputError if they are bad."""

    @abstractmethod
    def structure(self) -> dict[str, Any]:
        """The values that states depend on. States stay exact while these do not change."""

    @abstractmethod
    def initial_state(self, start: Start) -> Floats:
        """The state before any reading.

        At an "unknown age", ages count from the first reading. The RUL of a "new unit" is its life.
        """

    @abstractmethod
    def condition(self, states: Floats) -> Condition: ...

    @abstractmethod
    def log_likelihood(self, states: Floats) -> Floats:
        """Each unit's log marginal likelihood."""

    @abstractmethod
    def posterior(self, state: Floats) -> dict[str, Any]:
        """The posterior's moments by name."""

    @abstractmethod
    def forecast(self, state: Floats, horizons: Floats, probabilities: Floats) -> Floats:
        """Quantiles of the true level ahead, indexed [channel, horizon, probability]."""

    @abstractmethod
    def simulate(self, ages: Floats, generator: np.random.Generator) -> Simulated: ...

    def shifted(self, rate: float, spread: float, onset: float) -> "Family":
        """The family of units that wear `rate` times as fast, on the same states.

        Their rates' relative spread is `spread` times the fleet's, and their ages at onset `onset`
        times.
        """
        moved = {
            name: (np.array(self.parameters[name]) * rate**of_rate * spread**of_spread).tolist()
            for name, (of_rate, of_spread) in self.rate_parameters.items()
        }
        return type(self)(self.parameters | moved, self.context)

    def unwrapped(self, states: Floats) -> "tuple[Family, Floats]":
        """The family and its states, without what future services add to them."""
        return self, states

    def with_covariate_mean(self, mean: float) -> "Family":
        """The same family in a future where the covariate settles about `mean`."""
        raise InputError(f"{self.name} has no covariate to move. Fit ou-covariate for a what-if.")
