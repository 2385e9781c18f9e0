"""Switches a partition to the promoted model, and rebuilds units from the archive on demand."""

import json
import logging
import math
import time
from collections.abc import Mapping, Sequence, Set
from concurrent.futures import Future
from typing import Any

import polars as pl

from streamprog.consumers.broker.interface import Record
from streamprog.consumers.history.decoding import Control
from streamprog.consumers.history.partition_history import request_of, with_requests
from streamprog.consumers.history.placement import FirstSeen, first_seen_record, first_timestamps
from streamprog.consumers.logs import Throttle
from streamprog.consumers.registry.registry import Registry
from streamprog.consumers.registry.version_log import Swap
from streamprog.consumers.worker.archiver import Archiver
from streamprog.consumers.worker.partition import Partition
from streamprog.consumers.worker.rebuild import Rebuild
from streamprog.engine.model import Model
from streamprog.engine.state.layout import HEADER
from streamprog.engine.state.unit_states import Life, UnitStates
from streamprog.errors import InputError
from streamprog.formats.config.config import Config
from streamprog.formats.messages.records import life_key
from streamprog.formats.stored.archive import Archive
from streamprog.readings.order import IMPORT
from streamprog.serving.process_metrics import ProcessMetrics

log = logging.getLogger(__name__)
_SECONDS_BEFORE_RETRY = 30.0

# Pending requests are kept in the checkpoint's notes, to survive a restart. Each maps to offsets.
REBUILDS, IMPORTS = "rebuilds", "imports"
_MOST_NAMED, _ALL = 500, ""
"""Requests for more units than this become one for all, under a name that no unit has."""


