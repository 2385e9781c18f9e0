"""A SIMULATED fleet of axle bearings, with the untidiness of a real railway's data.

Clocks are odometers, trains park at night, a third of the bearings are worn when monitoring
starts, sensors are swapped, work orders come three days late, and readings repeat and spike.
Lives are far shorter than real bearings', so that some months of data hold many failures.
"""

import math
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

import numpy as np
import polars as pl

from streamprog.arrays import Floats
from streamprog.readings.frame import SECONDS_IN, UNKNOWN_AGE

SIGNALS = ("dBn", "dBsv")
FIRST_DAY = datetime(2026, 1, 5, tzinfo=UTC).timestamp()
_DAY, _HOUR = SECONDS_IN["days"], SECONDS_IN["hours"]
_RUNNING_HOURS, _PARKED_HOURS = range(7, 23), (1, 4, 23)
_POSITIONS = [f"{axle}{side}" for axle in "1234" for side in "LR"]
_DEPOTS = ("North", "Harbour", "Valley")

_NEW_LEVELS, _THRESHOLDS = np.log([12.0, 28.0]), np.log([35.0, 60.0])
_MEAN_DRIFTS = (_THRESHOLDS - _NEW_LEVELS) / 55_000.0
_DRIFT_SPREAD, _DIFFUSION, _NEW_LEVEL_SPREAD = 0.35, 0.13, 0.04
_PATH_STEP_KM = 20.0
_READING_NOISE, _PARKED_LEVEL = 0.012, 0.2
_WORN_SHARE, _SWAPS_PER_DAY, _SPIKE_SHARE, _REPEAT_SHARE = 1 / 3, 0.006, 0.002, 0.01
_WORK_ORDER_DELAY = 3 * _DAY
_COLUMNS = ("unit", "time", "timestamp", *SIGNALS, "speed", "train", "depot", "event", "event_age")


@dataclass(frozen=True)
class TrainFleet:
    """Frames of readings, as `streamprog.readings` describes them, and the truth behind them."""

    in_order: pl.DataFrame
    """As things happened."""
    delivered: pl.DataFrame
    """As they arrived: with repeats, and work orders late."""
    failures: pl.DataFrame
    """`unit`, `life`, and the odometer at which it `fails_at`, even beyond the last day."""

    def split(self, day: float) -> tuple[pl.DataFrame, pl.DataFrame]:
        """The history before that day, in order, and the rest as it is delivered."""
        before = pl.col("timestamp") < FIRST_DAY + day * _DAY
        return self.in_order.filter(before), self.delivered.filter(~before)

    def with_truth(self, estimates: pl.DataFrame) -> pl.DataFrame:
        """The estimates for bearings yet to fail, with the `true_rul` and if it was `covered`."""
        joined = estimates.drop_nulls("rul_p50").join(self.failures, ["unit", "life"])
        truth = pl.col("fails_at") - pl.col("time")
        covered = truth.is_between("rul_p05", "rul_p95")
        return joined.filter(truth > 0).with_columns(true_rul=truth, covered=covered)

    def coverage(self, estimates: pl.DataFrame) -> float:
        """Of the 90 % intervals. As in a backtest, every life counts once, however long."""
        lives = self.with_truth(estimates).group_by("unit", "life").agg(pl.mean("covered"))
        return float(lives.select(pl.mean("covered")).item())


def simulate_train_fleet(trains: int = 10, days: int = 120, seed: int = 0) -> TrainFleet:
    """Eight bearings a train, each read hourly."""
    generator = np.random.default_rng(seed)
    frames, failures = [], []
    for number in range(trains):
        train, timetable = f"T{number + 1:02}", _timetable(days, generator)
        for position in _POSITIONS:
            unit, bearing = f"{train}-{position}", _Position(timetable, generator)
            labels = {"unit": unit, "train": train, "depot": _DEPOTS[number % len(_DEPOTS)]}
            frames.append(bearing.frame().with_columns(**{k: pl.lit(v) for k, v in labels.items()}))
            failures += [(unit, life, km) for life, km in enumerate(bearing.fails_at, start=1)]
    in_order = pl.concat(frames).select(_COLUMNS).sort("timestamp", maintain_order=True)
    truth = pl.DataFrame(failures, ["unit", "life", "fails_at"], orient="row")
    return TrainFleet(in_order, _as_delivered(in_order, generator), truth)


