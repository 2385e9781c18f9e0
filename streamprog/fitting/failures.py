"""Which lives failed, and when: by an event, by running to failure, or by crossing a threshold."""

from collections.abc import Sequence
from dataclasses import replace

from streamprog.fitting.paths import ChannelPath, best_half_width, paths_of, sampled
from streamprog.readings.history import History


def end_of(history: History) -> float:
    """The age at which a life failed, or else was last seen running."""
    return float(history.ages[-1]) if history.failed_at is None else history.failed_at


def count_failures(histories: Sequence[History]) -> int:
    return sum(history.failed_at is not None for history in histories)


def all_failed(histories: Sequence[History]) -> list[History]:
    """Every life as a failure, at its last reading unless an event dates it."""
    return [replace(history, failed_at=end_of(history)) for history in histories]


def with_crossings(histories: Sequence[History], thresholds: Sequence[float]) -> list[History]:
    """Date each life with no recorded failure by its first channel to reach its threshold.

    Noisy readings touch a threshold long before the level does, so they are smoothed first.
    """
    widths = [best_half_width(paths_of(sampled(histories), k)) for k in range(len(thresholds))]

    def first_crossing(history: History) -> float | None:
        ages = [
            ChannelPath.of(history, channel).smoothed(width).crossing(threshold)
            for channel, (threshold, width) in enumerate(zip(thresholds, widths, strict=True))
            if (history.values[:, channel] >= threshold).any()
        ]
        return min((age for age in ages if age is not None), default=None)

    return [
        replace(history, failed_at=first_crossing(history))
        if history.failed_at is None
        else history
        for history in histories
    ]
