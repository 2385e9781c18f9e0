"""Learning how to fuse many noisy signals into one index or a few channels."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy.ndimage import uniform_filter1d

from streamprog.arrays import Bools, Floats, Ints
from streamprog.errors import InputError
from streamprog.readings.history import History
from streamprog.signals.stage.schema import (
    CONSTANT_WITHIN,
    LEARNT_FUSIONS,
    Fusion,
    Regimes,
    StageSpec,
)

_DEFAULT_CHANNELS = 6
_SEGMENTS = 8
"""Each life is cut into this many segments, whose means trace its path with little noise."""
_ROUNDING_ERROR = 0.7
"""In steps of a sensor's resolution. It persists, so it counts for more than noise of its size."""
_INDEX_RIDGE = 0.3
_READINGS_A_SIGNAL = 30


def learn_fusion(
    histories: Sequence[History],
    signals: int,
    covariates: int,
    regimes: Regimes | None,
    spec: StageSpec,
) -> Fusion:
    """From normalised histories, whose first setting has become the regime's number."""
    paths = [life.values[:, :signals] for life in histories]
    readings = np.vstack(paths)
    centre = _column_means(readings)
    covariance = _second_moments(readings - centre)
    varying = np.sqrt(np.diag(covariance)) > CONSTANT_WITHIN * np.abs(centre)
    if not varying.any():
        raise InputError("no signal ever changes, so there is nothing to fuse. Choose others.")
    precision = np.zeros((signals, signals))
    whitener = _whitener(covariance[np.ix_(varying, varying)], len(readings))
    precision[np.ix_(varying, varying)] = whitener @ whitener.T
    if spec.fuse not in LEARNT_FUSIONS:
        return Fusion(centre=centre.tolist(), precision=precision.tolist())
    if spec.weights:
        if len(spec.weights) != signals:
            raise InputError(f'stage: "weights" needs one value for each of the {signals} signals.')
        given = [[list(spec.weights)]] * (len(regimes.low) if regimes else 1)
        return Fusion(centre=centre.tolist(), precision=precision.tolist(), weights=given)
    paths = [(path - centre)[:, varying] for path in paths]
    directions = _wear_directions(paths, spec.channels or _DEFAULT_CHANNELS)
    by_regime = np.repeat(directions[None], len(regimes.low) if regimes else 1, axis=0)
    channels = [_combined(path, directions) for path in paths]
    if len(by_regime) > 1:
        labels = [life.values[:, signals + covariates].astype(np.int64) for life in histories]
        _adapt_to_regimes(by_regime, paths, labels)
        channels = [_combined(p, by_regime[r]) for p, r in zip(paths, labels, strict=True)]
        blend = _wear_directions(channels, directions.shape[1])
        by_regime, channels = by_regime @ blend, [path @ blend for path in channels]
    if spec.fuse == "index":
        failed = np.array([life.failed_at is not None for life in histories])
        by_regime = by_regime @ _index(channels, failed)[:, None]
    weights = np.zeros((len(by_regime), by_regime.shape[2], signals))
    weights[:, :, varying] = by_regime.transpose(0, 2, 1)
    return Fusion(centre=centre.tolist(), precision=precision.tolist(), weights=weights.tolist())


def _combined(path: Floats, weights: Floats) -> Floats:
    """A path's channels, under weights for all readings or for each. Gaps are interpolated."""
    filled, places = path.copy(), np.arange(len(path))
    for column in np.flatnonzero(np.isnan(path).any(axis=0)):
        seen = ~np.isnan(path[:, column])
        filled[:, column] = np.interp(places, places[seen], path[seen, column]) if seen.any() else 0
    return np.asarray((filled[:, None, :] @ weights)[:, 0])


def _adapt_to_regimes(weights: Floats, paths: list[Floats], labels: list[Ints]) -> None:
    """Give each regime the least noisy weights that measure the same wear as the shared ones.

    A sensor may show wear at full load and only noise at idle. Its sensitivity in a regime is its
    regression on the wear, which is estimated from the neighbouring readings.
    """
    wear = np.vstack([_neighbours(_combined(path, weights[0])) for path in paths])
    readings, regimes = np.vstack(paths), np.concatenate(labels)
    usable = ~np.isnan(wear).any(axis=1) & ~np.isnan(readings).any(axis=1)
    shared = weights[0].copy()
    # Noise in the neighbours flattens every slope alike, which this undoes.
    flattening = np.linalg.lstsq(wear[usable], readings[usable] @ shared)[0]
    for regime in range(len(weights)):
        rows = usable & (regimes == regime)
        if rows.sum() < _READINGS_A_SIGNAL * readings.shape[1]:
            continue
        moves = np.ptp(readings[rows], axis=0) > 0
        signals = readings[rows][:, moves]
        slopes = np.linalg.lstsq(wear[rows], signals)[0]
        noise = _with_rounding(_second_moments(signals - wear[rows] @ slopes), signals)
        whitener = _whitener(noise, len(signals))
        if moves.sum() >= shared.shape[1]:
            weights[regime] = 0.0
            weights[regime, moves] = whitener @ np.linalg.pinv(slopes @ whitener) @ flattening


