import json
import zlib

import polars as pl
import pytest
from kafka import TopicPartition

from streamprog.consumers.admin.publish import table_messages
from streamprog.consumers.broker.interface import Record
from streamprog.consumers.broker.producer import Producer, own_message
from streamprog.consumers.history.partition_history import open_archive, unit_history
from streamprog.evaluation.train_fleet import simulate_train_fleet
from streamprog.fitting.fit import fit_readings
from streamprog.formats.config.spec import load_spec
from tests.support.cli import run_cli
from tests.support.refits import ARCHIVE, Refitted
from tests.support.wearing import wear_model, wearing_fleet
from tests.support.workers import UNIT_A_MODEL, reading, wait_for

pytestmark = pytest.mark.xdist_group("broker")

SOON = '[[alerts]]\nname = "soon"\nrul_below = 10.0\n'
TRAINS = f"""running_when = "speed > 5"
labels = ["train", "depot"]
{ARCHIVE}
[[alerts]]
name = "this-week"
days_below = 7.0
check_every = 250.0
"""


def saved(frame, path):
    frame.write_csv(path)
    return path


def test_late_work_orders_end_as_if_delivered_in_order(tmp_path, broker):
    spec = load_spec("train-bearing").replace(widen=False)
    model = fit_readings(simulate_train_fleet(3, 90, seed=1).in_order, spec)
    trains = simulate_train_fleet(2, 70, seed=2)
    past, live = trains.split(40)
    assert {"replaced", "recalibrated", "failed"} <= set(live["event"])
    dated = past.with_columns(pl.from_epoch(pl.col("timestamp").cast(pl.Int64)))
    with Refitted(tmp_path, broker, model, TRAINS) as fleet:
        workers = fleet.start(), fleet.start()
        dated.write_parquet(tmp_path / "past.parquet")
        fleet.cli("import", "CONFIG", tmp_path / "past.parquet")
        for part in live.iter_slices(live.height // 5 + 1):
            fleet.publish(part)
            fleet.settle()
        replayed, applied = fleet.assert_equals_replay(trains.in_order)
        assert fleet.firing() == set(replayed.firing().select("unit", "rule").iter_rows())
        lives = [(*life[:3], life.failed_age) for life in fleet.finished_lives()]
        assert sorted(lives) == sorted((*life[:3], life.failed_age) for life in applied.lives)
        assert sum(worker.metric("units_rebuilt_total") for worker in workers) > len(replayed)


def test_an_import_and_then_live_readings_equal_one_replay(tmp_path, broker):
    readings = wearing_fleet(12, 200)[0]
    past, live = readings.filter(pl.col("time") <= 130), readings.filter(pl.col("time") > 130)
    with Refitted(tmp_path, broker, wear_model(), ARCHIVE + SOON) as fleet:
        fleet.cli("import", "CONFIG", saved(past, tmp_path / "past.csv"))
        fleet.publish(live)
        fleet.start()
        _, applied = fleet.assert_equals_replay(readings)
        assert len(fleet.finished_lives()) == len(applied.lives)

        resolved = {a.id for a in applied.alerts if a.state == "resolved" and a.time <= 130}
        expected = sorted((a.id, a.state) for a in applied.alerts if a.id not in resolved)
        assert len(resolved) > 10
        assert any(a.time <= 130 and a.id not in resolved for a in applied.alerts)
        assert sorted((a["id"], a["state"]) for a in fleet.alerts()) == expected

        fleet.cli("import", "CONFIG", tmp_path / "past.csv", "--wait")
        fleet.assert_equals_replay(readings)
        assert len(fleet.alerts()) == len(expected)


def test_imports_may_overlap_each_other_and_the_live_feed(tmp_path, broker):
    readings, time = wearing_fleet(12, 200)[0], pl.col("time")
    with Refitted(tmp_path, broker, wear_model(), ARCHIVE + SOON, partitions=3) as fleet:
        fleet.start()
        # This feed is keyed as librdkafka would, and one unit has yet to send anything.
        live = readings.filter(time > 120, pl.col("unit") != "u3")
        send_by_crc32(fleet, live)
        fleet.settle()
        for name, (low, high) in {"later": (50, 140), "earlier": (0, 70)}.items():
            part = saved(readings.filter(time.is_between(low, high)), tmp_path / f"{name}.csv")
            fleet.cli("import", "CONFIG", part)
        send_by_crc32(fleet, readings.filter(time > 140, unit="u3"))
        replayed, applied = fleet.assert_equals_replay(readings)
        assert fleet.firing() == set(replayed.firing().select("unit", "rule").iter_rows())
        lives = [(*life[:3], life.failed_age) for life in fleet.finished_lives()]
        assert sorted(lives) == sorted((*life[:3], life.failed_age) for life in applied.lives)


def test_an_import_follows_the_feeds_partitioner_before_any_worker_has_run(tmp_path, broker):
    readings = wearing_fleet(12, 70)[0]
    with Refitted(tmp_path, broker, wear_model(), ARCHIVE, partitions=3) as fleet:
        send_by_crc32(fleet, readings[-200:])
        fleet.cli("import", "CONFIG", saved(readings[:-200], tmp_path / "past.csv"))
        fleet.start()
        fleet.assert_equals_replay(readings)


def send_by_crc32(fleet, readings):
    fleet.send()
    with Producer(fleet.cluster) as producer:
        producer.send(
            Record(fleet.topics.readings, key, payload, zlib.crc32(key) % 3)
            for key, payload, *_ in table_messages(readings, fleet.config)
        )


@pytest.fixture(scope="module")
def unit_a(tmp_path_factory, broker):
    """Each test has units of its own on this deployment."""
    settings = f'{ARCHIVE}[[alerts]]\nname = "soon"\nrul_below = 7.0\n'
    with Refitted(tmp_path_factory.mktemp("a"), broker, UNIT_A_MODEL, settings) as fleet:
        fleet.start()
        yield fleet


def estimate(fleet, unit):
    fleet.wait_until_idle()
    return fleet.estimates()[unit]


def test_a_replacement_sent_now_leaves_the_last_reading_in_the_old_life(unit_a):
    unit_a.send(*(reading("now", time, time) for time in range(4)))
    unit_a.settle()
    unit_a.cli("event", "CONFIG", "now", "replaced")
    assert estimate(unit_a, "now")["status"] == "waiting"
    unit_a.send(reading("now", 4, 0), reading("now", 5, 1))
    before = estimate(unit_a, "now")
    unit_a.cli("rebuild", "CONFIG", "--unit", "now", "--wait")
    for found in (before, estimate(unit_a, "now")):
        assert (found["life"], found["readings"]) == (2, 2)
        assert found["rul_p50"] == pytest.approx(8.995, abs=1e-3)


def test_a_late_sensor_swap_undoes_the_failure_that_it_seemed_to_be(unit_a):
    unit_a.send(*(reading("swap", t, t + 20 * (t >= 2)) for t in range(4)))
    assert estimate(unit_a, "swap")["status"] == "failed"
    unit_a.cli("event", "CONFIG", "swap", "recalibrated", "--at", "1.5")
    assert estimate(unit_a, "swap")["rul_p50"] == pytest.approx(6.995, abs=0.02)


def test_a_rebuild_takes_in_late_readings(unit_a):
    unit_a.send(*(reading("late", time, time) for time in (0, 3, 1, 2)))
    assert estimate(unit_a, "late")["readings"] == 2
    unit_a.cli("rebuild", "CONFIG", "--unit", "late", "--wait")
    assert estimate(unit_a, "late")["readings"] == 4
    history = unit_history(unit_a.config, "late", unit_a.config.make_fleet(unit_a.promoted()))
    assert history["time"].to_list() == [0, 1, 2, 3]


def test_explain_shows_what_stood_behind_an_alert_at_the_time(unit_a):
    unit_a.send(*(reading("why", time, time) for time in (0, 1, 2, 2, 3, 4, 5)))
    unit_a.settle()
    unit_a.cli("event", "CONFIG", "why", "replaced", "--at", "2.5")
    assert estimate(unit_a, "why")["life"] == 2
    account = json.loads(unit_a.cli("explain", "CONFIG", "why", "--at", "3.2", "--json").out)
    assert account["estimate"]["life"] == 1
    assert account["estimate"]["rul_p50"] == pytest.approx(6.995, abs=1e-3)
    assert [row["outcome"] for row in account["readings"]][-2:] == ["duplicate", "accepted"]
    (rule,), (alert,) = account["rules"], account["alerts"]
    assert rule["firing"]
    assert rule["value"] == pytest.approx(6.574, abs=1e-3) == alert["value"]
    text = unit_a.cli("explain", "CONFIG", "why").out
    assert all(word in text for word in ("Posterior", "replaced", "rul_below = 7.0", alert["id"]))


def test_explain_uses_the_model_of_that_day(tmp_path, broker):
    with Refitted(tmp_path, broker, UNIT_A_MODEL, ARCHIVE, partitions=1) as fleet:
        fleet.start()
        fleet.send(reading("a", 0, 0), reading("a", 1, 1))
        fleet.settle()
        first = fleet.promoted()
        first.replace(threshold=20.0).save(tmp_path / "higher.json")
        fleet.cli("models", "promote", "CONFIG", tmp_path / "higher.json")
        fleet.wait_until_idle()
        fleet.send(reading("a", 2, 2))
        for at, threshold in (("1", 10.0), ("2", 20.0)):
            account = json.loads(fleet.cli("explain", "CONFIG", "a", "--at", at, "--json").out)
            assert account["estimate"]["threshold"] == threshold


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (("event", "knwon", "failed"), 'Did you mean "known"'),
        (("event", "known", "broke"), "is no event"),
        (("event", "known", "failed", "--at", "noon"), "neither a number"),
        (("event", "known", "failed", "--age", "3"), "--age"),
        (("event", "known", "replaced", "--age", "old"), "not an age"),
        (("rebuild", "--unit", "nobody"), "no worker has seen"),
        (("explain", "known", "--at", "-5"), "no reading so early"),
        (("explain", "known", "--at", "2026-01-01"), "have no timestamp"),
    ],
)
def test_slips_are_refused_before_anything_is_sent(unit_a, words, message):
    unit_a.send(reading("known", 0, 0))
    unit_a.settle()
    sent = unit_a.cluster.end_offsets(unit_a.topics.readings, range(2))
    result = run_cli(words[0], unit_a.path, *words[1:])
    assert (result.code, message in result.err) == (2, True), result.err
    assert unit_a.cluster.end_offsets(unit_a.topics.readings, range(2)) == sent


