"""What a service does to each family's state, and future services to its RUL."""

import numpy as np
import polars as pl
import pytest

import streamprog
from streamprog import Fleet, Model
from streamprog.models.registry import refit_family
from streamprog.readings.history import History
from tests.models import densities
from tests.models.suite import PROBABILITIES, over_examples
from tests.support.serviced import CUT, LIMIT, WASHED, serviced_fleet

SCRUBBED = CUT | {"rate": 0.6, "rate_sd": 0.04, "step": -8.0}


def serviced_drift(given, **service):
    keys = {"family": "serviced-drift", "parameters": given, "service": service or None}
    return Model({"signals": ["y"], "threshold": LIMIT, "typical_life": 130.0, **keys})


def adaptive_drift(given, **service):
    parameters = {"mu": given["rate"], "var_lambda": given["rate_sd"] ** 2}
    parameters |= {"sigma2": given["wander"] ** 2, "sigma2_eps": given["noise"] ** 2}
    service |= {"step": given["step"], "step_sd": given["step_sd"]}
    return serviced_drift(given).replace(
        family="adaptive-drift", parameters=parameters, service=service
    )


def read(fleet, ages, values):
    columns = dict(zip(fleet.model.inputs, np.reshape(values, (len(ages), -1)).T, strict=True))
    fleet.update(["a"] * len(ages), ages, columns)
    return fleet


def service(fleet, age):
    fleet.apply(pl.DataFrame({"unit": ["a"], "time": [float(age)], "event": ["serviced"]}))
    return fleet


def level_and_drift(fleet):
    return fleet.estimates(details=True).select("level", "drift").row(0)


@over_examples(limit=1)
def test_the_size_of_a_step_enters_no_drift(example):
    ages, values = example.ages[:16], example.fleet[0][0].values[:16]
    found, size = [], 3.0 * np.ptp(values[:, 0])
    for step in (-size, -2.0 * size):
        fleet = service(read(Fleet(example.model), ages[:8], values[:8]), ages[7:9].mean())
        moved = values[8:] + step * (np.arange(values.shape[1]) < example.family.channels)
        found.append(level_and_drift(read(fleet, ages[8:], moved)))
    (level, drift), (lower, same_drift) = found
    if len(example.model.signals) == 1:
        assert lower == pytest.approx(level - size, abs=0.02 * size)
    assert same_drift == pytest.approx(drift, rel=0.02)


@pytest.mark.parametrize("model", [serviced_drift(CUT), adaptive_drift(CUT)], ids=repr)
def test_the_level_takes_the_usual_step_until_a_reading_shows_the_true_one(model):
    fleet = read(Fleet(model), np.arange(1.0, 11.0), 0.1 * np.arange(1.0, 11.0))
    assert level_and_drift(service(fleet, 10.5))[0] == pytest.approx(4.0, abs=0.1)
    assert level_and_drift(read(fleet, [11.0], [5.5]))[0] == pytest.approx(5.5, abs=0.3)


@pytest.mark.parametrize("build", [serviced_drift, adaptive_drift])
def test_a_usual_step_past_the_threshold_fails_no_unit(build):
    fleet = read(Fleet(build(CUT | {"step": 40.0, "step_sd": 0.0}, every=25.0)), [1.0], [0.1])
    assert service(fleet, 2.0).estimates()["status"].item() == "degrading"


