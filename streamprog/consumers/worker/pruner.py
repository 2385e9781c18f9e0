"""Deletes from one partition's archive, on a background thread."""

import logging
import math
import time
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial

from streamprog.consumers.broker.failures import in_background
from streamprog.consumers.history.partition_history import peer_groups
from streamprog.consumers.history.retention import DAY, delete_unwanted, expire_lives
from streamprog.consumers.worker.partition import Partition
from streamprog.consumers.worker.pending_requests import DELETIONS, PendingRequests
from streamprog.formats.stored.archive import Archive
from streamprog.serving.progress import Progress

log = logging.getLogger(__name__)
_SECONDS_BEFORE_RETRY = 30.0
_SECONDS_BETWEEN_EXPIRIES = 3600.0


class Pruner:
    def __init__(self, archive: Archive, partition: Partition, progress: Progress) -> None:
        self._progress = progress
        self._archive, self._partition = archive, partition
        self._requests = PendingRequests(partition.notes)
        self._task: Future[None] | None = None
        self._end = 0
        self._not_before = self._next_expiry = -math.inf
        self._failing = False

    def step(self, archived: int) -> None:
        """The archive is whole below the offset `archived`."""
        if self._task and self._task.done():
            self._finish(self._task)
        now, days = time.monotonic(), self._archive.options.keep_days
        if self._task or archived <= 0 or now < self._not_before:
            return
        number, fleet = self._partition.number, self._partition.fleet
        if (asked := self._requests.of(DELETIONS)) and min(asked.values()) < archived:
            self._task = in_background(partial(delete_unwanted, self._archive, number, archived))
        elif days and now >= self._next_expiry:
            self._next_expiry = now + min(days * DAY / 4, _SECONDS_BETWEEN_EXPIRIES)
            known = {*fleet.units, *fleet.retired()}
            given = (archived, fleet.blank(), known, peer_groups(fleet, fleet.model))
            expire = partial(expire_lives, self._archive, number, *given)
            self._task = in_background(partial(self._expire, expire, archived))
        self._end = archived
        if self._task:
            self._progress.waiting("deletion", number, "deleting from the archive")
        elif not self._failing:
            self._progress.made("deletion", number)

    def _expire(self, expire: Callable[[], bool], end: int) -> None:
        if expire() or self._failing:
            delete_unwanted(self._archive, self._partition.number, end)

    def _finish(self, task: Future[None]) -> None:
        self._task = None
        try:
            task.result()
        # Storage drivers raise exceptions of their own, and none may stop the readings.
        except Exception as error:
            self._failing, self._not_before = True, time.monotonic() + _SECONDS_BEFORE_RETRY
            self._next_expiry = -math.inf
            self._progress.failed("deletion", self._partition.number, error)
            place = {"partition": self._partition.number}
            log.warning(
                "cannot delete from the archive, and will try again: %s", error, extra=place
            )
        else:
            # An expiry starts only while no deletion is due, so it clears none.
            self._failing = False
            self._progress.made("deletion", self._partition.number)
            self._requests.clear(self._end, DELETIONS)
