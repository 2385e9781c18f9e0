"""Writing records: plainly, or in transactions that also commit a group's offsets."""

import json
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

from kafka import KafkaProducer, OffsetAndMetadata, TopicPartition

from streamprog.consumers.broker.cluster import Client, Cluster
from streamprog.consumers.broker.failures import BrokerError, translated, within
from streamprog.formats.messages.decoder import OWN_HEADER


class Record(NamedTuple):
    topic: str
    key: bytes | None
    value: bytes | None
    partition: int | None = None
    """Without it the key decides, as it does for Java's producer."""
    headers: list[tuple[str, bytes]] | None = None


def own_message(topic: str, message: dict[str, Any], partition: int | None = None) -> Record:
    """An event or a control message for the readings topic, to which no mapping applies."""
    key = str(message["unit"]).encode() if "unit" in message else None
    return Record(topic, key, json.dumps(message).encode(), partition, [OWN_HEADER])


class Producer(Client):
    def __init__(self, cluster: Cluster, **fixed: Any) -> None:
        self._timeout = cluster.timeout
        self._producer = cluster.open(KafkaProducer, **fixed)

    def send(self, records: Iterable[Record]) -> list[tuple[int, int]]:
        """Wait until the broker holds every record, and give each one's partition and offset."""
        with translated("write"):
            futures = self._deliver(records, 3 * self._timeout)
        return [(future.value.partition, future.value.offset) for future in futures]

    def _deliver(self, records: Iterable[Record], seconds: float) -> list[Any]:
        send = self._producer.send
        futures = [send(r.topic, r.value, r.key, r.headers, r.partition) for r in records]
        self._producer.flush(seconds)
        # Guard A: neither flush nor commit notices a record that was dropped.
        for future in futures:
            if not future.succeeded():
                future.get(seconds)
        return futures

    def close(self) -> None:
        # Every send has been waited for. `close` alone would go on retrying those that failed.
        self._producer._sender.force_close()
        with suppress(BrokerError):
            within(5, "close", lambda: self._producer.close(timeout=2))


class Transactions(Producer):
    """Opening one aborts whatever an earlier producer of this `identity` left open."""

    def __init__(self, cluster: Cluster, identity: str) -> None:
        super().__init__(cluster, transactional_id=identity)
        self._transaction_timeout = cluster.settings["transaction_timeout_ms"] / 1000
        self._failed = False
        try:
            within(2 * self._timeout, "start transactions", self._producer.init_transactions)
        except BaseException:
            self.close()
            raise

    def commit(
        self, records: Iterable[Record], offsets: Mapping[tuple[str, int], int], membership: Any
    ) -> None:
        """All or nothing. After an error it is unknown which, until the state is read back."""
        # Guard C: offsets that were refused would be sent again with the next transaction.
        if self._failed:
            raise BrokerError("cannot commit: this producer has failed before")
        self._failed = True
        positions = {TopicPartition(*p): OffsetAndMetadata(at, "", -1) for p, at in offsets.items()}

        def transact() -> None:
            self._producer.begin_transaction()
            self._deliver(records, self._transaction_timeout)
            # The offsets go last and always: the group's check of them fences a zombie worker.
            self._producer.send_offsets_to_transaction(positions, membership)
            self._producer.commit_transaction()

        within(self._transaction_timeout + 1, "commit", transact)
        self._failed = False
