import math
from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from streamprog import Fleet, InputError, StreamprogWarning
from streamprog.engine.model import Model
from streamprog.formats.stored.state_record import encode_states
from tests.support.unit_a import (
    READINGS,
    RUL,
    counted,
    estimate,
    feed,
    fleet_with,
    model,
    quantiles,
    two_channel_model,
)
from tests.support.workers import UNIT_A_MODEL


def test_estimates_have_the_promised_columns():
    estimates = fleet_with().estimates(horizon=7.0)
    assert " ".join(estimates.columns) == (
        "unit life time status channel level rul_p05 rul_p50 rul_p95 rul_capped_mean p_fail "
        "p_ever_fails held model"
    )
    assert estimates.row(0)[:6] == ("a", 1, 3.0, "degrading", "y", 3.0)
    assert estimates["p_fail"][0] == pytest.approx(0.5075, abs=2e-3)
    assert Fleet(model()).estimates().schema == estimates.schema


def test_a_falling_signal_is_read_like_a_rising_one():
    fleet = fleet_with([(0, 20), (1, 19), (2, 18), (3, 17)], model(direction="down"))
    assert quantiles(fleet) == RUL
    assert [estimate(fleet)[key] for key in ("level", "threshold")] == [17, 10]
    assert estimate(fleet)["drift"] == pytest.approx(-1)


def test_equal_and_backward_times_leave_the_posterior_unchanged():
    fleet = fleet_with([*READINGS, (3, 3), (3, 3.4), (2.5, 2.5)])
    assert quantiles(fleet) == RUL
    assert counted(fleet) == {"accepted": 4, "duplicate": 1, "conflict": 1, "late": 1}


@pytest.mark.parametrize("hole", [math.nan, None, math.inf, -1e300])
def test_a_missing_value_is_skipped(hole):
    fleet = fleet_with([(0, 0), (1, 1), (2, hole), (3, 3)])
    assert quantiles(fleet) == RUL
    assert counted(fleet) == {"accepted": 3, "missing": 1}


def test_a_unit_with_no_usable_reading_waits():
    fleet = fleet_with([(0, None)])
    assert (fleet["a"].status, quantiles(fleet)) == ("waiting", [None] * 3)
    with pytest.raises(InputError, match="no usable reading"):
        fleet["a"].rul()


def test_a_unit_past_its_threshold_stays_failed():
    fleet = fleet_with()
    for reading in [(4, 10.5), (5, 9.8)]:
        feed(fleet, [reading])
        assert (fleet["a"].status, quantiles(fleet)) == ("failed", [0, 0, 0])
        assert fleet["a"].rul().quantile(0.95) == 0


def test_an_absurd_time_is_held_and_dropped_when_the_clock_goes_on():
    fleet = fleet_with([*READINGS[:3], (3e9, 2.5)])
    assert [estimate(fleet)[key] for key in ("held", "time")] == [1, 2]
    feed(fleet, READINGS[3:])
    assert quantiles(fleet) == RUL
    assert counted(fleet) == {"accepted": 4, "outlier": 1}


def test_a_real_long_gap_is_confirmed_by_the_next_reading():
    fleet = fleet_with([*READINGS, (5000, 4), (5000, 4), (5001, 5)])
    assert counted(fleet) == {"accepted": 6, "duplicate": 1}
    assert estimate(fleet)["held"] == 0


@pytest.mark.parametrize("gate", [False, True])
def test_signals_of_one_time_may_come_in_separate_readings(gate):
    together, apart = Fleet(two_channel_model(gate=gate)), Fleet(two_channel_model(gate=gate))
    for time in range(1, 20):
        y, z = time + 0.05 * math.sin(time), 0.5 * time + 9 * (time == 12)
        together.update("a", time, {"y": y, "z": z})
        apart.update("a", time, {"z": z})
        apart.update("a", time, {"y": y})
        assert_frame_equal(apart.estimates(), together.estimates())
    apart.update("a", 19, {"z": 1.0})
    assert apart.counts["conflict"] == 1


