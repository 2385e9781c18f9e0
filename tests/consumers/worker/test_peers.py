"""Axle boxes that are compared within their trains, through real workers."""

import json
import signal

import polars as pl
import pytest

from streamprog.formats.tables import read_table
from tests.support.in_service import boxes, fitted
from tests.support.refits import ARCHIVE, Refitted
from tests.support.workers import Deployment, reading, wait_for

pytestmark = pytest.mark.xdist_group("broker")
RULES = 'labels = ["train"]\nalerts = [{ name = "defect", p_fail_above = 0.3, for_readings = 3 }]\n'


def test_two_workers_with_a_kill_and_a_late_work_order_equal_the_replay(broker, tmp_path):
    columns = {"signals": fitted().inputs, "labels": ["train"]}
    readings = read_table(boxes(21).filter(pl.col("train") > "T04"), **columns).readings
    readings = readings.sort("timestamp", maintain_order=True)
    half = len(readings) // 2
    with Refitted(tmp_path, broker, fitted(), RULES + ARCHIVE, partitions=4) as deployment:
        doomed, _ = deployment.spawn(), deployment.start()
        doomed.wait_until_ready()
        deployment.publish(readings[:half])
        wait_for(deployment.estimates, "the first estimates")
        doomed.end(signal.SIGKILL)
        deployment.workers.remove(doomed)
        deployment.publish(readings[half:])
        fleet, applied = deployment.assert_equals_replay(readings)
        fired = sorted(alert.id for alert in applied.alerts if alert.state == "firing")
        assert sorted(a["id"] for a in deployment.alerts() if a["state"] == "firing") == fired
        assert fired
        assert {life.finding for life in deployment.finished_lives()} == {"defect", "sound"}

        unit = fleet.units[0]
        explained = json.loads(deployment.cli("explain", "CONFIG", unit, "--json").out)
        assert explained["estimate"]["level"] == pytest.approx(
            deployment.estimates()[unit]["level"]
        )

        own = readings.filter(pl.col("unit") == unit)
        order = own.select(
            "unit", "train", pl.col("time", "timestamp") + 1, event=pl.lit("replaced")
        )[-30]
        deployment.publish(order)
        in_time = pl.concat([readings, order], how="diagonal").sort(
            "timestamp", maintain_order=True
        )
        deployment.assert_equals_replay(in_time)


def test_a_group_on_two_partitions_is_reported(broker, tmp_path, caplog):
    with Deployment(tmp_path, broker, fitted()) as deployment:
        deployment.start()
        for partition, unit in enumerate("ab"):
            values = {"vibration": 2.0, "ambient": 10.0, "speed": 120.0, "train": "T"}
            deployment.send(reading(unit, 1, 0) | {"values": values}, partition=partition)
        wait_for(lambda: "a group of peers lies on more than one partition" in caplog.text)
