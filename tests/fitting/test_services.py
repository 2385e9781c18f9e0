"""Fits to serviced units, and the condition to which a limit refers."""

import numpy as np
import polars as pl
import pytest

import streamprog
from streamprog.errors import InputError, StreamprogWarning
from streamprog.fitting.training import Training
from streamprog.formats.config.spec import make_spec
from tests.support.serviced import CUT, LIMIT, WASHED, serviced_fleet

PLAIN = {"family": "adaptive-drift", "time_scale": "linear", "widen": False, "threshold": LIMIT}


@pytest.fixture(scope="module")
def cut():
    return pl.DataFrame(serviced_fleet(CUT, 60)[0])


def said(model):
    return " ".join(model.summary().split())


def test_a_plain_family_keeps_the_steps_out_of_its_drift_and_its_gate(cut):
    falling = cut.with_columns(y=100.0 - pl.col("y"))
    model = streamprog.fit(falling, **PLAIN | {"threshold": 100.0 - LIMIT})
    service = model.document.service
    assert model.parameters["mu"] == pytest.approx(0.1, rel=0.1)
    assert model.document.gate["scales"][0] < 0.5
    assert (service.step, service.every) == pytest.approx((-3.0, 25.0), rel=0.05)
    assert (service.step_sd, service.spread) == pytest.approx((0.7, 0.2), rel=0.25)
    assert service.unit_spread == 0
    assert model.new_unit_life().quantile(0.5) == pytest.approx(141.0, rel=0.07)
    assert "The RUL includes future services" in said(model)


def test_the_automatic_fit_takes_the_family_that_models_services():
    data = serviced_fleet(CUT, 8, gap=6)[0]
    model = streamprog.fit(data, threshold=LIMIT, time_scale="linear")
    assert model.family.name == "serviced-drift"
    assert model.document.fit["calibration"]["failures"] == 8


def test_a_fit_finds_what_a_wash_removes():
    data, lives = serviced_fleet(WASHED, 24, gap=3)
    model = streamprog.fit(data, **PLAIN | {"family": "serviced-drift"})
    assert model.parameters["build_up"] == pytest.approx(8.0, rel=0.25)
    assert model.parameters["build_up_time"] == pytest.approx(15.0, rel=0.25)
    assert model.new_unit_life().quantile(0.5) == pytest.approx(np.median(lives), rel=0.1)


def test_stated_keys_overrule_learnt_ones(cut):
    model = streamprog.fit(cut, **PLAIN, service={"every": 10.0})
    assert model.document.service.step == pytest.approx(3.0, rel=0.05)
    assert model.new_unit_life().quantile(0.5) == pytest.approx(78.0, rel=0.07)
    model = streamprog.fit(cut, **PLAIN, service={"future": False})
    assert "leaves out future services" in said(model)
    own = PLAIN | {"family": "serviced-drift"}
    assert streamprog.fit(cut, **own, service={"step": 2.5}).parameters["step"] == 2.5
    with pytest.raises(InputError, match="evry"):
        make_spec({"service": {"evry": 10.0}})


def test_a_model_that_cannot_include_future_services_says_so(cut):
    both = cut.with_columns(z=2 * pl.col("y"))
    choices = {"signals": ["y", "z"], "threshold": [LIMIT, 2 * LIMIT], "widen": False}
    with pytest.warns(StreamprogWarning) as caught:
        streamprog.fit(both, family="gig-drift", **choices)
    assert any("leaves out future services" in str(one.message) for one in caught)


def test_units_that_differ_in_their_intervals_are_found_to():
    data = serviced_fleet(CUT, 40, every=np.tile([15.0, 30.0], 20), spread=0.1)[0]
    service = streamprog.fit(data, **PLAIN).document.service
    assert (service.spread, service.unit_spread) == pytest.approx((0.1, 0.35), rel=0.3)


def test_direction_and_crossings_follow_the_wear_between_services():
    ages = np.arange(59.0)
    noise = np.random.default_rng(0).normal(0.0, 0.3, (8, 59))
    # It rises by 9 between services, and each takes 12 away.
    levels = ages % 10 - 2.0 * (ages // 10) + noise
    readings = pl.DataFrame(
        {"unit": np.repeat([*"abcdefgh"], 59), "time": np.tile(ages, 8), "y": levels.ravel()}
    )
    services = readings.filter(pl.col("time") % 10 == 0, pl.col("time") > 0).select(
        "unit", pl.col("time") - 0.5, event=pl.lit("serviced")
    )
    data = pl.concat([readings, services], how="diagonal").sort("unit", "time")
    ordered = data.filter(pl.col("time") < 51)
    assert Training(ordered, make_spec(None, signals="y")).keys["direction"] == ["up"]
    lives = Training(data, make_spec(None, signals="y", threshold=8.0)).histories
    assert [life.failed_at for life in lives] == pytest.approx([8.0] * 8, abs=0.6)


@pytest.fixture(scope="module")
def loaded(cut):
    """The signal reads 20 lower at the usual load than at the one for which the limit holds."""
    load = np.random.default_rng(0).choice([50.0, 100.0], cut.height, p=[0.8, 0.2])
    return cut.with_columns(load=load, y=pl.col("y") + 0.4 * (load - 100.0))


def test_a_limit_applies_at_the_reference_condition(loaded):
    model = streamprog.fit(loaded, **PLAIN, settings=["load"], reference={"load": 100.0})
    assert "levels and thresholds are at load = 100" in said(model)
    assert model.new_unit_life().quantile(0.5) == pytest.approx(141.0, rel=0.07)
    assert not model.document.fit["warnings"]


def test_settings_that_scale_the_wear_are_undone_at_the_reference(cut):
    load = np.random.default_rng(0).uniform(60.0, 100.0, cut.height)
    scaled = cut.with_columns(load=0 * pl.col("y") + load, y=(pl.col("y") + 100.0) * load / 100.0)
    spec = make_spec(None, signals="y", settings=["load"], reference={"load": 100.0}, gate=False)
    (found, *_), true = Training(scaled, spec).histories, cut.filter(unit="0")["y"].drop_nulls()
    assert found.values[:, 0] == pytest.approx(true.to_numpy() + 100.0, abs=0.3)


def test_a_limit_far_from_the_failures_is_warned_of(loaded):
    with pytest.warns(
        StreamprogWarning, match="far from the threshold of 30.*commonest.*load = 50"
    ):
        streamprog.fit(loaded, **PLAIN, settings=["load"])
