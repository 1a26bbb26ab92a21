"""`vbflex serve` as a user starts it: the installed package, from another folder, on the real clock."""

import os
import re
import socket
import subprocess
import sys
from contextlib import contextmanager, suppress
from datetime import UTC, datetime, timedelta

import psutil
import pytest
import requests

from tests.browser import launched, watched_page
from tests.deployments.family import LOG_LINE, alive, child_named
from tests.deployments.runs import eventually, of_run
from tests.loopback import Reply, serve
from tests.pipeline.workspaces import drop, rows, small_workspace, snapshot_csv
from vbflex.deployments.processes import claim_port
from vbflex.deployments.server import given_server
from vbflex.errors import VbflexError
from vbflex.pipeline.operations.heartbeat import service_state
from vbflex.store.tables import Bid, BiddingRun
from vbflex.times import MINUTE, floor_time

VBFLEX = [sys.executable, "-m", "vbflex"]


def settings_with(**more):
    return {
        "serve.console_port": claim_port("127.0.0.1", 0),
        "serve.prefect_port": claim_port("127.0.0.1", 0),
        # So short that a start finds little to catch up, and no daily run whatever the hour.
        "clock.intraday_before_min": 2,
        "clock.submit_before_min": 1,
        "markets.mfrr.rules.energy_first_due": f'"{datetime.now(UTC) + timedelta(hours=10):%H}:00"',
    } | more


def without_prefect():
    return {name: value for name, value in os.environ.items() if not name.startswith("PREFECT_")}


@contextmanager
def serving(workspace):
    log = workspace.root.parent / "serve.log"
    with log.open("w") as output:
        process = psutil.Popen(
            [*VBFLEX, "serve", "--workspace", workspace.root],
            cwd=log.parent,
            env=without_prefect(),
            stdout=output,
            stderr=output,
        )
    try:
        eventually(lambda: "Ctrl-C stops" in log.read_text() or process.poll() is not None, 300)
        assert process.poll() is None
        yield process, log
    finally:
        print(log.read_text())
        if process.poll() is None:
            process.terminate()
            process.wait(120)


def kill_and_see_restarted(process, word):
    (killed := child_named(process, word)).kill()
    eventually(lambda: child_named(process, word) not in (None, killed))


def scheduled_run(workspace, settings, api_url, auth, meanwhile):
    """Move the clock setting so that a run falls due soon, and wait for the run that bids for that gate.

    On a very busy machine the catch-up that follows new schedules can get there first, so there is a second try.
    """
    for at_least_min in (5, 20):
        due = floor_time(datetime.now(UTC) + timedelta(seconds=90))
        before_min = at_least_min + (5 - due.minute - at_least_min) % 15  # gates close at 5 past
        small_workspace(
            workspace.root, settings | {"clock.intraday_before_min": before_min}, measured_at=None
        )
        meanwhile()
        (bidding,) = eventually(
            lambda gate=due + before_min * MINUTE: [
                run for run in rows(workspace, BiddingRun) if run.deadline == gate
            ],
            300,
        )
        (run,) = of_run(api_url, "flow_runs", bidding.flow_run_id, auth)
        if run["auto_scheduled"]:
            assert datetime.fromisoformat(run["expected_start_time"]) == due
            return bidding, run
    raise AssertionError("no scheduled run made bids")


def look_in_the_ui(address, link, password, run):
    """Follow the console's link as someone who has not logged in to Prefect yet."""
    with launched() as chromium:
        page = watched_page(chromium)
        page.set_default_timeout(90_000)
        page.goto(link)
        page.locator("input[type=password]").fill(password)
        page.get_by_role("button", name="Login").click()
        page.get_by_text(run["name"]).first.wait_for()
        page.get_by_text("Switch to V1 UI").wait_for()  # so this is the current one
        page.get_by_role("tab", name="Artifacts").click()
        page.get_by_text("bids-mfrr-energy").first.click()
        page.get_by_text("guaranteed kW").first.wait_for()
        assert page.outside_requests == []
    assert requests.get(address, headers={"Accept": "text/html"}, timeout=30).url == f"{address}/v2/"


def heartbeat(workspace):
    with workspace.database.reading() as session:
        state = service_state(session, workspace)
    return state.running, list(state.down)


