"""Workers on feeds as companies have them: under a schema registry, and with work orders apart."""

import json
import signal
from datetime import UTC, datetime

import pytest
from confluent_kafka.schema_registry import SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroDeserializer
from confluent_kafka.serialization import MessageField, SerializationContext

import streamprog
from streamprog.consumers.broker.interface import NewTopic, Record
from streamprog.consumers.broker.producer import Producer
from streamprog.consumers.broker.topics import ensure_readings_topic
from streamprog.consumers.serve.fleet_cache import FleetCache
from tests.support import trains
from tests.support.cli import run_cli
from tests.support.faults import differences
from tests.support.schema_registry import gateway
from tests.support.workers import Deployment, reading, wait_for

pytestmark = pytest.mark.xdist_group("broker")

RULE = '[[alerts]]\nname = "soon"\nrul_below = 4.0\n'
COMPARED = ["life", "time", "age", "status", "level", "rul_p05", "rul_p50", "readings"]


def send(deployment, pairs, topic=None):
    ensure_readings_topic(deployment.cluster)
    topic = topic or deployment.topics.readings
    with Producer(deployment.cluster) as producer:
        return producer.send(Record(topic, key.encode(), value) for key, value in pairs)


def test_three_serializers_through_a_new_schema_an_outage_and_a_kill(
    broker, schema_registry, tmp_path
):
    encodings = {"T1": "avro", "T2": "protobuf", "T3": "json"}
    messages = [trains.train_message(train, km) for km in range(30) for train in encodings]
    with gateway(schema_registry, tmp_path) as front:
        settings = f'{RULE}[message]\nencoding = "avro"\n{front.keys}\n{trains.MAPPING_TOML}'
        with Deployment(tmp_path, broker, settings=settings) as deployment:

            def produce(part, version):
                writers = {
                    train: trains.serializer(
                        encoding, schema_registry, f"{deployment.topics.readings}-{train}", version
                    )
                    for train, encoding in encodings.items()
                }
                send(deployment, [(m["train"], writers[m["train"]](m)) for m in part])

            worker = deployment.spawn()
            produce(messages[:30], 1)
            deployment.settle()

            front.outage = "hang up"
            produce(messages[30:60], 2)
            worker.wait_for_line("does not answer")
            wait_for(lambda: worker.metric("waiting_for_schema_registry"))
            assert worker.get("/healthz")[0] == 200
            assert {estimate["time"] for estimate in deployment.estimates().values()} == {9.0}
            front.outage = None
            deployment.settle()
            wait_for(lambda: not worker.metric("waiting_for_schema_registry"))

            send(deployment, [("T1", b"\0\x7f\xff\xff\xffunknown"), ("T1", b"\0\0")])
            produce(messages[60:], 1)
            worker.end(signal.SIGKILL)
            deployment.start()
            deployment.settle()
            assert differences(deployment, trains.as_table(messages)) == []
            assert len(deployment.alerts()) > 3
            assert [record["kind"] for record in deployment.rejected()] == ["schema", "undecodable"]


SOURCES = """
[archive]
path = "archive"
flush_seconds = 0.2

[message]
{mapping}
[[sources]]
topic = "{topic}"
where = "status == closed"

[sources.message]
unit = "asset"
time = "km"
timestamp = "closed_at"
event = "type"
events = {{ SWAP = "replaced", FIT = "installed", WASH = "" }}
"""


def order(unit, km, kind="SWAP", **more):
    closed = datetime.fromtimestamp(trains.FIRST_DAY + 3600 * km, UTC).isoformat()
    return {"asset": unit, "km": km, "closed_at": closed, "type": kind, "status": "closed", **more}


def as_json(message):
    return json.dumps(message, default=str).encode()


def agrees(deployment, *data):
    fleet = streamprog.replay(list(data), config=deployment.path).fleet
    expected = {
        row["unit"]: [row[name] for name in COMPARED]
        for row in fleet.estimates(details=True).to_dicts()
        if row["readings"]
    }

    def live():
        deployment.check_workers()
        return {
            u: [e[name] for name in COMPARED]
            for u, e in deployment.estimates().items()
            if e["readings"]
        }

    try:
        wait_for(lambda: live() == expected, "the results of the replay")
    finally:
        assert live() == expected
    return expected


