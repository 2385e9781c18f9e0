"""A real browser, as fixtures."""

import os
from contextlib import ExitStack

import pytest

from tests.support.serving import program

PATIENCE_MS = 1000 * float(os.environ.get("STREAMPROG_TEST_DEADLINE", 90))
DESKTOP = {"viewport": {"width": 1400, "height": 900}}
PHONE = {"viewport": {"width": 360, "height": 740}, "device_scale_factor": 2}


def expect(subject):
    from playwright import sync_api

    sync_api.expect.set_options(timeout=PATIENCE_MS)
    return sync_api.expect(subject)


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    path = os.environ.get("STREAMPROG_TEST_BROWSER") or program("chromium")
    flags = ["--disable-gpu", "--disable-quic", "--disable-background-networking"]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=flags)


@pytest.fixture
def open_page(browser):
    """Fails the test if a script throws, a dialog opens or a request leaves this machine."""
    faults, local = [], ("http://127.0.0.1:", "blob:http://127.0.0.1:", "file:")

    def opened(**settings):
        context = contexts.enter_context(browser.new_context(locale="en-GB", **DESKTOP | settings))
        context.set_default_timeout(PATIENCE_MS)
        page = context.new_page()
        page.on("pageerror", faults.append)
        page.on("dialog", faults.append)
        page.on("console", lambda line: "Security Policy" in line.text and faults.append(line.text))
        page.on("request", lambda sent: sent.url.startswith(local) or faults.append(sent.url))
        return page

    with ExitStack() as contexts:
        yield opened
    assert faults == []


@pytest.fixture
def page(open_page):
    return open_page()


@pytest.fixture(params=["desktop", "phone"])
def screen(open_page, request):
    """A page on a desktop, and on a phone with a pixel ratio of 2 and the dark theme."""
    return open_page(**PHONE, color_scheme="dark") if request.param == "phone" else open_page()
