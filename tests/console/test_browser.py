# ruff: noqa: F811 - fixtures are imported, then named as arguments
from datetime import UTC, date, datetime

from sqlmodel import select

from tests.browser import browser, page  # noqa: F401
from tests.builders import START, add_bid, add_bids, stored
from tests.console.desk import REFRESH, log_in, outbox_rows, press
from tests.console.site import serving
from vbflex.fleet.generate import generate_fleet
from vbflex.fleet.writing import fleet_csv
from vbflex.markets.terms import Direction, Status
from vbflex.pipeline.bidding.runs import run_bidding
from vbflex.pipeline.book.review import Act, edit
from vbflex.pipeline.book.sending import EVERYTHING, submit
from vbflex.pipeline.operations.timetable import deliver, intraday_deadlines_at
from vbflex.pipeline.workspace.clock import stopped_at
from vbflex.store.tables import Bid
from vbflex.studies.demo import prepare_demo
from vbflex.times import MINUTE, PERIOD


def test_an_approved_bid_reaches_the_outbox_as_edited_and_a_rejected_one_does_not(page, site):
    down = {"direction": Direction.DOWN, "price": 25.0}
    kept, dropped, _undecided = add_bids(site.workspace, [{}, down, {"start": START + PERIOD}])
    site.set_clock(START - 35 * MINUTE)
    log_in(page, site)
    assert page.get_by_role("heading", name="3 bids await review").is_visible()
    page.locator("#chart-day .bars").first.wait_for(state="attached")

    page.locator("#bid-rows").get_by_role("link", name="18:00–18:15").first.click()
    page.get_by_text("cannot be drawn").wait_for()
    page.get_by_label("Price").fill("90")
    page.get_by_text("expected to lose money").wait_for()
    page.get_by_label("Price").fill("120.5")
    page.get_by_text("expected to lose money").wait_for(state="detached")
    page.get_by_label("Volume").fill("4")
    page.get_by_label("Indivisible").check()
    page.get_by_text("more than the 3,250 kW").wait_for()
    assert page.locator("#buttons button").all_inner_texts() == ["Undo my changes"]
    page.get_by_label("Volume").fill("2")
    press(page, "Save: 2 MW at 120.50 €/MWh, indivisible", then="Saved as revision 2")
    press(page, "Approve: 2 MW at 120.50 €/MWh, indivisible", then="Approved mFRR energy, up (consume less)")

    page.get_by_role("link", name="Bids", exact=True).click()
    page.get_by_label("Select mFRR energy, down (consume more)").check()
    page.get_by_label("Reason").fill("=1+1")
    page.keyboard.press("Enter")  # decides nothing
    press(page, "Reject", then="Rejected mFRR energy, down")
    page.get_by_label("Select all").click()
    assert page.locator("#picked").inner_text().startswith("2 of 3")
    assert not page.get_by_label("Select mFRR energy, down (consume more)").is_checked()

    submit(site.workspace, stopped_at(START - 27 * MINUTE), EVERYTHING)
    (row,) = outbox_rows(site.workspace)
    assert kept.key in row.values()
    assert (float(row["volume_mw"]), float(row["price"]), row["divisible"]) == (2, 120.5, "no")
    assert (stored(site.workspace, dropped).status, stored(site.workspace, dropped).reason) == (
        "rejected",
        "=1+1",
    )


def test_a_refresh_keeps_the_operators_work_but_unselects_a_bid_that_changed(page, site):
    steady, changing = add_bids(site.workspace, [{}, {"start": START + PERIOD}])
    log_in(page, site)
    page.get_by_label("Select all").check()
    page.get_by_label("Reason").press_sequentially("half a tho")
    edit(site.workspace, changing.id, None, Act("another", stopped_at(site.console.now())), price=130)
    add_bid(site.workspace, start=START + 2 * PERIOD)
    page.evaluate(REFRESH)
    page.keyboard.type("ught")
    assert page.get_by_role("heading", name="3 bids await review").is_visible()
    assert "1 of 3 selected. Unselected, having changed meanwhile: 1." in page.locator("#picked").inner_text()
    press(page, "Approve", then="Approved")
    with site.workspace.database.reading() as session:
        approved = session.exec(select(Bid.id, Bid.reason).where(Bid.status == Status.APPROVED)).all()
    assert approved == [(steady.id, "half a thought")]

    page.context.clear_cookies()
    page.evaluate(REFRESH)
    assert "Your login has ended" in page.locator("#offline").inner_text()


def test_a_bid_is_sent_at_once_and_withdrawn_after_a_question(page, site):
    bid = add_bid(site.workspace)
    log_in(page, site, f"/bids/{bid.id}")
    press(page, "Send now: 3 MW at 110.00 €/MWh", then="It went to the outbox")
    page.once("dialog", lambda question: question.dismiss())
    page.get_by_role("button", name="Withdraw").click()
    assert stored(site.workspace, bid).status == "submitted"
    page.once("dialog", lambda question: question.accept())
    press(page, "Withdraw: 3 MW at 110.00 €/MWh", then="its cancellation is in the outbox")
    assert (stored(site.workspace, bid).status, len(outbox_rows(site.workspace))) == ("withdrawn", 2)


def test_an_upload_shows_its_errors_by_line(page, site):
    log_in(page, site, "/fleet")
    for last_row, then in (("b,kettle,4", "1 problem"), ("b,fridge,4", "2 devices")):
        content = f"device_id,kind,temperature_c\na,fridge,3\n{last_row}\n".encode()
        page.locator("#file-snapshot").set_input_files(
            {"name": "f.csv", "mimeType": "text/csv", "buffer": content}
        )
        press(page, "Upload snapshot", then=then)
        assert page.locator(".problems td.number").all_inner_texts() == (
            ["3"] if "kettle" in last_row else []
        )


def test_a_real_bid_is_explained_with_its_curve_and_its_kinds(page, tmp_path):
    (tmp_path / "fleet.csv").write_bytes(fleet_csv(generate_fleet(0, 60, 0)))
    workspace = prepare_demo(
        tmp_path / "demo", date(2026, 7, 19), 1, "synthetic", tmp_path / "fleet.csv"
    ).workspace
    now = datetime(2026, 7, 18, 13, tzinfo=UTC)
    deliver(workspace, now)
    run_bidding(workspace, intraday_deadlines_at(workspace, now, on_schedule=False)[0], stopped_at(now))
    with workspace.database.reading() as session:
        bid = session.exec(select(Bid).where(Bid.direction == Direction.DOWN)).one()
    with serving(workspace, now) as site:
        log_in(page, site, f"/bids/{bid.id}")
        page.locator("#chart-supply").get_by_text("minimum").wait_for()
        assert page.locator(".shares tr", has_text="Water heaters").inner_text().split()[-1] == "100%"
        assert not page.get_by_text("Computed again").is_visible()