class PartitionManager:
    """Every method runs on the worker's loop, and its changes join the next transaction."""

    def __init__(
        self, config: Config, partition: Partition, registry: Registry, metrics: ProcessMetrics
    ) -> None:
        topic_id = partition.checkpoint.topic_id
        archive = config.archive and Archive(config.archive, config.kafka.group, topic_id)
        self._partition, self._registry, self._archive = partition, registry, archive
        self._topics, self._metrics = config.kafka.topics, metrics
        self._archiver = archive and Archiver(config, archive, partition, metrics)
        self._reset_known_units()
        self._rebuild: Rebuild | None = None
        self._not_before = -math.inf
        self._still_marked: list[str] = []
        self._throttle = Throttle(log)
        partition.paused = bool(archive and partition.notes.get(IMPORTS))
        if partition.number not in registry.version_log.swaps:
            self._record_version()

    def take(self, readings: pl.DataFrame, controls: Sequence[Control]) -> None:
        self._record_new_units(readings)
        for offset, message in controls:
            self._request(offset, message)
        if self._archiver:
            self._archiver.add(with_requests(readings, controls))
        if self._rebuild:
            self._rebuild.follow(readings)

    @property
    def changing_model(self) -> bool:
        return bool(self._rebuild and self._rebuild.whole)

    def step(self, *, may_change_model: bool) -> None:
        promoted, partition = self._registry.promoted(), self._partition
        if promoted.version != partition.fleet.model.version:
            self._adopt(promoted)
        if self._archive and self._archiver:
            if self._archiver.failing and self.changing_model and not self._is_replaying():
                self._drop_rebuild()  # It would wait for storage, and block other partitions.
            self._plan(promoted, may_change_model and not self._archiver.failing)
            self._archiver.step(self._rebuild.end if self._rebuild else -1)
            self._advance(self._archive, self._archiver.reached, promoted)
            # While storage is down, readings and alerts go on rather than wait for an import.
            partition.paused &= not self._archiver.failing
        waiting = len(self._units_to_rebuild())
        self._metrics.set("units_awaiting_rebuild", waiting, partition=partition.number)
        self._report_progress(promoted, waiting)
        if waiting and not self._archive:
            self._warn("late", "a late event leaves a unit inexact. An [archive] would mend it.")

    def close(self) -> list[Future[Any]]:
        """Returns the background tasks that have yet to finish."""
        task = self._rebuild.task if self._rebuild else None
        self._drop_rebuild()
        return [*(self._archiver.close() if self._archiver else []), *filter(None, [task])]

    def _report_progress(self, promoted: Model, waiting: int) -> None:
        progress, partition = self._metrics.progress, self._partition
        outdated = promoted.version != partition.fleet.model.version
        if not (outdated or (self._archive and (waiting or partition.notes.get(IMPORTS)))):
            progress.made("rebuild", partition.number)
        elif self._is_replaying():
            progress.waiting("rebuild", partition.number, "replaying the archive")
        else:
            progress.waiting(
                "rebuild", partition.number, "waiting for the archive, or for its turn"
            )

    def _is_replaying(self) -> bool:
        return bool(self._rebuild and self._rebuild.task)

    def _reset_known_units(self) -> None:
        """Take the known units from the fleet, so that the names it has forgotten are freed."""
        self._known = {*self._partition.fleet.units, *self._partition.fleet.retired()}
        self._most_known = 2 * len(self._known) + 1000

    def _record_new_units(self, readings: pl.DataFrame) -> None:
        if new_units := set(readings["unit"].unique().to_list()) - self._known:
            self._record_first_seen(first_timestamps(readings), new_units)
        if len(self._known) > self._most_known:
            self._reset_known_units()

    def _record_first_seen(self, timestamps: Mapping[str, float | None], units: Set[str]) -> None:
        self._known |= units
        for unit in sorted(units):
            seen = FirstSeen(self._partition.number, timestamps.get(unit) or time.time())
            self._partition.send(first_seen_record(self._topics, unit, seen))

    def _request(self, offset: int, message: dict[str, Any]) -> None:
        partition, request = self._partition, request_of(message)
        if request is None or self._archive is None:
            reason = "this worker has no [archive]." if request else "it is no known request."
            partition.reject(offset, "control", reason, None, json.dumps(message).encode())
            partition.tally["messages_rejected", "control"] += 1
        elif (unit := request[0]) is not None:
            requests = partition.notes.setdefault(REBUILDS, {})
            # The checkpoint must fit in one record, and a sound unit is rebuilt as it was.
            requests[unit if unit in requests or len(requests) < _MOST_NAMED else _ALL] = offset
        else:
            partition.notes.setdefault(IMPORTS, {})[request[1].removeprefix(IMPORT)] = offset
            # Until the import is done, later readings would lack their past and raise false alerts.
            partition.paused, self._not_before = True, -math.inf
            self._drop_rebuild()

    def _adopt(self, promoted: Model) -> None:
        fleet = self._partition.fleet
        if self._archive and fleet.needs_rebuild_for(promoted):
            return
        try:
            self._partition.emit(fleet.adopt(promoted))
        except InputError as error:
            self._warn("model", f"cannot take up version {promoted.version}: {error}")
        else:
            self._record_version()

    def _plan(self, promoted: Model, may_change_model: bool) -> None:
        partition, rebuild = self._partition, self._rebuild
        if (
            rebuild
            and rebuild.whole
            and rebuild.fleet.model.dependencies() != promoted.dependencies()
        ):
            self._drop_rebuild()
        if self._rebuild or time.monotonic() < self._not_before:
            return
        fleet, end, imports = partition.fleet, partition.next_offset, partition.notes.get(IMPORTS)
        if may_change_model and not imports and fleet.needs_rebuild_for(promoted):
            self._rebuild = Rebuild(fleet.blank(promoted), end, None)
        elif (units := self._units_to_rebuild()) or imports:
            self._rebuild = Rebuild(fleet.blank(), end, units, imports or ())

    def _units_to_rebuild(self) -> set[str]:
        partition = self._partition
        fleet, asked = partition.fleet, {*partition.notes.get(REBUILDS, ())}
        if _ALL in asked:
            asked = {*asked, *fleet.units, *fleet.retired()} - {_ALL}
        units = {*fleet.marked(), *asked, *self._still_marked}
        return set(fleet.with_peers(units)) if units else units

    def _advance(self, archive: Archive, archived: int, promoted: Model) -> None:
        if (rebuild := self._rebuild) is None:
            return
        if rebuild.task is None and archived >= rebuild.end:
            rebuild.begin(archive, self._partition.number)
        try:
            if not rebuild.has_caught_up():
                return
        # Whatever went wrong, the units keep their present states and the worker goes on.
        except Exception as error:
            self._warn("rebuild", f"cannot rebuild from the archive, and will try again: {error}")
            self._not_before = time.monotonic() + _SECONDS_BEFORE_RETRY
        else:
            self._switch(rebuild, promoted)
        self._rebuild, self._partition.paused = None, False

    def _switch(self, rebuild: Rebuild, promoted: Model) -> None:
        partition, rebuilt = self._partition, rebuild.fleet
        old = partition.fleet
        rebuilt.adopt(promoted if rebuild.whole else old.model)  # Its alerts are reconciled below.
        before = old.export(None if rebuild.whole else rebuild.first_seen)
        if rebuild.whole:
            # A change of model keeps latched failures, and a late event may have to undo one.
            self._still_marked = old.marked()
            partition.fleet, alerts = old.hand_over_to(rebuilt)
            self._record_version()
        else:
            alerts = old.replace_units(rebuilt)
            self._clear_requests(rebuild.end)
            self._record_first_seen(rebuild.first_seen, rebuild.first_seen.keys() - self._known)
        partition.emit(alerts, sorted(rebuild.lives, key=lambda life: life.life))
        for key in _lives_undone(before, rebuild.lives):
            partition.send(Record(self._topics.lives, key, None, partition.number))
        self._metrics.progress.made("rebuild", partition.number)
        partition.tally["units_rebuilt", ""] += len(rebuild.first_seen)
        log.info("rebuilt", extra={"partition": partition.number, "units": len(rebuild.first_seen)})

    def _clear_requests(self, end: int) -> None:
        self._still_marked = []
        notes = self._partition.notes
        for kind in (REBUILDS, IMPORTS):
            if later := {name: at for name, at in notes.pop(kind, {}).items() if at >= end}:
                notes[kind] = later

    def _drop_rebuild(self) -> None:
        if self._rebuild:
            self._rebuild.cancel()
        self._rebuild = None

    def _record_version(self) -> None:
        partition = self._partition
        place = {"partition": partition.number, "offset": partition.next_offset}
        swap = Swap.model_validate({**place, "version": partition.fleet.model.version})
        partition.send(self._registry.record(swap))
        log.info("answering from version %s", swap.version, extra=place)

    def _warn(self, kind: str, message: str) -> None:
        if kind != "late":
            self._metrics.progress.failed("rebuild", self._partition.number, message)
        self._throttle.warn(kind, message, partition=self._partition.number)


def _lives_undone(before: UnitStates, lives: Sequence[Life]) -> list[bytes]:
    """The keys of lives that had been reported as finished, and that the rebuild did not find."""
    finished = (before.rows[:, HEADER.life] - ~before.retired).astype(int).tolist()
    kept = {life_key(life) for life in lives}
    keys = (
        f"{unit}/{life}".encode()
        for unit, count in zip(before.units, finished, strict=True)
        for life in range(1, count + 1)
    )
    return [key for key in keys if key not in kept]
