import errno
import os
import random
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamprog.errors import InputError
from streamprog.formats.config.environment import override
from streamprog.formats.stored.archive import Archive, MissingHistory
from streamprog.formats.stored.archive_options import ArchiveOptions
from streamprog.formats.stored.archive_store import ParquetStore
from streamprog.readings.frame import OFFSET

LOG = pl.DataFrame(
    {
        "unit": [f"u{offset % 7}" for offset in range(300)],
        "time": [float(offset) for offset in range(300)],
        OFFSET: range(300),
    }
)


def archive_at(path, **options):
    return Archive(ArchiveOptions(path=str(path), **options), "fleet", "topic-id")


def files(folder):
    return sorted(folder.rglob("*.parquet"))


@given(st.lists(st.tuples(st.integers(0, 30), st.integers(1, 30)), min_size=1, max_size=20))
def test_overlapping_writes_give_each_offset_once(tmp_path_factory, steps):
    archive, reached = archive_at(tmp_path_factory.mktemp("archive")), 0
    for back, length in steps:
        start = max(0, reached - back)
        archive.write(0, start, start + length, [LOG])
        archive.tidy(0)
        reached = max(reached, start + length)
    assert archive.read(0).equals(LOG[:reached])


def test_rows_are_selected_by_unit_and_offset(tmp_path):
    archive = archive_at(tmp_path / "a [folder]*")
    archive.write(3, 0, 300, [LOG])
    assert archive.read(3, units=["u1", "u5"], end=13)[OFFSET].to_list() == [1, 5, 8, 12]
    assert archive.read(3, units=[]).is_empty()
    assert archive.units(3, end=2) == {"u0", "u1"}


def test_a_topic_made_again_does_not_inherit_the_old_ones_history(tmp_path):
    archive = archive_at(tmp_path)
    archive.write(0, 0, 300, [LOG])
    assert Archive(archive.options, "fleet", "another-id").end(0) == 0


def test_two_writers_that_merge_never_show_a_reader_a_gap_or_a_double(tmp_path):
    archive = archive_at(tmp_path)

    def write(step):
        for start in range(0, 300, step):
            archive.write(0, start, start + step, [LOG])
            archive.tidy(0)

    with ThreadPoolExecutor() as pool:
        writers = [pool.submit(write, step) for step in (4, 5)]
        while not all(writer.done() for writer in writers):
            end = archive.end(0)
            assert archive.read(0, end=end).equals(LOG[:end])
        for writer in writers:
            writer.result()
    assert archive.read(0).equals(LOG)
    assert len(files(tmp_path)) < 30


def test_a_crash_inside_a_merge_or_a_write_leaves_no_trace(tmp_path):
    archive = archive_at(tmp_path)
    for start, end in [(0, 10), (10, 20), (0, 20)]:
        archive.write(0, start, end, [LOG])
    (files(tmp_path)[0].parent / ".unfinished.part").write_bytes(b"PAR1")
    assert archive.read(0).equals(LOG[:20])
    archive.tidy(0)
    assert len(files(tmp_path)) == 1


def test_missing_history_is_named_and_never_merged_over(tmp_path):
    archive = archive_at(tmp_path)
    for start in (0, *range(10, 100, 5)):
        archive.write(0, start, start + 5, [LOG])
        archive.tidy(0)
    assert archive.gaps(0, 120) == [(5, 10), (100, 120)]
    assert archive.read(0, end=5).equals(LOG[:5])
    with pytest.raises(MissingHistory, match="offsets 5 to 9 of partition 0"):
        archive.read(0)
    assert archive_at(tmp_path, accept_gaps=True).read(0).height == 95


def test_a_signal_added_later_is_empty_in_older_rows(tmp_path):
    archive = archive_at(f"memory://{tmp_path}")
    archive.write(0, 0, 2, [LOG])
    archive.write(0, 2, 3, [LOG.with_columns(heat=40.0)])
    assert archive.read(0)["heat"].to_list() == [None, None, 40.0]


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: LOG.write_parquet(path, metadata={"streamprog.format": "3"}), "Upgrade"),
        (lambda path: LOG.write_parquet(path), "not written by streamprog"),
        (lambda path: path.write_bytes(path.read_bytes()[:-20]), "damaged"),
        (lambda path: path.write_bytes(b""), "damaged"),
    ],
)
def test_a_file_that_cannot_be_trusted_is_refused(tmp_path, spoil, message):
    archive = archive_at(tmp_path)
    archive.write(0, 0, 300, [LOG])
    spoil(files(tmp_path)[0])
    with pytest.raises(InputError, match=message):
        archive.read(0)


