"""Other spellings of the kinds in tests/formats/kinds, and look-alikes that must be left alone."""

import re
import shlex
from datetime import UTC, datetime, timedelta

import polars as pl
import pytest
import xlsxwriter

from streamprog.errors import InputError
from streamprog.formats.tables import read_table
from tests.support.tables import read, refusal, rows

WEAR = [0.5, 1.1, 1.6, 2.3, 2.8, 3.4]
HOURS = [0, 10, 20, 30, 40, 50]
DATES = [datetime(2025, 3, 14, 6, tzinfo=UTC) + timedelta(hours=hours) for hours in HOURS]
COUNTED = list(zip(HOURS, WEAR, strict=True))
DATED = [(date.timestamp(), wear) for date, wear in zip(DATES, WEAR, strict=True)]


def table(header, row, **columns):
    """Six rows of the pattern `row`, with t for the hours, d for the date and w for the wear."""
    columns = {"t": HOURS, "d": DATES, "w": WEAR} | columns
    cells = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    return " / ".join([header, *(row.format(**values) for values in cells)])


def quietly(data, clock="time", **options):
    """The times and the wear, of a table that must draw no warning."""
    found = read(data, signals=["wear"], **options)
    assert not found.warnings
    return found.readings.select(clock, "wear").drop_nulls().rows()


def complaint(data, signals=("wear",), **options):
    try:
        (warning,) = read(data, signals=signals, **options).warnings
    except InputError as error:
        return str(error)
    return warning


def offered(text, flag):
    """The values that a message gives to a flag."""
    found = re.findall(rf"""{flag} ('[^']*'|"[^"]*"|\S*[^\s.,])""", text)
    return [shlex.split(value)[0] for value in found]


@pytest.mark.parametrize(
    "text",
    [
        table("unit;time;wear", "a;{t:.2E};{w:.2E}").replace(".", ","),
        table("unit\ttime\twear", "a\t{t}\t{w:.3e}").replace(".", ","),
        table("unit;time;wear", "a;{t};{w:.2E} mm").replace(".", ","),
        table("unit;time;wear", "a;{t};{w:.2E}").replace(".", ",").replace("E", "D"),
        table("unit,time,wear", 'a,{t},"{w}"', w=[f"{w:.1E}".replace(".", ",") for w in WEAR]),
        "unit,time,x,wear / a,0,9,0.5 / a,10,9,1.1 / unit,time,wear,x / a,20,1.6,9 / a,30,2.3,9 / "
        "time,wear,unit / 40,2.8,a / 50,3.4,a",
        "Log / unit;time;wear / a;0;0,5 /  / Unit;Time;Load;Wear / a;10;7;1,1 / a;20;7;1,6 / "
        "a;30;7;2,3 / a;40;7;2,8 / unit;time;wear / a;50;3,4",
        "time wear / 0 0.5 / 10 1.1 / 20 1.6 / 30 2.3 / 40 2.8 / time load wear / 50 7 3.4",
        table(
            "unit,time,wear",
            "a,{t},{w}",
            t=[str(timedelta(hours=t)).replace(",", "") for t in HOURS],
        ),
        table(
            "unit,elapsed,wear", "a,{t},{w}", t=[f"{t // 24} days {t % 24:02}:00:00" for t in HOURS]
        ),
        table("unit,run time,wear", "a,{t},{w}", t=[f"{t // 24}.{t % 24:02}:00:00" for t in HOURS]),
        table("unit,duration,wear", "a,{t},{w}", t=[f"P{t // 24}DT{t % 24}H" for t in HOURS]),
        table("unit,timestamp,wear", "a,{t:03}:00:00,{w}"),
        table("unit,time,wear", "a,{t}h 0m,{w}"),
        table("unit,date,hours,wear", "a,{d:%F %T},{t}:00:00.000,{w}"),
        table("unit,time,wear,note", "a,{t},{w}"),
        table(
            "unit,time,wear,load,note",
            "a,{t},{w}{x}",
            x=[",7,new", ",7", ",8", ",7,oiled", ",7", ",8"],
        ),
        table("unit,time,wear,quality,failure", "a,{t},{w},Good,0"),
        table("unit,time,wear,quality", "a,{t},{w},{q}", q=[97, 99, 98, 92, 95, 90]),
        table("unit,time,wear,inspector", "a,{t},{w},{q}", q="ABABAB"),
        table("asset,time,wear,unit", "a,{t},{w},mm"),
        table("unit,date,time,wear", "a,2025-03-{n},{t},{w}", n=range(14, 20)),
    ],
)
def test_spelling_of_a_usage_clock_just_works(saved, text):
    assert quietly(saved(text)) == COUNTED


