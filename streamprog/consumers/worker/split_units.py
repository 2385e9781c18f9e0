"""Finding units and groups of peers that lie on two partitions, whichever workers own those.

Each partition announces its units on the units topic, which every worker reads.
"""

import logging
from collections import defaultdict
from collections.abc import Mapping

import polars as pl

from streamprog.consumers.broker.cluster import Cluster
from streamprog.consumers.broker.reader import Reader
from streamprog.consumers.logs import Throttle
from streamprog.consumers.worker.partition import PEER_GROUP, Partition

log = logging.getLogger(__name__)
_RECORDS_AT_ONCE = 20_000


class SplitUnitDetector:
    def __init__(self, cluster: Cluster) -> None:
        self._topic = cluster.topics.units
        self._reader = Reader(cluster, skip_expired=True)
        self._split: dict[str, set[int]] = defaultdict(set)
        """For each unit of ours that is split, the partitions that have announced it."""
        self._unreported: dict[str, None] = {}
        self._throttle = Throttle(log)

    def __len__(self) -> int:
        return len(self._split)

    def close(self) -> None:
        self._reader.close()

    def start_over(self) -> None:
        """Read the topic again after a restore: earlier records of the new units were skipped."""
        self._split.clear()
        self._unreported.clear()
        self._reader.follow(self._topic)

    def check(self, partitions: Mapping[int, Partition]) -> None:
        said: dict[int, dict[str, bool]] = defaultdict(dict)
        for record in self._reader.poll(0, _RECORDS_AT_ONCE):
            prefix, _, name = (record.key or b"").partition(b"/")
            if prefix.isdigit():
                said[int(prefix)][name.decode(errors="replace")] = record.value is not None
        for number, has in said.items():
            for unit in [unit for unit in self._split if has.get(unit) is False]:
                self._split[unit].discard(number)
            announced = set(filter(has.get, has))
            for other, partition in partitions.items():
                for unit in partition.holding(announced) if other != number else ():
                    self._split[unit].add(number)
                    self._unreported[unit] = None
        for unit, announcers in list(self._split.items()):
            holders = {n for n, partition in partitions.items() if partition.holding({unit})}
            if not holders or len(announcers | holders) < 2:
                del self._split[unit]
                self._unreported.pop(unit, None)
            # Read to the end first, since a later tombstone may withdraw the announcement.
            elif unit in self._unreported and not self._reader.unfinished():
                del self._unreported[unit]
                self._report(unit, announcers | holders)

    def misrouted(self, units: pl.Series) -> int:
        return int(units.is_in(list(self._split)).sum()) if self._split else 0

    def _report(self, unit: str, partitions: set[int]) -> None:
        if unit.startswith(PEER_GROUP):
            self._throttle.warn(
                "split peers",
                "a group of peers lies on more than one partition, so its units are compared with "
                "only some of the others. Key every message by the label that `peers` names.",
                partitions=sorted(partitions),
            )
            return
        self._throttle.warn(
            "split",
            "a unit arrives on more than one partition, and each knows only a part of its history. "
            "Key every message by its unit, and give all producers one partitioner "
            "(for librdkafka, partitioner=murmur2_random).",
            unit=unit,
            partitions=sorted(partitions),
        )
