"""Filling the client's batches directly, at a twentieth of what its `send` costs for a record.

The client still opens, compresses, numbers, sends and retries each batch.
"""

from collections import deque
from collections.abc import Iterable
from functools import lru_cache
from itertools import groupby
from operator import attrgetter
from typing import Any

from kafka.producer.future import FutureRecordMetadata
from kafka.producer.record_accumulator import RecordAccumulator
from kafka.record.util import encode_varint

from streamprog.consumers.broker.interface import Record

_destination = attrgetter("topic", "partition", "headers")
_split_and_reenqueue = RecordAccumulator.split_and_reenqueue


def send_in_bulk(client: Any, records: Iterable[Record]) -> list[list[Any]]:
    """The futures that between them answer for every record.

    A list grows if its batch is split, which happens before its first future is done.
    """
    futures = []
    for (_, partition, headers), run in groupby(records, _destination):
        waiting = deque(run)
        while waiting:
            topic, key, value, *_ = waiting.popleft()
            first = client.send(topic, value, key, headers, partition)
            is_plain = waiting and partition is not None and not headers
            futures.append((is_plain and _fill(client._accumulator, first, waiting)) or [first])
    return futures


def _fill(accumulator: Any, first: Any, waiting: deque[Record]) -> list[Any] | None:
    """Move records into the batch of the future `first`. None if that has already left."""
    place = first._produce_future.topic_partition
    with accumulator._tp_lock(place):
        queue = accumulator._batches[place]
        if not queue or (batch := queue[-1]).produce_future is not first._produce_future:
            return None
        if batch.records._closed:
            return None
        builder, offset = batch.records._builder, batch.records._next_offset
        buffer, most = builder._buffer, builder._batch_size
        while waiting:
            _, key, value, _, _ = waiting[0]
            # No attributes, the batch's own timestamp, the offset, key and value, and no headers.
            body = b"".join(
                (
                    b"\0\0",
                    _varint(offset),
                    _varint(-1 if key is None else len(key)),
                    key or b"",
                    _varint(-1 if value is None else len(value)),
                    value or b"",
                    b"\0",
                )
            )
            size = _varint(len(body))
            if len(buffer) + len(size) + len(body) > most:
                break
            buffer += size
            buffer += body
            offset += 1
            waiting.popleft()
        batch.records._next_offset = builder._num_records = offset
        builder._last_offset = offset - 1
        return batch._record_futures  # type: ignore[no-any-return]


@lru_cache(maxsize=1 << 14)
def _varint(number: int) -> bytes:
    encode_varint(number, (encoded := bytearray()).append)
    return bytes(encoded)


def _split_with_futures(accumulator: Any, batch: Any, now: float | None = None) -> Any:
    """The parts of a batch that was too large may fail apart, so each record needs its future."""
    batch._record_futures += [
        FutureRecordMetadata(batch.produce_future, index, None, None, -1, -1, -1)
        for index in range(len(batch._record_futures), batch.record_count)
    ]
    return _split_and_reenqueue(accumulator, batch, now)


RecordAccumulator.split_and_reenqueue = _split_with_futures
