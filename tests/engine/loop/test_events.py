import pytest
from polars.testing import assert_frame_equal

from streamprog import Fleet, InputError
from streamprog.engine.histories import histories
from streamprog.engine.loop.preprocessor import Preprocessor
from tests.support.unit_a import (
    READINGS,
    RUL,
    counted,
    estimate,
    feed,
    fleet_with,
    frame,
    model,
    quantiles,
)

LEARNING = {"var_lambda": 0.1, "time_scale": "power", "theta": 1.2}


def test_a_replacement_is_a_new_life_and_resolves_alerts():
    fleet = Fleet(model(), [{"name": "soon", "rul_below": 7.0}])
    (fired,) = feed(fleet, READINGS)
    (resolved,) = fleet.event("a", 4, "replaced")
    assert (resolved.id, resolved.state, fleet["a"].status) == (fired.id, "resolved", "waiting")
    feed(fleet, [(4, 0), (5, 1)])
    assert quantiles(fleet) == pytest.approx([8.515, 8.995, 9.502], abs=2e-3)
    assert (fleet["a"].life, fleet["a"].age) == (2, 1)


@pytest.mark.parametrize("kind", ["installed", "replaced", "recalibrated", "failed", "retired"])
def test_a_repeated_event_changes_nothing(kind):
    once, twice = Fleet(model(LEARNING)), Fleet(model(LEARNING))
    once.apply(frame(*READINGS, (4, kind), (5, 1), (6, 2)))
    twice.apply(frame(*READINGS, (4, kind), (4, kind), (5, 1), (4, kind), (6, 2)))
    assert_frame_equal(twice.estimates(), once.estimates())
    assert twice.marked() == []


def test_an_odometer_with_an_installed_event_changes_no_estimate():
    fleet = Fleet(model(LEARNING))
    fleet.event("a", 250_000, "installed")
    feed(fleet, [(250_000 + time, y) for time, y in READINGS])
    assert (fleet["a"].life, quantiles(fleet)) == (1, quantiles(fleet_with(of=model(LEARNING))))


def test_a_part_may_be_installed_with_an_age():
    fleet = Fleet(model(LEARNING))
    fleet.event("a", 1000, "installed", age=2)
    feed(fleet, [(1000, 2), (1001, 3)])
    assert quantiles(fleet) == quantiles(fleet_with(READINGS[2:], model(LEARNING)))


def test_a_clock_may_restart_with_every_life():
    fleet = fleet_with()
    for life in (2, 3):
        fleet.event("a", 3, "replaced", clock_restarts=True)
        feed(fleet, READINGS[:2])
        fleet.event("a", 3, "replaced", clock_restarts=True)
        feed(fleet, READINGS[2:])
        assert (fleet["a"].life, quantiles(fleet)) == (life, RUL)


@pytest.mark.parametrize("step", [-2, 2])
def test_a_swapped_sensor_carries_the_wear_on(step):
    fleet = fleet_with(READINGS[:2])
    fleet.event("a", 2, "recalibrated")
    feed(fleet, [(2, 2 + step), (3, 3 + step)])
    assert (quantiles(fleet), estimate(fleet)["level"]) == (RUL, 3)


def test_cleared_withdraws_a_failure_for_good():
    fleet = fleet_with()
    for kind, status in [("failed", "failed"), ("cleared", "degrading"), ("failed", "degrading")]:
        fleet.event("a", 3, kind)
        assert fleet["a"].status == status
    assert quantiles(fleet) == RUL


def test_a_failure_at_the_time_of_a_replacement_is_the_old_lifes():
    fleet = Fleet(model())
    lives = fleet.apply(
        frame(*READINGS, (4, "failed"), (4, "replaced"), (4, "failed"), (4, 0))
    ).lives
    assert [(life.life, life.cause, life.failed_age) for life in lives] == [(1, "failed", 4)]
    assert fleet["a"].status == "degrading"


def test_a_retired_unit_is_not_revived_by_a_redelivery():
    fleet = Fleet(model())
    history = frame((0, "installed"), *READINGS, (4, "retired"), (5, 5))
    lives = [life.cause for _ in range(2) for life in fleet.apply(history).lives]
    assert (lives, len(fleet), "a" in fleet, fleet.retired()) == (["retired"], 0, False, ["a"])
    fleet.event("a", 9, "installed")
    assert fleet["a"].life == 2


def test_a_late_event_takes_effect_at_once_and_a_rebuild_makes_it_exact():
    rules = [{"name": "soon", "rul_below": 7.0}]
    fleet, in_order = Fleet(model(), rules), frame(*READINGS, (4, "replaced"), (4, 2), (5, 3))
    fleet.apply(frame(*READINGS, (4, 2), (5, 3), (4, "replaced")))
    assert (fleet["a"].life, fleet.marked()) == (2, ["a"])
    rebuilt = fleet.blank()
    rebuilt.apply(in_order)
    events = fleet.replace_units(rebuilt)
    assert [(event.state, event.life) for event in events] == [("firing", 2)]
    assert (quantiles(fleet), fleet.marked()) == (RUL, [])
    assert fleet.replace_units(rebuilt) == []


def test_a_work_order_with_only_a_date_is_placed_by_the_rate_of_usage():
    fleet = Fleet(model())
    fleet.update("a", [0, 1, 2, 3], {"y": [0, 1, 2, 3]}, timestamps=[0, 60, 120, 180])
    for _ in range(2):
        fleet.event("a", None, "replaced", timestamp=150)
    assert (fleet["a"].life, fleet["a"].age) == (2, pytest.approx(0.5, abs=0.01))


def test_histories_split_lives_and_know_their_failures():
    rows = frame(*READINGS, (3, 3), (3.5, "failed"), (3.7, 9), (4, "replaced"), (4, 0), (5, 1))
    first, second = histories(rows, Preprocessor(["y"]))
    assert (first.ages.tolist(), first.failed_at) == ([0, 1, 2, 3], 3.5)
    assert (second.life, second.values.tolist(), second.failed_at) == (2, [[0], [1]], None)
    assert histories(rows, Preprocessor(["y"]), run_to_failure=True)[1].failed_at == 1
    assert (
        histories(frame(*READINGS, (4, "failed"), (5, "cleared")), Preprocessor(["y"]))[0].failed_at
        is None
    )


@pytest.mark.parametrize(
    ("kind", "details", "cause"),
    [
        ("replace", {}, 'mean "replaced"'),
        ("failed", {"age": 1}, "only"),
        ("installed", {"age": -1}, "age"),
    ],
)
def test_a_bad_event_is_refused(kind, details, cause):
    fleet = fleet_with()
    with pytest.raises(InputError, match=cause):
        fleet.event("a", 4, kind, **details)
    assert (quantiles(fleet), counted(fleet)) == (RUL, {"accepted": 4})
