"""The watch and the runner's start, against a real server. No runner runs, so requested runs stay scheduled."""

import json
import re
from datetime import UTC, datetime, timedelta

import pytest
from prefect import states
from prefect.client.orchestration import get_client

from tests.builders import add_bid, stored
from tests.deployments.runs import find, of_run
from tests.loopback import Reply, serve
from tests.pipeline.book.system_operator import SystemOperator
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
from vbflex.deployments.runner import deployments
from vbflex.deployments.runs import deployment_name, end_leftover_runs
from vbflex.deployments.watch import Watch
from vbflex.markets.terms import Status
from vbflex.pipeline.book.results import import_results
from vbflex.pipeline.book.review import Act, send_now
from vbflex.pipeline.workspace.clock import stopped_at
from vbflex.pipeline.workspace.folder import SETTINGS_FILE
from vbflex.store.tables import Alert
from vbflex.times import MINUTE

pytestmark = [pytest.mark.xdist_group("prefect"), pytest.mark.usefixtures("prefect_server")]


def register(workspace, *names):
    """Without their schedules, so that the only runs are the test's."""
    found = {deployment.name: deployment for deployment in deployments(workspace)}
    return [
        found[deployment_name(workspace, name)].model_copy(update={"schedules": []}).apply() for name in names
    ]


def add_run(deployment_id, state):
    with get_client(sync_client=True) as client:
        run = client.create_flow_run_from_deployment(
            deployment_id, state=state if state.is_scheduled() else None
        )
        if not state.is_scheduled():
            client.set_flow_run_state(run.id, state, force=True)
    return run.id


def requested(api_url, deployment_id):
    """Whether a run is waiting. It is then taken to have been done."""
    waiting = {"deployment_id": {"any_": [str(deployment_id)]}, "state": {"type": {"any_": ["SCHEDULED"]}}}
    runs = find(api_url, "flow_runs", flow_runs=waiting)
    with get_client(sync_client=True) as client:
        for run in runs:
            client.set_flow_run_state(run["id"], states.Completed(), force=True)
    assert len(runs) <= 1
    return bool(runs)


def test_a_start_ends_dead_and_late_runs_keeps_future_ones_and_asks_for_one_catch_up(
    tmp_path, prefect_server
):
    workspace, other = small_workspace(tmp_path / "ours"), small_workspace(tmp_path / "theirs")
    submit, catch_up, dropped = register(workspace, "submit", "catch-up", "delivery")
    hour, now = timedelta(hours=1), datetime.now(UTC)
    found = (
        states.Running(),
        states.Pending(),
        states.Scheduled(scheduled_time=now - hour),
        states.Scheduled(scheduled_time=now + hour),
    )
    runs = [
        *(add_run(submit, state) for state in found),
        add_run(*register(other, "submit"), states.Running()),
    ]
    for _ in range(2):
        end_leftover_runs(workspace, {deployment_name(workspace, name) for name in ("submit", "catch-up")})
    ended = [of_run(prefect_server, "flow_runs", run)[0]["state_type"] for run in runs]
    assert ended == ["CRASHED", "CRASHED", "CANCELLED", "SCHEDULED", "RUNNING"]
    assert requested(prefect_server, catch_up)
    assert find(prefect_server, "deployments", deployments={"id": {"any_": [str(dropped)]}}) == []


def test_a_snapshot_that_goes_stale_between_runs_is_one_alert_and_a_fresh_one_is_caught_up(
    tmp_path, prefect_server
):
    workspace = small_workspace(tmp_path, {"fleet.max_age_min": "5"})
    (catch_up,), watch = register(workspace, "catch-up"), Watch(workspace, RUN_AT)
    for minutes in (6, 7, 8):
        watch.look(stopped_at(RUN_AT + minutes * MINUTE))
    assert ([alert.kind for alert in rows(workspace, Alert)], requested(prefect_server, catch_up)) == (
        ["stale_snapshot"],
        False,
    )
    drop(workspace, "fleet.csv", snapshot_csv(RUN_AT + 9 * MINUTE))
    watch.look(stopped_at(RUN_AT + 9 * MINUTE))
    assert (alert_kinds(workspace), requested(prefect_server, catch_up)) == ([], True)


def test_a_gate_that_no_run_takes_on_is_caught_up_unless_a_run_is_computing(tmp_path, prefect_server):
    workspace = small_workspace(tmp_path, {"simulation.enabled": "true"})
    (catch_up,), watch = register(workspace, "catch-up"), Watch(workspace, RUN_AT)

    def asks(minutes):
        watch.look(stopped_at(RUN_AT + minutes * MINUTE))
        return requested(prefect_server, catch_up)

    assert not asks(1)
    with workspace.exclusive("bidding"):
        assert not asks(2)
    assert [asks(3), asks(4), asks(5)] == [True, False, True]
    bid_at(workspace, RUN_AT + 6 * MINUTE)
    assert not asks(8)


