"""The level ahead under each schedule of services, and from it the RUL."""

import math

import numpy as np

from streamprog.arrays import Floats
from streamprog.compiled import hot_kernel, inner_kernel, kernel
from streamprog.models.families.serviced_drift.filter import (
    CONST,
    STATE,
    Wear,
    belief_of,
    crossed,
    growth,
    level_of,
    trend,
)
from streamprog.models.rul import schedules
from streamprog.models.rul.schedules import CERTAIN
from streamprog.models.rul.special import normal_cdf, normal_pdf
from streamprog.models.rul.tabulation import mark_failed

MEAN, VARIANCE, SCORE = range(3)


@kernel
def tabulate(state: Floats, constants: Floats, _: float, table: Floats) -> float:
    if crossed(state, constants, 0.0, table):
        return mark_failed(table)
    wear = _surviving(belief_of(state, constants), constants)
    coarse = schedules.coarse_horizons(constants[CONST.life])
    horizons = schedules.finer_horizons(
        coarse, paths(state, constants, wear, coarse, False, CERTAIN)[SCORE]
    )
    scores = paths(state, constants, wear, horizons, True, CERTAIN)[SCORE]
    level, variance = level_of(wear)
    # Horizons count from the last reading, and a service may have come since.
    delay = state[STATE.age] - state[STATE.read_at] if state[STATE.count] else 0.0
    schedules.write_table(table, horizons, scores, level / math.sqrt(variance), delay)
    return 0.0


@kernel
def paths(
    state: Floats, constants: Floats, now: Wear, horizons: Floats, fine: bool, enough: float
) -> Floats:
    """The level's mean, variance and highest score against 0, by [which, schedule, horizon].

    A schedule is followed until its score is `enough`.
    """
    plan, age = constants[CONST.end :], state[STATE.age] + state[STATE.hidden_age]
    found = np.empty((3, schedules.schedule_count(plan, fine), len(horizons)))
    shared = np.empty((len(horizons), 5))
    for index, horizon in enumerate(horizons):
        shared[index, 0], shared[index, 1] = trend(constants, age, horizon)
        span = horizon - (horizons[index - 1] if index else 0.0)
        shared[index, 2], shared[index, 3] = growth(constants, span)
        shared[index, 4] = constants[CONST.wander] ** 2 * horizon + growth(constants, horizon)[1]
    distance = abs(level_of(now)[0])
    for row in range(found.shape[1]):
        schedule = schedules.schedule_at(plan, row, fine)
        due, every = schedules.opening(state, plan, schedule, state[STATE.age])
        wear, time, reached, highest, followed = now, 0.0, (0.0, 0.0), -1e3, 0
        for index, horizon in enumerate(horizons):
            grown = shared[index, 2], shared[index, 3]
            while due <= horizon and highest < enough:
                skip = schedules.skipped(due, horizon, every)
                due += skip * every
                next_reached = trend(constants, age, due)
                grown = growth(constants, due - time - skip * every)
                wear = _moved(wear, constants, due - time, reached, next_reached, grown)
                if skip:
                    wear = _after_many(wear, constants, skip, every)
                wandered = shared[index, 4] * due / horizon
                highest = max(highest, _score(wear, distance, wandered))
                wear, time, reached = _serviced(wear, constants), due, next_reached
                highest = max(highest, _score(wear, distance, wandered))
                due += every * schedules.interval(plan, schedule, followed)
                followed += 1
                if due > horizon:
                    grown = growth(constants, horizon - time)
            if highest < enough:
                next_reached = shared[index, 0], shared[index, 1]
                wear = _moved(wear, constants, horizon - time, reached, next_reached, grown)
                time, reached = horizon, next_reached
                highest = max(highest, _score(wear, distance, shared[index, 4]))
            found[MEAN, row, index], found[VARIANCE, row, index] = level_of(wear)
            found[SCORE, row, index] = highest
    return found


@hot_kernel
def _score(wear: Wear, distance: float, wandered: float) -> float:
    """The last term is for paths that wander over the threshold and back (by Mills' ratio)."""
    level, variance = level_of(wear)
    deviation = math.sqrt(variance)
    travel = deviation * (distance + abs(level + distance))
    return level / deviation + wandered / (travel + wandered + 1e-300)


