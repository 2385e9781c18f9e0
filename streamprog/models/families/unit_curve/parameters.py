"""The family's parameters as a model file holds them, and the options of its fit."""

from typing import Annotated, Self

import numpy as np
from pydantic import Field, PositiveFloat, model_validator

from streamprog.validation import Schema

MAX_CHANNELS = 8
MAX_MODES = 12
MAX_NODES = 256

Shape = Annotated[float, Field(ge=0.25, le=4)]
Wander = Annotated[float, Field(ge=0)]


class Mode(Schema):
    """One normal component of the population, with the rule by which its units fail."""

    share: PositiveFloat
    mean: list[float]
    """Of the log rate, then each channel's starting level, then each channel's amplitude."""
    covariance: list[list[float]]
    index: list[float] | None = None
    """The channels' weights in the index that fails. A single channel is its own index."""
    threshold: float | None = None
    threshold_sd: Annotated[float, Field(ge=0)] = 0.0


class Curves(Schema):
    """Channels follow start + amplitude * (exp((rate * age)^shape) - 1), with noise and wander."""

    shape: Shape = 1.0
    wander: Wander = 0.0
    """The variance of a Brownian term per unit of age, as a multiple of the noise's."""
    rates: tuple[PositiveFloat, PositiveFloat]
    """The lowest and the highest rate that a unit may have."""
    nodes: Annotated[int, Field(ge=2, le=MAX_NODES)] = 64
    noise: Annotated[list[PositiveFloat], Field(min_length=1, max_length=MAX_CHANNELS)]
    """The variance of a reading, for each channel that is used."""
    modes: Annotated[list[Mode], Field(min_length=1, max_length=MAX_MODES)]

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.rates[0] >= self.rates[1]:
            raise ValueError("rates must be the lowest rate and then a higher one")
        for number, mode in enumerate(self.modes):
            if fault := _fault(mode, len(self.noise)):
                raise ValueError(f"modes[{number}]: {fault}")
        return self


class UnitCurveParameters(Curves):
    """The `parameters` of a model file."""

    channels: Annotated[int, Field(ge=1, le=256)] | None = None
    """How many channels a reading has, if more than the leading ones that are used."""
    unknown_age: Curves | None = None
    """The same fleet with shape 1, the only shape that looks alike from any starting age."""

    @model_validator(mode="after")
    def _serves_unknown_ages(self) -> Self:
        fallback = self.unknown_age or self
        if fallback.shape != 1:
            raise ValueError(
                'a shape other than 1 needs "unknown_age": the same fleet with shape 1'
            )
        if len(fallback.noise) != len(self.noise):
            raise ValueError('"unknown_age" must use as many channels as the rest')
        if self.channels is not None and self.channels < len(self.noise):
            raise ValueError('"noise" lists more than "channels"')
        return self


class SizeOptions(Schema):
    """The `[options]` of a spec. What is left out is chosen on the training units."""

    channels: Annotated[int, Field(ge=1, le=MAX_CHANNELS)] | None = None
    modes: Annotated[int, Field(ge=1, le=MAX_MODES)] | None = None


class Fixed(Schema):
    """The `[fixed]` of a spec."""

    shape: Shape | None = None
    wander: Wander | None = None


def _fault(mode: Mode, channels: int) -> str | None:
    size = 1 + 2 * channels
    if len(mode.mean) != size or [len(row) for row in mode.covariance] != [size] * size:
        return f"{channels} channel(s) need a mean of {size} numbers and a covariance to match"
    if len(mode.index or [1.0]) != channels:
        return f"the index needs {channels} weight(s), one a channel"
    covariance = np.array(mode.covariance)
    if covariance[0, 0] <= 0 or np.any(np.diag(covariance) < 0):
        return "variances cannot be negative, and that of the log rate must be positive"
    scales = np.sqrt(np.where(np.diag(covariance) > 0, np.diag(covariance), 1.0))
    correlation = covariance / np.outer(scales, scales)
    if not np.allclose(correlation, correlation.T) or np.linalg.eigvalsh(correlation)[0] < -1e-8:
        return "the covariance must be symmetric and positive semi-definite"
    return None
