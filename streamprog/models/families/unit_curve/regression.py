"""Bayesian linear regression of one unit's channels, given its mode and the node of its rate.

A state's readings amount to two rotated readings a channel, each with the channel's noise:

    along  = curve_norm * amplitude + overlap * start
    across =                     remainder * start

With the curve first, this stays accurate however steep the curve is and however few the readings.
"""

import math
from typing import NamedTuple

from streamprog.arrays import Floats
from streamprog.compiled import hot_kernel, inner_kernel
from streamprog.models.families.unit_curve.layout import (
    CHANNELS,
    COVARIANCE,
    FILTER_VARIANCE,
    FILTERED,
    FILTERED_CONSTANT,
    LOG_DETERMINANT,
    LOG_NOISE,
    MEAN,
    MEAN_AT_FIRST_NODE,
    MEAN_STEP,
    MODE_HEADER,
    NOISE,
    PRODUCTS,
    READINGS,
    SQUARES,
    START_INDEX,
    WEIGHT,
    WITH_AMPLITUDE_INDEX,
    WITH_START_INDEX,
    at_channel,
    at_node,
)
from streamprog.models.families.unit_curve.parameters import MAX_CHANNELS
from streamprog.models.rul.special import LOG_TWO_PI

# The workspace is a matrix: a Cholesky factor, then whitened vectors, one a row.
WORK_COLUMNS = 2 * MAX_CHANNELS
_RESIDUAL, _UNEXPLAINED, _VECTORS = range(WORK_COLUMNS, WORK_COLUMNS + 3)
WORK_ROWS = _VECTORS + WORK_COLUMNS


class Rotation(NamedTuple):
    curve_norm: float
    overlap: float
    remainder: float


@hot_kernel
def _rotation(state: Floats, prior: Floats, node: int) -> Rotation:
    mean, squares = state[at_node(prior, MEAN, node)], state[at_node(prior, SQUARES, node)]
    weight = state[WEIGHT]
    norm = math.sqrt(squares + weight * mean * mean)
    if norm == 0.0:
        return Rotation(0.0, math.sqrt(weight), 0.0)
    return Rotation(norm, weight * mean / norm, math.sqrt(weight * squares) / norm)


@hot_kernel
def _entry(mode: Floats, size: int, vector: int, place: int) -> float:
    return float(mode[MODE_HEADER + vector * size + place])


@hot_kernel
def _prior_mean(mode: Floats, size: int, node: int, place: int) -> float:
    return _entry(mode, size, MEAN_AT_FIRST_NODE, place) + node * _entry(
        mode, size, MEAN_STEP, place
    )


@inner_kernel
def log_weight(state: Floats, prior: Floats, mode: Floats, node: int, work: Floats) -> float:
    """The log of prior times evidence. Leaves `work` ready for the functions below."""
    channels, rotation = int(prior[CHANNELS]), _rotation(state, prior, node)
    size = 2 * channels
    misfit = _write_residuals(state, prior, mode, node, rotation, work)
    _write_covariance(prior, mode, rotation, work)
    log_determinant = _factorise(work, size)
    _whiten(work, size, _RESIDUAL)
    misfit += _dot(work, size, _RESIDUAL, _RESIDUAL)
    constant = channels * (state[READINGS] * LOG_TWO_PI + state[LOG_DETERMINANT])
    constant += (state[READINGS] - 2.0) * prior[LOG_NOISE]
    log_prior = _entry(mode, size, COVARIANCE + size, node)
    return float(log_prior - 0.5 * (misfit + log_determinant + constant))


@hot_kernel
def _write_residuals(
    state: Floats, prior: Floats, mode: Floats, node: int, rotation: Rotation, work: Floats
) -> float:
    """The rotated readings less their prior means. Returns what no such curve could explain."""
    channels, misfit = int(prior[CHANNELS]), 0.0
    curve_mean, squares = state[at_node(prior, MEAN, node)], state[at_node(prior, SQUARES, node)]
    for channel in range(channels):
        products = state[at_node(prior, PRODUCTS + channel, node)]
        # The least-squares curve passes through every rotated reading.
        amplitude = products / squares if squares > 0.0 else 0.0
        start = state[at_channel(prior, MEAN, channel)] - amplitude * curve_mean
        unexplained = max(state[at_channel(prior, SQUARES, channel)] - amplitude * products, 0.0)
        start -= _prior_mean(mode, 2 * channels, node, channel)
        amplitude -= _prior_mean(mode, 2 * channels, node, channels + channel)
        work[_RESIDUAL, channel] = rotation.remainder * start
        along = rotation.overlap * start + rotation.curve_norm * amplitude
        work[_RESIDUAL, channels + channel] = along
        work[_UNEXPLAINED, channel] = unexplained
        misfit += unexplained / prior[NOISE + channel]
    return misfit


@hot_kernel
def _write_covariance(prior: Floats, mode: Floats, rotation: Rotation, work: Floats) -> None:
    """The prior covariance of the rotated readings; only its lower triangle is read."""
    channels = int(prior[CHANNELS])
    norm, overlap, remainder = rotation
    for row in range(channels):
        of_start, of_amplitude = COVARIANCE + row, COVARIANCE + channels + row
        for column in range(channels):
            starts = _entry(mode, 2 * channels, of_start, column)
            with_start = overlap * starts + norm * _entry(mode, 2 * channels, of_amplitude, column)
            with_amplitude = overlap * _entry(mode, 2 * channels, of_start, channels + column)
            with_amplitude += norm * _entry(mode, 2 * channels, of_amplitude, channels + column)
            work[row, column] = remainder * remainder * starts
            work[channels + row, column] = remainder * with_start
            work[channels + row, channels + column] = overlap * with_start + norm * with_amplitude
        work[row, row] += prior[NOISE + row]
        work[channels + row, channels + row] += prior[NOISE + row]


