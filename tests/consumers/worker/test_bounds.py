"""Nothing grows without a bound, and what a partition has learnt moves with it."""

import polars as pl
import pytest

from streamprog.consumers.admin.requests import send_rebuilds
from streamprog.consumers.history.partition_history import open_archive
from streamprog.consumers.registry.promotion import promote
from streamprog.consumers.registry.registry import Registry
from streamprog.consumers.worker.pending_requests import REBUILDS, PendingRequests
from tests.support import untidy
from tests.support.refits import ARCHIVE
from tests.support.simulation import simulation
from tests.support.unit_a import model
from tests.support.wearing import wear_model, wearing_fleet
from tests.support.workers import reading

DAY = 86400


def promote_noisier(fleet):
    with Registry(fleet.config) as registry:
        in_use = registry.promoted()
        noisier = in_use.replace(parameters=in_use.parameters | {"sigma2_eps": 0.01})
        promote(fleet.config, registry, noisier, "manual", len(registry.version_log.promotions))
    return noisier


def numbers(estimates):
    names = ("life", "age", "level", "rul_p50", "readings")
    return {(unit, name): row[name] or 0 for unit, row in estimates.items() for name in names}


@pytest.mark.parametrize("clock", ["usage and dates", "calendar"])
def test_retention_deletes_old_lives_and_keeps_running_ones_whole(tmp_path, clock):
    settings = ARCHIVE + "keep_days = 10\n"
    with simulation(tmp_path, 0, untidy.MODEL, settings, partitions=1) as kafka:
        fleet, messages = kafka.deployment, untidy.untidy_fleet(12, 1, clock)
        kafka.start_worker()
        fleet.send(*messages)
        kafka.settle()
        archive, before = open_archive(fleet.config, fleet.cluster), fleet.estimates()
        lives = sorted(life[:2] for life in fleet.finished_lives())
        for days, is_smaller in ((9, False), (2, True)):
            kafka.clock.sleep(days * DAY)
            kafka.settle()
            assert (len(archive.read(0)) < 0.9 * len(messages)) == is_smaller
        send_rebuilds(fleet.config, list(before))
        kafka.settle()
        assert sorted(life[:2] for life in fleet.finished_lives()) == lives
        # A request to rebuild also takes in late readings, so it is made on a twin too.
        found = numbers(fleet.estimates())
    with simulation(tmp_path, 0, untidy.MODEL, ARCHIVE, partitions=1) as kafka:
        kafka.start_worker()
        kafka.deployment.send(*messages)
        kafka.settle()
        send_rebuilds(kafka.deployment.config, list(before))
        kafka.settle()
        assert found == pytest.approx(numbers(kafka.deployment.estimates()), rel=1e-6)


def test_a_new_model_takes_over_in_small_transactions_and_revives_no_forgotten_unit(tmp_path):
    options = {"partitions": 1, "kafka": "remember_retired_seconds = 60"}
    with simulation(tmp_path, 0, model(), ARCHIVE, **options) as kafka:
        fleet = kafka.deployment
        kafka.start_worker()
        fleet.send(*(reading(f"u{n}", t, t) for t in range(2) for n in range(100)))
        fleet.send({"unit": "u0", "time": 2, "event": "retired"})
        kafka.settle()
        kafka.clock.sleep(61)
        kafka.settle()
        assert len(fleet.stored()[0].records) == 99
        noisier, structures = promote_noisier(fleet), []
        for _ in range(200):
            kafka.turn()
            structures.append(fleet.stored()[0].states().structure)  # It refuses a mixture.
        stored = fleet.stored()[0]
        assert (structures[0], structures[-1]) == (model().structure, noisier.structure)
        assert (len(stored.records), any(stored.staged.values())) == (99, False)
        assert {row["model"] for row in fleet.estimates().values()} == {noisier.version}
        transactions = [entry[1] for log in kafka.kafka.logs.values() for entry in log if entry]
        assert max(transactions.count(one) for one in set(transactions) - {None}) < 40


@pytest.mark.parametrize("event", [None, "installed"])
def test_a_forgotten_unit_that_sends_again_ends_as_in_a_replay(tmp_path, event):
    options = {"partitions": 1, "kafka": "remember_retired_seconds = 60"}
    past = [reading("a", 0, 0), reading("a", 1, 1), {"unit": "a", "time": 2, "event": "retired"}]
    later = [{"unit": "a", "time": 3, "event": event}] if event else []
    later += [reading("a", 4, 0), reading("a", 5, 1)]
    with simulation(tmp_path, 0, model(), ARCHIVE, **options) as kafka:
        fleet = kafka.deployment
        kafka.start_worker()
        fleet.send(*past)
        kafka.settle()
        kafka.clock.sleep(61)
        kafka.settle()
        assert not fleet.stored()[0].records
        kafka.kill(kafka.workers[0])
        fleet.send(*later)
        kafka.settle()
        lives = {unit: row["life"] for unit, row in fleet.estimates().items()}
        assert lives == ({"a": 2} if event else {})


def test_a_late_event_undoes_a_failure_though_the_model_and_the_owner_change(tmp_path):
    with simulation(tmp_path, 0, model(), ARCHIVE, partitions=1) as kafka:
        fleet = kafka.deployment
        kafka.start_worker()
        fleet.send(*(reading("a", time, time) for time in range(3)))
        kafka.settle()
        noisier = promote_noisier(fleet)
        while "a promotion" not in kafka.workers[0].activities():
            kafka.turn()
        fleet.send(reading("a", 4, 50), {"unit": "a", "time": 3, "event": "recalibrated"})
        while fleet.stored()[0].checkpoint.model != noisier.version:
            kafka.turn()
        assert fleet.estimates()["a"]["status"] == "failed"
        kafka.kill(kafka.workers[0])
        kafka.settle()
        assert fleet.estimates()["a"]["status"] == "degrading"


def test_the_watches_survive_a_change_of_owner(tmp_path):
    readings = wearing_fleet(12, 150)[0]
    rougher = pl.when(pl.col("time") > 120).then(pl.col("time") % 2 / 4).otherwise(0)
    readings = readings.with_columns(pl.col("wear") + rougher)
    names = ("model_drifting", "prediction_error_sd", "calibration_failures")

    def gauges(worker):
        return [worker._metrics._values[name][()] for name in names]

    with (
        simulation(tmp_path, 0, wear_model(), "", partitions=1) as kafka,
        pytest.MonkeyPatch.context() as patch,
    ):
        patch.setattr("streamprog.consumers.worker.commit_policy.MOST_RECORDS", 400)
        worker = kafka.start_worker()
        for part in readings.iter_slices(len(readings) // 5 + 1):
            kafka.deployment.publish(part)
            kafka.settle()
            before = gauges(worker)
            kafka.kill(kafka.workers[0])
            worker = kafka.start_worker()
            kafka.clock.sleep(5)
            kafka.settle()
            assert gauges(worker) == before
        drifting, _, scored = before
        assert (drifting, scored) == (1, readings["event"].eq("failed").sum())


def test_any_number_of_requests_fits_a_checkpoint():
    requests = PendingRequests(notes := {})
    for offset in range(5000):
        requests.add(REBUILDS, f"u{offset}", offset)
    assert (len(notes[REBUILDS]), requests.names(REBUILDS)) == (202, None)
    requests.clear(4000, REBUILDS)
    assert (min(notes[REBUILDS].values()), requests.names(REBUILDS)) == (4000, None)
    requests.clear(5000, REBUILDS)
    assert notes == {}
