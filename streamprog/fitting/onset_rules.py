"""Learning the onset detector's rules. Each is set relative to the fleet's own levels."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from streamprog.arrays import Floats, Ints
from streamprog.errors import InputError
from streamprog.fitting.paths import ChannelPath, paths_of
from streamprog.fitting.rare_onsets import is_troubled, sensitivity
from streamprog.readings.history import History
from streamprog.signals.onset.detector import watch_life
from streamprog.signals.onset.onset import Detector, OnsetSpec

_RISES = (0.03, 0.045, 0.07, 0.1, 0.15, 0.22, 0.33)
"""The rises to try, as shares of the way from health to failure."""
_BURST_RISE = 0.15
_STEP = 0.05
_NOISE_MULTIPLE = 3.0
_WANTED_PRECISION = 2.0 / 3.0
"""This much of the time spent after an onset must belong to onsets that last."""
_USUAL_READINGS = 3
_SIGMA_PER_MEDIAN_STEP = 1.048


class _Levels(NamedTuple):
    """One value for each channel."""

    healthy: Floats
    lowest_healthy: Floats
    highest_healthy: Floats
    distance: Floats
    """From the healthy level to failure."""
    noise: Floats

    def share(self, fraction: float) -> Floats:
        """That share of the distance, unless noise alone would reach it."""
        return np.maximum(fraction * self.distance, _NOISE_MULTIPLE * self.noise)


class _Episodes(NamedTuple):
    """The onsets of one life, each as the number of readings that it lasted."""

    false: Ints
    lasting: int
    readings: int


def learn_rules(
    histories: Sequence[History],
    channels: int,
    thresholds: Sequence[float],
    spec: OnsetSpec,
    *,
    rare: bool = False,
) -> Detector:
    """The most sensitive rules that are usually right on these lives, for those not in `spec`."""
    fleet = _levels(histories, channels, thresholds)
    given = spec.model_dump(exclude_none=True, exclude={"thin"})
    halfway = fleet.healthy + 0.5 * fleet.distance
    learnt: dict[str, Any] = {
        "readings": 1,
        "median": False,
        "ceiling": compact(np.maximum(halfway, fleet.highest_healthy + fleet.share(_RISES[0]))),
        "floor": compact(fleet.lowest_healthy - fleet.share(1.0)),
        "run_in": _run_in(histories, fleet.share(_RISES[0])),
        "step": compact(_STEP * fleet.distance) if spec.thin else None,
    }

    def rules(rise: float) -> Detector:
        return Detector(**{**learnt, "rise": compact(fleet.share(rise)), **given})

    def episodes(rise: float) -> list[_Episodes]:
        return [_episodes(history, rules(rise), channels) for history in histories]

    if fault := rules(_BURST_RISE).fault(channels):
        raise InputError(f"[onset]: {fault}")
    if rare:
        found = sensitivity(histories, channels, {"run_in": learnt["run_in"]} | given).rules
        sound = [life for life in histories if not is_troubled(life)]
        levels = [[np.median(p.levels) for p in paths_of(sound, k)] for k in range(channels)]
        highest = np.array([np.quantile(own, 0.998) if own else -np.inf for own in levels])
        learnt["ceiling"] = compact(np.maximum(halfway, highest + 2.0 * np.array(found["rise"])))
        return Detector(**learnt | {"median": True} | found)
    learnt |= _confirmation(episodes(_BURST_RISE))
    trusted = (rise for rise in _RISES if _precision(episodes(rise)) >= _WANTED_PRECISION)
    return rules(next(trusted, None) or max(_RISES, key=lambda rise: _precision(episodes(rise))))


def compact(values: Floats) -> float | list[float]:
    """As the model file writes it: a list only for several channels."""
    return float(values[0]) if len(values) == 1 else [float(value) for value in values]


def _levels(histories: Sequence[History], channels: int, thresholds: Sequence[float]) -> _Levels:
    failed = [history for history in histories if history.failed_at is not None]
    new = [history for history in histories if history.age_known]
    columns = []
    for channel in range(channels):
        paths = [path for path in paths_of(histories, channel) if len(path.ages) > 1]
        if not paths:
            raise InputError("onset needs at least two readings of every signal from some unit.")
        starts = [path.first for path in paths_of(new, channel) or paths]
        tops = [path.levels.max() for path in paths_of(failed, channel) or paths]
        healthy = np.median(starts)
        distance = (thresholds[channel] if channel < len(thresholds) else np.median(tops)) - healthy
        if distance <= 0.0:
            distance = max(np.ptp(path.levels) for path in paths) or 1.0
        # From the first half only: a wearing signal varies more, and that is not noise.
        early = [np.diff(path.levels[: max(len(path.ages) // 2, 2)]) for path in paths]
        jitter = np.median([np.median(np.abs(steps - np.median(steps))) for steps in early])
        lowest = min(*starts, *(np.median(path.levels) for path in paths))
        highest = np.quantile(starts, 0.9)
        columns.append((healthy, lowest, highest, distance, _SIGMA_PER_MEDIAN_STEP * jitter))
    return _Levels(*np.array(columns).T)


def _run_in(histories: Sequence[History], rises: Floats) -> float:
    """The age at which the fleet's median level stops climbing, if it does so early in life."""
    new = [history for history in histories if history.age_known]
    if len(new) < 3:
        return 0.0
    ages = np.linspace(0.0, 0.25 * np.median([history.ages[-1] for history in new]), 51)
    return max(_settles_at(paths_of(new, k), ages, rise) for k, rise in enumerate(rises))


