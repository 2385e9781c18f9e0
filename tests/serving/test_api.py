import csv
import io
import math

import numpy as np
import polars as pl
import pytest

from streamprog.errors import InputError
from tests.support.serving import HOSTILE, Served, event, wear
from tests.support.workers import UNIT_A_MODEL


@pytest.fixture(scope="module")
def served():
    with Served(labels=["depot"]) as served:
        served.feed(
            wear("calm", 3, depot="North"),
            wear("worn", 8, depot="South"),
            wear("broken", 11, depot="North"),
            wear("=1+1", 2, depot="@home"),
            wear("a/../b?", 1),
            event(HOSTILE, 0, "installed"),
        )
        yield served


def names(answer):
    return [unit["unit"] for unit in answer.json()["units"]]


def test_units_come_most_urgent_first(served):
    assert names(served.api("units")) == ["broken", "worn", "calm", "=1+1", "a/../b?", HOSTILE]
    page = served.api("units", offset=1, limit=2)
    assert (page.json()["total"], names(page)) == (6, ["worn", "calm"])


@pytest.mark.parametrize(
    ("query", "wanted"),
    [
        ({"search": "north"}, ["broken", "calm"]),
        ({"search": "NORTH al"}, ["calm"]),
        ({"search": ".."}, ["a/../b?"]),
        ({"search": "(["}, []),
        ({"show": "alerting"}, ["broken", "worn"]),
        ({"show": "waiting"}, [HOSTILE]),
        ({"show": "degrading", "sort": "unit"}, ["=1+1", "a/../b?", "calm", "worn"]),
    ],
)
def test_units_can_be_searched_filtered_and_sorted(served, query, wanted):
    assert names(served.api("units", **query)) == wanted


def test_the_summary_counts_units_alerts_and_failures_to_come(served):
    (fleet,) = served.api("fleets").json()["fleets"]
    assert fleet["counts"] == {
        "all": 6, "alerting": 2, "overdue": 0, "silent": 0,
        "failed": 1, "degrading": 4, "healthy": 0, "waiting": 1,
    }  # fmt: skip
    assert fleet["expected_failures"] == {"mean": pytest.approx(1.0), "p05": 1, "p95": 1}
    assert sum(fleet["outlook"]["units"]) == 4
    alerts = served.api("alerts").json()["alerts"]
    assert [(alert["unit"], alert["rule"]) for alert in alerts] == [
        ("broken", "soon"),
        ("worn", "soon"),
    ]
    assert all(alert["reason"] for alert in alerts)


def test_the_export_is_the_selection_and_holds_no_formula(served):
    rows = list(csv.DictReader(io.StringIO(served.api("units.csv").text)))
    assert [row["unit"] for row in rows[3:]] == ["'=1+1", "a/../b?", HOSTILE]
    assert (rows[3]["depot"], rows[1]["alerts"]) == ("'@home", "soon")
    assert served.api("units.csv", search="south").text.count("\n") == 2


@pytest.mark.parametrize("name", ["a/../b?", HOSTILE, "broken"])
def test_any_unit_can_be_looked_up(served, name):
    assert served.api("unit", name=name).json()["unit"] == name
    assert served.api("history", name=name).json()["unit"] == name


@pytest.mark.parametrize(
    ("path", "query", "status", "words"),
    [
        ("units", {"limit": "many"}, 400, '"limit"'),
        ("units", {"offset": -1}, 400, '"offset"'),
        ("units", {"serach": "a"}, 400, 'Did you mean "search"?'),
        ("units", {"fleet": "pump"}, 404, 'Did you mean "pumps"?'),
        ("unit", {}, 400, '"name" is missing'),
        ("history", {"name": "nobody"}, 404, 'no unit "nobody"'),
    ],
)
def test_a_bad_request_is_told_why(served, path, query, status, words):
    answer = served.api(path, **query)
    assert answer.status == status
    assert words in answer.json()["error"]


