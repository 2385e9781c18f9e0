"""The RUL under gig-drift: of one channel, and of the first of several to fail."""

import math

import numpy as np

from streamprog.arrays import Floats
from streamprog.compiled import call_step, inner_kernel, kernel, lean_kernel
from streamprog.models.families.gig_drift.gig import (
    Gig,
    log_evidence,
    log_weight,
    mass,
    moment,
    one_step,
    scaled_log_normaliser,
    support,
)
from streamprog.models.families.gig_drift.steps import (
    AGE,
    BLANK,
    BLOCK,
    DISPERSION,
    LEVEL,
    PHASE,
    PHI,
    RUNNING,
    SPREAD,
    TABULATE,
    TAU,
    THRESHOLD,
    crossed,
    has_crossed,
    posterior,
)
from streamprog.models.rul.special import NORMAL_PEAK
from streamprog.models.rul.table import FAST, FINE, TABLE_SIZE, cdf_and_slope, quantile_and_slope
from streamprog.models.rul.tabulation import (
    FROM_CDF,
    FROM_PROPER_DENSITY,
    mark_failed,
    next_horizon,
    open_table,
    put,
    unfinished,
)
from streamprog.models.wiener.passage import Outlook, below_threshold, tangent_density

# Kept past the end of each channel's table: how long it has gone unread, and the cdf at that lag.
_LAG, _GONE = TABLE_SIZE, TABLE_SIZE + 1


@lean_kernel
def tabulate(block: Floats, constants: Floats, resolution: float, table: Floats) -> float:
    """One channel, from its own last reading; before any, from age 0, having survived `tau`."""
    dispersion, spread = constants[DISPERSION], constants[SPREAD]
    level, unseen = last_known(block, constants)
    distance = constants[THRESHOLD] - level
    if has_crossed(block, constants) or max(distance, spread) <= 0.0:
        mark_failed(table)
        return 0.0
    gig, typical = posterior(block, constants), max(distance, spread)
    width = math.sqrt(1.0 / gig.curvature + dispersion / typical + (spread / typical) ** 2)
    centre = typical * min(1.0, typical / dispersion) / gig.mode
    left = max(centre - unseen, centre * min(width, 1.0))
    open_table(table, resolution, left, width * centre / left, FROM_PROPER_DENSITY)
    if spread > 0.0:
        _fill_for_uncertain_threshold(table, gig, constants, distance, unseen, resolution < FAST)
        return 0.0
    normaliser = scaled_log_normaliser(gig)
    while unfinished(table):
        horizon = unseen + next_horizon(table)
        arrival = log_evidence(gig, normaliser, one_step(horizon, distance), dispersion)
        put(table, distance / horizon * math.exp(arrival))
    return 0.0


@inner_kernel
def _fill_for_uncertain_threshold(
    table: Floats, gig: Gig, constants: Floats, distance: float, unseen: float, fine: bool
) -> None:
    """The RUL is the wear still to come over the drift, and those two are independent.

    Either may be far narrower than the other, so nodes go only where both have weight.
    """
    dispersion, spread = constants[DISPERSION], constants[SPREAD]
    wear = Outlook(distance, 1.0, 0.0, spread**2 / dispersion, 0.0, dispersion, np.inf, NORMAL_PEAK)
    reach, ahead = 6.5 if fine else 5.0, max(distance, 0.0)
    deviation = math.sqrt(spread * spread + dispersion * ahead)
    skew = 0.5 * reach * reach * dispersion
    half = math.hypot(reach * deviation, skew)
    least, most = math.log(max(ahead + skew - half, 0.0)), math.log(ahead + skew + half)
    low, high = support(gig, 0.5 * reach * reach)
    narrower = min(1.0 / math.sqrt(gig.curvature), deviation / (ahead + 2.0 * deviation))
    step = (0.6 if fine else 0.9) * narrower
    scale = step / (mass(gig) * below_threshold(wear))
    while unfinished(table):
        horizon = unseen + next_horizon(table)
        shift = math.log(gig.mode * horizon)
        offset = step * np.ceil(max(low, least - shift) / step)
        density = 0.0
        for _ in range(2000):
            if not offset <= min(high, most - shift):
                break
            worn = math.exp(shift + offset)
            weight = math.exp(log_weight(gig, offset))
            density += weight * worn * tangent_density(wear, worn, worn, 1.0)
            offset += step
        put(table, scale * density / horizon)