def test_a_senseless_request_is_set_aside(unit_a):
    request = {"control": "import", "id": "../elsewhere"}
    with Producer(unit_a.cluster) as producer:
        producer.send([own_message(unit_a.topics.readings, request, 0)])
    assert wait_for(unit_a.rejected)[0]["kind"] == "control"


def test_readings_flow_while_the_archive_is_out_of_reach(tmp_path, broker, monkeypatch):
    monkeypatch.setattr("streamprog.consumers.worker.archiver._SECONDS_BEFORE_RETRY", 0.2)
    readings = wearing_fleet(4, 60)[0]
    with Refitted(tmp_path, broker, wear_model(), ARCHIVE, partitions=1) as fleet:
        (fleet.folder / "archive").write_text("a file where the folder should be")
        worker = fleet.start()
        fleet.publish(readings)
        fleet.assert_equals_replay(readings)
        wait_for(
            lambda: worker.metric("archive_lag_messages") == readings.height, "the lag to show"
        )
        (fleet.folder / "archive").unlink()
        wait_for(lambda: worker.metric("archive_lag_messages") == 0, "the archive to catch up")
        assert open_archive(fleet.config, fleet.cluster).read(0).height == readings.height


def test_readings_that_no_worker_read_are_no_part_of_a_history(tmp_path, broker):
    latest = 'start = "latest"'
    with Refitted(tmp_path, broker, UNIT_A_MODEL, ARCHIVE, partitions=1, kafka=latest) as fleet:
        fleet.send(reading("a", 0, 0), reading("a", 1, 1))
        past = saved(pl.DataFrame({"unit": "a", "time": 0, "y": 0}), tmp_path / "past.csv")
        assert "Start a worker first" in run_cli("import", fleet.path, past).err
        fleet.start()
        fleet.settle()
        fleet.send(reading("a", 3, 3), reading("a", 2, 2))
        fleet.settle()
        wait_for(lambda: open_archive(fleet.config, fleet.cluster).end(0), "the first file")
        fleet.cli("rebuild", "CONFIG", "--unit", "a", "--wait")
        assert estimate(fleet, "a")["readings"] == 2


