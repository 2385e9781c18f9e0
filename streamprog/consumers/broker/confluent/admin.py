"""Questions about topics."""

from collections.abc import Collection, Mapping
from concurrent.futures import Future, wait
from typing import Any, Literal
from uuid import UUID

from confluent_kafka import IsolationLevel, TopicCollection, TopicPartition, admin

from streamprog.consumers.broker import refusals
from streamprog.consumers.broker.confluent.connection import Connection
from streamprog.consumers.broker.confluent.errors import translated
from streamprog.consumers.broker.failures import BrokerError
from streamprog.consumers.broker.interface import Admin, NewTopic, TopicInfo


class ConfluentAdmin(Admin):
    def __init__(self, connection: Connection, timeout: float) -> None:
        self._connection, self._timeout = connection, timeout

    def close(self) -> None:
        self._connection.close()

    def brokers(self) -> int:
        asked = self._connection.client.describe_cluster()
        return len(self._answer("count the brokers", asked).nodes)

    def describe(self, topics: Collection[str]) -> dict[str, TopicInfo]:
        doing, found = "look up the topics", {}
        asked = self._connection.client.describe_topics(TopicCollection(list(topics)))
        for name, future in asked.items():
            if self._code(doing, future) != refusals.UNKNOWN_TOPIC:
                topic = self._answer(doing, future, refusals.to_describe(name))
                copies = min((len(one.replicas) for one in topic.partitions), default=0)
                found[name] = TopicInfo(len(topic.partitions), _as_text(topic.topic_id), copies)
        return found

    def topic_settings(self, topics: Collection[str]) -> dict[str, dict[str, str]]:
        doing, hidden = (
            "read the topics' settings",
            (refusals.UNKNOWN_TOPIC, refusals.NO_RIGHT_TO_TOPIC),
        )
        resources = [admin.ConfigResource("topic", topic) for topic in topics]
        return {
            resource.name: {key: entry.value for key, entry in self._answer(doing, future).items()}
            for resource, future in self._connection.client.describe_configs(resources).items()
            if self._code(doing, future) not in hidden
        }

    def offsets(
        self, topic: str, partitions: Collection[int], which: Literal["first", "end"]
    ) -> dict[int, int]:
        if not partitions:
            return {}
        spec = admin.OffsetSpec.earliest() if which == "first" else admin.OffsetSpec.latest()
        asked = self._connection.client.list_offsets(
            {TopicPartition(topic, number): spec for number in partitions},
            isolation_level=IsolationLevel.READ_UNCOMMITTED,
        )
        doing = f'list offsets of "{topic}"'
        found = {at.partition: self._answer(doing, future).offset for at, future in asked.items()}
        if min(found.values()) < 0:
            raise BrokerError(f"cannot {doing}: a partition has no leader")
        return found

    def members(self, group: str) -> int | None:
        doing = "describe the group"
        (future,) = self._connection.client.describe_consumer_groups([group]).values()
        return None if self._code(doing, future) else len(self._answer(doing, future).members)

    def create(self, topics: Mapping[str, NewTopic]) -> None:
        request = [
            admin.NewTopic(topic, count, copies or -1, config=given)
            for topic, (count, copies, given) in topics.items()
        ]
        doing = "create the topics"
        for topic, future in self._connection.client.create_topics(request).items():
            if (code := self._code(doing, future)) < -1:
                self._answer(doing, future)  # The library's own error, and not the broker's.
            elif code not in (0, refusals.TOPIC_EXISTS):
                raise refusals.refusal_to_create(topic, code, future.exception().args[0].str())
        if not self._connection.wait(self._timeout, lambda _: self._exist(topics)):
            raise BrokerError(f"cannot {doing}: they have not appeared")

    def rights_on_topic(self, topic: str) -> set[str] | None:
        describe = self._connection.client.describe_topics
        asked = describe(TopicCollection([topic]), include_authorized_operations=True)[topic]
        if code := self._code("look up rights", asked):
            return set() if code == refusals.NO_RIGHT_TO_TOPIC else None
        held = asked.result().authorized_operations
        return {right.name.replace("_", "") for right in held} if held else None

    def may_create(self, topic: str) -> bool:
        trial = [admin.NewTopic(topic, 1)]
        asked = self._connection.client.create_topics(trial, validate_only=True)[topic]
        return self._code("look up rights", asked) != refusals.NO_RIGHT_TO_TOPIC

    def may_read_group(self, group: str) -> bool:
        describe = self._connection.client.describe_consumer_groups
        asked = describe([group], include_authorized_operations=True)[group]
        if code := self._code("look up rights", asked):
            return code != refusals.NO_RIGHT_TO_GROUP
        held = asked.result().authorized_operations
        return not held or admin.AclOperation.READ in held

    def _exist(self, topics: Collection[str]) -> bool:
        return len(self.describe(topics)) == len(topics)

    def _code(self, doing: str, future: Future[Any]) -> int:
        """Of the answer's error, or 0."""
        if not self._connection.wait(self._timeout, lambda seconds: wait([future], seconds).done):
            raise BrokerError(f"cannot {doing}: the broker gave no answer in {self._timeout:g} s")
        error = future.exception()
        return error.args[0].code() if error else 0

    def _answer(self, doing: str, future: Future[Any], needs: str = "") -> Any:
        self._code(doing, future)
        with translated(doing, needs):
            return future.result()


def _as_text(topic_id: Any) -> str:
    """As kafka-python writes it, since checkpoints and the archive's folders hold it."""
    halves = topic_id.get_most_significant_bits(), topic_id.get_least_significant_bits()
    high, low = (half % 2**64 for half in halves)
    return str(UUID(int=high << 64 | low)) if high or low else ""