def test_the_charts_agree_with_the_model(served):
    history = served.api("history", name="calm").json()
    (channel,) = history["channels"]
    path = {"age": [0, 1, 2, 3], "value": [0, 1, 2, 3]}
    assert (channel["threshold"], channel["readings"], channel["level"]) == (10, path, path)
    ages = np.array(channel["forecast"]["age"])
    assert channel["forecast"]["p95"] == pytest.approx(ages + 0.16449 * np.sqrt(ages - 3), rel=1e-4)
    assert history["rul"]["p50"] == pytest.approx([9.995, 8.995, 7.995, 6.995], rel=5e-3)
    ahead = np.array(history["distribution"]["rul"])
    inverse_gaussian = 70 / np.sqrt(2 * math.pi * ahead**3) * np.exp(-50 * (7 - ahead) ** 2 / ahead)
    assert history["distribution"]["pdf"] == pytest.approx(inverse_gaussian, abs=0.01)


def test_the_charts_show_the_present_life_and_the_events_of_all():
    with Served() as served:
        second_life = wear("a", 2).with_columns(pl.col("time") + 9)
        served.feed(wear("a", 8), event("a", 9, "replaced"), event("a", 9, "replaced"), second_life)
        history = served.api("history", name="a").json()
    assert history["channels"][0]["readings"] == {"age": [0, 1, 2], "value": [0, 1, 2]}
    events = [(each["event"], each["time"]) for each in history["events"]]
    assert sorted(events) == [("firing", 7), ("replaced", 9), ("resolved", 9)]


@pytest.mark.parametrize("name", ["row", "age", "life", "level", "stated"])
def test_a_value_may_have_the_name_of_a_column_of_ours(name):
    for signal in ("y", name):
        with Served(UNIT_A_MODEL | {"signals": [signal]}) as served:
            served.feed(wear("a", 2).with_columns(pl.col("y").alias(name)))
            (channel,) = served.api("history", name="a").json()["channels"]
        assert channel["readings"] == {"age": [0, 1, 2], "value": [0, 1, 2]}


def test_a_search_needs_every_word_however_they_overlap():
    with Served(labels=["depot"]) as served:
        served.feed(wear("Pump-12", 1, depot="North"), wear("pump-21", 1, depot="south"))
        searches = {
            "pump ump u 12 pump": 1,
            "PUMP th": 2,
            "12 south": 0,
            "12north": 0,
            "1 " * 499: 2,
        }
        assert {s: served.api("units", search=s).json()["total"] for s in searches} == searches


def test_a_long_history_is_thinned_and_keeps_its_ends():
    with Served(UNIT_A_MODEL | {"threshold": 1e5}) as served:
        served.feed(wear("a", 20_000))
        ages = served.api("history", name="a").json()["rul"]["age"]
    assert (ages[0], ages[-1]) == (0, 20_000)
    assert len(ages) <= 1000


def test_an_infinite_quantile_is_null_in_json_and_inf_in_csv():
    parameters = UNIT_A_MODEL["parameters"] | {"mu": -0.001}
    with Served(UNIT_A_MODEL | {"parameters": parameters, "threshold": 5.0}) as served:
        served.feed(wear("a", 0))
        unit = served.api("unit", name="a").json()
        assert (unit["rul_p05"], unit["rul_p50"]) == (pytest.approx(842.2, rel=5e-3), None)
        assert served.api("history", name="a").json()["distribution"]["cdf"][-1] < 0.37
        assert ",inf,inf," in served.api("units.csv").text


def test_due_dates_follow_the_rate_of_usage():
    with Served(view={"live": False}) as served:
        served.feed(wear("a", 3).with_columns(timestamp=pl.col("time") * 86400))
        unit = served.api("unit", name="a").json()
    assert (unit["timestamp"], unit["last_reading_age"]) == ("1970-01-04T00:00:00Z", 0)
    assert unit["due_p05"].startswith("1970-01-10T13")


def test_an_empty_fleet_has_empty_answers():
    with Served(horizon=None) as served:
        assert served.api("units").json() == {"total": 0, "units": []}
        assert served.api("fleets").json()["fleets"][0]["counts"]["all"] == 0
        assert served.api("units.csv").text.startswith("unit,life,time,status")


def test_a_label_cannot_hide_a_column():
    with pytest.raises(InputError, match='"silent": rename the label'):
        Served(labels=["silent"])


def test_an_event_between_readings_is_drawn_at_its_own_age():
    with Served() as served:
        served.feed(wear("a", 3), event("a", 3.5, "recalibrated"))
        assert [each["age"] for each in served.api("history", name="a").json()["events"]] == [3.5]