def test_no_unit_is_rebuilt_from_part_of_its_history_unless_that_is_accepted(
    tmp_path, broker, caplog
):
    with Refitted(tmp_path, broker, UNIT_A_MODEL, partitions=1) as fleet:
        worker = fleet.start()
        fleet.send(*(reading("a", time, time) for time in range(6)))
        fleet.settle()
        worker.stop()
        expired = {TopicPartition(fleet.topics.readings, 0): 2}
        fleet.ask(lambda admin: admin.delete_records(expired))
        assert "has no archive" in run_cli("rebuild", fleet.path, "--unit", "a").err

        fleet.path.write_text(fleet.path.read_text() + ARCHIVE)
        worker = fleet.start()
        assert "offsets 0 to 1" in run_cli("rebuild", fleet.path, "--unit", "a").err
        fleet.cli("event", "CONFIG", "a", "recalibrated", "--at", "3.5")
        wait_for(lambda: "cannot rebuild" in caplog.text, "the worker's refusal")
        assert worker.metric("units_awaiting_rebuild") == 1
        assert fleet.estimates()["a"]["readings"] == 6
        worker.stop()

        fleet.path.write_text(fleet.path.read_text() + "accept_gaps = true")
        fleet.start()
        wait_for(lambda: fleet.estimates()["a"]["readings"] == 4, "a rebuild from what is left")
