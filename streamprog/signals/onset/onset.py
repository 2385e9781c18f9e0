"""What a user asks of onset in a spec, and what the model file says about it.

Levels and distances are on the scale of the family's parameters: after the stage, and negated
for a falling signal. Each takes one number for all channels, or a list with one for each.
"""

from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field

from streamprog.readings.frame import MAX_MAGNITUDE
from streamprog.validation import Schema

Level = Annotated[float, Field(ge=-MAX_MAGNITUDE, le=MAX_MAGNITUDE, strict=True)]
Positive = Annotated[float, Field(gt=0, le=MAX_MAGNITUDE, strict=True)]
Age = Annotated[float, Field(ge=0, le=MAX_MAGNITUDE, strict=True)]
Readings = Annotated[int, Field(ge=1, le=100_000, strict=True)]

SPREADS = (0.01, 5.0)
"""The narrowest and the widest `Lifetime`."""


class OnsetSpec(Schema):
    """The `[onset]` table of a spec. Whatever it leaves out is learnt."""

    rise: Positive | list[Positive] | None = None
    ceiling: Level | list[Level] | None = None
    floor: Level | list[Level] | None = None
    readings: Readings | None = None
    median: bool | None = None
    cumulative: bool | None = None
    run_in: Age | None = None
    thin: bool = False
    """Learn a `step`, for a family that would take reading noise for wear."""


class Detector(Schema):
    """The rules that tell a healthy unit from a degrading one. States depend on all of them."""

    rise: Positive | list[Positive]
    """How far above its own healthy level a channel must stand."""
    ceiling: Level | list[Level] | None = None
    """A level that is never healthy, however long the unit has stood there."""
    floor: Level | list[Level] | None = None
    """A reading under this comes from a machine that has stopped, and is passed over."""
    readings: Readings = 3
    """How many readings in a row start an onset, or end one."""
    median: bool = True
    """Take the median of the last three readings as the level, at the cost of a reading's delay."""
    cumulative: bool | None = None
    """Add up the evidence, as a CUSUM chart does, in place of counting readings in a row.

    A reading counts for 0 at one `rise`, and for 1 at three or more. Lower ones count against.
    """
    run_in: Age = 0.0
    """Until this age the healthy level is still settling, and only the ceiling counts."""
    step: Positive | list[Positive] | None = None
    """The family remembers a reading only once the level has moved this far since the last."""

    def fault(self, channels: int) -> str | None:
        """What keeps these rules from serving so many channels, if anything."""
        for key, value in self:
            if isinstance(value, list) and len(value) != channels:
                return (
                    f'"{key}" lists {len(value)} numbers for {channels} channel(s). '
                    "Give one number, or one for each channel."
                )
        if None not in (self.floor, self.ceiling) and np.any(np.array(self.floor) >= self.ceiling):
            return '"floor" must lie under "ceiling", or no reading could be healthy.'
        return None


class Lifetime(Schema):
    """A lognormal age. Student's t replaces the normal when few units have fixed it."""

    median: Positive
    spread: Annotated[float, Field(ge=SPREADS[0], le=SPREADS[1], strict=True)]
    """The scale of the age's logarithm."""
    degrees: Annotated[float, Field(ge=2, strict=True)] | None = None

    def scaled(self, factor: float) -> "Lifetime":
        return self.model_copy(update={"median": self.median * factor})


class OnsetRate(Schema):
    """For a fleet in which few lives have an onset: a constant hazard, plus a Weibull one."""

    constant: Positive
    scale: Positive
    shape: Annotated[float, Field(ge=0.2, le=20, strict=True)]
    average: Positive
    """Over the ages in service. It serves a unit of unknown age."""

    def scaled(self, factor: float) -> "OnsetRate":
        rates = {"constant": self.constant / factor, "average": self.average / factor}
        return self.model_copy(update={"scale": self.scale * factor, **rates})


def _either_law(age: Any) -> Any:
    """Chosen by its keys, so that a fault is reported against one law and not both."""
    law = OnsetRate if isinstance(age, dict) and "constant" in age else Lifetime
    return age if isinstance(age, OnsetRate) else law.model_validate(age)


class OnsetDocument(Detector):
    """The `onset` key of a model file."""

    age: Annotated[Lifetime | OnsetRate, BeforeValidator(_either_law)]
    """When the healthy stage ends, in an onset or in a sudden failure."""
    sudden: Annotated[float, Field(ge=0, lt=1, strict=True)] = 0.0
    """The share of units that fail with no second stage."""
    delay: Age | None = None
    """With rare onsets: how much of a second stage is over by the time that it is confirmed."""
    level: Level | list[Level] | None = None
    """Where the second stage usually starts."""
    duration: Positive | None = None
    """How long it lasts, roughly: it bounds the clock of a unit first seen while degrading."""
