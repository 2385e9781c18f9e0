"""What a service, such as turning a wheel or washing an engine, does to a unit's level."""

from typing import NamedTuple

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat

from streamprog.arrays import Floats
from streamprog.errors import InputError
from streamprog.validation import Schema


class Services(NamedTuple):
    """A model's services as its family sees them, on the channels' rising scale."""

    steps: tuple[float, ...]
    step_spreads: tuple[float, ...]
    every: float | None
    """None if the RUL leaves future services out."""
    spread: float
    unit_spread: float = 0.0


class ServiceDocument(Schema):
    """The `service` key of a model file, and the `[service]` table of a spec."""

    step: float | list[float] = 0.0
    """The usual change of each channel, with the sign that the user sees."""
    step_sd: NonNegativeFloat | list[NonNegativeFloat] = 0.0
    every: PositiveFloat | None = None
    """The usual interval."""
    spread: float = Field(0.0, ge=0.0, le=2.0)
    """The standard deviation of a unit's intervals, over their mean."""
    unit_spread: float = Field(0.0, ge=0.0, le=2.0)
    """The same for the usual intervals of different units. Above 0, each unit learns its own."""
    future: bool = True
    """False gives the RUL if nothing more is done."""

    def on_channels(self, signs: Floats) -> Services:
        if {np.size(self.step), np.size(self.step_sd)} - {1, len(signs)}:
            raise InputError(
                f'service: "step" and "step_sd" need one number, or one for each of the '
                f"{len(signs)} channel(s)."
            )
        steps, spreads = signs * self.step, np.abs(signs) * self.step_sd
        every = self.every if self.future else None
        return Services(
            tuple(steps.tolist()), tuple(spreads.tolist()), every, self.spread, self.unit_spread
        )
