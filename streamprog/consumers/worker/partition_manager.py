"""Switches a partition to the promoted model, and rebuilds units from the archive on demand."""

import json
import logging
import math
import time
from collections.abc import Iterable, Mapping, Sequence, Set
from concurrent.futures import Future
from itertools import compress, filterfalse
from typing import Any

import polars as pl

from streamprog.consumers.history.controls import FORGET, request_of, with_requests
from streamprog.consumers.history.decoding import Control
from streamprog.consumers.history.placement import FirstSeen, first_seen_record, first_timestamps
from streamprog.consumers.logs import Throttle
from streamprog.consumers.registry.registry import Registry
from streamprog.consumers.registry.version_log import Swap
from streamprog.consumers.worker.archiver import Archiver
from streamprog.consumers.worker.forgotten_names import ForgottenNames
from streamprog.consumers.worker.partition import Partition
from streamprog.consumers.worker.pending_requests import (
    DELETIONS,
    IMPORTS,
    REBUILDS,
    PendingRequests,
)
from streamprog.consumers.worker.pruner import Pruner
from streamprog.consumers.worker.rebuild import Rebuild
from streamprog.engine.model import Model
from streamprog.engine.state.layout import FAILED, HEADER
from streamprog.engine.state.unit_states import UnitStates, flagged
from streamprog.errors import InputError
from streamprog.formats.config.config import Config
from streamprog.formats.messages.records import life_key
from streamprog.formats.stored.archive import Archive, MissingHistory
from streamprog.readings.order import IMPORT
from streamprog.serving.process_metrics import ProcessMetrics

