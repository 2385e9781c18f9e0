import io
import json
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from itertools import islice
from threading import Event

import polars as pl
import pytest

from streamprog import Fleet
from streamprog.consumers.admin.publish import publish, table_messages
from streamprog.consumers.history.partition_history import open_archive
from streamprog.consumers.history.placement import Placement
from streamprog.consumers.refit.job import RefitJob
from streamprog.consumers.registry.registry import Registry
from streamprog.consumers.worker.archiver import Archiver
from streamprog.consumers.worker.rebuild import Rebuild
from streamprog.readings.frame import OFFSET
from tests.support.cli import run_cli
from tests.support.refits import ARCHIVE, Refitted
from tests.support.wearing import wear_model, wearing_fleet
from tests.support.workers import QUICK_CLIENT, wait_for

pytestmark = pytest.mark.xdist_group("broker")

STALE = wear_model(mu=0.3, sigma2=0.03)
NOISY = wear_model(sigma2_eps=0.01)
SOON = '[[alerts]]\nname = "soon"\nrul_below = 10.0\n'
SETTINGS = f"{ARCHIVE}{SOON}[refit]\nfolds = 2\n"


def history(units=24, steps=120, **options):
    return wearing_fleet(units, steps, noise_sd=0.1, **options)[0]


@contextmanager
def feeding(deployment, readings, seconds):
    """Publish beside the block, spread over about that long."""
    config = deployment.config
    batches = publish(config, table_messages(readings, config), rate=readings.height / seconds)
    with ThreadPoolExecutor(1) as feeder:
        fed = feeder.submit(list, batches)
        yield
        fed.result()


def start_job(deployment, *flags):
    command = [sys.executable, "-m", "streamprog", "refit", deployment.path, *flags]
    job = subprocess.Popen(command, stderr=subprocess.PIPE, text=True)
    deployment.enter_context(job)
    deployment.callback(job.kill)
    return job


def versions(deployment):
    return pl.read_csv(io.StringIO(deployment.cli("models", "list", "CONFIG").out))


