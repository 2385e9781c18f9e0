"""Bayesian linear regression of one unit's channels, given its mode and the node of its rate.

A state's readings amount to two rotated readings a channel, each with the channel's noise:

    along  = curve_norm * amplitude + overlap * start
    across =                     remainder * start

With the curve first, this stays accurate however steep the curve is and however few the readings.
"""

import math
from typing import NamedTuple

from streamprog.arrays import Floats, fields
from streamprog.compiled import hot_kernel, inner_kernel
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
from streamprog.models.rul.special import LOG_TWO_PI

# The workspace is a matrix: a Cholesky factor, then whitened vectors, one a row.
WORK_COLUMNS = 2 * MAX_CHANNELS
_WORK = fields("residual", "unexplained", "vectors", after=WORK_COLUMNS)
WORK_ROWS = _WORK.vectors + WORK_COLUMNS


class Rotation(NamedTuple):
    curve_norm: float
    overlap: float
    remainder: float


@hot_kernel
def _rotation(state: Floats, prior: Floats, node: int) -> Rotation:
    mean, squares = state[at_node(prior, ROW.mean, node)], state[at_node(prior, ROW.squares, node)]
    weight = state[STATE.weight]
    norm = math.sqrt(squares + weight * mean * mean)
    if norm == 0.0:
        return Rotation(0.0, math.sqrt(weight), 0.0)
    return Rotation(norm, weight * mean / norm, math.sqrt(weight * squares) / norm)


@hot_kernel
def _entry(mode: Floats, size: int, vector: int, place: int) -> float:
    return float(mode[MODE.end + vector * size + place])


@hot_kernel
def _prior_mean(mode: Floats, size: int, node: int, place: int) -> float:
    step = _entry(mode, size, VECTOR.mean_step, place)
    return _entry(mode, size, VECTOR.first_mean, place) + node * step


@inner_kernel
def log_weight(state: Floats, prior: Floats, mode: Floats, node: int, work: Floats) -> float:
    """The log of prior times evidence. Leaves `work` ready for the functions below."""
    channels, rotation = int(prior[PRIOR.channels]), _rotation(state, prior, node)
    size = 2 * channels
    misfit = _write_residuals(state, prior, mode, node, rotation, work)
    _write_covariance(prior, mode, rotation, work)
    log_determinant = _factorise(work, size)
    _whiten(work, size, _WORK.residual)
    misfit += _dot(work, size, _WORK.residual, _WORK.residual)
    constant = channels * (state[STATE.readings] * LOG_TWO_PI + state[STATE.log_determinant])
    constant += (state[STATE.readings] - 2.0) * prior[PRIOR.log_noise]
    log_prior = _entry(mode, size, VECTOR.covariance + size, node)
    return float(log_prior - 0.5 * (misfit + log_determinant + constant))


@hot_kernel
def _write_residuals(
    state: Floats, prior: Floats, mode: Floats, node: int, rotation: Rotation, work: Floats
) -> float:
    """The rotated readings less their prior means. Returns what no such curve could explain."""
    channels, misfit = int(prior[PRIOR.channels]), 0.0
    curve_mean = state[at_node(prior, ROW.mean, node)]
    squares = state[at_node(prior, ROW.squares, node)]
    for channel in range(channels):
        products = state[at_node(prior, ROW.products + channel, node)]
        # The least-squares curve passes through every rotated reading.
        amplitude = products / squares if squares > 0.0 else 0.0
        start = state[at_channel(prior, ROW.mean, channel)] - amplitude * curve_mean
        total = state[at_channel(prior, ROW.squares, channel)]
        unexplained = max(total - amplitude * products, 0.0)
        start -= _prior_mean(mode, 2 * channels, node, channel)
        amplitude -= _prior_mean(mode, 2 * channels, node, channels + channel)
        work[_WORK.residual, channel] = rotation.remainder * start
        along = rotation.overlap * start + rotation.curve_norm * amplitude
        work[_WORK.residual, channels + channel] = along
        work[_WORK.unexplained, channel] = unexplained
        misfit += unexplained / prior[PRIOR.noise + channel]
    return misfit


