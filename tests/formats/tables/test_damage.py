"""Whatever a file holds, the reader gives sound readings or a message."""

import gzip
import io
import random

import polars as pl
import pytest
import xlsxwriter
from hypothesis import given, settings
from hypothesis import strategies as st

from streamprog.errors import InputError
from streamprog.formats import unpacking
from streamprog.readings.frame import EVENTS
from tests.support.tables import read, refusal

HEADERS = ["unit", "time", "timestamp", "date", "event", "age", "clock_restarts", "y", "Y", "", "*",
           "value", "tag", "n1", "n2", "n3", "id", "^y$", "0"]  # fmt: skip
CELLS = ["", " ", "a", "b", "0", "1", "2", "3", "-1", "0.5", "1,5", "1.234", "1e400", "nan", "true",
         "2024-01-31", "01/02/2024", "99/99/9999", "14:05", "1706709900", "replaced", "failed",
         "unknown", '"', '"x', "\x00", "é", "5 mm", "\u00b2"]  # fmt: skip
TABLE = pl.DataFrame(
    {
        "unit": list("ab") * 10,
        "time": [n // 2 for n in range(20)],
        "timestamp": [f"2024-01-{n + 1:02} 10:00" for n in range(20)],
        "y": [n / 8 for n in range(20)],
        "event": [None] * 18 + ["failed", "replaced"],
    }
)


def assert_sound_or_refused(data, **options):
    try:
        readings = read(data, **options).readings
    except InputError:
        return
    assert not readings["unit"].has_nulls()
    assert all(c.is_finite().all() for c in readings if c.dtype == pl.Float64)
    clocks = readings.select(pl.coalesce("^time(stamp)?$")).to_series()
    assert not clocks.has_nulls()
    assert set(readings.get_column("event", default=[])) <= {None, *EVENTS}


def as_bytes(form):
    file = io.BytesIO()
    if form == "gzip":
        return gzip.compress(as_bytes("csv"), mtime=0)
    getattr(TABLE, f"write_{form}")(file)
    return file.getvalue()


@settings(max_examples=150)
@given(
    st.lists(st.sampled_from(HEADERS), max_size=4),
    st.booleans(),
    st.lists(st.lists(st.sampled_from(CELLS), min_size=2, max_size=6), max_size=10),
    st.sampled_from(",;\t "),
    st.sampled_from([None, ["y"]]),
)
def test_any_cells_give_sound_readings_or_a_message(
    tmp_path_factory, more, keyed, rows, mark, signals
):
    header = ["unit", "time"] * keyed + more
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_text("\n".join(mark.join(row[: len(header) or 6]) for row in [header, *rows]))
    assert_sound_or_refused(path, signals=signals)


@settings(max_examples=100)
@given(
    st.lists(
        st.tuples(
            st.sampled_from("ab"),
            st.integers(0, 6),
            st.integers(0, 30),
            st.none() | st.sampled_from(EVENTS),
        ),
        min_size=1,
        max_size=25,
    ),
    st.booleans(),
    st.sampled_from(["new-life", "sort"]),
)
def test_sorting_loses_no_reading(rows, is_dated, on_restart):
    table = pl.DataFrame(rows, ["unit", "time", "timestamp", "event"], orient="row")
    table = table.with_columns(pl.col("timestamp") * 1e4 + 1.7e9, y=pl.int_range(len(rows)))
    try:
        readings = read(
            table if is_dated else table.drop("timestamp"), on_restart=on_restart
        ).readings
    except InputError as error:
        assert on_restart == "new-life" and "twice" in str(error)
        return
    kept = readings.drop_nulls("y").sort("y")
    assert kept.select("unit", "time", "y").rows() == table.select("unit", "time", "y").rows()


@pytest.mark.parametrize("form", ["csv", "ndjson", "parquet", "excel", "gzip"])
def test_damaged_file_gives_sound_readings_or_a_message(saved, form):
    whole, chance = as_bytes(form), random.Random(form)
    for _ in range(20):
        at = chance.randrange(len(whole))
        assert_sound_or_refused(saved(whole[:at]))
        assert_sound_or_refused(saved(whole[:at] + chance.randbytes(1) + whole[at + 1 :]))


@pytest.mark.parametrize("form", ["parquet", "excel", "gzip"])
def test_truncated_file_is_refused(saved, form):
    assert "damaged" in refusal(saved(as_bytes(form)[:-12]))


def test_what_is_no_table_is_named(saved, tmp_path):
    assert "not a table" in refusal(saved(random.Random(0).randbytes(5000)))
    assert "web page" in refusal(saved("<!DOCTYPE html><title>Sign in</title>"))
    assert 'Did you mean "wear.csv"?' in refusal(tmp_path / "waer.csv")
    assert "one length" in refusal({"unit": ["a"], "time": [1, 2]})
    assert "Pass a path" in refusal(42)


def test_limits_are_stated_when_they_are_passed(saved, monkeypatch):
    assert "16,384 columns" in refusal(saved("unit,time" + ",y" * 20_000))
    assert "256 columns of numbers" in refusal(
        {"unit": ["a"], "time": [1]} | {f"y{n}": [1] for n in range(300)}
    )
    assert "line 2: over 1,048,576 characters" in refusal(saved("unit,time,y / " + "1" * (2 << 20)))
    monkeypatch.setattr(unpacking, "EXPANSION_ALLOWANCE", 0)
    assert "500 times its size" in refusal(saved(gzip.compress(b"a,1,1\n" * 1_000_000)))
    monkeypatch.setattr(unpacking, "MAX_FILE_BYTES", 10)
    assert "Split it" in refusal(saved("unit,time,y / a,1,1"))


def test_sheet_with_a_far_stray_cell_is_refused(tmp_path):
    with xlsxwriter.Workbook(path := tmp_path / "far.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write("A1", "unit")
        sheet.write("XFD1048576", 1)
    assert "100,000,000 cells" in refusal(path)
