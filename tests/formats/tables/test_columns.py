"""Finding what each column is for, and joining tables."""

import pytest

from streamprog.errors import InputError
from streamprog.formats.tables import read_cells, read_table, read_truth
from tests.support.tables import read, refusal, rows

TIDY = "unit,time,wear / a,1,1 / a,2,2"


@pytest.mark.parametrize(
    ("table", "options", "remedy"),
    [
        (TIDY, {"signals": ["waer"]}, 'Did you mean "wear"?'),
        (TIDY, {"signals": ["wear", "load"]}, 'no column "load"'),
        (TIDY, {"labels": ["depot"]}, 'no column "depot"'),
        (TIDY, {"unit_column": "asset"}, 'no column "asset"'),
        (TIDY, {"event_column": "action"}, 'no column "action"'),
        (TIDY, {"columns": {"weer": "y"}}, 'no column "weer"'),
        (TIDY, {"where": "depot == north"}, 'no column "depot"'),
        (TIDY, {"where": "wear > 5"}, "passes `where`"),
        ("unit,time,wear", {}, "no readings"),
        ("", {}, "is empty"),
        ("unit,wear / a,0.5 / a,0.7", {}, "--time-column"),
        ("unit,cycles,hours,y / a,1,5,1 / a,2,9,2", {}, "--time-column"),
        ("machine,bearing,time,y / m,1,1,1 / m,2,1,2", {}, '"machine+bearing"'),
        ("rig,time,y / a,1,1 / b,1,2 / a,2,3 / b,2,4", {}, '--unit-column "rig"'),
        ("unit,time,y,y / a,1,1,2", {"signals": ["y"]}, "--column 3=NAME"),
        ("unit,time,y (in) / a,1,1", {"signals": ["y (mm)"]}, "Convert it"),
        ("time,volts,amps / 1,3.5,1 / 2,3.4,2", {"signals": ["capacity"]}, "--wide"),
        ("0,1,0.5 / 0,2,0.6 / 250,1,0.7 / 250,2,0.8", {"signals": ["y"]}, "--unit-column"),
    ],
)
def test_doubt_is_refused_with_its_remedy(saved, table, options, remedy):
    assert remedy in refusal(saved(table), **options)


def test_columns_can_be_named_or_counted(saved):
    path = saved("0,1,0.5,9 / 0,2,0.6,9 / 250,1,0.7,9")
    found = rows(path, signals=["y"], unit_column="2", time_column="1", columns={"3": "y"})
    assert found == [("1", 0, 0.5), ("2", 0, 0.6), ("1", 250, 0.7)]


def test_unit_can_be_made_of_several_columns(saved):
    path = saved("train,axle,time,y / 07,1,1,1 / 07,2,1,2")
    found = rows(path, unit_column="train+axle", labels=["train"])
    assert found == [("07/1", 1, 1, "07"), ("07/2", 1, 2, "07")]


def test_unit_of_measure_and_row_number_are_not_units(saved):
    assert rows(saved("asset,time,y,unit / p,1,1,mm/s"), "unit") == [("p",)]
    assert rows(saved("id,time,y / 1,1,1 / 2,2,2 / 3,3,3"), "unit") == [("wear",)] * 3


def test_merged_unit_cells_are_filled_down(saved):
    path = saved("unit,time,y / a,1,1 / ,2,2 / ,3,3 / b,1,1 / ,2,2")
    assert "".join(read(path).readings["unit"]) == "aaabb"


def test_files_of_one_name_take_their_folders_names(saved, tmp_path):
    for folder in ("b10", "b2"):
        saved("time,y / 1,1", f"{folder}/log.csv")
    assert rows(tmp_path, "unit") == [("b2",), ("b10",)]
    assert rows(tmp_path, "unit", unit_from="file") == [("log",)] * 2


def test_files_must_agree_on_their_clock_and_measures(saved):
    hours = saved("unit,time (h),y / a,1,1", "1.csv")
    assert "Convert it" in refusal([hours, saved("unit,time (min),y / b,1,1")])
    assert "timed by dates" in refusal([hours, saved("unit,time,y / b,2024-01-31,1")])


def test_file_that_lacks_the_signal_is_refused_unless_it_is_a_log_of_events(saved):
    first = saved(TIDY, "first.csv")
    misspelt = saved("unit,time,waer,event / b,1,1, / b,2,2,failed")
    assert 'no column "wear"' in refusal([first, misspelt], signals=["wear"])
    log = saved("unit,time,event,cost / a,1.5,replaced,900")
    assert rows([first, log], "time", signals=["wear"]) == [(1,), (1.5,), (2,)]


