"""A predictor for wheels and engines that knows the simulator's laws, but no unit's own draws.

A Kalman filter follows each unit, and Monte Carlo runs it to its limit. It shares no code with
streamprog. A unit is four numbers: lasting wear, build-up, rate of wear and full build-up.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from benchmarks.service import engines, wheels

DRAWS, PREDICTIONS_A_UNIT, POINTS = 400, 25, np.linspace(0.0, 1.0, 9)[1:]


class Laws(NamedTuple):
    """On a rising scale. Pairs are the ends of uniform ranges."""

    new: Callable
    limit: float
    clock: Callable
    rub_in: Callable
    build_up_time: float
    wander: tuple[float, float]
    """The variances that lasting wear and build-up gain in a unit of age, the latter when clean."""
    intervals: tuple[float, float]
    cut: tuple[float, float]
    left: tuple[float, float]
    kept: float
    noise: float


def wheel_laws(s: wheels.Settings, kind: str) -> Laws:
    wear = s.motor_wear if kind == "motor" else s.trailer_wear

    def new(random):
        rate = wear * random.lognormal(0, s.unit_spread, DRAWS)
        return np.array(
            [0 * rate - s.new_diameter, 0 * rate, rate, rate * s.bedding_in * s.bedding_km]
        )

    swing = (s.season * wear / (2 * np.pi)) ** 2 * s.year_km * 2
    return Laws(
        new, -s.scrap_diameter, lambda t: t, lambda t: 0 * t, s.bedding_km, (swing, 0.0),
        s.turning_km, s.cut, (0.0, 0.0), 1.0, s.noise,
    )  # fmt: skip


def engine_laws(s: engines.Settings, route: str) -> Laws:
    sandy = int(route == "sandy")

    def new(random):
        rate = s.wear[sandy] * random.lognormal(0, s.wear_spread, DRAWS)
        ceiling = s.fouling[sandy] * random.lognormal(0, s.fouling_spread, DRAWS)
        return np.array(
            [random.normal(s.new_level, s.new_level_sd, DRAWS), 0 * rate, rate, ceiling]
        )

    dirt = (2 / s.dirty_share - 1) * (s.fouling[sandy] / s.fouling_cycles) ** 2
    return Laws(
        new, s.limit, lambda t: t * (1 + t / (2 * s.wear_doubles_at)),
        lambda t: engines.permanent(s, 0.0, t), s.fouling_cycles, (0.0, dirt), s.wash_cycles,
        (0.0, 0.0), (1 - s.wash_removes[1], 1 - s.wash_removes[0]), 0.0, s.noise * 1.4,
    )  # fmt: skip


def estimates(readings, settings):
    """A sample of the readings, with the RUL's quantiles at each."""
    if isinstance(settings, wheels.Settings):
        levels, laws_of, kinds = -readings["diameter"], wheel_laws, readings["kind"]
    else:
        ratio = engines.condition(settings, readings["outside_temperature"], readings["thrust"])
        levels = (readings["egt"] + engines.KELVIN) / ratio - engines.KELVIN
        laws_of, kinds = engine_laws, readings["route"]
    random, found = np.random.default_rng(0), {}
    for unit in np.unique(readings["unit"]):
        rows = np.flatnonzero(readings["unit"] == unit)
        life = zip(rows, readings["time"][rows], levels[rows], readings["event"][rows], strict=True)
        stride = 1 + len(rows) // PREDICTIONS_A_UNIT
        found |= _follow(laws_of(settings, kinds[rows[0]]), [*life], stride, random)
    kept = {name: column[sorted(found)] for name, column in readings.items()}
    quantiles = np.array([found[row] for row in sorted(found)]).T
    return kept | dict(zip(("rul_p05", "rul_p50", "rul_p95"), quantiles, strict=True))