def test_refits_and_rollbacks_equal_a_fresh_replay_under_load_and_kills(tmp_path, broker):
    readings = history(steps=240)
    parts = list(readings.iter_slices(readings.height // 4 + 1))
    with Refitted(tmp_path, broker, STALE, SETTINGS, partitions=4) as fleet:
        victim, _ = fleet.spawn(), fleet.start()
        fleet.publish(parts[0])
        wait_for(lambda: victim.samples("lag_messages"), "both workers to own partitions")
        fleet.settle()

        with feeding(fleet, parts[1], seconds=3):
            assert "It is promoted" in fleet.cli("refit", "CONFIG", "--once").out
        quick = fleet.promoted()
        assert quick.structure == STALE.structure
        fleet.assert_equals_replay(pl.concat(parts[:2]))

        with feeding(fleet, parts[2], seconds=8):
            job = start_job(fleet, "--once", "--full")
            # Between storing its candidate and promoting it, or just after.
            wait_for(lambda: len(fleet.version_log().versions) == 3, "the job's candidate")
            job.kill()
            job.wait()
            if fleet.promoted().version == quick.version:
                assert "It is promoted" in fleet.cli("refit", "CONFIG", "--once", "--full").out
            victim.end(signal.SIGKILL)
        assert fleet.promoted().structure != quick.structure
        fleet.assert_equals_replay(pl.concat(parts[:3]))

        with feeding(fleet, parts[3], seconds=2):
            fleet.cli("models", "rollback", "CONFIG")
            fleet.start()
        replayed, applied = fleet.assert_equals_replay(readings)
        assert replayed.model.version == quick.version
        assert fleet.firing() == set(replayed.firing().select("unit", "rule").iter_rows())
        lives = fleet.finished_lives()
        assert {life.states.structure for life in lives} == {quick.structure}
        assert sorted(life[:3] for life in lives) == sorted(life[:3] for life in applied.lives)

        for worker in fleet.workers[1:]:
            worker.stop()
        archive = open_archive(fleet.config, fleet.cluster)
        offsets = [archive.read(number)[OFFSET].to_list() for number in range(4)]
        assert all(found == list(range(len(found))) for found in offsets)
        assert sum(map(len, offsets)) == readings.height


def test_a_slow_rebuild_stops_no_reading_and_outlives_its_worker(tmp_path, broker, monkeypatch):
    began, release, replay = Event(), Event(), Rebuild._replay
    partitions_begun = []

    def slowly(rebuild, archive, partition):
        partitions_begun.append(partition)
        began.set()
        release.wait()
        replay(rebuild, archive, partition)

    monkeypatch.setattr(Rebuild, "_replay", slowly)
    monkeypatch.setattr("streamprog.consumers.worker.refit_hooks._SECONDS_TO_FINISH", 0.1)
    readings, client = history(8), QUICK_CLIENT + "max_poll_interval_ms = 5000\n"
    with Refitted(tmp_path, broker, STALE, ARCHIVE, client=client) as fleet:
        fleet.callback(release.set)
        worker = fleet.start()
        fleet.publish(readings[:300])
        fleet.settle()
        NOISY.save(tmp_path / "noisy.json")
        fleet.cli("models", "promote", "CONFIG", tmp_path / "noisy.json")
        wait_for(began.is_set, "the rebuild to begin")
        # Spread over more than the poll limit, during all of which the rebuild is stuck.
        with feeding(fleet, readings[300:600], seconds=6):
            pass
        fleet.settle()
        assert {estimate["model"] for estimate in fleet.estimates().values()} == {STALE.version}
        assert worker.metric("restarts_total") == 0
        assert worker.metric("messages_total") == 600
        assert len(partitions_begun) == 1

        worker.stop()
        began.clear()
        fleet.start()
        wait_for(began.is_set, "the next worker to begin it again")
        fleet.publish(readings[600:])
        fleet.settle()
        monkeypatch.setattr("streamprog.consumers.worker.rebuild._ROWS_AT_ONCE", 50)
        release.set()
        fleet.assert_equals_replay(readings)
        shown = json.loads(fleet.cli("models", "show", "CONFIG").out)
        assert sum(swap["offset"] for swap in shown["taken_up"]) == readings.height


def test_a_partition_that_cannot_archive_holds_up_no_other(tmp_path, broker, monkeypatch):
    write = Archiver._write

    def failing_for_the_first(archiver, *arguments):
        if archiver._partition.number == 0:
            raise OSError("no space left")
        return write(archiver, *arguments)

    monkeypatch.setattr(Archiver, "_write", failing_for_the_first)
    with Refitted(tmp_path, broker, STALE, ARCHIVE) as fleet:
        fleet.start()
        fleet.publish(history(8))
        fleet.settle()
        NOISY.save(tmp_path / "noisy.json")
        fleet.cli("models", "promote", "CONFIG", tmp_path / "noisy.json")
        both = {STALE.version, NOISY.version}
        wait_for(lambda: {e["model"] for e in fleet.estimates().values()} == both, "one to switch")


def test_a_change_of_model_keeps_when_forgotten_units_were_first_seen(tmp_path, broker):
    forgetful = "remember_retired_seconds = 0.01"
    with Refitted(tmp_path, broker, STALE, ARCHIVE, partitions=1, kafka=forgetful) as fleet:
        worker = fleet.start()
        fleet.send(*({"unit": unit, "time": 0, "values": {"wear": 0}} for unit in ("old", "new")))
        fleet.send({"unit": "old", "time": 1, "event": "retired"})
        wait_for(lambda: any(r.value is None for r in fleet.records(fleet.topics.state)))
        worker.stop()
        first_seen = Placement(fleet.cluster).first_seen
        fleet.start()
        NOISY.save(tmp_path / "noisy.json")
        fleet.cli("models", "promote", "CONFIG", tmp_path / "noisy.json")
        wait_for(lambda: fleet.estimates()["new"]["model"] == NOISY.version, "the switch")
        assert set(first_seen) == {"old", "new"}
        assert Placement(fleet.cluster).first_seen == first_seen


def test_a_rebuild_catches_up_with_a_partition_that_never_rests(monkeypatch):
    monkeypatch.setattr("streamprog.consumers.worker.rebuild._ROWS_AT_ONCE", 10)
    rebuild, parts = Rebuild(Fleet(NOISY), Fleet(NOISY), 0, None), history(4).iter_slices(50)
    monkeypatch.setattr(Rebuild, "_replay", lambda *_: None)
    rebuild.advance(None, 0, 0)
    answers = []
    for part in islice(parts, 2):
        rebuild.task.result()
        rebuild.follow(part.with_columns(pl.lit(0, pl.Int64).alias(OFFSET)), 0)
        answers.append(rebuild.advance(None, 0, 0))
    replayed = Fleet(NOISY)
    replayed.apply(history(4)[:100])
    assert answers == [False, True]
    assert rebuild.fleet.estimates().equals(replayed.estimates())


def test_versions_are_promoted_rolled_back_and_kept_across_a_restart(tmp_path, broker):
    readings = history()
    with Refitted(tmp_path, broker, STALE, SOON) as fleet:
        worker = fleet.start()
        fleet.publish(readings[:2000])
        fleet.settle()
        assert "no earlier version" in run_cli("models", "rollback", fleet.path).err

        with ThreadPoolExecutor() as pool, closing(RefitJob(fleet.config)) as one:
            other = fleet.enter_context(closing(RefitJob(fleet.config)))
            outcomes = [o for o, _ in pool.map(lambda job: job.once("quick"), (one, other))]
        assert "promoted" in outcomes
        assert len(fleet.version_log().promotions) == 1 + outcomes.count("promoted")
        refitted = fleet.promoted()
        shown = json.loads(fleet.cli("models", "show", "CONFIG", refitted.version[:6]).out)
        assert (shown["passed"], shown["kind"], shown["model"]) == (
            True,
            "quick",
            refitted.to_dict(),
        )
        assert shown["figures"]["mean_gain"] > 0

        worker.stop()
        fleet.start()
        earlier = len(fleet.alerts())
        fleet.wait_until_idle()
        fleet.publish(readings[2000:])
        fleet.assert_equals_replay(readings)
        assert {alert["model"] for alert in fleet.alerts()[earlier:]} >= {refitted.version}

        while fleet.version_log().previous():
            fleet.cli("models", "rollback", "CONFIG")
        assert "suspended" in fleet.cli("refit", "CONFIG", "--once").out
        assert fleet.assert_equals_replay(readings)[0].model.version == STALE.version
        listed = versions(fleet)
        assert listed.filter(status="promoted").select("version", "partitions").rows() == [
            (STALE.version, 2)
        ]
        fleet.cli("models", "promote", "CONFIG", listed.filter(status="candidate")["version"][0])
        assert not fleet.version_log().suspended

        with Registry(fleet.config) as registry:
            stale_sequence = len(registry.version_log.promotions) - 1
            assert not registry.promote(STALE.version, "automatic", stale_sequence)
        assert fleet.promoted().version != STALE.version

        NOISY.save(tmp_path / "noisy.json")
        refusal = run_cli("models", "promote", fleet.path, tmp_path / "noisy.json")
        assert (refusal.code, "no [archive]" in refusal.err) == (2, True)


def test_a_promotion_that_needs_missing_history_is_refused(tmp_path, broker):
    readings = history(6)
    with Refitted(tmp_path, broker, STALE, ARCHIVE, partitions=1) as fleet:
        worker = fleet.start()
        fleet.publish(readings)
        fleet.settle()
        worker.stop()
        NOISY.replace(signals=["heat"]).save(tmp_path / "heat.json")
        assert (
            'reads "heat"' in run_cli("models", "promote", fleet.path, tmp_path / "heat.json").err
        )

        archive = open_archive(fleet.config, fleet.cluster)
        rows = archive.read(0)
        shutil.rmtree(fleet.folder / "archive")
        archive.write(0, 100, readings.height, [rows])
        NOISY.save(tmp_path / "noisy.json")
        refusal = run_cli("models", "promote", fleet.path, tmp_path / "noisy.json")
        assert (refusal.code, "offsets 0 to 99 of partition 0" in refusal.err) == (2, True)
        assert versions(fleet)["version"].to_list() == [STALE.version]

        # Kafka still has those readings, so the next worker makes the archive whole.
        worker = fleet.start()
        wait_for(lambda: not archive.gaps(0, readings.height), "the gap to be filled")
        worker.stop()
        fleet.write_model(NOISY)
        fleet.cli("models", "promote", "CONFIG", fleet.folder / "model.json")
        fleet.start()
        fleet.assert_equals_replay(readings)


def test_drift_brings_a_refit_forward_and_a_killed_job_does_no_harm(tmp_path, broker):
    readings = wearing_fleet(30, 260, faster=1.4, after=130)[0]
    before, after = readings.filter(pl.col("time") <= 130), readings.filter(pl.col("time") > 130)
    with Refitted(tmp_path, broker, wear_model(), "[refit]\nsoonest_seconds = 0\n") as fleet:
        worker = fleet.start()
        for part in before.iter_slices(500):
            fleet.publish(part)
            fleet.settle()
        assert worker.metric("model_drifting") == 0
        assert worker.metric("calibration_failures") > 20
        assert 0.8 < worker.metric("calibration_coverage_ratio") <= 1

        job = start_job(fleet, "--port", "0")
        assert json.loads(job.stderr.readline())["message"] == "started"
        wait_for(lambda: "quick" in fleet.version_log().latest, "the first refit")
        job.send_signal(signal.SIGSTOP)
        fleet.wait_until_idle()
        fleet.publish(after)
        fleet.settle()
        wait_for(lambda: worker.metric("model_drifting") == 1, "drift to be flagged")
        job.send_signal(signal.SIGCONT)
        # The next scheduled refit is an hour away.
        wait_for(lambda: len(fleet.version_log().versions) > 2, "a second candidate")
        job.kill()
        fleet.cli("refit", "CONFIG", "--once")
        assert fleet.promoted().parameters["mu"] > 0.25
        fleet.assert_equals_replay(readings)
        wait_for(lambda: worker.metric("model_drifting") == 0, "the flag to be lowered")