def influx(annotations, header, row):
    tables = [
        table(header, row, f=[name] * 6, w=w) for name, w in (("load", HOURS), ("wear", WEAR))
    ]
    return " /  / ".join(annotations + text for text in tables)


def wincc(separator, date, mark):
    header = '"VarName";"TimeString";"VarValue";"Validity";"Time_ms"'
    stamps = [f"{(d.timestamp() / 86400 + 25569) * 1e6:.1f}".replace(".", mark) for d in DATES]
    wear = [str(w).replace(".", mark) for w in WEAR]
    text = table(header, f'"wear";"{{d:{date}}}";{{w}};1;{{n}}', n=stamps, w=wear)
    return f'{text} / "$RT_OFF$";"{DATES[-1]:{date}}";0;2;0 / $RT_COUNT$;8;;;'.replace(
        ";", separator
    )


@pytest.mark.parametrize(
    "text",
    [
        table("unit,date,time,wear", "a,{d:%F},{d.hour}00,{w}"),
        table("unit,date,HHMM,wear", "a,{d:%d.%m.%Y},{d:%H%M},{w}"),
        table("unit,date,time,wear", "a,{d:%Y%m%d},{d:%H%M%S},{w}"),
        table("unit,Datum,Uhrzeit,wear", "a,{d:%F},{d.hour}00.0,{w}"),
        table("unit,date,taken,wear", "a,{d:%F},{d:%H%M},{w}"),
        table("unit,date,hm,wear", "a,{d:%F},{d.hour}00,{w}"),
        table("unit,date,hour,wear", "a,{d:%F},{d.hour},{w}"),
        table("date,time,wear", "{d:%F},{d:%H%M},{w}", d=DATES[::-1], w=WEAR[::-1]),
        table("unit,time,wear / a,12,0.5 / a,72,0.5", "a,{n:.0f},{w}", n=[t for t, _ in DATED]),
        table("unit,ts,wear", "a,{n:.0f}000,{w}", n=[t for t, _ in DATED]) + " / a,9000,3.5",
        table(
            "unit,date,wear",
            "a,{d:%F %T},{w}{x}",
            x=["", "", " / a,1969-12-31 19:00:09,1.7", "", "", ""],
        ),
        table("unit,date,wear / a,01.01.1970 01:00,0.4", "a,{d:%d.%m.%Y %H:%M},{w}"),
        table("unit,timestamp,duration,wear", "a,{d:%F %T},30,{w}"),
        influx(
            "#datatype,string,long,string,string,double,dateTime:RFC3339,string / "
            "#group,a,b,c,d,e,f,g / ",
            ",result,table,_measurement,_field,_value,_time,host",
            ",,0,m,{f},{w},{d:%FT%TZ},h1",
        ),
        influx(
            "", ",result,table,_time,_value,_field,_measurement", ",_result,0,{d:%FT%TZ},{w},{f},m"
        ),
        influx(
            "#default,_result,,,,, / ",
            ",result,table,_time,_value,_field,_measurement",
            ",,0,{d:%FT%TZ},{w},value,{f}",
        ),
        wincc(",", "%m/%d/%Y %I:%M:%S %p", "."),
        wincc("\t", "%Y-%m-%d %H:%M:%S", ","),
    ],
)
def test_spelling_of_a_calendar_just_works(saved, text):
    assert quietly(saved(text), "timestamp") == DATED