def _timetable(days: int, generator: np.random.Generator) -> dict[str, Floats]:
    hours = np.tile(sorted([*_RUNNING_HOURS, *_PARKED_HOURS]), days)
    day = np.repeat(np.arange(days), len(hours) // days)
    running = np.isin(hours, _RUNNING_HOURS)
    speed = running * generator.uniform(40, 70) * generator.uniform(0.6, 1.4, len(hours))
    # Each night the train is shunted a little, so that depot work has an odometer of its own.
    shunting = 0.5 * (hours == _PARKED_HOURS[-1])
    return {
        "time": np.round(generator.uniform(2e5, 9e5) + np.cumsum(speed + shunting), 1),
        "timestamp": FIRST_DAY + day * _DAY + hours * _HOUR + generator.integers(3000),
        "speed": np.round(speed, 1),
    }


class _Position:
    """One axle end, through the lives of the bearings that are fitted there."""

    def __init__(self, timetable: dict[str, Floats], generator: np.random.Generator) -> None:
        self._timetable, self._generator = timetable, generator
        self._km, self._stamps = timetable["time"], timetable["timestamp"]
        self._nights = np.flatnonzero(self._stamps % _DAY >= _PARKED_HOURS[-1] * _HOUR)
        self._levels = np.empty((len(self._km), len(SIGNALS)))
        self._events: list[dict[str, Any]] = []
        self.fails_at: list[float] = []
        first = self._simulate_life(0, "installed", worn=generator.random() < _WORN_SHARE)
        while first < len(self._km):
            first = self._simulate_life(first, "replaced", worn=False)

    def frame(self) -> pl.DataFrame:
        generator, shape = self._generator, self._levels.shape
        spikes = (generator.random(shape) < _SPIKE_SHARE / 2) * generator.uniform(0.4, 1.1, shape)
        values = np.exp(self._levels + generator.normal(0, _READING_NOISE, shape) + spikes)
        values[self._timetable["speed"] == 0] *= _PARKED_LEVEL
        signals = dict(zip(SIGNALS, values.round(2).T, strict=True))
        schema = {"time": float, "timestamp": float, "event": str, "event_age": float}
        parts = [pl.DataFrame(self._events, schema), pl.DataFrame(self._timetable | signals)]
        return pl.concat(parts, how="diagonal")

    def _simulate_life(self, first: int, event: str, *, worn: bool) -> int:
        """Fit a bearing just before the reading `first`; return the first one of its successor."""
        generator = self._generator
        ages, path = _path_to_failure(generator)
        age = round(ages[-1] * generator.uniform(0.15, 0.7)) if worn else 0.0
        self._event(event, first, UNKNOWN_AGE if worn and generator.random() < 0.5 else age or None)
        born = self._km[first] - age
        self.fails_at.append(born + ages[-1])
        for signal, levels in enumerate(path.T):
            self._levels[first:, signal] = np.interp(self._km[first:] - born, ages, levels)
        failed = int(np.searchsorted(self._km, self.fails_at[-1]))
        later_nights = self._nights[self._nights > failed]
        for night in self._nights[(self._nights > first) & (self._nights < failed)]:
            if generator.random() < _SWAPS_PER_DAY:
                self._levels[night:] += generator.normal(0, 0.15, len(SIGNALS))
                self._event("recalibrated", night)
        if failed < len(self._km):
            self._event("failed", failed, time=round(self.fails_at[-1], 2))
        return int(later_nights[0]) if len(later_nights) else len(self._km)

    def _event(self, event: str, before: int, age: float | None = None, time: float = 0.0) -> None:
        moment = {"time": time or self._km[before], "timestamp": self._stamps[before] - 60.0}
        self._events.append(moment | {"event": event, "event_age": age})


def _path_to_failure(generator: np.random.Generator) -> tuple[Floats, Floats]:
    """Log levels as Wiener processes with inverse Gaussian drifts, until one crosses."""
    drifts = generator.wald(_MEAN_DRIFTS, _MEAN_DRIFTS / _DRIFT_SPREAD**2)
    steps = math.ceil(4 * min((_THRESHOLDS - _NEW_LEVELS) / drifts) / _PATH_STEP_KM)
    rise = drifts * _PATH_STEP_KM
    increments = generator.normal(rise, _DIFFUSION * np.sqrt(rise), (steps, len(SIGNALS)))
    increments[0] = generator.normal(_NEW_LEVELS, _NEW_LEVEL_SPREAD)
    path = np.cumsum(increments, axis=0)
    end = int(np.argmax((path >= _THRESHOLDS).any(axis=1))) + 1
    return np.arange(end, dtype=np.float64) * _PATH_STEP_KM, path[:end]


def _as_delivered(in_order: pl.DataFrame, generator: np.random.Generator) -> pl.DataFrame:
    is_work_order = pl.col("event").is_in(["replaced", "recalibrated", "failed"]).fill_null(False)
    sent = in_order.with_columns(arrives=pl.col("timestamp") + is_work_order * _WORK_ORDER_DELAY)
    repeats = sent.filter(generator.random(len(sent)) < _REPEAT_SHARE)
    lag = generator.exponential(_HOUR / 2, len(repeats))
    again = repeats.with_columns(pl.col("arrives") + lag)
    return pl.concat([sent, again]).sort("arrives", maintain_order=True).drop("arrives")
