"""What a group's units share at one time is taken out of each."""

import numpy as np
import polars as pl
import pytest

import streamprog
from streamprog import Fleet
from streamprog.engine.peer_history import rows_to_replay_alone
from tests.support.unit_a import model

MODEL = model(
    {"sigma2_eps": 0.0}, threshold=1e6, stage={"peers": "train", "peer_rules": {"centre": [0.0]}}
)


def rounds(values, train="T"):
    """`values` has a row for each time and a column for each unit."""
    times, units = np.indices(values.shape).reshape(2, -1)
    return pl.DataFrame(
        {
            "unit": [f"{train}{n}" for n in units],
            "time": times + 1.0,
            "y": values.ravel(),
            "train": train,
        }
    )


def levels(readings):
    estimates = Fleet(MODEL).apply(readings, estimates=True).estimates
    return (
        estimates.pivot("unit", index="time", values="level", sort_columns=True)
        .drop("time")
        .to_numpy()
    )


def test_the_weather_is_taken_out_and_two_faulty_members_do_not_hide():
    draw = np.random.default_rng(0)
    own = draw.normal(0, 0.1, (200, 8)) + draw.normal(0, 1, 8)
    own[150:, :2] += np.linspace(0, 20, 50)[:, None]
    found = levels(rounds(own + draw.normal(0, 10, (200, 1))))
    errors = found - own[: len(found)]
    assert np.abs(errors[30:] - errors[30:150].mean()).max() < 0.4


def test_a_group_does_not_drift_under_one_sided_spikes():
    draw = np.random.default_rng(1)
    found = levels(rounds(draw.normal(0, 0.1, (3000, 8)) + 2.0 * (draw.random((3000, 8)) < 0.04)))
    assert np.median(found[-500:]) == pytest.approx(np.median(found[50:550]), abs=0.02)


def test_a_unit_with_too_few_peers_is_judged_alone():
    values = np.random.default_rng(2).normal(0, 1, (20, 3))
    assert levels(rounds(values)) == pytest.approx(values)


def test_results_depend_on_no_batch_size_or_restart(tmp_path):
    draw = np.random.default_rng(3)
    readings = pl.concat([rounds(draw.normal(0, 1, (40, 6)), train) for train in "AB"]).sort("time")
    readings = readings.filter(draw.random(len(readings)) > 0.1)
    whole, fleet = Fleet(MODEL), Fleet(MODEL)
    whole.apply(readings)
    for part in readings.iter_slices(7):
        fleet.apply(part)
        fleet.save(tmp_path / "fleet")
        fleet = Fleet.load(tmp_path / "fleet")
    assert fleet.estimates().sort("unit").equals(whole.estimates().sort("unit"))


def test_a_table_sorted_by_unit_gives_what_the_feed_would():
    readings = rounds(np.random.default_rng(4).normal(0, 1, (30, 6)))
    fed, by_unit = (
        streamprog.replay(rows, MODEL, last=True).estimates.sort("unit")
        for rows in (readings, readings.sort("unit", "time"))
    )
    assert by_unit.equals(fed)


@pytest.mark.parametrize("window", [None, 2.0])
def test_a_units_rows_replayed_alone_give_what_it_had_among_its_peers(window):
    readings = rounds(np.random.default_rng(5).normal(0, 1, (20, 6)))
    together, alone = (Fleet(MODEL, reorder_window=window) for _ in range(2))
    together.apply(readings)
    alone.apply(rows_to_replay_alone(together, "T2", readings))
    assert alone.estimates().equals(together.estimates(units=["T2"]))


def test_river_predicts_with_the_peers_that_it_learns_with():
    draw, estimator = np.random.default_rng(6), streamprog.RulEstimator(MODEL)
    for row in rounds(draw.normal(0, 0.1, (5, 6)) + draw.normal(0, 1e4, (5, 1))).to_dicts():
        predicted = estimator.predict_one(row)
        estimator.learn_one(row)
        if row["time"] > 2:
            assert predicted == estimator.fleet[row["unit"]].rul().quantile(0.5)


def test_a_unit_with_no_group_draws_a_warning():
    with pytest.warns(streamprog.StreamprogWarning, match='has no "train"'):
        Fleet(MODEL).update("a", 1.0, {"y": 0.0})


def test_the_fit_warns_when_peers_wear_together():
    wear = np.arange(40.0)[:, None] + np.random.default_rng(5).normal(0, 0.3, (40, 6))
    with pytest.warns(streamprog.StreamprogWarning, match="wear together"):
        streamprog.fit(
            rounds(wear), signals="y", threshold=100.0, peers="train", family="adaptive-drift",
            time_scale="linear", widen=False,
        )  # fmt: skip
