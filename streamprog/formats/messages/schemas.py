"""The published shape of each JSON record. `python -m` this module with a folder to write them."""

import json
import sys
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AwareDatetime, BaseModel, Field, create_model

from streamprog.engine.alerts.alert_event import AlertEvent
from streamprog.readings.frame import EVENTS, MAX_MAGNITUDE, MAX_NAME_BYTES, MAX_SIGNALS
from streamprog.validation import Schema

_Name = Annotated[str, Field(min_length=1, max_length=MAX_NAME_BYTES)]
_Time = Annotated[float, Field(ge=-MAX_MAGNITUDE, le=MAX_MAGNITUDE)]
_Age = Annotated[float, Field(ge=0, le=MAX_MAGNITUDE)]
_Rul = Annotated[float | None, Field(ge=0, description="Null if infinite, or while waiting.")]
_Probability = Annotated[float | None, Field(ge=0, le=1)]
_Moment = Annotated[float | None, Field(description="Seconds since 1970.")]


class Reading(BaseModel):
    """A reading, an event, or both. Key the Kafka record by the unit. Other fields are ignored."""

    unit: _Name | int
    time: _Time | AwareDatetime = Field(description="The unit's own clock, or a timestamp.")
    timestamp: AwareDatetime | _Age | None = Field(
        None, description="The date beside a usage clock. A number is seconds since 1970."
    )
    values: dict[str, float | None] = Field({}, max_length=MAX_SIGNALS)
    labels: dict[str, _Name | int | None] = {}
    event: Annotated[str, Field(json_schema_extra={"enum": list(EVENTS)})] | None = None
    age: _Age | Literal["unknown"] | None = Field(None, description="With installed or replaced.")
    clock_restarts: bool | None = None
    finding: Literal["defect", "sound"] | None = Field(None, description="With replaced.")

    model_config = {
        "json_schema_extra": {"anyOf": [{"required": [k]} for k in ("values", "event")]}
    }


class _Record(Schema):
    format: Literal[1]


class Estimate(_Record):
    """A unit's latest estimate, keyed by the unit. A null record removes a retired unit."""

    fleet: str | None
    unit: str
    life: int
    time: float | None = Field(description="Seconds since 1970 if `calendar` is true.")
    status: Literal["waiting", "healthy", "degrading", "failed"]
    channel: str | None
    level: float | None
    rul_p05: _Rul
    rul_p50: _Rul
    rul_p95: _Rul
    rul_capped_mean: _Rul
    p_fail: _Probability
    p_ever_fails: _Probability
    held: int
    model: str
    age: float | None
    timestamp: _Moment
    calendar: bool
    idle: bool
    threshold: float | None
    drift: float | None
    fleet_drift: float | None
    readings: int
    failed_age: float | None
    due_p05: _Moment
    due_p50: _Moment
    unseen_regime: bool
    labels: dict[str, str | None] = Field({})


_alert_fields: dict[str, Any] = {
    name: (kind, ...) for name, kind in AlertEvent.__annotations__.items()
}
Alert = create_model(
    "Alert",
    __base__=_Record,
    __doc__="An alert that started or stopped firing, keyed by the unit. Both have one id.",
    **_alert_fields,
)


class Life(_Record):
    """A life that has ended, keyed by UNIT/LIFE."""

    unit: str
    life: int
    cause: Literal["failed", "replaced", "retired"]
    failed_age: float | None
    finding: Literal["defect", "sound"] | None = None
    model: str
    state: str = Field(description="The final state record, in base64.")


class Rejected(_Record):
    """A message that was set aside, or a gap that was accepted. Keyed by PARTITION/OFFSET."""

    topic: str
    partition: int
    offset: int
    kind: Literal[
        "empty",
        "not_json",
        "undecodable",
        "schema",
        "decoder",
        "invalid",
        "limit",
        "control",
        "gap",
    ]
    reason: str
    key: str | None
    text: str = Field(description="The first 1024 bytes, as text.")
    base64: str = Field(description="The same bytes, exactly.")
    length: int = Field(description="Of the whole message.")
    sha256: str = Field(description="Of the whole message.")


OUTPUTS: dict[str, type[BaseModel]] = {
    "estimates": Estimate,
    "alerts": Alert,
    "lives": Life,
    "rejected": Rejected,
}


def json_schemas() -> dict[str, dict[str, Any]]:
    """By the name of the file that each is published in."""
    published: list[type[BaseModel]] = [Reading, *OUTPUTS.values()]
    dialect = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
    return {
        f"{schema.__name__.lower()}.json": dialect | schema.model_json_schema()
        for schema in published
    }


if __name__ == "__main__":
    for name, document in json_schemas().items():
        Path(sys.argv[1], name).write_text(json.dumps(document, indent=2) + "\n")
