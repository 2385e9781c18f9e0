"""Learning how attributes shift a unit's prior, from the likelihood of each life's final state.

Effects have a normal prior whose width the data choose, so a rare value borrows from the fleet.
Attributes that explain too little get no effect at all.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy.interpolate import CubicSpline

from streamprog.arrays import Floats
from streamprog.engine.fleet import Fleet
from streamprog.engine.model import Model
from streamprog.engine.state.layout import HEADER
from streamprog.models.attributes import AttributeEffects, Effect
from streamprog.models.families.lifetime.family import AgeOnly
from streamprog.models.families.lifetime.fit import WatchedLives
from streamprog.models.families.two_stage.family import TwoStage
from streamprog.readings.history import History
from streamprog.readings.order import by_the_clock
from streamprog.readings.values import FIRST_TEXT_CODE, attribute_code

_SHIFTS = np.linspace(-2.0, 2.0, 21)
_SPREADS = (1.0, 0.75, 0.55, 0.38, 0.22)
_WIDTHS = (0.05, 0.15, 0.4, 1.0)
_LEAST_EVIDENCE = 1.5
"""The log of the Bayes factor by which effects must beat the fleet's prior."""
_MOST_LIVES, _MOST_VALUES = 3000, 100
_VALUES_OF_A_CATEGORY = 8
"""Numbers with no more distinct values may also be codes, such as a depot's."""
_LIVES_OF_A_COMMON_VALUE = 5
_LARGEST_LOSS = 100.0


class _Design(NamedTuple):
    """One attribute's columns in the regression, and the Effect that their coefficients make."""

    columns: Floats
    effect: Callable[[Floats], Effect]


