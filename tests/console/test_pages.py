import json
from datetime import UTC, date, datetime

import lxml.html
import pytest
from sqlalchemy import event
from sqlmodel import select

from tests.builders import START, add_bid, add_bids, stored
from tests.console.history import BUSY_DAY, BUSY_NOW, PAGES, store_history
from tests.console.site import serving
from vbflex.markets.calendar import DAY
from vbflex.markets.terms import Direction
from vbflex.pipeline.workspace.folder import ADDRESSES_FILE, SETTINGS_FILE, Workspace
from vbflex.store.overview import daily_totals
from vbflex.store.tables import BiddingRun
from vbflex.times import PERIOD

HOSTILE = "<img src=x onerror=alert(1)></script>{{7*7}}=1+1"


def text(response):
    assert response.status_code == 200
    return " ".join(lxml.html.fromstring(response.text).text_content().split())


def figure(response, name):
    return json.loads(lxml.html.fromstring(response.text).get_element_by_id(f"figure-{name}").text)


def test_empty_pages_say_what_to_do_next(site):
    client = site.logged_in("operator")
    assert "uploading a fleet snapshot" in text(client.get("/"))
    assert "vbflex run intraday" in text(client.get("/bids"))
    assert "vbflex run delivery" in text(client.get("/deliveries"))
    assert "vbflex fleet generate" in text(client.get("/fleet"))


def test_months_later_each_page_shows_the_latest_day_and_says_so(site):
    store_history(site.workspace, 2)
    site.set_clock(BUSY_NOW + 150 * DAY)
    client = site.logged_in("viewer")
    for path in ("/", "/bids", "/deliveries"):
        assert "This is Sunday 19 July 2026, the latest day that has." in text(client.get(path))
        assert "the latest day" not in text(client.get(f"{path}?day=2026-07-18"))


def test_filters_narrow_the_bids_and_pages_hold_them_all(site):
    store_history(site.workspace, 2)
    site.set_clock(BUSY_NOW)
    client = site.logged_in("viewer")

    def listed(query):
        return lxml.html.fromstring(client.get(f"/bids?{query}").text).xpath("//td[@class='period']/a/@href")

    # At 18:08 the gates of the 21 periods from 18:45 on are open.
    narrowed = listed("day=2026-07-19&market=mfrr&direction=down&status=proposed")
    assert (len(narrowed), narrowed[0]) == (21, "/bids/mfrr-energy-20260719T1645Z-down-r2")
    assert len(listed("open=1&market=&direction=")) == 21 * 4
    assert listed("")[0] == "/bids/afrr-energy-20260719T1645Z-up-r2"
    assert len({bid for page in (1, 2, 3, 4) for bid in listed(f"status=all&page={page}")}) == 96 * 8


def test_the_chart_puts_up_above_the_axis_and_down_below(site):
    add_bids(site.workspace, [{}, {"direction": Direction.DOWN, "volume_mw": 2.0}])
    traces = {trace["name"]: trace for trace in figure(site.logged_in("viewer").get("/"), "day")["data"]}
    assert traces["Awaiting review"]["x"] == [72.5, 72.5]  # 18:00 starts the 73rd quarter-hour
    assert sorted(traces["Awaiting review"]["y"]) == [-2, 3]
    assert sorted(traces["Guaranteed"]["y"]) == [-2.25, 3.25]
    assert set(traces["1 MW minimum"]["y"]) == {1, -1, None}


@pytest.mark.parametrize(("day", "periods"), [(date(2026, 3, 29), 92), (date(2026, 10, 25), 100)])
def test_days_when_the_clocks_change_keep_every_period_apart(site, day, periods):
    store_history(site.workspace, 1, day, datetime(2027, 1, 1, tzinfo=UTC))
    client = site.logged_in("viewer")
    assert figure(client.get(f"/?day={day}"), "day")["layout"]["xaxis"]["range"] == [0, periods]
    page = lxml.html.fromstring(client.get(f"/bids?day={day}&market=mfrr&direction=up").text)
    assert len(set(page.xpath("//td[@class='period']/a/text()"))) == periods
    assert f"of {periods // 2} activations" in text(client.get(f"/deliveries?day={day}"))


def test_deliveries_add_up_as_by_hand_and_are_labelled(site):
    store_history(site.workspace, 2)
    with site.workspace.database.reading() as session:
        nothing, whole, partial = daily_totals(session, BUSY_DAY, 3, usual_risk=0.02)
    assert (nothing.activations, nothing.cash_eur, nothing.synthetic) == (0, 0, False)
    assert (whole.activations, whole.delivered, whole.cash_eur) == (48, 47, 48 * (80 - 20))
    assert (partial.energy_kwh, partial.promised) == (36 * 750, pytest.approx(36 * 0.95))
    page = text(site.logged_in("viewer").get("/deliveries?bid=mfrr-energy-20260719T1000Z-up-r2"))
    assert "97.2%, against 95% promised" in page
    assert "Money synthetic or assumed prices2,160.00 €" in page
    assert "30 uncalled minutes300 kWh more, peak 600 kW" in page
    assert "not meter readings" in page


def test_every_page_works_on_postgresql(postgres_url, workspace, monkeypatch):
    monkeypatch.setenv("VBFLEX_DATABASE_URL", postgres_url)
    workspace = Workspace(workspace.root)
    store_history(workspace, 1)
    with serving(workspace, BUSY_NOW) as site:
        client = site.logged_in("operator")
        assert workspace.database.file is None
        assert [client.get(path).status_code for path in PAGES] == [200] * len(PAGES)
        assert "97.2%, against 95% promised" in text(client.get("/deliveries"))
        assert site.with_token("viewer").get("/api/v1/bids?limit=1").json()["next"]


