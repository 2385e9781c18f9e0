"""What any release has stored opens, and goes on to the same results."""

import json
from pathlib import Path

import polars as pl
import pytest

import streamprog
from streamprog.formats.messages.records import read_life
from streamprog.formats.stored.archive import Archive
from streamprog.formats.stored.archive_options import ArchiveOptions
from streamprog.formats.stored.state_record import decode_states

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
    later = history.filter(pl.col("time") > 25)

    loaded = streamprog.Fleet.load(checkpoint)
    replayed = loaded.blank(streamprog.load(checkpoint.with_suffix(".json")))
    restored = replayed.blank()
    restored.restore(decode_states([checkpoint.with_suffix(".state").read_bytes()]))
    for fleet, rows in ((loaded, later), (replayed, history), (restored, later.filter(unit="u1"))):
        fleet.apply(rows)
        estimates = fleet.estimates()
        assert list(estimates["rul_p50"]) == pytest.approx(expected["rul_p50"][-len(fleet) :], 5e-3)
        assert set(estimates["depot"]) == {"North"}
    assert loaded.counts == replayed.counts == expected["counts"]
    assert loaded.firing().equals(replayed.firing())


@pytest.mark.parametrize("record", sorted(RELEASED.glob("format-*/life.record")))
def test_a_finished_life_opens(record):
    life = read_life(record.read_bytes())
    assert (life.unit, life.life, life.cause, list(life.states.ages)) == ("u0", 1, "retired", [30])


def test_an_archive_of_format_2_opens():
    old, new = (
        Archive(ArchiveOptions(path=str(RELEASED / folder)), "group", "id").read(0)
        for folder in ("format-1/archive", "archive-format-2")
    )
    assert new.equals(old)