def _settles_at(paths: list[ChannelPath], ages: Floats, rise: float) -> float:
    if not paths:
        return 0.0
    levels = np.array([np.interp(ages, path.ages, path.levels) for path in paths])
    later = np.median(levels[:, -10:], axis=1, keepdims=True)
    shortfall = np.median(later - levels, axis=0)
    settled = int(np.argmax(shortfall < 0.25 * rise))
    # A level that is still climbing late in the window is wear, not run-in.
    early = settled <= 0.6 * len(ages)
    usual = np.mean(later[:, 0] - levels[:, 0] > rise) >= 2.0 / 3.0
    return float(ages[settled]) if early and usual else 0.0


def _episodes(history: History, rules: Detector, channels: int) -> _Episodes:
    active = watch_life(rules, channels, history.ages, history.values, history.age_known).active
    starts, ends = np.flatnonzero(np.diff(active, prepend=False, append=False)).reshape(-1, 2).T
    lengths = ends - starts
    if active[-1]:
        return _Episodes(lengths[:-1], int(lengths[-1]), len(active))
    return _Episodes(lengths, 0, len(active))


def _confirmation(lives: list[_Episodes]) -> dict[str, Any]:
    """How many readings confirm an onset: more than a burst of spikes, few beside a second stage.

    `lives` come from a detector that acts on every single reading.
    """
    short_stage = np.quantile([life.lasting for life in lives if life.lasting] or [1], 0.25)
    delay = int(np.clip(short_stage // 3, 1, _USUAL_READINGS + 1))
    median = delay >= _USUAL_READINGS
    bursts = [life.false[(life.false > 1) & (life.false <= 0.1 * short_stage)] for life in lives]
    readings = delay - median
    if np.mean([len(own) > 0 for own in bursts]) >= 0.25:
        readings = max(readings, int(np.quantile(np.concatenate(bursts), 0.9, method="higher")) + 1)
    return {"readings": readings, "median": median}


def _precision(lives: list[_Episodes]) -> float:
    lasting = sum(life.lasting / life.readings for life in lives)
    false = sum(life.false.sum() / life.readings for life in lives)
    return float(lasting / (lasting + false)) if lasting else 0.0
