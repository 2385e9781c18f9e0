"""The archive on a real S3 server, and how much a rebuild downloads from it."""

import math
from uuid import uuid4

import numpy as np
import polars as pl
import pytest

from streamprog import Fleet
from streamprog.consumers.history.retention import delete_unwanted
from streamprog.consumers.worker.rebuild import Rebuild
from streamprog.errors import InputError
from streamprog.formats.stored.archive import Archive
from streamprog.formats.stored.archive_options import ArchiveOptions
from streamprog.formats.stored.archive_store import ParquetStore
from streamprog.readings.frame import CONTROL, OFFSET
from tests.support.unit_a import model
from tests.support.workers import wait_for

pytestmark = pytest.mark.xdist_group("s3")

UNITS, STEPS, FILES = 400, 1500, 3
ROWS = UNITS * STEPS


def archive_on(s3, **more):
    options = ArchiveOptions(path=f"s3://archive/{uuid4().hex}", storage_options=s3 | more)
    return Archive(options, "group", "id")


@pytest.fixture(scope="module")
def readings():
    wear = np.random.default_rng(0).normal(1, 0.1, (STEPS, UNITS)).cumsum(axis=0)
    names, times = [f"u{n:03}" for n in range(UNITS)], np.repeat(np.arange(STEPS) * 1.0, UNITS)
    return pl.DataFrame(
        {"unit": names * STEPS, "time": times, "y": wear.ravel(), OFFSET: range(ROWS)}
    )


@pytest.fixture(scope="module")
def archive(s3, readings):
    archive = archive_on(s3)
    for start in range(0, ROWS, ROWS // FILES):
        archive.write(0, start, start + ROWS // FILES, [readings])
    return archive


@pytest.fixture
def downloads(monkeypatch):
    """The length of each object or range that the server sends."""
    from s3fs import S3FileSystem

    sizes, call = [], S3FileSystem._call_s3

    async def counted(self, method, *arguments, **keys):
        answer = await call(self, method, *arguments, **keys)
        sizes.extend([answer["ContentLength"]] if method == "get_object" else [])
        return answer

    monkeypatch.setattr(S3FileSystem, "_call_s3", counted)
    return sizes


@pytest.mark.parametrize(("units", "most"), [(None, 1.0), (["u200"], 0.1)])
def test_a_rebuild_downloads_little(archive, readings, downloads, monkeypatch, units, most):
    # As in a partition of ten times the memory that a rebuild may use.
    at_once = math.ceil(archive.size(0) / 10)
    monkeypatch.setattr(
        "streamprog.consumers.history.partition_history._ARCHIVED_BYTES_AT_ONCE", at_once
    )
    fleet = Fleet(model({"var_lambda": 0.1}, threshold=1e4))
    fleet.apply(readings)
    rebuild = Rebuild(fleet, fleet.blank(), ROWS, units)
    wait_for(lambda: rebuild.advance(archive, 0, ROWS), "the rebuild")
    assert rebuild.fleet.estimates().equals(fleet.estimates(units=units))
    print(f"downloaded {sum(downloads):,} of {archive.size(0):,} bytes")
    assert 0 < sum(downloads) <= most * archive.size(0)


def test_files_are_merged_and_a_unit_is_deleted(s3, readings):
    archive, rows = archive_on(s3), readings[:1200]
    for start in range(0, 1200, 100):
        archive.write(0, start, start + 100, [rows])
    archive.write(0, 1200, 1201, [pl.DataFrame({"unit": "u007", CONTROL: "forget", OFFSET: 1200})])
    archive.tidy(0)
    delete_unwanted(archive, 0, 1201)
    assert len(archive._segments(0)) == 1
    assert archive.read(0, end=1200).select(rows.columns).equals(rows.remove(unit="u007"))


def test_a_mistyped_option_is_refused_at_the_start(s3):
    with pytest.raises(InputError, match="endpoint_uri"):
        ParquetStore(archive_on(s3, endpoint_uri="x").options, "group").check_options()
