"""Replacements for methods of kafka-python. Importing this module puts them in place."""

import time
from typing import Any

from kafka import errors
from kafka.consumer.fetcher import Fetcher
from kafka.net.compat import KafkaNetClient
from kafka.net.connection import KafkaConnection
from kafka.record.default_records import DefaultRecordBatch

from streamprog.consumers.broker.failures import quota_waits

_read_strictly = DefaultRecordBatch._read_msg
_await_or_raise = KafkaNetClient.await_ready
_SECONDS_BEFORE_RETRY = 0.1


def _contains_abort_marker(_: object, batch: Any) -> bool:
    """Guard D: compaction empties old markers, and the client's own method then raises."""
    marker = next(batch, None) if batch.is_control_batch else None
    return marker is not None and bool(marker.abort)


class _LenientBytes(bytearray):
    def __getitem__(self, index: Any) -> Any:
        part = super().__getitem__(index)
        return _LenientBytes(part) if isinstance(index, slice) else part

    def decode(self, encoding: str = "utf-8", errors: str = "replace") -> str:
        return super().decode(encoding, errors)


def _read_msg(batch: Any) -> Any:
    """Guard H: brokers accept a header's name that is not UTF-8, and the client stops at it."""
    try:
        return _read_strictly(batch)
    except UnicodeDecodeError:
        batch._buffer = _LenientBytes(batch._buffer)
        return _read_strictly(batch)


def _maybe_throttle(connection: Any, response: Any) -> None:
    """Guard I: the client would fail every request until the wait is over.

    Here they are sent, and wait at the broker, which reads none of them until then.
    """
    if seconds := getattr(response, "throttle_time_ms", 0) / 1000:
        connection._throttle_time = max(connection._throttle_time, time.monotonic() + seconds)
        quota_waits.add(seconds)


def _request_timed_out(connection: Any, future: Any, sent_at: float, timeout_at: float) -> None:
    """Guard J: the client takes a timeout as fatal to a transaction, unlike a lost connection."""
    if connection.closed or future.is_done:
        return
    seconds = timeout_at - sent_at
    if (later := connection._throttle_time + seconds) > time.monotonic():
        connection.net.call_at(
            later, lambda: _request_timed_out(connection, future, sent_at, timeout_at)
        )
    else:
        connection.close(errors.KafkaConnectionError(f"no answer in {seconds:.0f} s"))


def _await_ready(client: Any, node_id: object, timeout_ms: float = 30_000) -> bool:
    """Guard M: on an exception the producer drops its request, where on False it tries again."""
    try:
        return bool(_await_or_raise(client, node_id, timeout_ms))
    except errors.KafkaConnectionError:
        time.sleep(_SECONDS_BEFORE_RETRY)
        return False


Fetcher.PartitionRecords._contains_abort_marker = _contains_abort_marker
DefaultRecordBatch._read_msg = _read_msg
KafkaConnection._maybe_throttle = _maybe_throttle
KafkaConnection._request_timed_out = _request_timed_out
KafkaNetClient.await_ready = _await_ready
