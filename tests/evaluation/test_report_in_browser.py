import pytest

import streamprog
from tests.support.browser import PHONE, expect
from tests.support.fleets import wiener_fleet
from tests.support.serving import SOON

pytestmark = pytest.mark.xdist_group("browser")
SMALLEST_TEXT = """Math.min(...[...document.querySelectorAll("svg text")]
  .filter((text) => text.getBoundingClientRect().width)
  .map((text) => parseFloat(getComputedStyle(text).fontSize) * Math.hypot(
    text.getScreenCTM().a, text.getScreenCTM().b)))"""
# A shaded area is placed at x = 0, and is no point.
CLIPPED_POINTS = """[...document.querySelectorAll('svg g[clip-path] > use:not([x="0"])')]
  .filter((point) => point.ownerSVGElement.getBoundingClientRect().width)
  .filter((point) => {
    const id = point.parentNode.getAttribute("clip-path").slice(5, -1);
    const box = document.getElementById(id).firstElementChild, at = point.getBBox();
    const [x, y, width, height] = ["x", "y", "width", "height"].map((k) => box[k].baseVal.value);
    return at.x < x || at.y < y || at.x + at.width > x + width || at.y + at.height > y + height;
  }).length"""
CUT_TABLES = """[...document.querySelectorAll(".card")]
  .filter((card) => card.scrollWidth > card.clientWidth).length"""


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    fleet = wiener_fleet(8).rename({"time": "hours"})
    options = {"costs": {"planned": 1, "failure": 20}, "alerts": [SOON], "folds": 2}
    streamprog.backtest(fleet, threshold=10, family="normal-gamma", **options).save_report(path)
    return path.as_uri()


@pytest.mark.parametrize("width", [320, 360, 500, 800, 1000, 1400])
def test_labels_can_be_read_and_nothing_is_cut_at_any_width(open_page, report, width):
    page = open_page(**PHONE | {"viewport": {"width": width, "height": 800}})
    page.goto(report)
    assert page.evaluate(SMALLEST_TEXT) >= 9
    assert page.evaluate(CLIPPED_POINTS) == page.evaluate(CUT_TABLES) == 0
    assert page.evaluate("document.documentElement.scrollWidth") == width


def test_the_report_has_a_dark_theme_units_and_the_coverage_of_failed_lives(open_page, report):
    page = open_page(color_scheme="dark")
    page.goto(report)
    expect(page.locator("body")).to_have_css("background-color", "rgb(17, 20, 24)")
    label = page.locator("svg text", has_text="true RUL, hours").first
    expect(label).to_have_css("fill", "rgb(231, 233, 236)")
    assert page.locator('svg [style*="#"]').count() == 0, "a colour would not follow the theme"
    expect(page.get_by_role("row", name="Coverage, failed lives")).to_contain_text("%")
