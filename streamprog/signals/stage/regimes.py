"""Finding operating regimes in the setting columns, and how each moves the signals."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamprog.arrays import Bools, Floats, Ints
from streamprog.errors import InputError
from streamprog.readings.history import History
from streamprog.signals.stage.schema import CONSTANT_WITHIN, Regimes

_GAP = 0.04
"""Clusters are separated by a gap of this share of a setting's range."""
_MARGIN = 0.25
"""A box reaches this share of its width beyond the settings that were seen in it; twice as
far if the signals do not respond to them, since nothing is then extrapolated."""
_MAX_REGIMES = 64
_LEAST_READINGS = 10
_LEVEL_WEIGHT = 1e-3
_READINGS_FOR_A_GAIN = 200
_NEIGHBOURS = 6
_CLEAR_SCORE, _MOST_STRETCH = 4.0, 0.6


class _Readings(NamedTuple):
    signals: Floats
    settings: Floats
    lives: Ints


class _RegimeFit(NamedTuple):
    regimes: Regimes
    cost: float
    design: Floats


def learn_regimes(
    histories: Sequence[History], signals: int, names: Sequence[str], *, proportional: bool = False
) -> Regimes:
    """Clusters of settings, a smooth response to them, both or neither: whichever BIC prefers.

    `proportional` also looks for settings that scale the wear, and not only shift it.
    """
    values = np.vstack([life.values for life in histories])
    lives = np.repeat(np.arange(len(histories)), [len(life.ages) for life in histories])
    # The change across a service is no more the settings' doing than that between two lives.
    services = np.concatenate([np.searchsorted(h.services, h.ages, "right") for h in histories])
    lives = lives * (services.max() + 1) + services
    settings = values[:, -len(names) :]
    usable = ~np.isnan(settings).any(axis=1)
    if usable.sum() < _LEAST_READINGS:
        raise InputError(
            f"regimes need at least {_LEAST_READINGS} readings with all of {', '.join(names)} "
            f"filled in; there are {usable.sum()}. Add readings, or drop those settings."
        )
    spans = np.ptp(np.quantile(settings[usable], [0.002, 0.998], axis=0, method="nearest"), axis=0)
    rows = np.flatnonzero(usable)
    clusters = _clusters(settings, rows, _GAP * np.where(spans > 0, spans, 1e-9))
    groupings = [[rows]]
    # Stray settings, such as a typing error, belong to no cluster and so widen no box.
    if sum(map(len, clusters)) >= 0.9 * len(rows):
        rows = np.sort(np.concatenate(clusters))
        groupings = [[rows], clusters] if 1 < len(clusters) <= _MAX_REGIMES else [[rows]]
    readings = _Readings(values[rows, :signals], settings[rows], lives[rows])
    candidates = [
        _fit(readings, [np.searchsorted(rows, group) for group in groups], spans, responds)
        for groups in groupings
        for responds in (False, True)
    ]
    best = min(candidates, key=lambda candidate: candidate.cost)
    return _with_proportions(best, readings) if proportional else best.regimes


