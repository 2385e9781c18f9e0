"""Learning where units fail: a threshold for each channel, and its spread between units."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_ndtr, logsumexp, ndtri, stdtrit

from streamprog.arrays import Bools, Floats
from streamprog.errors import InputError
from streamprog.fitting.failures import count_failures
from streamprog.fitting.paths import ChannelPath, reading_noise
from streamprog.readings.history import History

_WINDOWS = (2, 3, 5, 8, 12, 18, 27, 40, 60)
_PLENTY_OF_FAILURES = 1000
_SPREAD_OF_ONE_FAILURE = 0.2
"""A share of the rise. One failure says nothing of how units differ, so this much is assumed."""


class Threshold(NamedTuple):
    """One value for each channel, on the channels' rising scale."""

    levels: tuple[float, ...]
    spreads: tuple[float, ...]


class _Ends(NamedTuple):
    """One channel's level and slope at the end of each life; NaN for a life that never read it."""

    levels: Floats
    slopes: Floats
    error: float
    """The standard error of those levels, from reading noise."""
    rise: float


def learn_threshold(histories: Sequence[History], channels: int) -> Threshold:
    """Fit a normal threshold for each channel to the levels at which lives failed.

    A unit fails when its first channel reaches its own threshold. So the other channels, and the
    lives that have not failed, show only that their thresholds lay higher. The spread leaves out
    the reading noise, and grows when few failures leave it uncertain.
    """
    step = 1 + count_failures(histories) // _PLENTY_OF_FAILURES
    histories = sorted(histories, key=lambda history: history.failed_at is None)[::step]
    failed = np.array([history.failed_at is not None for history in histories], dtype=bool)
    if not failed.any():
        raise InputError(
            "there is no threshold, and no failure to learn one from. Give --threshold, or mark "
            "failures with `failed` events, or pass --run-to-failure if every life in the data "
            "ended in failure."
        )
    ends = [_ends(histories, channel, failed) for channel in range(channels)]
    failures = int(failed.sum())
    levels, spreads = _most_likely(ends, failed)
    # A new unit's threshold follows Student's t, matched at its 5 % and 95 % points.
    inflation = np.sqrt((failures + 1) / (failures - 1)) if failures > 1 else 1.0
    inflation *= stdtrit(failures + 1, 0.95) / ndtri(0.95)
    return Threshold(tuple(levels.tolist()), tuple((inflation * spreads).tolist()))


def _most_likely(ends: list[_Ends], failed: Bools) -> tuple[Floats, Floats]:
    rises = np.array([end.rise for end in ends])
    levels = np.column_stack([end.levels for end in ends])
    centres = np.nanmean(levels[failed], axis=0)
    levels = (levels - centres) / rises
    seen = np.isfinite(levels)
    causes = seen[failed & seen.any(axis=1)]
    errors = np.array([end.error for end in ends]) / rises
    slopes = np.nan_to_num(np.column_stack([end.slopes for end in ends]) / rises)
    log_slopes = np.log(np.maximum(slopes, 0.01 * np.abs(slopes).mean() + 1e-300))

    def cost(guess: Floats) -> float:
        means, log_spreads = np.split(guess, 2)
        deviation = np.hypot(np.exp(log_spreads), errors)
        score = np.where(seen, (levels - means) / deviation, -40.0)
        survival = log_ndtr(-score)
        hazard = log_slopes - score**2 / 2 - np.log(deviation) - survival
        fails = logsumexp(hazard[failed & seen.any(axis=1)], b=causes, axis=1)
        # A channel that never causes a failure would send its threshold to infinity.
        return float(means @ means / 2 - survival.sum() - fails.sum())

    scatter = np.nanstd(levels[failed], axis=0)
    # Noise can hide a spread of its own size in a small sample.
    hidden = errors * (2.0 / failed.sum()) ** 0.25
    least = np.log(np.maximum(_SPREAD_OF_ONE_FAILURE / failed.sum() ** 2, hidden))
    start = np.r_[np.zeros(len(ends)), np.maximum(np.log(scatter + 1e-300), least)]
    bounds = [(None, None)] * len(ends) + [(low, max(low, 0.0) + 3.0) for low in least]
    means, log_spreads = np.split(minimize(cost, start, method="SLSQP", bounds=bounds).x, 2)
    return centres + means * rises, np.exp(log_spreads) * rises


def _ends(histories: Sequence[History], channel: int, failed: Bools) -> _Ends:
    paths = [_while_running(history, channel) for history in histories]
    failures = [path for path, ended in zip(paths, failed, strict=True) if ended and path.ages.size]
    if not failures:
        raise InputError(
            "no failed unit has a reading of every signal, so their thresholds cannot be learnt. "
            "Give --threshold, or leave out the signal that was not read."
        )
    noise = reading_noise(failures)
    window = min(_WINDOWS, key=lambda window: _risk(failures, window, noise))
    levels, slopes = np.full((2, len(paths)), np.nan)
    for index, (history, path) in enumerate(zip(histories, paths, strict=True)):
        if path.ages.size:
            slopes[index] = _line(path, max(window, 5)).slope
            unseen = 0.0 if history.failed_at is None else history.failed_at - path.ages[-1]
            levels[index] = _line(path, window).level + max(slopes[index], 0.0) * unseen
    leverage = np.mean([_line(path, window).leverage for path in failures])
    rise = np.median([np.ptp(path.levels) for path in failures]) or np.nanmax(np.abs(levels)) or 1.0
    return _Ends(levels, slopes, noise * float(np.sqrt(leverage)), float(rise))


def _while_running(history: History, channel: int) -> ChannelPath:
    """Up to the failure, less any last readings of a machine that had already stopped."""
    path = ChannelPath.of(history, channel)
    if history.failed_at is not None:
        path = path.until(history.failed_at)
    if len(path.ages) < 20:
        return path
    worn = np.median(path.levels[-9:])
    jitter = np.median(np.abs(np.diff(path.levels)))
    running = (path.levels >= path.first) | (worn - path.levels <= 8.0 * jitter)
    return path.until(path.ages[running][-1])


class _Line(NamedTuple):
    level: float
    slope: float
    leverage: float


def _line(path: ChannelPath, window: int) -> _Line:
    """The least-squares line through the last readings, evaluated at the last one."""
    ages, levels = path.ages[-window:], path.levels[-window:]
    if len(ages) == 1:
        return _Line(float(levels[0]), 0.0, 1.0)
    offsets = ages - ages.mean()
    weights = offsets / (offsets @ offsets)
    slope = weights @ (levels - levels.mean())
    return _Line(
        levels.mean() + slope * offsets[-1], slope, 1 / len(ages) + weights[-1] * offsets[-1]
    )


def _risk(paths: list[ChannelPath], window: int, noise: float) -> float:
    """Stein's estimate of the line's squared error: a long window trades noise for bias."""
    risk = 0.0
    for path in paths:
        for age in path.ages[-3:]:
            part = path.until(age)
            line = _line(part, window)
            risk += (line.level - part.levels[-1]) ** 2 + noise**2 * (2.0 * line.leverage - 1.0)
    return risk
