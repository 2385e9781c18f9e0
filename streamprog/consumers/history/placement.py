"""Which partition each unit lives on, and when it was first seen.

The producers decide a unit's partition, so it is looked up, never worked out, once it is known.
"""

from collections.abc import Collection
from itertools import islice
from typing import NamedTuple

import polars as pl

from streamprog.consumers.broker.cluster import Cluster
from streamprog.consumers.broker.interface import Record
from streamprog.consumers.broker.partitioners import PARTITIONERS
from streamprog.consumers.broker.reader import Reader
from streamprog.errors import InputError
from streamprog.formats.config.kafka_options import Topics
from streamprog.formats.messages.records import read_record, write_record
from streamprog.validation import nearest

_FIRST = b"first/"
_SAMPLE = 200


class FirstSeen(NamedTuple):
    partition: int
    at: float
    """In seconds since 1970."""


def first_timestamps(readings: pl.DataFrame) -> dict[str, float | None]:
    earliest = pl.col("timestamp").min() if "timestamp" in readings.columns else pl.lit(None)
    return dict(readings.group_by("unit").agg(earliest).iter_rows())


def first_seen_record(topics: Topics, unit: str, seen: FirstSeen) -> Record:
    """Unlike a partition's announcement of a unit, this record outlasts the unit's retirement."""
    value = write_record(unit=unit, **seen._asdict())
    return Record(topics.units, _FIRST + unit.encode(), value, 0)


class Placement:
    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        self.first_seen: dict[str, FirstSeen] = {}
        with Reader(cluster, skip_expired=True) as reader:
            reader.follow(cluster.topics.units)
            for record in reader.catch_up():
                if record.value and (record.key or b"").startswith(_FIRST):
                    found = read_record(record.value, f'"{record.topic}", offset {record.offset}')
                    self.first_seen[found["unit"]] = FirstSeen(found["partition"], found["at"])

    def of_known(self, unit: str, remedy: str = "") -> int:
        if unit not in self.first_seen:
            hint = nearest(unit, self.first_seen) or "Is a worker running?"
            raise InputError(f'no worker has seen a unit "{unit}" so far. {hint} {remedy}'.strip())
        return self.first_seen[unit].partition

    def of_all(self, units: Collection[str], partitioner: str | None = None) -> dict[str, int]:
        """Units not yet seen go where the partitioner that placed the others would put them."""
        places = {
            unit: self.first_seen[unit].partition for unit in units if unit in self.first_seen
        }
        if new := [unit for unit in units if unit not in places]:
            count = self._cluster.layout(self._cluster.topics.readings).partitions
            hashed = PARTITIONERS[partitioner or self._partitioner(count, new[0])]
            places |= {unit: hashed(unit.encode()) % count for unit in new}
        return places

    def _placed_keys(self) -> list[tuple[bytes, int]]:
        """Before any worker has run, the feed's first messages show how it places its keys."""
        if self.first_seen:
            latest = list(self.first_seen.items())[-_SAMPLE:]
            return [(unit.encode(), seen.partition) for unit, seen in latest]
        with Reader(self._cluster, skip_expired=True) as reader:
            reader.follow(self._cluster.topics.readings)
            return [(r.key, r.partition) for r in islice(reader.catch_up(), _SAMPLE) if r.key]

    def _partitioner(self, count: int, newcomer: str) -> str:
        sample = self._placed_keys()
        for name, hashed in PARTITIONERS.items():
            if all(hashed(key) % count == partition for key, partition in sample):
                return name
        raise InputError(
            f'"{newcomer}" has sent no reading yet, and the units that have follow no known '
            "partitioner, so its partition cannot be foreseen. Wait for its first reading, or "
            f"pass --partitioner {' or '.join(PARTITIONERS)}."
        )