def test_unknown_storage_is_refused():
    with pytest.raises(InputError, match=r"archive\.path"):
        archive_at("nosuch://bucket")


def large_log(rows=40_000):
    offsets = pl.int_range(rows, eager=True)
    return pl.DataFrame({"unit": (offsets % 97).cast(str), "time": offsets / 3, OFFSET: offsets})


def test_one_flipped_bit_anywhere_is_noticed(tmp_path):
    archive = archive_at(tmp_path)
    archive.write(0, 0, 3000, [large_log()])
    (path,), draw = files(tmp_path), random.Random(0)
    sound = path.read_bytes()
    places = [*range(0, len(sound), 53), *range(len(sound) - 1200, len(sound), 7), *range(-12, 0)]
    for place in places:
        spoilt = bytearray(sound)
        spoilt[place] ^= 1 << draw.randrange(8)
        path.write_bytes(spoilt)
        with pytest.raises(InputError, match="damaged"):
            archive.read(0)


def test_a_part_of_a_file_gives_the_same_rows_and_any_reader_opens_the_whole(tmp_path):
    archive, log = archive_at(tmp_path), large_log()
    archive.write(0, 0, len(log), [log])
    for units in (["0"], ["96"], ["17", "5", "50"], ["no such"]):
        assert archive.read(0, units=units).equals(log.filter(pl.col("unit").is_in(units)))
    assert pl.read_parquet(files(tmp_path)[0]).sort(OFFSET).equals(log)


def test_a_file_that_another_nfs_client_merged_away_is_looked_for_again(tmp_path, monkeypatch):
    archive, opening = archive_at(tmp_path), Path.open
    archive.write(0, 0, 10, [LOG])

    def stale(*_):
        monkeypatch.setattr(Path, "open", opening)
        archive.write(0, 0, 20, [LOG])
        archive.tidy(0)
        raise OSError(errno.ESTALE, "Stale file handle")

    monkeypatch.setattr(Path, "open", stale)
    assert archive.read(0).equals(LOG[:20])


def test_a_killed_writers_draft_is_removed_after_a_day(tmp_path):
    archive = archive_at(tmp_path)
    archive.write(0, 0, 10, [LOG])
    old, new = (files(tmp_path)[0].with_name(f".x.{digit * 12}.part") for digit in "01")
    old.touch(), new.touch()
    os.utime(old, (0, 0))
    archive.write(0, 10, 20, [LOG])
    assert (old.exists(), new.exists()) == (False, True)


def test_storage_options_keep_their_types_except_in_credentials():
    given = {"ANON": "false", "CONFIG_KWARGS__READ_TIMEOUT": "2.5", "KEY": "1234", "SECRET": "true"}
    document = {"archive": {"path": "s3://bucket"}}
    prefix = "STREAMPROG_ARCHIVE__STORAGE_OPTIONS__"
    override(document, {prefix + name: text for name, text in given.items()}, ["archive"])
    assert ArchiveOptions(**document["archive"]).storage_options == {
        "anon": False,
        "config_kwargs": {"read_timeout": 2.5},
        "key": "1234",
        "secret": "true",
    }


def test_the_check_at_the_start_tries_a_write_and_leaves_nothing(tmp_path, monkeypatch):
    ParquetStore(ArchiveOptions(path=str(tmp_path / "archive")), "group").check_options()
    assert list(tmp_path.iterdir()) == []

    def read_only(**_):
        raise OSError(errno.EROFS, "Read-only file system")

    # Permissions would not stop root, as whom tests often run.
    monkeypatch.setattr("streamprog.formats.stored.archive_store.TemporaryFile", read_only)
    with pytest.raises(OSError, match="Read-only"):
        ParquetStore(ArchiveOptions(path=str(tmp_path)), "group").check_options()


def test_a_missing_driver_names_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "gcsfs", None)
    with pytest.raises(InputError, match=r"pip install 'streamprog\[gcs\]'"):
        ParquetStore(ArchiveOptions(path="gs://fleet/archive"), "group")
