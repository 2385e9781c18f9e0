"""Runs a release's worker through its command line, and dumps the group that it leaves."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import closing, contextmanager
from datetime import UTC, datetime
from pathlib import Path
from uuid import uuid4

import polars as pl
from history import history, recorded
from kafka import KafkaConsumer, KafkaProducer, TopicPartition

import streamprog

CONFIG = """\
model = "model.json"
fleet = "pumps"
origin = "unknown"
running_when = "speed > 5"
labels = ["depot"]

[kafka]
bootstrap_servers = "127.0.0.1:9092"
topic = "pumps"
group = "pumps"
partitions = 2
commit_interval_seconds = 0.1

[kafka.client]
fetch_max_wait_ms = 50

[http]
port = 0

[[alerts]]
name = "soon"
rul_below = 12.0
for_readings = 2

[[alerts]]
name = "failed"
on = "failure"

[archive]
path = "archive"
"""
ROLES = ("readings", "state", "estimates", "alerts", "rejected", "lives", "units", "models")
_COMMAND = [sys.executable, "-P", "-m", "streamprog"]
_RECORD = {
    "topic": str, "partition": int, "offset": int, "key": bytes, "value": bytes, "own": bool,
}  # fmt: skip


def message(row):
    given = {key: value for key, value in row.items() if value is not None}
    fields = ("unit", "time", "timestamp", "event", "clock_restarts")
    body = {key: given[key] for key in fields if key in given}
    if "time" not in given:
        body["time"] = datetime.fromtimestamp(body.pop("timestamp"), UTC).isoformat()
    if "event_age" in given:
        body["age"] = "unknown"
    if "event" not in given:
        body["values"] = {key: given[key] for key in ("y", "z", "speed") if key in given}
        body["labels"] = {"depot": given["depot"]}
    return body


class Group:
    def __init__(self, folder, address):
        self.folder, self.address, self.name = folder, address, f"pumps-{uuid4().hex[:8]}"
        places = {"BOOTSTRAP_SERVERS": address, "TOPIC": self.name, "GROUP": self.name}
        self.environment = os.environ | {f"STREAMPROG_KAFKA__{k}": v for k, v in places.items()}

    def command(self, *words):
        subprocess.run([*_COMMAND, *words], cwd=self.folder, env=self.environment, check=True)

    @contextmanager
    def worker(self, **environment):
        words, environment = [*_COMMAND, "run", "config.toml"], self.environment | environment
        with subprocess.Popen(words, cwd=self.folder, env=environment) as process:
            try:
                yield
            finally:
                process.terminate()

    def send(self, rows):
        with closing(KafkaProducer(bootstrap_servers=self.address)) as producer:
            for row in rows.iter_rows(named=True):
                producer.send(self.name, json.dumps(message(row)).encode(), row["unit"].encode())

    def records(self, role):
        """Those that were committed."""
        topic = self.name if role == "readings" else f"{self.name}.{role}"
        settings = {"bootstrap_servers": self.address, "isolation_level": "read_committed"}
        with closing(KafkaConsumer(**settings)) as consumer:
            places = [TopicPartition(topic, n) for n in consumer.partitions_for_topic(topic)]
            consumer.assign(places)
            consumer.seek_to_beginning()
            ends, found = consumer.end_offsets(places), []
            while any(consumer.position(place) < ends[place] for place in places):
                found += [record for batch in consumer.poll(100).values() for record in batch]
        return sorted(found, key=lambda record: (record.partition, record.offset))

    def settle(self):
        ends = {record.partition: record.offset + 1 for record in self.records("readings")}
        while ends != {
            record.partition: json.loads(record.value)["offset"]
            for record in self.records("state")
            if record.key == b"checkpoint"
        }:
            time.sleep(0.5)
        time.sleep(5)  # For promotions and rebuilds, which no offset shows.


def write_group(target, address, first_model, second_model):
    before, after = history("usage")
    # A rebuild takes in readings that came late, so with those there would be two right answers.
    in_order = ~pl.col("unit").is_in(["shuffled", "absurd-time"])
    before, after = before.filter(in_order), after.filter(in_order)
    target.mkdir()
    (target / "config.toml").write_text(CONFIG)
    first_model.save(target / "model.json")
    second_model.save(target / "promoted.json")
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(shutil.copytree(target, Path(scratch, "group")))
        group = Group(folder, address)
        past = before[:40].select("unit", "time", "y", "z", "speed", "depot", "timestamp")
        dates = pl.from_epoch(pl.col("timestamp").cast(int))
        past.with_columns(dates).write_parquet(folder / "past.parquet")
        group.command("import", "config.toml", "past.parquet")
        with group.worker():
            group.send(before[40:80])
            group.settle()
            group.command("models", "promote", "config.toml", "promoted.json")
            group.settle()
            group.send(before[80:-60])
            group.settle()
        # With storage out of reach, the archive falls behind and rebuilds are left waiting.
        with group.worker(STREAMPROG_ARCHIVE__PATH="config.toml/archive"):
            group.send(before[-60:])
            group.command("rebuild", "config.toml", "--unit", "steady")
            group.settle()
        group.send(after)
        _dump(group, target)
        _write_expected(group, target, pl.concat([before, after]), second_model)


def _dump(group, target):
    rows = [
        (role, r.partition, r.offset, r.key, r.value, bool(r.headers))
        for role in ROLES
        for r in group.records(role)
    ]
    pl.DataFrame(rows, _RECORD, orient="row").write_parquet(target / "topics.parquet")
    shutil.copytree(group.folder / "archive" / group.name, target / "archive")


def _write_expected(group, target, rows, model):
    """The release's replay of the whole history, once its own worker is seen to agree with it."""
    config = group.folder / "config.toml"
    messages = [message(row) for row in rows.iter_rows(named=True)]
    run = streamprog.replay(messages, model=model, config=config, order="arrival", last=True)
    estimates = recorded(run.fleet)
    with group.worker():
        group.settle()
    live = {record.key.decode(): record.value for record in group.records("estimates")}
    for unit, rul in estimates.select("unit", "rul_p50").iter_rows():
        assert abs(json.loads(live[unit])["rul_p50"] - rul) <= 1e-9 * rul, unit
    alerts = run.alerts.select("unit", "rule", "state", "id")
    sent = [json.loads(record.value) for record in group.records("alerts")]
    assert sorted(alerts.rows()) == sorted(tuple(a[key] for key in alerts.columns) for a in sent)
    estimates.write_parquet(target / "estimates.parquet")
    alerts.write_csv(target / "alerts.csv")
    lives = sorted({record.key.decode() for record in group.records("lives")})
    (target / "lives.txt").write_text("".join(f"{key}\n" for key in lives))
