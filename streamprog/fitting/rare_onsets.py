"""Recognising a mostly healthy fleet, and setting its detector by what healthy lives never do.

Where every unit fails, a few false onsets cost little. Here each healthy reading is a chance of a
false alert, so the rules must clear all of them, and are then judged by how early they warn.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from streamprog.fitting.failures import end_of
from streamprog.fitting.paths import ChannelPath, paths_of
from streamprog.readings.history import History
from streamprog.signals.onset.detector import watch_life
from streamprog.signals.onset.onset import Detector

_FEWEST_LIVES, _MOST_TROUBLED = 10, 1 / 3
_FLAT = 0.2
"""The most that a typical old survivor may have risen, as a share of a typical failure's rise."""
_CONFIRMATIONS = (2, 3, 4, 5, 7)
_DOUBTFUL_SHARE = 0.004
"""So many healthy-looking lives may hide a defect that has just begun, and set no limit."""
_READINGS_A_FALSE_ONSET = 500_000
_COST_OF_A_FALSE_ONSET = 0.1
"""As a share of the lead. Spikes can trip rules of few readings whatever the rise."""
_MOST_HEALTHY_READINGS = 400_000


class Sensitivity(NamedTuple):
    """Rules that no healthy life trips, and how well they warn."""

    rules: dict[str, Any]
    warned: float
    """The share of the failures and defects that they had found by the end."""
    lead: float
    """The geometric mean of one plus the readings for which they had."""
    false: int


def is_troubled(life: History) -> bool:
    return life.failed_at is not None or life.finding == "defect"


def could_be_mostly_healthy(lives: Sequence[History]) -> bool:
    troubled = sum(map(is_troubled, lives))
    return len(lives) >= _FEWEST_LIVES and 0 < troubled <= _MOST_TROUBLED * len(lives)


def is_mostly_healthy(lives: Sequence[History], channel: int = 0) -> bool:
    """Whether most lives that reach the ages of the failures show next to no wear.

    A young fleet also has few failures, but its oldest survivors are well on their way.
    """
    if not could_be_mostly_healthy(lives):
        return False
    troubled = [life for life in lives if is_troubled(life)]
    failed = [life for life in troubled if life.failed_at is not None] or troubled
    span = np.quantile([np.ptp(life.ages) for life in troubled], 0.5)
    age = np.quantile([end_of(life) for life in troubled], 0.25)
    survivors = [
        life for life in lives
        if not is_troubled(life) and end_of(life) >= age and np.ptp(life.ages) >= 0.5 * span
    ]  # fmt: skip
    rises = [abs(path.rise) for path in paths_of(survivors, channel)]
    ends = [final_rise(path) for path in paths_of(failed, channel)]
    if len(rises) < len(troubled) or not ends:
        return False
    flat = _FLAT * np.quantile(ends, 0.75)
    running = paths_of([life for life in lives if not is_troubled(life)], channel)
    moves = np.array([final_rise(path) for path in running])
    # Noise moves as many lives down as up.
    wearing = np.count_nonzero(moves > flat) - np.count_nonzero(moves < -flat)
    return bool(np.median(rises) < flat and len(troubled) + wearing <= _MOST_TROUBLED * len(lives))


def final_rise(path: ChannelPath) -> float:
    """A defect grows in a few readings, which `path.rise` would average away."""
    return float(np.median(path.levels[-3:])) - path.first


def sensitivity(lives: Sequence[History], channels: int, given: dict[str, Any]) -> Sensitivity:
    """The best of the rules that are `given` in part. Each channel's rise follows its own noise."""
    troubled = [life for life in lives if is_troubled(life)]
    healthy = [life for life in lives if not is_troubled(life)]
    healthy = healthy[:: 1 + sum(len(life.ages) for life in healthy) // _MOST_HEALTHY_READINGS]
    noise = np.array([_noise(paths_of(healthy, channel)) for channel in range(channels)])
    tolerated = max(len(healthy) >= 50, int(_DOUBTFUL_SHARE * len(healthy)))
    # With normal noise, the log of the readings between false onsets grows as the rise squared.
    shown = max(sum(len(life.ages) for life in healthy) / (tolerated + 1), 100.0)
    margin = max(math.sqrt(math.log(_READINGS_A_FALSE_ONSET) / math.log(shown)), 1.05)

    def active(life: History, rules: Detector) -> Any:
        return watch_life(rules, channels, life.ages, life.values, life.age_known).active

    def with_rise(multiple: float, readings: int) -> dict[str, Any]:
        rise = (multiple * noise).tolist()
        return {
            "rise": rise if channels > 1 else rise[0],
            "readings": readings,
            "cumulative": "rise" not in given or None,
        } | given

    def judged(readings: int) -> Sensitivity:
        multiple, suspects = 0.7, healthy
        while "rise" not in given and multiple < 1e4:
            rules = Detector(**with_rise(multiple, readings))
            suspects = [life for life in suspects if active(life, rules).any()]
            if sum(_is_false(life, active(life, rules)) for life in suspects) <= tolerated:
                break
            multiple *= 1.25 if len(suspects) > len(healthy) / 4 else 1.05
        chosen = with_rise(margin * multiple, readings)
        leads = np.array([_lasting(active(life, Detector(**chosen))) for life in troubled])
        false = sum(_is_false(life, active(life, Detector(**chosen))) for life in suspects)
        lead = float(np.exp(np.log1p(leads).mean()))
        return Sensitivity(chosen, float(np.mean(leads > 0)), lead, false)

    tried = [given["readings"]] if "readings" in given else _CONFIRMATIONS
    return max(
        map(judged, tried), key=lambda one: one.lead / (1 + _COST_OF_A_FALSE_ONSET * one.false)
    )


def _is_false(life: History, active: Any) -> bool:
    """An onset that lasts may be a real defect, unless the workshop found the part sound."""
    return bool(active.any() and (not active[-1] or life.finding == "sound"))


def _lasting(active: Any) -> int:
    return int(len(active) - 1 - np.flatnonzero(~active).max(initial=-1))


def _noise(paths: Sequence[ChannelPath]) -> float:
    """The scatter of a healthy life about its own level. Coarse readings may mostly not move."""
    gaps = np.concatenate([[0.0], *(np.abs(p.levels - np.median(p.levels)) for p in paths)])
    return float(1.4826 * np.median(gaps) or gaps.mean() or 1e-9)
