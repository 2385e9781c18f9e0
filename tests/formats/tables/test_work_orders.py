"""A workshop's own table of work orders: its words, its findings and its dates."""

import polars as pl
import pytest

from tests.support.cli import run_cli
from tests.support.tables import read, refusal, rows

DAY = 86_400.0
READINGS = "unit,depot,km,y / a,north,1,1 / a,north,2,2 / a,north,4,1"
ORDERS = "unit,km,job,finding / a,3,Seized,Spalling / a,5,Overhaul,NFF / a,6,Paint,Good"
WORDS = {"seized": "failed+replaced", "overhaul": "replaced", "paint": "ignore"}


def test_refusals_list_the_columns_and_then_the_words(saved):
    path, orders = saved(READINGS), saved(ORDERS, "orders.csv")
    assert 'it may be "job", "finding"' in refusal(path, events=orders)
    assert '"Overhaul", "Paint", "Seized"' in refusal(path, events=orders, event_column="job")


def test_one_word_may_mean_a_failure_and_the_replacement(saved):
    path = saved("unit,time,y,event,age / a,1,1,, / a,2,9,seized,40 / a,3,1,,")
    assert rows(path, "time", "event", "event_age", "y", event_names=WORDS) == [
        (1, None, None, 1),
        (2, "failed", None, 9),
        (2, "replaced", 40, None),
        (3, None, None, 1),
    ]


def test_findings_are_read_in_the_workshops_words(saved):
    options = {"events": saved(ORDERS, "orders.csv"), "event_column": "job"}
    table = read(saved(READINGS), event_names=WORDS | {"spalling": "defect"}, **options)
    events = table.readings.drop_nulls("event").select("event", "finding").rows()
    assert events == [("failed", None), ("replaced", "defect"), ("replaced", None)]
    (warning,) = table.warnings
    assert 'count as none: "NFF". Pass --event-name' in warning
    words = WORDS | {"spalling": "defect", "nff": "sound"}
    table = read(saved(READINGS), event_names=words, **options)
    assert (table.readings["finding"].drop_nulls().to_list(), table.warnings) == (
        ["defect", "sound"],
        [],
    )


@pytest.mark.parametrize("is_apart", [False, True])
@pytest.mark.parametrize(
    ("then", "event", "is_named"), [(1, None, True), (11, None, False), (1, "replaced", False)]
)
def test_a_failed_unit_that_reads_like_new_is_named(is_apart, then, event, is_named):
    wear = [*range(1, 11), *range(then, then + 6)]
    readings = pl.DataFrame({"unit": "a", "time": range(0, 32, 2), "y": wear})
    events = pl.DataFrame({"unit": "a", "time": 19, "event": ["failed", event]}).drop_nulls()
    whole = pl.concat([readings, events], how="diagonal_relaxed").sort("time", maintain_order=True)
    table = read(readings, events=events) if is_apart else read(whole)
    assert ["failed+replaced" in text for text in table.warnings] == [True] * is_named


@pytest.mark.parametrize(("first_km", "expected"), [(9000, 4000), (3000, 0)])
def test_a_part_fitted_before_the_readings_began_has_run_since(first_km, expected):
    start = 20_000 * DAY
    readings = {"unit": ["a"] * 3, "km": [first_km + 100 * day for day in range(3)], "y": [1] * 3}
    readings["date"] = [start + day * DAY for day in range(3)]
    orders = {"unit": ["a"], "date": [start - 50 * DAY], "event": ["replaced"]}
    assert rows(readings, "time", "event", events=orders)[0] == (expected, "replaced")


def test_an_order_with_no_odometer_points_to_its_date(saved):
    orders = "unit,closed,km,event / a,2024-01-02,3,replaced / a,2024-01-09,,replaced"
    table = read(saved(READINGS), events=saved(orders, "orders.csv"))
    assert '--column "closed=date"' in table.rejected["reason"].item()


def test_inspect_keeps_the_labels_that_later_commands_need(saved, tmp_path):
    tidy = tmp_path / "tidy.csv"
    assert run_cli("inspect", saved(READINGS), "--label", "depot", "-o", tidy).code == 0
    assert rows(tidy, "time", "depot", labels=["depot"])[0] == (1, "north")


def test_the_column_of_findings_is_known_by_the_words_given_for_them(saved):
    orders = ORDERS.replace("finding", "report")
    options = {"event_column": "job", "event_names": WORDS | {"spalling": "defect", "nff": "sound"}}
    table = read(saved(READINGS), events=saved(orders, "orders.csv"), **options)
    assert table.readings["finding"].drop_nulls().to_list() == ["defect", "sound"]
    assert any('findings "report"' in note for note in table.notes)
    twice = saved("unit,km,job,seen,report / a,3,Overhaul,NFF,Spalling", "twice.csv")
    assert '--column "seen=finding"' in refusal(saved(READINGS), events=twice, **options)


def test_dates_under_an_unknown_header_are_pointed_out(saved):
    path = saved(
        "unit,taken,built,km,y / a,2024-01-02,2020-05-05,1,1 / a,2024-01-03,2020-05-05,2,2"
    )
    (note,) = [note for note in read(path).notes if "--timestamp-column" in note]
    assert note.endswith('pass --timestamp-column "taken"')
    assert "timestamp" in read(path, timestamp_column="taken").readings


@pytest.mark.parametrize("header", ["train,side", "side,train"])
def test_a_name_in_two_parts_is_proposed_in_the_order_of_the_columns(saved, header):
    cells = [f"{a},{b},{km},{km}" for km in range(4) for a in "pq" for b in "rs"]
    (warning,) = read(saved(" / ".join([f"{header},km,y", *cells]))).warnings
    assert f'--unit-column "{header.replace(",", "+")}"' in warning
