import json

from tests.pipeline.workspaces import RUN_AT, add_snapshot, alert_kinds, small_workspace, snapshot_csv
from vbflex.pipeline.intake.imports import register_fleet
from vbflex.pipeline.workspace.alerts import acknowledge
from vbflex.tables import Upload
from vbflex.times import MINUTE


def alerted_after(workspace, counts, first_minute=1):
    found = []
    for minute, count in enumerate(counts, first_minute):
        add_snapshot(workspace, RUN_AT + minute * MINUTE, count)
        found.append("fleet_change" in alert_kinds(workspace))
    return found


def test_the_alert_lasts_until_the_fleet_is_back_and_growth_is_alerted_too(tmp_path):
    assert alerted_after(small_workspace(tmp_path), [85, 5, 5, 30, 80, 200]) == [
        False,
        True,
        True,
        True,
        False,
        True,
    ]


def test_an_acknowledged_change_is_the_new_fleet_and_a_late_snapshot_is_no_change(tmp_path, cli):
    workspace = small_workspace(tmp_path)
    assert alerted_after(workspace, [50]) == [True]
    assert (
        "has ended"
        in cli(
            "alerts", "acknowledge", "1", "--now", (RUN_AT + MINUTE).isoformat(), "--workspace", tmp_path
        ).stdout
    )
    assert alerted_after(workspace, [50], 2) + alerted_after(workspace, [5], -5) == [False, False]
    [alert] = json.loads(cli("alerts", "list", "--all", "--json", "--workspace", tmp_path).stdout)
    assert "has 50 available devices, and the fleet had 100" in alert["message"]


def test_a_registered_fleet_is_the_measure_from_the_first_snapshot_and_through_a_slow_decline(tmp_path):
    workspace = small_workspace(tmp_path, measured_at=None)
    register_fleet(workspace, Upload("fleet.csv", snapshot_csv()), RUN_AT)
    assert alerted_after(workspace, [5, 100, 90, 82, 75]) == [True, False, False, False, True]
    acknowledge(workspace, [2], "test", RUN_AT + 5 * MINUTE)
    assert alerted_after(workspace, [74, 100], 6) == [False, False]


def test_a_decline_in_steps_is_alerted_and_acknowledging_one_step_does_not_accept_the_next(tmp_path):
    workspace = small_workspace(tmp_path)
    assert alerted_after(workspace, [85, 72, 5]) == [False, True, True]
    acknowledge(workspace, [1], "test", RUN_AT + 3 * MINUTE)
    assert alerted_after(workspace, [5, 100, 200, 100, 100], 4) == [True, False, True, False, False]
