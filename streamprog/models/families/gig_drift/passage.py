"""The RUL under gig-drift: of one channel, and of the first of several to fail."""

import math

import numpy as np

from streamprog.arrays import Floats, fields
from streamprog.compiled import call_step, inner_kernel, kernel, lean_kernel
from streamprog.models.families.gig_drift import steps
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
from streamprog.models.families.gig_drift.steps import BLOCK, CONST, STATE
from streamprog.models.rul import tabulation
from streamprog.models.rul.special import NORMAL_PEAK
from streamprog.models.rul.table import FAST, FINE, TABLE_SIZE, cdf_and_slope, quantile_and_slope
from streamprog.models.rul.tabulation import FROM_CDF, FROM_PROPER_DENSITY
from streamprog.models.wiener.passage import Margin, below_threshold, tangent_density
from streamprog.models.wiener.steps import BLANK, RUNNING

_EXTRA = fields("lag", "gone", after=TABLE_SIZE)
"""After each channel's table: the time since the channel was read, and the cdf at that lag."""


@lean_kernel
def tabulate(block: Floats, constants: Floats, resolution: float, table: Floats) -> float:
    """One channel, from its own last reading; before any, from age 0, having survived `tau`."""
    dispersion, spread = constants[CONST.dispersion], constants[CONST.spread]
    level, unseen = last_known(block, constants)
    distance = constants[CONST.threshold] - level
    if steps.has_crossed(block, constants) or max(distance, spread) <= 0.0:
        return tabulation.mark_failed(table)
    gig, typical = steps.posterior(block, constants), max(distance, spread)
    width = math.sqrt(1.0 / gig.curvature + dispersion / typical + (spread / typical) ** 2)
    centre = typical * min(1.0, typical / dispersion) / gig.mode
    left = max(centre - unseen, centre * min(width, 1.0))
    tabulation.open_table(table, resolution, left, width * centre / left, FROM_PROPER_DENSITY)
    if spread > 0.0:
        _fill_for_uncertain_threshold(table, gig, constants, distance, unseen, resolution < FAST)
        return 0.0
    normaliser = scaled_log_normaliser(gig)
    while tabulation.unfinished(table):
        horizon = unseen + tabulation.next_horizon(table)
        arrival = log_evidence(gig, normaliser, one_step(horizon, distance), dispersion)
        tabulation.put(table, distance / horizon * math.exp(arrival))
    return 0.0


@inner_kernel
def _fill_for_uncertain_threshold(
    table: Floats, gig: Gig, constants: Floats, distance: float, unseen: float, fine: bool
) -> None:
    """The RUL is the wear still to come over the drift, and those two are independent.

    Either may be far narrower than the other, so nodes go only where both have weight.
    """
    dispersion, spread = constants[CONST.dispersion], constants[CONST.spread]
    wear = Margin(distance, 1.0, 0.0, spread**2 / dispersion, 0.0, dispersion, np.inf, NORMAL_PEAK)
    reach, ahead = 6.5 if fine else 5.0, max(distance, 0.0)
    deviation = math.sqrt(spread * spread + dispersion * ahead)
    skew = 0.5 * reach * reach * dispersion
    half = math.hypot(reach * deviation, skew)
    least, most = math.log(max(ahead + skew - half, 0.0)), math.log(ahead + skew + half)
    low, high = support(gig, 0.5 * reach * reach)
    narrower = min(1.0 / math.sqrt(gig.curvature), deviation / (ahead + 2.0 * deviation))
    step = (0.6 if fine else 0.9) * narrower
    scale = step / (mass(gig) * below_threshold(wear))
    while tabulation.unfinished(table):
        horizon = unseen + tabulation.next_horizon(table)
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
        tabulation.put(table, scale * density / horizon)


