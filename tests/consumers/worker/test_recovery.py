"""Restarts, rebalances, and the changes that a worker must refuse."""

import copy
import json
import threading

import pytest
from kafka import KafkaProducer, TopicPartition

from streamprog.consumers.broker.failures import BrokerError
from streamprog.consumers.broker.interface import Record
from streamprog.consumers.broker.producer import Producer, Transactions
from streamprog.consumers.worker import commit_policy
from streamprog.consumers.worker.refit_hooks import RefitHooks
from streamprog.errors import InputError
from tests.support.broker import free_ports
from tests.support.cli import run_cli
from tests.support.workers import UNIT_A_MODEL, Deployment, reading, wait_for

pytestmark = pytest.mark.xdist_group("broker")


def fleet_readings(units, times):
    return [reading(f"u{unit}", t, t / 100) for t in times for unit in range(units)]


def counts(deployment):
    return {unit: estimate["readings"] for unit, estimate in deployment.estimates().items()}


def with_parameters(**parameters):
    model = copy.deepcopy(UNIT_A_MODEL)
    model["parameters"] |= parameters
    return model


@pytest.fixture
def stopped(broker, tmp_path):
    """Five readings of one unit, committed by a worker that has since stopped."""
    with Deployment(tmp_path, broker, partitions=1) as deployment:
        deployment.send(*fleet_readings(1, range(5)))
        worker = deployment.start()
        deployment.settle()
        worker.stop()
        yield deployment


@pytest.mark.parametrize("reached_the_broker", [False, True])
def test_a_commit_of_unknown_outcome_counts_once(stopped, monkeypatch, reached_the_broker):
    commit, failed = Transactions.commit, []

    def fail_once(self, records, *rest):
        if failed:
            return commit(self, records, *rest)
        failed.append(True)
        if reached_the_broker:
            commit(self, records, *rest)
        else:
            self._sender.write(records, 60)
        raise BrokerError("the answer was lost")

    monkeypatch.setattr(Transactions, "commit", fail_once)
    stopped.send(b"?", *fleet_readings(1, range(5, 8)), b"!")
    worker = stopped.start()
    wait_for(lambda: worker.metric("restarts_total") >= 1)
    stopped.settle()
    assert counts(stopped) == {"u0": 8}
    assert [record["text"] for record in stopped.rejected()] == ["?", "!"]


def test_a_worker_that_joins_during_a_restore_leaves_one_owner_a_unit(broker, tmp_path):
    with Deployment(tmp_path, broker) as deployment:
        deployment.send(*fleet_readings(8, range(5)))
        first = deployment.start()
        deployment.settle()
        first.stop()
        # An open transaction on the state topic holds every restore up until it ends.
        blocker = deployment.open(
            KafkaProducer, transactional_id=deployment.folder.name, transaction_timeout_ms=600_000
        )
        deployment.callback(blocker.close, 5)
        blocker.init_transactions()
        blocker.begin_transaction()
        for number in (0, 1):
            blocker.send(deployment.topics.state, b"aborted", b"unit/u0", partition=number).get(60)
        deployment.send(*fleet_readings(8, range(5, 10)))

        def members():
            group = deployment.config.kafka.group
            found = deployment.ask(lambda a: a.describe_groups([group]))[group]
            return len(found["members"]) if found["group_state"] == "Stable" else 0

        workers = []
        for count in (1, 2):
            workers.append(deployment.start())
            wait_for(lambda count=count: members() == count)
        assert [worker.get("/readyz")[0] for worker in workers] == [503, 503]
        assert [worker.get("/healthz")[0] for worker in workers] == [200, 200]

        blocker.abort_transaction()
        deployment.settle()
        assert counts(deployment) == {f"u{unit}": 10 for unit in range(8)}
        shown = [w.wait_until_ready().get("/metrics")[1] for w in workers]
        assert all(sum(f'unit="u{n}"' in text for text in shown) == 1 for n in range(8))


def test_a_rebalance_keeps_what_stays_and_hands_over_the_rest(broker, tmp_path):
    restored = []

    class Watch(RefitHooks):
        def assigned(self, partition):
            super().assigned(partition)
            restored.append(partition.number)

    with Deployment(tmp_path, broker, interval=60) as deployment:
        first = deployment.start(Watch).wait_until_ready()
        deployment.send(*fleet_readings(8, range(5)))
        second = deployment.start().wait_until_ready()
        first.wait_until_ready()
        deployment.send(*fleet_readings(8, range(5, 10)))
        assert sorted(restored) == [0, 1]
        first.stop()
        second.stop()
        deployment.path.write_text(deployment.path.read_text().replace("= 60", "= 0.1"))
        deployment.start()
        deployment.settle()
        assert counts(deployment) == {f"u{unit}": 10 for unit in range(8)}


def test_metrics_show_only_what_is_committed_and_a_stop_commits(broker, tmp_path):
    applied = threading.Event()

    class Watch(RefitHooks):
        def applied(self, *batch):
            super().applied(*batch)
            applied.set()

    with Deployment(tmp_path, broker, interval=60) as deployment:
        deployment.send(reading("a", 0, 0))
        worker = deployment.start(Watch)
        wait_for(applied.is_set)
        assert 'unit="a"' not in worker.get("/metrics")[1]
        assert deployment.estimates() == {}
        worker.stop()
        assert counts(deployment) == {"a": 1}


