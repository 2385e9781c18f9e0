"""How far each partition is behind, and whether one that stands still has merely run out."""

import time
from collections.abc import Mapping
from concurrent.futures import Future

from streamprog.consumers.broker.cluster import Cluster
from streamprog.consumers.broker.failures import BrokerError, in_background
from streamprog.consumers.broker.interface import Member
from streamprog.consumers.worker.partition import Partition
from streamprog.formats.config.config import Config
from streamprog.serving.process_metrics import ProcessMetrics

_SECONDS_BETWEEN_CHECKS = 15.0
_PAUSED = "paused for a rebuild, an import or the schema registry"
_NOT_DELIVERED = (
    "Kafka holds later messages and delivers none: a producer's transaction may be open, or the "
    "partition's leader out of reach"
)


class LagWatch:
    """A consumer that cannot fetch says nothing, and its idea of the end stays where it was.

    So the ends are also asked for by another client, in the background.
    """

    def __init__(self, config: Config, member: Member, metrics: ProcessMetrics) -> None:
        self._cluster, self._member, self._metrics = Cluster(config), member, metrics
        self._offsets: dict[int, int] = {}
        self._ends: dict[int, int] = {}
        self._asking: Future[dict[int, int]] | None = None
        self._asked_at = time.monotonic()

    def close(self) -> None:
        if self._asking:
            self._asking.add_done_callback(lambda _: in_background(self._cluster.close))
        else:
            self._cluster.close()

    def lag(self, partition: Partition) -> int:
        end = max(self._member.end(partition.number) or 0, self._ends.get(partition.number, 0))
        return max(end - partition.next_offset, 0)

    def committed(self, partitions: Mapping[int, Partition]) -> None:
        """Call when all that the partitions hold is committed."""
        progress, fresh = self._metrics.progress, self._fresh_ends(partitions)
        for number, partition in partitions.items():
            offset, lag = partition.next_offset, self.lag(partition)
            self._metrics.set("lag_messages", lag, partition=number)
            if offset > self._offsets.get(number, offset) or offset >= fresh.get(
                number, offset + 1
            ):
                progress.made("readings", number)
            elif lag:
                progress.waiting(
                    "readings",
                    number,
                    _PAUSED if self._member.position(number) is None else _NOT_DELIVERED,
                )
            else:
                progress.waiting("readings", number, "asking Kafka whether there is more")
            self._offsets[number] = offset

    def restored(self, partition: Partition) -> None:
        self._offsets[partition.number] = partition.next_offset

    def _fresh_ends(self, partitions: Mapping[int, Partition]) -> dict[int, int]:
        if self._asking is None:
            if partitions and time.monotonic() - self._asked_at > _SECONDS_BETWEEN_CHECKS:
                cluster, numbers = self._cluster, list(partitions)
                topic, self._asked_at = cluster.topics.readings, time.monotonic()
                self._asking = in_background(lambda: cluster.end_offsets(topic, numbers))
        elif self._asking.done():
            answer, self._asking = self._asking, None
            try:
                self._ends = answer.result()
                return self._ends
            except BrokerError as error:
                for number in partitions:
                    self._metrics.progress.failed("readings", number, error)
        return {}