log = logging.getLogger(__name__)
_SECONDS_BEFORE_RETRY = 30.0
_MOST_LIVES_FORGOTTEN = 10_000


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
        self._pruner = archive and Pruner(archive, partition, metrics.progress)
        self._requests = PendingRequests(partition.notes)
        self._known = {*partition.fleet.units, *partition.fleet.retired()}
        self._forgotten, partition.on_forgotten = ForgottenNames(partition), self._note_forgotten
        self._rebuild: Rebuild | None = None
        self._not_before = -math.inf
        self._may_have_marks = True
        """Looking reads every unit's row, and only readings or a rebuild can mark one."""
        self._throttle = Throttle(log)
        partition.awaits_import = bool(archive and self._requests.of(IMPORTS))
        if partition.number not in registry.version_log.swaps:
            self._record_version()

    def take(self, readings: pl.DataFrame, controls: Sequence[Control]) -> None:
        self._may_have_marks = True
        self._record_new_units(readings)
        for offset, message in controls:
            self._request(offset, message)
        if self._archiver:
            self._archiver.add(with_requests(readings, controls))
        if self._rebuild:
            self._rebuild.follow(readings, self._partition.next_offset)

    @property
    def changing_model(self) -> bool:
        return bool(self._rebuild and self._rebuild.whole)

    def step(self, *, may_change_model: bool) -> None:
        promoted, partition = self._registry.promoted(), self._partition
        if promoted.version != partition.fleet.model.version:
            self._adopt(promoted)
        if self._archive and self._archiver and self._pruner:
            if self._archiver.failing and self.changing_model and not self._is_replaying():
                self._drop_rebuild()  # It would wait for storage, and block other partitions.
            self._plan(promoted, may_change_model and not self._archiver.failing)
            self._archiver.step(self._archive_needed_to())
            self._advance(self._archive, self._archiver, promoted)
            self._pruner.step(self._archiver.reached)
            # While storage is down, readings and alerts go on rather than wait for an import.
            partition.awaits_import &= not self._archiver.failing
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

    def _archive_needed_to(self) -> int:
        deletions = [offset + 1 for offset in self._requests.of(DELETIONS).values()]
        return max([self._rebuild.archive_needed_to if self._rebuild else -1, *deletions])

    def _is_replaying(self) -> bool:
        return bool(self._rebuild and self._rebuild.task)

    def _note_forgotten(self, units: list[str]) -> None:
        self._known.difference_update(units)
        self._forgotten.add(units)

    def _record_new_units(self, readings: pl.DataFrame) -> None:
        if new_units := set(filterfalse(self._known.__contains__, readings["unit"].to_list())):
            self._record_first_seen(first_timestamps(readings), new_units)
            if self._archive:
                # It has begun afresh, and any later rebuild would give it its past again.
                self._rebuild_soon(self._forgotten.among(new_units))

    def _rebuild_soon(self, units: Iterable[str]) -> None:
        """Through the checkpoint, so that the partition's next owner knows of it too."""
        for unit in sorted({*units} - self._requests.of(REBUILDS).keys()):
            self._requests.add(REBUILDS, unit, self._partition.next_offset - 1)

    def _record_first_seen(self, timestamps: Mapping[str, float | None], units: Set[str]) -> None:
        self._known |= units
        for unit in sorted(units):
            seen = FirstSeen(self._partition.number, timestamps.get(unit) or time.time())
            self._partition.send(first_seen_record(self._topics, unit, seen), repeatable=True)

    def _request(self, offset: int, message: dict[str, Any]) -> None:
        partition, request = self._partition, request_of(message)
        if request is None:
            self._reject(offset, message, "it is no known request.")
        elif request.unit and request.control == FORGET:
            self._forget(request.unit, offset, message.get("lives"))
        elif self._archive is None:
            self._reject(offset, message, "this worker has no [archive].")
        elif request.unit:
            self._requests.add(REBUILDS, request.unit, offset)
        else:
            self._requests.add(IMPORTS, request.control.removeprefix(IMPORT), offset)
            # Until the import is done, later readings would lack their past and raise false alerts.
            partition.awaits_import, self._not_before = True, -math.inf
            self._drop_rebuild()

    def _reject(self, offset: int, message: dict[str, Any], reason: str) -> None:
        self._partition.reject(offset, "control", reason, None, json.dumps(message).encode())
        self._partition.tally["messages_rejected", "control"] += 1

    def _forget(self, unit: str, offset: int, lives: object) -> None:
        partition = self._partition
        if self._rebuild and (
            self._rebuild.whole or self._requests.of(IMPORTS) or unit in self._rebuild.units
        ):
            self._drop_rebuild()
        known = partition.fleet.export([unit]).rows[:, HEADER.life].sum()
        told = min(lives, _MOST_LIVES_FORGOTTEN) if isinstance(lives, int) else 0
        self._delete_lives(f"{unit}/{life + 1}".encode() for life in range(max(int(known), told)))
        partition.forget([unit])
        partition.send(first_seen_record(self._topics, unit, None), repeatable=True)
        self._known.discard(unit)
        if self._archive:
            self._requests.add(DELETIONS, unit, offset)
        log.info("forgotten", extra={"partition": partition.number, "unit": unit})

    def _delete_lives(self, keys: Iterable[bytes]) -> None:
        for key in keys:
            self._partition.write_life(key, None)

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
        fleet, end, imports = partition.fleet, partition.next_offset, self._requests.of(IMPORTS)
        if may_change_model and not imports and fleet.needs_rebuild_for(promoted):
            self._rebuild = Rebuild(fleet, fleet.blank(promoted), end, None)
        elif (units := self._units_to_rebuild()) or imports:
            self._rebuild = Rebuild(fleet, fleet.blank(), end, units, imports)

    def _units_to_rebuild(self) -> set[str]:
        fleet, asked = self._partition.fleet, self._requests.names(REBUILDS)
        if asked is None:
            return {*fleet.units, *fleet.retired(), *self._requests.of(REBUILDS)}
        marked = fleet.marked() if self._may_have_marks else []
        self._may_have_marks, units = bool(marked), {*marked, *asked}
        return units | {*fleet.with_peers(units)} if units else units

    def _advance(self, archive: Archive, archiver: Archiver, promoted: Model) -> None:
        if (rebuild := self._rebuild) is None:
            return
        try:
            if not rebuild.advance(archive, self._partition.number, archiver.reached):
                return
        # Whatever went wrong, the units keep their present states and the worker goes on.
        except Exception as error:
            self._warn("rebuild", f"cannot rebuild from the archive, and will try again: {error}")
            self._not_before = time.monotonic() + _SECONDS_BEFORE_RETRY
            if isinstance(error, MissingHistory):
                archiver.check_soon()
        else:
            self._switch(rebuild, promoted, archive.options.accept_gaps)
        self._rebuild, self._partition.awaits_import = None, False

    def _switch(self, rebuild: Rebuild, promoted: Model, may_lack_history: bool) -> None:
        partition, rebuilt = self._partition, rebuild.fleet
        old, self._may_have_marks = partition.fleet, True
        rebuilt.adopt(promoted if rebuild.whole else old.model)  # Its alerts are reconciled below.
        before, found = (
            old.export(None if rebuild.whole else rebuild.units),
            {*rebuilt.units, *rebuilt.retired()},
        )
        if not may_lack_history:
            partition.forget(sorted({*before.units} - found))  # All that they sent is withdrawn.
        if rebuild.whole:
            # The archive still has units that were retired so long ago that they are forgotten.
            rebuilt.forget(found - {*before.units})
            # A change of model keeps latched failures, and a late event may have to undo one.
            marked = old.export(old.marked())
            self._rebuild_soon(compress(marked.units, flagged(marked.rows, FAILED)))
            partition.fleet, alerts = old.hand_over_to(rebuilt)
            self._record_version()
        else:
            alerts = old.replace_units(rebuilt)
            self._requests.clear(rebuild.end, REBUILDS, IMPORTS)
            self._record_first_seen(rebuild.first_seen, rebuild.first_seen.keys() - self._known)
        for identity, offset in rebuild.missing_imports.items():
            reason = 'its file is not in the archive. Give every process the same "archive.path".'
            self._reject(offset, {"control": "import", "id": identity}, reason)
            self._warn("import", f"an import was set aside: {reason}")
        partition.emit(alerts, sorted(rebuild.lives, key=lambda life: life.life))
        if may_lack_history:
            before = before.take(
                [place for place, unit in enumerate(before.units) if unit in found]
            )
        self._delete_lives(_lives_undone(before, rebuild))
        self._metrics.progress.made("rebuild", partition.number)
        partition.tally["units_rebuilt", ""] += len(rebuild.first_seen)
        log.info("rebuilt", extra={"partition": partition.number, "units": len(rebuild.first_seen)})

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


def _lives_undone(before: UnitStates, rebuild: Rebuild) -> list[bytes]:
    """The keys of lives that had been reported as finished, and that the rebuild did not find."""
    finished = (before.rows[:, HEADER.life] - ~before.retired).astype(int).tolist()
    kept = {life_key(life) for life in rebuild.lives}
    keys = (
        f"{unit}/{life}".encode()
        for unit, count in zip(before.units, finished, strict=True)
        for life in range(rebuild.first_lives.get(unit, 1), count + 1)
    )
    return [key for key in keys if key not in kept]
