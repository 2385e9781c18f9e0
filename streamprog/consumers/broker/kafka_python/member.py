"""Membership of the consumer group, which decides who owns each partition of the readings."""

from collections.abc import Collection
from typing import Any

from kafka import ConsumerRebalanceListener, TopicPartition

from streamprog.consumers.broker.failures import BrokerError
from streamprog.consumers.broker.interface import Member, Received
from streamprog.consumers.broker.kafka_python.consumer import close_consumer
from streamprog.consumers.broker.kafka_python.errors import call, translated
from streamprog.consumers.broker.refusals import READ_READINGS

_JOINING_POLL_SECONDS = 2.0


class PythonMember(Member, ConsumerRebalanceListener):  # type: ignore[misc]
    def __init__(self, client: Any, topic: str, timeout: float) -> None:
        self._consumer, self._topic, self._timeout = client, topic, timeout
        self._identity: Any = None
        self._assigned: set[int] | None = None
        self._resumed: set[int] = set()
        self._previous: Any = None
        self._missed_none = False
        self._consumer.subscribe([self._topic], listener=self)
        self._knows_topic = False

    @property
    def identity(self) -> object | None:
        return self._identity  # type: ignore[no-any-return]

    def close(self) -> None:
        close_consumer(self._consumer)

    def poll(self, seconds: float, most: int) -> dict[int, list[Received]]:
        with translated("read the readings", READ_READINGS):
            if not self._knows_topic:
                self._learn_partitions()
            batches = self._consumer.poll(seconds * 1000, most) if self._identity else {}
            # Guard E: a join that completes while nobody polls is thrown away and done again.
            if self._identity is None:
                self._consumer._coordinator.poll(timeout_ms=_JOINING_POLL_SECONDS * 1000)
        return {place.partition: records for place, records in batches.items()}

    def take_assignment(self) -> tuple[set[int], bool] | None:
        assigned, self._assigned = self._assigned, None
        return None if assigned is None else (assigned, self._missed_none)

    def set_paused(self, partition: int, offset: int, *, paused: bool) -> None:
        place = TopicPartition(self._topic, partition)
        if paused == (partition in self._resumed):
            self._consumer.seek(place, offset)
            (self._consumer.pause if paused else self._consumer.resume)(place)
            self._resumed ^= {partition}

    def position(self, partition: int) -> int | None:
        if partition not in self._resumed:
            return None
        with translated("read the readings"):
            place = TopicPartition(self._topic, partition)
            position: int | None = self._consumer.position(place, timeout_ms=0)
        return position

    def end(self, partition: int) -> int | None:
        end: int | None = self._consumer.highwater(TopicPartition(self._topic, partition))
        return end

    def _learn_partitions(self) -> None:
        """A group leader without the topic's metadata would assign nothing, and rebalance again."""
        doing = "look up the readings topic"
        if not call(self._timeout, doing, lambda: self._consumer.partitions_for_topic(self._topic)):
            raise BrokerError(f"cannot {doing}")
        self._knows_topic = True

    # The client calls these on its network thread, while `poll` waits. They must not block.

    def on_partitions_revoked(self, _: Collection[Any]) -> None:
        self._identity = None
        # Guard G: a join begun for new metadata is abandoned for good if its poll times out.
        self._consumer._coordinator.request_rejoin()

    def on_partitions_lost(self, _: Collection[Any]) -> None:
        self._identity = self._previous = None

    def on_partitions_assigned(self, assigned: Collection[Any]) -> None:
        self._resumed = set()
        for place in assigned:
            self._consumer.pause(place)
            # Any position keeps the client from asking the group for one.
            self._consumer.seek(place, 0)
        # Guard B: asked later, an evicted client gives a blank identity, which brokers accept.
        now, before = self._consumer.group_metadata(), self._previous
        self._missed_none = (
            self._assigned is None
            and before is not None
            and (now.member_id, now.generation_id) == (before.member_id, before.generation_id + 1)
        )
        self._identity = self._previous = now
        self._assigned = {place.partition for place in assigned}
