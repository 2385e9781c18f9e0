"""What any release has stored opens, and goes on to the same results."""

import json
import shutil
from pathlib import Path
from types import SimpleNamespace

import polars as pl
import pytest

import streamprog
from streamprog.consumers.broker.interface import Record
from streamprog.consumers.broker.producer import Producer
from streamprog.consumers.worker.forgotten_names import ForgottenNames
from streamprog.formats.messages.records import read_life
from streamprog.formats.stored.archive import Archive
from streamprog.formats.stored.archive_options import ArchiveOptions
from streamprog.formats.stored.state_record import STATE_FORMAT, decode_states
from streamprog.models.registry import FAMILIES
from tests.formats.released.make import WORKER, group_answers, row_layout
from tests.support.simulation import simulation

RELEASED = Path(__file__).parent / "released"


@pytest.mark.parametrize(
    "checkpoint",
    sorted(RELEASED.glob("format-*/*.checkpoint")),
    ids=lambda path: f"{path.parent.name}-{path.stem}",
)
def test_stored_files_go_on_to_the_same_estimates(checkpoint):
    folder = checkpoint.parent
    expected = json.loads((folder / "expected.json").read_text())[checkpoint.stem]
    history = Archive(ArchiveOptions(path=str(folder / "archive")), "group", "id").read(0)
    later = history[expected.get("saved_rows", 50) :]

    loaded = streamprog.Fleet.load(checkpoint)
    replayed = loaded.blank(streamprog.load(checkpoint.with_suffix(".json")))
    restored = replayed.blank()
    restored.restore(decode_states([checkpoint.with_suffix(".state").read_bytes()]))
    for fleet, rows, medians in (
        (loaded, later, expected["rul_p50"]),
        (replayed, history, expected["rul_p50"]),
        (restored, later.filter(unit="u1"), expected.get("u1_alone", expected["rul_p50"][1:])),
    ):
        fleet.apply(rows)
        estimates = fleet.estimates()
        assert list(estimates["rul_p50"]) == pytest.approx(medians, 5e-3)
        assert set(estimates["depot"]) == {"North"}
    assert loaded.counts == replayed.counts == expected["counts"]
    assert loaded.firing().equals(replayed.firing())


@pytest.mark.parametrize("record", sorted(RELEASED.glob("format-*/life.record")))
def test_a_finished_life_opens(record):
    life = read_life(record.read_bytes())
    assert (life.unit, life.life, list(life.states.ages)) == ("u0", 1, [30])
    has_finding = "format-1" not in record.parent.name
    assert (life.cause, life.finding) == (
        ("replaced", "sound") if has_finding else ("retired", None)
    )


def test_a_new_field_or_flag_in_a_row_needs_a_new_format():
    assert row_layout() == json.loads((RELEASED / f"format-{STATE_FORMAT}/layout.json").read_text())


def test_every_family_has_a_sample():
    models = (json.loads(path.read_text()) for path in RELEASED.glob("format-*/*.json"))
    assert {model.get("family") for model in models} >= set(FAMILIES)


@pytest.mark.parametrize("folder", sorted(RELEASED.glob("format-*/group")))
def test_a_worker_takes_over_stored_watches_and_keeps_to_archived_requests(folder, tmp_path):
    model = streamprog.load(folder.with_name("services.json"))
    records = pl.read_parquet(folder / "topics.parquet")
    checkpoint = json.loads(records.filter(key=b"checkpoint")["value"].item())
    expected = json.loads((folder / "expected.json").read_text())
    with simulation(tmp_path, 0, model, WORKER, partitions=1) as kafka:
        group = kafka.deployment
        shutil.copytree(folder / "archive", group.folder / "archive" / group.config.kafka.group)
        # These only take up the offsets that the states include.
        group.send(*[b"read before"] * checkpoint["offset"])
        with Producer(group.cluster) as producer:
            producer.send(
                Record(getattr(group.topics, role), key, value, 0)
                for role, key, value in records.rows()
            )
        worker = kafka.start_worker()
        kafka.settle()
        group.cli("rebuild", "CONFIG", *(f"--unit=u{number}" for number in range(5)))
        kafka.settle()
        assert worker._metrics._values["units_rebuilt"][()] == 5
        assert group_answers(group, worker) == pytest.approx(expected, 5e-3)


def test_an_archive_of_format_2_opens():
    old, new = (
        Archive(ArchiveOptions(path=str(RELEASED / folder)), "group", "id").read(0)
        for folder in ("format-1/archive", "archive-format-2")
    )
    assert new.equals(old)


@pytest.mark.parametrize("sample", sorted(RELEASED.glob("format-*/forgotten.watches")))
def test_a_stored_filter_still_knows_its_forgotten_units(sample):
    watches = {name: text.encode() for name, text in json.loads(sample.read_text()).items()}
    forgotten = ForgottenNames(SimpleNamespace(take_stored_watches=lambda _: watches))
    assert forgotten.among(["T01-1L", "T01-1R", "Förderband 7"]) == ["T01-1L", "Förderband 7"]
