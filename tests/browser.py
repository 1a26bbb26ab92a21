"""A real Chromium for tests. Import both fixtures: `from tests.browser import browser, page`."""

import shutil
from contextlib import contextmanager
from urllib.parse import urlsplit

import pytest

_PROGRAMS = ("chromium", "chromium-browser", "google-chrome", "google-chrome-stable")
_LOOPBACK = ("127.0.0.1", "localhost", "::1")


@contextmanager
def launched():
    """The Chromium found on PATH. Without one, the test is skipped."""
    playwright = pytest.importorskip("playwright.sync_api", reason="Playwright is not installed")
    program = next(filter(None, map(shutil.which, _PROGRAMS)), None)
    if program is None:
        pytest.skip("no Chromium was found on PATH")
    with playwright.sync_playwright() as driver, driver.chromium.launch(executable_path=program) as chromium:
        yield chromium


def watched_page(chromium, width=1366, height=900, **options):
    """A page in a profile of its own.

    Its `console_errors` collects errors and uncaught exceptions. Its `outside_requests` collects the requests
    that tried to leave this machine, which are stopped.
    """
    context = chromium.new_context(viewport={"width": width, "height": height}, **options)
    context.set_default_timeout(30_000)
    tab = context.new_page()
    tab.console_errors, tab.outside_requests = [], []

    def stop(route):
        tab.outside_requests.append(route.request.url)
        route.abort()

    context.route(_leaves_this_machine, stop)
    tab.on("console", lambda message: message.type == "error" and tab.console_errors.append(message.text))
    tab.on("pageerror", lambda error: tab.console_errors.append(str(error)))
    return tab


@pytest.fixture(scope="module")
def browser():
    """One for each module: Playwright keeps an event loop running, which would disturb other tests."""
    with launched() as chromium:
        yield chromium


@pytest.fixture
def page(browser):
    """A watched page. The test fails if it leaves a console error or an outside request."""
    tab = watched_page(browser)
    yield tab
    tab.context.close()
    assert tab.console_errors == []
    assert tab.outside_requests == []


def _leaves_this_machine(url):
    address = urlsplit(url)
    return address.scheme not in ("file", "data", "blob", "about") and address.hostname not in _LOOPBACK
