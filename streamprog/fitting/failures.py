"""Which lives failed, and when: by an event, by running to failure, or by crossing a threshold."""

from collections.abc import Sequence
from dataclasses import replace

from streamprog.fitting.paths import ChannelPath, best_half_width, paths_of, sampled
from streamprog.fitting.services import count_services, steps_of, without_steps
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
    channels = range(len(thresholds))
    unserviced = without_steps(sampled(histories), len(thresholds))
    widths = [best_half_width(paths_of(unserviced, k)) for k in channels]
    steps = [steps_of(histories, k) for k in channels] if count_services(histories) else None

    def smoothed(place: int, channel: int) -> ChannelPath:
        path = ChannelPath.of(histories[place], channel)
        if steps is None:
            return path.smoothed(widths[channel])
        # Smoothing across a step would blunt the peak before it.
        moved = steps[channel][place].until(path.ages)
        ages, levels = ChannelPath(path.ages, path.levels - moved).smoothed(widths[channel])
        return ChannelPath(ages, levels + moved)

    def first_crossing(place: int) -> float | None:
        ages = [
            smoothed(place, channel).crossing(threshold)
            for channel, threshold in enumerate(thresholds)
            if (histories[place].values[:, channel] >= threshold).any()
        ]
        return min((age for age in ages if age is not None), default=None)

    return [
        replace(history, failed_at=first_crossing(place)) if history.failed_at is None else history
        for place, history in enumerate(histories)
    ]