def test_work_orders_on_another_topic_reach_units_that_are_keyed_by_train(broker, tmp_path):
    topic = f"orders-{tmp_path.name}-{datetime.now(UTC).timestamp()}"
    fitted = {"T1/1L": 4.5, "T2/2L": 8.5, "T4/1R": 12.5, "T5/1L": 15.5, "T6/1L": 2.5}
    orders = [order(unit, km) for unit, km in fitted.items()]
    del orders[1]["km"]
    orders += [order("T3/1L", 5.5, status="cancelled"), order("T3/1R", 6.5, "WASH")]
    orders += [order("door-7", 1.0), order("T3/2L", 7.5, "PAINT"), order("T7/1L", 0, "FIT", age=3)]

    def feed(names, kms):
        return [
            trains.train_message(train, km, {u: at for u, at in fitted.items() if at < km})
            for km in kms
            for train in names
        ]

    early, later = feed(["T1", "T2", "T3", "T4", "T5"], range(20)), feed(["T6", "T7"], range(20))
    settings = SOURCES.format(mapping=trains.MAPPING_TOML, topic=topic)
    with Deployment(tmp_path, broker, settings=settings, partitions=4) as deployment:
        deployment.cluster.create({topic: NewTopic(3, None, {})})
        numbered = [(f"WO-{number}", as_json(sent)) for number, sent in enumerate(orders)]
        send(deployment, numbered[:2], topic)
        workers = [deployment.start(), deployment.start()]
        wait_for(lambda: all(len(w.samples("lag_messages")) == 2 for w in workers))
        send(deployment, [(m["train"], as_json(m)) for m in early])
        deployment.settle()
        send(deployment, numbered[2:], topic)
        wait_for(lambda: sum(w.metric("source_messages_total") for w in workers) == len(orders))
        assert deployment.estimates()["T7/1L"]["readings"] == 0

        # What waits for its unit outlasts the worker that read it.
        (owner,) = [w for w in workers if w.metric("source_messages_total")]
        owner.stop()
        send(deployment, [(m["train"], as_json(m)) for m in later])
        (readings := tmp_path / "feed.jsonl").write_bytes(b"\n".join(map(as_json, early + later)))
        (sent := tmp_path / f"{topic}.jsonl").write_bytes(b"\n".join(map(as_json, orders)))
        expected = agrees(deployment, readings, sent)
        assert sorted(unit for unit, row in expected.items() if row[0] == 2) == sorted(fitted)
        assert expected["T7/1L"][2] == 22.0

        copies = [r for r in deployment.records(deployment.topics.readings) if r.headers]
        assert sorted(record.key.decode() for record in copies) == sorted([*fitted, "T7/1L"])
        (rejected,) = deployment.rejected()
        assert (rejected["topic"], "PAINT" in rejected["reason"]) == (topic, True)

        # The commands find a unit's partition too, and foresee that of a new train.
        (history := tmp_path / "old.csv").write_text("unit,time,y\nT8/1L,-2,0\nT8/1L,-1,0.1\n")
        (events := tmp_path / "events.csv").write_text(
            "unit,time,event,cost\nT2/1L,19.5,failed,950\n"
        )
        for command in (
            ["event", deployment.path, "T1/2L", "failed", "--at", "19.5"],
            ["publish", events, "--config", deployment.path],
            ["rebuild", deployment.path, "--unit", "T3/1L", "--wait"],
            ["import", deployment.path, history, "--wait"],
        ):
            assert (result := run_cli(*command)).code == 0, result.err
        send(deployment, [(m["train"], as_json(m)) for m in feed(["T8"], [1])])
        deployment.settle()
        live = deployment.estimates()
        assert (live["T1/2L"]["status"], live["T2/1L"]["status"]) == ("failed", "failed")
        assert live["T8/1L"]["readings"] == 3
        places = {(r.key[:2], r.partition) for r in deployment.records(deployment.topics.estimates)}
        assert len(places) == 8


def test_avro_output_holds_what_json_does(broker, schema_registry, tmp_path):
    plain = f'labels = ["depot"]\n{RULE}'
    avro = f'{plain}[output]\nencoding = "avro"\nschema_registry = "{schema_registry}"'
    with (
        Deployment(tmp_path, broker, settings=f'fleet = "f"\n{plain}') as first,
        Deployment(
            tmp_path, broker, settings=f'fleet = "f"\n{avro}', topic=first.topics.readings
        ) as second,
    ):
        labels = {"labels": {"depot": "north"}}
        first.send(*(reading("a", time, time) | labels for time in range(9)), reading("b", 0, 0))
        for deployment in (first, second):
            deployment.start()
            deployment.settle()
        options = {"subject.name.strategy.type": "TOPIC"}
        read = AvroDeserializer(SchemaRegistryClient({"url": schema_registry}), conf=options)

        def as_a_sink_sees(topic):
            context = SerializationContext(topic, MessageField.VALUE)
            rows = [read(record.value, context) for record in second.records(topic)]
            assert not any(isinstance(v, dict | list) for row in rows for v in row.values())
            nested = ("labels", "reading")
            return [
                {k: json.loads(v) if k in nested else v for k, v in row.items() if v is not None}
                for row in rows
            ]

        def given(row):
            return {name: value for name, value in row.items() if value is not None}

        assert as_a_sink_sees(second.topics.alerts) == [*map(given, first.alerts())] != []
        estimates = {row["unit"]: row for row in as_a_sink_sees(second.topics.estimates)}
        assert estimates == {unit: given(row) for unit, row in first.estimates().items()}

        fleet = second.config.make_fleet(second.config.load_model())
        cache = FleetCache(second.topics, fleet, second.config.make_output())
        cache.take(second.records(second.topics.estimates) + second.records(second.topics.alerts))
        assert cache.alerts_of("a") == first.alerts()
        assert cache.history.of("a")["level"][-1] == 8.0
