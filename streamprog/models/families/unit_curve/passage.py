"""When a unit's index reaches its threshold: the RUL's table, and whether it has failed."""

import math

import numpy as np

from streamprog.arrays import Floats
from streamprog.compiled import hot_kernel, inner_kernel, kernel
from streamprog.models.families.unit_curve import layout
from streamprog.models.families.unit_curve.layout import MODE, PRIOR, ROW, STATE, VECTOR
from streamprog.models.families.unit_curve.posterior import (
    COLUMN,
    EXHAUSTIVE,
    SHALLOW,
    components_of,
)
from streamprog.models.families.unit_curve.state import curve_of
from streamprog.models.family import FAILED_BELOW
from streamprog.models.rul import tabulation
from streamprog.models.rul.special import normal_cdf
from streamprog.models.rul.table import FAST
from streamprog.models.rul.tabulation import FROM_CDF

# `_survivors` reuses these columns of a component.
_SURVIVES, _GAP, _GAP_VARIANCE = COLUMN.mode, COLUMN.level, COLUMN.level_variance
_UNLIKELY_SURVIVOR = 0.3
_SCREENING_SPREADS = 4.0


@kernel
def tabulate(state: Floats, constants: Floats, resolution: float, table: Floats) -> float:
    prior, quick = constants[layout.prior_start(state, constants) :], resolution >= FAST
    rows, survives = _survivors(state, prior, SHALLOW if quick else EXHAUSTIVE)
    if quick and survives < _UNLIKELY_SURVIVOR:
        # Given that an overdue unit has survived, components that looked negligible may not be.
        rows, survives = _survivors(state, prior, EXHAUSTIVE)
    if survives < FAILED_BELOW:
        return tabulation.mark_failed(table)
    curves, reach = np.empty(int(prior[PRIOR.nodes])), 20.0 if quick and survives > 0.01 else 100.0
    tabulation.open_table(table, resolution, _typical_rul(state, prior, rows), 0.4, FROM_CDF)
    while tabulation.unfinished(table):
        horizon = tabulation.next_horizon(table)
        tabulation.put(table, _fails_within(horizon, state, prior, rows, reach, curves) / survives)
    return 0.0


@kernel
def crossed(state: Floats, constants: Floats, age: float, values: Floats) -> float:
    prior = constants[layout.prior_start(state, constants) :]
    if state[STATE.readings] == 0.0 or not _may_have_failed(state, prior):
        return 0.0
    if _survivors(state, prior, SHALLOW)[1] >= FAILED_BELOW:
        return 0.0
    return 1.0 if _survivors(state, prior, EXHAUSTIVE)[1] < FAILED_BELOW else 0.0


@inner_kernel
def _may_have_failed(state: Floats, prior: Floats) -> bool:
    """A cheap screen: whether the least-squares level is well past some mode's threshold."""
    channels, node = int(prior[PRIOR.channels]), int(state[STATE.best_node])
    squares = state[layout.at_node(prior, ROW.squares, node)]
    mean = state[layout.at_node(prior, ROW.mean, node)]
    of_start = 1.0 - state[STATE.filtered_constant]
    exponent = layout.first_exponent(prior, state[STATE.age])
    curve = curve_of(exponent * layout.exponent_ratio(prior, node))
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
def _survivors(state: Floats, prior: Floats, depth: float) -> tuple[Floats, float]:
    """The components, with levels turned into gaps to the threshold, and P(not yet failed)."""
    rows, survives = components_of(state, prior, depth)[0], 0.0
    for row in range(len(rows)):
        mode = prior[layout.mode_start(prior, int(rows[row, COLUMN.mode])) :]
        gap = mode[MODE.threshold] - rows[row, COLUMN.level]
        variance = rows[row, COLUMN.level_variance] + mode[MODE.threshold_variance]
        rows[row, _GAP], rows[row, _GAP_VARIANCE] = gap, variance
        rows[row, _SURVIVES] = _positive(gap, variance, 100.0)
        survives += rows[row, COLUMN.share] * rows[row, _SURVIVES]
    return rows, survives


@hot_kernel
def _positive(mean: float, variance: float, reach: float) -> float:
    """P(a normal > 0), taken as certain either way beyond sqrt(reach) standard deviations."""
    if mean * mean >= reach * variance:
        return 1.0 if mean > 0.0 else 0.0
    return normal_cdf(mean / math.sqrt(variance))


@inner_kernel
def _fails_within(
    horizon: float, state: Floats, prior: Floats, rows: Floats, reach: float, curves: Floats
) -> float:
    exponent = layout.first_exponent(prior, state[STATE.age] + horizon)
    wander = prior[PRIOR.wander] * horizon
    for node in range(len(curves)):
        curves[node] = -1.0
    total = 0.0
    for row in range(len(rows)):
        node = int(rows[row, COLUMN.node])
        if curves[node] < 0.0:
            curves[node] = curve_of(exponent * layout.exponent_ratio(prior, node))
        rise = curves[node] - rows[row, COLUMN.curve]
        variance = rows[row, _GAP_VARIANCE] + wander * rows[row, COLUMN.wander]
        covariance = rows[row, COLUMN.covariance]
        variance += rise * (2.0 * covariance + rise * rows[row, COLUMN.amplitude_variance])
        survives = _positive(rows[row, _GAP] - rise * rows[row, COLUMN.amplitude], variance, reach)
        total += rows[row, COLUMN.share] * max(rows[row, _SURVIVES] - survives, 0.0)
    return total


@inner_kernel
def _typical_rul(state: Floats, prior: Floats, rows: Floats) -> float:
    """When the likeliest surviving component gets to its threshold, roughly."""
    row = rows[0]
    for other in range(1, len(rows)):
        if rows[other, COLUMN.share] * rows[other, _SURVIVES] > row[COLUMN.share] * row[_SURVIVES]:
            row = rows[other]
    gap = max(row[_GAP], 0.5 * math.sqrt(row[_GAP_VARIANCE]))
    amplitude = max(row[COLUMN.amplitude], math.sqrt(row[COLUMN.amplitude_variance]), 1e-6 * gap)
    ratio = layout.exponent_ratio(prior, int(row[COLUMN.node]))
    exponent = math.log1p(row[COLUMN.curve] + gap / amplitude) / ratio
    age = (exponent / layout.first_exponent(prior, 1.0)) ** (1.0 / prior[PRIOR.shape])
    return float(max(age - state[STATE.age], 1e-6 * age))
