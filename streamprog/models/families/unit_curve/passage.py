"""When a unit's index reaches its threshold: the RUL's table, and whether it has failed."""

import math

from streamprog.arrays import Floats
from streamprog.compiled import hot_kernel, inner_kernel, kernel
from streamprog.models import lanes
from streamprog.models.families.unit_curve import layout
from streamprog.models.families.unit_curve.layout import MODE, PRIOR, ROW, STATE, VECTOR
from streamprog.models.families.unit_curve.population import MAX_EXPONENT
from streamprog.models.families.unit_curve.posterior import (
    BLOCK,
    COLUMN,
    EXHAUSTIVE,
    SHALLOW,
    column_of,
    components_of,
)
from streamprog.models.families.unit_curve.state import curves_of
from streamprog.models.family import FAILED_BELOW
from streamprog.models.lanes import LANES, Lanes
from streamprog.models.rul import tabulation
from streamprog.models.rul.table import FAST
from streamprog.models.rul.tabulation import FROM_CDF

SURVIVES, GAP, GAP_VARIANCE = COLUMN.mode, COLUMN.level, COLUMN.level_variance
"""`survivors` reuses these columns of a component."""
UNLIKELY_SURVIVOR = 0.3
_SCREENING_SPREADS = 4.0


@kernel
def tabulate(state: Floats, constants: Floats, resolution: float, table: Floats) -> float:
    prior, quick = constants[layout.prior_start(state, constants) :], resolution >= FAST
    blocks, survives = survivors(state, prior, SHALLOW if quick else EXHAUSTIVE)
    if quick and survives < UNLIKELY_SURVIVOR:
        # Given that an overdue unit has survived, components that looked negligible may not be.
        blocks, survives = survivors(state, prior, EXHAUSTIVE)
    if survives < FAILED_BELOW:
        return tabulation.mark_failed(table)
    tabulation.open_table(table, resolution, typical_rul(state, prior, blocks), 0.4, FROM_CDF)
    while tabulation.unfinished(table):
        horizon = tabulation.next_horizon(table)
        tabulation.put(table, _fails_within(horizon, state, prior, blocks) / survives)
    return 0.0


@kernel
def crossed(state: Floats, constants: Floats, age: float, values: Floats) -> float:
    prior = constants[layout.prior_start(state, constants) :]
    if state[STATE.readings] == 0.0 or not _may_have_failed(state, prior):
        return 0.0
    if survivors(state, prior, SHALLOW)[1] >= FAILED_BELOW:
        return 0.0
    return 1.0 if survivors(state, prior, EXHAUSTIVE)[1] < FAILED_BELOW else 0.0


@inner_kernel
def _may_have_failed(state: Floats, prior: Floats) -> bool:
    """A cheap screen: whether the least-squares level is well past some mode's threshold."""
    channels, node = int(prior[PRIOR.channels]), int(state[STATE.best_node])
    squares = state[layout.at_node(prior, ROW.squares, node)]
    mean = state[layout.at_node(prior, ROW.mean, node)]
    of_start = 1.0 - state[STATE.filtered_constant]
    exponent = layout.first_exponent(prior, state[STATE.age])
    curve = math.expm1(min(exponent * layout.exponent_ratio(prior, node), MAX_EXPONENT))
    curve -= state[layout.at_node(prior, ROW.filtered, node)] + of_start * mean
    leverage = curve / squares if squares > 0.0 else 0.0
    for number in range(int(prior[PRIOR.modes])):
        mode, index = prior[layout.mode_start(prior, number) :], 0.0
        for channel in range(channels):
            level = state[layout.at_channel(prior, ROW.filtered, channel)]
            level += of_start * state[layout.at_channel(prior, ROW.mean, channel)]
            level += leverage * state[layout.at_node(prior, ROW.products + channel, node)]
            index += mode[MODE.end + VECTOR.start_index * 2 * channels + channel] * level
        spread = math.sqrt(mode[MODE.threshold_variance])
        if index >= mode[MODE.threshold] + _SCREENING_SPREADS * spread:
            return True
    return False


@kernel
def survivors(state: Floats, prior: Floats, depth: float) -> tuple[Floats, float]:
    """The blocks, with levels turned into gaps to the threshold, and P(not yet failed)."""
    blocks = components_of(state, prior, depth)[0]
    return blocks, _find_gaps(blocks)


@inner_kernel
def _find_gaps(blocks: Floats) -> float:
    survives = lanes.spread(0.0)
    for at in range(0, len(blocks), BLOCK):
        block = blocks[at:]
        gap = column_of(block, COLUMN.threshold) - column_of(block, COLUMN.level)
        variance = column_of(block, COLUMN.threshold_variance)
        variance = variance + column_of(block, COLUMN.level_variance)
        alive = lanes.p_positive(gap, variance)
        lanes.store(block, GAP * LANES, gap)
        lanes.store(block, GAP_VARIANCE * LANES, variance)
        lanes.store(block, SURVIVES * LANES, alive)
        survives = survives + column_of(block, COLUMN.share) * alive
    return float(lanes.total(survives))


@hot_kernel
def gaps_at(block: Floats, exponent: float) -> tuple[Lanes, Lanes, Lanes]:
    """At a later age: how far the curves have risen, the gaps, and their variances bar wander."""
    rise = curves_of(exponent * column_of(block, COLUMN.ratio)) - column_of(block, COLUMN.curve)
    growth = 2.0 * column_of(block, COLUMN.covariance)
    growth = growth + rise * column_of(block, COLUMN.amplitude_variance)
    gap = column_of(block, GAP) - rise * column_of(block, COLUMN.amplitude)
    return rise, gap, column_of(block, GAP_VARIANCE) + rise * growth


@inner_kernel
def _fails_within(horizon: float, state: Floats, prior: Floats, blocks: Floats) -> float:
    exponent = layout.first_exponent(prior, state[STATE.age] + horizon)
    wander, total = prior[PRIOR.wander] * horizon, lanes.spread(0.0)
    for at in range(0, len(blocks), BLOCK):
        block = blocks[at:]
        _, gap, variance = gaps_at(block, exponent)
        survives = lanes.p_positive(gap, variance + wander * column_of(block, COLUMN.wander))
        fails = lanes.maximum(column_of(block, SURVIVES) - survives, 0.0)
        total = total + column_of(block, COLUMN.share) * fails
    return float(lanes.total(total))


@inner_kernel
def typical_rul(state: Floats, prior: Floats, blocks: Floats) -> float:
    """When the likeliest surviving component gets to its threshold, roughly."""
    best, most = 0, 0.0
    for start in range(0, len(blocks), BLOCK):
        for at in range(start, start + LANES):
            weight = blocks[at + COLUMN.share * LANES] * blocks[at + SURVIVES * LANES]
            best, most = (at, weight) if weight > most else (best, most)
    row = blocks[best::LANES]
    gap = max(row[GAP], 0.5 * math.sqrt(row[GAP_VARIANCE]))
    amplitude = max(row[COLUMN.amplitude], math.sqrt(row[COLUMN.amplitude_variance]), 1e-6 * gap)
    exponent = math.log1p(row[COLUMN.curve] + gap / amplitude) / row[COLUMN.ratio]
    age = (exponent / layout.first_exponent(prior, 1.0)) ** (1.0 / prior[PRIOR.shape])
    return float(max(age - state[STATE.age], 1e-6 * age))
