import json

import pytest

from streamprog.consumers.broker.interface import Record
from streamprog.consumers.broker.producer import Producer
from streamprog.consumers.broker.topics import ensure_readings_topic
from tests.support import trains
from tests.support.cli import run_cli
from tests.support.workers import Deployment, reading

pytestmark = pytest.mark.xdist_group("broker")


def test_it_shows_what_messages_become_and_leaves_no_trace(broker, tmp_path):
    with Deployment(tmp_path, broker) as deployment:
        wear = [*(0.1 * step for step in range(8)), 32767]
        deployment.send(*(reading("a", step, y) for step, y in enumerate(wear)), b"\x1b[2J")
        result = run_cli("check", deployment.path, "--show", 10)
        assert result.code == 0, result.err
        assert "-> unit=a, time=1.0, y=0.1" in result.out
        assert "1 rejected: it is not JSON" in result.out
        assert "missing = [32767]" in result.out
        assert "\x1b" not in result.out
        assert list(deployment.cluster.layouts(deployment.topics)) == [deployment.topics.readings]
        groups = deployment.ask(lambda admin: admin.list_groups())
        assert deployment.config.kafka.group not in json.dumps(groups)

        deployment.send(reading("b", 0, 0), partition=0)
        deployment.send(reading("b", 1, 0), partition=1)
        result = run_cli("check", deployment.path)
        assert (result.code, 'unit "b" is on 2 partitions' in result.err) == (2, True)


def test_the_mapping_that_it_proposes_reads_the_feed(broker, schema_registry, tmp_path):
    with Deployment(tmp_path, broker) as deployment:
        ensure_readings_topic(deployment.cluster)
        topic, config = deployment.topics.readings, deployment.path.read_text()
        write = trains.serializer("avro", schema_registry, topic)
        messages = [trains.train_message(train, km) for km in range(4) for train in ("T1", "T2")]
        with Producer(deployment.cluster) as producer:
            producer.send(Record(topic, m["train"].encode(), write(m)) for m in messages)
        assert "schema_registry =" in run_cli("check", deployment.path).out

        config += f'[message]\nschema_registry = "{schema_registry}"\n'
        deployment.path.write_text(config)
        result = run_cli("check", deployment.path)
        assert (result.code, "8 of these 8 messages" in result.out) == (2, True), result.out
        deployment.path.write_text(config + result.out.rpartition("\n[message]\n")[2])
        result = run_cli("check", deployment.path)
        assert result.code == 0
        assert (
            "unit=T2/1R, time=3.0, timestamp=2025-03-01T03:00:00Z, y=0.78"
            in run_cli("check", deployment.path, "--show", 8).out
        )
        assert "24 rows of 6 units. 0 are rejected" in result.out
