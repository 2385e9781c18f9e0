from datetime import UTC, datetime

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from streamprog import Fleet
from streamprog.evaluation.train_fleet import FIRST_DAY, simulate_train_fleet
from streamprog.readings import order
from streamprog.readings.frame import CONTROL, OFFSET
from streamprog.readings.order import REBUILD, joined
from tests.support.wearing import wear_model, wearing_fleet


def arrived(*parts):
    return joined(parts).with_columns(pl.int_range(pl.len()).alias(OFFSET))


def in_effect(rows, imported, model=None):
    return order.in_effect(rows, imported, Fleet(model or wear_model()).late_rows)


def rows(*times, **columns):
    return pl.DataFrame({"unit": "a", "time": pl.Series(times, dtype=pl.Float64), **columns})


def assert_same_outcome(found, expected, model=None):
    fleets = [Fleet(model or wear_model()) for _ in range(2)]
    lives = [
        sorted((*life[:3], life.failed_age) for life in fleet.apply(history).lives)
        for fleet, history in zip(fleets, (found, expected), strict=True)
    ]
    assert lives[0] == lives[1]
    assert_frame_equal(*(fleet.estimates().sort("unit") for fleet in fleets))


def test_late_readings_stay_late_until_something_calls_for_a_rebuild():
    request = pl.DataFrame({"unit": "a", CONTROL: REBUILD})
    history = arrived(rows(1, 3, 2, wear=1.0), request, rows(5, 4, wear=1.0))
    assert in_effect(history[:3], [])["time"].to_list() == [1, 3, 2]
    assert in_effect(history, [])["time"].to_list() == [1, 2, 3, 5, 4]


@pytest.mark.parametrize("spans", [[(50, 140), (0, 70)], [(0, 200)], [(0, 60), (0, 125)]])
def test_imports_join_the_live_feed_in_any_order_and_overlap(spans):
    readings, time = wearing_fleet(12, 200)[0], pl.col("time")
    live = arrived(readings.filter(time > 120))
    imports = [(readings.filter(time.is_between(*span)), live.height // 2) for span in spans]
    assert_same_outcome(in_effect(live, imports), readings)


@pytest.mark.parametrize("seed", range(3))
def test_a_train_fleet_as_delivered_equals_it_in_order(seed):
    trains = simulate_train_fleet(2, 90, seed)
    model = wear_model().replace(signals=["dBn"], threshold=1e3, running_when="speed > 5")
    imported = trains.in_order.filter(pl.col("timestamp") < FIRST_DAY + 50 * 86400)
    live = arrived(trains.split(30)[1])
    assert_same_outcome(in_effect(arrived(trains.delivered), [], model), trains.in_order, model)
    assert_same_outcome(
        in_effect(live, [(imported, live.height // 2)], model), trains.in_order, model
    )


def test_work_orders_on_a_calendar_clock_find_their_place():
    first = datetime(2026, 1, 1, tzinfo=UTC).timestamp()
    hours = wearing_fleet(3, 130)[0].with_columns(arrives=pl.col("time"))
    dated = hours.with_columns(time=pl.lit(None, float), timestamp=first + 3600 * pl.col("time"))
    late = dated.sort(pl.col("arrives") + 9 * pl.col("event").is_not_null(), maintain_order=True)
    assert_same_outcome(in_effect(arrived(late), []), dated)


def test_lives_whose_clocks_restart_are_not_mixed_up():
    restart = rows(4, event="replaced", clock_restarts=True)
    first, second = rows(0, 1, 2, 3, wear=[0.0, 1, 2, 3]), rows(0, 1, 2, wear=[0.0, 0.2, 5.4])
    swap = rows(1.5, event="recalibrated")
    found = in_effect(arrived(first, restart, second, swap), [])
    assert_same_outcome(found, arrived(first, restart, second[:2], swap, second[2:]))