def _follow(laws, life, stride, random):
    age, found = life[0][1], {}
    units, due = laws.new(random), random.uniform(*laws.intervals, DRAWS)
    failed = _run(laws, units, 0.0, due, age, random)
    alive = np.isinf(failed) if np.isinf(failed).sum() > 20 else slice(None)
    mean, covariance, dues = units[:, alive].mean(axis=1), np.cov(units[:, alive]), due[alive]
    for row, time, level, event in life:
        stays = np.exp((age - time) / laws.build_up_time)
        move = np.eye(4)
        move[0, 2], move[1, 1], move[1, 3] = laws.clock(time) - laws.clock(age), stays, 1 - stays
        room = (1 - mean[1] / mean[3]) ** 2 if mean[3] else 0.0
        gained = np.array([laws.wander[0], laws.wander[1] * room, 0, 0]) * (time - age)
        mean, covariance = move @ mean, move @ covariance @ move.T + np.diag(gained)
        mean[0] += laws.rub_in(time) - laws.rub_in(age)
        age = time
        if event == "serviced":
            move, gained = (
                np.eye(4),
                np.square([np.ptp(laws.cut), np.ptp(laws.left) * mean[1], 0, 0]),
            )
            move[0, 1], move[1, 1] = laws.kept, np.mean(laws.left)
            mean, covariance = move @ mean, move @ covariance @ move.T + np.diag(gained / 12)
            mean[0] += np.mean(laws.cut)
            dues = age + random.uniform(*laws.intervals, DRAWS)
        elif not event:
            shared = covariance[:2].sum(axis=0)
            gain = shared / (shared[:2].sum() + laws.noise**2)
            mean, covariance = (
                mean + gain * (level - mean[:2].sum()),
                covariance - np.outer(gain, shared),
            )
            if row % stride == 0:
                units = random.multivariate_normal(mean, covariance, DRAWS, check_valid="ignore").T
                below = units[:2].sum(axis=0) < laws.limit
                due = random.choice(dues[dues > age] if dues.max() > age else [age], DRAWS)
                ends = _run(laws, units, age, due, age + 60 * laws.intervals[1], random)
                ends = ends[below] if below.any() else ends
                found[row] = np.quantile(ends - age, [0.05, 0.5, 0.95], method="nearest")
    return found


def _run(laws, units, start, due, end, random):
    """Move the units and their next services on to `end`. Returns the ages at failure."""
    age, failed = np.full(DRAWS, start), np.full(DRAWS, np.inf)
    while ((age < end) & np.isinf(failed)).any():
        span = np.minimum(due, end) - age
        times = age + np.outer(POINTS, span)
        lasting = units[0] + units[2] * (laws.clock(times) - laws.clock(age))
        lasting += laws.rub_in(times) - laws.rub_in(age)
        stays = np.exp((age - times) / laws.build_up_time)
        room = (1 - units[1] / np.where(units[3], units[3], 1.0)) * stays
        build_up = units[3] + (units[1] - units[3]) * stays
        build_up += room * np.sqrt(laws.wander[1] * (times - age)) * random.normal(size=DRAWS)
        excess = np.vstack([units[:2].sum(axis=0), lasting + build_up]) - laws.limit
        over = (excess >= 0).argmax(axis=0)
        before, after = (excess[np.maximum(over - k, 0), np.arange(DRAWS)] for k in (1, 0))
        place = over - after / np.where(over > 0, after - before, np.inf)
        failed = np.minimum(failed, np.where(after >= 0, age + span * place / len(POINTS), np.inf))
        age, serviced = age + span, due < end
        cuts = laws.kept * build_up[-1] + random.uniform(*laws.cut, DRAWS)
        units[0] = lasting[-1] + serviced * cuts
        units[1] = build_up[-1] * np.where(serviced, random.uniform(*laws.left, DRAWS), 1.0)
        age = np.where(serviced, age, end)
        due += serviced * random.uniform(*laws.intervals, DRAWS)
    return failed