@hot_kernel
def _moved(
    w: Wear,
    constants: Floats,
    span: float,
    before: tuple[float, float],
    after: tuple[float, float],
    grown: tuple[float, float],
) -> Wear:
    """`before` and `after` are the `trend` from now, and `grown` the `growth` over the span."""
    gain, share, stays = after[0] - before[0], grown[0], 1.0 - grown[0]
    lr, ls = w.lr + gain * w.rr, w.ls + gain * w.rs
    bs = stays * w.bs + share * w.ss
    return Wear(
        w.lasting + gain * w.rate + (after[1] - before[1]) * constants[CONST.break_in],
        stays * w.build_up + share * w.size, w.rate, w.size,
        w.ll + gain * (w.lr + lr) + constants[CONST.wander] ** 2 * span,
        stays * (w.lb + gain * w.br) + share * ls,
        stays * (stays * w.bb + share * w.bs) + share * bs + grown[1],
        lr, ls, stays * w.br + share * w.rs, bs, w.rr, w.rs, w.ss,
    )  # fmt: skip


@hot_kernel
def _serviced(w: Wear, constants: Floats) -> Wear:
    kept, left = constants[CONST.kept], constants[CONST.left]
    return Wear(
        w.lasting + kept * w.build_up + constants[CONST.step], left * w.build_up, w.rate, w.size,
        w.ll + kept * (2.0 * w.lb + kept * w.bb) + constants[CONST.step_sd] ** 2,
        left * (w.lb + kept * w.bb),
        left * left * w.bb + constants[CONST.left_sd] ** 2,
        w.lr + kept * w.br, w.ls + kept * w.bs, left * w.br, left * w.bs, w.rr, w.rs, w.ss,
    )  # fmt: skip


@inner_kernel
def _after_many(w: Wear, constants: Floats, count: float, every: float) -> Wear:
    """From just before a service to just before the one `count` later, but for the trend."""
    share, variance = growth(constants, every)
    kept, stays = constants[CONST.kept], constants[CONST.left] * (1.0 - share)
    rest, fade = max(1.0 - stays, 1e-12), stays**count
    peak, terms = share / rest, (1.0 - fade) / rest
    # The lasting wear gains a build_up + b size, and the build-up becomes fade build_up + c size.
    a, b, c = kept * terms, kept * peak * (count - terms), peak * (1.0 - fade)
    variance += (constants[CONST.left_sd] * (1.0 - share)) ** 2
    steps = count * (constants[CONST.step_sd] ** 2 + variance * (kept / rest) ** 2)
    lb, ls = w.lb + a * w.bb + b * w.bs, w.ls + a * w.bs + b * w.ss
    bs, settled = fade * w.bs + c * w.ss, variance * (1.0 - fade * fade) / (rest * (1.0 + stays))
    return Wear(
        w.lasting + a * w.build_up + b * w.size + count * constants[CONST.step],
        fade * w.build_up + c * w.size, w.rate, w.size,
        w.ll + a * (w.lb + lb) + b * (w.ls + ls) + steps,
        fade * lb + c * ls,
        fade * (fade * w.bb + c * w.bs) + c * bs + settled,
        w.lr + a * w.br + b * w.rs, ls, fade * w.br + c * w.rs, bs, w.rr, w.rs, w.ss,
    )  # fmt: skip


@inner_kernel
def _surviving(w: Wear, constants: Floats) -> Wear:
    """Measured from the unit's threshold, with the moments of a level that is still below it."""
    lasting, ll = w.lasting - constants[CONST.threshold], w.ll + constants[CONST.threshold_variance]
    variance = max(ll + 2.0 * w.lb + w.bb, 1e-300)
    room = -(lasting + w.build_up) / math.sqrt(variance)
    hazard = normal_pdf(room) / normal_cdf(room) if room > -20.0 else -room - 1.0 / room
    shift = hazard / math.sqrt(variance)
    cut = min(hazard * (hazard + room), 0.999) / variance if hazard else 0.0
    with_l, with_b, with_r, with_s = ll + w.lb, w.lb + w.bb, w.lr + w.br, w.ls + w.bs
    return Wear(
        lasting - shift * with_l, w.build_up - shift * with_b,
        w.rate - shift * with_r, w.size - shift * with_s,
        ll - cut * with_l * with_l, w.lb - cut * with_l * with_b, w.bb - cut * with_b * with_b,
        w.lr - cut * with_l * with_r, w.ls - cut * with_l * with_s,
        w.br - cut * with_b * with_r, w.bs - cut * with_b * with_s,
        w.rr - cut * with_r * with_r, w.rs - cut * with_r * with_s, w.ss - cut * with_s * with_s,
    )  # fmt: skip
