import math
import subprocess
import time

import polars as pl
import pytest

from streamprog.engine.model import Model
from streamprog.serving.metrics import label_names
from streamprog.serving.process_metrics import COUNTERS, GAUGES
from tests.support.serving import HOSTILE, Served, event, fetch, program, wear
from tests.support.workers import UNIT_A_MODEL


def test_unit_series_hold_the_estimate():
    with Served(labels=["depot"]) as served:
        served.feed(wear("a", 3, depot="north"))
        rul = served.series("unit_rul", "percentile")
        assert rul == pytest.approx({"5": 6.574, "50": 6.995, "95": 7.444}, rel=5e-3)
        assert served.series("unit_level", "fleet", "unit", "depot") == {("pumps", "a", "north"): 3}
        assert served.series("unit_status", "status") == {"degrading": 1}
        assert served.total("unit_failure_probability") < 1e-6
        assert served.series("readings_total", "result")["accepted"] == 4


def test_fleet_series_count_every_unit_whatever_the_cap():
    with Served(http={"max_units": 0}, rules=()) as served:
        served.feed(wear("new", 1), wear("worn", 7), wear("dead", 11), event("box", 0, "installed"))
        counts = {"failed": 1, "degrading": 2, "healthy": 0, "waiting": 1}
        assert served.series("units", "status") == counts
        assert served.total("expected_failures") == pytest.approx(1.0)
        buckets = served.series("fleet_rul_bucket", "le")
        assert [buckets[le] for le in ("0.0", "2.0", "5.0", "10.0", "+Inf")] == [1, 1, 2, 3, 3]
        assert served.series("unit_rul") == {}


def test_the_cap_keeps_the_most_urgent_and_every_unit_with_an_alert():
    held = {"name": "odd", "on": "held"}
    with Served(http={"max_units": 2}, rules=[held]) as served:
        far_ahead = pl.DataFrame({"unit": "u2", "time": [1e12], "y": [3.0]})
        served.feed(*(wear(f"u{level}", level) for level in range(1, 7)), far_ahead)
        assert set(served.series("unit_level", "unit")) == {"u6", "u5", "u2"}
        assert served.series("unit_alert", "unit", "rule") == {("u2", "odd"): 1}
        shown = [served.total(f"units_{name}") for name in ("cap", "exported", "omitted")]
        assert shown == [2, 3, 3]


def test_alerting_units_have_a_cap_too_and_those_beyond_it_are_counted():
    with Served(http={"max_units": 1, "max_alerting_units": 2}) as served:
        served.feed(wear("calm", 1), wear("worst", 9), *(wear(f"u{n}", 8) for n in range(5)))
        assert len(served.series("unit_alert", "unit")) == 3
        assert "worst" in served.series("unit_level", "unit")
        assert served.total("units_alerting_omitted") == 3
        assert "histogram" not in fetch(f"{served.url}/metrics").text


def test_old_series_are_not_served_for_ever():
    """Retire a, move b to another worker, and leave c silent."""
    with Served() as old, Served() as new:
        moving = old.fleet.blank()
        moving.apply(wear("b", 8))
        old.view.load(moving, partition=1)
        old.view.metrics.set("lag_messages", 5, partition=1)
        old.feed(wear("a", 8), wear("c", 3, timestamp=time.time() - 7200))
        assert set(old.series("unit_alert", "unit")) == {"a", "b"}

        old.feed(event("a", 9, "retired"))
        old.view.unload(1)
        new.view.load(moving, partition=1)

        text = fetch(f"{old.url}/metrics").text
        assert not any(label in text for label in ('unit="a"', 'unit="b"', 'partition="1"'))
        assert new.series("unit_alert", "unit") == {"b": 1}
        assert new.series("partition_owned", "partition") == {"1": 1}
        assert 7200 <= old.series("unit_last_reading_age_seconds", "unit")["c"] < 7800
        assert old.series("unit_silent", "unit") == {"c": 1}


def test_a_parked_or_failed_unit_is_not_silent_and_a_calm_one_beyond_the_cap_is():
    long_ago = time.time() - 7200
    with Served(running_when="speed > 5", http={"max_units": 1}, rules=()) as served:
        parking = {"unit": "parked", "time": [3.0], "speed": 0.0, "timestamp": long_ago + 1}
        served.feed(
            wear("parked", 3, speed=80.0, timestamp=long_ago),
            pl.DataFrame(parking),
            wear("failed", 11, speed=80.0, timestamp=long_ago),
            wear("mute", 1, speed=80.0, timestamp=long_ago),
        )
        assert served.series("unit_silent", "unit") == {"mute": 1}
        assert (served.total("units_silent"), served.total("units_idle")) == (1, 1)


def test_a_new_model_does_not_pass_for_a_new_reading():
    with Served() as served:
        served.fleet.apply(wear("a", 3))
        served.view.load(served.fleet, seen={"a": time.time() - 7200})
        parameters = UNIT_A_MODEL["parameters"] | {"mu": 2.0}
        served.fleet.adopt(Model(UNIT_A_MODEL | {"parameters": parameters}))
        served.view.load(served.fleet)
        served.view.update(served.fleet, ["a"])
        assert served.series("unit_silent", "unit") == {"a": 1}
        assert served.series("model_units", "version") == {served.fleet.model.version: 1}

        served.feed(wear("a", 4))
        assert served.series("unit_silent") == {}


def test_a_unit_that_may_never_fail_has_an_infinite_quantile():
    parameters = UNIT_A_MODEL["parameters"] | {"mu": -0.001}
    with Served(UNIT_A_MODEL | {"parameters": parameters, "threshold": 5.0}) as served:
        served.feed(wear("a", 0))
        assert served.series("unit_rul", "percentile")["50"] == math.inf


def test_promtool_accepts_every_metric_and_names_come_back_whole():
    names = [HOSTILE, 'a\\b"\nstreamprog_ready 0', "軸受 1"]
    with Served(labels=["Depot Name", "instance"]) as served:
        labels = {"Depot Name": HOSTILE, "instance": "x", "timestamp": 1e9}
        served.feed(*(wear(name, 8, **labels) for name in names))
        for counter in COUNTERS:
            served.view.metrics.add(counter, 0)
        for gauge in GAUGES:
            served.view.metrics.set(gauge, 1)
        found = served.series("unit_level", "unit", "depot_name", "label_instance")
        assert set(found) == {(name, HOSTILE, "x") for name in names}
        check = [program("promtool"), "check", "metrics"]
        text = fetch(f"{served.url}/metrics").text
        done = subprocess.run(check, input=text, capture_output=True, text=True)
        assert (done.returncode, done.stdout + done.stderr) == (0, "")


def test_label_names_are_valid_and_distinct():
    columns = ["trainId", "train id", "__name__", "2nd", "車両", "job"]
    assert label_names(["container"]) == {"container": "label_container"}
    wanted = ["train_id", "label_train_id", "name", "label_2nd", "label_", "label_job"]
    assert list(label_names(columns).values()) == wanted
