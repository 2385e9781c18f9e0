"""Events that come late, bear only a date, or meet held readings."""

from datetime import UTC, datetime, timedelta

import pytest

from streamprog import Fleet, StreamprogWarning
from tests.engine.loop.test_gate import STEADY, gated
from tests.support.unit_a import READINGS, RUL, estimate, feed, fleet_with, model, quantiles


def hour(count):
    return datetime(2026, 3, 1, tzinfo=UTC) + timedelta(hours=count)


def dated_fleet():
    fleet = Fleet(model())
    fleet.update("a", [0, 1, 2, 3], {"y": [0, 1, 2, 3]}, timestamps=[0, 60, 120, 180])
    return fleet


@pytest.mark.parametrize("kinds", [("failed", "replaced"), ("replaced", "failed")])
def test_two_work_orders_of_one_date_both_count(kinds):
    fleet = dated_fleet()
    for time, kind in enumerate(kinds * 2, start=4):
        fleet.event("a", None, kind, timestamp=150)
        fleet.update("a", time, {"y": 0.0}, timestamps=50 * time)
    assert (fleet["a"].life, fleet["a"].status) == (2, "degrading")


def test_a_work_order_older_than_the_last_one_marks_the_unit():
    fleet = dated_fleet()
    fleet.event("a", None, "cleared", timestamp=200)
    assert fleet.marked() == []
    fleet.event("a", None, "replaced", timestamp=150)
    assert fleet.marked() == ["a"]


def test_a_repeated_work_order_changes_nothing_though_readings_bear_no_date():
    fleet = fleet_with()
    for time in (4, 5):
        fleet.event("a", None, "replaced", timestamp=hour(0))
        feed(fleet, [(time, time - 4)])
    assert (fleet["a"].life, estimate(fleet)["readings"]) == (2, 2)


def test_dated_events_before_the_first_reading_do_not_silence_later_ones():
    fleet = Fleet(model())
    for kind in ("recalibrated", "cleared"):
        fleet.event("a", hour(0), kind)
    feed(fleet, READINGS[:2])
    fleet.event("a", 2, "recalibrated")
    feed(fleet, [(2, 4), (3, 5)])
    assert quantiles(fleet) == RUL
    fleet.event("a", 4, "failed")
    assert fleet["a"].status == "failed"


def test_a_calendar_never_restarts():
    fleet = fleet_with([(hour(time), y) for time, y in READINGS])
    for time in (4, 5):
        fleet.event("a", hour(4), "replaced", clock_restarts=True)
        feed(fleet, [(hour(time), time - 4)])
    assert (fleet["a"].life, fleet["a"].age, estimate(fleet)["readings"]) == (2, 1, 2)


def test_an_event_on_the_wrong_kind_of_clock_draws_a_warning():
    fleet = fleet_with([(hour(time), y) for time, y in READINGS])
    with pytest.warns(StreamprogWarning, match="same kind of time"):
        fleet.event("a", 4, "replaced")


def test_a_wrong_year_is_held_even_as_a_second_reading():
    fleet = fleet_with([(hour(time), y) for time, y in [(0, 0), (6e5, 1), *READINGS[1:]]])
    assert quantiles(fleet) == RUL


def test_a_held_step_at_the_time_of_a_sensor_swap_is_not_taken_for_wear():
    fleet = gated([*STEADY, (21, 5.1)])
    fleet.event("a", 21, "recalibrated")
    feed(fleet, [(22, 5.2), (23, 5.3)])
    assert estimate(fleet)["level"] == pytest.approx(2.3)


def test_an_event_that_drops_a_reading_after_a_long_gap_marks_the_unit():
    fleet = fleet_with([*READINGS, (5000, 0)])
    fleet.event("a", 4000, "replaced")
    assert fleet.marked() == ["a"]


def test_a_replacement_that_a_failure_has_overtaken_marks_the_unit():
    fleet = fleet_with()
    fleet.event("a", 10, "failed")
    fleet.event("a", 5, "replaced")
    assert fleet.marked() == ["a"]


def test_a_reading_a_failure_and_a_replacement_at_one_time_are_in_order():
    fleet = fleet_with()
    for kind in ("failed", "replaced"):
        fleet.event("a", 3, kind)
    assert (fleet["a"].life, fleet.marked()) == (2, [])


def test_a_failure_at_the_time_of_a_restart_is_the_old_lifes():
    fleet = fleet_with()
    fleet.event("a", 4, "replaced", clock_restarts=True)
    fleet.event("a", 4, "failed")
    feed(fleet, READINGS)
    assert (quantiles(fleet), fleet.marked()) == (RUL, ["a"])


def test_a_failure_that_comes_before_any_reading_keeps_its_age():
    fleet = Fleet(model())
    fleet.event("a", 4, "failed")
    feed(fleet, READINGS)
    assert estimate(fleet)["failed_age"] == 4
