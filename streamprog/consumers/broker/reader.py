"""Reading committed records outside any consumer group."""

import time
from collections.abc import Iterable, Iterator, Mapping

from streamprog.consumers.broker.cluster import Cluster
from streamprog.consumers.broker.interface import Client, Place, Received


class Reader(Client):
    """For one thread at a time. Unless `skip_expired`, an expired offset raises BrokerError."""

    def __init__(self, cluster: Cluster, *, skip_expired: bool = False) -> None:
        self._cluster = cluster
        self._consumer = cluster.library.consumer(skip_expired=skip_expired)
        self._ends: dict[Place, int] = {}

    def close(self) -> None:
        self._consumer.close()

    def follow(self, *topics: str, partitions: Iterable[int] | None = None) -> None:
        """Read these topics from their beginnings, in place of whatever was being read."""
        cluster = self._cluster
        starts: dict[Place, int] = {}
        ends: dict[Place, int] = {}
        chosen = None if partitions is None else list(partitions)
        for topic in topics:
            numbers = range(cluster.layout(topic).partitions) if chosen is None else chosen
            starts |= {(topic, n): at for n, at in cluster.first_offsets(topic, numbers).items()}
            ends |= {(topic, n): at for n, at in cluster.end_offsets(topic, numbers).items()}
        self._assign(starts, ends)

    def catch_up(self) -> Iterator[Received]:
        """What has been committed to the followed topics by now, and has not yet been read."""
        for topic in {topic for topic, _ in self._ends}:
            numbers = [number for name, number in self._ends if name == topic]
            ends = self._cluster.end_offsets(topic, numbers)
            self._ends |= {(topic, number): end for number, end in ends.items()}
        for records in self._batches():
            yield from records

    def read_range(
        self, topic: str, partition: int, start: int, end: int
    ) -> Iterator[list[Received]]:
        """Batches of the records from `start` up to but not including `end`."""
        self._assign({(topic, partition): start}, {(topic, partition): end})
        for records in self._batches():
            yield [record for record in records if record.offset < end]

    def poll(self, seconds: float, most: int = 10_000) -> list[Received]:
        return self._consumer.poll(seconds, most)

    def unfinished(self) -> list[Place]:
        """The partitions not yet read as far as they reached when last asked.

        Judged by position: markers and aborted records take up offsets, so an empty poll, or the
        last record's offset, proves nothing.
        """
        return [place for place, end in self._ends.items() if self._consumer.position(place) < end]

    def _assign(self, starts: Mapping[Place, int], ends: dict[Place, int]) -> None:
        self._ends = ends
        self._consumer.assign(starts)

    def _batches(self) -> Iterator[list[Received]]:
        last_heard = time.monotonic()
        while waiting := self.unfinished():
            if records := self.poll(0.1):
                yield records
                last_heard = time.monotonic()
            elif time.monotonic() - last_heard > self._cluster.timeout / 4:
                # This raises if the broker is down. Otherwise a transaction is open, so wait on.
                self._cluster.layout(waiting[0][0])
                last_heard = time.monotonic()
