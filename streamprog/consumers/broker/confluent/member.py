"""Membership of the consumer group, which decides who owns each partition of the readings."""

import sys
from collections import defaultdict
from itertools import groupby
from operator import attrgetter
from typing import Any

from confluent_kafka import TopicPartition

from streamprog.consumers.broker.confluent.connection import Connection
from streamprog.consumers.broker.confluent.consumer import ConfluentConsumer
from streamprog.consumers.broker.confluent.errors import translated
from streamprog.consumers.broker.failures import BrokerError
from streamprog.consumers.broker.interface import Member, Received
from streamprog.errors import InputError

_JOINING_POLL_SECONDS = 0.1
_IDENTITY_FORMAT = b"CGMDv2:"


class ConfluentMember(Member):
    """A paused partition is ours in the group, and left out of what the client fetches."""

    def __init__(self, connection: Connection, topic: str) -> None:
        self._connection, self._topic = connection, topic
        self._consumer = ConfluentConsumer(connection, in_group=True)
        self._identity: bytes | None = None
        self._assigned: set[int] | None = None
        self._previous: tuple[bytes, int] | None = None
        self._missed_none = self._fetching_changed = False
        with translated("join the group"):
            connection.client.subscribe([topic], self._on_assign, self._on_revoke, self._on_lost)

    @property
    def identity(self) -> object | None:
        return self._identity

    def close(self) -> None:
        self._consumer.close()

    def poll(self, seconds: float, most: int) -> dict[int, list[Received]]:
        if self._identity is None:
            seconds = _JOINING_POLL_SECONDS
        elif self._fetching_changed:
            self._fetching_changed = False
            self._consumer.assign(self._consumer.positions)
        batches: dict[int, list[Received]] = defaultdict(list)
        for number, records in groupby(self._consumer.poll(seconds, most), attrgetter("partition")):
            batches[number] += records
        return batches

    def take_assignment(self) -> tuple[set[int], bool] | None:
        assigned, self._assigned = self._assigned, None
        return None if assigned is None else (assigned, self._missed_none)

    def set_paused(self, partition: int, offset: int, *, paused: bool) -> None:
        place, positions = (self._topic, partition), self._consumer.positions
        if paused == (place in positions):
            self._fetching_changed = True
            if paused:
                del positions[place]
            else:
                positions[place] = offset

    def position(self, partition: int) -> int | None:
        return self._consumer.positions.get((self._topic, partition))

    def end(self, partition: int) -> int | None:
        place = TopicPartition(self._topic, partition)
        with translated("read the readings"):
            _, end = self._connection.client.get_watermark_offsets(place, cached=True)
        return end if end >= 0 else None

    # The client calls these on our thread, inside `poll` and `close`.

    def _on_revoke(self, client: Any, _: object) -> None:
        self._identity, self._consumer.positions = None, {}
        client.unassign()

    def _on_lost(self, client: Any, partitions: object) -> None:
        self._previous = None
        self._on_revoke(client, partitions)

    def _on_assign(self, client: Any, assigned: list[Any]) -> None:
        # Asked later, the client may give a newer generation's identity, or a blank one.
        identity = client.consumer_group_metadata()
        client.assign([])
        member, generation = _member_and_generation(identity)
        if not member or generation < 0:
            raise BrokerError("cannot join the group: it has already moved on")
        self._missed_none = self._assigned is None and self._previous == (member, generation - 1)
        self._identity, self._previous = identity, (member, generation)
        self._assigned, self._consumer.positions = {place.partition for place in assigned}, {}


def _member_and_generation(identity: bytes) -> tuple[bytes, int]:
    """librdkafka gives them only as bytes: a generation, then the group and the member as text."""
    if not identity.startswith(_IDENTITY_FORMAT):
        raise InputError("this version of confluent-kafka is not supported. Install 2.16.")
    fields = identity.removeprefix(_IDENTITY_FORMAT)
    return fields[4:].split(b"\0")[1], int.from_bytes(fields[:4], sys.byteorder, signed=True)
