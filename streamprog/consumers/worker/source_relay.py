"""Copies what the `[[sources]]` bring into the readings topic, each row to its unit's partition.

There an event has a fixed place among the readings, so restarts, the archive and rebuilds need no
rule for it. The owner of partition 0 does the copying. The copies, the sources' offsets and the
rows that wait for their unit all join that partition's transactions.
"""

import logging
import math
import time
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

from streamprog.consumers.broker.cluster import Cluster
from streamprog.consumers.broker.interface import Client, Received, Record
from streamprog.consumers.broker.producer import own_message
from streamprog.consumers.broker.reader import Reader
from streamprog.consumers.history.decoding import decode_records
from streamprog.consumers.history.placement import first_seen_in, foresee, name_keys
from streamprog.consumers.logs import Throttle
from streamprog.consumers.worker.partition import Partition
from streamprog.errors import InputError
from streamprog.formats.config.config import Config
from streamprog.formats.messages.encoder import Encoder
from streamprog.formats.messages.encodings.registry import RegistryDown
from streamprog.formats.messages.mapping import MessageMapping
from streamprog.formats.messages.records import read_record, write_record
from streamprog.readings.frame import OFFSET, REPEATS_AFTER
from streamprog.serving.process_metrics import ProcessMetrics

log = logging.getLogger(__name__)

# Keys on the units topic, which the relay must read anyway to know where the units are.
PROGRESS, WAITING = b"source/", b"waiting/"
_RECORDS_AT_ONCE = 2000
_MOST_WAITING = 100_000
_UNITS_THAT_SHOW_A_RULE = 10
_SECONDS_BETWEEN_CHECKS = 3.0

_Row = dict[str, Any]
"""A `message` in our own shape, the moment `at` which it happened, and the `origin` of its copy."""


