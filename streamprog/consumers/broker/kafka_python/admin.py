"""Questions about topics."""

from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from functools import partial
from typing import Any, Literal, TypeVar

from kafka import TopicPartition, errors
from kafka.admin import ConfigResource, OffsetSpec

from streamprog.consumers.broker.failures import BrokerError
from streamprog.consumers.broker.interface import Admin, NewTopic, TopicInfo
from streamprog.consumers.broker.kafka_python.errors import call
from streamprog.consumers.broker.refusals import (
    NO_RIGHT_TO_TOPIC,
    TOPIC_EXISTS,
    UNKNOWN_TOPIC,
    refusal,
    refusal_to_create,
    to_describe,
)

Result = TypeVar("Result")


class PythonAdmin(Admin):
    def __init__(self, client: Any, timeout: float) -> None:
        self._client, self._timeout = client, timeout

    def close(self) -> None:
        with suppress(BrokerError):
            self._call("close", self._client.close)

    def brokers(self) -> int:
        # The client's `describe_cluster` raises KeyError on brokers from 2.8 to 3.6.
        run, ask = self._client._manager.run, self._client._get_cluster_metadata
        return len(self._call("count the brokers", lambda: run(ask, []))["brokers"])

    def describe(self, topics: Collection[str]) -> dict[str, TopicInfo]:
        doing, found = "look up the topics", {}
        for topic in self._call(doing, lambda: self._client.describe_topics(list(topics))):
            name, code, partitions = topic["name"], topic["error_code"], topic["partitions"]
            if not code:
                copies = min((len(one["replica_nodes"]) for one in partitions), default=0)
                found[name] = TopicInfo(len(partitions), str(topic.get("topic_id") or ""), copies)
            elif code != UNKNOWN_TOPIC:
                words = str(errors.for_code(code)(name))
                raise refusal(doing, code, words, to_describe(name))
        return found

    def topic_settings(self, topics: Collection[str]) -> dict[str, dict[str, str]]:
        resources = [ConfigResource("topic", topic) for topic in topics]
        found = self._call(
            "read the topics' settings",
            lambda: self._client.describe_configs(resources, config_filter="all"),
        )
        return {
            topic: {key: entry["value"] for key, entry in entries.items()}
            for topic, entries in found["topic"].items()
        }

    def offsets(
        self, topic: str, partitions: Collection[int], which: Literal["first", "end"]
    ) -> dict[int, int]:
        spec = OffsetSpec.EARLIEST if which == "first" else OffsetSpec.LATEST
        wanted = {TopicPartition(topic, number): spec for number in partitions}
        found = self._call(
            f'list offsets of "{topic}"', lambda: self._client.list_partition_offsets(wanted)
        )
        return {place.partition: answer.offset for place, answer in found.items()}

    def members(self, group: str) -> int | None:
        found = self._call("describe the group", lambda: self._client.describe_groups([group]))
        return None if found[group]["error"] else len(found[group]["members"])

    def create(self, topics: Mapping[str, NewTopic]) -> None:
        request = {
            topic: {"num_partitions": count, "replication_factor": copies or -1, "configs": given}
            for topic, (count, copies, given) in topics.items()
        }

        doing = "create the topics"
        answer = self._call(doing, lambda: self._client.create_topics(request, raise_errors=False))
        for topic in answer["topics"]:
            if (code := topic["error_code"]) not in (0, TOPIC_EXISTS):
                words = str(errors.for_code(code)(topic.get("error_message")))
                raise refusal_to_create(topic["name"], code, words)
        self._call(doing, lambda: self._client.wait_for_topics(list(request)))

    def rights_on_topic(self, topic: str) -> set[str] | None:
        (found,) = self._call("look up rights", lambda: self._client.describe_topics([topic]))
        if found["error_code"] == NO_RIGHT_TO_TOPIC:
            return set()
        held = None if found["error_code"] else found.get("authorized_operations")
        return {right.replace("_", "") for right in held} if held else None

    def may_create(self, topic: str) -> bool:
        request = {topic: {"num_partitions": 1, "replication_factor": -1}}
        trial = partial(self._client.create_topics, request, validate_only=True, raise_errors=False)
        (found,) = self._call("look up rights", trial)["topics"]
        return bool(found["error_code"] != NO_RIGHT_TO_TOPIC)

    def may_read_group(self, group: str) -> bool:
        def ask() -> bool:
            try:
                found = self._client.describe_groups([group])[group]
            except errors.GroupAuthorizationFailedError:
                return False
            if found["error"]:
                return "Authorization" not in found["error"]
            return "READ" in (found.get("authorized_operations") or ["READ"])

        return self._call("look up rights", ask)

    def _call(self, doing: str, work: Callable[[], Result]) -> Result:
        return call(self._timeout, doing, work)
