from datetime import UTC, datetime, timedelta

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.builders import add_bid
from tests.console.site import serving
from tests.pipeline.workspaces import RUN_AT, small_workspace
from vbflex.pipeline.operations.dispatching import DispatcherStatus, save_status
from vbflex.pipeline.operations.heartbeat import beat
from vbflex.pipeline.operations.run_times import EndedRun, record_runs
from vbflex.pipeline.workspace.alerts import report
from vbflex.store.tables import Delivery
from vbflex.times import MINUTE, PERIOD

HOUR = timedelta(hours=1)


def scraped(client):
    """By name, or by name and label."""
    reply = client.get("/metrics")
    assert reply.headers["Content-Type"].startswith("text/plain; version=0.0.4")
    return {
        (sample.name, *sample.labels.values()) if sample.labels else sample.name: sample.value
        for family in text_string_to_metric_families(reply.text)
        for sample in family.samples
    }


def add_delivery(workspace, start, delivered, energy_kwh, gap_min=0):
    bid, unknown = (
        add_bid(workspace, start=start),
        ("max_abs_error_kw", "rmse_kw", "switches", "comfort_excursion_c"),
    )
    judged = {"delivered": delivered, "energy_kwh": energy_kwh, "gap_min": gap_min} | dict.fromkeys(unknown)
    with workspace.database.writing() as session:
        session.add(
            Delivery(
                bid_id=bid.id, start=start, end=start + PERIOD, requested_kw=400, requested_kwh=100, **judged
            )
        )


def test_a_new_workspace_is_down_and_has_no_made_up_ages(site):
    refused = site.stranger().get("/metrics", allow_redirects=False)
    assert (refused.status_code, refused.headers["WWW-Authenticate"]) == (401, "Bearer")
    found = scraped(site.with_token("viewer"))
    assert {name for name, value in found.items() if value} == {("vbflex_input_stale", "fleet snapshot")}
    assert (found["vbflex_serve_up"], found["vbflex_alerts_open"]) == (0, 0)
    assert not [name for name in found if "_age_" in str(name) or "dispatcher" in str(name)]


def test_the_metrics_give_the_heartbeat_inputs_runs_alerts_and_a_day_of_deliveries(tmp_path):
    workspace, now = small_workspace(tmp_path, {"simulation.enabled": "true"}), RUN_AT + 40 * MINUTE
    for kind, subject in (("bad_file", "a"), ("bad_file", "b"), ("drift", ""), ("missed_gate", "")):
        report(workspace, kind, "Trouble.", now, subject)
    report(workspace, "drift", None, now)
    add_delivery(workspace, now - 25 * HOUR, True, 100)
    add_delivery(workspace, now - 23 * HOUR, True, 99)
    add_delivery(workspace, now - 2 * HOUR, False, 51)
    add_delivery(workspace, now - HOUR, None, None, gap_min=3)
    good = EndedRun("a", "submit", "Completed", "", datetime.fromtimestamp(1_000, UTC), 2.5)
    bad = EndedRun("b", "submit", "TimedOut", "", datetime.fromtimestamp(1_900, UTC), 300)
    record_runs(workspace, {"submit": [good], "intraday rr": [good]}, now)
    record_runs(workspace, {"submit": [bad]}, now)
    with serving(workspace, now) as site:
        program = site.with_token("viewer")
        beat(workspace, ["runner"])
        found = scraped(program)
        beat(workspace, stopped=True)
        assert scraped(program)["vbflex_serve_up"] == 0
    assert found.pop("vbflex_serve_heartbeat_age_seconds") >= 0
    assert found.pop(("vbflex_input_age_seconds", "fleet snapshot")) == pytest.approx(2400, rel=0.2)
    assert found == {
        "vbflex_serve_up": 1,
        "vbflex_serve_children_down": 1,
        ("vbflex_input_stale", "fleet snapshot"): 1,
        ("vbflex_input_stale", "observations at madrid"): 0,
        ("vbflex_input_stale", "day-ahead prices"): 0,
        ("vbflex_run_last_duration_seconds", "submit"): 300,
        ("vbflex_run_last_succeeded", "submit"): 0,
        ("vbflex_run_last_end_timestamp_seconds", "submit"): 1_900,
        ("vbflex_run_last_success_timestamp_seconds", "submit"): 1_000,
        "vbflex_alerts_open": 3,
        ("vbflex_alerts_open_by_kind", "bad_file"): 2,
        ("vbflex_alerts_open_by_kind", "missed_gate"): 1,
        ("vbflex_deliveries", "delivered"): 1,
        ("vbflex_deliveries", "failed"): 1,
        ("vbflex_deliveries", "unknown"): 1,
        "vbflex_delivery_called_joules": 1_080_000_000,
        "vbflex_delivery_delivered_joules": 540_000_000,
        "vbflex_delivery_gap_seconds": 180,
    }


def test_a_dispatcher_gives_its_mode_and_its_figures_only_while_it_reports(tmp_path):
    workspace = small_workspace(tmp_path, {"dispatch.broker": '"mqtt://127.0.0.1:1"'}, measured_at=None)
    status = DispatcherStatus(mode="commanding", devices=100, heard=97, consumption_kw=12.5)
    with serving(workspace) as site:
        program = site.with_token("operator")
        for age, mode, figures in (
            (0 * HOUR, "commanding", [97, 12_500]),
            (HOUR, "not_running", [None, None]),
        ):
            with workspace.database.writing() as session:
                save_status(session, status, datetime.now(UTC) - age)
            found = scraped(program)
            assert [key[1] for key in found if key[0] == "vbflex_dispatcher_mode" and found[key]] == [mode]
            names = ("devices_heard", "consumption_watts")
            assert [found.get(f"vbflex_dispatcher_{name}") for name in names] == figures