def test_a_backlog_is_committed_in_capped_transactions(broker, tmp_path, monkeypatch):
    monkeypatch.setattr(commit_policy, "MOST_RECORDS", 400)
    sizes = []

    class Watch(RefitHooks):
        def committed(self, partition, estimates):
            super().committed(partition, estimates)
            sizes.append(len(estimates))

    with Deployment(tmp_path, broker, partitions=1, interval=2) as deployment:
        deployment.send(*fleet_readings(1000, [0]))
        deployment.start(Watch)
        wait_for(lambda: sum(sizes) == 1000)
        assert max(sizes) <= 300


def test_expired_input_stops_the_worker_until_the_gap_is_accepted(stopped):
    stopped.send(*fleet_readings(1, range(5, 25)))
    expired = {TopicPartition(stopped.topics.readings, 0): 20}
    stopped.ask(lambda admin: admin.delete_records(expired))
    refused = run_cli("run", stopped.path)
    assert refused.code == 2
    assert "offsets 5 to 19 expired" in refused.err
    assert "--accept-gap" in refused.err

    worker = stopped.start(accept_gap=True)
    stopped.settle()
    assert counts(stopped) == {"u0": 10}
    assert [(record["kind"], record["offset"]) for record in stopped.rejected()] == [("gap", 5)]
    assert stopped.stored()[0].checkpoint.skipped == ((5, 20),)
    wait_for(lambda: worker.metric("messages_lost_total") == 15)


def test_another_topic_is_not_read_from_the_old_offset(stopped, monkeypatch):
    other = f"{stopped.topics.readings}-2"
    monkeypatch.setenv("STREAMPROG_KAFKA__TOPIC", other)
    assert "another topic" in str(stopped.start().refusal())
    table = stopped.folder / "more.csv"
    table.write_text("unit,time,y\n" + "".join(f"u0,{t},0.1\n" for t in range(5, 15)))
    assert run_cli("publish", table, "--config", stopped.path).code == 0
    stopped.start(accept_gap=True)
    wait_for(lambda: counts(stopped) == {"u0": 15})


def test_a_changed_partition_count_is_refused_running_and_at_start(stopped):
    running = stopped.start().wait_until_ready()
    stopped.ask(lambda a: a.create_partitions({stopped.topics.readings: 3}))
    for error in (running.refusal(), stopped.start().refusal()):
        assert isinstance(error, InputError)
        assert "has 3 partitions" in str(error)
        assert "was built on 1" in str(error)


def test_a_state_topic_that_would_expire_is_refused(broker, tmp_path):
    with Deployment(tmp_path, broker) as deployment:
        topic = {deployment.topics.state: {"num_partitions": 2}}
        deployment.ask(lambda a: a.create_topics(topic, wait_for_metadata=True))
        assert "Set cleanup.policy=compact" in str(deployment.start().refusal())


def test_a_file_of_another_structure_is_refused_and_a_new_prior_awaits_promotion(stopped, caplog):
    before = stopped.estimates()["u0"]
    stopped.write_model(with_parameters(time_scale="power", theta=1.5))
    assert "Put the earlier file back" in str(stopped.start().refusal())

    stopped.write_model(with_parameters(mu=2.0))
    stopped.start().wait_until_ready()
    assert "has changed, and is not used" in caplog.text
    assert stopped.estimates()["u0"] == before
    assert run_cli("models", "promote", stopped.path, stopped.folder / "model.json").code == 0
    wait_for(lambda: stopped.estimates()["u0"]["model"] != before["model"], "a renewed estimate")
    assert stopped.estimates()["u0"]["rul_p50"] == pytest.approx(before["rul_p50"] / 2, rel=0.01)


def test_a_newer_checkpoint_is_refused(stopped):
    with Producer(stopped.cluster) as producer:
        producer.send([Record(stopped.topics.state, b"checkpoint", b'{"format": 999}', 0)])
    assert "format 999" in str(stopped.start().refusal())


def test_a_broker_that_is_down_is_waited_for(tmp_path, caplog):
    address = f"127.0.0.1:{free_ports(1)[0]}"
    with Deployment(tmp_path, address, client="bootstrap_timeout_ms = 200") as deployment:
        worker = deployment.start()
        wait_for(lambda: worker.metric("restarts_total") >= 1)
        threads = threading.active_count()
        wait_for(lambda: worker.metric("restarts_total") >= 4)
        assert threading.active_count() <= threads + 2
        assert f"cannot reach Kafka at {address}" in caplog.text
        assert (worker.get("/healthz")[0], worker.get("/readyz")[0]) == (200, 503)
        assert worker.metric("broker_up") == 0


def test_storage_that_is_down_at_the_start_is_logged_as_json(tmp_path, monkeypatch):
    monkeypatch.setattr("streamprog.consumers.worker.worker.Worker.run", lambda _: None)
    monkeypatch.setattr("streamprog.consumers.worker.collector.spare_the_collector", lambda: None)
    archive = '[archive]\npath = "model.json/archive"'
    with Deployment(tmp_path, "127.0.0.1:9", settings=archive) as deployment:
        (line,) = run_cli("run", deployment.path).err.splitlines()
    assert "cannot use the archive" in json.loads(line)["message"]
