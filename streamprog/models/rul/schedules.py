"""Future services, as a few fixed schedules over which a RUL is averaged.

A family follows each schedule and notes, at each horizon, the highest normal score that its level
has had against the threshold. It does so twice: at `coarse_horizons` on a few schedules, and then
at the `finer_horizons` that those call for. `write_table` does the rest.
"""

import math
from functools import lru_cache

import numpy as np

from streamprog.arrays import Floats, fields
from streamprog.compiled import inner_kernel, kernel, lean_kernel
from streamprog.models.rul.special import normal_cdf
from streamprog.models.rul.table import KNOT, TABLE, knot
from streamprog.models.service import Services

RECORD = fields("since", "kind", "intervals", "total")
"""A unit's own services: the age at the last, and the number and sum of its whole intervals."""
UNREAD, FIRST_READING, AGE_UNKNOWN, SERVICE = 0.0, 1.0, 2.0, 3.0
"""What `since` is the age of. An unknown age counts from the first reading."""
PLAN = fields("every", "unit_spread", "fleet_weight")
SCHEDULES = 16
CERTAIN = 6.0
"""Beyond this score, either way, nothing is left to resolve."""

_DRAWS, _POINTS = 16, 33
_INTERVALS_AT = PLAN.end
_WAITS_AT = _INTERVALS_AT + _POINTS
_DRAWS_AT = _WAITS_AT + _POINTS
_PACES_AT = _DRAWS_AT + SCHEDULES * _DRAWS
_SIZES_AT = _PACES_AT + SCHEDULES
PLAN_SIZE: int = _SIZES_AT + SCHEDULES
_FOLLOWED = 4.0
"""Of the services between two horizons, so many are followed one by one."""
_TOO_YOUNG = 0.6
"""A unit first read within this share of an interval is taken not to have been serviced."""
_SCORE_STEP, _MOST_PIECES = 0.3, 32


@lru_cache(maxsize=64)
def packed_plan(services: Services | None) -> Floats:
    """Intervals follow a gamma law, in units of their mean. Its draws form a Latin hypercube."""
    if services is None or services.every is None:
        return np.hstack([math.inf, 0.0, math.inf, np.zeros(PLAN_SIZE - PLAN.end)])
    from scipy.special import gammaincinv, ndtri

    shape, strata = max(services.spread, 1e-3) ** -2, (np.arange(SCHEDULES) + 0.5) / SCHEDULES
    points = np.linspace(0.0, 1.0, _POINTS)
    intervals = gammaincinv(shape, np.clip(points, 0.004, 0.996)) / shape
    # Seen from a random moment, a wait is as likely as an interval is to exceed it.
    ends = np.r_[0.0, intervals]
    areas = np.r_[0.0, np.cumsum(np.diff(ends) * (1.0 - np.r_[0.0, points[1:] + points[:-1]] / 2))]
    waits = np.interp(points * areas[-1], areas, ends)
    squares = np.arange(1, SCHEDULES + 1)[:, None] ** 2
    orders = np.argsort(squares * np.cbrt(np.arange(_DRAWS + 2) + 2.5) % 1.0, axis=0)
    draws, scores = gammaincinv(shape, strata), ndtri(strata) / ndtri(strata).std()
    weight = 1.0 / (shape * services.unit_spread**2) if services.unit_spread else math.inf
    parts = [
        (services.every, services.unit_spread, weight),
        intervals,
        waits,
        (draws / draws.mean())[orders[:, :_DRAWS]].ravel(),
        scores[orders[:, _DRAWS:]].T.ravel(),
    ]
    return np.concatenate(parts)


@lean_kernel
def note_reading(record: Floats, age: float) -> None:
    if record[RECORD.kind] == UNREAD:
        record[RECORD.since], record[RECORD.kind] = age, FIRST_READING


@lean_kernel
def note_service(record: Floats, age: float) -> None:
    if record[RECORD.kind] == SERVICE:
        record[RECORD.intervals] += 1.0
        record[RECORD.total] += age - record[RECORD.since]
    record[RECORD.since], record[RECORD.kind] = age, SERVICE


@lean_kernel
def schedule_at(plan: Floats, row: int, fine: bool) -> int:
    """The schedule of this row of scores, or -1 after the last row."""
    schedule = row if fine else 5 * row
    return schedule if schedule < (SCHEDULES if plan[PLAN.every] < math.inf else 1) else -1


@lean_kernel
def schedule_count(plan: Floats, fine: bool) -> int:
    count = 0
    while schedule_at(plan, count, fine) >= 0:
        count += 1
    return count


