"""What a worker does with each kind of message."""

import base64
import hashlib
import json
import shutil
import subprocess

import pytest

from streamprog.consumers.broker.producer import Producer, own_message
from streamprog.consumers.broker.topics import ensure_topics
from streamprog.consumers.worker import pending_requests
from streamprog.formats.messages import schemas
from streamprog.formats.messages.records import read_estimates, read_life
from tests.support.refits import ARCHIVE, Refitted
from tests.support.workers import Deployment, reading, wait_for

pytestmark = pytest.mark.xdist_group("broker")
UNIT_A = [reading("a", t, t) for t in range(4)]
LOW_RUL = '[[alerts]]\nname = "low"\nquantile = 0.5\nrul_below = 7.5'


def quantiles(estimate):
    return [estimate[name] for name in ("rul_p05", "rul_p50", "rul_p95")]


def test_bad_records_are_set_aside_once_and_stop_no_restart(broker, tmp_path):
    huge = json.dumps({"unit": "a", "time": 9, "padding": "x" * 900_000}).encode()
    with Deployment(tmp_path, broker, partitions=1) as deployment:
        deployment.send(b'{"unit":', None, huge, b"\xff\xfe", *UNIT_A[:2])
        first = deployment.start()
        deployment.settle()
        wait_for(lambda: first.metric("messages_rejected_total") == 4)
        first.stop()
        deployment.send(*UNIT_A[2:])
        deployment.start()
        deployment.settle()

        assert quantiles(deployment.estimates()["a"]) == pytest.approx([6.574, 6.995, 7.444], 5e-3)
        rejected = deployment.rejected()
        kinds = [(record["offset"], record["kind"]) for record in rejected]
        assert kinds == [(0, "not_json"), (1, "empty"), (2, "limit"), (3, "not_json")]
        assert rejected[2]["length"] == len(huge)
        assert rejected[2]["sha256"] == hashlib.sha256(huge).hexdigest()
        assert base64.b64decode(rejected[3]["base64"]) == b"\xff\xfe"


def test_every_output_fits_its_published_schema_and_reads_back(broker, tmp_path):
    with Deployment(tmp_path, broker, settings=f'labels = ["depot"]\n{LOW_RUL}') as deployment:
        replaced = {"unit": "a", "time": 4, "event": "replaced"}
        labelled = reading("b", 0, 0) | {"labels": {"depot": "north"}}
        deployment.send(*UNIT_A, replaced, labelled, b"?")
        deployment.start()
        deployment.settle()

        for role, schema in schemas.OUTPUTS.items():
            records = deployment.records(getattr(deployment.topics, role))
            assert [schema.model_validate_json(record.value) for record in records]
        assert [alert["state"] for alert in deployment.alerts()] == ["firing", "resolved"]
        (record,) = deployment.records(deployment.topics.lives)
        life = read_life(record.value)
        assert (life.unit, life.cause, list(life.states.units)) == ("a", "replaced", ["a"])

        fleet = deployment.config.make_fleet(deployment.config.load_model())
        for stored in deployment.stored().values():
            if stored.records:
                fleet.restore(stored.states())
        expected = fleet.estimates(details=True).sort("unit")
        latest = {r.key: r.value for r in deployment.records(deployment.topics.estimates)}
        found = read_estimates(list(latest.values()), expected.schema, ["depot"])
        assert found.sort("unit").equals(expected)
        assert expected["depot"].to_list() == [None, "north"]


def test_librdkafka_input_is_read_in_every_codec(broker, tmp_path):
    if not shutil.which("kcat"):
        pytest.skip("kcat is not installed")
    codecs = ("gzip", "snappy", "lz4", "zstd")
    with Deployment(tmp_path, broker) as deployment:
        ensure_topics(deployment.cluster)
        for codec in codecs:
            # Enough that librdkafka finds compression worth while.
            lines = "".join(f"{codec}|{json.dumps(reading(codec, t, 0))}\n" for t in range(200))
            command = ["kcat", "-P", "-b", broker, "-t", deployment.topics.readings, "-K", "|"]
            options = ["-z", codec, "-X", "linger.ms=100"]
            subprocess.run(command + options, input=lines, text=True, check=True, timeout=120)
        deployment.start()
        deployment.settle()
        counted = {unit: record["readings"] for unit, record in deployment.estimates().items()}
        assert counted == dict.fromkeys(codecs, 200)


