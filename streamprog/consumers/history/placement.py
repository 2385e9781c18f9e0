"""Which partition each unit lives on, and when it was first seen.

The producers decide a unit's partition, so it is looked up, never worked out, once it is known.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from itertools import islice
from typing import NamedTuple

import polars as pl

from streamprog.consumers.broker.cluster import Cluster
from streamprog.consumers.broker.interface import Received, Record
from streamprog.consumers.broker.partitioners import PARTITIONERS
from streamprog.consumers.broker.reader import Reader
from streamprog.consumers.history.decoding import decode_records
from streamprog.errors import InputError
from streamprog.formats.config.config import Config
from streamprog.formats.config.kafka_options import Topics
from streamprog.formats.messages.decoder import OWN_HEADER
from streamprog.formats.messages.mapping import MessageMapping
from streamprog.formats.messages.records import read_record, write_record
from streamprog.validation import nearest

_FIRST = b"first/"
_SAMPLE = 200

KeyOf = Callable[[str], str | None]
"""From a unit's name to the key of the records that bring its readings."""


class FirstSeen(NamedTuple):
    partition: int
    at: float
    """In seconds since 1970."""


def first_timestamps(readings: pl.DataFrame) -> dict[str, float | None]:
    earliest = pl.col("timestamp").min() if "timestamp" in readings.columns else pl.lit(None)
    return dict(readings.group_by("unit").agg(earliest).iter_rows())


def first_seen_record(topics: Topics, unit: str, seen: FirstSeen | None) -> Record:
    """Unlike a partition's announcement of a unit, this record outlasts the unit's retirement."""
    value = seen and write_record(unit=unit, **seen._asdict())
    return Record(topics.units, _FIRST + unit.encode(), value, 0)


def first_seen_in(record: Received) -> tuple[str, FirstSeen] | None:
    if not (record.value and (record.key or b"").startswith(_FIRST)):
        return None
    found = read_record(record.value, f'"{record.topic}", offset {record.offset}')
    return found["unit"], FirstSeen(found["partition"], found["at"])


def name_keys(mapping: MessageMapping) -> list[KeyOf]:
    """What a feed's keys may be, likeliest first: a unit's name, or its leading parts."""
    leading: list[KeyOf] = [partial(_leading_parts, count) for count in (1, 2)]
    return [*leading, str] if mapping.each and len(mapping.unit_parts) > 1 else [str, *leading]


def _likely_keys(config: Config, readings: pl.DataFrame) -> list[KeyOf]:
    """Also the units' labels. That of the peers goes first, since they must share a partition."""
    keys, model = name_keys(config.message), config.model_if_any()
    for label in (name for name in config.texts(model) if name in readings):
        firsts = readings.select("unit", pl.col(label).cast(pl.String)).drop_nulls()
        key_of = dict(firsts.unique("unit", keep="first").rows()).get
        keys.insert(0 if model and label == model.preprocessor.peers else len(keys), key_of)
    return keys


def _leading_parts(count: int, unit: str) -> str:
    return "/".join(unit.split("/")[:count])


def foresee(
    new: Collection[str],
    known: Mapping[str, int],
    keys: Sequence[KeyOf],
    count: int,
    partitioners: Collection[str] = PARTITIONERS,
) -> dict[str, int]:
    """The partitions of those `new` units that follow from where the `known` ones lie.

    If no partitioner explains that, a unit can still join the others that share its key.
    """
    beside_others: dict[str, int] = {}
    for key_of in keys:
        pairs = [(key, at) for unit, at in known.items() if (key := key_of(unit))]
        places, wanted = dict(pairs), {unit: key for unit in new if (key := key_of(unit))}
        if (known and not pairs) or not wanted or any(places[key] != at for key, at in pairs):
            continue
        sample = list(places.items())[-_SAMPLE:]
        for hashed in map(PARTITIONERS.__getitem__, partitioners):
            if all(hashed(key.encode()) % count == at for key, at in sample):
                found = {unit: hashed(key.encode()) % count for unit, key in wanted.items()}
                rest = [unit for unit in new if unit not in found]
                return found | (foresee(rest, known, keys, count, partitioners) if rest else {})
        if len(places) < len(pairs) and not beside_others:
            beside_others = {unit: places[key] for unit, key in wanted.items() if key in places}
    return beside_others


class Placement:
    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        self.first_seen: dict[str, FirstSeen] = {}
        with Reader(cluster, skip_expired=True) as reader:
            reader.follow(cluster.topics.units)
            for record in reader.catch_up():
                if found := first_seen_in(record):
                    self.first_seen[found[0]] = found[1]
                elif (key := record.key or b"").startswith(_FIRST):
                    self.first_seen.pop(key.removeprefix(_FIRST).decode(errors="replace"), None)

    def of_known(self, unit: str, remedy: str = "") -> int:
        if unit not in self.first_seen:
            hint = nearest(unit, self.first_seen) or "Is a worker running?"
            raise InputError(f'no worker has seen a unit "{unit}" so far. {hint} {remedy}'.strip())
        return self.first_seen[unit].partition

    def of_all(
        self, config: Config, readings: pl.DataFrame, partitioner: str | None = None
    ) -> dict[str, int]:
        """Each unit of `readings`. Those not yet seen go where the feed would put them."""
        units = readings["unit"].unique(maintain_order=True).to_list()
        known = {unit: seen.partition for unit, seen in self.first_seen.items()}
        if new := [unit for unit in units if unit not in known]:
            count = self._cluster.layout(self._cluster.topics.readings).partitions
            fitting: Collection[str] = PARTITIONERS
            if not known:
                known, fitting = self._sample_of_the_feed(config, count)
            keys = _likely_keys(config, readings)
            found = foresee(new, known, keys, count, [partitioner] if partitioner else fitting)
            told = foresee(new, {}, keys, count, [partitioner]) if partitioner else {}
            known = told | found | known
        if lost := [unit for unit in units if unit not in known]:
            raise InputError(
                f'"{lost[0]}" has sent no reading yet, and the units that have follow no known '
                "partitioner, so its partition cannot be foreseen. Wait for its first reading, or "
                f"pass --partitioner {' or '.join(PARTITIONERS)}."
            )
        return {unit: known[unit] for unit in units}

    def _sample_of_the_feed(self, config: Config, count: int) -> tuple[dict[str, int], list[str]]:
        """Before any worker has run: where some units lie, and the partitioners that fit."""
        with Reader(self._cluster, skip_expired=True) as reader:
            reader.follow(self._cluster.topics.readings)
            records = list(islice(reader.catch_up(), _SAMPLE))
        decoded = decode_records(config.decoder(None), records, config.kafka.group)
        places = [records[position].partition for position in decoded.positions]
        keyed = [r for r in records if r.key and OWN_HEADER not in (r.headers or ())]
        return dict(zip(decoded.readings["unit"], places, strict=True)), [
            name
            for name, hashed in PARTITIONERS.items()
            if all(hashed(record.key or b"") % count == record.partition for record in keyed)
        ]