def test_optional_columns_may_be_absent(saved):
    spare = ["speed", "depot"]
    table = read_table(saved(TIDY), signals=["wear", "speed"], labels=["depot"], optional=spare)
    assert (table.readings.columns, table.signals) == (["unit", "time", "wear"], ("wear",))
    assert any('no column "speed"' in note for note in table.notes)


@pytest.mark.parametrize(
    ("table", "flag"),
    [
        ("unit,time,y / a,45304.5,1 / a,45305.5,2", "--date-format excel"),
        ("bearing,time,y,train / 1,1,1,a / 1,1,2,b / 1,2,3,a / 1,2,4,b", '"bearing+train"'),
    ],
)
def test_likely_misreading_draws_a_warning(saved, table, flag):
    assert any("warning" in note and flag in note for note in read(saved(table)).notes)


def test_signals_in_separate_files_or_rows_make_one_reading(saved):
    files = [saved("unit,time,x / a,1,1 / a,2,2", "x.csv"), saved("unit,time,y / a,1,5 / a,2,6")]
    long = saved(
        "unit,time,tag,value / a,1,x,1 / a,2,x,2 / a,1,y,5 / a,2,y,6 / a,1,mode,on", "l.csv"
    )
    expected = [("a", 1, 1, 5), ("a", 2, 2, 6)]
    assert rows(files) == rows(long, signals=["x", "y"]) == expected


def test_wide_table_leaves_out_blanks_and_shares_covariates(saved):
    path = saved("hours,temp,north,south / 1,20,0.1,0.2 / 2,21,0.3,")
    found = rows(path, signals=["y", "temp"], wide=True)
    assert found == [("north", 1, 0.1, 20), ("north", 2, 0.3, 21), ("south", 1, 0.2, 20)]


def test_numbered_sensors_are_not_taken_for_units(saved):
    assert read(saved("time,s1,s2,s3 / 1,1,1,1 / 2,2,2,2")).signals == ("s1", "s2", "s3")


def test_where_keeps_text_numbers_and_events(saved):
    path = saved("unit;time;y;train;event / a;1;0,5;007; / a;2;;;failed / b;1;x;7; / a;0;0,1;007;")
    table = read(path, ["y"], where=['train == "007"', "y > 0.2"])
    assert table.readings.rows() == [("a", 1, None, 0.5), ("a", 2, "failed", None)]
    assert table.rejected.is_empty()


def test_covariates_are_held_at_readings_and_kept_between_them(saved):
    readings = saved("unit,time,y / a,2,1 / a,5,2 / b,2,3")
    load = saved("asset,hours,load / a,1,10 / a,3,30 / a,9,90 / b,3,7", "load.csv")
    found = rows(readings, signals=["y", "load"], covariates=load)
    assert found == [("a", 2, 1, 10), ("a", 3, None, 30), ("a", 5, 2, 30), ("b", 2, 3, None)]


def test_covariates_of_a_site_and_facts_of_a_unit(saved):
    readings = saved("unit,time,y,site / a,2,1,north / b,2,2,south")
    weather = saved("site,time,temp / north,1,5 / south,1,25", "weather.csv")
    facts = saved("unit,maker / b,Acme / a,007", "facts.csv")
    found = rows(readings, signals=["temp", "y"], labels=["maker"], covariates=[weather, facts])
    assert found == [("a", 2, 5, 1, "007"), ("b", 2, 25, 2, "Acme")]


@pytest.mark.parametrize("option", ["covariates", "events"])
def test_side_table_that_cannot_be_joined_is_refused(saved, option):
    readings = saved("unit,time,y / 007,1,1")
    strangers = saved("unit,time,load,event / 7,1,1,failed", "strangers.csv")
    dated = saved("unit,time,load,event / 007,2024-01-31,1,failed", "dated.csv")
    assert '"7" where they have "007"' in refusal(readings, **{option: strangers})
    assert "share no clock" in refusal(readings, **{option: dated})


def test_truth_is_matched_by_name_or_by_order(saved):
    assert read_truth(saved("5 / 9"), ["10", "2", "2"]) == {"2": 5, "10": 9}
    assert read_truth(saved("unit,RUL / b,5 / 007,9"), ["007", "b"]) == {"007": 9, "b": 5}
    with pytest.raises(InputError, match="2 lives for 3 units"):
        read_truth(saved("5 / 9"), ["1", "2", "3"])


def test_raw_cells_refuse_a_bad_row(saved):
    assert read_cells(saved("1;0,5 / 2;0,7")).rows() == [(1, 0.5), (2, 0.7)]
    with pytest.raises(InputError, match="line 3"):
        read_cells(saved("1,2 / 3,4 / 5,x / 7,8"))
