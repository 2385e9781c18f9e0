"""Numbers, dates, names and events: read rightly, set aside with a reason, or refused."""

from datetime import UTC, datetime, timedelta, timezone

import pandas as pd
import pytest

from tests.support.tables import read, refusal, rows

MOMENT = datetime(2024, 1, 31, 14, 5, tzinfo=UTC).timestamp()


@pytest.mark.parametrize(
    "spelling",
    [
        "2024-01-31T14:05:00", "2024-01-31 14:05", "2024-01-31T14:05:00.000Z",
        "2024-01-31T15:05:00+01:00", "2024-01-31 08:35:00 -0530", "2024-01-31 15:05:00 CET",
        "2024/01/31 14:05", "31/01/2024 14:05", "1/31/2024 2:05 PM", "31.01.2024 14:05:00",
        "31 Jan 2024 14:05", "31-JAN-24 14:05", "January 31st, 2024 at 2:05 p.m.",
        "Wed, 31 Jan 2024 14:05:00 GMT", "31. Januar 2024 14:05", "2024年1月31日 14:05",
        "20240131T140500Z", "20240131140500", "45322.5868055556", "1706709900", "1706709900000",
    ],
)  # fmt: skip
def test_date_spellings_give_one_moment(saved, spelling):
    assert rows(saved(f"unit;Timestamp;y / a;{spelling};0.5")) == [("a", None, MOMENT, 0.5)]


@pytest.mark.parametrize(
    "table",
    [
        "unit,time,y / a,2024-01-31T14:05:00,1",
        "unit,time,y / a,1706709900,1",
        "unit,Date,Time,y / a,31/01/2024,14:05:00,1",
        "unit,Date,Time,y / a,20240131,14:05:00,1",
        "unit,Date,Time,y / a,45322,14:05:00,1",
        "unit,taken,y / a,2024-01-31 14:05,1",
    ],
)
def test_dates_become_the_clock_under_any_header(saved, table):
    assert rows(saved(table)) == [("a", None, MOMENT, 1)]


def test_typed_dates_keep_their_zone():
    moment = datetime.fromtimestamp(MOMENT, timezone(timedelta(hours=2)))
    columns = {"unit": ["a"], "time": [moment], "y": [1]}
    assert rows(columns) == rows(pd.DataFrame(columns)) == [("a", None, MOMENT, 1)]


def test_dates_stand_beside_a_usage_clock(saved):
    path = saved("unit,km,date,y / a,120,2024-01-31 14:05,1")
    assert rows(path) == [("a", 120, MOMENT, 1)]
    assert rows(path, time_column="date", signals=["y"]) == [("a", None, MOMENT, 1)]


def test_large_counts_can_be_kept_as_numbers(saved):
    assert rows(saved("unit,cycles,y / a,1706709900,1")) == [("a", 1706709900, 1)]
    assert rows(saved("unit,time,y / a,1706709900,1"), date_format="number")[0][1] == 1706709900


@pytest.mark.parametrize(
    "dates", ["01/02/2024 01/03/2024", "01.02.2024 02.02.2024", "24/01/13 25/01/14"]
)
def test_day_and_month_are_never_guessed(saved, dates):
    path = saved("unit,time,y / " + " / ".join(f"a,{date},1" for date in dates.split()))
    assert "line 2" in refusal(path)
    assert "--date-order" in refusal(path)


def test_date_order_is_settled_by_a_flag_or_by_any_row(saved, small_chunks):
    february = datetime(2024, 2, 1, tzinfo=UTC).timestamp()
    early = "unit,time,y / " + "a,01/02/2024,1 / " * 500
    assert rows(saved(early), "timestamp", date_order="dmy")[0] == (february,)
    assert rows(saved(early + "a,13/02/2024,1"), "timestamp")[0] == (february,)
    assert "not all in one order" in refusal(saved(early + "a,13/02/2024,1 / a,02/14/2024,1"))


def test_local_time_runs_on_through_the_hour_that_autumn_repeats(saved):
    times = ["01:30", "02:00", "02:30", "02:00", "02:30", "03:00"]
    path = saved(
        "unit,time,y / " + " / ".join(f"a,2024-10-27 {t},{i}" for i, t in enumerate(times))
    )
    readings = read(path, timezone="Europe/Berlin").readings
    assert readings["timestamp"].diff().drop_nulls().to_list() == [1800] * 5
    assert readings["y"].is_sorted()


def test_dates_with_and_without_a_zone_need_the_flag(saved):
    path = saved("unit,time,y / a,2024-01-31T14:05+01:00,1 / a,2024-01-31T15:05,2")
    assert "--timezone" in refusal(path)
    assert rows(path, "timestamp", timezone="Europe/Paris")[1] == (MOMENT,)


@pytest.mark.parametrize(("cell", "other"), [('"1,234"', ","), ("1.234", ";")])
def test_mark_that_could_be_either_is_refused(saved, cell, other):
    path = saved(other.join(["unit", "time", "y / a", "1", f"{cell} / a", "2", "7"]))
    assert "--decimal" in refusal(path)
    assert {rows(path, "y", decimal=mark)[0] for mark in ".,"} == {(1.234,), (1234,)}