def test_serve_runs_its_schedules_shows_them_outlives_its_children_and_stops_cleanly(tmp_path):
    settings = settings_with()
    workspace = small_workspace(tmp_path / "workspace", settings, measured_at=None)
    drop(workspace, "fleet.csv", snapshot_csv(datetime.now(UTC)))
    address, console = (
        f"http://127.0.0.1:{settings[f'serve.{name}_port']}" for name in ("prefect", "console")
    )

    def answers(url):
        with suppress(requests.ConnectionError):
            return requests.get(url, timeout=30).ok

    def meanwhile():
        second = subprocess.run(
            [*VBFLEX, "serve"], cwd=workspace.root, env=without_prefect(), capture_output=True, text=True
        )
        assert (second.returncode, "already serving" in second.stderr) == (1, True)
        kill_and_see_restarted(process, "console")
        eventually(lambda: answers(f"{console}/healthz"))

    with serving(workspace) as (process, log):
        assert all(url in log.read_text() for url in (address, console))
        password = (workspace.root / "prefect/password").read_text().strip()
        api_url, auth = f"{address}/api", tuple(password.split(":"))
        assert requests.post(f"{api_url}/flow_runs/filter", timeout=30).status_code == 401

        bidding, run = scheduled_run(workspace, settings, api_url, auth, meanwhile)
        assert run["name"].startswith("intraday mfrr, ")
        assert {bid.direction for bid in rows(workspace, Bid) if bid.run_id == bidding.id} == {"up", "down"}
        eventually(lambda: of_run(api_url, "artifacts", run["id"], auth))
        look_in_the_ui(address, workspace.flow_run_url(run["id"]), password, run)
        told = re.compile(rf"INFO +run +{run['name']} completed in [\d.]+ s: .*made \d mfrr energy bid")
        eventually(lambda: told.search(log.read_text()))
        eventually(lambda: heartbeat(workspace) == (True, []))

        kill_and_see_restarted(process, "prefect")
        eventually(lambda: answers(f"{api_url}/health"))
        family = [process, *process.children(recursive=True)]
        connections = [c for member in alive(family) for c in connections_of(member)]
        assert {end.ip for c in connections for end in (c.laddr, c.raddr) if end} == {"127.0.0.1"}
        process.terminate()
        assert (process.wait(120), alive(family)) == (0, [])
        assert log.read_text().endswith("Stopped.\n")
        assert heartbeat(workspace) == (False, [])
        assert len(told.findall(log.read_text())) == 1
        assert [line for line in log.read_text().splitlines() if not LOG_LINE.fullmatch(line)] == []


def connections_of(process):
    with suppress(psutil.Error):
        return process.net_connections()
    return []


@pytest.mark.parametrize("setting", ["serve.console_port", "serve.prefect_port"])
def test_a_busy_port_is_named_with_its_setting(tmp_path, setting):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        small_workspace(tmp_path, settings_with(**{setting: (port := taken.getsockname()[1])}), None)
        done = subprocess.run(
            [*VBFLEX, "serve"], cwd=tmp_path, env=without_prefect(), capture_output=True, text=True
        )
    assert done.returncode == 1
    assert done.stderr.endswith(
        f"port {port}: Address already in use. Stop what is using it, or change {setting}.\n"
    )


def test_a_given_server_that_does_not_answer_is_named(tmp_path, cli, monkeypatch):
    monkeypatch.setenv("PREFECT_API_URL", url := f"http://127.0.0.1:{claim_port('127.0.0.1', 0)}/api")
    done = cli("run", "submit", "--workspace", small_workspace(tmp_path).root)
    assert (done.returncode, f"PREFECT_API_URL names {url}" in done.stderr) == (1, True)


@pytest.mark.parametrize(
    ("reply", "cause"),
    [(Reply(status=401), "status 401"), (Reply(b"<html>Log in</html>"), "Expecting value")],
)
def test_a_given_server_that_refuses_is_named_with_the_cause(monkeypatch, reply, cause):
    with serve(reply) as server, pytest.raises(VbflexError, match=cause):
        monkeypatch.setenv("PREFECT_API_URL", f"{server.url}/api")
        given_server()
