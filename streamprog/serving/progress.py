"""When each of a process's tasks last made progress, and what holds up those that have not.

Alert rules watch the time of the last progress, so a stall pages whatever its cause, even one
that nobody foresaw or that raises no error.
"""

import time
from dataclasses import dataclass
from threading import Lock
from typing import Literal, NamedTuple

Task = Literal[
    "worker", "readings", "sources", "archive", "deletion", "rebuild", "quick_refit", "full_refit"
]

_QUIET_SECONDS = 30.0
"""A shorter wait is no news."""
_LONGEST_ERROR = 300


@dataclass
class _State:
    advanced: float = 0.0
    changed: float = 0.0
    waiting: str = ""
    error: str = ""


class Report(NamedTuple):
    task: Task
    partition: int | None
    advanced: float
    """Seconds since 1970, or 0 if it never has."""
    cause: str
    """Empty unless it is held up."""
    noted: float


class Progress:
    def __init__(self) -> None:
        self._states: dict[tuple[Task, int | None], _State] = {}
        self._activity, self._began = "starting", time.time()
        self._lock = Lock()

    def doing(self, activity: str) -> None:
        """What the process's loop is about to do, in case it never returns."""
        self._activity, self._began = activity, time.time()

    def made(self, task: Task, partition: int | None = None) -> None:
        """It has advanced, or is known to have nothing to do."""
        with self._lock:
            self._states[task, partition] = _State(advanced=time.time())

    def waiting(self, task: Task, partition: int | None, reason: str) -> None:
        with self._lock:
            state = self._states.setdefault((task, partition), _State())
            state.waiting, state.changed = reason, time.time()

    def failed(self, task: Task, partition: int | None, error: object) -> None:
        with self._lock:
            state = self._states.setdefault((task, partition), _State())
            state.error, state.changed = _brief(error), time.time()

    def all_failed(self, error: object) -> None:
        with self._lock:
            for state in self._states.values():
                state.waiting, state.error, state.changed = "", _brief(error), time.time()

    def keep_only(self, partitions: set[int]) -> None:
        with self._lock:
            kept = {None, *partitions}
            self._states = {key: state for key, state in self._states.items() if key[1] in kept}

    def reports(self) -> list[Report]:
        now, reports = time.time(), []
        stuck = f"still {self._activity}" if now - self._began > _QUIET_SECONDS else ""
        with self._lock:
            for (task, partition), state in self._states.items():
                overdue = now - state.advanced > _QUIET_SECONDS
                parts = (overdue and (stuck or state.waiting), state.error)
                cause = "; last error: ".join(part for part in parts if part)
                noted = max(state.changed, self._began if stuck else 0.0)
                reports.append(Report(task, partition, state.advanced, cause, noted))
        return reports


def _brief(error: object) -> str:
    text = str(error) or type(error).__name__
    # A label that is not UTF-8 would fail the whole scrape.
    return " ".join(text.split())[:_LONGEST_ERROR].encode(errors="replace").decode()
