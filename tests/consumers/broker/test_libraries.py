"""What both client libraries must do alike. `make test-cluster` runs all the worker's tests so."""

import json
import socket
import subprocess

import pytest
from kafka.admin import ConfigResource

from streamprog.consumers.broker.failures import BrokerError
from streamprog.consumers.broker.interface import NewTopic, Record
from streamprog.consumers.broker.partitioners import PARTITIONERS
from streamprog.consumers.broker.producer import Producer, Transactions
from streamprog.consumers.broker.reader import Reader
from streamprog.consumers.broker.topics import ensure_topics
from streamprog.consumers.history.decoding import decode_records
from streamprog.errors import InputError
from streamprog.formats.messages.decoder import Decoder
from streamprog.formats.messages.mapping import MessageMapping
from tests.support.broker import LIBRARIES, use_library
from tests.support.serving import program
from tests.support.workers import QUICK_CLIENT, Deployment, reading, wait_for

pytestmark = pytest.mark.xdist_group("broker")


@pytest.fixture
def deployment(broker, library, tmp_path):
    with Deployment(tmp_path, broker) as made:
        ensure_topics(made.cluster)
        yield made


def joined(deployment):
    member = deployment.enter_context(deployment.cluster.join())
    wait_for(lambda: member.poll(0, 1) or member.identity, "the group")
    return member


def transactions(deployment):
    return deployment.enter_context(Transactions(deployment.cluster, deployment.folder.name))


def test_records_come_back_whole_from_the_partition_that_java_would_choose(deployment):
    topic = deployment.topics.alerts
    sent = [Record(topic, b"k%d" % n, b"v" if n else None, None, [("h", b"1")]) for n in range(20)]
    with Producer(deployment.cluster) as producer:
        places = producer.send(sent)
    assert [number for number, _ in places] == [PARTITIONERS["murmur2"](r.key) % 2 for r in sent]
    read = {(r.partition, r.offset): (r.key, r.value, r.headers) for r in deployment.records(topic)}
    assert [read[place] for place in places] == [(r.key, r.value, r.headers) for r in sent]


