import numpy as np
import polars as pl
import pytest
from scipy.special import betainc
from surpyval.degradation import GammaProcess

import streamprog
from streamprog.models.families.gamma.steps import exceeds
from tests.support.fleets import wiener_fleet

OPTIONS = {"family": "gamma", "time_scale": "linear", "threshold": 30.0, "widen": False}


def test_with_one_rate_for_all_the_fit_and_the_life_are_surpyvals():
    rises = np.random.default_rng(0).gamma(2.0, 0.4, (20, 25))
    rises[:, 0] = 0.0
    units, times, wear = np.repeat(range(20), 25), np.tile(np.arange(25.0), 20), rises.cumsum(1)
    data = {"unit": units, "time": times, "wear": wear.ravel()}
    ours = streamprog.fit(data, **OPTIONS, gate=False, start={}, fixed={"spread": 1e-3})
    theirs = GammaProcess.fit(times, wear.ravel(), units, threshold=30.0)
    assert ours.parameters["alpha"] == pytest.approx(theirs.alpha, rel=2e-3)
    assert ours.parameters["mu"] == pytest.approx(theirs.alpha / theirs.beta, rel=2e-3)
    ages = np.array([30.0, 35.0, 40.0, 45.0])
    assert ours.new_unit_life().cdf(ages) == pytest.approx(theirs.ff(ages), abs=2e-3)


@pytest.mark.parametrize("first", [0.01, 2.0, 300.0, 500.0, 1e6])
@pytest.mark.parametrize("second", [0.5, 30.0, 399.0, 1e6])
def test_the_chance_of_a_rise_is_the_incomplete_beta_function(first, second):
    for ratio in first / second * np.array([0.01, 0.9, 1.0, 1.002, 1.1, 30.0]):
        expected = betainc(second, first, 1.0 / (1.0 + ratio))
        assert exceeds(ratio, first, second) == pytest.approx(expected, abs=2e-5)


def test_a_reading_that_does_not_rise_keeps_the_level_and_slows_the_unit():
    model = streamprog.fit(wiener_fleet(), **OPTIONS, gate=False)
    fleet = streamprog.Fleet(model)
    fleet.update(["a"] * 3, [0, 1, 2], {"wear": [0.0, 0.5, 1.0]})
    before = fleet["a"].posterior()
    fleet.update("a", 3, {"wear": 0.9})
    assert fleet["a"].posterior()["level_mean"] == 1.0
    assert fleet["a"].posterior()["drift"] < before["drift"]


def test_noisy_readings_draw_a_warning_or_a_refusal():
    with pytest.warns(streamprog.StreamprogWarning, match="do not exceed the one before"):
        streamprog.fit(wiener_fleet(noise=0.4), **OPTIONS)
    with pytest.raises(streamprog.InputError, match="adaptive-drift"):
        streamprog.fit(wiener_fleet(noise=0.4).with_columns(pl.col("wear").sin()), **OPTIONS)
