"""What the page must never get wrong, on a desktop and on a phone."""

import time
from contextlib import suppress

import polars as pl
import pytest

from streamprog.cli.replay_server import ReplayServer
from streamprog.consumers.replay.replay import Replay
from streamprog.engine.model import Model
from streamprog.formats.config.config import Config
from streamprog.serving.view import UnitHistory
from tests.support.browser import DESKTOP, PHONE, expect
from tests.support.serving import Served, event, wear
from tests.support.workers import UNIT_A_MODEL

pytestmark = pytest.mark.xdist_group("browser")
DAY = 86400.0
RECORD_FONTS = """
const fill = CanvasRenderingContext2D.prototype.fillText;
window.fonts = [];
CanvasRenderingContext2D.prototype.fillText = function (...given) {
  fonts.push(parseFloat(this.font.match(/([\\d.]+)px/)[1]) / devicePixelRatio);
  fill.apply(this, given);
};"""


def daily(frame, start=0.0):
    return frame.with_columns(timestamp=start + pl.col("time") * DAY)


@pytest.fixture(scope="module")
def depots():
    with Served(labels=["depot"], view={"live": False}) as served:
        served.feed(
            *(daily(wear(f"pump-{n}", 1, depot="north"), 19 * DAY) for n in range(1, 61)),
            daily(wear("worn", 8, depot="south")),
        )
        yield served


@pytest.mark.parametrize("ratio", [1, 2, 3])
def test_axis_labels_keep_their_size_at_any_pixel_ratio(open_page, depots, ratio):
    page = open_page(**PHONE | {"device_scale_factor": ratio})
    page.add_init_script(RECORD_FONTS)
    page.goto(f"{depots.url}/#unit=worn")
    expect(page.locator("canvas")).to_have_count(3)
    fonts = page.evaluate("fonts")
    assert len(fonts) > 15
    assert set(fonts) == {12}


def test_a_units_labels_stay_on_one_line(open_page):
    page = open_page(**PHONE)
    with Served(labels=["train", "depot"]) as served:
        served.feed(wear("a", 8, train="T0004-A", depot="Harbour North-East"))
        page.goto(served.url)
        expect(page.locator("tbody .label")).to_have_count(2)
        first, second = (label.bounding_box() for label in page.locator("tbody .label").all())
    assert first["y"] == second["y"]


def test_old_readings_are_not_called_live(screen):
    with Served() as served:
        served.feed(daily(wear("a", 1), time.time() - 4.5 * DAY))
        screen.goto(served.url)
        expect(screen.locator("#banner")).to_contain_text("The last reading came 3 d ago")
        expect(screen.locator("body")).to_have_attribute("data-connection", "behind")
        expect(screen.locator("#summary")).not_to_contain_text("All quiet")
        served.feed(daily(wear("b", 1), time.time() - DAY))
        expect(screen.locator("body")).to_have_attribute("data-connection", "live")
        expect(screen.locator("#summary")).to_contain_text("All quiet")


def test_a_unit_that_is_loading_shows_nothing_of_the_last(screen, depots):
    screen.goto(f"{depots.url}/#unit=worn")
    screen.locator(".u-over").first.hover()
    held = []
    screen.route("**/history?*pump-1", lambda route: held.append(route))
    screen.evaluate("location.hash = 'unit=pump-1'")
    expect(screen.locator("#message")).to_have_text("Loading pump-1…")
    expect(screen.locator("canvas:visible")).to_have_count(0)
    screen.unroute("**/history?*pump-1")
    for route in held:
        with suppress(Exception):  # Removing the route may have let it go already.
            route.continue_()
    expect(screen.locator("h1")).to_have_text("pump-1")
    expect(screen.locator("canvas:visible")).to_have_count(3)
    screen.locator("#life-charts .u-over").first.hover(position={"x": 3, "y": 30})
    expect(screen.locator(".key output")).to_contain_text("age 0 time units")


def test_an_open_view_follows_a_sensor_swap_and_a_failure(screen):
    with Served() as served:
        served.feed(wear("a", 3))
        screen.goto(f"{served.url}/#unit=a")
        expect(screen.locator("#unit-details")).to_contain_text("No event")
        served.feed(event("a", 3.5, "recalibrated"))
        expect(screen.locator(".events")).to_contain_text("Sensor swapped")
        expect(screen.locator("#unit-notes")).to_contain_text("does not count as wear")
        expect(screen.locator("#paths .key")).to_contain_text("sensor swapped")
        served.feed(event("a", 4, "failed"))
        expect(screen.locator(".events")).to_contain_text("Unit failed")


def test_an_alert_that_an_event_raised_has_the_events_date(screen):
    with Served(rules=[{"name": "down", "on": "failure"}], view={"live": False}) as served:
        served.feed(daily(wear("a", 3)), event("a", 4, "failed").with_columns(timestamp=40 * DAY))
        screen.goto(f"{served.url}/#unit=a")
        expect(screen.locator("#unit-notes")).to_contain_text("fired, on 10 Feb 1970")


def test_the_life_left_chart_ends_at_the_figure_in_the_tile(screen):
    def behind(_):
        return UnitHistory(served.fleet.blank(), wear("a", 3))

    with Served(view={"history": behind}) as served:
        served.feed(wear("a", 6))
        screen.goto(f"{served.url}/#unit=a")
        expect(screen.locator("#unit-summary .figure").first).to_have_text("4time units")
        plot = screen.locator("#life-charts .u-over").first
        plot.hover(position={"x": plot.bounding_box()["width"] - 2, "y": 30})
        expect(screen.locator(".key output")).to_contain_text("age 6 time units  ·  4 left")


