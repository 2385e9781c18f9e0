"""Bayesian linear regression of one unit's channels, given its mode and the node of its rate.

A state's readings amount to two rotated readings a channel, each with the channel's noise:

    along  = curve_norm * amplitude + overlap * start
    across =                     remainder * start

With the curve first, this stays accurate however steep the curve is and however few the readings.
Everything here works on a block of neighbouring nodes, one in each lane.
"""

from typing import NamedTuple

import numpy as np

from streamprog.arrays import Floats, fields
from streamprog.compiled import hot_kernel, inlined, inner_kernel
from streamprog.models import lanes
from streamprog.models.families.unit_curve.layout import (
    MODE,
    PRIOR,
    ROW,
    STATE,
    VECTOR,
    at_channel,
    at_node,
)
from streamprog.models.families.unit_curve.parameters import MAX_CHANNELS
from streamprog.models.lanes import LANES, Lanes, if_positive, maximum, spread
from streamprog.models.rul.special import LOG_TWO_PI

# The workspace is a matrix of lanes: a triangular factor, then vectors solved by it, one a row.
_COLUMNS = 2 * MAX_CHANNELS
_WORK = fields("residual", "unexplained", "spare", "vectors", after=_COLUMNS)
_WORK_SIZE = (_WORK.vectors + _COLUMNS) * _COLUMNS * LANES


class Block(NamedTuple):
    """The nodes from `first` on, and their rotations. Lanes beyond the last node repeat it."""

    first: int
    nodes: Lanes
    curve_norm: Lanes
    overlap: Lanes
    remainder: Lanes


@inlined
def new_work() -> Floats:
    return lanes.aligned(_WORK_SIZE)


@hot_kernel
def _get(work: Floats, row: int, column: int) -> Lanes:
    return lanes.load(work, (row * _COLUMNS + column) * LANES)


@hot_kernel
def _set(work: Floats, row: int, column: int, value: Lanes) -> None:
    lanes.store(work, (row * _COLUMNS + column) * LANES, value)


@hot_kernel
def by_node(vector: Floats, at: int, prior: Floats, first: int, work: Floats) -> Lanes:
    """A block of the run that starts at `at`, and has an entry for each node."""
    left = int(prior[PRIOR.nodes]) - first
    if left >= LANES:
        return lanes.load(vector, at + first)
    for lane in range(LANES):
        work[_WORK.spare * _COLUMNS * LANES + lane] = vector[at + first + min(lane, left - 1)]
    return _get(work, _WORK.spare, 0)


@hot_kernel
def _of_state(state: Floats, prior: Floats, row: int, first: int, work: Floats) -> Lanes:
    return by_node(state, at_node(prior, row, 0), prior, first, work)


@hot_kernel
def block_at(state: Floats, prior: Floats, first: int, work: Floats) -> Block:
    mean, weight = _of_state(state, prior, ROW.mean, first, work), state[STATE.weight]
    squares = _of_state(state, prior, ROW.squares, first, work)
    norm = lanes.sqrt(squares + weight * mean * mean)
    inverse, root = if_positive(norm, 1.0 / norm, 0.0), lanes.sqrt(weight)
    nodes = lanes.minimum(lanes.numbers() + first, prior[PRIOR.nodes] - 1.0)
    overlap = if_positive(norm, weight * mean * inverse, root)
    return Block(first, nodes, norm, overlap, root * lanes.sqrt(squares) * inverse)


@hot_kernel
def _entry(mode: Floats, size: int, vector: int, place: int) -> float:
    return float(mode[np.uint64(MODE.end + vector * size + place)])


@hot_kernel
def _prior_mean(mode: Floats, size: int, block: Block, place: int) -> Lanes:
    step = _entry(mode, size, VECTOR.mean_step, place)
    return _entry(mode, size, VECTOR.first_mean, place) + block.nodes * step


@inner_kernel
def log_weight(state: Floats, prior: Floats, mode: Floats, block: Block, work: Floats) -> Lanes:
    """The log of prior times evidence. Leaves `work` ready for the functions below."""
    channels = int(prior[PRIOR.channels])
    size = 2 * channels
    misfit = _write_residuals(state, prior, mode, block, work)
    _write_covariance(prior, mode, block, work)
    log_determinant = _factorise(work, size)
    _solve(work, size, _WORK.residual)
    misfit = misfit + _dot(work, size, _WORK.residual, _WORK.residual)
    constant = channels * (state[STATE.readings] * LOG_TWO_PI + state[STATE.log_determinant])
    constant += (state[STATE.readings] - 2.0) * prior[PRIOR.log_noise]
    priors_at = MODE.end + (VECTOR.covariance + size) * size
    log_prior = by_node(mode, priors_at, prior, block.first, work)
    return log_prior - 0.5 * (misfit + log_determinant + constant)


