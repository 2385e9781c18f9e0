"""Rows come out in time order within each life, and a restart is never sorted into nonsense."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from streamprog.formats.tables import stream_table
from streamprog.readings.order import in_time_order
from tests.support.tables import read, refusal, rows

DAY = 86_400.0


def unit(*steps):
    """A number is a reading at that time, whose value is its place; a pair is an event."""
    rows = [
        (*step, None) if isinstance(step, tuple) else (step, None, float(place))
        for place, step in enumerate(steps)
    ]
    schema = {"time": pl.Float64, "event": pl.String, "y": pl.Float64}
    return pl.DataFrame(rows, schema, orient="row").with_columns(unit=pl.lit("a"))


def story(data, **options):
    """Each row as its time or its event, with "!" where the clock restarts."""
    return " ".join(
        (row.get("event") or f"{row['time']:g}") + "!" * bool(row.get("clock_restarts"))
        for row in read(data, ["y"], **options).readings.iter_rows(named=True)
    )


@pytest.mark.parametrize(
    ("steps", "expected"),
    [
        ((0, 1, 2, 3, 3, 3, 2.5), "0 1 2 2.5 3 3 3"),
        ((5, 6, 7, 8, 0, 1, 2, 3), "0 1 2 3 5 6 7 8"),
        ((0, 5, 6, 7, 8, 9, 1, 2, 3, 4), "0 1 2 3 4 5 6 7 8 9"),
        ((1, 2, (2, "recalibrated"), (3, "failed"), 3), "1 recalibrated 2 3 failed"),
        ((1, 2, (2, "replaced"), 3), "1 replaced 2 3"),
        ((1, 2, (2, "failed"), (2, "replaced"), 2, 3), "1 2 failed replaced 2 3"),
        ((1, (2, "replaced"), (2, "failed"), 3), "1 failed replaced 3"),
        ((0, 1, 2, 3, 4, (2.5, "replaced")), "0 1 2 replaced 3 4"),
        ((0, 1, 2, (3, "replaced"), 0, 1), "0 1 2 replaced! 0 1"),
        ((0, 1, 2, (0, "replaced"), 0, 1), "0 1 2 replaced! 0 1"),
        ((0, 1, 2, (2, "failed"), (2, "replaced"), 0, 1), "0 1 2 failed replaced! 0 1"),
        (
            (0, 1, 2, (3, "replaced"), 0, 1, 2, (3, "replaced"), 0),
            "0 1 2 replaced! 0 1 2 replaced! 0",
        ),
        ((4, 3, 2, 1, 0, (5, "replaced"), 4, 3, 2, 1, 0), "0 1 2 3 4 replaced! 0 1 2 3 4"),
        ((0, 2, 3, 4, 5, (6, "replaced"), 1, 7, 8), "0 1 2 3 4 5 replaced 7 8"),
    ],
)
def test_rows_are_sorted_within_each_life(steps, expected):
    assert story(unit(*steps)) == expected


def test_frame_of_readings_is_sorted_with_its_other_columns():
    readings = unit(0, 1, 2, 0, 1, (0.5, "recalibrated")).with_row_index()
    assert in_time_order(readings)["index"].to_list() == [0, 3, 5, 1, 4, 2]


def test_equal_times_keep_their_order_and_units_their_interleaving():
    table = {"unit": list("ababa"), "time": [2, 1, 1, 2, 1], "y": [0, 1, 2, 3, 4]}
    assert rows(table, "unit", "y") == [("a", 2), ("b", 1), ("a", 4), ("b", 3), ("a", 0)]
    assert rows(table, "y", order="arrival") == [(0,), (1,), (2,), (3,), (4,)]


@pytest.mark.parametrize("second_life", [(0, 1, 2), (0, 1), (0.5, 1.5, 2.5, 3.5)])
def test_restart_without_an_event_is_reported(second_life):
    table = unit(0, 1, 2, 3, 4, *second_life)
    assert f'row 6: the clock of unit "a" goes back from 4 to {second_life[0]}' in refusal(table)
    assert story(table, on_restart="new-life").startswith(f"0 1 2 3 4 replaced! {second_life[0]}")
    assert read(table, on_restart="sort").readings["time"].is_sorted()


def test_lives_that_are_shuffled_together_are_reported():
    table = unit(*range(30), *range(30)).sample(fraction=1, shuffle=True, seed=1)
    assert "twice, with different readings" in refusal(table, on_restart="new-life")


def test_same_export_twice_is_no_restart():
    once = unit(0, 1, 2, 3)
    assert story([once, once]) == "0 0 1 1 2 2 3 3"
    assert story([once, once.tail(3)]) == "0 1 1 2 2 3 3"
    lives = unit(0, 1, 2, (3, "replaced"), 0, 1, 2)
    assert story([lives, lives]) == "0 0 1 1 2 2 replaced! replaced! 0 0 1 1 2 2"


def test_event_on_a_reading_goes_with_the_right_clock():
    table = unit(0, 1, 2, 0, 1)
    on_first, on_last = (
        table.with_columns(event=pl.when(y=y).then(pl.lit("replaced"))) for y in (3, 2)
    )
    assert story(on_first) == "0 1 2 replaced! 1"
    assert story(on_last) == "0 1 2 replaced! 0 1"


def test_declared_restart_is_obeyed_though_the_clock_does_not_fall():
    table = unit(0, 1, (9, "replaced"), 3, 4).with_columns(clock_restarts=pl.col("time") == 9)
    assert story(table) == "0 1 replaced! 3 4"


def test_dates_tell_lives_apart_in_any_order():
    table = unit(0, 1, 2, (3, "replaced"), 0, 1, 2)
    table = table.with_columns(timestamp=1.7e9 + DAY * pl.int_range(7))
    assert story(table.sort("time")) == "0 1 2 replaced! 0 1 2"
    assert "goes back from 2 to 0" in refusal(table.drop_nulls("y").sort("time"))


def test_dates_order_the_readings_of_a_standing_unit():
    table = unit(1, 2, 2, (2, "replaced"), 2, 3).with_columns(
        timestamp=1.7e9 + DAY * pl.int_range(6)
    )
    assert rows(table.reverse(), "y") == table.select("y").rows()


def test_dated_reading_with_a_fallen_counter_stays_where_it_was_taken():
    table = unit(5, 6, 7, 8, 0, 9).with_columns(timestamp=1.7e9 + DAY * pl.int_range(6))
    assert story(table) == "5 6 7 8 0 9"


def test_events_from_their_own_table_fall_into_place():
    log = {"unit": ["a", "a", "z"], "time": [2, 2, 1], "action": ["replaced", "failed", "failed"]}
    assert story(unit(1, 2, 3), events=log) == "1 2 failed replaced 3"
    assert story(unit(0, 1, 2, 0, 1, 2), events=log) == "0 1 2 failed replaced! 0 1 2"


def test_event_with_only_a_date_gets_its_time_from_the_readings():
    dates = pl.Series("timestamp", 1.7e9 + DAY * np.array([0, 2, 4, 6]))
    log = {"unit": ["a"], "date": [1.7e9 + 3 * DAY], "event": ["replaced"]}
    found = rows(unit(0, 10, 20, 30).with_columns(dates), "time", "event", events=log)
    assert found[2] == (15, "replaced")
    assert story(unit(0, 10, 0, 10).with_columns(dates), events=log) == "0 10 replaced! 0 10"


@pytest.mark.parametrize("suffix", ["csv", "parquet", "ndjson"])
@pytest.mark.parametrize("jitter", [0, 3, 1000])
def test_streaming_in_pieces_gives_the_whole_table(tmp_path, request, suffix, jitter):
    random = np.random.default_rng(0)
    time = np.repeat(np.arange(100.0), 8)
    table = pl.DataFrame({"unit": list("abcdefgh") * 100, "time": time, "y": random.random(800)})
    table = table.with_columns(event=pl.when(time=99).then(pl.lit("failed")))
    path = tmp_path / f"wear.{suffix}"
    getattr(
        table[np.argsort(time + jitter * random.random(800), kind="stable")], f"write_{suffix}"
    )(path)
    whole = read(path).readings
    request.getfixturevalue("small_chunks")
    pieces = [piece.readings for piece in stream_table(path)]
    assert len(pieces) > 2
    assert_frame_equal(pl.concat(pieces), whole)
    assert_frame_equal(
        whole.sort("unit", maintain_order=True),
        table.sort("unit", "time"),
        check_column_order=False,
    )
