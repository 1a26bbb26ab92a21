from tests.builders import add_bid
from tests.console.site import serving
from tests.dispatch.rigs import live_workspace
from tests.pipeline.delivery.test_delivery import activated
from tests.pipeline.delivery.test_meters import readings
from tests.pipeline.worlds import START
from vbflex.pipeline.book.results import import_results
from vbflex.pipeline.book.review import Act, send_now
from vbflex.pipeline.operations.activations import live_activations
from vbflex.pipeline.operations.dispatching import DispatcherStatus, save_status
from vbflex.pipeline.operations.timetable import deliver
from vbflex.pipeline.workspace.clock import stopped_at
from vbflex.tables import Upload
from vbflex.times import MINUTE, PERIOD


def test_an_operator_stops_the_fleet_on_its_page_and_a_program_sees_that_and_resumes_it(tmp_path):
    with serving(live_workspace(tmp_path, "mqtt://127.0.0.1:1")) as site:
        operator, program = site.logged_in("operator"), site.with_token("operator")
        assert "Not running" in operator.get("/fleet").text
        assert "/fleet/stop" not in site.logged_in("viewer").get("/fleet").text
        page = operator.submit("/fleet/stop", reason="<b>cold showers").text
        assert ("Resume commanding" in page, "&lt;b&gt;cold showers" in page) == (True, True)
        status = program.get("/api/v1/dispatcher").json()
        assert (status["stopped_by"], len(status["problems"])) == ("operator (console)", 2)
        assert program.post("/api/v1/dispatcher/resume").json()["stopped_at"] is None
        assert (
            program.post("/api/v1/dispatcher/stop", json={"reason": "again"}).json()["stop_reason"] == "again"
        )


def test_a_gap_is_shown_as_one_in_the_api_and_on_the_pages_with_the_simulation_beside_it(tmp_path):
    workspace = activated(tmp_path, (0, 15, 0.2))
    [simulated] = deliver(workspace, START + PERIOD)
    with serving(workspace) as site:
        operator, program = site.logged_in("operator"), site.with_token("operator")
        assert (
            program.post("/api/v1/meters", data=readings([280, ""] + [270] * 13).content).json()["rows"] == 14
        )
        done = program.get(f"/api/v1/deliveries/{simulated.bid_id}").json()
        assert (done["metered"], done["delivered"], done["simulated"]["delivered"]) == (True, None, True)
        assert [minute["deviation_kw"] for minute in done["minutes"][:3]] == [-190, None, -200]
        assert abs(done["minutes"][1]["simulated_deviation_kw"] + 200) < 4
        assert "gap" in [entry["basis"] for entry in program.get("/api/v1/ledger").json()["items"]]
        page = operator.get("/deliveries", params={"bid": simulated.bid_id}).text
        assert ("unknown: 1 minute not read" in page, ">Delivered</span>" in page) == (True, False)
        assert "Gap in the readings" in operator.get(f"/bids/{simulated.bid_id}").text
        filled = {"file": ("meters.csv", readings([270] * 15).content)}
        assert ">Delivered</span>" in operator.submit("/uploads/meters", files=filled).text


def test_a_live_response_is_the_dispatchers_estimate_until_its_minutes_are_metered(tmp_path):
    workspace = live_workspace(tmp_path, "mqtt://127.0.0.1:1")
    bid, now = add_bid(workspace), START + 2 * MINUTE
    send_now(workspace, bid.id, None, Act("test", stopped_at(START - 4 * PERIOD)))
    import_results(
        workspace, Upload("a.csv", f"bid_id,status\n{bid.id},activated\n".encode()), stopped_at(START), "test"
    )
    with workspace.database.writing() as session:  # 3,000 kW up from 9,000, of which 900 are not heard
        save_status(
            session,
            DispatcherStatus(mode="commanding", called=True, devices=100, heard=90, consumption_kw=5200),
            now,
        )
        [live], [silent] = (live_activations(session, workspace, at) for at in (now, now + 2 * MINUTE))
    assert (live.basis, live.response_kw, live.energy_kwh, silent.basis) == ("estimated", 2900, None, None)