def with_attribute_effects(model: Model, readings: pl.DataFrame, lives: Sequence[History]) -> Model:
    if isinstance(model.family, AgeOnly):
        return _with_effects_on_lives(model, readings, lives)
    fleet, family, names = Fleet(model), model.family, model.preprocessor.attributes
    ended = fleet.apply(by_the_clock(readings)[0] if model.preprocessor.peers else readings).lives
    rows = np.vstack([*(life.states.rows for life in ended), fleet.export(fleet.units).rows])
    rows = rows[np.isfinite(rows[:, HEADER.fed_age])]
    rows = rows[np.lexsort(rows[:, [HEADER.fed_age, HEADER.readings]].T)]
    rows = rows[:: 1 + len(rows) // _MOST_LIVES]
    codes, states = rows[:, model.layout.attributes], rows[:, model.layout.family]
    designs = {name: _design(codes[:, k], readings[name]) for k, name in enumerate(names)}

    def curves(likelihood: Callable[[float], Floats]) -> Floats:
        return np.array([likelihood(float(np.exp(shift))) for shift in _SHIFTS])

    rates = [
        curves(lambda rate, spread=spread: family.shifted(rate, spread, 1.0).log_likelihood(states))  # type: ignore[misc]
        for spread in _SPREADS
    ]
    rate, narrowed = _effects(designs, rates)
    onset: dict[str, Effect] = {}
    if isinstance(family, TwoStage):
        onset, _ = _effects(designs, [curves(lambda age: family.onset_log_likelihood(states, age))])
    effects = AttributeEffects(rate=rate, spread=_SPREADS[narrowed], onset=onset)
    return model.replace(attribute_effects=effects.model_dump(exclude_defaults=True) or None)


def _with_effects_on_lives(model: Model, readings: pl.DataFrame, lives: Sequence[History]) -> Model:
    """For `lifetime`, whose evidence is how each life ended. No state holds that."""
    names, exposure = model.preprocessor.attributes, WatchedLives(lives)
    codes = np.array([life.attributes for life in lives])

    def likelihood(shifts: float | Floats, spread: float) -> Floats:
        own = model.family.shifted(1.0, spread, 1.0).parameters
        return exposure.log_likelihood(own | {"scale": own["scale"] / np.exp(shifts)})

    designs = {name: _design(codes[:, k], readings[name]) for k, name in enumerate(names)}
    # Far from its maximum a Weibull's log-likelihood falls too steeply for a spline to follow.
    curves = [np.array([likelihood(x, spread) for x in _SHIFTS]) for spread in _SPREADS]
    rate, _ = _effects(designs, [np.maximum(c, c.max(axis=0) - _LARGEST_LOSS) for c in curves])
    if not rate:
        return model
    shifts = AttributeEffects(rate=rate, spread=1.0).shifts(names, codes)[0]
    spread = max(np.geomspace(0.1, 1.0, 120), key=lambda one: likelihood(shifts, one).sum())
    effects = AttributeEffects(rate=rate, spread=min(spread, 1.0))
    return model.replace(attribute_effects=effects.model_dump(exclude_defaults=True))


def _design(codes: Floats, written: pl.Series) -> _Design:
    texts = {
        attribute_code(text): text.strip()
        for text in written.cast(pl.String).drop_nulls().unique().sort()
    }
    is_number = np.abs(codes) < FIRST_TEXT_CODE
    numbers = codes[is_number]
    distinct = len(np.unique(numbers))
    is_value = ~np.isnan(codes) & ~(is_number & (distinct > _VALUES_OF_A_CATEGORY))
    values, counts = np.unique(codes[is_value], return_counts=True)
    commonest = np.argsort(-counts, kind="stable")[:_MOST_VALUES]
    values, counts = values[commonest], counts[commonest]
    columns = [codes == value for value in values]
    if distinct > 2:
        centre, scale = numbers.mean(), numbers.std()
        columns += [is_number, np.where(is_number, (codes - centre) / scale, 0.0)]

    def effect(weights: Floats) -> Effect:
        shifts = {texts[value]: float(w) for value, w in zip(values, weights, strict=False)}
        rare = tuple(texts[value] for value in values[counts < _LIVES_OF_A_COMMON_VALUE])
        if distinct <= 2:
            return Effect(values=shifts, rare=rare)
        slope, limits = weights[-1] / scale, (float(numbers.min()), float(numbers.max()))
        intercept = weights[-2] - slope * centre
        return Effect(values=shifts, intercept=intercept, slope=slope, range=limits)

    return _Design(np.array(columns, float).reshape(-1, len(codes)).T, effect)


def _effects(
    designs: dict[str, _Design], curves: Sequence[Floats]
) -> tuple[dict[str, Effect], int]:
    """The effects of the attributes that earn them, and which of the `curves` suits those best.

    A curve has each life's log-likelihood at each of `_SHIFTS`; the first is the fleet's own.
    """
    usable = np.isfinite(curves).all(axis=(0, 1))
    splines = [CubicSpline(_SHIFTS, curve[:, usable]) for curve in curves]
    # Without attributes, a narrower spread or a common shift must get no credit for them.
    best = max(
        _regression(np.ones((usable.sum(), 1)), s, w)[0] for s in splines for w in (1e-3, 0.1)
    )
    chosen: list[str] = []
    weights, which = np.empty(0), 0
    while rest := [name for name in designs if name not in chosen and designs[name].columns.size]:
        tries = [
            (*_regression(matrix, spline, width), name, index)
            for name in rest
            for matrix in [np.hstack([designs[one].columns[usable] for one in (*chosen, name)])]
            for index, spline in enumerate(splines)
            for width in _WIDTHS
        ]
        evidence, found, name, index = max(tries, key=lambda one: one[0])
        if evidence < best + _LEAST_EVIDENCE:
            break
        best, weights, which = evidence, found, index
        chosen.append(name)
    ends = np.cumsum([designs[name].columns.shape[1] for name in chosen])
    parts = np.split(weights, ends[:-1]) if chosen else []
    return {
        name: designs[name].effect(part) for name, part in zip(chosen, parts, strict=True)
    }, which


def _regression(matrix: Floats, spline: CubicSpline, width: float) -> tuple[float, Floats]:
    """Laplace's log evidence, and the coefficients at the mode."""
    lives = np.arange(len(matrix))

    def at(weights: Floats) -> tuple[float, Floats, Floats]:
        shifts = np.clip(matrix @ weights, _SHIFTS[0], _SHIFTS[-1])
        piece = np.clip(np.searchsorted(_SHIFTS, shifts) - 1, 0, len(_SHIFTS) - 2)
        (cube, square, line, level), x = spline.c[:, piece, lives], shifts - _SHIFTS[piece]
        value = np.sum(level + x * (line + x * (square + x * cube)))
        slope = matrix.T @ (line + x * (2 * square + 3 * x * cube)) - weights / width**2
        bend = np.maximum(-2 * square - 6 * x * cube, 0.0)
        precision = (matrix.T * bend) @ matrix + np.eye(len(weights)) / width**2
        return float(value - 0.5 * weights @ weights / width**2), slope, precision

    weights = np.zeros(matrix.shape[1])
    value, slope, precision = at(weights)
    step = np.linalg.solve(precision, slope)
    for _ in range(60):
        if step @ slope < 1e-5:
            break
        if (reached := at(weights + step))[0] > value:
            weights, (value, slope, precision) = weights + step, reached
            step = np.linalg.solve(precision, slope)
        else:
            step /= 2
    return value - 0.5 * float(np.linalg.slogdet(precision * width**2)[1]), weights
