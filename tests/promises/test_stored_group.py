"""Today's worker takes over a group just as the release's worker left it.

That one had imported a history, had a second model promoted, and had lost touch with its archive
for a while. So it left rebuilds waiting, offsets to archive and readings to read.
"""

import json
import shutil
from contextlib import contextmanager

import polars as pl
import pytest
from kafka import TopicPartition

import streamprog
from streamprog.consumers.broker.interface import Record
from streamprog.consumers.broker.producer import Producer
from streamprog.consumers.broker.topics import ensure_topics
from streamprog.consumers.history.partition_history import open_archive
from streamprog.formats.config.config import load_config
from tests.promises.samples import RELEASE, assert_same_estimates
from tests.support.refits import Refitted

pytestmark = pytest.mark.xdist_group("broker")

FOLDER = RELEASE / "group"
ESTIMATES = pl.read_parquet(FOLDER / "estimates.parquet")
ALERTS = pl.read_csv(FOLDER / "alerts.csv")


@contextmanager
def left_by_the_release(folder, broker, monkeypatch, *, archive):
    """The broker chooses a topic's id, so that alone is replaced in what was stored."""
    with Refitted(folder, broker, streamprog.load(FOLDER / "model.json")) as group:
        text, name = (FOLDER / "config.toml").read_text(), group.topics.readings
        group.path.write_text(text if archive else text.partition("[archive]")[0])
        for key, value in {"BOOTSTRAP_SERVERS": broker, "TOPIC": name, "GROUP": name}.items():
            monkeypatch.setenv(f"STREAMPROG_KAFKA__{key}", value)
        group.config = load_config(group.path)
        (stored,) = FOLDER.glob("archive/*")
        old_id, new_id = stored.name.removeprefix("topic="), ensure_topics(group.cluster).topic_id
        shutil.copytree(stored, group.folder / "archive" / name / f"topic={new_id}")
        with Producer(group.cluster) as producer:
            producer.send(
                Record(
                    getattr(group.topics, role),
                    key,
                    value and value.replace(old_id.encode(), new_id.encode()),
                    partition,
                    [("streamprog", b"1")] if own else None,
                )
                for role, partition, _, key, value, own in dump().iter_rows()
            )
        yield group


def dump():
    return pl.read_parquet(FOLDER / "topics.parquet")


def expire(group, offsets):
    """Delete the readings below these offsets, so that no result can come from reading them."""
    places = {TopicPartition(group.topics.readings, n): at for n, at in offsets.items()}
    group.ask(lambda admin: admin.delete_records(places))


def assert_same_results(group, *, but=""):
    estimates = {u: found | found["labels"] for u, found in group.estimates().items() if u != but}
    assert_same_estimates(estimates, ESTIMATES.filter(pl.col("unit") != but))
    sent = [tuple(alert[key] for key in ALERTS.columns) for alert in group.alerts()]
    assert sorted(sent) == sorted(ALERTS.rows())
    lives = [f"{life.unit}/{life.life}" for life in group.finished_lives()]
    assert sorted(lives) == (FOLDER / "lives.txt").read_text().split()
    assert group.rejected() == []


def test_the_states_alone_carry_a_group_on(tmp_path, broker, monkeypatch):
    with left_by_the_release(tmp_path, broker, monkeypatch, archive=False) as group:
        expire(group, {n: stored.checkpoint.offset for n, stored in group.stored().items()})
        group.start()
        group.settle()
        # That unit is exact only after a rebuild.
        assert_same_results(group, but="late-event")

        monkeypatch.setenv("STREAMPROG_REFIT__MIN_LIVES", "10")
        monkeypatch.setenv("STREAMPROG_REFIT__PROMOTE", "false")
        group.cli("refit", "CONFIG", "--once")
        assert [v.kind for v in group.version_log().versions.values()] == ["file", "file", "quick"]


def test_units_are_rebuilt_from_the_old_archive(tmp_path, broker, monkeypatch):
    with left_by_the_release(tmp_path, broker, monkeypatch, archive=True) as group:
        archive = open_archive(group.config, group.cluster)
        expire(group, {number: archive.end(number) for number in group.stored()})
        worker = group.start()
        group.wait_until_idle()
        assert_same_results(group)
        assert 2 <= worker.metric("units_rebuilt_total") < len(ESTIMATES) / 2, (
            "only those that waited"
        )

        units = ESTIMATES["unit"].to_list()
        group.cli("rebuild", "CONFIG", *(f"--unit={unit}" for unit in units), "--wait")
        assert_same_results(group)

        account = group.cli("explain", "CONFIG", "steady", "--at", "14", "--json").out
        first = streamprog.load(FOLDER / "model.json")
        assert json.loads(account)["estimate"]["model"] == first.version
