"""Finding units whose readings arrive on two partitions, whichever workers own those.

A partition claims each of its units on a topic that every worker follows.
"""

import logging
from collections import defaultdict
from collections.abc import Mapping

import polars as pl

from streamprog.consumers.broker.cluster import Cluster
from streamprog.consumers.broker.reader import Reader
from streamprog.consumers.logs import Throttle
from streamprog.consumers.worker.partition import Partition

log = logging.getLogger(__name__)
_CLAIMS_AT_ONCE = 5000


class SplitUnitDetector:
    def __init__(self, cluster: Cluster) -> None:
        self._topic = cluster.topics.units
        self._reader = Reader(cluster, skip_expired=True)
        self._rivals: dict[str, set[int]] = defaultdict(set)
        """For each unit of ours that is split, the partitions that claim it."""
        self._unreported: dict[str, None] = {}
        self._throttle = Throttle(log)

    def __len__(self) -> int:
        return len(self._rivals)

    def close(self) -> None:
        self._reader.close()

    def start_over(self) -> None:
        """After a restore, since claims on the units just taken up have gone by unheeded."""
        self._rivals.clear()
        self._unreported.clear()
        self._reader.follow(self._topic)

    def check(self, partitions: Mapping[int, Partition]) -> None:
        for record in self._reader.poll(0, _CLAIMS_AT_ONCE):
            number, _, unit = (record.key or b"").decode(errors="replace").partition("/")
            if not number.isdecimal():
                continue
            if record.value is None:
                self._rivals.get(unit, set()).discard(int(number))
            elif any(n != int(number) and unit in p.held for n, p in partitions.items()):
                self._rivals[unit].add(int(number))
                self._unreported[unit] = None
        for unit, rivals in list(self._rivals.items()):
            holders = {n for n, partition in partitions.items() if unit in partition.held}
            if not holders or len(rivals | holders) < 2:
                del self._rivals[unit]
                self._unreported.pop(unit, None)
            # A claim further on may withdraw this one.
            elif unit in self._unreported and not self._reader.unfinished():
                del self._unreported[unit]
                self._report(unit, rivals | holders)

    def misrouted(self, units: pl.Series) -> int:
        return int(units.is_in(list(self._rivals)).sum()) if self._rivals else 0

    def _report(self, unit: str, partitions: set[int]) -> None:
        self._throttle.warn(
            "split",
            "a unit arrives on more than one partition, and each knows only a part of its history. "
            "Key every message by its unit, and give all producers one partitioner "
            "(for librdkafka, partitioner=murmur2_random).",
            unit=unit,
            partitions=sorted(partitions),
        )
