"""Plays readings into a fleet as a worker would: rebuilding after late events, and refitting."""

from collections.abc import Iterable, Iterator
from itertools import chain, pairwise
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from streamprog.consumers.pacing import paced
from streamprog.engine.batch_update import BatchResult
from streamprog.engine.fleet import Fleet
from streamprog.engine.peer_history import rows_to_replay_alone
from streamprog.readings.frame import OFFSET
from streamprog.readings.order import by_the_clock, in_effect, late_events

if TYPE_CHECKING:
    from streamprog.fitting.refit.refitting import Refitting

_ROWS_AT_ONCE = 50_000


class Playback:
    def __init__(self, fleet: Fleet, *, in_order: bool) -> None:
        """Rows that are `in_order` need no rebuilding, and so may come in several calls."""
        self.fleet, self._in_order = fleet, in_order
        self.rows = 0
        """How many have been played."""
        self._refitting: Refitting | None = None
        self._played = pl.DataFrame({"unit": []}, {"unit": pl.String})

    def refit_every(self, readings: int | None) -> None:
        if readings is not None:
            from streamprog.fitting.refit.refitting import Refitting

            self._refitting = Refitting(self.fleet, every=readings)

    def play(
        self, readings: pl.DataFrame, *, estimates: bool, speed: float | None = None
    ) -> Iterator[BatchResult]:
        """At least one stretch. A late event rebuilds its unit from the rows of this call."""
        stops: Iterable[int] = [len(readings)]
        if speed or self._refitting or (self._in_order and self.fleet.model.preprocessor.peers):
            readings, moments = by_the_clock(readings)
            stops = paced(moments, speed) if speed and len(readings) else stops
        for step in self.play_up_to(readings, stops, estimates=estimates):
            yield from step

    def play_up_to(
        self, readings: pl.DataFrame, stops: Iterable[int], *, estimates: bool = False
    ) -> Iterator[Iterator[BatchResult]]:
        """For each stop, the stretches that lead up to that row. Use each before the next."""
        # Rows with no events come in several calls, and only the first has its whole past.
        is_whole = not self._in_order and (not self.rows or "event" in readings.columns)
        checked = readings.head(len(readings) if is_whole else 0).with_row_index(OFFSET)
        after_late = np.array(late_events(checked, self.fleet.late_rows), np.int64) + 1
        for start, stop in pairwise(chain([0], stops)):
            late = after_late[(start < after_late) & (after_late <= stop)].tolist()
            ends = sorted({*range(start + _ROWS_AT_ONCE, stop, _ROWS_AT_ONCE), *late, stop})
            yield (
                self._apply(readings[:end], first, estimates, is_late=end in late)
                for first, end in pairwise([start, *ends])
            )

    def history_of(self, unit: str) -> pl.DataFrame:
        """What has been played of a unit, with late events in their place."""
        return rows_to_replay_alone(self.fleet, unit, self._history_with_peers(unit))

    def _history_with_peers(self, unit: str) -> pl.DataFrame:
        rows = self._played.filter(pl.col("unit").is_in(self.fleet.with_peers([unit])))
        if self._in_order:
            return rows
        return in_effect(rows.with_row_index(OFFSET), [], self.fleet.late_rows).drop(OFFSET)

    def _apply(
        self, so_far: pl.DataFrame, first: int, estimates: bool, *, is_late: bool
    ) -> BatchResult:
        applied = (self._refitting or self.fleet).apply(so_far[first:], estimates=estimates)
        self._played, self.rows = so_far, self.rows + len(so_far) - first
        if self._in_order:
            self.fleet.unmark()
        return self._with_rebuild(applied, len(so_far) - first - 1) if is_late else applied

    def _with_rebuild(self, applied: BatchResult, last_row: int) -> BatchResult:
        unit = self._played["unit"][-1]
        if unit not in self.fleet.marked():
            return applied
        rebuilt = self.fleet.blank()
        lives = rebuilt.apply(self._history_with_peers(unit)).lives
        rebuilt.unmark()
        alerts = self.fleet.replace_units(rebuilt)
        if self._refitting:
            self._refitting.remember(lives)
        estimates = applied.estimates
        if estimates is not None:
            renewed = self.fleet.estimates(units=[unit], details=True)
            kept = estimates.filter(pl.col("row") != last_row)
            estimates = pl.concat([kept, renewed.with_columns(row=pl.lit(last_row, pl.Int64))])
        return applied._replace(alerts=[*applied.alerts, *alerts], estimates=estimates)
