"""Two simple predictors that a model must beat: age alone, and a straight line."""

from collections.abc import Sequence

import numpy as np
import polars as pl
from scipy.special import log_ndtr, ndtri_exp

from streamprog.arrays import Floats
from streamprog.fitting.calibration import PROBABILITIES, QUANTILE_COLUMNS
from streamprog.fitting.paths import ChannelPath, paths_of
from streamprog.fitting.training import Training
from streamprog.readings.history import History
from streamprog.signals.onset.onset import Lifetime

BASELINES = {"age_alone": True, "straight_line": False}
"""By name, whether each gives intervals."""

_COLUMNS = [*QUANTILE_COLUMNS, "rul_capped_mean"]
_EQUAL_CHANCES = (np.arange(50) + 0.5) / 50


def baselines(
    predictions: pl.DataFrame, training: Training, test: pl.DataFrame, horizon: float
) -> pl.DataFrame:
    """A column for each baseline, with what it says at each of the model's `predictions`."""
    ages, law = predictions["age"].to_numpy(), training.lifetime
    capped = np.minimum(age_alone(law, ages, _EQUAL_CHANCES), horizon).mean(axis=1)
    thresholds = training.threshold.levels
    line = straight_line(predictions, training.lives_in(test), training.histories, thresholds)
    matrices = {
        "age_alone": [age_alone(law, ages, PROBABILITIES), capped],
        "straight_line": [*[line] * len(PROBABILITIES), np.minimum(line, horizon)],
    }
    return pl.DataFrame(
        pl.DataFrame(np.column_stack(parts), schema=_COLUMNS, orient="row").to_struct(name)
        for name, parts in matrices.items()
    )


def as_predictions(rows: pl.DataFrame, baseline: str) -> pl.DataFrame:
    """`rows` with a baseline's predictions in place of the model's."""
    return rows.drop(_COLUMNS).unnest(baseline)


def age_alone(law: Lifetime, ages: Floats, probabilities: Floats) -> Floats:
    """Quantiles of the life left at each age, one row an age, if lives are lognormal."""
    with np.errstate(divide="ignore"):
        log_surviving = log_ndtr(-np.log(ages / law.median) / law.spread)
    scores = -ndtri_exp(log_surviving[:, None] + np.log1p(-probabilities))
    left: Floats = law.median * np.exp(law.spread * scores) - ages[:, None]
    return np.maximum(left, 0.0)


def straight_line(
    predictions: pl.DataFrame,
    tested: Sequence[History],
    trained: Sequence[History],
    thresholds: Sequence[float],
) -> Floats:
    """When the least-squares line through a life's readings so far first reaches a threshold.

    Until a life has two readings, it takes the usual slope of the `trained` ones.
    """
    usual = [
        float(np.median([path.slope for path in paths_of(trained, channel)]))
        for channel in range(len(thresholds))
    ]
    lives = {(life.unit, life.life): life for life in tested}
    ages, ruls = predictions["age"].to_numpy(), np.full(predictions.height, np.inf)
    groups = predictions.with_row_index().group_by("unit", "life").agg("index")
    for unit, life, rows in groups.iter_rows():
        for channel, threshold in enumerate(thresholds if (unit, life) in lives else ()):
            path = ChannelPath.of(lives[unit, life], channel)
            if path.ages.size:
                crossings = _crossings(path, ages[rows], threshold, usual[channel])
                ruls[rows] = np.minimum(ruls[rows], crossings)
    return ruls


def _crossings(path: ChannelPath, now: Floats, threshold: float, usual_slope: float) -> Floats:
    ages, levels = path.ages - path.ages[0], path.levels - path.levels[0]
    count = np.maximum(np.searchsorted(path.ages, now, side="right"), 1)
    age, level, square, product = (
        np.cumsum(terms)[count - 1] / count for terms in (ages, levels, ages**2, ages * levels)
    )
    with np.errstate(all="ignore"):
        slope = np.where(count > 1, (product - age * level) / (square - age**2), usual_slope)
        distance = threshold - path.levels[0] - level - slope * (now - path.ages[0] - age)
        return np.where(distance <= 0, 0.0, np.where(slope > 0, distance / slope, np.inf))
