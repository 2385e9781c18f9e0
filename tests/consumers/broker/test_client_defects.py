"""Each defect of kafka-python, first shown in the bare client and then guarded against.

If a new version of the client fails the first half of a test, that guard can go.
"""

import runpy
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from types import SimpleNamespace

import pytest
from kafka import KafkaConsumer, KafkaProducer, OffsetAndMetadata, TopicPartition
from kafka.admin import ConfigResource
from kafka.consumer.fetcher import Fetcher
from kafka.net.compat import KafkaNetClient
from kafka.producer.transaction_manager import CoordinatorType

from streamprog.consumers.broker.failures import BrokerError
from streamprog.consumers.broker.interface import NewTopic, Record
from streamprog.consumers.broker.kafka_python import patches
from streamprog.consumers.broker.producer import Transactions
from streamprog.consumers.broker.topics import ensure_topics
from streamprog.errors import InputError
from tests.support.broker import free_ports, use_library
from tests.support.workers import QUICK_CLIENT, Deployment, reading, wait_for

pytestmark = pytest.mark.xdist_group("broker")


@pytest.fixture(autouse=True)
def _kafka_python(monkeypatch):
    use_library(monkeypatch, "kafka-python")


@pytest.fixture
def deployment(broker, tmp_path):
    with Deployment(tmp_path, broker) as made:
        ensure_topics(made.cluster)
        yield made


def bare_producer(deployment):
    producer = deployment.open(KafkaProducer, transactional_id=deployment.folder.name)
    deployment.callback(producer.close, 5)
    producer.init_transactions()
    return producer


def transactions(deployment):
    return deployment.enter_context(Transactions(deployment.cluster, deployment.folder.name))


def joined(deployment):
    member = deployment.enter_context(deployment.cluster.join())
    wait_for(lambda: member.poll(0, 1) or member.identity, "the group")
    return member


def offsets(deployment, positions):
    topic = deployment.topics.readings
    return {TopicPartition(topic, n): OffsetAndMetadata(at, "", -1) for n, at in positions.items()}


def test_a_record_that_the_broker_refuses_fails_the_commit(deployment):
    identity, topic = joined(deployment).identity, deployment.topics.alerts
    records = [Record(topic, b"k", b"small", 0), Record(topic, b"k", bytes(2 << 20), 1)]
    with pytest.raises(InputError, match="too large"):
        transactions(deployment).commit(records, {(deployment.topics.readings, 0): 5}, identity)
    transactions(deployment)
    assert deployment.records(topic) == []
    assert deployment.committed_offsets() == {}


def test_every_part_of_a_batch_that_was_split_is_waited_for(deployment):
    identity, topic = joined(deployment).identity, f"{deployment.topics.alerts}-narrow"
    with deployment.cluster.library.admin() as admin:
        admin.create({topic: NewTopic(1, None, {"max.message.bytes": "4000"})})
    place = (deployment.topics.readings, 0)
    records = [Record(topic, b"%d" % n, bytes(500), 0) for n in range(20)]
    with pytest.raises(InputError, match="too large"):
        too_large = Record(topic, b"last", bytes(5000), 0)
        transactions(deployment).commit([*records, too_large], {place: 5}, identity)
    transactions(deployment).commit(records, {place: 7}, identity)
    assert [record.key for record in deployment.records(topic)] == [r.key for r in records]


def test_a_a_transaction_that_timed_out_is_not_taken_for_committed(deployment):
    identity, topic = joined(deployment).identity, deployment.topics.alerts
    # The linger keeps the last record waiting until the commit is called.
    deployment.cluster.settings |= {"transaction_timeout_ms": 4000, "linger_ms": 1000}

    def time_out(producer):
        first = producer.send(topic, b"first", partition=0)
        producer.flush(60)  # Left to linger, it would race the timeout.
        first.get(60)
        assert deployment.records(topic) == []  # Waits for the broker to abort it.

    bare = bare_producer(deployment)
    bare.begin_transaction()
    time_out(bare)
    lost = bare.send(topic, b"last", partition=0)
    bare.commit_transaction()
    assert lost.failed()

    guarded = transactions(deployment)
    guarded._timeout = 120

    def records():
        time_out(guarded._sender._client)
        yield Record(topic, b"k", b"last", 0)

    with pytest.raises(BrokerError, match="InvalidProducerEpoch"):
        guarded.commit(records(), {(deployment.topics.readings, 0): 1}, identity)
    assert deployment.records(topic) == []
    assert deployment.committed_offsets() == {}


