"""Where EM starts: a grid of rates that suits the fleet, and a first division into modes."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage

from streamprog.arrays import Bools, Floats
from streamprog.models.families.unit_curve.em import Expectations, maximise
from streamprog.models.families.unit_curve.layout import ROW, STATE, state_size
from streamprog.models.families.unit_curve.population import CurveGrid, Population
from streamprog.models.families.unit_curve.state import states_of
from streamprog.readings.history import History

_STATE_FLOATS = 640
_EXPONENTS = (0.03, 12.0)
"""At the end of a typical life, curves run from all but straight to very steep."""
_SURVEY_NODES = 40
_RATE_SPREAD = 0.5
"""A weak prior on a unit's log rate, for units whose readings hardly fix it."""
_MARGINS = (-0.5, 0.35)


def first_guess(
    lives: Sequence[History], channels: int, shape: float, wander: float, nodes: int
) -> Population:
    """One mode, from each life's least-squares curve, on a grid that covers them with a margin."""
    spans = np.array([life.ages[-1] for life in lives])
    low, high = np.array(_EXPONENTS) ** (1 / shape) / np.quantile(spans, [0.9, 0.3])
    survey = CurveGrid(channels, shape, wander, (low, high), _SURVEY_NODES)
    points, noise = _least_squares(survey, states_of(survey, lives), spans)
    low, high = np.exp(np.quantile(points[:, 0], [0.01, 0.99]) + _MARGINS)
    grid = replace(survey, rates=(float(low), float(high)), nodes=nodes)
    while state_size(grid) > _STATE_FLOATS:
        grid = replace(grid, nodes=grid.nodes - 1)
    covariance = np.cov(points.T) + np.diag(
        [0.01, *noise, *(0.1 * points.mean(axis=0)[1 + channels :]) ** 2]
    )
    return Population(grid, noise, np.ones(1), points.mean(axis=0)[None], covariance[None])


def _least_squares(grid: CurveGrid, states: Floats, spans: Floats) -> tuple[Floats, Floats]:
    """Each unit's (log rate, starts, amplitudes), and each channel's noise."""
    split = STATE.end + ROW.products * grid.channels
    by_channel = states[:, STATE.end : split].reshape(len(states), ROW.products, -1, 1)
    by_node = states[:, split:].reshape(len(states), -1, grid.nodes)
    amplitudes = by_node[:, ROW.products :] / np.maximum(by_node[:, ROW.squares, None], 1e-300)
    starts = by_channel[:, ROW.mean] - amplitudes * by_node[:, ROW.mean, None]
    residuals = by_channel[:, ROW.squares] - amplitudes * by_node[:, ROW.products :]
    freedom = np.maximum(states[:, STATE.readings] - 3, 0.5).sum()
    floor = 1e-12 * by_channel[:, ROW.squares].sum() + 1e-200
    noise = np.maximum(residuals.min(axis=2).sum(axis=0), floor) / freedom
    misfits = (residuals / noise[:, None]).sum(axis=1)
    # A life that is twice as long is first taken to run along the same curve at half the rate.
    stretched = grid.log_rates + np.log(spans / np.median(spans))[:, None]
    pooled = sum(np.interp(grid.log_rates, *unit) for unit in zip(stretched, misfits, strict=True))
    penalties = ((stretched - grid.log_rates[np.argmin(pooled)]) / _RATE_SPREAD) ** 2
    units, best = np.arange(len(states)), np.argmin(misfits + penalties, axis=1)
    points = [grid.log_rates[best], starts[units, :, best], amplitudes[units, :, best]]
    return np.column_stack(points), noise


def split_into_modes(
    whole: Population, expected: Expectations, modes: int, worn: Bools
) -> Population:
    """Cluster the `worn` units into modes, by the direction of their amplitudes."""
    points = expected.means[worn, 0]
    amplitudes = points[:, whole.amplitudes] / np.sqrt(whole.noise)
    directions = amplitudes / np.maximum(np.linalg.norm(amplitudes, axis=1, keepdims=True), 1e-300)
    features = np.column_stack([directions, 0.2 * points[:, 0]])
    labels = fcluster(linkage(features, "ward"), modes, "maxclust") - 1
    shares = np.eye(labels.max() + 1)[labels]
    uncertainty = shares.sum(axis=0)[:, None, None] * expected.uncertainty / len(worn)
    means = np.repeat(points[:, None], shares.shape[1], axis=1)
    return maximise(whole, expected._replace(shares=shares, means=means, uncertainty=uncertainty))
