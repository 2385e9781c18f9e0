"""Replays units' history on a background thread, until the result can replace their states."""

import math
from collections.abc import Collection, Sequence
from concurrent.futures import CancelledError, Future
from functools import partial
from threading import Event, Lock

import polars as pl

from streamprog.consumers.broker.failures import in_background
from streamprog.consumers.history.partition_history import PartitionHistory
from streamprog.consumers.history.placement import first_timestamps
from streamprog.engine.fleet import Fleet
from streamprog.engine.state.unit_states import Life
from streamprog.formats.stored.archive import Archive
from streamprog.readings.order import joined

_ROWS_AT_ONCE = 20_000
"""Also the backlog that is small enough to apply on the worker's loop, just before the switch."""
_ARCHIVED_BYTES_AT_ONCE = 32 << 20
_ONE_AT_A_TIME = Lock()
"""Partitions take turns, which bounds memory and leaves a core free for the worker's loop."""


class Rebuild:
    """Rebuilds `units` and those that `imports` hold, or the whole partition if `units` is None.

    The history below offset `end` comes from the archive, and the rest through `follow`.
    """

    def __init__(
        self, blank: Fleet, end: int, units: Collection[str] | None, imports: Collection[str] = ()
    ) -> None:
        self.fleet, self.end, self.whole = blank, end, units is None
        self.lives: list[Life] = []
        self.first_seen: dict[str, float | None] = {}
        """The units that have been rebuilt, each with its earliest timestamp."""
        self._units, self._imports = set(units or ()), list(imports)
        self._backlog: list[pl.DataFrame] = []
        self._backlog_rows = math.inf
        self._cancelled = Event()
        self.task: Future[None] | None = None

    def follow(self, readings: pl.DataFrame) -> None:
        self._backlog.append(readings)

    def cancel(self) -> None:
        self._cancelled.set()

    def begin(self, archive: Archive, partition: int) -> None:
        self.task = in_background(partial(self._replay, archive, partition))

    def has_caught_up(self) -> bool:
        """True once `fleet` includes every reading so far. Raises what the replay raised."""
        if self.task is None or not self.task.done():
            return False
        self.task.result()
        backlog, self._backlog = self._backlog, []
        before, self._backlog_rows = self._backlog_rows, sum(map(len, backlog))
        # On a busy partition the backlog stops shrinking, and the loop must apply the rest.
        if _ROWS_AT_ONCE < self._backlog_rows < before:
            self.task = in_background(partial(self._catch_up, backlog))
            return False
        self._catch_up(backlog)
        return True

    def _replay(self, archive: Archive, partition: int) -> None:
        archived = PartitionHistory(archive, partition, self.end)
        if self.whole:
            self._units.update(archived.units())
        for identity in self._imports:
            self._units.update(archived.imported_units(identity))
        groups = math.ceil(archive.size(partition) / _ARCHIVED_BYTES_AT_ONCE)
        for names in _in_groups(sorted(self._units), groups):
            with _ONE_AT_A_TIME:
                self._stop_if_cancelled()
                history = archived.read(names, self.fleet.late_rows)
                self._apply(history)
            self.first_seen |= first_timestamps(history)
        self.fleet.unmark()
        # A new family's kernels are compiled here rather than on the loop.
        self.fleet.estimates(units=self.fleet.units[:1])

    def _catch_up(self, frames: list[pl.DataFrame]) -> None:
        rows = joined(frames)
        self._apply(rows if self.whole else rows.filter(pl.col("unit").is_in(list(self._units))))

    def _apply(self, readings: pl.DataFrame) -> None:
        for rows in readings.iter_slices(_ROWS_AT_ONCE):
            self._stop_if_cancelled()
            self.lives += self.fleet.apply(rows).lives

    def _stop_if_cancelled(self) -> None:
        if self._cancelled.is_set():
            raise CancelledError


def _in_groups(names: Sequence[str], groups: int) -> list[Sequence[str]]:
    size = max(math.ceil(len(names) / max(groups, 1)), 1)
    return [names[start : start + size] for start in range(0, len(names), size)]
