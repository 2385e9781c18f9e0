"""A config's Kafka cluster: it chooses the client library, and answers questions about topics."""

from collections.abc import Callable, Iterable, Mapping
from typing import TypeVar

from streamprog.consumers.broker.failures import BrokerError
from streamprog.consumers.broker.interface import (
    Admin,
    Client,
    Library,
    Member,
    NewTopic,
    TopicInfo,
)
from streamprog.consumers.broker.kafka_python.library import KafkaPython
from streamprog.errors import InputError
from streamprog.formats.config.config import Config

Result = TypeVar("Result")


def library_for(config: Config) -> Library:
    """Every client comes from here."""
    return KafkaPython(config)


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
        return self._ask(lambda admin: admin.describe(names))

    def layout(self, topic: str) -> TopicInfo:
        if (found := self.layouts([topic]).get(topic)) is None:
            raise BrokerError(f'there is no topic "{topic}". A worker creates it when it starts')
        return found

    def topic_settings(self, topics: Iterable[str]) -> dict[str, dict[str, str]]:
        names = list(topics)
        return self._ask(lambda admin: admin.topic_settings(names))

    def create(self, topics: Mapping[str, NewTopic]) -> None:
        self._ask(lambda admin: admin.create(topics))

    def first_offsets(self, topic: str, partitions: Iterable[int]) -> dict[int, int]:
        numbers = list(partitions)
        return self._ask(lambda admin: admin.offsets(topic, numbers, "first"))

    def end_offsets(self, topic: str, partitions: Iterable[int]) -> dict[int, int]:
        """The high watermarks: committed records may follow a transaction that is still open."""
        numbers = list(partitions)
        return self._ask(lambda admin: admin.offsets(topic, numbers, "end"))

    def _ask(self, question: Callable[[Admin], Result]) -> Result:
        if self._admin is None:
            self._admin = self.library.admin()
        try:
            return question(self._admin)
        except BrokerError:
            self.close()
            raise
