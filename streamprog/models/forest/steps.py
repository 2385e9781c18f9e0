"""The compiled steps of a forest: a unit's features, the trees' answer, and the blend.

Both parts are reduced to three quantiles of ln(RUL + floor). Those are averaged, with more weight
for the narrower part, and a log-logistic distribution with unequal sides is laid through them.
"""

import math

import numpy as np

from streamprog.arrays import Floats, fields
from streamprog.compiled import hot_kernel, inner_kernel, lean_kernel
from streamprog.models.rul.table import KNOT, TABLE, knot, quantile_and_slope
from streamprog.signals.running import FEATURES, RUNNING, feature

CONST = fields(
    "floor", "ceiling", "log_odds", "caution", "stretch", "memory", "young", "columns",
    "attributes", "trees", "depth", "age_at", "running_at", "limits_at", "lookups_at", "nodes_at",
    "leaves_at",
)  # fmt: skip
"""`age_at` and `running_at` are places in a unit's row, and the other places are in the constants.

Next come each tree's root; a LIMIT for each feature; for each attribute its place in the row, how
many codes it has, and those; the nodes; and each node's mean and variance. A node is two 32-bit
words: its left child times FEATURE_SPAN plus its feature, and its threshold. A leaf is its own left
child, with an infinite threshold.
"""
LIMIT = fields("low", "high", "margin", "vigilance", "typical")
FEATURE_BITS = 13
FEATURE_SPAN = 1 << FEATURE_BITS
EACH_COLUMN = len(FEATURES)
"""The features are each column's, then the attributes, the age, and the age when first read."""

_NORMAL_95 = 1.645
LOGISTIC_95 = math.log(19.0)
_SIDE = np.array([0.08, 0.2, 0.35, 0.55, 0.75, 1.0, 1.3, 1.7, 2.2, 2.8, 3.5, 4.5, 6.0])
_PLACES = np.r_[-_SIDE[::-1], 0.0, _SIDE]
"""The knots, in units of the distance from the median to the 5 % or the 95 % point."""
_CDFS = np.r_[1.0 / (1.0 + np.exp(-LOGISTIC_95 * _PLACES[:-1])), 1.0]
_NARROWEST, _WIDEST_BELOW = 1e-3, 0.02


@lean_kernel
def blend(row: Floats, constants: Floats, _: float, table: Floats) -> float:
    """Replace the family's table by the blend, unless the unit is unlike those in training."""
    trust = _trust(row, constants)
    if trust <= 0.0 or table[TABLE.count] == 0:
        return 0.0
    family = (
        quantile_and_slope(table, 0.05)[0],
        quantile_and_slope(table, 0.5)[0],
        quantile_and_slope(table, 0.95)[0],
    )
    centre, spread = _ask_trees(row, constants, table[TABLE.end :])
    low, median, high = _blended(family, centre, spread, trust, constants)
    middle, below, above = math.log(median), math.log(median / low), math.log(high / median)
    for index, place in enumerate(_PLACES):
        at, cdf = knot(index), _CDFS[index]
        side = below if place < 0.0 else above if place > 0.0 else 0.5 * (below + above)
        table[at], table[at + KNOT.cdf] = middle + place * side, cdf
        table[at + KNOT.slope] = LOGISTIC_95 * cdf * (1.0 - cdf) / side
    table[TABLE.count] = len(_PLACES)
    return trust


@lean_kernel
def fill_features(rows: Floats, constants: Floats, found: Floats) -> None:
    for unit in range(len(rows)):
        for index in range(found.shape[1]):
            found[unit, index] = _feature(rows[unit], constants, index)


@lean_kernel
def fill_answers(rows: Floats, constants: Floats, scratch: Floats, found: Floats) -> None:
    """For each row, the mean and the deviation of ln(RUL + floor), and the trust in them."""
    for unit in range(len(rows)):
        found[unit, 0], found[unit, 1] = _ask_trees(rows[unit], constants, scratch)
        found[unit, 2] = _trust(rows[unit], constants)


@lean_kernel
def fill_blended(family: Floats, answers: Floats, constants: Floats, found: Floats) -> None:
    for unit in range(len(family)):
        own, (centre, spread, trust) = family[unit], answers[unit]
        quantiles = _blended((own[0], own[1], own[2]), centre, spread, trust, constants)
        found[unit, 0], found[unit, 1], found[unit, 2] = quantiles