@hot_kernel
def _write_residuals(
    state: Floats, prior: Floats, mode: Floats, block: Block, work: Floats
) -> Lanes:
    """The rotated readings less their prior means. Returns what no such curve could explain."""
    channels, misfit = int(prior[PRIOR.channels]), spread(0.0)
    curve_mean = _of_state(state, prior, ROW.mean, block.first, work)
    squares = _of_state(state, prior, ROW.squares, block.first, work)
    for channel in range(channels):
        products = _of_state(state, prior, ROW.products + channel, block.first, work)
        # The least-squares curve passes through every rotated reading.
        amplitude = if_positive(squares, products / squares, 0.0)
        start = state[at_channel(prior, ROW.mean, channel)] - amplitude * curve_mean
        total = state[at_channel(prior, ROW.squares, channel)]
        unexplained = maximum(total - amplitude * products, 0.0)
        start = start - _prior_mean(mode, 2 * channels, block, channel)
        amplitude = amplitude - _prior_mean(mode, 2 * channels, block, channels + channel)
        _set(work, _WORK.residual, channel, block.remainder * start)
        along = block.overlap * start + block.curve_norm * amplitude
        _set(work, _WORK.residual, channels + channel, along)
        _set(work, _WORK.unexplained, channel, unexplained)
        misfit = misfit + unexplained * (1.0 / prior[PRIOR.noise + channel])
    return misfit


@hot_kernel
def _write_covariance(prior: Floats, mode: Floats, block: Block, work: Floats) -> None:
    """The prior covariance of the rotated readings; only its lower triangle is read."""
    channels = int(prior[PRIOR.channels])
    _, _, norm, overlap, remainder = block
    for row in range(channels):
        of_start, of_amplitude = VECTOR.covariance + row, VECTOR.covariance + channels + row
        for column in range(channels):
            noise = prior[PRIOR.noise + row] if column == row else 0.0
            starts = _entry(mode, 2 * channels, of_start, column)
            with_start = overlap * starts + norm * _entry(mode, 2 * channels, of_amplitude, column)
            mixed = overlap * _entry(mode, 2 * channels, of_start, channels + column)
            mixed = mixed + norm * _entry(mode, 2 * channels, of_amplitude, channels + column)
            _set(work, row, column, remainder * remainder * starts + noise)
            _set(work, channels + row, column, remainder * with_start)
            along = overlap * with_start + norm * mixed + noise
            _set(work, channels + row, channels + column, along)


@hot_kernel
def _factorise(work: Floats, size: int) -> Lanes:
    """LDL' in place: L times D, with 1 / D on the diagonal. Returns the log determinant.

    Cholesky's square roots would double the time that each column waits for the one before.
    """
    log_determinant, product = spread(0.0), spread(1.0)
    for column in range(size):
        diagonal = _get(work, column, column)
        pivot = maximum(diagonal - _dot(work, column, column, column), 1e-15 * diagonal)
        _set(work, column, column, 1.0 / pivot)
        for row in range(column + 1, size):
            _set(work, row, column, _get(work, row, column) - _dot(work, column, row, column))
        product = product * pivot
        if column == size - 1 or lanes.any_positive(maximum(1e-100 - product, product - 1e100)):
            log_determinant, product = log_determinant + lanes.log(product), spread(1.0)
    return log_determinant


@hot_kernel
def _solve(work: Floats, size: int, row: int) -> None:
    for place in range(1, size):
        _set(work, row, place, _get(work, row, place) - _dot(work, place, row, place))


@hot_kernel
def _dot(work: Floats, size: int, first: int, second: int) -> Lanes:
    """Of two solved rows, over D: the product of the vectors through the inverse covariance."""
    total = spread(0.0)
    for place in range(size):
        scaled = _get(work, second, place) * _get(work, place, place)
        total = total + _get(work, first, place) * scaled
    return total


