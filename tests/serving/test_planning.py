"""The plan by every way in: the API, the metrics, the page and the command."""

import csv
import io
import json

import polars as pl
import pytest

from streamprog.cli.replay_server import ReplayServer
from streamprog.consumers.replay.replay import Replay
from streamprog.engine.model import Model
from streamprog.formats.config.config import Config
from tests.engine.planning.test_plan import COSTS, DAY, MODEL
from tests.support.browser import expect
from tests.support.cli import run_cli
from tests.support.serving import HOSTILE, Served, event, wear

pytestmark = pytest.mark.xdist_group("browser")
OPTIONS = {"life_limit": 8.0, "costs": COSTS, "labels": ["depot"]}


def readings():
    slow = pl.col("y") / 9
    frames = [
        wear("worn", 6, depot="south"),
        wear("old", 9, depot="north").with_columns(slow),
        wear("calm", 5, depot="north").with_columns(slow),
        wear("=1+1", 1, depot=HOSTILE),
    ]
    last = pl.col("time").max().over("unit")
    return pl.concat(frames).with_columns(timestamp=(100 + 10 * (pl.col("time") - last)) * DAY)


@pytest.fixture(scope="module")
def served():
    with Served(MODEL, view={"live": False}, **OPTIONS) as served:
        served.feed(readings())
        yield served


def test_the_api_gives_the_librarys_plan_and_spares(served):
    listed, wanted = served.api("plan").json(), served.fleet.plan()
    assert [unit["unit"] for unit in listed["units"]] == wanted["unit"].to_list()
    assert [unit["plan"]["replace_in"] for unit in listed["units"]] == [*wanted["replace_in"]]
    assert (listed["overdue"], listed["failed"]) == (1, 0)
    assert served.api("unit", name="calm").json()["plan"]["replace_by"] == "1970-05-11T00:00:00Z"
    for by in ({}, {"by": "depot"}):
        rows = served.api("spares", months=3, **by).json()["spares"]
        assert [row["mean"] for row in rows] == [*served.fleet.spares(months=3, **by)["mean"]]
    north = served.api("spares", months=1, **{"label.depot": "north"}).json()["spares"]
    assert [(row["low"], row["high"]) for row in north] == [(1, 1)]
    assert served.api("spares", by="shed").status == 400


def test_the_exports_hold_no_formula(served):
    rows = list(csv.DictReader(io.StringIO(served.api("plan.csv").text)))
    assert [*rows[0]] == ["unit", "replace_in", "replace_by", "reason", "p_fail_before", "depot"]
    assert "'=1+1" in [row["unit"] for row in rows]
    assert "life limit" in served.api("units.csv").text
    assert served.api("spares.csv", by="depot").text.count("\n") == 1 + 3 * 12


def test_the_metrics_give_the_work_list_and_the_months(served):
    assert served.series("unit_replace_in", "unit", "reason")["calm", "life limit"] == 3
    assert served.series("unit_replace_by_timestamp_seconds", "unit")["calm"] == 130 * DAY
    assert served.total("units_overdue") == 1
    months, wanted = served.series("expected_removals", "month"), served.fleet.spares()
    # Three standard errors of 800 draws, for four units that each add at most 1/4 to the variance.
    assert [*months.values()] == pytest.approx([*wanted["mean"]], abs=3 / 800**0.5)
    split = served.series("expected_removals_by_label", "month", "value")
    assert split["1970-04", "north"] == pytest.approx(1, abs=0.01)


def test_the_plan_follows_the_units_and_is_no_burden_unless_asked_for():
    with Served(MODEL, view={"history": None}) as plain:
        assert (plain.api("plan").status, plain.series("units_overdue")) == (404, {})
    with Served(MODEL, view={"history": None}, life_limit=5.0) as served:
        served.feed(wear("a", 4), wear("b", 3))
        assert served.series("unit_replace_in", "unit") == {"a": 1, "b": 2}
        served.feed(event("a", 4.5, "replaced"), event("b", 4, "retired"))
        assert served.series("unit_replace_in", "unit") == {"a": 5}
        served.view.unload(-1)
        assert served.api("plan").json()["total"] == 0


