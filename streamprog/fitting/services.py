"""Learning from `serviced` events: how far a service steps the level, and how often one comes."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import gammaincc, gammaln

from streamprog.arrays import Floats, Ints
from streamprog.fitting.paths import ChannelPath, reading_noise, sampled
from streamprog.readings.history import History

_WIDEST_WINDOW = 25
_FEWEST_INTERVALS = 3
_UNKNOWN_SPREAD = 0.5
_SPREADS = (0.01, 2.0)


class Steps(NamedTuple):
    """One channel of one life: each step, the age of the reading after it, and its services."""

    sizes: Floats
    ages: Floats
    services: Ints

    def until(self, ages: Floats) -> Floats:
        """The sum of the steps that a reading at each of these ages has had."""
        sums: Floats = np.r_[0.0, self.sizes.cumsum()][np.searchsorted(self.ages, ages, "right")]
        return sums


def count_services(histories: Sequence[History]) -> int:
    return sum(len(life.services) for life in histories)


def steps_of(histories: Sequence[History], channel: int) -> list[Steps]:
    """A step is the change between the readings either side, less what wear explains."""
    stretches = [_stretches(life, channel) for life in histories]
    every = [path for own in stretches[:: 1 + len(stretches) // 400] for path in own]
    gaps = np.concatenate([[], *(np.diff(path.ages) for path in every)])
    gap = float(np.median(gaps)) if len(gaps) else 1.0
    slope = _slope(every, 0.0, gap)
    # Averaging more readings takes out noise, until the wear among them matters more.
    quiet = reading_noise(every) / (abs(slope) * gap + 1e-300)
    window = int(np.clip(quiet ** (2 / 3), 1, _WIDEST_WINDOW))

    def step(before: ChannelPath, after: ChannelPath) -> float:
        change = after.levels[:window].mean() - before.levels[-window:].mean()
        span = after.ages[:window].mean() - before.ages[-window:].mean()
        return float(change - _slope([before, after], slope, gap) * span)

    found = []
    for life, own in zip(histories, stretches, strict=True):
        firsts = np.array([path.ages[0] for path in own])
        counts = np.diff(np.searchsorted(life.services, firsts, "right"))
        found.append(Steps(np.array([step(*pair) for pair in pairwise(own)]), firsts[1:], counts))
    return found


def without_steps(
    histories: Sequence[History], channels: int, *, keep_ends: bool = False
) -> list[History]:
    """The lives as if never serviced. Their first levels stay as they are, or else their last."""
    if not count_services(histories):
        return list(histories)
    values = [life.values.copy() for life in histories]
    for channel in range(channels):
        for life, own, steps in zip(histories, values, steps_of(histories, channel), strict=True):
            own[:, channel] -= steps.until(life.ages) - keep_ends * steps.sizes.sum()
    return [replace(h, values=own, services=()) for h, own in zip(histories, values, strict=True)]


def learn_service(histories: Sequence[History], signs: Floats) -> dict[str, Any]:
    """Those keys of the model file's `service` that the histories show."""
    if not count_services(histories):
        return {}
    learnt = _learn_intervals(histories)
    steps = [_usual_step(steps_of(sampled(histories), k)) for k in range(len(signs))]
    if any(step is not None for step in steps):
        means, spreads = np.array([step or (0.0, 0.0) for step in steps]).T
        learnt |= {"step": (means * signs).tolist(), "step_sd": spreads.tolist()}
    return {
        key: value[0] if isinstance(value, list) and len(value) == 1 else value
        for key, value in learnt.items()
    }


def _stretches(life: History, channel: int) -> list[ChannelPath]:
    """The channel's readings between one service and the next."""
    ages, levels = ChannelPath.of(life, channel)
    cuts = np.unique(np.r_[0, np.searchsorted(ages, life.services), len(ages)]).astype(int)
    return [ChannelPath(ages[low:high], levels[low:high]) for low, high in pairwise(cuts)]


def _slope(paths: Sequence[ChannelPath], usual: float, gap: float) -> float:
    """The slope that the paths share. The `usual` one counts as much as three readings."""
    squares, products = 2.0 * gap**2, 2.0 * gap**2 * usual
    for ages, levels in paths:
        offsets = ages - ages.mean()
        squares, products = squares + offsets @ offsets, products + offsets @ (levels - levels[0])
    return float(products / squares)


def _usual_step(lives: list[Steps]) -> tuple[float, float] | None:
    sizes = np.concatenate([steps.sizes for steps in lives])
    counts = np.concatenate([steps.services for steps in lives])
    if not len(sizes):
        return None
    mean = float(sizes.sum() / counts.sum())
    squares = np.sum((sizes - mean * counts) ** 2 / counts)
    return mean, float(np.sqrt(squares / (len(sizes) - 1))) if len(sizes) > 1 else 0.5 * abs(mean)


def _learn_intervals(histories: Sequence[History]) -> dict[str, Any]:
    """A gamma law. Unfinished intervals count too, or the short ones would be favoured."""
    own = [np.diff(np.unique(life.services)) for life in histories]
    whole = np.concatenate(own)
    if len(whole) < _FEWEST_INTERVALS:
        watched = sum(np.ptp(np.r_[life.ages, life.services]) for life in histories)
        every = float(watched / count_services(histories))
        return {"every": every, "spread": _UNKNOWN_SPREAD} if every else {}
    since = [life.ages[-1] - (life.services or life.ages[:1])[-1] for life in histories]
    begun, whole = np.maximum(since, 0.0) / whole.mean(), whole / (unit := whole.mean())

    def cost(point: Floats) -> float:
        shape = np.exp(-2.0 * point[1])
        rate = shape / np.exp(point[0])
        density = shape * np.log(rate * whole) - rate * whole - gammaln(shape)
        # A few units that are never serviced must not decide the spread for all.
        return -float(density.sum() + np.log(gammaincc(shape, rate * begun) + 1e-3).sum())

    start = [0.0, np.log(np.clip(whole.std(), *_SPREADS))]
    bounds = [(-1.0, 3.0), tuple(np.log(_SPREADS))]
    mean, spread = np.exp(minimize(cost, start, method="Nelder-Mead", bounds=bounds).x).tolist()
    between = _share_between_units([np.log(each) for each in own if len(each)])
    return {
        "every": float(mean * unit),
        "spread": spread * (1.0 - between) ** 0.5,
        "unit_spread": spread * between**0.5,
    }


def _share_between_units(groups: list[Floats]) -> float:
    """Of the variance, by a one-way analysis; 0 unless units clearly differ."""
    from scipy.special import fdtrc

    sizes, every = np.array([len(group) for group in groups]), np.concatenate(groups)
    among, inside = len(groups) - 1, len(every) - len(groups)
    if min(among, inside) < _FEWEST_INTERVALS:
        return 0.0
    within = sum(len(group) * group.var() for group in groups) / inside + 1e-6
    between = (len(every) * every.var() - inside * within) / among
    if between <= within or fdtrc(among, inside, between / within) > 0.01:
        return 0.0
    variance = (between - within) * among / (len(every) - sizes @ sizes / len(every))
    return float(min(variance / (variance + within), 0.99))