@kernel
def tabulate_first(state: Floats, constants: Floats, resolution: float, table: Floats) -> float:
    """The first of several channels to fail, from the latest reading of any."""
    if steps.crossed(state, constants, 0.0, table):
        return tabulation.mark_failed(table)
    tables = np.empty((len(state) // BLOCK, _EXTRA.end))
    _tabulate_each(state, constants, resolution, tables)
    centre, width = math.inf, 1.0
    for channel in range(len(tables)):
        own = tables[channel]
        median = _quantile(own, 0.5)
        if median < centre:
            centre, width = median, math.log(median / _quantile(own, 0.16))
    if not centre > 0.0:
        return tabulation.mark_failed(table)
    tabulation.open_table(table, resolution, centre, width, FROM_CDF)
    while tabulation.unfinished(table):
        horizon = tabulation.next_horizon(table)
        tabulation.put(table, 1.0 - _survival(tables, horizon, -1))
    return 0.0


@kernel
def fill_likeliest(states: Floats, constants: Floats, rows: Floats) -> None:
    """Of the channels that have been read, the one with the best chance of failing first."""
    tables = np.empty((states.shape[1] // BLOCK, _EXTRA.end))
    for unit in range(len(states)):
        state = states[unit]
        _tabulate_each(state, constants, FAST, tables)
        rows[unit, 0], best = 0.0, -1.0
        for channel in range(len(tables)):
            own = tables[channel]
            at = channel * BLOCK
            chance = 2.0 if steps.has_crossed(state[at:], constants[at:]) else 0.0
            for node in range(32):
                chance += _survival(tables, _quantile(own, (node + 0.5) / 32.0), channel) / 32.0
            if state[at + STATE.phase] == RUNNING and chance > best:
                rows[unit, 0], best = channel, chance


@lean_kernel
def fill_drift(blocks: Floats, constants: Floats, rows: Floats) -> None:
    for unit in range(len(blocks)):
        block = blocks[unit]
        rows[unit, 0] = moment(steps.posterior(block, constants), 1.0)


@lean_kernel
def unread_for(state: Floats, at: int) -> float:
    """How long before the unit's latest reading the channel at `at` was read."""
    now = -math.inf
    for other in range(0, len(state), BLOCK):
        if state[other + STATE.phase] != BLANK:
            now = max(now, state[other + STATE.age])
    return float(max(now - state[at + STATE.age], 0.0))


@lean_kernel
def last_known(block: Floats, constants: Floats) -> tuple[float, float]:
    """A channel's last known level, and how long before its state's age that was."""
    if block[STATE.phase] == BLANK:
        return constants[CONST.phi], constants[CONST.tau]
    return block[STATE.level], 0.0


@inner_kernel
def _tabulate_each(state: Floats, constants: Floats, resolution: float, tables: Floats) -> None:
    for channel in range(len(tables)):
        own = tables[channel]
        at, step = channel * BLOCK, int(constants[CONST.tabulate])
        lag = unread_for(state, at)
        call_step(step, state[at:], constants[at:], resolution, own)
        if lag > 0.0 and resolution > FINE and cdf_and_slope(own, lag)[0] > 0.3:
            call_step(step, state[at:], constants[at:], FINE, own)
        # A channel unread for longer than it could have lasted is taken to be about to fail.
        own[_EXTRA.lag] = lag and min(lag, quantile_and_slope(own, 1.0 - 1e-4)[0])
        own[_EXTRA.gone] = own[_EXTRA.lag] and cdf_and_slope(own, own[_EXTRA.lag])[0]


@inner_kernel
def _quantile(own: Floats, probability: float) -> float:
    wanted = own[_EXTRA.gone] + probability * (1.0 - own[_EXTRA.gone])
    return float(quantile_and_slope(own, wanted)[0] - own[_EXTRA.lag])


@inner_kernel
def _survival(tables: Floats, horizon: float, left_out: int) -> float:
    survival = 1.0
    for channel in range(len(tables)):
        own = tables[channel]
        if channel != left_out:
            failed = cdf_and_slope(own, own[_EXTRA.lag] + horizon)[0]
            survival *= (1.0 - failed) / (1.0 - own[_EXTRA.gone])
    return survival
