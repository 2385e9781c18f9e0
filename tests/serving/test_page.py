import re

import pytest

from tests.support.browser import expect
from tests.support.serving import HOSTILE, Served, event, wear

pytestmark = pytest.mark.xdist_group("browser")


def test_from_the_fleet_to_a_unit_that_updates_with_its_name_as_text(page):
    with Served(labels=["depot"], view={"simulated": True}) as served:
        served.feed(wear("calm", 1), wear(HOSTILE, 3, depot="<b>north</b>"))
        page.goto(served.url)
        expect(page.locator("tbody .name")).to_have_text([HOSTILE, "calm"])
        expect(page.locator("tbody .label")).to_have_text(["<b>north</b>"])
        expect(page.locator("#fleets")).to_contain_text("Simulated")

        page.get_by_role("link", name=HOSTILE).click()
        expect(page.locator("h1")).to_have_text(HOSTILE)
        expect(page.locator("#unit-summary")).to_contain_text("6.57 \u2013 7.44")
        expect(page.locator("canvas")).to_have_count(3)

        served.feed(wear(HOSTILE, 8))
        expect(page.locator("#unit-summary")).to_contain_text("1.78 \u2013 2.24")
        expect(page.locator(".events")).to_contain_text("Alert fired: soon")
        page.locator(".u-over").first.hover()
        expect(page.locator(".key output")).to_contain_text("age")

        page.go_back()
        expect(page.locator("#alerts .name")).to_have_text([HOSTILE])
        expect(page.locator("main img, main b")).to_have_count(0)


def test_search_paging_and_export(page):
    with Served() as served:
        served.feed(*(wear(f"pump-{number:02}", 1) for number in range(60)))
        page.goto(served.url)
        page.get_by_role("link", name="Next").click()
        expect(page.locator("tbody tr")).to_have_count(10)
        page.get_by_role("searchbox").fill("P-07")
        expect(page.locator("tbody .name")).to_have_text(["pump-07"])
        with page.expect_download() as started:
            page.get_by_role("button", name="Export CSV").click()
        lines = started.value.path().read_text(encoding="utf-8-sig").splitlines()
        assert [line.split(",")[0] for line in lines] == ["unit", "pump-07"]
        page.get_by_role("searchbox").fill("valve")
        expect(page.locator("#units")).to_contain_text("No unit matches")


def test_empty_disconnected_and_retired_states(page):
    with Served() as served:
        page.goto(served.url)
        expect(page.locator("#units")).to_contain_text("No units yet")
        served.feed(wear("a", 3))
        expect(page.locator("tbody .name")).to_have_text(["a"])

        served.close()
        expect(page.locator("#banner")).to_contain_text("not answering")
        expect(page.locator("tbody .name")).to_have_text(["a"])
        served.start(served.server.port)
        expect(page.locator("#banner")).to_be_empty()

        page.locator("tbody a").click()
        served.feed(event("a", 4, "retired"))
        expect(page.locator("#message")).to_contain_text("may have been retired")


def test_the_page_asks_for_the_token(page):
    with Served(http={"token": "s3cret"}) as served:
        served.feed(wear("a", 3))
        page.goto(served.url)
        page.get_by_label("Token").fill("wrong")
        page.keyboard.press("Enter")
        expect(page.locator("#sign-in")).to_contain_text("refused")
        page.get_by_label("Token").fill("s3cret")
        page.keyboard.press("Enter")
        expect(page.locator("tbody .name")).to_have_text(["a"])


def test_every_status_and_a_long_name_fit_a_phone(page):
    long_name = "W" * 200
    page.set_viewport_size({"width": 360, "height": 740})
    with Served() as served:
        served.feed(wear(long_name, 8), wear("dead", 11), event("new", 0, "installed"))
        for unit, words in (("", "dead"), (long_name, "2"), ("dead", "Failed"), ("new", "usable")):
            page.goto(f"{served.url}/#unit={unit}")
            expect(page).to_have_title(re.compile(unit or "pumps"))
            expect(page.locator("main > div:visible").last).to_contain_text(words)
            assert page.evaluate("document.documentElement.scrollWidth") == 360
