import json
import subprocess
import sys

import pytest

from tests.deployments.runs import eventually, of_run
from tests.pipeline.workspaces import (
    RUN_AT,
    add_snapshot,
    alert_kinds,
    bid_at,
    drop,
    names_in,
    rows,
    small_workspace,
    snapshot_csv,
)
from vbflex.flows.bidding import bid_day_ahead, bid_intraday, submit_bids
from vbflex.flows.delivery import follow_delivery
from vbflex.flows.upkeep import catch_up, keep_house
from vbflex.pipeline.book.sending import submit
from vbflex.pipeline.workspace.clock import stopped_at
from vbflex.store.tables import Alert, Audit, Bid, BiddingRun, Delivery, LedgerEntry, Snapshot
from vbflex.times import MINUTE, PERIOD

pytestmark = [pytest.mark.xdist_group("prefect"), pytest.mark.usefixtures("prefect_server")]


@pytest.fixture
def played(prefect_server):
    """Run a flow, wait for its task runs to be recorded, and return its name and its artifacts by key."""

    def play(flow, workspace, now, tasks):
        run_id = flow(str(workspace.root), now=now, return_state=True).state_details.flow_run_id
        (run,) = of_run(prefect_server, "flow_runs", run_id)
        assert run["state_name"] == "Completed"

        def completed():
            task_runs = of_run(prefect_server, "task_runs", run_id)
            return {
                task["name"].rpartition("-")[0] for task in task_runs if task["state_name"] == "Completed"
            }

        eventually(lambda: completed() >= set(tasks))
        return run["name"], {
            made["key"]: made["data"] for made in of_run(prefect_server, "artifacts", run_id)
        }

    return play


def records(workspace):
    tables = (Bid, Audit, BiddingRun, Delivery, LedgerEntry, Snapshot)
    return [rows(workspace, table) for table in tables], names_in(workspace, "outbox")


def test_a_bid_goes_from_the_inbox_to_a_delivery_through_named_runs(tmp_path, played):
    workspace = small_workspace(tmp_path, measured_at=None)
    drop(workspace, "fleet.csv", snapshot_csv(RUN_AT))
    name, artifacts = played(
        bid_intraday, workspace, RUN_AT, ["read inbox", "predict guaranteed power", "record bids"]
    )
    assert name == "intraday, 19 Jul 12:20"
    assert [row["period"] for row in json.loads(artifacts["bids-mfrr-energy"])] == [
        "2026-07-19 13:00+02:00"
    ] * 2

    assert played(submit_bids, workspace, RUN_AT + 13 * MINUTE, ["send bids"])[0] == "submit, 19 Jul 12:33"
    bid = next(bid for bid in rows(workspace, Bid) if bid.status == "submitted")
    drop(workspace, "results.csv", f"bid_id,outcome,volume_mw\n{bid.id},activated,{bid.volume_mw}\n".encode())

    name, artifacts = played(follow_delivery, workspace, bid.start + PERIOD, ["simulate controller"])
    assert (name, artifacts["delivery"][:27]) == ("delivery, 19 Jul 13:15", "data:image/png;base64,iVBOR")
    assert [(done.bid_id, done.delivered) for done in rows(workspace, Delivery)] == [(bid.id, True)]
    assert played(keep_house, workspace, bid.start + PERIOD, ["prune snapshots"])[0].startswith(
        "housekeeping"
    )


def test_the_day_ahead_flow_bids_both_ways_for_every_period_of_tomorrow(tmp_path, played):
    evening = RUN_AT.replace(hour=20, minute=0)
    workspace = small_workspace(
        tmp_path, {"prediction": '{ preset = "paper", risk = 0.5, confidence = 0.9 }'}, evening
    )
    name, artifacts = played(bid_day_ahead, workspace, evening, ["predict guaranteed power"])
    assert (name, len(json.loads(artifacts["bids-mfrr-energy"]))) == ("day-ahead, 19 Jul 22:00", 2 * 96)


def test_catching_up_records_the_missed_gates_and_bids_and_sends_for_the_open_one(tmp_path):
    bid_at(workspace := small_workspace(tmp_path), RUN_AT)
    add_snapshot(workspace, back := RUN_AT + 44 * MINUTE)
    catch_up(str(tmp_path), back)
    assert [run.outcome for run in rows(workspace, BiddingRun)] == ["done", "missed_gate", "done"]
    assert {(f"{bid.gate:%H:%M}", bid.status) for bid in rows(workspace, Bid) if bid.volume_mw} == {
        ("10:35", "expired"),
        ("11:05", "submitted"),
    }


def test_a_market_without_prices_is_one_alert_and_costs_the_others_nothing(tmp_path):
    workspace = small_workspace(tmp_path, {"markets.afrr.enabled": None})
    for k in range(2):
        assert [run.market for run in bid_intraday(str(tmp_path), now=RUN_AT + k * PERIOD)] == ["mfrr"]
        submit(workspace, stopped_at(RUN_AT + k * PERIOD + 13 * MINUTE))
    (alert,) = rows(workspace, Alert)
    assert (alert.kind, "[markets.afrr]" in alert.message) == ("unset_prices", True)


def test_running_a_flow_again_changes_nothing(tmp_path, cli):
    workspace = small_workspace(tmp_path, {"simulation": '{ enabled = true, activation = "all" }'})
    for flow, minutes in (("intraday", 0), ("submit", 13), ("delivery", 55)):
        command = (
            "run",
            flow,
            "--json",
            "--workspace",
            tmp_path,
            "--now",
            (RUN_AT + minutes * MINUTE).isoformat(),
        )
        assert json.loads(cli(*command).stdout) != []
        before = records(workspace)
        again = cli(*command[:-1], (RUN_AT + MINUTE).isoformat() if flow == "intraday" else command[-1])
        assert (again.returncode, records(workspace)) == (0, before)
        assert ("made at 2026-07-19 12:20+02:00 were not sized again" in again.stderr) == (flow == "intraday")


def test_a_stale_snapshot_gives_no_bid_and_says_so(tmp_path, cli):
    workspace = small_workspace(tmp_path, measured_at=RUN_AT - 31 * MINUTE)
    done = cli("run", "intraday", "--workspace", tmp_path, "--now", RUN_AT.isoformat())
    assert (done.stdout, "31 minutes old" in done.stderr) == ("No bids were made.\n", True)
    assert alert_kinds(workspace) == ["stale_snapshot"]


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        ({"markets.mfrr.up_eur_mwh": None}, "Give up_eur_mwh under [markets.mfrr]"),
        ({"sites": '[{ name = "a", latitude = 40, longitude = -3, weather = "gone.csv" }]'}, "no such file"),
    ],
    ids=["found before the flow", "found inside a task"],
)
def test_bad_input_is_one_line_and_no_traceback(tmp_path, settings, said):
    small_workspace(tmp_path, settings)
    command = [sys.executable, "-m", "vbflex", "run", "intraday", "--now", RUN_AT.isoformat()]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    (line,) = [line for line in done.stderr.splitlines() if not line.endswith(" s so far")]
    assert (done.returncode, done.stdout, said in line) == (2, "", True)