@hot_kernel
def _write_covariance(prior: Floats, mode: Floats, rotation: Rotation, work: Floats) -> None:
    """The prior covariance of the rotated readings; only its lower triangle is read."""
    channels = int(prior[PRIOR.channels])
    norm, overlap, remainder = rotation
    for row in range(channels):
        of_start, of_amplitude = VECTOR.covariance + row, VECTOR.covariance + channels + row
        for column in range(channels):
            starts = _entry(mode, 2 * channels, of_start, column)
            with_start = overlap * starts + norm * _entry(mode, 2 * channels, of_amplitude, column)
            with_amplitude = overlap * _entry(mode, 2 * channels, of_start, channels + column)
            with_amplitude += norm * _entry(mode, 2 * channels, of_amplitude, channels + column)
            work[row, column] = remainder * remainder * starts
            work[channels + row, column] = remainder * with_start
            work[channels + row, channels + column] = overlap * with_start + norm * with_amplitude
        work[row, row] += prior[PRIOR.noise + row]
        work[channels + row, channels + row] += prior[PRIOR.noise + row]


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
    size, rotation = 2 * int(prior[PRIOR.channels]), _rotation(state, prior, node)
    first, second = _WORK.vectors, _WORK.vectors + 1
    for row, vector in ((first, VECTOR.with_start), (second, VECTOR.with_amplitude)):
        _project(mode, vector, rotation, work, size, row)
    start = _dot(work, size, first, _WORK.residual)
    amplitude = _dot(work, size, second, _WORK.residual)
    start_variance, covariance = -_dot(work, size, first, first), -_dot(work, size, first, second)
    amplitude_variance = -_dot(work, size, second, second)
    level = wander = 0.0
    for channel in range(size // 2):
        weight, later = _entry(mode, size, VECTOR.start_index, channel), size // 2 + channel
        start += weight * _prior_mean(mode, size, node, channel)
        amplitude += weight * _prior_mean(mode, size, node, later)
        start_variance += weight * _entry(mode, size, VECTOR.with_start, channel)
        covariance += weight * _entry(mode, size, VECTOR.with_start, later)
        amplitude_variance += weight * _entry(mode, size, VECTOR.with_amplitude, later)
        level += weight * state[at_channel(prior, ROW.filtered, channel)]
        wander += weight * weight * prior[PRIOR.noise + channel]
    # The level is the filtered readings, plus the part of the curve that the filter lags by.
    of_start = 1.0 - state[STATE.filtered_constant]
    of_amplitude = curve - state[at_node(prior, ROW.filtered, node)]
    with_start = of_start * start_variance + of_amplitude * covariance
    with_amplitude = of_start * covariance + of_amplitude * amplitude_variance
    variance = max(of_start * with_start + of_amplitude * with_amplitude, 0.0)
    return Index(
        level + of_start * start + of_amplitude * amplitude,
        amplitude,
        variance + wander * state[STATE.filter_variance],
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
    channels, rotation = int(prior[PRIOR.channels]), _rotation(state, prior, node)
    size = 2 * channels
    for row in range(size):
        _project(mode, VECTOR.covariance + row, rotation, work, size, _WORK.vectors + row)
        shift = _dot(work, size, _WORK.vectors + row, _WORK.residual)
        out[size, row] = _prior_mean(mode, size, node, row) + shift
        for column in range(row + 1):
            learnt = _dot(work, size, _WORK.vectors + row, _WORK.vectors + column)
            out[row, column] = _entry(mode, size, VECTOR.covariance + row, column) - learnt
            out[column, row] = out[row, column]
    for channel in range(channels):
        noise, squares = prior[PRIOR.noise + channel], work[_WORK.unexplained, channel]
        for rotated in (channel, channels + channel):
            for place in range(size):
                work[_WORK.vectors, place] = noise if place == rotated else 0.0
            _whiten(work, size, _WORK.vectors)
            squares += _dot(work, size, _WORK.vectors, _WORK.residual) ** 2
            squares += noise - _dot(work, size, _WORK.vectors, _WORK.vectors)
        out[size + 1, channel] = squares
