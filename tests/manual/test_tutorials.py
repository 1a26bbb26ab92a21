"""Each tutorial, from top to bottom. `Tutorial` compares every output that a page states."""

import sys

import pytest
import requests
from matplotlib.image import imread

from tests.browser import launched, watched_page
from tests.deployments.family import LOG_LINE, alive, child_named
from tests.deployments.runs import eventually, find, of_run
from tests.manual import desk
from tests.manual.tutorial import Tutorial, shows
from tests.pipeline.workspaces import rows
from vbflex.deployments.processes import claim_port
from vbflex.pipeline.workspace.folder import Workspace
from vbflex.store.tables import Activation, BiddingRun, LedgerEntry


@pytest.mark.parametrize(
    ("stated", "same"),
    [
        ("a 1\nb 2", True),
        ("...\nb ...", True),
        ("a 1\n...\nb 2\n...", True),
        ("a 1", False),
        ("a 1\nb 3", False),
        ("a ... 2", False),
        ("...\nb 2\n...\na 1", False),
    ],
)
def test_a_stated_output_leaves_out_only_what_it_marks(stated, same):
    assert shows(stated, "a    1\n──────\nb    2\n") == same


def test_sizing_a_fleet_gives_the_stated_powers_and_a_chart(tmp_path):
    tutorial = Tutorial("size-a-fleet", tmp_path)
    tutorial.follow()
    assert imread(tutorial.folder / "size-a-fleet.png").std() > 0.1


@pytest.mark.xdist_group("prefect")
def test_telemetry_becomes_the_stated_bid_in_the_outbox(tmp_path, cli, prefect_server):
    tutorial = Tutorial("first-bid", tmp_path, cli)
    tutorial.follow()
    assert "predicted and measured" in (tutorial.folder.parent / "pilot-fitted.html").read_text("utf-8")


def check_that_it_uses_the_given_server(serve, said, workspace, api_url):
    address = api_url.removesuffix("/api")
    assert address in said
    assert child_named(serve, "prefect") is None
    assert "CSRF" in requests.post(f"{api_url}/flows/count", timeout=30).text
    run_id = rows(workspace, BiddingRun)[0].flow_run_id
    assert of_run(api_url, "flow_runs", run_id) != []
    assert workspace.flow_run_url(run_id) == f"{address}/runs/flow-run/{run_id}"
    assert [line for line in said.splitlines() if not LOG_LINE.fullmatch(line)] == []


def check_that_a_kill_leaves_only_its_deployments(serve, workspace, api_url):
    family = serve.children(recursive=True)
    serve.kill()
    serve.wait()
    if sys.platform != "linux":  # only Linux tells a child that its parent has died
        for member in alive(family):
            member.terminate()
    eventually(lambda: not alive(family))
    ours = [d for d in find(api_url, "deployments") if d["parameters"]["folder"] == str(workspace.root)]
    assert (len(ours), any(deployment["paused"] for deployment in ours)) == (5, False)  # none is day-ahead


@pytest.mark.xdist_group("prefect")
def test_a_desk_on_a_given_server_takes_a_bid_from_review_to_money(tmp_path, cli, prefect_server):
    """Where the reader presses Ctrl-C, this kills `serve`. tests/deployments/test_serve.py has the clean stop."""
    tutorial = Tutorial(
        "run-a-desk", tmp_path, cli, VBFLEX_SERVE__CONSOLE_PORT=str(claim_port("127.0.0.1", 0))
    )
    tutorial.follow(until="vbflex serve")
    with launched() as chromium:
        page = watched_page(chromium)
        with tutorial.leaving_running() as (serve, log):
            desk.create_the_operator(page, log)
            bid_id = desk.open_the_last_proposed_bid(page)
            desk.approve_and_send(page)
            (document,) = tutorial.folder.glob("outbox/*-mfrr-energy-*.csv")
            assert bid_id in document.read_text()

            desk.cause_an_alert_and_acknowledge_it(tutorial, page)
            assert (tutorial.folder / "inbox/rejected/feed.csv").exists()
            assert page.console_errors == []

            workspace = Workspace(tutorial.folder)
            check_that_it_uses_the_given_server(serve, log.read_text(), workspace, prefect_server)
            check_that_a_kill_leaves_only_its_deployments(serve, workspace, prefect_server)

        tutorial.follow(until="vbflex console")
        with tutorial.leaving_running():
            desk.go_to(page, "Deliveries")
            assert bid_id in page.locator("#chosen h2 a").get_attribute("href")
            assert "Delivered" in page.locator("#chosen header").inner_text()
            page.get_by_role("link", name="net, by kind").click()
            page.wait_for_url("**/money?*")
            (energy,) = [entry for entry in rows(workspace, LedgerEntry) if entry.kind == "energy"]
            (call,) = rows(workspace, Activation)
            assert (energy.bid_id, energy.energy_mwh) == (bid_id, -call.volume_mw / 4)
            assert f"{abs(energy.cash_eur):.2f}" in page.locator("main").inner_text()
    assert (tutorial.steps, page.outside_requests) == ([], [])