def test_a_longer_history_adds_no_work_to_any_page(site):
    """SQLite's own count of steps, which does not depend on the machine's load."""
    steps, client = [], site.logged_in("operator")
    site.set_clock(BUSY_NOW)

    @event.listens_for(site.workspace.database.engine, "connect")
    def count_steps(connection, _):
        connection.set_progress_handler(lambda: steps.append(1), 20)

    def work(path):
        steps.clear()
        assert client.get(path).status_code == 200
        return len(steps)

    store_history(site.workspace, 3)
    before = {path: work(path) for path in PAGES}
    store_history(site.workspace, 6, BUSY_DAY - 40 * DAY)
    assert {path: work(path) for path in PAGES} == pytest.approx(before, abs=3)


def test_a_bid_shows_its_shortfall_its_limits_and_its_run(site):
    earlier = add_bid(site.workspace, start=START - PERIOD)
    facts = {"outdoor_c": 33.1, "outdoor_range_c": [29.7, 37.5], "limited_by": [earlier.key]}
    bid = add_bid(site.workspace, volume_mw=0, guaranteed_kw=660, shortfall_kw=340, explanation=facts)
    with site.workspace.database.writing() as session:
        session.exec(select(BiddingRun)).one().flow_run_id = "abc"
    (site.workspace.root / ADDRESSES_FILE).write_text('{"prefect_pages": "http://127.0.0.1:4200/v2"}')
    client = site.logged_in("operator")
    page = client.get(f"/bids/{bid.key}")
    assert "Short of the minimum340 kW" in text(page)
    assert "from 29.7 to 37.5 °C" in text(page)
    assert "17:45 mFRR up 3 MW" in text(page)
    assert 'href="http://127.0.0.1:4200/v2/runs/flow-run/abc"' in page.text
    assert "Approve" not in text(page)
    assert "inputs have been pruned" in text(client.get(f"/bids/{bid.id}/explanation"))


def test_a_refused_change_gives_its_reason_and_changes_nothing(site):
    client, bid = site.logged_in("operator"), add_bid(site.workspace)
    edit = f"/bids/{bid.id}/edit"
    assert "more than the 3,250 kW" in text(client.submit(edit, version=1, volume_mw=4))
    assert "not a number" in text(client.submit(edit, version=1, price="cheap"))
    assert "not a number" in text(client.submit(edit, version=1, price="nan"))
    assert "whole cents" in text(client.submit(edit, version=1, price="120,5051"))
    assert "changed before you acted" in text(client.submit(edit, version=0, price=120))
    assert "No bid was selected" in text(client.submit("/decisions", decision="approved"))
    site.set_clock(START)
    assert "closed at 19 Jul 17:35" in text(
        client.submit("/decisions", decision="rejected", bid=f"{bid.id}@1")
    )
    assert stored(site.workspace, bid).version == 1


def test_what_users_write_stays_text(site):
    client, bid = site.logged_in("operator"), add_bid(site.workspace)
    pages = [
        client.submit("/decisions", decision="rejected", bid=f"{bid.id}@1", reason=HOSTILE),
        client.get(f"/bids/{bid.id}"),
        client.submit(f"/bids/{bid.id}/edit", version=2, price=f"{HOSTILE[:28]}`{HOSTILE[:28]}`"),
        client.submit("/uploads/snapshot", files={"file": ("f.csv", f"device_id,kind\n1,{HOSTILE}\n")}),
        client.submit("/uploads/snapshot", files={"file": (HOSTILE[:28], "device_id,kind\n1,fridge\n")}),
    ]
    for page in pages:
        assert "<img src=x onerror" in text(page)
        assert "<img src=x" not in page.text
    assert HOSTILE in text(pages[1])


def test_the_fleet_is_counted_by_kind_and_by_place_in_the_band(site):
    rows = [
        "a,fridge,1.9,1,1",
        "b,fridge,4,0,1",
        "c,fridge,6,1,1",
        "d,fridge,9,0,1",
        "e,fridge,9,1,0",
        "f,fridge,,,1",
    ]
    header = "device_id,kind,temperature_c,is_on,is_available,setpoint_c,half_band_c\n"
    file = ("f.csv", header + "".join(f"{row},4,2\n" for row in rows))
    page = site.logged_in("operator").submit("/uploads/snapshot", files={"file": file})
    table = [
        row.xpath("*/text()") for row in lxml.html.fromstring(page.text).xpath("//div[@class='kinds']//tr")
    ]
    assert table == [
        ["Available", "5", "83.3%"],
        ["On", "2", "50%"],  # of the four whose state is known
        ["With a temperature", "4", "80%"],
        ["Colder than the band", "1", "25%"],
        ["Warmer than the band", "1", "25%"],
    ]
    bars = figure(page, "fridge")["data"][0]
    assert [round(x, 1) for x, count in zip(bars["x"], bars["y"], strict=True) if count] == [
        -1.1,
        0.1,
        0.9,
        1.5,
    ]


def test_edited_settings_are_followed_and_broken_ones_lock_nobody_out(site):
    client, file = site.logged_in("operator"), site.workspace.root / SETTINGS_FILE
    good = file.read_text()
    file.write_text(good.replace("max_upload_mb = 1", "max_upload_mb = 77"))
    assert "up to 77 MB" in text(client.get("/fleet"))
    for broken, cause in (
        (good + "\nmax_uplod = 3", "max_uplod"),
        (good.replace("true", "false"), "false clock"),
    ):
        file.write_text(broken)
        page = text(client.get("/fleet"))
        assert "up to 77 MB" in page
        assert cause in page
