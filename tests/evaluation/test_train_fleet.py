import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy import stats

import streamprog
from streamprog import Fleet, StreamprogWarning
from streamprog.evaluation.train_fleet import simulate_train_fleet


@pytest.fixture(scope="module")
def model():
    history = simulate_train_fleet(10, 100, seed=7).in_order
    return streamprog.fit(history, spec="train-bearing")


@pytest.fixture(scope="module")
def lasers(data):
    readings = pl.read_csv(data / "laser" / "laser.csv", schema_overrides={"time": pl.Float64})
    readings = readings.rename({readings.columns[2]: "y"})
    return readings, streamprog.fit(readings, family="gig-drift", threshold=10.0, widen=False)


def coverage(fleet, model):
    some = np.random.default_rng(0).random(len(fleet.in_order)) < 0.02
    return fleet.coverage(Fleet(model).apply(fleet.in_order, estimates=some).estimates)


def with_event(readings, time, kind):
    events = readings.select(pl.col("unit").unique(maintain_order=True), time=time)
    return pl.concat([events.with_columns(event=pl.lit(kind)), readings], how="diagonal")


def test_intervals_cover_the_simulated_truth(model):
    assert 0.85 <= coverage(simulate_train_fleet(40, 90, seed=8), model) <= 0.95


def test_late_work_orders_and_repeats_leave_the_same_estimates(model):
    fleet = simulate_train_fleet(2, 70, seed=9)
    delivered = streamprog.replay(fleet.delivered, model, order="arrival", last=True)
    in_order = streamprog.replay(fleet.in_order, model, last=True)
    assert all(delivered.fleet.counts[kind] for kind in ("duplicate", "outlier", "idle"))
    assert_frame_equal(delivered.estimates, in_order.estimates, check_row_order=False)


@pytest.mark.filterwarnings("ignore::streamprog.StreamprogWarning")
def test_four_failed_bearings_give_a_usable_model():
    history = simulate_train_fleet(2, 120, seed=10).in_order
    first_lives = history.filter(
        (pl.col("event") == "replaced").fill_null(False).cum_sum().over("unit") == 0
    )
    failed = first_lives.filter(event="failed")["unit"][:4].to_list()
    small = streamprog.fit(first_lives.filter(pl.col("unit").is_in(failed)), spec="train-bearing")
    assert coverage(simulate_train_fleet(10, 90, seed=11), small) >= 0.75


def test_an_odometer_needs_its_installed_event(lasers):
    readings, model = lasers
    offset = readings.with_columns(pl.col("time") + 50_000)
    moved = streamprog.replay(with_event(offset, 50_000.0, "installed"), model).estimates
    expected = streamprog.replay(readings, model).estimates
    assert_frame_equal(moved.drop_nulls("level").drop("time"), expected.drop("time"))
    with pytest.warns(StreamprogWarning, match="odometer"):
        streamprog.replay(offset, model)


def test_a_swapped_sensor_costs_only_the_increment_that_it_hides(lasers):
    readings, model = lasers
    readings = readings.filter(pl.col("time") <= 1000)

    def last(rows):
        return streamprog.replay(rows, model, last=True).estimates.select("level", "rul_p50")

    def shifted(step):
        return readings.with_columns(pl.col("y") + step * (pl.col("time") == 1000))

    down, up = (last(with_event(shifted(step), 1000.0, "recalibrated")) for step in (-2, 2))
    assert_frame_equal(down, up)
    # The estimates are those of a sound sensor that had read the guessed level.
    missed = last(readings)["level"] - up["level"]
    by_row = pl.col("unit").replace_strict(readings["unit"].unique(maintain_order=True), missed)
    assert_frame_equal(up, last(shifted(-by_row)))
    # The hidden step of 250 h is guessed from three earlier ones, each with this variance.
    variance = model.parameters["kappa"] ** 2 * model.parameters["alpha"] * 250.0
    assert (missed**2).sum() / (variance * (1 + 1 / 3)) < stats.chi2.ppf(0.95, len(missed))
