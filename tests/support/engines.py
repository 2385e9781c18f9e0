"""Simulated engine fleets, after the damage model of Saxena et al. (2008).

In the module that is to fail, efficiency and flow each fall as exp(rate * age^power) with their own
rate and power, so no unit follows a curve of the `unit-curve` family exactly.
"""

import numpy as np
import polars as pl

from streamprog.readings.history import History

SIGNALS = tuple(f"s{number}" for number in range(1, 22))
SETTINGS = ("op1", "op2", "op3")
_OPERATING_POINTS = np.array(
    [[0, 0, 100], [10, 0.25, 100], [20, 0.7, 100], [25, 0.62, 60], [35, 0.84, 100], [42, 0.84, 100]]
)
_COARSE_STEP = 4.0
"""Two quiet sensors are rounded this coarsely, so they climb in steps. Six never move."""
_AGES = np.arange(1.0, 3000.0)


def engine_fleet(units, modes=1, regimes=1, seed=0, make=0):
    """Lives run to failure, with columns SIGNALS then SETTINGS. `make` fixes the design."""
    design = np.random.default_rng(make)
    kinds = design.permutation(len(SIGNALS))
    live, coarse = kinds < 15, kinds < 2
    effects = 0.3 * design.normal(size=(modes, 2, len(SIGNALS))) * live
    effects[1:] = 0.8 * effects[1:] + 0.4 * effects[0]
    means = design.uniform(10, 2000, (regimes, len(SIGNALS)))
    gains = design.uniform(0.6, 1.4, (regimes, len(SIGNALS)))
    generator = np.random.default_rng([make, seed])
    lives = []
    for unit in range(units):
        damage = _damage(modes, generator)
        regime = generator.integers(regimes, size=len(damage))
        signals = np.tensordot(damage, effects, 2) * gains[regime] + means[regime]
        signals += generator.normal(size=signals.shape) * live * np.where(coarse, 0.2, 1.0)
        signals[:, coarse] = _COARSE_STEP * np.round(signals[:, coarse] / _COARSE_STEP)
        settings = _OPERATING_POINTS[regime] + generator.normal(size=(len(damage), 3)) * [
            2e-3,
            3e-4,
            0,
        ]
        values = np.hstack([signals, settings])
        lives.append(History(str(unit + 1), _AGES[: len(damage)], values, float(len(damage))))
    return lives


def _damage(modes, generator):
    """Indexed [age, module, efficiency or flow], up to the failure. Later modes are slower."""
    mode = generator.integers(modes)
    rates = generator.uniform(1e-3, 3e-3, 2) * generator.uniform(0.6 if mode else 1.0, 1.0)
    powers = generator.uniform(1.4, 1.5, 2) - 0.04 * mode + generator.uniform(-0.1, 0.02)
    damage = np.zeros((len(_AGES), modes, 2)) + generator.uniform(0, 4, (modes, 2))
    damage[:, mode] += np.expm1(np.minimum(rates * _AGES[:, None] ** powers, 50))
    margin = damage[:, mode] @ [1.0, 0.55] - generator.normal(20, 0.3)
    return damage[: np.argmax(margin >= 0) + 1]


def engine_table(lives):
    """The lives as a table of readings."""
    return pl.concat(
        pl.DataFrame(life.values, schema=[*SIGNALS, *SETTINGS]).with_columns(
            unit=pl.lit(life.unit), time=life.ages
        )
        for life in lives
    )