@hot_kernel
def _factorise(work: Floats, size: int) -> float:
    """Cholesky in place, with reciprocals on the diagonal. Returns the log determinant."""
    log_determinant, product = 0.0, 1.0
    for row in range(size):
        _whiten(work, row, row)
        pivot = max(work[row, row] - _dot(work, row, row, row), 1e-15 * work[row, row])
        work[row, row] = 1.0 / math.sqrt(pivot)
        product *= work[row, row]
        if row == size - 1 or not 1e-100 < product < 1e100:
            log_determinant, product = log_determinant - 2.0 * math.log(product), 1.0
    return log_determinant


@hot_kernel
def _whiten(work: Floats, size: int, row: int) -> None:
    for place in range(size):
        work[row, place] = (work[row, place] - _dot(work, place, row, place)) * work[place, place]


@hot_kernel
def _dot(work: Floats, size: int, first: int, second: int) -> float:
    total = 0.0
    for place in range(size):
        total += work[first, place] * work[second, place]
    return total


@inner_kernel
def _project(
    mode: Floats, vector: int, rotation: Rotation, work: Floats, size: int, row: int
) -> None:
    """Whiten a quantity's covariance with the rotated readings, given that with the terms."""
    channels = size // 2
    for channel in range(channels):
        with_start = _entry(mode, size, vector, channel)
        with_amplitude = _entry(mode, size, vector, channels + channel)
        work[row, channel] = rotation.remainder * with_start
        along = rotation.overlap * with_start + rotation.curve_norm * with_amplitude
        work[row, channels + channel] = along
    _whiten(work, size, row)


class Index(NamedTuple):
    """The joint normal posterior of a mode's index now, and of its amplitude."""

    level: float
    amplitude: float
    level_variance: float
    covariance: float
    amplitude_variance: float
    wander: float
    """The variance that the index gains per unit of the wander ratio and of age."""


@inner_kernel
def index_now(
    state: Floats, prior: Floats, mode: Floats, node: int, curve: float, work: Floats
) -> Index:
    """After `log_weight`. `curve` is this node's value at the last reading."""
    size, rotation = 2 * int(prior[CHANNELS]), _rotation(state, prior, node)
    first, second = _VECTORS, _VECTORS + 1
    for row, vector in ((first, WITH_START_INDEX), (second, WITH_AMPLITUDE_INDEX)):
        _project(mode, vector, rotation, work, size, row)
    start, amplitude = _dot(work, size, first, _RESIDUAL), _dot(work, size, second, _RESIDUAL)
    start_variance, covariance = -_dot(work, size, first, first), -_dot(work, size, first, second)
    amplitude_variance = -_dot(work, size, second, second)
    level = wander = 0.0
    for channel in range(size // 2):
        weight, later = _entry(mode, size, START_INDEX, channel), size // 2 + channel
        start += weight * _prior_mean(mode, size, node, channel)
        amplitude += weight * _prior_mean(mode, size, node, later)
        start_variance += weight * _entry(mode, size, WITH_START_INDEX, channel)
        covariance += weight * _entry(mode, size, WITH_START_INDEX, later)
        amplitude_variance += weight * _entry(mode, size, WITH_AMPLITUDE_INDEX, later)
        level += weight * state[at_channel(prior, FILTERED, channel)]
        wander += weight * weight * prior[NOISE + channel]
    # What the filter has not yet drawn from the readings still comes from the curve.
    of_start = 1.0 - state[FILTERED_CONSTANT]
    of_amplitude = curve - state[at_node(prior, FILTERED, node)]
    with_start = of_start * start_variance + of_amplitude * covariance
    with_amplitude = of_start * covariance + of_amplitude * amplitude_variance
    variance = max(of_start * with_start + of_amplitude * with_amplitude, 0.0)
    return Index(
        level + of_start * start + of_amplitude * amplitude,
        amplitude,
        variance + wander * state[FILTER_VARIANCE],
        with_amplitude,
        max(amplitude_variance, 0.0),
        wander,
    )


@inner_kernel
def write_moments(
    state: Floats, prior: Floats, mode: Floats, node: int, work: Floats, out: Floats
) -> None:
    """After `log_weight`: the posterior covariance of (starts, amplitudes), then a row with their
    mean, then one with each channel's expected sum of squared noise."""
    channels, rotation = int(prior[CHANNELS]), _rotation(state, prior, node)
    size = 2 * channels
    for row in range(size):
        _project(mode, COVARIANCE + row, rotation, work, size, _VECTORS + row)
        shift = _dot(work, size, _VECTORS + row, _RESIDUAL)
        out[size, row] = _prior_mean(mode, size, node, row) + shift
        for column in range(row + 1):
            learnt = _dot(work, size, _VECTORS + row, _VECTORS + column)
            out[row, column] = _entry(mode, size, COVARIANCE + row, column) - learnt
            out[column, row] = out[row, column]
    for channel in range(channels):
        noise, squares = prior[NOISE + channel], work[_UNEXPLAINED, channel]
        for rotated in (channel, channels + channel):
            for place in range(size):
                work[_VECTORS, place] = noise if place == rotated else 0.0
            _whiten(work, size, _VECTORS)
            squares += _dot(work, size, _VECTORS, _RESIDUAL) ** 2
            squares += noise - _dot(work, size, _VECTORS, _VECTORS)
        out[size + 1, channel] = squares
