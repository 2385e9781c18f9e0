"""Three brokers, a quota, and old versions of Kafka. `make test-cluster` runs these."""

import signal

import pytest

from streamprog.consumers.broker.topics import ensure_topics
from streamprog.errors import InputError
from tests.support.broker import java, run, skip_without_tools
from tests.support.clusters import old_broker, three_brokers
from tests.support.workers import Deployment, reading, wait_for

pytestmark = pytest.mark.cluster


def feed(deployment, step, units=24):
    deployment.send(b"%d?" % step, *(reading(f"u{n}", step, step) for n in range(units)))


def assert_each_counted_once(deployment, steps, units=24):
    deployment.settle()
    assert [found["readings"] for found in deployment.estimates().values()] == [steps] * units
    assert [record["text"] for record in deployment.rejected()] == [f"{n}?" for n in range(steps)]


def on_old(version, more=""):
    skip_without_tools(version)
    return old_broker(version, more)


@pytest.fixture(scope="module")
def brokers():
    skip_without_tools()
    with three_brokers() as started:
        yield started


def test_topics_get_three_copies_and_one_copy_is_warned_of(brokers, library, tmp_path, caplog):
    with Deployment(tmp_path, brokers.address) as deployment:
        cluster, state = deployment.cluster, deployment.topics.state
        by_hand = {deployment.topics.readings: {"num_partitions": 2, "replication_factor": 1}}
        deployment.ask(lambda admin: admin.create_topics(by_hand, wait_for_metadata=True))
        ensure_topics(cluster)
        assert {found.copies for found in cluster.layouts(deployment.topics[1:]).values()} == {3}
        assert cluster.topic_settings([state])[state]["min.insync.replicas"] == "2"
        assert caplog.text.count("replication factor of") == 1


def test_workers_carry_on_without_any_one_broker(brokers, library, tmp_path):
    with Deployment(tmp_path, brokers.address, partitions=3, client="") as deployment:
        for worker in [deployment.start(), deployment.start()]:
            worker.wait_until_ready()
        first, second, _ = brokers.nodes

        def in_sync(admin):
            parts = [part for topic in admin.describe_topics() for part in topic["partitions"]]
            return all(len(part["isr_nodes"]) == len(part["replica_nodes"]) for part in parts)

        feed(deployment, 0)
        first.kill()
        assert_each_counted_once(deployment, 1)
        first.start()
        wait_for(lambda: deployment.ask_again(in_sync), "the broker to catch up")
        feed(deployment, 1)
        second.process.send_signal(signal.SIGSTOP)
        try:
            assert_each_counted_once(deployment, 2)
        finally:
            second.process.send_signal(signal.SIGCONT)
        wait_for(lambda: deployment.ask_again(in_sync), "the broker to catch up")


@pytest.mark.parametrize("quota", ["request_percentage=0.5", "producer_byte_rate=100000"])
def test_a_quota_slows_a_worker_and_does_not_restart_it(own_broker, library, tmp_path, quota):
    name = tmp_path.name
    entity = ["--entity-type", "clients", "--entity-name", name]
    change = ["--bootstrap-server", own_broker.address, "--alter", "--add-config", quota, *entity]
    run(*java("kafka.admin.ConfigCommand", *change))
    with Deployment(tmp_path, own_broker.address, interval=1, client="") as deployment:
        feed(deployment, 0, units=4000)
        worker = deployment.spawn(environment={"STREAMPROG_KAFKA__CLIENT__CLIENT_ID": name})
        assert_each_counted_once(deployment, 1, units=4000)
        assert worker.metric("throttled_seconds_total") > 0
        assert worker.metric("restarts_total") == 0, worker.log.read_text()
        worker.wait_for_line("throttling")


@pytest.fixture(scope="module")
def kafka_2_8():
    with on_old("2.8.2") as address:
        yield address


def test_kafka_2_8_is_enough(kafka_2_8, library, tmp_path):
    with Deployment(tmp_path, kafka_2_8) as deployment:
        for step in range(2):
            feed(deployment, step)
            worker = deployment.start()
            assert_each_counted_once(deployment, step + 1)
            worker.stop()


@pytest.fixture(scope="module", params=["2.7.2", "2.8.2"])
def kafka_2_7(request):
    """That version, and a later one that has not yet finished its upgrade."""
    with on_old(request.param, "inter.broker.protocol.version=2.7\n") as address:
        yield address


def test_an_older_kafka_is_refused(kafka_2_7, library, tmp_path):
    with Deployment(tmp_path, kafka_2_7) as deployment:
        error = deployment.start().refusal()
        assert isinstance(error, InputError)
        assert "version 2.8 or later" in str(error)
