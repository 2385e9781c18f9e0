"""Reading outside any group."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from kafka import TopicPartition

from streamprog.consumers.broker.failures import BrokerError
from streamprog.consumers.broker.interface import Consumer, Place, Received
from streamprog.consumers.broker.kafka_python.errors import call, translated
from streamprog.consumers.broker.refusals import on_topics


def close_consumer(client: Any) -> None:
    with suppress(BrokerError):
        call(10, "close", lambda: client.close(autocommit=False, timeout_ms=3000))


class PythonConsumer(Consumer):
    def __init__(self, client: Any) -> None:
        self._client = client
        self._needs = ""

    def close(self) -> None:
        close_consumer(self._client)

    def assign(self, starts: Mapping[Place, int]) -> None:
        self._needs = on_topics("Read", (topic for topic, _ in starts))
        with translated("read"):
            self._client.assign([TopicPartition(*place) for place in starts])
            for place, offset in starts.items():
                self._client.seek(TopicPartition(*place), offset)

    def poll(self, seconds: float, most: int) -> list[Received]:
        with translated("read", self._needs):
            batches = self._client.poll(seconds * 1000, most)
        return [record for records in batches.values() for record in records]

    def position(self, place: Place) -> int:
        with translated("read"):
            return int(self._client.position(TopicPartition(*place), timeout_ms=0) or 0)