def _with_proportions(fit: _RegimeFit, readings: _Readings) -> Regimes:
    """Regress again, with the product of the settings' effect and the wear that neighbours show.

    A temperature that goes as a factor of the load shows less wear at a low load. Left alone, that
    would put worn units too far from a limit that is stated for full load.
    """
    count, gains = len(fit.regimes.low), np.array(fit.regimes.gains)
    coefficients = np.vstack([fit.regimes.means, *np.array(fit.regimes.response or []).T])
    proportions = np.zeros(readings.signals.shape[1])
    for signal, column in enumerate(readings.signals.T):
        present = ~np.isnan(column)
        design, lives, column = fit.design[present], readings.lives[present], column[present]
        if len(column) < _READINGS_FOR_A_GAIN or not gains[:, signal].all():
            continue
        expected = design @ coefficients[:, signal]
        effect, wear = expected - coefficients[0, signal], column - expected
        product = effect * _neighbours_mean(wear, lives)
        rows = _changes_and_levels(np.c_[design, product / (product.std() or 1.0)], lives)
        targets, inverse = _changes_and_levels(wear, lives), np.linalg.pinv(rows.T @ rows, 1e-12)
        solution = inverse @ (rows.T @ targets)
        error = np.sqrt(2.0 * inverse[-1, -1] * np.mean((targets - rows @ solution) ** 2))
        proportion = solution[-1] / (product.std() or 1.0)
        is_modest = np.abs(proportion * effect).max() < _MOST_STRETCH
        if is_modest and abs(solution[-1]) > _CLEAR_SCORE * error:
            coefficients[:, signal] += solution[:-1]
            proportions[signal], gains[:, signal] = proportion, 1.0
    if not proportions.any():
        return fit.regimes
    found = {"means": coefficients[:count], "reference": coefficients[0], "gains": gains}
    found |= {"response": coefficients[count:].T} if fit.regimes.response else {}
    found |= {"proportions": proportions}
    return fit.regimes.model_copy(update={name: value.tolist() for name, value in found.items()})


def _neighbours_mean(values: Floats, lives: Ints) -> Floats:
    """Of the nearest readings of the same life, without the reading itself and its noise."""
    sums, counts = np.zeros((2, len(values)))
    for lag in range(1, _NEIGHBOURS + 1):
        same = lives[lag:] == lives[:-lag]
        for own, other in ((slice(lag, None), slice(-lag)), (slice(-lag), slice(lag, None))):
            sums[own] += same * values[other]
            counts[own] += same
    means: Floats = sums / np.maximum(counts, 1.0)
    return means


def _clusters(settings: Floats, rows: Ints, gaps: Floats) -> list[Ints]:
    if len(rows) < _LEAST_READINGS:
        return []
    for column, gap in enumerate(gaps):
        ordered = rows[np.argsort(settings[rows, column], kind="stable")]
        cuts = np.flatnonzero(np.diff(settings[ordered, column]) > gap) + 1
        if len(cuts):
            return [c for part in np.split(ordered, cuts) for c in _clusters(settings, part, gaps)]
    return [rows]


def _fit(readings: _Readings, groups: list[Ints], spans: Floats, responds: bool) -> _RegimeFit:
    groups = sorted(groups, key=len, reverse=True)
    labels = np.empty(len(readings.lives), dtype=np.int64)
    for label, group in enumerate(groups):
        labels[group] = label
    low, high = _boxes(readings.settings, groups, spans, _MARGIN if responds else 2 * _MARGIN)
    design = np.eye(len(groups))[labels]
    if responds:
        places = (2 * readings.settings - (low + high)[labels]) / (high - low)[labels]
        first, second = np.triu_indices(places.shape[1])
        design = np.hstack([design, places, places[:, first] * places[:, second]])
    coefficients, cost = _regress(design, len(groups), readings)
    means = coefficients[: len(groups)]
    regimes = Regimes(
        low=low.tolist(),
        high=high.tolist(),
        means=means.tolist(),
        gains=_gains(readings.signals - design @ coefficients, groups, means).tolist(),
        reference=means[0].tolist(),
        response=coefficients[len(groups) :].T.tolist() if responds else None,
    )
    return _RegimeFit(regimes, cost, design)


def _boxes(
    settings: Floats, groups: list[Ints], spans: Floats, reach: float
) -> tuple[Floats, Floats]:
    low = np.array([settings[group].min(axis=0) for group in groups])
    high = np.array([settings[group].max(axis=0) for group in groups])
    least = np.where(spans > 0, _GAP / 2 * spans, 0.01 * np.abs(high).max(axis=0) + 1e-9)
    margin = np.maximum(reach * (high - low), least)
    return low - margin, high + margin


