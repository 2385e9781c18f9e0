"""The parameters of serviced-drift, on the channel's rising scale."""

from typing import Annotated

from pydantic import Field, NonNegativeFloat, PositiveFloat

from streamprog.models.wiener.population import ClockParameters

Share = Annotated[float, Field(ge=0.0, le=1.0)]


class ServicedParameters(ClockParameters):
    """docs/families/serviced-drift.md explains each. Those with a default can be left out."""

    new_level: float
    new_level_sd: NonNegativeFloat
    rate: float
    rate_sd: NonNegativeFloat
    wander: NonNegativeFloat
    noise: PositiveFloat
    break_in: float = 0.0
    break_in_time: PositiveFloat | None = None
    step: float = 0.0
    step_sd: NonNegativeFloat = 0.0
    build_up: float = 0.0
    build_up_sd: NonNegativeFloat = 0.0
    correlation: Annotated[float, Field(ge=-1.0, le=1.0)] = 0.0
    build_up_time: PositiveFloat | None = None
    build_up_wander: NonNegativeFloat = 0.0
    left: Share = 0.0
    left_sd: NonNegativeFloat = 0.0
    kept: Share = 0.0
    past_interval: PositiveFloat | None = None
    past_spread: NonNegativeFloat = 0.0
    past_step: NonNegativeFloat = 0.0
    past_build_up_sd: NonNegativeFloat = 0.0
    usual_change: float = 0.0
    change_limit: NonNegativeFloat = 0.0


MEANS = ("new_level", "rate", "build_up", "step", "break_in")
"""The level is linear in these, and the first three differ between units."""
SPREADS = ("new_level_sd", "rate_sd", "build_up_sd", "correlation")
STRUCTURE = tuple(name for name in ServicedParameters.model_fields if name not in MEANS + SPREADS)
"""What states depend on."""
