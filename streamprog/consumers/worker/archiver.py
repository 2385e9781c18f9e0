"""Writes one partition to the archive, on a background thread.

The archive only copies the topic, so it needs no part in the worker's transactions: whatever a
crash or a failed write leaves out is read from Kafka again.
"""

import logging
import math
import time
from concurrent.futures import Future
from functools import partial

import polars as pl

from streamprog.consumers.broker.cluster import Cluster
from streamprog.consumers.broker.failures import in_background
from streamprog.consumers.history.partition_history import read_topic
from streamprog.consumers.history.retention import delete_unwanted
from streamprog.consumers.worker.partition import Partition
from streamprog.formats.config.config import Config
from streamprog.formats.stored.archive import Archive
from streamprog.formats.stored.segments import Range
from streamprog.serving.process_metrics import ProcessMetrics

log = logging.getLogger(__name__)

_MOST_ROWS_WAITING = 250_000
_SECONDS_BEFORE_RETRY = 5.0
_IDLE_SECONDS = 2.0


class Archiver:
    def __init__(
        self, config: Config, archive: Archive, partition: Partition, metrics: ProcessMetrics
    ) -> None:
        self._config, self._archive, self._partition = config, archive, partition
        self._metrics = metrics
        self.reached = -1
        """All below this offset is archived, or lost. Negative until that has been checked."""
        self._start = partition.next_offset
        self._frames: list[pl.DataFrame] = []
        self._rows = 0
        self._last_write = -math.inf
        self._refilled = False
        self._lost: set[Range] = set()
        self.failing = False
        self._writing: Future[int] | None = None

    def add(self, rows: pl.DataFrame) -> None:
        self._frames.append(rows)
        self._rows += rows.height
        if self._rows > 4 * _MOST_ROWS_WAITING:
            # Storage is not keeping up. Drop the rows, and read them from Kafka again later.
            self._start, self._frames, self._rows = self._partition.next_offset, [], 0

    def step(self, needed: int = -1) -> None:
        """Start a write if one is due, or if the archive is `needed` up to that offset."""
        if self._writing and self._writing.done():
            self._finish(self._writing)
        end, waited = self._partition.next_offset, time.monotonic() - self._last_write
        lag = end - max(self.reached, 0)
        self._metrics.set("archive_lag_messages", lag, partition=self._partition.number)
        if not (self._writing or self.failing):
            self._metrics.progress.made("archive", self._partition.number)
        if self._writing or (self.failing and waited < _SECONDS_BEFORE_RETRY):
            return
        # With nothing to write it still looks for files that have gone missing.
        interval = max(self._archive.options.flush_seconds, _IDLE_SECONDS * (self.reached == end))
        overdue = waited >= interval or self._rows >= _MOST_ROWS_WAITING
        if overdue or self.failing or self.reached < needed:
            self._writing = self._flush()

    def check_soon(self) -> None:
        """Something is missing from the archive, which Kafka may still have."""
        self._last_write = -math.inf

    def close(self) -> list[Future[int]]:
        """Start writing the buffered rows. Returns the writes that have yet to finish."""
        last = [self._flush()] if self._start < self._partition.next_offset else []
        return [*last, *filter(None, [self._writing])]

    def _flush(self) -> Future[int]:
        start, end = self._start, self._partition.next_offset
        self._metrics.progress.waiting("archive", self._partition.number, "writing to the archive")
        skipped = list(self._partition.skipped)
        write = partial(self._write, start, end, self._frames, skipped)
        self._start, self._frames, self._rows, self._last_write = end, [], 0, time.monotonic()
        return in_background(write)

    def _finish(self, writing: Future[int]) -> None:
        self._writing = None
        try:
            self.reached, self.failing = writing.result(), False
        # Storage drivers raise exceptions of their own, and none may stop the readings.
        except Exception as error:
            self.failing = True
            self._metrics.progress.failed("archive", self._partition.number, error)
            place = {"partition": self._partition.number}
            log.warning("cannot write to the archive, and will try again: %s", error, extra=place)

    def _write(self, start: int, end: int, frames: list[pl.DataFrame], skipped: list[Range]) -> int:
        number = self._partition.number
        if gaps := self._archive.gaps(number, start):
            for low, high in skipped:
                if any(first < high and low < last for first, last in gaps):
                    self._archive.write(number, low, high, [])
            for gap in sorted(set(self._archive.gaps(number, start)) - self._lost):
                self._fill(*gap)
                if gap[1] < start:
                    # A file was lost, and Kafka has brought back what had been deleted from it.
                    self._refilled = True
        if start < end:
            self._store(start, end, frames)
        if self._refilled and not self._archive.gaps(number, end):
            delete_unwanted(self._archive, number, end)
            self._refilled = False
        self._archive.tidy(number)
        return end

    def _fill(self, start: int, end: int) -> None:
        number = self._partition.number
        with Cluster(self._config) as cluster:
            first = cluster.first_offsets(cluster.topics.readings, [number])[number]
            if start < first:
                self._lost.add((start, min(first, end)))
                log.error(
                    "offsets %d to %d expired before they were archived, so this partition's units "
                    'cannot be rebuilt unless "archive.accept_gaps" is set.',
                    *(start, min(first, end) - 1),
                    extra={"partition": number},
                )
            if first < end:
                for part in read_topic(self._config, cluster, number, max(start, first), end):
                    self._store(*part)

    def _store(self, start: int, end: int, frames: list[pl.DataFrame]) -> None:
        self._archive.write(self._partition.number, start, end, frames)
        self._metrics.add(
            "messages_archived", sum(map(len, frames)), partition=self._partition.number
        )