def test_new_snapshots_are_checked_against_the_standing_bids_every_five_minutes(tmp_path, prefect_server):
    bid_at(workspace := small_workspace(tmp_path), RUN_AT)
    (catch_up,), watch, asked = register(workspace, "catch-up"), Watch(workspace, RUN_AT), []
    for minutes in (0, 2, 4, 6, 8):
        add_snapshot(workspace, RUN_AT + minutes * MINUTE)
        watch.look(stopped_at(RUN_AT + minutes * MINUTE))
        asked += [minutes] * requested(prefect_server, catch_up)
    assert asked == [0, 6]


def test_an_offer_that_the_submit_run_left_behind_still_leaves_before_its_gate(tmp_path):
    bid, watch = add_bid(workspace := small_workspace(tmp_path)), Watch(workspace, RUN_AT)
    watch.look(stopped_at(bid.gate - 1.5 * MINUTE))
    assert names_in(workspace, "outbox") == []
    watch.look(stopped_at(bid.gate - 0.9 * MINUTE))
    assert stored(workspace, bid).status is Status.SUBMITTED


def test_a_pending_cancellation_leaves_at_the_next_look_and_its_refusal_asks_for_a_check(
    tmp_path, prefect_server
):
    bid_at(workspace := small_workspace(tmp_path), RUN_AT)
    (catch_up,), watch = register(workspace, "catch-up"), Watch(workspace, RUN_AT)
    operator, now = SystemOperator(workspace.folder("outbox")), stopped_at(RUN_AT)
    send_now(workspace, add_bid(workspace).id, None, Act("ana", now))
    add_bid(workspace, volume_mw=0.0)
    watch.look(now)
    assert (operator.holds(), requested(prefect_server, catch_up)) == ({}, True)
    watch.look(now)
    assert not requested(prefect_server, catch_up)
    import_results(workspace, operator.refuse_last(), now, "ana")
    watch.look(now)
    assert requested(prefect_server, catch_up)


@pytest.mark.parametrize(
    "failure",
    [states.Failed, states.Crashed, lambda message: states.Failed(name="TimedOut", message=message)],
    ids=["failed", "crashed", "timed out"],
)
def test_runs_that_fail_alike_are_one_alert_until_their_work_is_done(tmp_path, prefect_server, failure):
    bid_at(workspace := small_workspace(tmp_path, {"simulation.enabled": "true"}), RUN_AT)
    intraday, delivery, catch_up = register(workspace, "intraday mfrr", "delivery", "catch-up")
    watch = Watch(workspace, RUN_AT)
    for number, deployment in enumerate((intraday, delivery)):
        add_run(deployment, failure(message=f"No room at 12:2{number}."))
        watch.look(stopped_at(RUN_AT))
    assert requested(prefect_server, catch_up)
    watch.look(stopped_at(RUN_AT))
    assert alert_kinds(workspace) == ["failed_run"]  # catching up does not deliver
    add_run(delivery, states.Completed())
    watch.look(stopped_at(RUN_AT))
    Watch(workspace, datetime.now(UTC)).look(stopped_at(RUN_AT))  # nor does a restart bring it back
    assert [alert.cleared_at for alert in rows(workspace, Alert)] == [RUN_AT]


def test_each_run_has_one_line_however_it_ends_and_however_often_the_watch_starts(tmp_path, caplog):
    caplog.set_level("INFO", "vbflex.run")
    (submit,) = register(workspace := small_workspace(tmp_path), "submit")
    add_run(submit, states.Completed())  # history, from before the workspace was watched
    started_at = datetime.now(UTC)
    endings = (
        lambda: states.Completed(),
        lambda: states.Failed(message="Flow run encountered an exception: OSError: No\nroom."),
        lambda: states.Failed(name="TimedOut", message="Too long."),
        lambda: states.Crashed(message="Killed."),
        lambda: states.Cancelled(),
    )
    with get_client(sync_client=True) as client:
        for ending in endings:
            run = add_run(submit, states.Running())
            client.update_flow_run_labels(run, {"vbflex.did.1": "sent 2 bids"})
            client.set_flow_run_state(run, ending(), force=True)
    add_run(submit, states.Cancelled())  # it never ran
    for _ in range(2):
        Watch(workspace, started_at).look(stopped_at(RUN_AT))
    lines = [record for record in caplog.records if record.name == "vbflex.run"]
    assert [(line.levelname, re.sub(r"^\S+ |[\d.]+ s\b", "", line.getMessage())) for line in lines] == [
        ("INFO", "completed in : sent 2 bids."),
        ("ERROR", "failed after : sent 2 bids; OSError: No room."),
        ("ERROR", "timed out after : sent 2 bids; Too long."),
        ("ERROR", "crashed after : sent 2 bids; Killed."),
        ("INFO", "was cancelled after : sent 2 bids"),
    ]


def test_a_bad_edit_reaches_the_webhook_once(tmp_path):
    with serve(Reply()) as webhook:
        watch = Watch(small_workspace(tmp_path, {"services.webhook_url": f'"{webhook.url}"'}), RUN_AT)
        (tmp_path / SETTINGS_FILE).write_text("sead = 1")
        for minutes in range(4):
            watch.look(stopped_at(RUN_AT + minutes * MINUTE))
    (alert,) = (json.loads(request.body) for request in webhook.requests)
    assert (alert["kind"], "Did you mean seed?" in alert["text"]) == ("unwatched", True)