def test_a_unit_on_two_workers_or_with_no_key_is_reported(broker, tmp_path, caplog):
    with Deployment(tmp_path, broker) as deployment:
        workers = [deployment.start(), deployment.start()]
        wait_for(lambda: all(len(worker.samples("lag_messages")) == 1 for worker in workers))
        deployment.send(reading("a", 0, 0), reading("whole", 0, 0), partition=0)
        deployment.send(reading("a", 1, 1), partition=1)
        deployment.send(reading("keyless", 0, 0), keyed=False)
        wait_for(lambda: sum(worker.metric("units_split") for worker in workers) >= 1)
        wait_for(lambda: [r for r in caplog.records if getattr(r, "partitions", 0) == [0, 1]
                          and getattr(r, "unit", None) == "a"])  # fmt: skip

        def misrouted(reason):
            return sum(w.metric("messages_misrouted_total", reason=reason) for w in workers)

        deployment.send(reading("a", 2, 2), partition=0)
        wait_for(lambda: misrouted("two_partitions") >= 1 and misrouted("no_key") == 1)
        assert "keyless" in deployment.estimates()


def test_units_past_the_limit_are_rejected_and_the_others_go_on(broker, tmp_path):
    settings = "[limits]\nunits_per_worker = 2"
    with Deployment(tmp_path, broker, settings=settings, partitions=1) as deployment:
        deployment.send(*(reading(unit, t, t) for t in range(2) for unit in "abc"))
        deployment.start()
        deployment.settle()
        assert {u: e["readings"] for u, e in deployment.estimates().items()} == {"a": 2, "b": 2}
        assert [(r["offset"], r["kind"]) for r in deployment.rejected()] == [
            (2, "limit"),
            (5, "limit"),
        ]


def test_an_event_of_our_own_passes_by_the_mapping_and_where(broker, tmp_path):
    settings = 'where = "kind == axle"\n[message]\nunit = "id"\ntime = "km"\nvalues = ""'
    with Deployment(tmp_path, broker, settings=settings, partitions=1) as deployment:
        theirs = [{"id": unit, "km": 0, "y": 1, "kind": unit} for unit in ("axle", "wheel")]
        deployment.send(*(json.dumps(message).encode() for message in theirs))
        with Producer(deployment.cluster) as producer:
            event = {"unit": "axle", "time": 1, "event": "failed"}
            producer.send([own_message(deployment.topics.readings, event)])
        worker = deployment.start()
        deployment.settle()
        assert {u: e["status"] for u, e in deployment.estimates().items()} == {"axle": "failed"}
        wait_for(lambda: worker.metric("messages_filtered_total") == 1)


def test_a_retired_unit_vanishes_stays_gone_and_is_forgotten_in_time(broker, tmp_path, monkeypatch):
    with Deployment(tmp_path, broker, partitions=1) as deployment:
        deployment.send(*UNIT_A, reading("b", 0, 0))
        worker = deployment.start()
        deployment.settle()
        deployment.send({"unit": "a", "time": 4, "event": "retired"})
        deployment.settle()
        assert list(deployment.estimates()) == ["b"]
        wait_for(lambda: 'unit="a"' not in worker.get("/metrics")[1])
        worker.stop()

        deployment.send(*UNIT_A)
        worker = deployment.start()
        deployment.settle()
        assert list(deployment.estimates()) == ["b"]
        assert sorted(deployment.stored()[0].records) == ["a", "b"]
        worker.stop()

        monkeypatch.setenv("STREAMPROG_KAFKA__REMEMBER_RETIRED_SECONDS", "0")
        deployment.start()
        wait_for(lambda: list(deployment.stored()[0].records) == ["b"], "a to be forgotten")


def test_requests_for_rebuilds_cannot_overflow_the_checkpoint(broker, tmp_path, monkeypatch):
    monkeypatch.setattr(pending_requests, "_MOST_NAMES", 2)
    with Refitted(tmp_path, broker, settings=ARCHIVE, partitions=1, interval=1) as deployment:
        units = [f"u{number}" for number in range(8)]
        deployment.send(*(reading(unit, time, time) for unit in units for time in (0, 2, 1)))
        names = [*(f"{number}{'x' * 60_000}" for number in range(20)), *units]
        requests = [{"control": "rebuild", "unit": name} for name in names]
        with Producer(deployment.cluster) as producer:
            producer.send(own_message(deployment.topics.readings, request) for request in requests)
        deployment.start()
        deployment.wait_until_idle()
        assert [record["kind"] for record in deployment.rejected()] == ["control"] * 20
        assert [found["readings"] for found in deployment.estimates().values()] == [3] * 8
        saved = [
            json.loads(r.value)
            for r in deployment.records(deployment.topics.state)
            if r.key == b"checkpoint"
        ]
        assert max(len(one["notes"].get("rebuilds", ())) for one in saved) <= 4


def test_worker_warns_of_codes_dates_and_quality(broker, tmp_path, caplog):
    values = [(0.5, "Good"), (1.1, "Good"), (1.6, "Good"), (32767, "Bad")]
    feed = [reading("a", 1_741_932_000 + t, y) | {"quality": q} for t, (y, q) in enumerate(values)]
    with Deployment(tmp_path, broker, partitions=1) as deployment:
        deployment.send(*feed)
        worker = deployment.start()
        deployment.settle()
        worker.stop()
        for remedy in ("missing = [32767]", "epoch_unit", "quality == Good"):
            assert caplog.text.count(remedy) == 1
