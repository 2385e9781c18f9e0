"""The `[message]` table of a config: how a message is encoded, and where each part of it is."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, PlainValidator, SerializeAsAny, field_validator, model_validator

from streamprog.formats.key_types import OneOrMore, Zone
from streamprog.formats.messages.encodings.options import RegistryOptions
from streamprog.formats.messages.paths import RECORD_PARTS, Named, Path, Steps, parse_path, spelt
from streamprog.formats.messages.waveforms import Waveform
from streamprog.readings.checks import Provenance
from streamprog.readings.frame import EVENTS
from streamprog.validation import nearest


def _levels(each: Any) -> tuple[Steps, ...]:
    """`cars[].boxes` is a list in each element of a list."""
    parts = each.removesuffix("[]").split("[].") if isinstance(each, str) else [each]
    return tuple(map(parse_path, parts))


class MessageMapping(RegistryOptions):
    """The defaults describe streamprog's own messages."""

    encoding: Literal["json", "avro", "protobuf"] = "json"
    schema_file: str | None = Field(default=None, alias="schema")
    message_type: str | None = None
    """Of bare Protobuf payloads, if their schema leaves a choice."""
    decoder: Annotated[str, Field(pattern=r"^[\w.]+:[\w.]+$")] | None = None
    each: Annotated[tuple[Steps, ...], PlainValidator(_levels), SerializeAsAny()] = ()
    unit: Path = ("unit",)
    unit_parts: Annotated[tuple[Path, ...], OneOrMore] = ()
    time: Path = ("time",)
    timestamp: Path = ("timestamp",)
    event: Path = ("event",)
    age: Path = ("age",)
    clock_restarts: Path = ("clock_restarts",)
    finding: Path = ("finding",)
    values: Path = ("values",)
    """The object that holds the signals by name; empty for the message itself."""
    signals: dict[str, Path] = Field(default_factory=dict)
    labels: dict[str, Path] = Field(default_factory=dict)
    signal: Path | None = None
    value: Path | None = None
    """With `signal`, for feeds that send the name and value of one signal in each message."""
    events: dict[str, str] = Field(default_factory=dict)
    """The feed's own names for events, each with ours, or with "" for what is none."""
    missing: Annotated[tuple[float | str, ...], OneOrMore] = ()
    waveforms: dict[str, Waveform] = Field(default_factory=dict)
    clock: Literal["auto", "usage", "calendar"] = "auto"
    epoch_unit: Literal["s", "ms", "us", "ns"] = "s"
    timezone: Zone | None = None

    @property
    def unit_paths(self) -> tuple[Steps, ...]:
        return self.unit_parts or (self.unit,)

    @property
    def has_fixed_paths(self) -> bool:
        """Whether each part of a reading is always at one place in the value."""
        steps = [step for path in self.paths() for step in path]
        varies = any(isinstance(step, Named) or step in RECORD_PARTS for step in steps)
        return not (varies or self.each or self.unit_parts)

    @property
    def is_plain(self) -> bool:
        """Whether a message is one JSON object that can be made again from its reading."""
        is_encoded = self.waveforms or self.decoder or self.encoding != "json"
        return self.has_fixed_paths and not is_encoded

    def paths(self) -> list[Steps]:
        lists = ("each", "unit_parts", "missing")
        return [
            *(path for key, path in self if isinstance(path, tuple) and key not in lists),
            *(*self.each, *self.unit_parts, *self.signals.values(), *self.labels.values()),
            *(waveform.path for waveform in self.waveforms.values()),
        ]

    @property
    def provenance(self) -> Provenance:
        """For the warnings about a feed's readings."""
        paths = {"unit": self.unit, "time": self.time, "timestamp": self.timestamp, **self.signals}
        names = {name: spelt(path) for name, path in paths.items()}
        return Provenance(names, time_may_be_dates=self.clock == "auto", timezone=self.timezone)

    def signal_path(self, name: str) -> Steps:
        return self.signals.get(name, (*self.values, name))

    def label_path(self, name: str) -> Steps:
        return self.labels.get(name, ("labels", name))

    def paths_for(self, column: str) -> list[Steps]:
        """Where a column named by `where` may be, likeliest first."""
        named = {"unit": self.unit, "time": self.time, **self.signals, **self.labels}
        if column in named:
            return [named[column]]
        places = [self.label_path(column), self.signal_path(column), (column,)]
        return list(dict.fromkeys([*places, tuple(column.split("."))]))

    @field_validator("events")
    @classmethod
    def _check_events(cls, events: dict[str, str]) -> dict[str, str]:
        for ours in events.values():
            if ours and ours not in EVENTS:
                raise ValueError(f'"{ours}" is not an event. {nearest(ours, EVENTS)}')
        return events

    @model_validator(mode="after")
    def _check_paths(self) -> Self:
        if (self.signal is None) != (self.value is None):
            raise ValueError('give both "signal" and "value", or neither')
        if self.unit_parts and "unit" in self.model_fields_set:
            raise ValueError('give "unit" or "unit_parts", not both')
        if self.encoding != "json" and self.decoder:
            raise ValueError('a "decoder" gets the bytes as they are. Leave out "encoding"')
        if self.encoding == "json" and self.schema_file and not self.schema_file.endswith(".json"):
            raise ValueError('with "schema", set encoding to "avro" or "protobuf"')
        if self.paths().count(()) > (self.values == ()):
            raise ValueError('a path other than "values" is empty. Name a field of the message')
        return self
