"""The `[kafka]` and `[limits]` tables of a config."""

import re
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import AfterValidator, Field, field_validator

from streamprog.validation import Schema

_LONGEST_NAME = 200
_ADDRESS = re.compile(r"(\[[0-9A-Fa-f:.]+\]|[\w.-]+)(:(?P<port>\d{1,5}))?", re.ASCII)


def _checked_name(name: str) -> str:
    if not re.fullmatch(rf"[\w.-]{{1,{_LONGEST_NAME}}}", name, re.ASCII) or not name.strip("."):
        raise ValueError(f'use up to {_LONGEST_NAME} letters, digits, ".", "_" and "-"')
    return name


TopicName = Annotated[str, AfterValidator(_checked_name)]


class Topics(NamedTuple):
    readings: str
    estimates: str
    alerts: str
    rejected: str
    state: str
    lives: str
    models: str
    units: str


class KafkaOptions(Schema):
    """Empty in a config that is only replayed."""

    bootstrap_servers: tuple[str, ...] = ()
    topic: TopicName = "readings"
    group: TopicName = ""
    partitions: Annotated[int, Field(ge=1, le=10_000)] | None = None
    """Of the readings topic, if it has to be created."""
    replication_factor: Annotated[int, Field(ge=1, le=100)] | None = None
    start: Literal["earliest", "latest"] = "earliest"
    commit_interval_seconds: Annotated[float, Field(gt=0, le=60)] = 1.0
    remember_retired_seconds: Annotated[float, Field(ge=0)] = 30 * 86400.0
    library: Literal["kafka-python", "confluent-kafka"] = "kafka-python"
    client: dict[str, Any] = Field(default={}, repr=False)

    @property
    def topics(self) -> Topics:
        return Topics(self.topic, *(f"{self.group}.{name}" for name in Topics._fields[1:]))

    @field_validator("bootstrap_servers", mode="before")
    @classmethod
    def _split(cls, servers: Any) -> Any:
        return servers.replace(",", " ").split() if isinstance(servers, str) else servers

    @field_validator("bootstrap_servers")
    @classmethod
    def _check_addresses(cls, servers: tuple[str, ...]) -> tuple[str, ...]:
        # The entry is not quoted: a URL may hold a password.
        for match in map(_ADDRESS.fullmatch, servers):
            if not match or not 0 < int(match["port"] or 9092) < 65536:
                raise ValueError('write each broker as "host:port", with no scheme')
        return servers


class Limits(Schema):
    """A message past one of these is rejected."""

    message_bytes: Annotated[int, Field(ge=100)] = 65_536
    readings_per_message: Annotated[int, Field(ge=1)] = 10_000
    units_per_worker: Annotated[int, Field(ge=1)] = 2_000_000