class SourceRelay(Client):
    def __init__(
        self,
        config: Config,
        cluster: Cluster,
        partition: Partition,
        metrics: ProcessMetrics,
        accept_gap: bool,
    ) -> None:
        self._config, self._cluster, self._partition = config, cluster, partition
        self._metrics, self._accept_gap = metrics, accept_gap
        model, archived = partition.fleet.model, config.archive is not None
        self._decoders = {
            source.topic: config.for_source(source).decoder(model, keep_other_signals=archived)
            for source in config.sources
        }
        self._places: dict[str, int] = {}
        self._waiting: dict[str, dict[str, _Row]] = defaultdict(dict)
        self._topic_ids: dict[str, str] = {}
        self._offsets: dict[str, dict[int, int]] = {}
        self._assigned: set[tuple[str, int]] = set()
        self._is_loaded, self._checked_at = False, -math.inf
        self._throttle = Throttle(log)
        metrics.progress.waiting("sources", 0, "reading the units topic")
        with ExitStack() as clients:
            self._units = clients.enter_context(Reader(cluster, skip_expired=True))
            self._units.follow(cluster.topics.units)
            self._consumer = clients.enter_context(cluster.library.consumer(skip_expired=False))
            self._clients = clients.pop_all()

    def close(self) -> None:
        self._clients.close()
        self._metrics.set("source_lag_messages", 0)
        self._metrics.set("source_rows_waiting", 0)

    def step(self) -> bool:
        """Whether it read any records. After RegistryDown, the next step reads them again."""
        placed = self._follow_units()
        if not self._is_loaded:
            if self._units.unfinished():
                return False
            self._is_loaded, placed = True, [u for u in self._waiting if u in self._places]
        for unit in placed:
            self._release(unit, self._places[unit])
        if time.monotonic() - self._checked_at > _SECONDS_BETWEEN_CHECKS:
            self._check_sources()
        records = self._consumer.poll(0, _RECORDS_AT_ONCE) if self._assigned else []
        self._relay(records)
        if records:
            self._metrics.progress.made("sources", 0)
        return bool(records)

    def _follow_units(self) -> list[str]:
        """Gives the units that have just appeared, and for which rows wait."""
        placed = []
        for record in self._units.poll(0, 10 * _RECORDS_AT_ONCE):
            key = record.key or b""
            if found := first_seen_in(record):
                self._places[found[0]] = found[1].partition
                placed += [found[0]] if found[0] in self._waiting else []
            elif not self._is_loaded and key.startswith((PROGRESS, WAITING)):
                self._load(key, record.value and read_record(record.value, f'"{record.topic}"'))
        return placed

    def _load(self, key: bytes, stored: Any) -> None:
        if key.startswith(WAITING):
            origin, _, unit = key.removeprefix(WAITING).decode().partition("/")
            if stored:
                self._waiting[unit][origin] = {
                    name: stored[name] for name in ("origin", "at", "message")
                }
            else:
                self._waiting[unit].pop(origin, None)
                if not self._waiting[unit]:
                    del self._waiting[unit]
        elif stored:
            topic = key.removeprefix(PROGRESS).decode()
            self._topic_ids[topic] = stored["topic_id"]
            self._offsets[topic] = {int(n): offset for n, offset in stored["offsets"].items()}

    def _check_sources(self) -> None:
        """Take up topics and partitions that have appeared, and refuse to pass over a gap."""
        cluster, lag, places = self._cluster, 0, set[tuple[str, int]]()
        layouts, self._checked_at = cluster.layouts(self._decoders), time.monotonic()
        for topic in self._decoders.keys() - layouts.keys():
            self._throttle.warn(topic, f'there is no topic "{topic}", which [[sources]] names.')
        for topic, layout in layouts.items():
            numbers = range(layout.partitions)
            firsts, ends = (
                cluster.first_offsets(topic, numbers),
                cluster.end_offsets(topic, numbers),
            )
            if topic not in self._offsets:
                self._offsets[topic] = dict(firsts if cluster.options.start == "earliest" else ends)
            elif self._topic_ids[topic] != layout.topic_id:
                self._gap(topic, 0, 0, "it was deleted and made again")
                self._offsets[topic] = {}
            before, offsets = self._topic_ids.get(topic), self._offsets[topic]
            self._topic_ids[topic] = layout.topic_id
            for number in numbers:
                offset = offsets.setdefault(number, firsts[number])
                if not firsts[number] <= offset <= ends[number]:
                    self._gap(topic, number, offset, f"offset {offset} is no longer there")
                    offsets[number] = firsts[number]
                places.add((topic, number))
                lag += ends[number] - offsets[number]
            if before != layout.topic_id or not places <= self._assigned:
                self._save_progress(topic)
        if places != self._assigned:
            self._assigned = places
            self._seek()
        if lag:
            self._metrics.progress.waiting("sources", 0, "Kafka delivers no more of the sources")
        else:
            self._metrics.progress.made("sources", 0)
        self._metrics.set("source_lag_messages", lag)
        self._metrics.set("source_rows_waiting", sum(map(len, self._waiting.values())))

    def _seek(self) -> None:
        if self._assigned:
            self._consumer.assign({(t, n): self._offsets[t][n] for t, n in self._assigned})

    def _gap(self, topic: str, number: int, offset: int, what: str) -> None:
        if not self._accept_gap:
            raise InputError(
                f'source "{topic}", partition {number}: {what}, so messages may have been lost. '
                "Raise its retention, and run with --accept-gap to go on without them."
            )
        log.warning("accepting a gap: %s", what, extra={"topic": topic, "partition": number})
        self._partition.reject(offset, "gap", f"{what}.", None, None, (topic, number))
        self._assigned = set()

    def _relay(self, records: Sequence[Received]) -> None:
        by_topic = {topic: [r for r in records if r.topic == topic] for topic in self._decoders}
        try:
            batches = [
                (some, decode_records(self._decoders[topic], some, self._cluster.options.group))
                for topic, some in by_topic.items()
                if some
            ]
        except RegistryDown:
            self._seek()
            raise
        rows: list[tuple[_Row, Received]] = []
        for some, decoded in batches:
            self._partition.tally["source_messages", ""] += len(some)
            for position, kind, reason in decoded.rejected:
                self._reject(some[position], kind, reason)
            for warning in decoded.warnings:
                log.warning("%s", warning, extra={"topic": some[0].topic})
            encoder = Encoder(MessageMapping(), self._config.texts(self._partition.fleet.model))
            for index, _, message in encoder.objects(
                decoded.readings.drop(OFFSET, REPEATS_AFTER, strict=False)
            ):
                record = some[position := decoded.positions[index]]
                part = index - bisect_left(decoded.positions, position)
                origin = f"{record.topic}:{record.partition}:{record.offset}:{part}"
                at = (
                    decoded.readings["timestamp"][index]
                    if "timestamp" in decoded.readings
                    else None
                )
                rows.append(
                    (
                        {"origin": origin, "at": at or record.timestamp / 1000, "message": message},
                        record,
                    )
                )
        self._route(rows)
        moved = set()
        for topic, number in self._assigned:
            # By position, since transaction markers take up offsets too.
            if (position := self._consumer.position((topic, number))) > self._offsets[topic][
                number
            ]:
                self._offsets[topic][number] = position
                moved.add(topic)
        for topic in moved:
            self._save_progress(topic)

    def _route(self, rows: list[tuple[_Row, Received]]) -> None:
        """A unit's work orders lie on any of their topic's partitions, so they go by date."""
        rows.sort(key=lambda pair: pair[0]["at"])
        foreseen = self._foresee([row["message"] for row, _ in rows])
        room = _MOST_WAITING - sum(map(len, self._waiting.values())) if rows else 0
        for row, record in rows:
            unit = row["message"]["unit"]
            if (number := self._places.get(unit, foreseen.get(unit))) is not None:
                self._release(unit, number)
                self._copy(row, number)
            elif (room := room - 1) >= 0:
                self._waiting[unit][row["origin"]] = row
                self._store(WAITING + f"{row['origin']}/{unit}".encode(), write_record(**row))
            else:
                reason = (
                    f"its unit has sent no reading, and {_MOST_WAITING} rows wait for theirs "
                    "already. Keep other equipment out with where in [[sources]]."
                )
                self._reject(record, "limit", reason)

    def _foresee(self, messages: list[dict[str, Any]]) -> dict[str, int]:
        """Only "installed" goes ahead of a unit's readings. Other names may not be our units."""
        new = {m["unit"] for m in messages if m.get("event") == "installed"} - self._places.keys()
        count = self._partition.checkpoint.partitions
        if not new or (count > 1 and len(self._places) < _UNITS_THAT_SHOW_A_RULE):
            return {}
        return foresee(new, self._places, name_keys(self._config.message), count)

    def _release(self, unit: str, number: int) -> None:
        for row in sorted(self._waiting.pop(unit, {}).values(), key=lambda row: row["at"]):
            self._copy(row, number)
            self._store(WAITING + f"{row['origin']}/{unit}".encode(), None)

    def _copy(self, row: _Row, number: int) -> None:
        message, options = row["message"] | {"origin": row["origin"]}, self._cluster.options
        self._partition.send(own_message(options.topic, message, number, group=options.group))

    def _reject(self, record: Received, kind: str, reason: str) -> None:
        place = (record.topic, record.partition)
        self._partition.reject(record.offset, kind, reason, record.key, record.value, place)
        self._partition.tally["messages_rejected", kind] += 1
        fields = {"topic": record.topic, "partition": record.partition, "offset": record.offset}
        self._throttle.warn(kind, f"a message was set aside: {reason}", **fields)

    def _save_progress(self, topic: str) -> None:
        value = write_record(topic_id=self._topic_ids[topic], offsets=self._offsets[topic])
        self._store(PROGRESS + topic.encode(), value)

    def _store(self, key: bytes, value: bytes | None) -> None:
        self._partition.send(Record(self._cluster.topics.units, key, value, 0))