@inner_kernel
def _project(mode: Floats, vector: int, block: Block, work: Floats, size: int, row: int) -> None:
    """Solve for a quantity's covariance with the rotated readings, given that with the terms."""
    channels = size // 2
    for channel in range(channels):
        with_start = _entry(mode, size, vector, channel)
        with_amplitude = _entry(mode, size, vector, channels + channel)
        _set(work, row, channel, block.remainder * with_start)
        along = block.overlap * with_start + block.curve_norm * with_amplitude
        _set(work, row, channels + channel, along)
    _solve(work, size, row)


class Index(NamedTuple):
    """The joint normal posterior of a mode's index now, and of its amplitude."""

    level: Lanes
    amplitude: Lanes
    level_variance: Lanes
    covariance: Lanes
    amplitude_variance: Lanes
    wander: Lanes
    """The variance that the index gains per unit of the wander ratio and of age."""


@hot_kernel
def index_now(
    state: Floats, prior: Floats, mode: Floats, block: Block, curve: Lanes, work: Floats
) -> Index:
    """After `log_weight`. `curve` is these nodes' value at the last reading."""
    size, first, second = 2 * int(prior[PRIOR.channels]), _WORK.vectors, _WORK.vectors + 1
    for row, vector in ((first, VECTOR.with_start), (second, VECTOR.with_amplitude)):
        _project(mode, vector, block, work, size, row)
    start = _dot(work, size, first, _WORK.residual)
    amplitude = _dot(work, size, second, _WORK.residual)
    level = wander = of_starts = of_both = of_amplitudes = 0.0
    for channel in range(size // 2):
        weight, later = _entry(mode, size, VECTOR.start_index, channel), size // 2 + channel
        start = start + weight * _prior_mean(mode, size, block, channel)
        amplitude = amplitude + weight * _prior_mean(mode, size, block, later)
        of_starts += weight * _entry(mode, size, VECTOR.with_start, channel)
        of_both += weight * _entry(mode, size, VECTOR.with_start, later)
        of_amplitudes += weight * _entry(mode, size, VECTOR.with_amplitude, later)
        level += weight * state[at_channel(prior, ROW.filtered, channel)]
        wander += weight * weight * prior[PRIOR.noise + channel]
    start_variance = of_starts - _dot(work, size, first, first)
    covariance = of_both - _dot(work, size, first, second)
    amplitude_variance = of_amplitudes - _dot(work, size, second, second)
    # The level is the filtered readings, plus the part of the curve that the filter lags by.
    of_start = 1.0 - state[STATE.filtered_constant]
    of_amplitude = curve - _of_state(state, prior, ROW.filtered, block.first, work)
    with_start = of_start * start_variance + of_amplitude * covariance
    with_amplitude = of_start * covariance + of_amplitude * amplitude_variance
    variance = maximum(of_start * with_start + of_amplitude * with_amplitude, 0.0)
    return Index(
        level + of_start * start + of_amplitude * amplitude,
        amplitude,
        variance + wander * state[STATE.filter_variance],
        with_amplitude,
        maximum(amplitude_variance, 0.0),
        spread(wander),
    )


@inner_kernel
def write_moments(prior: Floats, mode: Floats, block: Block, work: Floats, out: Floats) -> None:
    """After `log_weight`, a matrix of lanes: the posterior covariance of (starts, amplitudes), then
    a row with their mean, then one with each channel's expected sum of squared noise."""
    channels = int(prior[PRIOR.channels])
    size = 2 * channels
    for row in range(size):
        _project(mode, VECTOR.covariance + row, block, work, size, _WORK.vectors + row)
        shift = _dot(work, size, _WORK.vectors + row, _WORK.residual)
        lanes.store(out, (size * size + row) * LANES, _prior_mean(mode, size, block, row) + shift)
        for column in range(row + 1):
            learnt = _dot(work, size, _WORK.vectors + row, _WORK.vectors + column)
            left = _entry(mode, size, VECTOR.covariance + row, column) - learnt
            lanes.store(out, (row * size + column) * LANES, left)
            lanes.store(out, (column * size + row) * LANES, left)
    for channel in range(channels):
        noise, squares = prior[PRIOR.noise + channel], _get(work, _WORK.unexplained, channel)
        for rotated in (channel, channels + channel):
            for place in range(size):
                _set(work, _WORK.vectors, place, spread(noise if place == rotated else 0.0))
            _solve(work, size, _WORK.vectors)
            error = _dot(work, size, _WORK.vectors, _WORK.residual)
            variance = noise - _dot(work, size, _WORK.vectors, _WORK.vectors)
            squares = squares + error * error + variance
        lanes.store(out, ((size + 1) * size + channel) * LANES, squares)
