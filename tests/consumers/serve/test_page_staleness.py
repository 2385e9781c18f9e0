"""The page of `serve`, when its workers or its broker are gone."""

import pytest

from tests.consumers.serve.test_serve import RULE, serving
from tests.support.broker import free_ports
from tests.support.browser import PHONE, expect
from tests.support.serving import wearing
from tests.support.workers import Deployment

pytestmark = pytest.mark.xdist_group("broker")


def test_an_open_view_follows_events_and_says_when_the_workers_stop(open_page, broker, tmp_path):
    page, settings = open_page(**PHONE), f'{RULE}archive = {{path = "archive"}}'
    with Deployment(tmp_path, broker, settings=settings) as site:
        worker = site.start()
        site.send(*wearing("a", range(4)))
        site.settle()
        with serving(site) as ask:
            page.goto(f"{ask.url}/#unit=a")
            expect(page.locator("body")).to_have_attribute("data-connection", "live")
            site.send({"unit": "a", "time": 3.5, "event": "recalibrated"})
            expect(page.locator(".events")).to_contain_text("Sensor swapped")
            worker.stop()
            expect(page.locator("#banner")).to_contain_text("No worker is running")
            expect(page.locator("#banner")).to_contain_text("The last reading came")
            expect(page.locator("body")).to_have_attribute("data-connection", "behind")


def test_with_the_broker_down_nothing_is_called_quiet(open_page, tmp_path):
    (closed,), page = free_ports(1), open_page(**PHONE)
    with Deployment(tmp_path, f"127.0.0.1:{closed}", settings=RULE) as site, serving(site) as ask:
        page.goto(ask.url)
        expect(page.locator("#banner")).to_contain_text("Kafka")
        expect(page.locator("#summary .detail")).to_have_text(["Not loaded yet"] * 3)
        expect(page.locator("#alerts")).to_contain_text("Not known")
        page.goto(f"{ask.url}/#unit=a")
        expect(page.locator("#message")).to_contain_text("has not been loaded yet")
