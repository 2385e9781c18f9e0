"""Rare onsets: their rate from lives seen in part, and the risk that follows from it."""

import numpy as np
import pytest

from streamprog import Fleet
from streamprog.models.rul.rul import Rul
from streamprog.signals.onset.rate import fit_onset_rate
from tests.support.unit_a import model

RATE = {"constant": 2e-4, "scale": 3000.0, "shape": 2.0, "average": 4e-4}


def hazard(ages, rate):
    return rate["constant"] * ages + (ages / rate["scale"]) ** rate["shape"]


def test_late_entry_and_censoring_give_the_true_hazard():
    draw = np.random.default_rng(0)
    entered = draw.uniform(0, 1000, 20_000)
    onsets = 2000 * ((entered / 2000) ** 3 + draw.exponential(size=len(entered))) ** (1 / 3)
    left, ended = np.minimum(onsets, entered + 200), onsets < entered + 200
    rate = dict(fit_onset_rate(entered, left, ended, np.ones(len(left), bool)))
    ages = np.array([500.0, 800.0, 1100.0])
    assert np.diff(hazard(ages, rate)) == pytest.approx(np.diff((ages / 2000) ** 3), rel=0.12)


@pytest.mark.parametrize("background", [None, 1e-4])
def test_a_healthy_units_risk_agrees_with_simulation(background):
    onset = {"rise": 1.0, "age": RATE, "level": 0.0}
    rare = model({"var_lambda": 0.04}, threshold=30.0, onset=onset, background_hazard=background)
    fleet = Fleet(rare)
    fleet.update("a", [500.0, 501.0, 502.0], {"y": [0.0] * 3})
    draw, count = np.random.default_rng(0), 2_000_000
    ages = np.linspace(502, 30_000, 100_000)
    waits = np.interp(draw.exponential(size=count), hazard(ages, RATE) - hazard(502, RATE), ages)
    second = rare.family.inner
    durations = Rul(second, second.initial_state("new unit")).quantile(draw.random(count))
    lives = np.minimum(waits - 502 + durations, draw.exponential(1 / (background or 1e-30), count))
    horizons = np.array([30.0, 60.0, 200.0, 1000.0, 3000.0])
    assert fleet["a"].rul().cdf(horizons) == pytest.approx(
        np.mean(lives[:, None] <= horizons, 0), rel=0.06
    )


def test_no_risk_falls_below_the_background_hazard():
    plain, floored = (
        model(threshold=100.0, background_hazard=h).new_unit_life() for h in (None, 1e-3)
    )
    horizons = np.geomspace(0.01, 1000.0, 60)
    expected = 1 - (1 - plain.cdf(horizons)) * np.exp(-1e-3 * horizons)
    assert floored.cdf(horizons) == pytest.approx(expected, rel=0.01)
