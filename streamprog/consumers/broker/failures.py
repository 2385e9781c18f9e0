"""The error that is worth retrying, and deadlines that allow for a broker's quota."""

import logging
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from threading import Lock, Thread
from typing import TypeVar

from streamprog.consumers.logs import Throttle

log = logging.getLogger(__name__)
Result = TypeVar("Result")

_LONGEST_EXTENSION_SECONDS = 120.0
"""Well within the five minutes after which the group evicts a worker that has not polled."""


class BrokerError(ConnectionError):
    """Worth retrying. The client that raised it is unusable: close it, and open a new one."""


class _QuotaWaits:
    """The time for which brokers have held back any client. All of a process's share a quota."""

    def __init__(self) -> None:
        self.seconds = 0.0
        self._until = 0.0
        self._lock = Lock()
        self._warnings = Throttle(log)

    def add(self, seconds: float) -> None:
        with self._lock:
            now = time.monotonic()
            self.seconds += max(now + seconds - max(self._until, now), 0.0)
            self._until = max(self._until, now + seconds)
            message = "the broker is throttling this process. Raise its quota if it falls behind."
            self._warnings.warn("quota", message, seconds=seconds)


quota_waits = _QuotaWaits()


class Deadline:
    """Time spent waiting for a quota does not count: starting again would only add load."""

    def __init__(self, seconds: float) -> None:
        self._at, self._waited = time.monotonic() + seconds, quota_waits.seconds

    @property
    def left(self) -> float:
        extension = min(quota_waits.seconds - self._waited, _LONGEST_EXTENSION_SECONDS)
        return max(self._at + extension - time.monotonic(), 0.0)


def in_background(work: Callable[[], Result]) -> Future[Result]:
    """Run `work` on a daemon thread. An executor's threads would keep the process from exiting."""
    outcome: Future[Result] = Future()

    def run() -> None:
        try:
            outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)

    Thread(target=run, daemon=True).start()
    return outcome


def within(seconds: float, doing: str, work: Callable[[], Result]) -> Result:
    """Guard F: run `work` with a timeout, for the calls to which the client gives none."""
    deadline, outcome = Deadline(seconds), in_background(work)
    while not wait([outcome], deadline.left).done:
        if not deadline.left:
            raise BrokerError(f"cannot {doing}: the broker gave no answer in {seconds:g} s")
    return outcome.result()
