"""The `[message]` table of a config: where in a JSON message each part of a reading is."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from streamprog.formats.key_types import Zone
from streamprog.readings.frame import EVENTS
from streamprog.validation import Schema, nearest

Steps = tuple[str | int, ...]
_STEP = re.compile(r"([^\[\]]+)((?:\[\d{1,3}\])*)")


def parse_path(path: Any) -> Steps:
    """`a.b[0]`, or a list of the steps where a key itself holds a dot or a bracket."""
    if isinstance(path, list | tuple) and all(map(_is_step, path)):
        if not path or isinstance(path[0], str):
            return tuple(path)
    elif isinstance(path, str):
        matches = [_STEP.fullmatch(part) for part in path.split(".")] if path else []
        if all(matches):
            return tuple(
                step
                for match in filter(None, matches)
                for step in (match[1], *map(int, re.findall(r"\d+", match[2])))
            )
    raise ValueError('write a path like "sensor.axes[0].rms", or a list of its keys')


def _is_step(step: Any) -> bool:
    return isinstance(step, str) or (type(step) is int and 0 <= step < 1000)


def spelt(path: Steps) -> str:
    return "".join(f"[{s}]" if isinstance(s, int) else f".{s}" for s in path).removeprefix(".")


Path = Annotated[Steps, BeforeValidator(parse_path)]


class MessageMapping(Schema):
    """The defaults describe streamprog's own messages."""

    unit: Path = ("unit",)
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
    """The feed's own names for events, each with ours."""
    clock: Literal["auto", "usage", "calendar"] = "auto"
    epoch_unit: Literal["s", "ms", "us", "ns"] = "s"
    timezone: Zone | None = None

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
            if ours not in EVENTS:
                raise ValueError(f'"{ours}" is not an event. {nearest(ours, EVENTS)}')
        return events

    @model_validator(mode="after")
    def _check_paths(self) -> Self:
        if (self.signal is None) != (self.value is None):
            raise ValueError('give both "signal" and "value", or neither')
        paths = {**dict(self), **self.signals, **self.labels}
        for name, path in paths.items():
            if path == () and name != "values":
                raise ValueError(f'the path of "{name}" is empty. Name a field of the message')
        return self
