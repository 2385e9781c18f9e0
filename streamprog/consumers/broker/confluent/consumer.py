"""Reading committed records from given offsets."""

from collections.abc import Mapping
from itertools import filterfalse, repeat
from operator import attrgetter, itemgetter, methodcaller
from typing import Any, NamedTuple, cast

from confluent_kafka import KafkaError, Message, TopicPartition

from streamprog.consumers.broker.confluent.connection import Connection
from streamprog.consumers.broker.confluent.errors import failure, translated
from streamprog.consumers.broker.interface import Consumer, Place, Received
from streamprog.consumers.broker.refusals import NO_RIGHT_TO_GROUP, on_topics
from streamprog.formats.messages.payloads import LOST_HEADERS

_read_headers = methodcaller("headers")
"""The method may return with an error pending, which a direct call would raise somewhere later."""
_place, _offset = attrgetter("topic", "partition"), attrgetter("offset")


class _Message(NamedTuple):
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
        notices = list(filter(Message.error, messages))
        if notices:
            messages = list(filterfalse(Message.error, messages))
        records, positions = _received(messages), self.positions
        ends = dict(zip(map(_place, records), map(_offset, records), strict=True))
        if not ends.keys() <= positions.keys():
            # Some were fetched before a rebalance in this same poll.
            records = [record for record in records if _place(record) in positions]
        positions.update((place, at + 1) for place, at in ends.items() if place in positions)
        for notice in notices:
            place = (notice.topic(), notice.partition())
            if notice.error().code() != KafkaError._PARTITION_EOF:
                self._raise_unless_ignored(notice.error(), place)
            elif place in positions:
                # The end of what is committed, beyond any markers and aborted records.
                positions[place] = max(positions[place], notice.offset())
        return records

    def _raise_unless_ignored(self, error: Any, place: Place) -> None:
        if error.code() not in self._ignored:
            doing = f'read "{place[0]}", partition {place[1]}' if place[0] else "read"
            raise failure(doing, error, on_topics("Read", (topic for topic, _ in self.positions)))


def _received(messages: list[Any]) -> list[Received]:
    """By columns, so that no Python runs for each message."""
    fields = zip(
        *(map(part, messages) for part in (Message.topic, Message.partition, Message.offset)),
        map(itemgetter(1), map(Message.timestamp, messages)),
        map(Message.key, messages),
        map(Message.value, messages),
        _headers(messages),
        strict=True,
    )
    return cast(list[Received], list(map(tuple.__new__, repeat(_Message), fields)))


def _headers(messages: list[Any]) -> list[Any]:
    """Each message is asked once: after a failure it would give a list that is half made."""
    found: list[Any] = []
    remaining = map(_read_headers, messages)
    while len(found) < len(messages):
        try:
            found += remaining
        except (UnicodeDecodeError, SystemError):
            found.append([LOST_HEADERS])  # The library gives none if one name is not UTF-8.
    return [headers or () for headers in found]
