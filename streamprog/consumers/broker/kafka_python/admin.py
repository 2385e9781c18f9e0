"""Questions about topics."""

from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from typing import Any, Literal, TypeVar

from kafka import TopicPartition, errors
from kafka.admin import ConfigResource, OffsetSpec

from streamprog.consumers.broker.failures import BrokerError
from streamprog.consumers.broker.interface import Admin, NewTopic, TopicInfo
from streamprog.consumers.broker.kafka_python.errors import call

Result = TypeVar("Result")


class PythonAdmin(Admin):
    def __init__(self, client: Any, timeout: float) -> None:
        self._client, self._timeout = client, timeout

    def close(self) -> None:
        with suppress(BrokerError):
            self._call("close", self._client.close)

    def describe(self, topics: Collection[str]) -> dict[str, TopicInfo]:
        def describe() -> dict[str, TopicInfo]:
            found = {}
            for topic in self._client.describe_topics(list(topics)):
                name, error = topic["name"], errors.for_code(topic["error_code"])
                if error is errors.NoError:
                    found[name] = TopicInfo(len(topic["partitions"]), str(topic["topic_id"]))
                elif error is not errors.UnknownTopicOrPartitionError:
                    raise error(name)
            return found

        return self._call("look up the topics", describe)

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

    def create(self, topics: Mapping[str, NewTopic]) -> None:
        request = {
            topic: {"num_partitions": count, "replication_factor": copies or -1, "configs": given}
            for topic, (count, copies, given) in topics.items()
        }

        def create() -> None:
            for topic in self._client.create_topics(request, raise_errors=False)["topics"]:
                error = errors.for_code(topic["error_code"])
                if error not in (errors.NoError, errors.TopicAlreadyExistsError):
                    raise error(f"{topic['name']}: {topic.get('error_message')}")
            self._client.wait_for_topics(list(request))

        self._call("create the topics", create)

    def _call(self, doing: str, work: Callable[[], Result]) -> Result:
        return call(self._timeout, doing, work)
