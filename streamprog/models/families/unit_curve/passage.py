"""When a unit's index reaches its threshold: the RUL's table, and whether it has failed."""

import math

import numpy as np

from streamprog.arrays import Floats
from streamprog.compiled import hot_kernel, inner_kernel, kernel
from streamprog.models.families.unit_curve.layout import (
    AGE,
    BEST_NODE,
    CHANNELS,
    FILTERED,
    FILTERED_CONSTANT,
    MEAN,
    MODE_HEADER,
    MODES,
    NODES,
    PRODUCTS,
    READINGS,
    SHAPE,
    SQUARES,
    START_INDEX,
    THRESHOLD,
    THRESHOLD_VARIANCE,
    WANDER,
    at_channel,
    at_node,
    exponent_ratio,
    first_exponent,
    mode_start,
    prior_start,
)
from streamprog.models.families.unit_curve.posterior import (
    AMPLITUDE,
    AMPLITUDE_VARIANCE,
    COVARIANCE,
    CURVE,
    EXHAUSTIVE,
    LEVEL,
    LEVEL_VARIANCE,
    MODE,
    NODE,
    SHALLOW,
    SHARE,
    WANDER_SCALE,
    weigh,
)
from streamprog.models.families.unit_curve.state import curve_of
from streamprog.models.family import FAILED_BELOW
from streamprog.models.rul.special import normal_cdf
from streamprog.models.rul.table import FAST
from streamprog.models.rul.tabulation import (
    FROM_CDF,
    mark_failed,
    next_horizon,
    open_table,
    put,
    unfinished,
)

# What `_against_thresholds` turns a component's first and level columns into.
_SURVIVES, _GAP, _GAP_VARIANCE = MODE, LEVEL, LEVEL_VARIANCE
_UNLIKELY_SURVIVOR = 0.3
_SUSPECT_SPREADS = 4.0


@kernel
def tabulate(state: Floats, constants: Floats, resolution: float, table: Floats) -> float:
    prior, quick = constants[prior_start(state, constants) :], resolution >= FAST
    rows, survives = _survivors(state, prior, SHALLOW if quick else EXHAUSTIVE)
    if quick and survives < _UNLIKELY_SURVIVOR:
        # Given that an overdue unit has survived, components that looked negligible may not be.
        rows, survives = _survivors(state, prior, EXHAUSTIVE)
    if survives < FAILED_BELOW:
        mark_failed(table)
        return 0.0
    curves, reach = np.empty(int(prior[NODES])), 20.0 if quick and survives > 0.01 else 100.0
    open_table(table, resolution, _typical_rul(state, prior, rows), 0.4, FROM_CDF)
    while unfinished(table):
        put(table, _fails_within(next_horizon(table), state, prior, rows, reach, curves) / survives)
    return 0.0


@kernel
def crossed(state: Floats, constants: Floats, age: float, values: Floats) -> float:
    prior = constants[prior_start(state, constants) :]
    if state[READINGS] == 0.0 or not _looks_failed(state, prior):
        return 0.0
    if _survivors(state, prior, SHALLOW)[1] >= FAILED_BELOW:
        return 0.0
    return 1.0 if _survivors(state, prior, EXHAUSTIVE)[1] < FAILED_BELOW else 0.0


@inner_kernel
def _looks_failed(state: Floats, prior: Floats) -> bool:
    """Whether the unit's least-squares level is well past some mode's threshold. Few are."""
    channels, node = int(prior[CHANNELS]), int(state[BEST_NODE])
    squares, of_start = state[at_node(prior, SQUARES, node)], 1.0 - state[FILTERED_CONSTANT]
    curve = curve_of(first_exponent(prior, state[AGE]) * exponent_ratio(prior, node))
    curve -= state[at_node(prior, FILTERED, node)] + of_start * state[at_node(prior, MEAN, node)]
    leverage = curve / squares if squares > 0.0 else 0.0
    for number in range(int(prior[MODES])):
        mode, index = prior[mode_start(prior, number) :], 0.0
        for channel in range(channels):
            level = state[at_channel(prior, FILTERED, channel)]
            level += of_start * state[at_channel(prior, MEAN, channel)]
            level += leverage * state[at_node(prior, PRODUCTS + channel, node)]
            index += mode[MODE_HEADER + START_INDEX * 2 * channels + channel] * level
        if index >= mode[THRESHOLD] + _SUSPECT_SPREADS * math.sqrt(mode[THRESHOLD_VARIANCE]):
            return True
    return False


@kernel
def _survivors(state: Floats, prior: Floats, depth: float) -> tuple[Floats, float]:
    """The components, with levels turned into gaps to the threshold, and P(not yet failed)."""
    rows, survives = weigh(state, prior, depth)[0], 0.0
    for row in range(len(rows)):
        mode = prior[mode_start(prior, int(rows[row, MODE])) :]
        gap = mode[THRESHOLD] - rows[row, LEVEL]
        variance = rows[row, LEVEL_VARIANCE] + mode[THRESHOLD_VARIANCE]
        rows[row, _GAP], rows[row, _GAP_VARIANCE] = gap, variance
        rows[row, _SURVIVES] = _positive(gap, variance, 100.0)
        survives += rows[row, SHARE] * rows[row, _SURVIVES]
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
    exponent, wander = first_exponent(prior, state[AGE] + horizon), prior[WANDER] * horizon
    for node in range(len(curves)):
        curves[node] = -1.0
    total = 0.0
    for row in range(len(rows)):
        node = int(rows[row, NODE])
        if curves[node] < 0.0:
            curves[node] = curve_of(exponent * exponent_ratio(prior, node))
        rise = curves[node] - rows[row, CURVE]
        variance = rows[row, _GAP_VARIANCE] + wander * rows[row, WANDER_SCALE]
        variance += rise * (2.0 * rows[row, COVARIANCE] + rise * rows[row, AMPLITUDE_VARIANCE])
        survives = _positive(rows[row, _GAP] - rise * rows[row, AMPLITUDE], variance, reach)
        total += rows[row, SHARE] * max(rows[row, _SURVIVES] - survives, 0.0)
    return total


@inner_kernel
def _typical_rul(state: Floats, prior: Floats, rows: Floats) -> float:
    """When the likeliest surviving component gets to its threshold, roughly."""
    row = rows[0]
    for other in range(1, len(rows)):
        if rows[other, SHARE] * rows[other, _SURVIVES] > row[SHARE] * row[_SURVIVES]:
            row = rows[other]
    gap = max(row[_GAP], 0.5 * math.sqrt(row[_GAP_VARIANCE]))
    amplitude = max(row[AMPLITUDE], math.sqrt(row[AMPLITUDE_VARIANCE]), 1e-6 * gap)
    exponent = math.log1p(row[CURVE] + gap / amplitude) / exponent_ratio(prior, int(row[NODE]))
    age = (exponent / first_exponent(prior, 1.0)) ** (1.0 / prior[SHAPE])
    return float(max(age - state[AGE], 1e-6 * age))
