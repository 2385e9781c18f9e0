"""Settings that arrive apart from the signals."""

import random

import polars as pl
import pytest

from streamprog import Fleet
from tests.support.unit_a import estimate, model

REGIMES = {
    "low": [[0.0, 0.0], [50.0, 0.0]],
    "high": [[20.0, 9.0], [90.0, 9.0]],
    "means": [[0.0], [20.0]],
    "gains": [[1.0], [1.0]],
    "reference": [0.0],
    "response": [[0.0] * 5],
}
"""At high speed the sensor reads 20 more, which is past the threshold."""
RULES = [
    {"name": "soon", "rul_below": 5.0, "for_readings": 2},
    {"name": "seldom", "rul_below": 5.0, "check_every": 3.0},
    {"name": "failed", "on": "failure"},
]
SCHEMA = {"unit": str, "time": float, "y": float, "speed": float, "load": float, "event": str}
COMPARED = ("life", "time", "age", "status", "level", "rul_p05", "rul_p50", "readings", "held")


def staged(**keys):
    stage = {"settings": ["speed", "load"], "regimes": REGIMES}
    return model({"var_lambda": 0.25}, stage=stage, **keys)


def reading(time, wear, speed):
    return {"time": time, "y": wear + 20.0 * (speed > 30), "speed": speed, "load": 4.0}


def played(rows, of=None, restart_each=False):
    fleet, alerts = Fleet(of or staged(), RULES), []
    frame = pl.DataFrame([{"unit": "a"} | row for row in rows], SCHEMA)
    for part in frame.iter_slices(1 if restart_each else len(frame)):
        alerts += [(a.rule, a.state, a.time, a.value) for a in fleet.apply(part).alerts]
        states, fleet = fleet.export(), fleet.blank()
        fleet.restore(states)
    return {name: estimate(fleet)[name] for name in COMPARED}, alerts


@pytest.mark.parametrize("gate", [False, True])
@pytest.mark.parametrize("seed", range(8))
def test_tags_of_one_time_equal_the_whole_reading_in_any_order(seed, gate):
    draw = random.Random(seed)
    # The last two come after a gap so long that the first of them is held.
    times = [*range(20), 5000, 5001]
    whole = [reading(t, n % 12 * 0.8, draw.choice([10.0, 80.0])) for n, t in enumerate(times)]
    whole.insert(12, {"time": 11.5, "event": "replaced"})
    apart = [
        {"time": row["time"], tag: row[tag]}
        for row in whole
        for tag in draw.sample(sorted(row.keys() - {"time"}), len(row) - 1)
    ]
    expected = played(whole, staged(gate=gate))
    assert expected[0]["readings"] == 10
    assert {"soon", "seldom"} <= {rule for rule, *_ in expected[1]}
    assert played(apart, staged(gate=gate), restart_each=seed % 2) == expected


@pytest.mark.parametrize("restart_each", [False, True])
def test_a_setting_holds_until_it_changes_and_across_a_replacement(restart_each):
    speeds = [10.0, 10.0, 80.0, 80.0, 80.0, 10.0, 80.0, 80.0]
    whole = [reading(time, time % 4, speed) for time, speed in enumerate(speeds)]
    apart = [{"time": -1.0, "load": 4.0}]
    for row, before in zip(whole, [None, *speeds], strict=False):
        if row["speed"] != before:
            apart.append({"time": row["time"] - 0.3, "speed": row["speed"]})
        apart.append({"time": row["time"], "y": row["y"]})
    event = {"time": 3.5, "event": "replaced"}
    whole, apart = (sorted([*rows, event], key=lambda row: row["time"]) for rows in (whole, apart))
    assert played(whole)[0]["level"] == 3.0
    assert played(apart, restart_each=restart_each) == played(whole)


def test_a_reading_whose_own_setting_was_lost_does_not_borrow_the_one_before():
    whole = [reading(0, 0, 10.0), reading(1, 1, 10.0), reading(2, 2, 80.0) | {"speed": None}]
    apart = [
        {"time": row["time"], tag: row[tag]} for row in whole for tag in ("speed", "load", "y")
    ]
    assert played(apart) == played(whole)
    assert played(apart)[0]["level"] == 1.0


def test_a_setting_of_a_later_time_is_not_used():
    rows = [{"time": 5.0, "speed": 10.0, "load": 4.0}, {"time": 1.0, "y": 21.0}]
    assert played(rows)[0]["status"] == "waiting"