def test_b_an_evicted_member_cannot_commit(broker, tmp_path):
    client = QUICK_CLIENT + "max_poll_interval_ms = 1500"
    with Deployment(tmp_path, broker, client=client) as deployment:
        ensure_topics(deployment.cluster)
        member, place = joined(deployment), (deployment.topics.readings, 0)
        asked_late = member._consumer.group_metadata
        wait_for(lambda: asked_late().generation_id == -1, "the eviction")

        with pytest.raises(BrokerError, match=r"UnknownMemberId|IllegalGeneration|CommitFailed"):
            transactions(deployment).commit([], {place: 7}, member.identity)
        transactions(deployment).commit([], {place: 9}, asked_late())
        wait_for(lambda: deployment.committed_offsets() == {0: 9}, "the unguarded commit")


def test_c_refused_offsets_do_not_ride_with_the_next_commit(deployment):
    identity = joined(deployment).identity
    stale = identity._replace(generation_id=identity.generation_id + 5)
    guarded, topic = transactions(deployment), deployment.topics.readings
    with pytest.raises(BrokerError):
        guarded.commit([], {(topic, 0): 100, (topic, 1): 200}, stale)
    with pytest.raises(BrokerError, match="failed before"):
        guarded.commit([], {(topic, 0): 5}, identity)
    assert deployment.committed_offsets() == {}

    bare = bare_producer(deployment)
    bare.begin_transaction()
    with pytest.raises(Exception, match=r"IllegalGeneration|CommitFailed"):
        bare.send_offsets_to_transaction(offsets(deployment, {0: 100, 1: 200}), stale)
    bare.abort_transaction()
    bare.begin_transaction()
    bare.send_offsets_to_transaction(offsets(deployment, {0: 5}), identity)
    bare.commit_transaction()
    assert wait_for(deployment.committed_offsets) == {0: 5, 1: 200}


def test_d_state_restores_after_the_cleaner_has_emptied_markers(broker, tmp_path, monkeypatch):
    unguarded = runpy.run_path(Fetcher.__init__.__code__.co_filename)["Fetcher"].PartitionRecords
    eager = {"segment.ms": "100", "delete.retention.ms": "1", "min.cleanable.dirty.ratio": "0"}
    with Deployment(tmp_path, broker, partitions=1) as deployment:
        ensure_topics(deployment.cluster)
        state = deployment.topics.state
        resource = ConfigResource("topic", state, eager)
        deployment.ask(lambda admin: admin.alter_configs([resource]))
        first = deployment.start()
        for message in (reading("a", t, t) for t in range(4)):
            deployment.send(message)
            deployment.settle()
        first.stop()
        # The marker that is emptied is that of a transaction which a dead worker left open.
        dead = bare_producer(deployment)
        dead.begin_transaction()
        dead.send(state, b"aborted", b"unit/a", partition=0).get(60)
        transactions(deployment)
        second, ticks = deployment.start(), iter(range(10**6))

        def bare_client_crashes():
            # Segments roll, and so become cleanable, only while something is written.
            deployment.send(reading("b", next(ticks), 0))
            deployment.settle()
            with monkeypatch.context() as patch:
                method = unguarded._contains_abort_marker
                patch.setattr(Fetcher.PartitionRecords, "_contains_abort_marker", method)
                try:
                    deployment.records(state)
                except RuntimeError as error:
                    return "StopIteration" in str(error)

        wait_for(bare_client_crashes, "the cleaner to empty a marker")
        second.stop()
        assert [record.key for record in deployment.records(state)].count(b"unit/a") == 1

        deployment.send(reading("a", 4, 4))
        deployment.start()
        deployment.settle()
        assert deployment.estimates()["a"]["readings"] == 5
        assert deployment.estimates()["b"]["readings"] == next(ticks)