def _neighbours(path: Floats) -> Floats:
    """For each reading, the mean of those around it, without its own noise. NaN if it is alone."""
    window = 2 * (1 + len(path) // 20) + 1
    sums = window * uniform_filter1d(path, window, axis=0, mode="constant") - path
    counts = np.round(window * uniform_filter1d(np.ones(len(path)), window, mode="constant") - 1)
    return np.asarray(sums / np.where(counts > 0, counts, np.nan)[:, None])


def _wear_directions(paths: list[Floats], most: int) -> Floats:
    """One column a channel: independent noise of variance 1, the strongest wear first, rising."""
    changes = np.vstack([np.diff(path, axis=0) for path in paths])
    if len(changes) < 2:
        raise InputError("fusing signals needs several readings of a unit. Add longer histories.")
    whitener = _whitener(
        _with_rounding(_second_moments(changes) / 2, np.vstack(paths)), len(changes)
    )
    rises = np.vstack([_rises(path) for path in paths if len(path) > 1]) @ whitener
    _, strengths, directions = np.linalg.svd(rises, full_matrices=False)
    # The largest singular value that noise alone would give, with a margin.
    noise = 1.2 * (np.sqrt(rises.shape[0]) + np.sqrt(rises.shape[1]))
    kept = directions[: np.clip(np.sum(strengths > noise), 1, most)].T
    return np.asarray(whitener @ kept * np.where((rises @ kept).sum(axis=0) < 0, -1.0, 1.0))


def _rises(path: Floats) -> Floats:
    """Each segment's mean less the mean of those before it, scaled to the noise of one reading.

    These contrasts have independent noise, and none holds the unit's own offset.
    """
    segments = np.array_split(path, min(_SEGMENTS, len(path)))
    rises, before = [], 0
    for earlier, segment in pairwise(segments):
        before += len(earlier)
        rise = _column_means(segment, np.nan) - _column_means(path[:before], np.nan)
        rises.append(np.nan_to_num(rise) / np.sqrt(1 / len(segment) + 1 / before))
    return np.array(rises)


def _index(paths: list[Floats], failed: Bools) -> Floats:
    """The combination of channels that rises most for how much it varies at failure."""
    channels = paths[0].shape[1]
    if failed.sum() < 3 * channels:
        first_alone: Floats = np.eye(channels)[0]
        return first_alone
    lives = [path for path, has_failed in zip(paths, failed, strict=True) if has_failed]
    ends = np.array([life[-1 - len(life) // 40 :].mean(axis=0) for life in lives])
    starts = np.array([life[: 1 + len(life) // 10].mean(axis=0) for life in lives])
    spread = np.cov(ends.T) + _INDEX_RIDGE * np.eye(channels)
    blend = np.linalg.solve(spread, (ends - starts).mean(axis=0))
    return np.asarray(blend / np.linalg.norm(blend))


def _column_means(table: Floats, otherwise: float = 0.0) -> Floats:
    counts = np.sum(~np.isnan(table), axis=0)
    return np.where(counts > 0, np.nansum(table, axis=0) / np.maximum(counts, 1), otherwise)


def _second_moments(table: Floats) -> Floats:
    """The mean product of each pair of columns, over the rows that have both."""
    present, filled = (~np.isnan(table)).astype(float), np.nan_to_num(table)
    return np.asarray(filled.T @ filled / np.maximum(present.T @ present, 1.0))


def _with_rounding(noise: Floats, readings: Floats) -> Floats:
    """A coarse sensor that seldom changes looks noiseless, but is off by up to half a step."""
    gaps = np.diff(np.sort(readings, axis=0), axis=0)
    steps = np.min(gaps, axis=0, where=gaps > 0, initial=np.inf)
    least = np.where(np.isfinite(steps), steps * _ROUNDING_ERROR, 0.0) ** 2
    shortfall: Floats = np.diag(np.maximum(least - np.diag(noise), 0.0))
    return noise + shortfall


def _whitener(covariance: Floats, rows: int) -> Floats:
    """A matrix that makes these columns independent, with more shrinkage for fewer `rows`."""
    scales = np.sqrt(np.diag(covariance))
    inverse_scales = np.divide(1.0, scales, out=np.zeros_like(scales), where=scales > 0)
    variances, axes = np.linalg.eigh(covariance * np.outer(inverse_scales, inverse_scales))
    shrinkage = max(len(scales) / (len(scales) + rows), 1e-3)
    variances = (1 - shrinkage) * np.maximum(variances, 0.0) + shrinkage
    return np.asarray(inverse_scales[:, None] * axes / np.sqrt(variances))
