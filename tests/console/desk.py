"""An operator at a real browser, in England or in Spain. Import the fixture with `browser`."""

import csv

import pytest

from tests.browser import watched_page
from tests.console.site import PASSWORD

REFRESH = "refresh()"  # what the page's timer calls
DRAW = "drawCharts().then(() => null)"


@pytest.fixture(params=["en-GB", "es-ES"])
def desk(browser, request):
    """A watched page, whose `say(english, spanish)` gives the words of its locale."""
    tab = watched_page(browser, locale=request.param)
    tab.say = lambda english, spanish: english if request.param == "en-GB" else spanish
    yield tab
    tab.context.close()
    assert tab.console_errors == []
    assert tab.outside_requests == []


def log_in(page, site, path="/", role="operator"):
    page.goto(site.address + path)
    page.locator("[name=name]").fill(site.account(role))
    page.locator("[name=password]").fill(PASSWORD)
    page.keyboard.press("Enter")
    page.wait_for_url(site.address + path)


def press(page, name, then):
    with page.expect_navigation():
        page.get_by_role("button", name=name, exact=True).click()
    assert then in words(page, "main")


def words(page, selector):
    return " ".join(" ".join(page.locator(selector).all_inner_texts()).split())


def outbox_rows(workspace):
    files = sorted(
        file for file in (workspace.root / "outbox").rglob("*.csv") if "programme" not in file.name
    )
    return [row for file in files for row in csv.DictReader(file.read_text("utf-8-sig").splitlines())]


def sent_terms(workspace):
    return [(float(row["volume_mw"]), float(row["price"])) for row in outbox_rows(workspace)]
