"""Writing records."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

from kafka import OffsetAndMetadata, TopicPartition

from streamprog.consumers.broker.failures import BrokerError
from streamprog.consumers.broker.interface import Place, Record, Sender, TransactionalSender
from streamprog.consumers.broker.kafka_python.errors import call, translated


class PythonSender(Sender, TransactionalSender):
    def __init__(self, client: Any) -> None:
        self._client = client

    def close(self) -> None:
        # Every send has been waited for. `close` alone would go on retrying those that failed.
        self._client._sender.force_close()
        with suppress(BrokerError):
            call(5, "close", lambda: self._client.close(timeout=2))

    def send(self, records: Iterable[Record], seconds: float) -> list[tuple[int, int]]:
        with translated("write"):
            futures = self._deliver(records, seconds)
        return [(future.value.partition, future.value.offset) for future in futures]

    def start(self) -> None:
        with translated("start transactions"):
            self._client.init_transactions()

    def write(self, records: Iterable[Record], seconds: float) -> None:
        with translated("commit"):
            self._client.begin_transaction()
            self._deliver(records, seconds)

    def commit(self, offsets: Mapping[Place, int], identity: object) -> None:
        positions = {TopicPartition(*p): OffsetAndMetadata(at, "", -1) for p, at in offsets.items()}
        with translated("commit"):
            self._client.send_offsets_to_transaction(positions, identity)
            self._client.commit_transaction()

    def _deliver(self, records: Iterable[Record], seconds: float) -> list[Any]:
        send = self._client.send
        futures = [send(r.topic, r.value, r.key, r.headers, r.partition) for r in records]
        self._client.flush(seconds)
        # Guard A: neither flush nor commit notices a record that was dropped.
        for future in futures:
            if not future.succeeded():
                future.get(seconds)
        return futures
