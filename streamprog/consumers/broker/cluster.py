"""A config's Kafka cluster: it chooses the client library, and answers questions about topics."""

import time
from collections.abc import Callable, Iterable, Mapping
from importlib.util import find_spec
from typing import TypeVar

from streamprog.consumers.broker.failures import BrokerError, Deadline
from streamprog.consumers.broker.interface import (
    Admin,
    Client,
    Library,
    Member,
    NewTopic,
    TopicInfo,
)
from streamprog.consumers.broker.kafka_python.library import KafkaPython
from streamprog.consumers.broker.refusals import NO_RIGHT_TO_TOPIC, on_topics, refusal
from streamprog.errors import InputError
from streamprog.formats.config.config import Config

Result = TypeVar("Result")
_SECONDS_BEFORE_RETRY = 0.25
_TRIES_FOR_A_NEW_TOPIC = 12


def library_for(config: Config) -> Library:
    """Every client comes from here."""
    if config.kafka.library == "kafka-python":
        return KafkaPython(config)
    if not find_spec("confluent_kafka"):
        raise InputError(
            f"{config.source} asks for confluent-kafka, which is not installed. Run "
            "pip install 'streamprog[confluent]', or remove library from [kafka]."
        )
    from streamprog.consumers.broker.confluent.library import ConfluentKafka

    return ConfluentKafka(config)


class Cluster(Client):
    """Connects on first use. Methods raise BrokerError, or InputError if waiting cannot help."""

    def __init__(self, config: Config) -> None:
        if not config.kafka.bootstrap_servers or not config.kafka.group:
            raise InputError(
                f"{config.source} does not say where Kafka is. Give it a [kafka] table with "
                "bootstrap_servers, topic and group."
            )
        self.options = config.kafka
        self.topics = config.kafka.topics
        self.library = library_for(config)
        self.settings = self.library.settings
        self.timeout: float = self.settings["request_timeout_ms"] / 1000
        self._admin: Admin | None = None

    def close(self) -> None:
        admin, self._admin = self._admin, None
        if admin is not None:
            admin.close()

    def join(self) -> Member:
        return self.library.member(self.options.group, self.topics.readings)

    def layouts(self, topics: Iterable[str]) -> dict[str, TopicInfo]:
        """The partition count and id of each of these topics that exists."""
        names = list(topics)
        found = self._ask(lambda admin: admin.describe(names))
        if nameless := [topic for topic, info in found.items() if not info.topic_id]:
            raise InputError(
                f'the broker gives topic "{nameless[0]}" no id, by which streamprog tells when a '
                "topic is replaced. It needs brokers of version 2.8 or later, and an "
                "inter.broker.protocol.version of at least 2.8."
            )
        return found

    def brokers(self) -> int:
        return self._ask(lambda admin: admin.brokers())

    def layout(self, topic: str) -> TopicInfo:
        if (found := self.layouts([topic]).get(topic)) is None:
            raise BrokerError(f'there is no topic "{topic}". A worker creates it when it starts')
        return found

    def new_layouts(self, topics: Iterable[str]) -> dict[str, TopicInfo]:
        """Of topics that all exist, though some may only just have been made."""
        names = list(topics)
        found, unknown = _patiently(names, lambda: self.layouts(names))
        if unknown:
            raise BrokerError(f'topic "{unknown[0]}" has not yet reached every broker')
        return found

    def topic_settings(self, topics: Iterable[str]) -> dict[str, dict[str, str]]:
        names = list(topics)
        found, hidden = _patiently(names, lambda: self._ask(lambda a: a.topic_settings(names)))
        if not hidden:
            return found
        needs = on_topics("DescribeConfigs", hidden[:1])
        raise refusal("read the topics' settings", NO_RIGHT_TO_TOPIC, "none were shown", needs)

    def workers(self) -> int | None:
        """How many are in the group; None if this user is not allowed to know."""
        try:
            return self._ask(lambda admin: admin.members(self.options.group))
        except InputError:
            return None

    def create(self, topics: Mapping[str, NewTopic]) -> None:
        self._ask(lambda admin: admin.create(topics))

    def first_offsets(self, topic: str, partitions: Iterable[int]) -> dict[int, int]:
        numbers = list(partitions)
        return self._ask(lambda admin: admin.offsets(topic, numbers, "first"))

    def end_offsets(self, topic: str, partitions: Iterable[int]) -> dict[int, int]:
        """The high watermarks: committed records may follow a transaction that is still open."""
        numbers = list(partitions)
        return self._ask(lambda admin: admin.offsets(topic, numbers, "end"))

    def rights_on_topic(self, topic: str) -> set[str] | None:
        return self._ask(lambda admin: admin.rights_on_topic(topic))

    def may_create(self, topic: str) -> bool:
        return self._ask(lambda admin: admin.may_create(topic))

    def may_read_group(self, group: str) -> bool:
        return self._ask(lambda admin: admin.may_read_group(group))

    def _ask(self, question: Callable[[Admin], Result]) -> Result:
        """Outlasts the loss of one broker, which must not cost a worker its state and its group."""
        deadline = Deadline(1.5 * self.timeout)
        while True:
            if self._admin is None:
                self._admin = self.library.admin()
            try:
                return question(self._admin)
            except BrokerError:
                self.close()
                if not deadline.left:
                    raise
            time.sleep(_SECONDS_BEFORE_RETRY)


def _patiently(
    topics: list[str], ask: Callable[[], dict[str, Result]]
) -> tuple[dict[str, Result], list[str]]:
    """The answer, and the topics that it lacks. Some brokers learn of a new one after others."""
    for _ in range(_TRIES_FOR_A_NEW_TOPIC):
        found = ask()
        if not (lacking := [topic for topic in topics if not found.get(topic)]):
            break
        time.sleep(_SECONDS_BEFORE_RETRY)
    return found, lacking