def test_the_page_shows_the_work_list_the_spares_and_a_units_limit(screen, served):
    screen.goto(served.url)
    expect(screen.locator("tr", has_text="calm").locator(".due")).to_have_text("11 Maylife limit")
    screen.get_by_role("link", name="Plan", exact=True).click()
    expect(screen.locator("#work .name")).to_have_text([*served.fleet.plan()["unit"]])
    expect(screen.locator("#plan-summary")).to_contain_text("0 failed, 1 overdue")
    expect(screen.locator("#spares tbody th").first).to_have_text("Apr 1970")
    cells = screen.locator("#spares tbody tr:first-child > :visible").all()
    assert len({cell.bounding_box()["y"] for cell in cells}) == 1, "a month takes one line"
    screen.get_by_label("Split").select_option("depot")
    expect(screen.locator("#spares .name")).to_have_text([HOSTILE, "north", "south"])
    width = screen.viewport_size["width"]
    assert screen.evaluate("document.documentElement.scrollWidth") == width
    screen.get_by_label("depot", exact=True).select_option("north")
    expect(screen.locator("#work .name")).to_have_text(["old", "calm"])
    with screen.expect_download() as started:
        screen.get_by_label("Export list").click()
    assert started.value.path().read_text(encoding="utf-8-sig").count("\n") == 3
    screen.get_by_role("link", name="calm").click()
    expect(screen.locator("#unit-summary")).to_contain_text("11 May 1970")
    expect(screen.locator("dl")).to_contain_text("Life limit8 time units, 3 to go")


def test_the_command_plans_from_a_file(served, tmp_path):
    readings().with_columns(pl.from_epoch(pl.col("timestamp").cast(int))).write_csv(
        tmp_path / "r.csv"
    )
    Model(MODEL).save(tmp_path / "model.json")
    given = ["plan", tmp_path / "r.csv", "--model", tmp_path / "model.json", "--life-limit", 8]
    given += ["--planned-cost", 100, "--failure-cost", 2000, "--by", "depot"]
    answer = json.loads(run_cli(*given, "--json").out)
    assert [row["replace_in"] for row in answer["plan"]] == [*served.fleet.plan()["replace_in"]]
    assert [row["mean"] for row in answer["spares"]] == [*served.fleet.spares(by="depot")["mean"]]
    printed = run_cli(*given, "--rows", 1, "-o", tmp_path / "plan.csv").out
    assert "1 of 4 units" in printed
    assert len(pl.read_csv(tmp_path / "plan.csv")) == 4
    assert run_cli(*given, "-o", tmp_path / "r.csv").code == 2
    assert "--by" in run_cli(*given[:-1], "shed").err


def test_a_units_view_shows_its_services_findings_attributes_and_peers(screen):
    stage = {"peers": "train", "peer_rules": {"centre": [0.0]}}
    model = MODEL | {"stage": stage, "attributes": ["kind"], "service": {"step": 1.0}}
    frames = [wear(f"box-{n}", 4, train=f"T{n // 4}", kind="motor") for n in range(8)]
    frames.append(event("box-1", 1.5, "replaced").with_columns(finding=pl.lit("defect")))
    frames.append(event("box-1", 2.5, "serviced"))
    table = pl.concat(frames, how="diagonal_relaxed").sort("time", maintain_order=True)
    replaying = Replay(Model(model), Config(), {}, "time")
    with ReplayServer(replaying, 0) as server:
        for step in replaying.steps(table, keep=True):
            server.update(step.alerts)
        screen.goto(f"{server.url}/#unit=box-1")
        expect(screen.locator(".peers .name")).to_have_text(["box-0", "box-2", "box-3"])
        expect(screen.locator(".events")).to_contain_text("replaced: a defect was found")
        expect(screen.locator("dl")).to_contain_text("Services in this life1, the last at age 1")
        expect(screen.locator("dl")).to_contain_text("kindmotor")
        expect(screen.locator("#paths .key")).to_contain_text("serviced")