def test_header_that_changes_far_down_names_the_rows_below(saved, small_chunks):
    old = " / ".join(f"a,{time},{time / 8}" for time in range(900))
    path = saved(f"unit,time,wear / {old} / unit,time,load,wear / a,900,7,112.5 / a,901,7,112.625")
    assert quietly(path) == [(time, time / 8) for time in range(902)]


def labview(separator, x_columns, segments):
    top = f"LabVIEW Measurement| / Separator|Tab / X_Columns|{x_columns} / ***End_of_Header***|"
    heading = " /  / Date|2025/03/14 / Time|{} / X0|0 / Delta_X|10 / ***End_of_Header***| / {} / {}"
    return (top + "".join(heading.format(*s) for s in segments)).replace("|", separator)


@pytest.mark.parametrize(
    "text",
    [
        labview(",", "One", [("06:00:00", "X_Value|wear|Comment", table("", "{t}|{w}")[3:])]),
        labview(
            "\t", "No", [("06:00:00", "X_Value|wear", table("", "|{w}")[3:].replace(".", ","))]
        ),
        labview(
            "\t",
            "Multi",
            [("06:00:00", "X_Value|load|X_Value|wear", table("", "{t}|7|{t}|{w}")[3:])],
        ),
        labview(
            "\t",
            "One",
            [
                ("06:00:00", "X_Value|wear", "0|0.5 / 10|1.1 / 20|1.6"),
                ("06:00:30", "X_Value|wear", "30|2.3 / 40|2.8 / 50|3.4"),
            ],
        ),
        labview(
            "\t",
            "One",
            [
                ("06:00:00", "X_Value|wear", "0|0.5 / 10|1.1 / 20|1.6"),
                ("06:00:30", "X_Value|wear", "0|2.3 / 10|2.8 / 20|3.4"),
            ],
        ),
    ],
)
def test_labview_follows_its_headers(saved, text):
    assert quietly(saved(text, "rig.lvm")) == COUNTED


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("zeros", [64, 4096, 3 << 20])
def test_zero_padding_is_dropped_in_any_encoding(saved, encoding, zeros):
    text = table("unit,time,wear", "a,{t},{w}").replace(" / ", "\r\n")
    assert quietly(saved(text.encode(encoding) + bytes(zeros))) == COUNTED


def test_durations_count_in_the_time_unit(saved):
    typed = {"time": [timedelta(hours=12), timedelta(hours=36)], "wear": [1, 2]}
    for data in (saved("time,wear / 12:00:00,1 / 36:00:00,2"), typed):
        assert read_table(data, time_unit="days").readings["time"].to_list() == [0.5, 1.5]
    assert rows(saved("time,wear / 0:15:00,1 / 6:30:00,2"), "time") == [(0.25,), (6.5,)]
    assert "minutes and seconds" in complaint(saved("time,wear / 0:15,1 / 36:30,2"))


def test_dates_of_1970_are_counted_and_kept_where_they_are_meant(saved):
    files = [
        saved("unit,date,y / a,1970-01-01 00:01,1", "1.csv"),
        saved("unit,date,y / a,2025-01-01 00:01,2"),
    ]
    found = read(files)
    assert found.readings["y"].to_list() == [2]
    assert found.rejected["place"].to_list() == ["line 2"]
    assert any("left out 1 readings dated 1970" in note for note in found.notes)
    assert rows(saved("date,y / 1970-01-01,1 / 1970-01-02,2"), "y") == [(1,), (2,)]
    assert len(rows(saved("date,y / 1970-06-01,1 / 1982-06-01,2 / 1994-06-01,3"))) == 3
    counted = saved("km,date,y / 5,1970-01-01,1 / 6,2025-01-01,2")
    assert rows(counted, "time", "timestamp") == [(5, None), (6, 1735689600)]


