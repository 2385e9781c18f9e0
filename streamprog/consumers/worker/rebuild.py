"""Replays units' history on a background thread, until the result can replace their states."""

import math
from collections.abc import Collection, Mapping
from concurrent.futures import CancelledError, Future
from contextlib import nullcontext
from functools import partial
from threading import Event

import polars as pl

from streamprog.consumers.broker.failures import in_background
from streamprog.consumers.history.partition_history import (
    ONE_AT_A_TIME,
    PartitionHistory,
    peer_groups,
)
from streamprog.consumers.history.placement import first_timestamps
from streamprog.engine.fleet import Fleet
from streamprog.engine.state.unit_states import Life
from streamprog.formats.stored.archive import Archive
from streamprog.readings.frame import CONTROL, OFFSET
from streamprog.readings.order import joined

_ROWS_AT_ONCE = 20_000
"""Also the backlog that is small enough to apply on the worker's loop, just before the switch."""
_MOST_ROWS_BUFFERED = 500_000
"""Beyond this the backlog is dropped, and read from the archive in its turn."""
_OFFSETS_AT_ONCE = 500_000
_FEW_UNITS = 0.02
"""Up to this share of a partition, fetching the units' parts of each file beats downloading it."""


class Rebuild:
    """Rebuilds `units` and those that `imports` hold, or the whole partition if `units` is None.

    The history below offset `end` comes from the archive, and the rest through `follow`.
    """

    def __init__(
        self,
        fleet: Fleet,
        blank: Fleet,
        end: int,
        units: Collection[str] | None,
        imports: Mapping[str, int] | None = None,
    ) -> None:
        """`fleet` is the partition's, and `blank` takes the rebuilt units."""
        self.fleet, self.end, self.whole = blank, end, units is None
        self.archive_needed_to = end
        self.lives: list[Life] = []
        self.first_seen: dict[str, float | None] = {}
        """The units that have been rebuilt, each with its earliest timestamp."""
        self.first_lives: dict[str, int] = {}
        """Of the units whose earlier lives have expired."""
        self.missing_imports: dict[str, int] = {}
        self.units, self._imports = set(units or ()), dict(imports or {})
        self._fleet_size, self._peers = len(fleet), peer_groups(fleet, blank.model)
        self._backlog: list[pl.DataFrame] = []
        self._buffered, self._last_backlog = 0, math.inf
        self._read_to: int | None = None
        self._cancelled = Event()
        self.task: Future[None] | None = None

    def follow(self, readings: pl.DataFrame, next_offset: int) -> None:
        self._backlog.append(readings)
        self._buffered += len(readings)
        if self._buffered > _MOST_ROWS_BUFFERED:
            self._backlog, self._buffered, self.archive_needed_to = [], 0, next_offset

    def cancel(self) -> None:
        self._cancelled.set()

    def advance(self, archive: Archive, partition: int, archived: int) -> bool:
        """True once `fleet` includes every reading so far. Raises what the replay raised."""
        if self.task:
            if not self.task.done():
                return False
            self.task.result()
        if self._read_to != self.archive_needed_to:
            if archived >= self.archive_needed_to:
                start, self._read_to = self._read_to, self.archive_needed_to
                self.task = in_background(
                    partial(self._read, archive, partition, start, self._read_to)
                )
            return False
        backlog, rows, self._backlog, self._buffered = self._backlog, self._buffered, [], 0
        before, self._last_backlog = self._last_backlog, rows
        # On a busy partition the backlog stops shrinking, and the loop must apply the rest.
        if _ROWS_AT_ONCE < rows < before:
            self.task = in_background(partial(self._catch_up, backlog))
            return False
        self._catch_up(backlog)
        return True

    def _read(self, archive: Archive, partition: int, start: int | None, end: int) -> None:
        if start is None:
            self._replay(archive, partition)
            start = self.end
        for first in range(start, end, _OFFSETS_AT_ONCE):
            last, units = min(first + _OFFSETS_AT_ONCE, end), None if self.whole else self.units
            rows = archive.read(partition, units=units, start=first, end=last)
            self._apply(
                rows.filter(pl.col(CONTROL).is_null()).drop(CONTROL) if CONTROL in rows else rows
            )

    def _replay(self, archive: Archive, partition: int) -> None:
        few = not (self.whole or self._imports) and len(self.units) <= max(
            _FEW_UNITS * self._fleet_size, 1
        )
        with nullcontext(archive) if few else archive.downloading_once() as source:
            archived = PartitionHistory(source, partition, self.end)
            if self.whole:
                self.units.update(archived.units())
            if self._imports:
                self._take_imports(source, archived, partition)
            share = min(len(self.units) / max(self._fleet_size, 1), 1.0) if few else 1.0
            for names in archived.in_chunks(sorted(self.units), self._peers, share):
                with ONE_AT_A_TIME:
                    self._stop_if_cancelled()
                    history = archived.read(names, self.fleet.late_rows)
                    self._apply(history)
                self.first_seen |= first_timestamps(history)
            self.first_lives = dict(archived.expiries().select("unit", "life").drop_nulls().rows())
        self.fleet.unmark()
        # A new family's kernels are compiled here rather than on the loop.
        self.fleet.estimates(units=self.fleet.units[:1])

    def _take_imports(self, archive: Archive, archived: PartitionHistory, partition: int) -> None:
        first = min(self._imports.values())
        for identity, offset in archived.imports().items():
            if offset >= first:
                if not archive.has_import(partition, identity):
                    # An empty file tells every later reader that this request brought nothing.
                    archive.write_import(partition, identity, joined([]).drop(OFFSET))
                self.units.update(units := archived.imported_units(identity))
                if not units:
                    self.missing_imports[identity] = offset

    def _catch_up(self, frames: list[pl.DataFrame]) -> None:
        rows = joined(frames)
        self._apply(rows if self.whole else rows.filter(pl.col("unit").is_in(list(self.units))))

    def _apply(self, readings: pl.DataFrame) -> None:
        for rows in readings.iter_slices(_ROWS_AT_ONCE):
            self._stop_if_cancelled()
            self.lives += self.fleet.apply(rows).lives

    def _stop_if_cancelled(self) -> None:
        if self._cancelled.is_set():
            raise CancelledError
