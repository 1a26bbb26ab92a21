"""What the reader of "Run a desk" does in the browser."""

import re

from tests.deployments.runs import eventually

PASSWORD = "a long enough password"


def create_the_operator(page, log):
    page.goto(re.search(r"http://\S+/login\?key=\S+", log.read_text())[0])
    page.fill("[name=name]", "operator")
    for field in ("password", "again"):
        page.fill(f"[name={field}]", PASSWORD)
    page.get_by_role("button", name="Create and log in").click()


def go_to(page, name):
    page.locator("header.top").get_by_role("link", name=name).click()
    page.wait_for_load_state()


def open_the_last_proposed_bid(page):
    """Returns its id."""
    page.get_by_role("row").filter(has_text="Proposed").locator("td.period a").last.click()
    page.wait_for_url("**/bids/*")
    return page.url.rpartition("/")[2]


def approve_and_send(page):
    for button, status in (("Approve", "Approved"), ("Send now", "Submitted")):
        page.get_by_role("button", name=button).click()
        page.get_by_text(status, exact=True).first.wait_for()


def cause_an_alert_and_acknowledge_it(tutorial, page):
    tutorial.follow(until="vbflex status")
    log = tutorial.folder / "logs/alerts.log"
    eventually(lambda: log.exists() and "feed.csv" in log.read_text())
    tutorial.run_next(exit_status=1)
    go_to(page, "Alerts")
    page.get_by_role("button", name="Acknowledge").first.click()  # all, if a gate closed during the first run
    page.get_by_text("Acknowledged by operator").first.wait_for()
    tutorial.run_next()