def test_an_idle_unit_neither_ages_nor_heals():
    fleet = Fleet(model(), running_when="speed > 5")
    times, levels = [0, 1, 2, 3, 4, 9, 10], [0, 1, 2, 0.1, 0.1, 0.1, 3]
    fleet.update("a", times[:6], {"y": levels[:6], "speed": [9, 9, 9, 0, 0, 0]})
    assert [estimate(fleet)[key] for key in ("idle", "age", "level")] == [True, 2, 2]
    fleet.update("a", 10, {"y": 3, "speed": 9})
    assert quantiles(fleet) == RUL
    assert (fleet["a"].age, counted(fleet)) == (3, {"accepted": 4, "idle": 3})


def test_timestamps_as_the_clock_count_hours_from_the_first_reading():
    start = datetime(2026, 3, 1, tzinfo=UTC)
    fleet = fleet_with([(start + timedelta(hours=time), y) for time, y in READINGS])
    row = fleet.estimates().row(0, named=True)
    assert quantiles(fleet) == RUL
    assert row["time"] == start + timedelta(hours=3)
    assert abs(row["due_p50"] - start - timedelta(hours=9.995)) < timedelta(seconds=10)


def test_due_dates_follow_the_rate_of_usage():
    fleet, days = Fleet(model()), np.array([0, 2, 4, 6]) * 86400.0
    fleet.update("a", [0, 1, 2, 3], {"y": [0, 1, 2, 3]}, timestamps=days)
    assert estimate(fleet)["due_p50"] / 86400 == pytest.approx(6 + 2 * 6.995, rel=0.03)


def test_an_age_far_outside_the_fit_draws_one_warning():
    fleet = Fleet(model(age_range=[0, 10]))
    with pytest.warns(StreamprogWarning, match="odometer") as caught:
        feed(fleet, [(90_000 + time, y) for time, y in READINGS])
        feed(fleet, [(90_004, 4)])
    assert len(caught) == 1


def test_a_reorder_window_puts_readings_back_in_order():
    fleet = fleet_with([(0, 0), (2, 2), (1, 1), (3, 3), (5, 5)], reorder_window=2)
    assert quantiles(fleet) == RUL
    assert (counted(fleet), estimate(fleet)["held"]) == ({"accepted": 4}, 1)
    fleet.event("a", 5, "failed")
    assert (counted(fleet), estimate(fleet)["held"]) == ({"accepted": 5}, 0)


@pytest.mark.parametrize("column", [list, tuple, np.array, pl.Series, pd.Series])
def test_columns_may_be_of_any_usual_kind(column):
    fleet = Fleet(model())
    fleet.update(column([7] * 4), column([0, 1, 2, 3]), {"y": column([0.0, 1.0, 2.0, 3.0])})
    fleet.update(column(["007"]), column([0]), {"y": column([0.0])})
    assert (fleet.units, quantiles(fleet, 7)) == (["7", "007"], RUL)


def test_any_text_is_a_name():
    names = ["a\0b", "a", "\0", "轴承", "x" * 256, *map(str, range(3000))]
    fleet = Fleet(model())
    for time in (0, 1):
        fleet.update(names, [time] * len(names), {"y": [time] * len(names)})
    assert fleet.units == names
    assert counted(fleet) == {"accepted": 2 * len(names)}


@pytest.mark.parametrize(
    ("units", "times", "values", "cause"),
    [
        (["a", "a"], [4, math.nan], {"y": [4, 5]}, "position 1: the time"),
        (["a", "a"], [4, 5], {"y": [4]}, "equal length"),
        (["a", "a"], [4, 5], {"y": [4, "five"]}, "must hold numbers"),
        (["a", None], [4, 5], {"y": [4, 5]}, "no unit"),
        (["a", ""], [4, 5], {"y": [4, 5]}, "1 to 256 bytes"),
        (["a"], [4], {"Y": [4]}, 'Did you mean "Y"'),
        (["a"], [4], [4], "must map names"),
        (pd.Series(["a", None], dtype="string"), [4, 5], {"y": [4, 5]}, "no unit"),
        ([["a", "b"]], [4], {"y": [4]}, "text or a number"),
        (iter("aa"), [4, 5], {"y": [4, 5]}, "text or a number"),
        (["a"], np.array([4], "timedelta64[h]"), {"y": [4]}, "durations"),
        (["a"], pl.Series([timedelta(hours=4)]), {"y": [4]}, "durations"),
    ],
)
def test_bad_columns_are_refused_whole(units, times, values, cause):
    fleet = fleet_with()
    with pytest.raises(InputError, match=cause):
        fleet.update(units, times, values)
    assert (quantiles(fleet), counted(fleet)) == (RUL, {"accepted": 4})