def test_e_work_between_polls_does_not_undo_a_join(deployment):
    member = deployment.enter_context(deployment.cluster.join())
    wait_for(lambda: member.poll(0, 1) or member.identity, "the group")
    assert member.identity.generation_id <= 2

    group = f"{deployment.folder.name}.bare"
    with deployment.open(KafkaConsumer, group_id=group) as bare:
        bare.subscribe([deployment.topics.readings])
        wait_for(lambda: bare.poll(0) or bare.group_metadata().generation_id > 3, "the rejoins")
        assert not bare.assignment()


def test_f_a_commit_gives_up_on_a_frozen_broker(own_broker, tmp_path):
    client = "transaction_timeout_ms = 1000\nrequest_timeout_ms = 5000"
    with Deployment(tmp_path, own_broker.address, client=client) as deployment:
        ensure_topics(deployment.cluster)
        identity, topic = joined(deployment).identity, deployment.topics.alerts
        guarded = deployment.enter_context(Transactions(deployment.cluster, f"{topic}.guarded"))
        bare = deployment.open(
            KafkaProducer, transactional_id=f"{topic}.bare", transaction_timeout_ms=60_000
        )
        deployment.callback(bare.close, 5)
        bare.init_transactions()
        bare.begin_transaction()
        bare.send(topic, b"v", partition=0).get(60)
        with ThreadPoolExecutor(1) as pool:
            own_broker.process.send_signal(signal.SIGSTOP)
            try:
                blocked = pool.submit(bare.commit_transaction)
                with pytest.raises(BrokerError, match="no answer"):
                    guarded.commit([], {(deployment.topics.readings, 0): 1}, identity)
                assert not blocked.done()
            finally:
                own_broker.process.send_signal(signal.SIGCONT)


def test_g_a_join_begun_for_new_metadata_is_seen_through(deployment):
    group, topic = f"{deployment.folder.name}.bare", deployment.topics.readings
    bare = deployment.enter_context(deployment.open(KafkaConsumer, group_id=group))
    bare.subscribe([topic])
    bare.topics()
    wait_for(lambda: bare.poll(1000) or len(bare.assignment()) == 2)
    member, generation = joined(deployment), bare.group_metadata().generation_id
    member.take_assignment()
    deployment.ask(lambda admin: admin.create_partitions({topic: 3}))
    for consumer in (bare, member._consumer):
        wait_for(lambda c=consumer: c.topics() and len(c.partitions_for_topic(topic)) == 3)
        consumer.poll(0)
        wait_for(lambda c=consumer: c._coordinator._join_task.is_done)

    bare.poll(500)
    assert bare.group_metadata().generation_id > generation
    assert len(bare.assignment()) == 2
    assert wait_for(lambda: member.poll(0, 1) or member.take_assignment())[0] == {0, 1, 2}


def test_m_a_commit_outlasts_a_coordinator_that_is_out_of_reach(deployment, monkeypatch):
    dead = SimpleNamespace(error_code=0, node_id=99, host="127.0.0.1", port=free_ports(1)[0])

    def write(seconds):
        with closing(
            deployment.cluster.library.transactional_sender(deployment.folder.name)
        ) as sender:
            sender.start()
            client = sender._client
            node = client._metadata.add_coordinator(dead, CoordinatorType.TRANSACTION, "dead")
            client._transaction_manager._transaction_coordinator = node
            sender.write([Record(deployment.topics.alerts, b"a", b"{}", 0)], seconds)

    with monkeypatch.context() as bare, pytest.raises(BrokerError, match="no answer"):
        bare.setattr(KafkaNetClient, "await_ready", patches._await_or_raise)
        write(1)
    write(60)