@kernel
def tabulate_first(state: Floats, constants: Floats, resolution: float, table: Floats) -> float:
    """The first of several channels to fail, from the latest reading of any."""
    if crossed(state, constants, 0.0, table):
        mark_failed(table)
        return 0.0
    tables = np.empty((len(state) // BLOCK, TABLE_SIZE + 2))
    _tabulate_each(state, constants, resolution, tables)
    centre, width = math.inf, 1.0
    for channel in range(len(tables)):
        own = tables[channel]
        median = _quantile(own, 0.5)
        if median < centre:
            centre, width = median, math.log(median / _quantile(own, 0.16))
    if not centre > 0.0:
        mark_failed(table)
        return 0.0
    open_table(table, resolution, centre, width, FROM_CDF)
    while unfinished(table):
        put(table, 1.0 - _survival(tables, next_horizon(table), -1))
    return 0.0


@kernel
def fill_likeliest(states: Floats, constants: Floats, rows: Floats) -> None:
    """Of the channels that have been read, the one with the best chance of failing first."""
    tables = np.empty((states.shape[1] // BLOCK, TABLE_SIZE + 2))
    for unit in range(len(states)):
        state = states[unit]
        _tabulate_each(state, constants, FAST, tables)
        rows[unit, 0], best = 0.0, -1.0
        for channel in range(len(tables)):
            own = tables[channel]
            at = channel * BLOCK
            chance = 2.0 if has_crossed(state[at:], constants[at:]) else 0.0
            for node in range(32):
                chance += _survival(tables, _quantile(own, (node + 0.5) / 32.0), channel) / 32.0
            if state[at + PHASE] == RUNNING and chance > best:
                rows[unit, 0], best = channel, chance


@lean_kernel
def fill_drift(blocks: Floats, constants: Floats, rows: Floats) -> None:
    for unit in range(len(blocks)):
        block = blocks[unit]
        rows[unit, 0] = moment(posterior(block, constants), 1.0)


@lean_kernel
def unread_for(state: Floats, at: int) -> float:
    """How long before the unit's latest reading the channel at `at` was read."""
    now = -math.inf
    for other in range(0, len(state), BLOCK):
        if state[other + PHASE] != BLANK:
            now = max(now, state[other + AGE])
    return float(max(now - state[at + AGE], 0.0))


@lean_kernel
def last_known(block: Floats, constants: Floats) -> tuple[float, float]:
    """A channel's last known level, and how long before its state's age that was."""
    return (constants[PHI], constants[TAU]) if block[PHASE] == BLANK else (block[LEVEL], 0.0)


@inner_kernel
def _tabulate_each(state: Floats, constants: Floats, resolution: float, tables: Floats) -> None:
    for channel in range(len(tables)):
        own = tables[channel]
        at, step = channel * BLOCK, int(constants[TABULATE])
        lag = unread_for(state, at)
        call_step(step, state[at:], constants[at:], resolution, own)
        if lag > 0.0 and resolution > FINE and cdf_and_slope(own, lag)[0] > 0.3:
            call_step(step, state[at:], constants[at:], FINE, own)
        # A channel unread for longer than it could have lasted stays at the end of its life.
        own[_LAG] = lag and min(lag, quantile_and_slope(own, 1.0 - 1e-4)[0])
        own[_GONE] = own[_LAG] and cdf_and_slope(own, own[_LAG])[0]


@inner_kernel
def _quantile(own: Floats, probability: float) -> float:
    wanted = own[_GONE] + probability * (1.0 - own[_GONE])
    return float(quantile_and_slope(own, wanted)[0] - own[_LAG])


@inner_kernel
def _survival(tables: Floats, horizon: float, left_out: int) -> float:
    survival = 1.0
    for channel in range(len(tables)):
        own = tables[channel]
        if channel != left_out:
            survival *= (1.0 - cdf_and_slope(own, own[_LAG] + horizon)[0]) / (1.0 - own[_GONE])
    return survival