def _regress(design: Floats, regimes: int, readings: _Readings) -> tuple[Floats, float]:
    """Coefficients, one column a signal, and the BIC of all signals together.

    The fit is to changes between a unit's successive readings, which are free of wear: a regime
    that worn units favour would otherwise be credited with their wear. The levels count just
    enough to fix what the changes leave undetermined.
    """
    coefficients = np.zeros((design.shape[1], readings.signals.shape[1]))
    cost = 0.0
    for present, columns in _by_presence(readings.signals):
        signals = readings.signals[present][:, columns]
        varying = np.ptp(signals, axis=0) > 0
        rows, targets = (
            _changes_and_levels(table, readings.lives[present])
            for table in (design[present], signals - signals[0])
        )
        solution = np.linalg.lstsq(rows.T @ rows, rows.T @ targets, rcond=1e-12)[0]
        # A signal that the settings fix exactly leaves only rounding, which must not count.
        squares = np.square(targets - rows @ solution).sum(axis=0)
        squares = np.maximum(squares, 1e-12 * np.square(targets).sum(axis=0))[varying]
        penalty = 2 * design.shape[1] * np.log(len(signals))
        cost += float(np.sum(len(signals) * np.log(squares) + penalty))
        solution[:regimes] += signals[0]
        coefficients[:, columns] = solution
    return coefficients, cost


def _by_presence(signals: Floats) -> list[tuple[Bools, list[int]]]:
    """Signals that are present in the same readings, which can share one regression."""
    groups: dict[bytes, tuple[Bools, list[int]]] = {}
    for column, present in enumerate(~np.isnan(signals.T)):
        if present.any():
            groups.setdefault(present.tobytes(), (present, []))[1].append(column)
    return list(groups.values())


def _changes_and_levels(table: Floats, lives: Ints) -> Floats:
    changes = np.diff(table, axis=0)[np.diff(lives) == 0]
    return np.concatenate([changes, np.sqrt(_LEVEL_WEIGHT) * table])


def _gains(residuals: Floats, groups: list[Ints], means: Floats) -> Floats:
    """What makes a signal vary as much in each regime as in the first."""
    gains = np.ones((len(groups), residuals.shape[1]))
    for signal, column in enumerate(residuals.T):
        spreads = [np.nanstd(column[g]) if np.isfinite(column[g]).any() else 0.0 for g in groups]
        if max(spreads) <= CONSTANT_WITHIN * np.abs(means[:, signal]).max():
            # The settings fix this signal. What is left is rounding, which would trip the gate.
            gains[:, signal] = 0.0
        elif min(spreads) > 1e-3 * max(spreads):
            enough = np.array([len(group) >= _READINGS_FOR_A_GAIN for group in groups])
            gains[enough, signal] = spreads[0] / np.array(spreads)[enough]
    return gains


def commonest_condition(regimes: Regimes) -> list[float]:
    """The settings to which a fit refers the signals unless it is told otherwise."""
    return [(low + high) / 2 for low, high in zip(regimes.low[0], regimes.high[0], strict=True)]


def at_reference(regimes: Regimes, condition: Floats) -> Regimes:
    """The same regimes, with the signals referred to these settings."""
    low, high = np.array(regimes.low), np.array(regimes.high)
    places = (2 * condition - low - high) / (high - low)
    nearest = int(np.abs(places).max(axis=1).argmin())
    place = places[nearest]
    if np.abs(place).max() > 1.0:
        ranges = ", ".join(
            f"{a:.4g} to {b:.4g}" for a, b in zip(low[nearest], high[nearest], strict=True)
        )
        raise InputError(
            "no reading was taken near the reference condition, so the signals cannot be referred "
            f"to it. The nearest regime covers {ranges}. Choose a reference within that."
        )
    levels = np.array(regimes.means[nearest])
    if regimes.response:
        first, second = np.triu_indices(len(place))
        levels += np.array(regimes.response) @ np.r_[place, place[first] * place[second]]
    gains, own = np.array(regimes.gains), np.array(regimes.gains[nearest])
    gains /= np.where(own > 0, own, 1.0)
    moved = {"reference": levels.tolist(), "gains": gains.tolist()}
    if regimes.proportions:
        stretches = 1.0 + np.array(regimes.proportions) * (levels - regimes.reference)
        moved["proportions"] = (regimes.proportions / stretches).tolist()
    return regimes.model_copy(update=moved)