def test_a_failure_that_rested_on_half_a_reading_is_undone_with_it():
    fleet, times = Fleet(two_channel_model(gate=True)), np.arange(1.0, 13.0)
    fleet.update("a", times, {"y": np.where(times > 10, 500.0, times), "z": times / 2})
    fleet.update("a", 13, {"z": 6.5})
    fleet.update("a", 13, {"y": 13.0})
    assert (fleet["a"].status, estimate(fleet)["failed_age"]) == ("degrading", None)


def test_half_a_reading_outlasts_forgetting_every_other_unit():
    fleet, together = Fleet(two_channel_model()), Fleet(two_channel_model())
    together.update("a", [1, 2], {"y": [1, 2], "z": [0.5, 1]})
    fleet.update(["b", "a", "a"], [1, 1, 2], {"y": [1, 1, 2], "z": [0.5, 0.5, None]})
    fleet.forget(["b"])
    fleet.update(["c", "a"], [1, 2], {"z": [0.5, 1]})
    assert fleet["a"].posterior() == together["a"].posterior()


def test_a_parked_unit_is_seen_while_its_odometer_stands():
    fleet = fleet_with(running_when="speed > 5")
    fleet.take_changed()
    fleet.update("a", 3, {"y": 0.1, "speed": 0})
    assert (estimate(fleet)["idle"], fleet.take_changed(), quantiles(fleet)) == (True, ["a"], RUL)


def test_single_readings_draw_warnings_too():
    fleet = fleet_with(of=model(age_range=[0, 2]))
    with pytest.warns(StreamprogWarning, match="odometer"):
        fleet.update("a", 5, {"y": 5.0})


@pytest.mark.parametrize(
    "stamps",
    [
        [None, *(datetime(1970, 1, day) for day in (2, 3, 4))],
        [None, "1970-01-02", "1970-01-03T00:00:00Z", "1970-01-04T01:00:00+01:00"],
        pd.Series(pd.to_datetime([None, 1, 2, 3], unit="D", utc=True)).dt.tz_convert("Etc/GMT-9"),
        pl.Series([None, "1970-01-02", "1970-01-03", "1970-01-04"]),
    ],
)
def test_timestamps_may_have_holes_zones_or_be_text(stamps):
    fleet = Fleet(model())
    fleet.update("a", [0, 1, 2, 3], {"y": [0, 1, 2, 3]}, timestamps=stamps)
    assert estimate(fleet)["timestamp"] == 3 * 86400


def test_a_frame_of_values_may_have_events_and_labels_with_holes():
    fleet = fleet_with(labels=["depot"])
    rows = {"y": [0.0, 1.0], "event": ["replaced", None], "depot": ["North", None]}
    fleet.update("a", [4, 5], pd.DataFrame(rows).convert_dtypes())
    assert [estimate(fleet)[key] for key in ("life", "level", "depot")] == [2, 1, "North"]


def test_one_time_may_serve_many_units_and_a_pandas_row_is_a_reading():
    fleet = Fleet(model())
    fleet.update(["a", "b"], 1.0, {"y": [1, 2]})
    fleet.update("c", 1.0, pd.Series({"y": 3.0}))
    assert fleet.estimates().select("time", "level").rows() == [(1, 1), (1, 2), (1, 3)]


def test_a_full_reorder_window_of_many_signals_fits_in_a_kafka_record():
    signals = [f"s{number}" for number in range(64)]
    stage = {"fuse": "mean", "fusion": {"centre": [0.0] * 64, "precision": np.eye(64).tolist()}}
    fleet = Fleet(Model(UNIT_A_MODEL | {"signals": signals, "stage": stage}), reorder_window=1e9)
    values = -np.random.default_rng(0).random((1200, 64)) * 1e-30
    fleet.apply(
        pl.DataFrame(values, signals).with_columns(unit=pl.lit("a"), time=pl.int_range(1200))
    )
    (record,) = encode_states(fleet.export())
    assert len(record) < 900_000
    assert fleet.estimates(details=True).select(pl.col("readings") + pl.col("held")).item() == 1200