@inner_kernel
def _blended(
    family: tuple[float, float, float],
    centre: float,
    spread: float,
    trust: float,
    constants: Floats,
) -> tuple[float, float, float]:
    """The 5, 50 and 95 % points of the RUL."""
    floor, ceiling = constants[CONST.floor], constants[CONST.ceiling]
    low = math.log(min(family[0], ceiling) + floor)
    middle = math.log(min(family[1], ceiling) + floor)
    high = math.log(min(family[2], ceiling) + floor)
    side = _NORMAL_95 * spread
    # A family that sees no end is vague, however close together the ceiling has put its quantiles.
    width = high - low + _NARROWEST + (1.0 if family[2] > ceiling else 0.0)
    log_odds = constants[CONST.log_odds] + constants[CONST.caution] * (middle - centre)
    weight = trust / (1.0 + math.exp(-log_odds) * 2.0 * side / width)
    stretch = 1.0 + trust * (constants[CONST.stretch] - 1.0)
    below = stretch * (weight * side + (1.0 - weight) * (middle - low)) + _NARROWEST
    above = stretch * (weight * side + (1.0 - weight) * (high - middle)) + _NARROWEST
    median = max(math.exp(middle + weight * (centre - middle)) - floor, _NARROWEST * floor)
    earliest = max((median + floor) * math.exp(-below) - floor, _WIDEST_BELOW * median)
    return earliest, median, (median + floor) * math.exp(above) - floor


@inner_kernel
def _trust(row: Floats, constants: Floats) -> float:
    """1 while every feature that matters lies within the training range, and 0 well beyond it."""
    if row[int(constants[CONST.running_at]) + RUNNING.unlike]:
        return 0.0
    doubt = 0.0
    for index in range(_features(constants)):
        at = int(constants[CONST.limits_at]) + index * LIMIT.end
        vigilance = float(constants[at + LIMIT.vigilance])
        if vigilance > doubt:
            value = _feature(row, constants, index)
            excess = max(constants[at + LIMIT.low] - value, value - constants[at + LIMIT.high])
            if math.isnan(value) or excess > 0.0:
                margin = constants[at + LIMIT.margin]
                doubt = max(doubt, vigilance * (excess / margin if excess < margin else 1.0))
    return 1.0 - doubt


@inner_kernel
def _ask_trees(row: Floats, constants: Floats, scratch: Floats) -> tuple[float, float]:
    count, trees = _features(constants), int(constants[CONST.trees])
    for index in range(count):
        value, at = _feature(row, constants, index), int(constants[CONST.limits_at])
        # Rounded as the trees' training rows were.
        scratch[index] = np.float32(
            constants[at + index * LIMIT.end + LIMIT.typical] if math.isnan(value) else value
        )
    nodes, means = constants[int(constants[CONST.nodes_at]) :], scratch[count : count + trees]
    words, thresholds = nodes.view(np.uint32), nodes.view(np.float32)
    reached = scratch[count + trees : count + 2 * trees].view(np.uint64)
    for tree in range(trees):
        reached[tree] = constants[CONST.end + tree]
    # All the trees descend together, so that their waits for memory overlap.
    for _ in range(int(constants[CONST.depth])):
        for tree in range(trees):
            place = np.uint32(2) * np.uint32(reached[tree])
            word = words[place]
            right = scratch[word & np.uint32(FEATURE_SPAN - 1)] > thresholds[place + np.uint32(1)]
            reached[tree] = (word >> np.uint32(FEATURE_BITS)) + np.uint32(right)
    leaves = constants[int(constants[CONST.leaves_at]) :].view(np.float32)
    # Every second tree gives the RUL as a multiple of the age, which carries over to longer lives.
    by_age = math.log(max(scratch[count - 2], 0.0) + constants[CONST.young])
    mean = variance = 0.0
    for tree in range(trees):
        leaf = 2 * np.int64(reached[tree])
        value, slot = leaves[leaf] + by_age * (tree % 2), tree
        mean, variance = mean + value / trees, variance + leaves[leaf + 1] / trees
        while slot and means[slot - 1] > value:
            means[slot], slot = means[slot - 1], slot - 1
        means[slot] = value
    for value in means:
        variance += (value - mean) ** 2 / trees
    # The mean is steadier, and the median ignores a few trees that went astray.
    median = 0.5 * (means[trees // 2] + means[(trees - 1) // 2])
    return 0.5 * (mean + median), math.sqrt(variance + 1e-4)


@hot_kernel
def _features(constants: Floats) -> int:
    return int(constants[CONST.columns] * EACH_COLUMN + constants[CONST.attributes]) + 2


@hot_kernel
def _feature(row: Floats, constants: Floats, index: int) -> float:
    running, age = row[int(constants[CONST.running_at]) :], row[int(constants[CONST.age_at])]
    other = index - int(constants[CONST.columns]) * EACH_COLUMN
    if other < 0:
        oldest = age - constants[CONST.memory]
        return feature(running, index // EACH_COLUMN, index % EACH_COLUMN, oldest)
    if other < constants[CONST.attributes]:
        return _attribute(row, constants, other)
    return float(age if other == constants[CONST.attributes] else running[RUNNING.entered_at])


@inner_kernel
def _attribute(row: Floats, constants: Floats, which: int) -> float:
    """A number stands for itself, and a text for its place among the known ones."""
    at = int(constants[CONST.lookups_at])
    for _ in range(which):
        at += 2 + int(constants[at + 1])
    code, known = row[int(constants[at])], int(constants[at + 1])
    for place in range(known):
        if constants[at + 2 + place] == code:
            return float(place)
    return math.nan if known else float(code)