def test_a_clock_that_boots_into_another_year_is_named(saved):
    text = table("unit,date,wear / a,2000-01-01 00:00:09,0.5", "a,{d:%F %T},{w}")
    assert 'line 2: "date" is over a year from' in complaint(saved(text))


@pytest.mark.parametrize(
    ("header", "good", "bad"),
    [
        ("Quality", "192", "0"),
        ("OPC", "192", "24"),
        ("q", "192", "68"),
        ("valid", "true", "false"),
        ("Status", "GOOD", "Bad_CommFailure"),
        ("remark", "OK", "Uncertain"),
        ("state", "RUN", "E17"),
        ("StatusCode", "0", "2147483648"),
        ("Validity", "1", "2"),
        ("flag", "0", "1"),
        ("quality", "", "bad"),
    ],
)
def test_column_of_quality_is_named_with_the_test_that_mends_it(saved, header, good, bad):
    text = table(f"unit,time,wear,{header}", f"a,{{t}},{{w}},{good}")
    path = saved(f"{text} / a,25,0,{bad} / a,60,0,{bad}")
    assert quietly(path, where=offered(complaint(path), "--where")) == COUNTED


def test_bad_quality_far_down_a_file_is_found(saved, small_chunks):
    good = " / ".join(f"a,{time},{time / 8},Good" for time in range(900))
    assert '"Bad"' in complaint(saved(f"unit,time,wear,quality / {good} / a,900,0,Bad"))


@pytest.mark.parametrize(
    ("header", "no", "yes"),
    [
        ("failed", "false", "true"),
        ("Machine failure", "0.0", "1.0"),
        ("is_broken", "N", "Y"),
        ("Ausfall", "", "x"),
        ("fault", "False", "True"),
        ("label", "0", "1"),
        ("status", "0", "1"),
    ],
)
@pytest.mark.parametrize("signals", [["wear"], None])
def test_failure_flag_is_named(saved, header, no, yes, signals):
    path = saved(table(f"unit,time,wear,{header}", "a,{t},{w},{x}", x=[no] * 5 + [yes]))
    (name,) = offered(complaint(path, signals), "--event-name")
    found = read(path, event_column=header, event_names=dict([name.split("=")]))
    assert found.readings["event"].to_list() == [None] * 5 + ["failed"]
    assert not found.warnings


@pytest.mark.parametrize(
    "codes",
    [
        ["65535"],
        ["-9999"] * 3,
        ["-999.9"],
        ["99"],
        ["3276.7"],
        ["-3.4028235e+38"],
        ["32767", "-32768"],
    ],
)
def test_code_for_no_reading_is_named(saved, codes):
    more = "".join(f" / a,{25 + at},{code}" for at, code in enumerate(codes))
    path = saved(table("unit,time,wear", "a,{t},{w}") + more)
    assert quietly(path, missing=offered(complaint(path), "--missing")) == COUNTED


def test_code_far_down_a_file_is_named_by_its_line(saved, small_chunks):
    lines = [f"a,{time},{9999 if time == 700 else time / 8}" for time in range(900)]
    assert "line 702:" in complaint(saved(" / ".join(["unit,time,wear", *lines])))


MIXED = {"w": [500, 1100, 1600, 2.3, 2.8, 3.4], "m": ["µm"] * 3 + ["mm"] * 3}