@pytest.mark.parametrize("cell", ["", "NA", "n/a", "NaN", "null", "-", "#DIV/0!", "inf", "1e999"])
def test_missing_value_leaves_the_row_with_a_null(saved, cell):
    table = read(saved(f"unit,time,y / a,1,0.5 / a,2,{cell} / a,3,0.7"))
    assert table.readings["y"].to_list() == [0.5, None, 0.7]
    assert table.rejected.is_empty()


def test_users_own_missing_values(saved):
    path = saved("unit,time,y / a,1,-999.0 / a,2,Bad / a,3,0.7")
    assert rows(path, "y", missing=["-999", "bad"]) == [(None,), (None,), (0.7,)]


def test_other_digits_and_signs_are_read(saved):
    path = saved("unit,time,y / a,1,\u22120.5 / a,2,\uff11.\uff15 / a,3,2.5D+01 / a,4,(2) / a,5,3-")
    assert rows(path, "y") == [(-0.5,), (1.5,), (25,), (-2,), (-3,)]


def test_unit_names_stay_text(saved):
    names = ["007", "7", "7.0", "1e3", "NA", "null", "Rad Süd", "a, b"]
    path = saved("unit,time,y / " + " / ".join(f'"{name}",1,1' for name in names))
    assert read(path).readings["unit"].to_list() == names


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("Rad Süd", "cp1252"),
        ("подшипник левый", "cp1251"),
        ("左側ベアリング", "cp932"),
        ("电池一号", "gbk"),
    ],
)
def test_legacy_encodings_keep_names(saved, name, encoding):
    path = saved(f"unit,time,y\n{name},1,1\n{name},2,2\n".encode(encoding))
    assert rows(path, "unit")[0] == (name,)


def test_lines_appended_in_another_encoding_keep_their_unit(saved):
    path = saved("unit,time,y\nSüd,1,1\nSüd,2,2\n".encode() + "Süd,3,3\n".encode("cp1252"))
    assert rows(path, "unit") == [("Süd",)] * 3


@pytest.mark.parametrize(
    ("line", "reason"),
    [
        ("a,3,about 3", '"about 3" in column "y" is not a number'),
        ("a,3,3 in", "is not a number"),
        ("a,3,1.2.3", "is not a number"),
        ("a,soon,3", "is not a time"),
        ("a,,3", "time is missing"),
        ("a,1e200,3", "is not a time"),
        (",3,3", "name is missing"),
        ("x" * 300 + ",3,3", "over 256 bytes"),
        ("a,3", "this row has 2"),
        ("a,3,3,5", "this row has 4"),
        ('a,3,"3', "quote is not closed"),
    ],
)
def test_unreadable_row_is_set_aside_and_the_rest_goes_on(saved, line, reason):
    table = read(saved(f"Rig 2 /  / unit,time,y / a,1,1 / a,2,2 / {line} / a,4,4 / a,5,5"))
    assert table.readings["time"].to_list() == [1, 2, 4, 5]
    assert table.rejected.select("place", "text").rows() == [("line 6", line)]
    assert reason in table.rejected["reason"][0]
    assert any("line 6" in note and reason in note for note in table.notes)


def test_row_of_totals_is_no_unit(saved):
    assert rows(saved("unit,time,y / a,1,1 / a,2,2 / Total,3,3"), "unit") == [("a",)] * 2


def test_quoted_line_breaks_do_not_shift_places(saved):
    table = read(saved('unit,time,"y / (mm)",note / a,1,1,"new / seal" / a,2,2, / a,3,x,'), ["y"])
    assert table.readings["y"].to_list() == [1, 2]
    assert table.rejected["place"].to_list() == ["line 6"]


def test_mostly_unreadable_file_is_refused(saved):
    message = refusal(saved("unit,time,y / a,1,0,5 / a,2,0,7 / a,3,1"), signals=["y"])
    assert "line 2" in message
    assert "2 of 3 rows" in message


def test_bad_json_line_is_set_aside(saved):
    reading = '{"unit": "a", "time": 1, "values": {"y": 1}}'
    event = '{"unit": "a", "time": 2, "event": "replaced", "age": "unknown"}'
    table = read(saved(" / ".join([reading, '{"unit":', "[" * 5000, reading, event])))
    assert table.rejected["place"].to_list() == ["line 2", "line 3"]
    assert table.readings.row(-1) == ("a", 2, "replaced", -1, None)


def test_events_are_read_in_users_words(saved):
    path = saved("unit,time,y,Event / a,1,1,OK / a,2,,Failure. / a,3,,swap / a,4,0,paint / a,5,1,")
    assert read(path).rejected["place"].to_list() == ["line 4", "line 5"]
    events = rows(path, "event", event_names={"swap": "replaced", "paint": "ignore"})
    assert events == [(None,), ("failed",), ("replaced",), (None,), (None,)]


def test_event_outlives_an_unreadable_value_on_its_row(saved):
    table = read(saved("unit,time,y,event / a,1,1, / a,2,new,replaced / a,3,0,"))
    assert table.readings.row(1) == ("a", 2, "replaced", None)
    assert table.rejected.height == 1


def test_age_on_an_event_row(saved):
    path = saved("unit,time,y,event,age / a,0,,installed,40 / a,1,1,, / b,0,,installed,Unknown")
    assert rows(path, "event_age") == [(40,), (None,), (-1,)]
