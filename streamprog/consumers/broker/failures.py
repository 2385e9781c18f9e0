"""The error that is worth retrying, and deadlines for calls that have none."""

from collections.abc import Callable
from concurrent.futures import Future, wait
from threading import Thread
from typing import TypeVar

Result = TypeVar("Result")


class BrokerError(ConnectionError):
    """Worth retrying. The client that raised it is unusable: close it, and open a new one."""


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
    outcome = in_background(work)
    if not wait([outcome], seconds).done:
        raise BrokerError(f"cannot {doing}: the broker gave no answer in {seconds:g} s")
    return outcome.result()