@lean_kernel
def opening(record: Floats, plan: Floats, schedule: int, age: float) -> tuple[float, float]:
    """The wait from `age` to the schedule's first service, and its usual interval."""
    every, weight = plan[PLAN.every], plan[PLAN.fleet_weight]
    if every == math.inf:
        return math.inf, math.inf
    if weight < math.inf:
        evidence = weight + record[RECORD.intervals]
        doubt = plan[PLAN.unit_spread] * math.sqrt(weight / evidence)
        every = (weight * every + record[RECORD.total]) / evidence
        every *= math.exp(doubt * (plan[_PACES_AT + schedule] - 0.5 * doubt))
    since, kind = record[RECORD.since], record[RECORD.kind]
    if kind <= FIRST_READING and since < _TOO_YOUNG * every:
        since, kind = 0.0, SERVICE
    quantiles = plan[_INTERVALS_AT if kind == SERVICE else _WAITS_AT :][:_POINTS]
    gone, share = (age - since) / every, (schedule + 0.5) / SCHEDULES
    passed = place_among(quantiles, gone)
    place = min(passed + share * (_POINTS - 1 - passed), _POINTS - 1 - 1e-9)
    below = int(place)
    due = quantiles[below] + (place - below) * (quantiles[below + 1] - quantiles[below])
    # The longer a service is overdue, the less reason there is to expect it tomorrow.
    overdue = -0.5 * math.log1p(-share) * (gone - 1.0)
    return every * max(due - gone, overdue, 1e-6), every


@lean_kernel
def interval(plan: Floats, schedule: int, followed: int) -> float:
    """The next interval, as a multiple of the usual one."""
    return float(plan[_DRAWS_AT + schedule * _DRAWS + followed % _DRAWS])


@lean_kernel
def size_score(plan: Floats, schedule: int) -> float:
    """A normal score for how large this schedule's steps turn out."""
    return float(plan[_SIZES_AT + schedule])


@lean_kernel
def skipped(due: float, horizon: float, every: float) -> float:
    """How many services to take at once, so that the cost does not grow with their number."""
    return max(float(np.floor((horizon - due) / every - _FOLLOWED)), 0.0)


@lean_kernel
def place_among(rising: Floats, value: float) -> float:
    """The fractional index at which `rising` reaches the value, within its ends."""
    if value <= rising[0]:
        return 0.0
    for index in range(1, len(rising)):
        if value < rising[index]:
            return float(index - (rising[index] - value) / (rising[index] - rising[index - 1]))
    return len(rising) - 1.0


@kernel
def coarse_horizons(life: float) -> Floats:
    horizons = np.empty(27)
    horizons[0] = life / 2.0**16
    for index in range(1, len(horizons)):
        horizons[index] = 2.0 * horizons[index - 1]
    return horizons


@kernel
def finer_horizons(coarse: Floats, scores: Floats) -> Floats:
    """Each doubling is cut into as many pieces as the rise of the scores over it needs."""
    horizons, count = np.empty(len(coarse) * _MOST_PIECES), 0
    for end in range(1, len(coarse)):
        rise, highest, lowest = 0.0, -math.inf, math.inf
        for own in scores:
            rise += max(min(own[end], 4.5) - max(own[end - 1], -4.5), 0.0)
            highest, lowest = max(highest, own[min(end + 1, len(own) - 1)]), min(lowest, own[end])
        if highest < -CERTAIN and end < len(coarse) - 1:
            continue
        pieces = min(int(rise / len(scores) / _SCORE_STEP) + 1, _MOST_PIECES)
        for piece in range(1 if count else 0, pieces + 1):
            horizons[count] = coarse[end - 1] * (1.0 + piece / pieces)
            count += 1
        if lowest >= CERTAIN:
            horizons[count], count = 2.0 * coarse[end], count + 1
            break
    return horizons[:count]


@lean_kernel
def write_table(table: Floats, horizons: Floats, scores: Floats, now: float, delay: float) -> None:
    """`now` is the score that the unit has survived. The table starts `delay` before that."""
    gone, count = normal_cdf(now), len(horizons)
    for index in range(count):
        table[knot(index)] = math.log(horizons[index] + delay)
        table[knot(index) + KNOT.cdf] = 0.0
    for own in scores:
        score, chance = now, 0.0
        for index in range(count):
            if own[index] > score:
                score = own[index]
                chance = 1.0 if score >= CERTAIN else (normal_cdf(score) - gone) / (1.0 - gone)
            table[knot(index) + KNOT.cdf] += chance / len(scores)
    for index in range(count):
        before, after = _chord(table, max(index - 1, 0)), _chord(table, min(index, count - 2))
        # The harmonic mean keeps the cubics from overshooting at a bend.
        table[knot(index) + KNOT.slope] = 2.0 * before * after / (before + after + 1e-300)
    if delay > 0.0:
        table[knot(0) + KNOT.cdf] = 0.0
    table[TABLE.count], table[TABLE.mass] = count, table[knot(count - 1) + KNOT.cdf]


@inner_kernel
def _chord(table: Floats, index: int) -> float:
    left, right = knot(index), knot(index + 1)
    rise = table[right + KNOT.cdf] - table[left + KNOT.cdf]
    return float(rise / max(table[right] - table[left], 1e-300))