@pytest.mark.parametrize(
    "texts",
    [
        [table("unit,time,wear", "a,{t},{w}{m}", **MIXED)],
        [table("unit,time,wear,uom", "a,{t},{w},{m}", **MIXED)],
        [table("asset,time,wear,unit", "a,{t},{w},{m}", **MIXED)],
        [table("unit,time,wear_unit,load,wear", "a,{t},{m},7,{w}", **MIXED)],
        [table("asset,time,tag,value,unit", "a,{t},wear,{w},{m} / a,{t},load,7,kN", **MIXED)],
        [
            "unit,time,wear / ,h,um / a,0,500 / a,10,1100 / a,20,1600",
            "unit,time,wear / ,h,mm / a,30,2.3 / a,40,2.8 / a,50,3.4",
        ],
        [
            "unit,time,wear (um) / a,0,500 / a,10,1100 / a,20,1600",
            "unit,time,wear / a,30,2.3 mm / a,40,2.8 mm / a,50,3.4 mm",
        ],
        [
            "unit,time,wear [um] / a,0,500 / a,10,1100 / a,20,1600",
            "unit,time,wear [mm] / a,30,2.3 / a,40,2.8 / a,50,3.4",
        ],
    ],
)
def test_measures_that_differ_are_refused_until_one_is_chosen(saved, texts):
    paths = [saved(text, f"{number}.csv") for number, text in enumerate(texts)]
    assert "--measure" in refusal(paths, signals=["wear"])
    assert quietly(paths, measures={"wear": "mm"}) == COUNTED


def test_conversion_covers_clocks_temperatures_and_names(saved):
    paths = [saved("time (min),t (°F) / 30,212", "1.csv"), saved("time (h),t (°C) / 1,90", "2.csv")]
    found = read(paths, measures={"time": "h", "t": "°C"}).readings
    assert found.select("time", "t (°C)").rows() == [(0.5, pytest.approx(100)), (1, 90)]
    assert "do not convert" in refusal(paths[0], measures={"time": "mm"})
    assert 'no column "speed"' in refusal(paths[0], scales={"speed": 2})


@pytest.mark.parametrize("count", [65536, 100_000, 10**6, 2**32])
@pytest.mark.parametrize("dates", ["", "{d:%F %T}"])
@pytest.mark.parametrize("way", [1, -1])
def test_rollover_is_named_and_undone(saved, count, dates, way):
    times = [count - 26 + hours for hours in HOURS]
    columns = {"t": [time % count for time in times][::way], "w": WEAR[::way], "d": DATES[::way]}
    path = saved(table("unit,odometer,wear,date", f"a,{{t}},{{w}},{dates}", **columns))
    assert offered(complaint(path), "--rollover") == [str(count)]
    assert quietly(path, rollover=count) == list(zip(times, WEAR, strict=True))


def test_rollover_comes_many_times_and_anew_for_a_new_part(saved):
    lives = [range(0, 2600, 100), range(0, 1300, 100)]
    first, second = (" / ".join(f"a,{time % 1000},{time}," for time in life) for life in lives)
    path = saved(f"unit,km,wear,event / {first} / a,500,,replaced / {second}")
    assert quietly(path, rollover=1000) == [(time, time) for life in lives for time in life]


def test_files_out_of_order_are_no_rollover(saved):
    times = [*range(500, 1000, 10), *range(0, 500, 10)]
    assert len(quietly({"unit": ["a"] * 100, "time": times, "wear": times})) == 100


@pytest.mark.parametrize(
    ("at", "typed"),
    [(2, 10_200), (2, 102), (4, 1_040_000), (5, 10_500), (5, 105), (0, 100), (1, 1910)],
)
def test_mistyped_usage_is_named_by_its_line(saved, at, typed):
    times = [typed if place == at else 1000 + hours for place, hours in enumerate(HOURS)]
    path = saved(table("unit,date,km,wear", "a,{d:%F %T},{t},{w}", t=times))
    assert f'line {at + 2}: "km" is {typed},' in complaint(path)


@pytest.mark.parametrize(
    ("header", "factor"),
    [("hours", 60), ("operating hours", 3600), ("time_h", 10), ("time [h]", 100)],
)
def test_clock_that_outruns_its_dates_is_named(saved, header, factor):
    text = table(f"unit,date,{header},wear", "a,{d:%F %T},{t},{w}", t=[t * factor for t in HOURS])
    assert offered(complaint(saved(text)), "--scale") == [f"time=1/{factor}"]
    assert quietly(saved(text), scales={"time": f"1/{factor}"}) == COUNTED


