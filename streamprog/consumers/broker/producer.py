"""Writing records: plainly, or in transactions that also commit a group's offsets."""

import json
from collections.abc import Iterable, Mapping
from typing import Any

from streamprog.consumers.broker.cluster import Cluster
from streamprog.consumers.broker.failures import BrokerError, within
from streamprog.consumers.broker.interface import Client, Place, Record
from streamprog.formats.messages.decoder import GROUP_HEADER, OWN_HEADER


def own_message(
    topic: str, message: dict[str, Any], partition: int | None = None, group: str | None = None
) -> Record:
    """An event or a control message for the readings topic, to which no mapping applies."""
    key = str(message["unit"]).encode() if "unit" in message else None
    headers = [OWN_HEADER, *([(GROUP_HEADER, group.encode())] if group else [])]
    return Record(topic, key, json.dumps(message).encode(), partition, headers)


class Producer(Client):
    def __init__(self, cluster: Cluster) -> None:
        self._timeout = cluster.timeout
        self._sender = cluster.library.sender()

    def close(self) -> None:
        self._sender.close()

    def send(self, records: Iterable[Record]) -> list[tuple[int, int]]:
        """Wait until the broker holds every record, and give each one's partition and offset."""
        return self._sender.send(records, 3 * self._timeout)


class Transactions(Client):
    """Opening one aborts whatever an earlier producer of this `transactional_id` left open."""

    def __init__(self, cluster: Cluster, transactional_id: str) -> None:
        self._sender = cluster.library.transactional_sender(transactional_id)
        self._timeout = cluster.settings["transaction_timeout_ms"] / 1000
        self._failed = False
        try:
            within(2 * cluster.timeout, "start transactions", self._sender.start)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._sender.close()

    def commit(
        self, records: Iterable[Record], offsets: Mapping[Place, int], identity: object
    ) -> None:
        """All or nothing. After an error it is unknown which, until the state is read back."""
        # Guard C: offsets that were refused would be sent again with the next transaction.
        if self._failed:
            raise BrokerError("cannot commit: this producer has failed before")
        self._failed = True

        def transact() -> None:
            self._sender.write(records, self._timeout)
            # The offsets go last and always: the group's check of them fences a zombie worker.
            self._sender.commit(offsets, identity)

        within(self._timeout + 1, "commit", transact)
        self._failed = False
