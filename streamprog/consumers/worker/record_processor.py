"""Decodes records of the readings topic, and applies them to a partition's fleet."""

import logging
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import polars as pl

from streamprog.consumers.broker.interface import Received
from streamprog.consumers.history.decoding import Control, decode_records
from streamprog.consumers.logs import Throttle
from streamprog.consumers.worker.partition import Partition
from streamprog.engine.batch_update import BatchResult
from streamprog.formats.config.config import Config
from streamprog.formats.messages.decoder import Decoded, Decoder, Rejection
from streamprog.readings.checks import ReadingCheck

log = logging.getLogger(__name__)


class Processed(NamedTuple):
    readings: pl.DataFrame
    """With the archive's column of offsets."""
    controls: list[Control]
    result: BatchResult


def batches(records: Sequence[Received]) -> Iterator[Sequence[Received]]:
    """Split after each control message, which must take effect at its own offset."""
    with_headers = [(end, record) for end, record in enumerate(records, 1) if record.headers]
    ends = [end for end, record in with_headers if b'"control"' in (record.value or b"")]
    for start, end in pairwise(sorted({0, *ends, len(records)})):
        yield records[start:end]


class RecordProcessor:
    def __init__(self, config: Config) -> None:
        self._config = config
        self._decoders: dict[tuple[tuple[str, ...], ...], Decoder] = {}
        self._throttle = Throttle(log)
        self._check, self._warned = ReadingCheck(), set[str]()

    def apply(self, partition: Partition, records: Sequence[Received], others: int) -> Processed:
        """The worker's other partitions hold `others` units."""
        decoded = decode_records(self._decoder(partition), records, self._config.kafka.group)
        self._keep_within_limit(partition, decoded, others)
        applied = partition.fleet.apply(decoded.readings, errors=True)
        partition.next_offset = records[-1].offset + 1
        partition.note_changes()
        partition.emit(applied.alerts, applied.lives)
        for warning in (*decoded.warnings, *applied.warnings):
            self._throttle.warn("engine", warning, partition=partition.number)
        self._report(partition, records, decoded)
        self._warn_of_doubtful(decoded.readings, partition.fleet.columns)
        return Processed(decoded.readings, decoded.controls, applied)

    def _warn_of_doubtful(self, readings: pl.DataFrame, columns: Sequence[str]) -> None:
        used = [name for name in ("unit", "time", *columns) if name in readings]
        if self._check.see_values(readings[list(dict.fromkeys(used))]):
            for warning in self._check.warnings(self._config.message.provenance):
                # Its figures move with the readings, and its remedy stays.
                if (remedy := warning.rpartition(". ")[2]) not in self._warned:
                    self._warned.add(remedy)
                    log.warning("%s", warning)

    def _decoder(self, partition: Partition) -> Decoder:
        model = partition.fleet.model
        read = (self._config.columns(model), model.signals, model.preprocessor.descriptors)
        if read not in self._decoders:
            archived = self._config.archive is not None
            self._decoders[read] = self._config.decoder(model, keep_other_signals=archived)
        return self._decoders[read]

    def _keep_within_limit(self, partition: Partition, decoded: Decoded, others: int) -> None:
        """The readings of new units for which there is no room become rejections."""
        units, most = decoded.readings["unit"], self._config.limits.units_per_worker
        room = max(most - others - len(partition.in_service), 0)
        if len(units) <= room:
            return
        new_units = [u for u in units.unique(maintain_order=True) if u not in partition.in_service]
        if len(new_units) > room:
            refused = units.is_in(new_units[room:])
            reason = (
                f"its unit is new, and this worker already holds {most}. Start another worker, or "
                "raise units_per_worker in [limits]."
            )
            positions = {decoded.positions[row] for row in refused.arg_true()}
            positions -= {rejection.position for rejection in decoded.rejected}
            decoded.rejected += [Rejection(position, "limit", reason) for position in positions]
            decoded.readings = decoded.readings.filter(~refused)

    def _report(self, partition: Partition, records: Sequence[Received], decoded: Decoded) -> None:
        partition.tally["messages", ""] += len(records)
        partition.tally["messages_filtered", ""] += decoded.filtered
        for position, kind, reason in sorted(decoded.rejected):
            record = records[position]
            partition.reject(record.offset, kind, reason, record.key, record.value)
            partition.tally["messages_rejected", kind] += 1
            place = {"partition": partition.number, "offset": record.offset}
            self._throttle.warn(kind, f"a message was set aside: {reason}", **place)
        if keyless := sorted({records[p].offset for p in decoded.positions if not records[p].key}):
            partition.tally["messages_misrouted", "no_key"] += len(keyless)
            self._throttle.warn(
                "no_key",
                "a reading has no key, so its unit's readings may be spread over partitions, each "
                "with a state of its own. Have the producer key every message by its unit.",
                partition=partition.number,
                offset=keyless[0],
            )