def test_a_commit_of_many_batches_comes_back_in_order(deployment):
    identity, topic = joined(deployment).identity, deployment.topics.alerts
    values = [None, b"", b"v", bytes(63), bytes(64), bytes(9000)]
    sent = [
        Record(topic, b"k%d" % n if n % 7 else None, values[n % 6], n // 900 % 2, None)
        for n in range(1, 2700)
        if n % 42
    ]
    sent[500] = sent[500]._replace(headers=[("h", b"1")])
    transactions(deployment).commit(sent, {(deployment.topics.readings, 0): 1}, identity)
    read = sorted(deployment.records(topic), key=lambda r: (r.partition, r.offset))
    assert [(r.key, r.value, r.partition, r.headers or None) for r in read] == [
        record[1:] for record in sorted(sent, key=lambda r: r.partition)
    ]


def test_a_commit_is_whole_or_absent(deployment):
    identity, topic = joined(deployment).identity, deployment.topics.alerts
    place, small = (deployment.topics.readings, 0), Record(topic, b"k", b"small", 0)
    with pytest.raises(InputError, match="too large"):
        large = Record(topic, b"k", bytes(2 << 20), 1)
        transactions(deployment).commit([small, large], {place: 5}, identity)
    transactions(deployment).commit([small._replace(value=b"kept")], {place: 7}, identity)
    assert wait_for(deployment.committed_offsets) == {0: 7}
    assert [record.value for record in deployment.records(topic)] == [b"kept"]


def test_a_member_of_an_earlier_generation_cannot_commit(deployment):
    first = joined(deployment)
    stale, topic = first.identity, deployment.topics.alerts
    assert first.take_assignment() == ({0, 1}, False)
    second = deployment.enter_context(deployment.cluster.join())

    def shared():
        first.poll(0.05, 1), second.poll(0.05, 1)
        return first.identity not in (None, stale) and second.identity

    wait_for(shared, "the rebalance")
    (mine, missed_none), (theirs, _) = first.take_assignment(), second.take_assignment()
    assert (sorted([*mine, *theirs]), missed_none) == ([0, 1], True)
    with pytest.raises(BrokerError, match=r"(?i)illegal.?generation|CommitFailed"):
        offsets = {(deployment.topics.readings, 0): 1}
        transactions(deployment).commit([Record(topic, b"k", b"v", 0)], offsets, stale)
    transactions(deployment)
    assert (deployment.records(topic), deployment.committed_offsets()) == ([], {})


def test_a_resumed_partition_is_read_from_the_offset_given(deployment):
    deployment.send(*(b"%d" % n for n in range(10)), partition=0)
    member = joined(deployment)
    assert member.poll(0.2, 10) == {}
    for offset in (6, 2):
        member.set_paused(0, offset, paused=False)
        assert wait_for(lambda: member.poll(0.1, 2))[0][0].offset == offset
        assert member.end(0) == 10
        member.set_paused(0, offset, paused=True)


def send_with_headers(deployment, broker, step, *headers):
    to = ["-b", broker, "-t", deployment.topics.readings, "-p", "0", "-k", "a"]
    to += [word for header in headers for word in ("-H", header)]
    message = json.dumps(reading("a", step, step)).encode()
    subprocess.run([program("kcat"), "-P", *to], input=message, check=True)


def test_a_header_whose_name_is_not_utf_8_does_not_stop_the_stream(deployment, broker):
    for step, header in enumerate([b"a=1", b"caf\xe9=1", b"empty"]):
        send_with_headers(deployment, broker, step, header)
    deployment.start()
    deployment.settle()
    assert deployment.estimates()["a"]["readings"] == 3


def test_a_record_is_never_read_without_headers_that_the_mapping_needs(deployment, broker, library):
    send_with_headers(deployment, broker, 0, b"kind=replaced", b"caf\xe9=1")
    with Reader(deployment.cluster) as reader:
        reader.follow(deployment.topics.readings)
        records = list(reader.catch_up())
    decoded = decode_records(Decoder(MessageMapping(event="$headers.kind"), ["y"]), records, "")
    if library == "kafka-python":
        assert decoded.readings["event"].to_list() == ["replaced"]
    else:
        assert decoded.readings.is_empty()
        assert "not UTF-8" in decoded.rejected[0].reason


def test_a_silent_bootstrap_address_is_passed_over(broker, library, tmp_path):
    # Were the silent one waited for, the test would time out.
    patient = "bootstrap_timeout_ms = 900000\nsocket_connection_setup_timeout_ms = 900000"
    with socket.create_server(("127.0.0.1", 0)) as silent:
        servers = f"127.0.0.1:{silent.getsockname()[1]},{broker}"
        with Deployment(tmp_path, servers, client=patient) as deployment:
            for _ in range(4):
                assert deployment.cluster.layouts(["absent"]) == {}
                deployment.cluster.close()


def test_a_topic_that_can_never_be_made_is_not_tried_for_ever(deployment):
    name = f"{deployment.folder.name}.more"
    for topic, words in (
        (NewTopic(1, None, {"retention.ms": "soon"}), "retention.ms"),
        (NewTopic(1, 3, {}), "lower replication_factor"),
    ):
        with pytest.raises(InputError, match=words):
            deployment.cluster.create({name: topic})


def test_topics_made_by_hand_are_held_to_the_manual(deployment, caplog):
    alerts, models = deployment.topics.alerts, deployment.topics.models
    assert "Set " not in caplog.text
    resources = [
        ConfigResource("topic", alerts, {"cleanup.policy": "compact", "retention.ms": "1000"}),
        ConfigResource("topic", models, {"max.message.bytes": "1000000"}),
    ]
    deployment.ask(lambda admin: admin.alter_configs(resources))
    remedies = ("cleanup.policy=delete", "retention.ms=-1", "max.message.bytes=8388608")
    wait_for(
        lambda: (
            ensure_topics(deployment.cluster) and all(f"Set {r}" in caplog.text for r in remedies)
        )
    )


def test_a_static_member_comes_back_without_a_rebalance(broker, library, tmp_path):
    client = 'group_instance_id = "one"\nsession_timeout_ms = 290000'
    with Deployment(tmp_path, broker, client=client) as deployment:
        for step in range(2):
            deployment.send(reading("a", step, step))
            worker = deployment.start()
            deployment.settle()
            worker.stop()
        assert deployment.estimates()["a"]["readings"] == 2


def test_a_group_changes_library_one_worker_at_a_time(broker, tmp_path, monkeypatch):
    units = [f"u{number}" for number in range(8)]
    with Deployment(tmp_path, broker, client=QUICK_CLIENT) as deployment:
        workers = []
        for step, name in enumerate([*LIBRARIES, LIBRARIES[0]]):
            use_library(monkeypatch, name)
            workers.append(deployment.start().wait_until_ready())
            deployment.send(b"%d?" % step, *(reading(unit, step, step) for unit in units))
            deployment.settle()
            if step:
                workers.pop(0).stop()
        assert {u: e["readings"] for u, e in deployment.estimates().items()} == dict.fromkeys(
            units, 3
        )
        assert [record["text"] for record in deployment.rejected()] == ["0?", "1?", "2?"]


def test_the_groups_workers_are_counted(deployment):
    assert not deployment.cluster.workers()
    joined(deployment)
    assert deployment.cluster.workers() == 1
