"""What a service, such as turning a wheel or washing an engine, does to a unit's level."""

from typing import NamedTuple

import numpy as np
from pydantic import NonNegativeFloat, PositiveFloat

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


class ServiceDocument(Schema):
    """The `service` key of a model file."""

    step: float | list[float] = 0.0
    """The usual change of each channel, with the sign that the user sees."""
    step_sd: NonNegativeFloat | list[NonNegativeFloat] = 0.0
    every: PositiveFloat | None = None
    """The usual interval."""
    spread: NonNegativeFloat = 0.0
    """The standard deviation of an interval's log."""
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
        return Services(tuple(steps.tolist()), tuple(spreads.tolist()), every, self.spread)
