import json

import pytest

import streamprog
from streamprog.consumers.admin import publish
from tests.support.broker import free_ports
from tests.support.cli import run_cli
from tests.support.workers import Deployment

pytestmark = pytest.mark.xdist_group("broker")

MAPPED = """
labels = ["train"]
running_when = "speed > 5"
where = "kind == axle"

[message]
unit = "asset.id"
time = "km"
values = "sensors"
events = { SWAP = "replaced" }
"""
TABLE = """\
unit,time,timestamp,y,speed,train,kind,event,event_age
a,0,2025-01-01T00:00:00Z,0,80,007,axle,,
a,2,2025-01-01T02:00:00Z,2,80,007,axle,,
a,2,2025-01-01T03:00:00Z,9,0,007,axle,,
a,3,2025-01-01T04:00:00Z,,,007,axle,replaced,1.5
a,4,2025-01-01T05:00:00Z,1,80,007,axle,,
b,1,2025-01-01T01:00:00Z,1,80,008,axle,,
w,1,2025-01-01T01:30:00Z,1,80,008,wheel,,
"""


def test_a_table_goes_out_in_the_configs_shape_and_replays_the_same(broker, tmp_path):
    table, feed = tmp_path / "history.csv", tmp_path / "feed.jsonl"
    table.write_text(TABLE)
    with Deployment(tmp_path, broker, settings=MAPPED, partitions=1) as deployment:
        result = run_cli("publish", table, "--config", deployment.path)
        assert (result.code, result.out) == (0, "")
        assert "Sent 7 messages" in result.err
        records = deployment.records(deployment.topics.readings)
        assert b"".join(record.key for record in records) == b"abwaaaa"
        assert json.loads(records[-2].value)["event"] == "SWAP"

        feed.write_bytes(b"\n".join(record.value for record in records))
        direct, through = (
            streamprog.replay(data, config=deployment.path) for data in (table, feed)
        )
        estimates = through.fleet.estimates(details=True)
        assert estimates.equals(direct.fleet.estimates(details=True))
        assert estimates["train"].to_list() == ["007", "008"]

        assert run_cli("publish", feed, "--config", deployment.path).code == 0
        again = deployment.records(deployment.topics.readings)[7:]
        assert [(r.key, r.value) for r in again] == [(r.key, r.value) for r in records]


@pytest.mark.parametrize(
    ("pace", "times"), [({"rate": 2}, [0, 0.5, 1]), ({"speed": 10}, [0, 1, 4])]
)
def test_pacing_sends_each_message_when_it_is_due(monkeypatch, pace, times):
    now = [0.0]
    clock = {"monotonic": lambda: now[0], "sleep": lambda s: now.__setitem__(0, now[0] + s)}
    monkeypatch.setattr(publish, "time", type("Clock", (), clock))
    messages = (publish.Outbound(b"a", b"{}", moment) for moment in (100, 110, 140))
    batches = publish._batches(messages, pace.get("rate"), pace.get("speed"))
    assert [now[0] for batch in batches for _ in batch] == times


def test_faults_are_reported_without_a_traceback(tmp_path):
    table = tmp_path / "history.csv"
    address = f"127.0.0.1:{free_ports(1)[0]}"
    with Deployment(tmp_path, address, client="bootstrap_timeout_ms = 100") as deployment:
        for text, options, words in [
            ("unit,time,wear\na,1,1", [], '"y"'),
            ("unit,time,y\na,1,1", ["--rate", "0"], "positive"),
            ("unit,time,y\na,1,1", [], f"cannot reach Kafka at {address}"),
        ]:
            table.write_text(text)
            result = run_cli("publish", table, "--config", deployment.path, *options)
            assert result.code == 2
            assert words in result.err


def test_a_shape_that_cannot_be_made_again_goes_as_our_own_to_this_fleet_alone(broker, tmp_path):
    (table := tmp_path / "history.csv").write_text(TABLE)
    settings = f'{MAPPED}each = "boxes"'
    with (
        Deployment(tmp_path, broker, settings=settings) as ours,
        Deployment(tmp_path, broker, topic=ours.topics.readings) as theirs,
    ):
        assert "Sent 6 messages" in run_cli("publish", table, "--config", ours.path).err
        for deployment in (ours, theirs):
            deployment.start()
            deployment.settle()
        assert {unit: row["life"] for unit, row in ours.estimates().items()} == {"a": 2, "b": 1}
        assert theirs.estimates() == {}