def test_likelihood_across_services_is_the_dense_normal_one():
    given = WASHED | {"step": 0.5, "step_sd": 0.2, "correlation": -0.4}
    rows = pl.DataFrame(serviced_fleet(given, 1)[0]).filter(pl.col("time") < 70)
    model, readings = serviced_drift(given), rows.drop_nulls("y")
    services = tuple(rows.filter(event="serviced")["time"])
    history = History(
        "0", readings["time"].to_numpy(), readings[["y"]].to_numpy(), services=services
    )
    states = model.family_states(streamprog.replay(rows, model).fleet.export())
    expected = densities.serviced_drift({"parameters": given}, history)
    assert len(services) > 1
    assert model.family.log_likelihood(states) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("build", "given", "every", "spread"),
    [
        (serviced_drift, CUT, 25.0, 0.2),
        (serviced_drift, CUT, 25.0, 1.0),
        (serviced_drift, WASHED, 25.0, 0.2),
        (serviced_drift, WASHED | {"rate": 0.1, "rate_sd": 0.02, "kept": 0.05}, 2.5, 0.2),
        (adaptive_drift, CUT, 25.0, 0.2),
        (adaptive_drift, SCRUBBED, 25.0, 0.2),
    ],
)
def test_intervals_with_future_services_cover_simulated_lives(build, given, every, spread):
    data, lives = serviced_fleet(given, 1500, every, spread, gap=20)
    stops = 20.0 * np.random.default_rng(1).integers(1, 7, len(lives))
    rows = pl.DataFrame(data)
    rows = rows.filter(rows["time"] <= pl.Series(stops).gather(rows["unit"].cast(int)))
    fleet = streamprog.replay(rows, build(given, every=every, spread=spread), last=True).fleet
    running = np.flatnonzero(lives > stops)
    estimates = fleet.estimates().sort(pl.col("unit").cast(int))[running]
    low, median, high = estimates.select("rul_p05", "rul_p50", "rul_p95").to_numpy().T
    left = (lives - stops)[running]
    assert 0.86 <= np.mean((low <= left) & (left <= high)) <= 0.94
    assert 0.44 <= np.mean(left <= median) <= 0.56


@pytest.mark.parametrize("build", [serviced_drift, adaptive_drift])
def test_the_time_since_the_last_service_says_when_the_next_will_end_a_life(build):
    model = build(CUT | {"change_limit": 1.0}, every=25.0, spread=0.1)
    ages = np.arange(100.0, 121.0)

    def median(serviced_at):
        fleet = service(read(Fleet(model), [1.0], [0.1]), serviced_at)
        return (
            read(fleet, ages[ages > serviced_at], 0.1 * ages[ages > serviced_at] + 15.9)["a"]
            .rul()
            .quantile(0.5)
        )

    # Both are 2 from the limit: a life of 20 by wear alone, and the next cut is very likely fatal.
    assert median(99.5) == pytest.approx(4.7, abs=1.0)
    assert median(108.5) == pytest.approx(13.7, abs=1.5)


@pytest.mark.parametrize("build", [serviced_drift, adaptive_drift])
def test_without_future_services_the_rul_is_that_of_wear_alone(build):
    ages = np.arange(1.0, 21.0)
    planned, left_alone = (build(CUT, every=25.0, future=future) for future in (True, False))
    fleet = read(Fleet(planned), ages, 0.1 * ages)
    assert fleet["a"].rul().quantile(0.5) == pytest.approx(128.0, rel=0.05)
    band = planned.family.forecast(
        planned.family_states(fleet.export())[0], np.array([90.0]), np.array(PROBABILITIES)
    )
    assert band[0, 0, 1] == pytest.approx(2.0 + 9.0 + 4 * 3.0, abs=0.5)
    fleet.adopt(left_alone)
    assert fleet["a"].rul().quantile(0.5) == pytest.approx(280.0, rel=0.02)


def test_a_unit_learns_its_own_interval():
    def median(every):
        model = adaptive_drift(CUT, every=25.0, spread=0.05, unit_spread=0.5)
        fleet = read(Fleet(model), [1.0], [0.1])
        for age in 100.0 - every * np.arange(4)[::-1]:
            service(fleet, age)
        return read(fleet, [100.5], [0.0])["a"].rul().quantile(0.5)

    assert median(10.0) == pytest.approx(30 / (0.1 + 3 / 10), rel=0.1)
    assert median(30.0) == pytest.approx(30 / (0.1 + 3 / 30), rel=0.1)


def test_a_refit_reaches_the_family_inside_future_services():
    stale = adaptive_drift(CUT | {"rate": 0.2}, every=25.0)
    fleet = streamprog.replay(serviced_fleet(CUT, 100)[0], stale, last=True).fleet
    refitted = refit_family(stale.family, stale.family_states(fleet.export()))
    assert refitted.parameters["mu"] == pytest.approx(0.1, rel=0.1)