def test_clock_may_keep_up_with_dates_that_have_no_time(saved):
    assert quietly(saved("date,hours,wear / 2025-03-14,0,1 / 2025-03-14,22,2 / 2025-03-15,46,3"))


@pytest.mark.parametrize(
    ("header", "names", "shift", "factor"),
    [
        ("axle", "12", 1, 1.5),
        ("axle", "12", 0, 1.5),
        ("end", "AB", 5, 1.5),
        ("slot", "34", 1, 2),
        ("side", "LR", 1, 1),
    ],
)
def test_second_column_of_a_name_is_found(saved, header, names, shift, factor):
    other = {"u": [t + shift for t in HOURS], "v": [w * factor for w in WEAR]}
    row = f"T1,{names[0]},{{t}},{{w}} / T1,{names[1]},{{u}},{{v}}"
    path = saved(table(f"train,{header},time,wear", row, **other))
    (columns,) = offered(complaint(path), "--unit-column")
    assert quietly(path, unit_column=columns)[::2] == COUNTED


@pytest.mark.parametrize("test", ["train == 7", "train == 007", "train != 7"])
def test_where_on_numbers_with_leading_zeros_is_named(saved, test):
    path = saved("train,unit,time,wear / 007,a,0,1 / 7,b,0,2 / 8,c,0,3")
    assert '"007" and "7"' in complaint(path, where=test)


@pytest.mark.parametrize(("old", "new"), [("007", "7"), ("42", "0042"), ("0042", "42.0")])
def test_name_that_loses_its_zeros_is_found(saved, old, new):
    path = saved(table("unit,time,wear", "{u},{t},{w}", u=[old] * 4 + [new] * 2))
    (digits,) = offered(complaint(path), "--unit-digits")
    assert read(path, unit_digits=int(digits)).readings["unit"].n_unique() == 1


def test_zeros_lost_in_the_work_orders_are_found(saved):
    path = saved(table("unit,time,wear", "0042,{t},{w} / a,{t},{w}"))
    for more in ("", " / a,50,failed"):
        orders = saved(f"unit,time,event / 42,50,failed{more}", "orders.csv")
        assert offered(complaint(path, events=orders), "--unit-digits") == ["4"]


def test_names_that_are_read_side_by_side_are_two_units(saved):
    assert len(quietly(saved(table("unit,time,wear", "07,{t},{w} / 7,{t},{w}")))) == 12


@pytest.mark.parametrize("separator", [",", " ", "\t"])
@pytest.mark.parametrize("has_load", ["100001", "110000", "000011"])
def test_rows_that_lose_a_cell_are_never_read_as_they_stand(saved, separator, has_load):
    loads = ["7.5," * int(has) for has in has_load]
    text = table("unit,time,load,wear,temperature", "a,{t},{x}{w},41", x=loads)
    path = saved(" / ".join(line.replace(",", separator) for line in text.split(" / ")))
    assert re.search("cells", complaint(path))


@pytest.mark.parametrize(
    ("header", "done", "undone"),
    [
        ("State", "Closed", "Planned"),
        ("status", "COMP", "CAN"),
        ("cancelled", "false", "true"),
        ("outcome", "done", "scheduled"),
        ("Status", "", "storniert"),
        ("completed", "Y", "N"),
    ],
)
def test_work_order_that_was_not_carried_out_is_named(saved, header, done, undone):
    orders = f"unit,time,event,{header} / a,0,installed,{done} / a,25,replaced,{undone}"
    readings = table("unit,time,wear", "a,{t},{w}")
    path, events = saved(readings), saved(orders, "orders.csv")
    where = offered(complaint(path, events=events), "--where")
    assert rows(path, "event", events=events, where=where) == [("installed",)] + [(None,)] * 6
    merged = pl.concat([pl.read_csv(p, infer_schema=False) for p in (path, events)], how="diagonal")
    assert quietly(merged, where=offered(complaint(merged), "--where")) == COUNTED


