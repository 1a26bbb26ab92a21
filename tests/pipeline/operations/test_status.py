import json

import pytest

from tests.pipeline.workspaces import RUN_AT, add_snapshot, bid_at, rows, small_workspace
from vbflex.pipeline.operations.recovery import overdue_deadlines, record_missed_gates
from vbflex.store.tables import Alert
from vbflex.times import MINUTE, PERIOD

AFRR = {"markets.afrr": "{ up_eur_mw = 8, down_eur_mw = 6, up_eur_mwh = 110, down_eur_mwh = 25 }"}


@pytest.fixture
def status(cli, tmp_path):
    def run(now):
        done = cli("status", "--json", "--workspace", tmp_path, "--now", now.isoformat())
        report = json.loads(done.stdout)
        assert done.returncode == (0 if report["healthy"] else 1)
        return report

    return run


def test_a_workspace_that_is_bidding_is_healthy(tmp_path, status, cli):
    bid_at(small_workspace(tmp_path), RUN_AT)
    report = status(RUN_AT + 5 * MINUTE)
    assert report["problems"] == []
    assert [(gate["due"], gate["has_bids"]) for gate in report["gates"]] == [
        ("2026-07-19T12:35:00+02:00", True),
        ("2026-07-19T23:00:00+02:00", False),
    ]
    assert [(run["ran_at"], run["outcome"]) for run in report["runs"]] == [
        ("2026-07-19T12:20:00+02:00", "done")
    ]
    assert report["inputs"][0]["age_min"] == 5
    assert cli("status", "--workspace", tmp_path, "--now", RUN_AT.isoformat()).stdout.endswith("Healthy.\n")


def test_a_service_that_has_stopped_is_unhealthy(tmp_path, status):
    bid_at(small_workspace(tmp_path), RUN_AT)
    stale, idle = status(RUN_AT + 31 * MINUTE)["problems"]
    assert "31 minutes old" in stale
    assert "12:50+02:00. Is `vbflex serve` running?" in idle


def test_a_stale_snapshot_is_the_one_problem_that_it_causes(tmp_path, status):
    workspace = small_workspace(tmp_path, measured_at=RUN_AT - 4 * PERIOD)
    for k in range(4):
        assert bid_at(workspace, RUN_AT + k * PERIOD).outcome == "stale_snapshot"
        assert record_missed_gates(workspace, RUN_AT + k * PERIOD) == []
    assert len(status(RUN_AT + 3 * PERIOD)["problems"]) == len(rows(workspace, Alert)) == 1


def test_a_new_workspace_says_what_it_lacks(tmp_path, status, cli):
    cli("init", tmp_path)
    (tmp_path / "vbflex.toml").write_text(
        (tmp_path / "vbflex.toml").read_text().replace('"pvgis"', '"tmy.csv"')
    )
    said = " ".join(status(RUN_AT)["problems"])
    assert all(part in said for part in ("vbflex fleet import", "up_eur_mw and", "[markets.mfrr]", "tmy.csv"))


def test_an_outage_records_each_gate_once_and_leaves_the_open_one_to_catch_up(database_url, tmp_path):
    bid_at(workspace := small_workspace(tmp_path), RUN_AT)
    back = RUN_AT + 50 * MINUTE
    assert [f"{deadline.at:%H:%M}" for deadline in record_missed_gates(workspace, back)] == ["10:50", "11:05"]
    assert record_missed_gates(workspace, back) == []
    assert [f"{deadline.at:%H:%M}" for deadline in overdue_deadlines(workspace, back)] == ["11:20"]
    assert [alert.kind for alert in rows(workspace, Alert)] == ["missed_gate"]


def test_a_gate_is_missed_even_if_a_later_run_has_succeeded(tmp_path):
    bid_at(workspace := small_workspace(tmp_path), RUN_AT)
    add_snapshot(workspace, later := RUN_AT + 31 * MINUTE)
    bid_at(workspace, later)
    assert [f"{deadline.at:%H:%M}" for deadline in record_missed_gates(workspace, later)] == ["10:50"]


def test_a_market_that_has_just_been_enabled_has_missed_nothing(tmp_path):
    bid_at(small_workspace(tmp_path), RUN_AT)
    workspace = small_workspace(tmp_path, AFRR | {"markets.afrr.enabled": None})
    assert record_missed_gates(workspace, RUN_AT + 16 * MINUTE) == []
