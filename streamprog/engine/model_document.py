"""The keys of a model file."""

from typing import Annotated, Any, Literal

from pydantic import Field, NonNegativeFloat, PositiveFloat

from streamprog.engine.loop.preprocessor import Direction
from streamprog.models.attributes import AttributeEffects
from streamprog.models.forest.document import ForestDocument
from streamprog.models.service import ServiceDocument
from streamprog.validation import Schema

MODEL_FORMAT = 1


class Start(Schema):
    """A known point that every new unit starts from."""

    time: float = 0.0
    level: float = 0.0


class ModelDocument(Schema):
    """Levels are in the user's units: one for all channels, or a list with one each."""

    format: Literal[1] = 1
    family: str
    signals: tuple[Annotated[str, Field(min_length=1)], ...]
    threshold: float | tuple[float, ...] | None = None
    threshold_sd: NonNegativeFloat | tuple[NonNegativeFloat, ...] | None = None
    direction: Direction | tuple[Direction, ...] = "up"
    parameters: dict[str, Any]
    covariate: str | None = None
    start: Start | None = None
    stage: dict[str, Any] | None = None
    gate: dict[str, Any] | bool | None = None
    confirm_failure: Annotated[int, Field(ge=1, le=10)] | None = None
    """A failure is latched once so many readings in a row are past the threshold."""
    onset: dict[str, Any] | None = None
    attributes: tuple[Annotated[str, Field(min_length=1)], ...] | None = None
    attribute_effects: AttributeEffects | None = None
    service: ServiceDocument | None = None
    forest: ForestDocument | None = None
    origin: str | None = None
    time_unit: str = "hours"
    running_when: str | None = None
    horizon: PositiveFloat | None = None
    widening: float = Field(1.0, ge=1.0, le=100.0)
    parameter_doubt: Annotated[float, Field(gt=0, le=10)] | None = None
    """How far error in the parameters may move a RUL, as the deviation of its log."""
    background_hazard: PositiveFloat | None = None
    """The rate of failures that give no warning, below which no unit's risk falls."""
    typical_life: PositiveFloat | None = None
    typical_level: tuple[float, ...] | None = None
    """On the channels' rising scale."""
    age_range: tuple[float, float] | None = None
    fit: dict[str, Any] | None = None
    """Provenance and diagnostics. No estimate depends on them."""
