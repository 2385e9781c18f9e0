"""Withdrawing and forgetting, through a worker on Kafka in memory."""

import polars as pl
import pytest

from streamprog.consumers.admin.requests import send_import, send_rebuilds
from streamprog.consumers.admin.undo import send_forget
from streamprog.consumers.history.partition_history import open_archive
from tests.support.cli import run_cli
from tests.support.refits import ARCHIVE
from tests.support.simulation import simulation
from tests.support.unit_a import RUL
from tests.support.workers import UNIT_A_MODEL, reading

RULES = 'alerts = [{ name = "failed", on = "failure" }]\n'
SOUND = [reading("a", time, time) for time in range(4)]


@pytest.fixture
def kafka(tmp_path):
    with simulation(tmp_path, 0, UNIT_A_MODEL, RULES + ARCHIVE, partitions=1) as running:
        running.start_worker()
        yield running


def sent(kafka, *messages):
    kafka.deployment.send(*messages)
    kafka.settle()
    return kafka.deployment


def quantiles(fleet, unit="a"):
    return [fleet.estimates()[unit][name] for name in ("rul_p05", "rul_p50", "rul_p95")]


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        ([reading("a", 1.5, 50)], ("reading", "--at", "1.5")),
        (
            [reading("a", 1.2, 50), reading("a", 1.7, 9)],
            ("reading", "--at", "1.1", "--until", "1.9"),
        ),
        ([{"unit": "a", "time": 1.5, "event": "replaced"}] * 2, ("replaced",)),
        ([{"unit": "a", "time": 1.5, "event": "retired"}], ("retired", "--at", "1.5")),
        ([{"unit": "a", "time": "2026-03-01T10:00:00.25Z", "event": "failed"}], ("failed",)),
    ],
)
def test_a_withdrawn_mistake_leaves_no_trace(kafka, mistake, words):
    fleet = sent(kafka, *SOUND[:2], *mistake, *SOUND[2:])
    fleet.cli("withdraw", "CONFIG", "a", *words)
    kafka.settle()
    assert (quantiles(fleet), fleet.estimates()["a"]["readings"]) == (RUL, 4)
    assert (fleet.firing(), fleet.finished_lives()) == (set(), [])
    send_rebuilds(fleet.config, ["a"])
    kafka.settle()
    assert quantiles(fleet) == RUL


def test_what_is_sent_after_a_withdrawal_counts(kafka):
    fleet = sent(kafka, *SOUND[:3], reading("a", 3, 50))
    fleet.cli("withdraw", "CONFIG", "a", "reading", "--at", "3")
    assert quantiles(sent(kafka, SOUND[3])) == RUL


def test_an_event_goes_and_the_reading_beside_it_stays(kafka):
    fleet = sent(kafka, *SOUND[:3], SOUND[3] | {"event": "failed"})
    fleet.cli("withdraw", "CONFIG", "a", "failed")
    kafka.settle()
    assert quantiles(fleet) == RUL


def test_on_a_clock_that_restarts_the_latest_life_is_meant(kafka):
    restart = {"unit": "a", "time": 4, "event": "replaced", "clock_restarts": True}
    fleet = sent(kafka, *SOUND, restart, *SOUND)
    fleet.cli("withdraw", "CONFIG", "a", "reading", "--at", "3")
    kafka.settle()
    (first,) = fleet.finished_lives()
    assert (list(first.states.ages), fleet.estimates()["a"]["age"]) == ([3], 2)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (("withdraw", "a", "reading", "--at", "7"), "no reading at that time"),
        (("withdraw", "a", "replaced"), 'no event "replaced"'),
        (("withdraw", "a", "reading"), "--at"),
        (("withdraw", "a", "raeding"), 'Did you mean "reading"'),
        (("withdraw", "b", "failed"), "no worker has seen"),
        (("forget", "a"), "--yes"),
    ],
)
def test_slips_are_refused(kafka, words, message):
    result = run_cli(words[0], sent(kafka, *SOUND).path, *words[1:])
    assert (result.code, message in result.err) == (2, True), result.err


def test_a_forgotten_unit_is_gone_from_every_topic_and_file(kafka):
    fleet = kafka.deployment
    past = pl.DataFrame({"unit": ["a", "b"], "time": -1.0, "y": -1.0})
    send_import(fleet.config, past, "murmur2")
    events = [
        {"unit": "a", "time": 4 + n, "event": e} for n, e in enumerate(("replaced", "failed"))
    ]
    sent(kafka, *SOUND, *events, reading("b", 0, 0))
    assert fleet.firing() and fleet.finished_lives()
    send_forget(fleet.config, "a")
    kafka.settle()
    assert (list(fleet.estimates()), fleet.firing(), fleet.finished_lives()) == (["b"], set(), [])
    assert list(fleet.stored()[0].records) == ["b"]
    assert not [name for name in fleet.stored()[0].watches if name.endswith("/a")]
    files = (pl.read_parquet(path) for path in fleet.folder.rglob("*.parquet"))
    assert pl.concat(files, how="diagonal").filter(unit="a")["kafka_control"].to_list() == [
        "forget"
    ]

    sent(kafka, *SOUND)
    send_rebuilds(fleet.config, ["a"])
    kafka.settle()
    assert (quantiles(fleet), fleet.estimates()["a"]["life"]) == (RUL, 1)


def test_a_lost_file_is_refilled_at_once_and_without_forgotten_units(kafka):
    fleet = sent(kafka, *SOUND, reading("b", 0, 0))
    send_forget(fleet.config, "b")
    sent(kafka, reading("a", 4, 4))
    archive = open_archive(fleet.config, fleet.cluster)
    before = archive.read(0).select("unit", "time")
    min(fleet.folder.rglob("*.parquet")).unlink()
    for _ in range(100):
        kafka.turn()
    assert archive.read(0).select("unit", "time").equals(before)


def test_an_import_without_its_file_is_set_aside_and_blocks_nothing(kafka):
    fleet = kafka.deployment
    send_import(fleet.config, pl.DataFrame({"unit": "a", "time": -1.0, "y": -1.0}), "murmur2")
    next(fleet.folder.rglob("*.parquet")).unlink()
    sent(kafka, SOUND[0], SOUND[3], SOUND[1], SOUND[2])
    send_rebuilds(fleet.config, ["a"])
    kafka.settle()
    assert fleet.estimates()["a"]["readings"] == 4
    assert ["not in the archive" in record["reason"] for record in fleet.rejected()] == [True]
