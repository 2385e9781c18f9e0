"""Writing records."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

from confluent_kafka import TopicPartition

from streamprog.consumers.broker.confluent.connection import Connection
from streamprog.consumers.broker.confluent.errors import failure, translated
from streamprog.consumers.broker.failures import BrokerError
from streamprog.consumers.broker.interface import Place, Record, Sender, TransactionalSender
from streamprog.consumers.broker.refusals import READ_READINGS, WRITE_OUTPUTS, on_topics

_SECONDS_TO_ABANDON = 150.0
"""The caller's deadline comes first. This only ends a call that it has given up."""


class ConfluentSender(Sender):
    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    def close(self) -> None:
        self._connection.close()

    def send(self, records: Iterable[Record], seconds: float) -> list[tuple[int, int]]:
        records, reports = list(records), dict[int, Any]()
        produce = self._connection.client.produce

        def report(index: int, _: object, message: Any) -> None:
            reports[index] = message

        needs = on_topics("Write", (record.topic for record in records))
        with translated("write", needs):
            for index, (topic, key, value, partition, headers) in enumerate(records):
                number = -1 if partition is None else partition
                produce(topic, value, key, number, partial(report, index), headers=headers)
            _flush(self._connection, seconds)
        for message in reports.values():
            if error := message.error():
                raise failure("write", error, needs)
        return [(reports[i].partition(), reports[i].offset()) for i in range(len(records))]


class ConfluentTransactions(TransactionalSender):
    """`refused` is where the client reports the error of each record that it could not deliver."""

    def __init__(self, connection: Connection, refused: list[Any]) -> None:
        self._connection, self._refused = connection, refused

    def close(self) -> None:
        self._connection.close()

    def start(self) -> None:
        with translated("start transactions"):
            self._connection.client.init_transactions(_SECONDS_TO_ABANDON)

    def write(self, records: Iterable[Record], seconds: float) -> None:
        client = self._connection.client
        produce = client.produce
        try:
            with translated("commit", WRITE_OUTPUTS):
                client.begin_transaction()
                for topic, key, value, partition, headers in records:
                    number = -1 if partition is None else partition
                    if headers:
                        produce(topic, value, key, number, headers=headers)
                    else:
                        produce(topic, value, key, number)  # A keyword costs half as much again.
                _flush(self._connection, seconds)
        except BrokerError:
            # After one refusal the client takes no more records, and does not say why.
            client.poll(0)
            if not self._refused:
                raise
        if self._refused:
            failures = [failure("commit", error, WRITE_OUTPUTS) for error in self._refused[:1000]]
            raise min(failures, key=lambda found: isinstance(found, BrokerError))

    def commit(self, offsets: Mapping[Place, int], identity: object) -> None:
        client = self._connection.client
        positions = [TopicPartition(*place, offset) for place, offset in offsets.items()]
        with translated("commit", READ_READINGS):
            client.send_offsets_to_transaction(positions, identity, _SECONDS_TO_ABANDON)
            client.commit_transaction(_SECONDS_TO_ABANDON)


def _flush(connection: Connection, seconds: float) -> None:
    client = connection.client
    if not connection.wait(seconds, lambda step: not client.flush(step)):
        raise BrokerError(f"cannot write: the broker gave no answer in {seconds:g} s")
