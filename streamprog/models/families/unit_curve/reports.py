"""A unit's condition, posterior moments and forecast."""

from typing import Any

import numpy as np

from streamprog.arrays import Floats
from streamprog.models.families.unit_curve.layout import STATE
from streamprog.models.families.unit_curve.population import SHIFTS, Population
from streamprog.models.families.unit_curve.posterior import COLUMN, Mixtures, moments
from streamprog.models.rul.mixture import mixture_quantiles

CONDITION_DEPTH = 5.0
_NEGLIGIBLE = 1e-12


def condition(mixture: Mixtures, population: Population) -> Floats:
    """Rows of levels, thresholds, drifts and the drifts of average units of the same age."""
    grid, modes, (indexes, thresholds, _) = population.grid, mixture.modes, population.failure
    ages, offsets = mixture.states[:, STATE.age], _offsets(population)
    slopes = grid.slope(grid.log_rates[mixture.nodes], ages[mixture.units])
    # Beyond its own life the average unit's curve means nothing, so it is held at its end.
    log_rates = population.means[:, 0]
    typical_ages = np.minimum(ages[:, None], grid.age_at(log_rates, population.curve_at_failure()))
    amplitudes = np.sum(indexes * population.means[:, population.amplitudes], axis=1)
    typical_drifts = amplitudes * grid.slope(log_rates, typical_ages)
    level = mixture.mean(mixture.components[:, COLUMN.level] + offsets[modes])
    shown = thresholds + offsets
    return np.array(
        [
            np.where(mixture.states[:, STATE.readings] > 0, level, np.nan),
            shown[0] + mixture.mean((shown - shown[0])[modes]),
            mixture.mean(mixture.components[:, COLUMN.amplitude] * slopes),
            mixture.mean(typical_drifts[mixture.units, modes]),
        ]
    )


def posterior(mixture: Mixtures, population: Population, constants: Floats) -> dict[str, Any]:
    """The moments of one unit's curve, and the probability of each mode."""
    terms, shares, channels = moments(mixture, constants), mixture.shares, population.grid.channels
    points = np.column_stack([population.grid.log_rates[mixture.nodes], terms.means])
    means = shares @ points
    variances = shares @ (points - means) ** 2
    variances[1:] += shares @ np.diagonal(terms.covariances, axis1=1, axis2=2)
    by_mode = np.bincount(mixture.modes, shares, len(population.shares))
    stretches = SHIFTS if mixture.states[0, STATE.age_unknown] else 1
    return {
        "log_rate_mean": float(means[0]),
        "log_rate_var": float(variances[0]),
        "start_mean": means[1 : 1 + channels].tolist(),
        "start_var": variances[1 : 1 + channels].tolist(),
        "amplitude_mean": means[1 + channels :].tolist(),
        "amplitude_var": variances[1 + channels :].tolist(),
        "mode_probabilities": by_mode.reshape(-1, stretches).sum(axis=1).tolist(),
    }


def forecast(
    mixture: Mixtures, population: Population, horizons: Floats, probabilities: Floats
) -> Floats:
    """Quantiles of one unit's index, indexed [horizon, probability]."""
    grid, kept = population.grid, mixture.shares > _NEGLIGIBLE
    rows, ahead = mixture.components[kept].T, np.asarray(horizons, dtype=np.float64)[:, None]
    rises = grid.curve(grid.log_rates[mixture.nodes[kept]], mixture.states[0, STATE.age] + ahead)
    rises -= rows[COLUMN.curve]
    levels = rows[COLUMN.level] + _offsets(population)[mixture.modes[kept]]
    means = levels + rises * rows[COLUMN.amplitude]
    variances = rows[COLUMN.level_variance] + grid.wander * ahead * rows[COLUMN.wander]
    variances += rises * (2 * rows[COLUMN.covariance] + rises * rows[COLUMN.amplitude_variance])
    spreads = np.sqrt(np.maximum(variances, 1e-200))
    return mixture_quantiles(mixture.shares[kept], means, spreads, np.inf, probabilities)


def _offsets(population: Population) -> Floats:
    """What puts every mode's threshold at 1. A single channel is shown as it is."""
    thresholds = population.failure.levels
    return 1.0 - thresholds if population.grid.channels > 1 else np.zeros(len(thresholds))
