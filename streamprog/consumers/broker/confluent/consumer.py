"""Reading committed records from given offsets."""

from collections.abc import Mapping
from dataclasses import dataclass
from operator import methodcaller
from typing import Any

from confluent_kafka import KafkaError, TopicPartition

from streamprog.consumers.broker.confluent.connection import Connection
from streamprog.consumers.broker.confluent.errors import failure, translated
from streamprog.consumers.broker.interface import Consumer, Place, Received
from streamprog.consumers.broker.refusals import NO_RIGHT_TO_GROUP, on_topics
from streamprog.formats.messages.payloads import LOST_HEADERS

_read_headers = methodcaller("headers")
"""The method may return with an error pending, which a direct call would raise somewhere later."""


@dataclass(slots=True)
class _Message:
    topic: str
    partition: int
    offset: int
    timestamp: int
    key: bytes | None
    value: bytes | None
    headers: list[tuple[str, bytes]]


class ConfluentConsumer(Consumer):
    """It keeps its own positions: librdkafka's may be left over from an earlier assignment."""

    def __init__(self, connection: Connection, *, in_group: bool = False) -> None:
        self._connection = connection
        self.positions: dict[Place, int] = {}
        # librdkafka insists on a group's name, and looks the group up even if it never joins.
        self._ignored = () if in_group else (NO_RIGHT_TO_GROUP,)

    def close(self) -> None:
        self._connection.close()

    def assign(self, starts: Mapping[Place, int]) -> None:
        self.positions = dict(starts)
        with translated("read"):
            places = [TopicPartition(*place, offset) for place, offset in starts.items()]
            self._connection.client.assign(places)

    def poll(self, seconds: float, most: int) -> list[Received]:
        client = self._connection.client
        with translated("read"):
            # Asked for several, the client would wait out the time for them all.
            messages = client.consume(most, 0) or client.consume(1, seconds)
        self._connection.check()
        return self._records(messages)

    def position(self, place: Place) -> int:
        return self.positions[place]

    def _records(self, messages: list[Any]) -> list[Received]:
        records: list[Received] = []
        positions = self.positions
        for message in messages:
            place, offset, error = (
                (message.topic(), message.partition()),
                message.offset(),
                message.error(),
            )
            if error and error.code() != KafkaError._PARTITION_EOF:
                self._raise_unless_ignored(error, place)
            elif place not in positions:
                continue  # It was fetched before a rebalance in this same poll.
            elif error:
                # The end of what is committed, beyond any markers and aborted records.
                positions[place] = max(positions[place], offset)
            else:
                positions[place] = offset + 1
                timestamp, key, value = message.timestamp()[1], message.key(), message.value()
                records.append(_Message(*place, offset, timestamp, key, value, _headers(message)))
        return records

    def _raise_unless_ignored(self, error: Any, place: Place) -> None:
        if error.code() not in self._ignored:
            doing = f'read "{place[0]}", partition {place[1]}' if place[0] else "read"
            raise failure(doing, error, on_topics("Read", (topic for topic, _ in self.positions)))


def _headers(message: Any) -> list[tuple[str, bytes]]:
    try:
        return _read_headers(message) or []
    except (UnicodeDecodeError, SystemError):
        return [LOST_HEADERS]  # The library gives none if one name is not UTF-8.