def test_an_overdue_unit_is_marked_and_every_due_date_shows(screen, depots):
    screen.goto(depots.url)
    expect(screen.locator("tbody tr").first).to_contain_text("overdue")
    expect(screen.locator("tbody .due .main").first).to_have_text("10 Jan")
    expect(screen.locator("tbody .due:visible")).to_have_count(50)
    expect(screen.locator("[data-overdue]")).to_have_count(1)
    screen.locator("#filters").get_by_text("overdue").click()
    expect(screen.locator("tbody .name")).to_have_text(["worn"])


@pytest.mark.parametrize("size", [DESKTOP, PHONE], ids=["desktop", "phone"])
def test_times_name_their_zone(open_page, depots, size):
    page = open_page(**size, timezone_id="Europe/Berlin")
    page.goto(f"{depots.url}/#unit=worn")
    expect(page.locator("#connection")).to_have_text("Replay · 21 Jan 1970, 01:00 CET")
    expect(page.locator("#connection")).to_have_css("font-size", "12.5px")
    expect(page.locator("dl")).to_contain_text("9 Jan 1970, 01:00 CET")


def test_a_replay_of_a_cmapss_file_counts_cycles_and_explains_the_index(screen, tmp_path):
    fusion = {"centre": [0, 0], "precision": [[1, 0], [0, 1]], "weights": [[[0.5, 0.5]]]}
    stage = {"signals": ["s2", "s3"], "stage": {"fuse": "index", "fusion": fusion}}
    table = tmp_path / "test_FD001.txt"
    table.write_text("".join(f"1 {cycle} 0 0 100{f' {cycle}' * 21}\n" for cycle in range(1, 6)))
    replaying = Replay(Model(UNIT_A_MODEL | stage), Config(), {}, "time")
    with ReplayServer(replaying, 0) as server:
        for step in replaying.steps(table, keep=True):
            server.update(step.alerts)
        screen.goto(server.url)
        expect(screen.locator("thead")).to_contain_text("Life left, cycles")
        screen.locator("tbody a").click()
        expect(screen.locator("#unit-summary")).to_contain_text("Level of health index")
        expect(screen.locator("#unit-notes")).to_contain_text("made of 2 signals (s2, s3)")


def test_search_and_labels_narrow_everything_and_back_undoes_them(screen, depots):
    screen.goto(depots.url)
    expect(screen.locator("#alerts .name")).to_have_text(["worn"])
    screen.get_by_role("searchbox").fill("pump-1")
    expect(screen.locator("#summary")).to_contain_text("of 11 matching units")
    expect(screen.locator("#alerts .name")).to_have_count(0)
    screen.go_back()
    expect(screen.get_by_role("searchbox")).to_have_value("")
    screen.get_by_label("depot").select_option("south")
    expect(screen.locator("#summary")).to_contain_text("of 1 matching unit")
    expect(screen.locator("tbody .name")).to_have_text(["worn"])
    screen.go_back()
    expect(screen.get_by_label("depot")).to_have_value("")
    expect(screen.locator("tbody tr")).to_have_count(50)


def test_a_stale_bookmark_is_explained(screen, depots):
    for address, words in {
        "fleet=fans": 'There is no fleet "fans"',
        "unit=gone": "may have been retired",
        "label.shed=1": 'There is no label "shed"',
        "sort=colour": "colour",
        "page=9": "There is no page 9",
        "label.depot=west": "No unit matches",
    }.items():
        screen.goto(f"{depots.url}/#{address}")
        expect(screen.locator(".blank:visible")).to_contain_text(words)
        screen.locator(".blank:visible a").click()
        expect(screen.locator("tbody tr:visible")).to_have_count(50)


def test_names_sort_by_their_numbers_either_way_and_the_scroll_is_kept(screen, depots):
    screen.goto(depots.url)
    names = screen.locator("tbody .name")
    expect(names).to_have_text(["worn", *(f"pump-{n}" for n in range(1, 50))])
    screen.locator("thead .unit a").click()
    expect(names).to_have_text([f"pump-{n}" for n in range(1, 51)])
    screen.locator("thead .unit a").click()
    expect(names).to_have_text(["worn", *(f"pump-{n}" for n in range(60, 11, -1))])

    screen.evaluate("scrollTo(0, 1500)")
    screen.get_by_role("link", name="pump-30").evaluate("link => link.click()")
    expect(screen.locator("h1")).to_have_text("pump-30")
    assert screen.evaluate("scrollY") == 0
    screen.get_by_role("link", name="All units").click()
    expect(names.first).to_be_visible()
    assert screen.evaluate("scrollY") == 1500


def test_a_long_interval_stays_clear_of_its_bar(screen):
    slow = UNIT_A_MODEL["parameters"] | {"mu": 1e-7, "sigma2": 1e-7}
    with Served(UNIT_A_MODEL | {"parameters": slow}) as served:
        served.feed(wear("a", 0))
        screen.goto(served.url)
        text = screen.locator("tbody .life .detail").evaluate(
            "e => { let r = new Range(); r.selectNodeContents(e); return r.getClientRects()[0] }"
        )
        cell, bar = (screen.locator(f"tbody {part}").bounding_box() for part in (".life", ".track"))
    assert cell["x"] <= text["left"] < text["right"] <= cell["x"] + cell["width"]
    assert text["right"] <= bar["x"] or text["bottom"] <= bar["y"]
