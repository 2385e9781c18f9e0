"""When to commit: on the interval, or sooner if the transaction might outlast its timeout."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from streamprog.consumers.broker.failures import quota_waits
from streamprog.consumers.broker.interface import Record

MOST_RECORDS = 20_000
MOST_BYTES = 16 << 20
_FEWEST_RECORDS = 200
_RENEWALS_WHEN_BEHIND = 1000
_LONGEST_DELAY = 15.0


class CommitPolicy:
    def __init__(self, interval: float, timeout: float) -> None:
        self._interval, self._timeout = interval, timeout
        self._deadline = time.monotonic() + interval
        self._throttled = quota_waits.seconds
        # A cautious start: the size of a record is not known until the first commit.
        self._cap = MOST_RECORDS // 8

    @property
    def seconds_left(self) -> float:
        return max(self._deadline - time.monotonic(), 0.0)

    @property
    def records_at_once(self) -> int:
        return self._cap

    @property
    def messages_at_once(self) -> int:
        """Few enough that one poll cannot overshoot the cap by much."""
        return self._cap // 4

    def renewals(self, behind: bool) -> int:
        """How many estimates a commit may republish after a change of model. Fewer under lag."""
        return min(self._cap // 2, _RENEWALS_WHEN_BEHIND) if behind else self._cap // 2

    def is_due(self, pending: int) -> bool:
        return pending >= self._cap or not self.seconds_left

    def begin_interval(self) -> None:
        # Each interval costs a few requests, and a client that is over its quota fetches nothing.
        throttled, self._throttled = quota_waits.seconds - self._throttled, quota_waits.seconds
        self._deadline = time.monotonic() + self._interval + min(2 * throttled, _LONGEST_DELAY)

    @contextmanager
    def committing(self, records: Sequence[Record]) -> Iterator[None]:
        """A failure halves the cap, so that too large a transaction cannot fail for ever."""
        began = time.monotonic()
        try:
            yield
        except Exception:
            self._cap = max(self._cap // 2, _FEWEST_RECORDS)
            raise
        size = sum(len(record.value or b"") for record in records)
        fitting = MOST_BYTES * len(records) // max(size, 1)
        # Under a quota, or on a slow link, it is time and not size that sets the limit.
        if (seconds := time.monotonic() - began) > self._timeout / 8:
            fitting = min(fitting, int(len(records) * self._timeout / 8 / seconds))
        self._cap = max(min(2 * self._cap, MOST_RECORDS, fitting), _FEWEST_RECORDS)