def test_planned_as_a_kind_of_maintenance_is_no_status(saved):
    orders = saved(
        "unit,time,event,type / a,55,replaced,planned / a,70,replaced,unplanned", "o.csv"
    )
    assert quietly(saved(table("unit,time,wear", "a,{t},{w}")), events=orders) == COUNTED
    assert 'no column "state"' in refusal(
        saved("unit,time,y / a,1,1"), events=orders, where="state == x"
    )


@pytest.mark.parametrize(
    ("day", "options"),
    [("16.03.2025", {}), ("2025-03-16 00:00:00", {}), ("2025-03-16", {"timezone": "Asia/Tokyo"})],
)
@pytest.mark.parametrize("later", ["", " / a,2025-03-16 18:00,60,0.1"])
def test_replacement_with_no_time_of_day_is_named(saved, day, options, later):
    path = saved(table("unit,date,km,wear", "a,{d:%F %H:%M},{t},{w}") + later)
    orders = saved(f"unit,date,event / a,{day},replaced", "orders.csv")
    assert "orders.csv, line 2" in complaint(path, events=orders, **options)


def test_replacement_with_no_time_is_sound_if_the_new_part_is_read_first(saved):
    path = saved(table("unit,date,wear", "a,{d:%F %T},{w}", w=[*WEAR[:5], 0.1]))
    orders = saved("unit,date,event / a,2025-03-16,replaced", "orders.csv")
    assert len(quietly(path, "timestamp", events=orders)) == 6


@pytest.mark.parametrize("more", ["", ",note"])
def test_moved_cells_are_found_after_a_spreadsheet_has_padded_their_rows(saved, more):
    cells = [f"{w},41," if w in (1.6, 2.3) else f"7.5,{w},41" for w in WEAR]
    path = saved(table("unit,time,load,wear,temperature" + more, "a,{t},{w}" + more, w=cells))
    assert 'line 4 has no "temperature", and its "wear" looks like one' in complaint(path)


def test_tags_match_as_loosely_as_headers(saved):
    tags = ["wear", "Wear", "WEAR", "wear.", "wear", "wear"]
    assert quietly(saved(table("unit,time,tag,value", "a,{t},{x},{w}", x=tags))) == COUNTED


def test_workbook_with_a_clock_of_durations(tmp_path):
    hours = [0.25, 10.25, 30.25, 1500.5]
    with xlsxwriter.Workbook(tmp_path / "rig.xlsx") as workbook:
        sheet, form = workbook.add_worksheet(), workbook.add_format({"num_format": "[h]:mm:ss"})
        sheet.write_row(0, 0, ["time", "wear"])
        sheet.write_column(1, 0, [time / 24 for time in hours], form)
        sheet.write_column(1, 1, WEAR[:4])
    assert quietly(tmp_path / "rig.xlsx") == list(zip(hours, WEAR, strict=False))


@pytest.mark.parametrize("time", ["{d:%H%M}", "{d.hour}00"])
def test_three_rows_show_a_time_of_day(saved, time):
    text = table("date,time,wear", f"{{d:%F}},{time},{{w}}", t=HOURS[:3], d=DATES[:3], w=WEAR[:3])
    assert quietly(saved(text), "timestamp") == DATED[:3]


def test_signed_counter_rolls_over_to_its_lowest_number(saved):
    path = saved("hours,wear / 32750,1 / 32760,2 / -32766,3 / -32756,4")
    assert offered(complaint(path), "--rollover") == ["65536"]
    assert [time for time, _ in quietly(path, rollover=65536)] == [32750, 32760, 32770, 32780]


def test_code_stands_out_from_a_constant_signal_but_not_from_a_switch(saved):
    assert "32767" in complaint(saved("time,wear / 0,1 / 1,1 / 2,32767"))
    assert quietly(saved("time,wear / 0,0 / 1,0 / 2,65535"))
