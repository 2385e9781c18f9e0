"""Writing records."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from itertools import chain
from typing import Any

from kafka import OffsetAndMetadata, TopicPartition, errors

from streamprog.consumers.broker.failures import BrokerError, Deadline
from streamprog.consumers.broker.interface import Place, Record, Sender, TransactionalSender
from streamprog.consumers.broker.kafka_python.bulk import send_in_bulk
from streamprog.consumers.broker.kafka_python.errors import call, translated
from streamprog.consumers.broker.refusals import READ_READINGS, WRITE_OUTPUTS, on_topics


class PythonSender(Sender, TransactionalSender):
    def __init__(self, client: Any) -> None:
        self._client = client

    def close(self) -> None:
        # Every send has been waited for. `close` alone would go on retrying those that failed.
        self._client._sender.force_close()
        with suppress(BrokerError):
            call(5, "close", lambda: self._client.close(timeout=2))

    def send(self, records: Iterable[Record], seconds: float) -> list[tuple[int, int]]:
        records = list(records)
        with translated("write", on_topics("Write", (record.topic for record in records))):
            send = self._client.send
            futures = [send(r.topic, r.value, r.key, r.headers, r.partition) for r in records]
            self._wait_for([futures], seconds)
        return [(future.value.partition, future.value.offset) for future in futures]

    def start(self) -> None:
        with translated("start transactions"):
            self._client.init_transactions()

    def write(self, records: Iterable[Record], seconds: float) -> None:
        with translated("commit", WRITE_OUTPUTS):
            self._client.begin_transaction()
            self._wait_for(send_in_bulk(self._client, records), seconds)

    def commit(self, offsets: Mapping[Place, int], identity: object) -> None:
        positions = {TopicPartition(*p): OffsetAndMetadata(at, "", -1) for p, at in offsets.items()}
        with translated("commit", READ_READINGS):
            self._client.send_offsets_to_transaction(positions, identity)
            self._client.commit_transaction()

    def _wait_for(self, futures: list[list[Any]], seconds: float) -> None:
        deadline = Deadline(seconds)
        while not self._flushed(deadline.left):
            if not deadline.left:
                raise BrokerError(f"cannot write: the broker gave no answer in {seconds:g} s")
        # Guard A: neither flush nor commit notices a record that was dropped.
        for future in chain.from_iterable(futures):
            if not future.succeeded():
                future.get(seconds)

    def _flushed(self, seconds: float) -> bool:
        # Guard L: a flush ends in the second when a batch is split, with its parts still to go.
        with suppress(errors.KafkaTimeoutError, errors.UnknownError):
            self._client.flush(max(seconds, 0.001))
            return True
        return False
