"""The snapshot URL, the weather services and the webhook, as a workspace uses them."""

import json
import time
from datetime import timedelta

import numpy as np
import pytest

from tests.loopback import Reply, serve
from tests.pipeline.workspaces import (
    RUN_AT,
    SITE,
    add_snapshot,
    alert_kinds,
    bid_at,
    rows,
    small_workspace,
    snapshot_csv,
)
from tests.weather import years
from vbflex.errors import ServiceError
from vbflex.pipeline.intake.imports import fetch_snapshot
from vbflex.pipeline.intake.sites import gather_weather
from vbflex.pipeline.workspace.alerts import notify
from vbflex.pipeline.workspace.clock import stopped_at
from vbflex.store.tables import Alert, Bid, Snapshot

HOUR = timedelta(hours=1)
HOURS = [f"{RUN_AT + k * HOUR:%Y-%m-%dT%H}:00" for k in range(-48, 72)]
FORECAST = Reply(json.dumps({"hourly": {"time": HOURS, "temperature_2m": [31.5] * len(HOURS)}}).encode())
DOWN = Reply(status=503)


@pytest.fixture(autouse=True)
def no_waiting(monkeypatch):
    monkeypatch.setattr(time, "sleep", lambda _: None)


def later_run(workspace, hours):
    add_snapshot(workspace, RUN_AT + hours * HOUR)
    return bid_at(workspace, RUN_AT + hours * HOUR)


def with_forecast(root, server):
    site = SITE.replace(" }", ", open_meteo = true }")
    return small_workspace(root, {"sites": f"[{site}]", "services.open_meteo_url": f'"{server.url}"'})


def with_pvgis(root, server):
    site = SITE.replace("synthetic", "pvgis")
    return small_workspace(root, {"sites": f"[{site}]", "services.pvgis_url": f'"{server.url}"'})


@pytest.mark.parametrize("fault", [DOWN, Reply(status=401), Reply(b"device_id,kind\n1,toaster\n")])
def test_a_failing_snapshot_url_is_one_alert_until_it_answers_again(tmp_path, monkeypatch, fault):
    monkeypatch.setenv("VBFLEX_FLEET_TOKEN", "s3cret")
    with serve(fault) as server:
        workspace = small_workspace(tmp_path, {"fleet.url": f'"{server.url}/fleet"'}, measured_at=None)
        assert [fetch_snapshot(workspace, stopped_at(RUN_AT)) for _ in range(2)] == [None, None]
        assert (alert_kinds(workspace), rows(workspace, Snapshot)) == (["service_down"], [])
        server.replies = [Reply(snapshot_csv())]
        snapshot = fetch_snapshot(workspace, stopped_at(RUN_AT))
    assert (snapshot.devices, snapshot.measured_at, alert_kinds(workspace)) == (100, RUN_AT, [])
    assert server.requests[-1].headers["authorization"] == "Bearer s3cret"
    assert len(rows(workspace, Alert)) == 1


def test_a_forecast_that_is_down_gives_way_to_the_cache_and_then_to_the_typical_year(tmp_path):
    with serve(FORECAST, DOWN) as server:
        workspace = with_forecast(tmp_path, server)
        fresh, cached, typical = (later_run(workspace, hours) for hours in (0, 2, 13))
    [only_note] = fresh.notes
    assert "no hot-water draws" in only_note
    assert "Open-Meteo" in fresh.weather_source
    assert "The forecast fetched at 2026-07-19 12:20+02:00 is used" in cached.notes[0]
    assert ("wider margin" in typical.notes[0], "Open-Meteo" in typical.weather_source) == (True, False)
    ranges = {bid.run_id: bid.explanation["outdoor_range_c"] for bid in rows(workspace, Bid)}
    assert ranges[cached.id][0] < 31.5 < ranges[cached.id][1]
    assert ranges[typical.id][1] - ranges[typical.id][0] > ranges[cached.id][1] - ranges[cached.id][0]
    assert [alert.kind for alert in rows(workspace, Alert)].count("service_down") == 1


def test_a_forecast_key_that_is_refused_does_not_cost_the_gate(tmp_path):
    with serve(Reply(b'{"error": true, "reason": "The key has expired"}', status=400)) as server:
        run = bid_at(with_forecast(tmp_path, server), RUN_AT)
    assert (run.outcome, "The key has expired" in run.notes[0]) == ("done", True)


def test_pvgis_being_down_does_not_matter_once_its_year_is_cached(tmp_path):
    with serve(Reply(years.CSV.encode()), DOWN) as server:
        workspace = with_pvgis(tmp_path, server)
        runs = [later_run(workspace, hours) for hours in (0, 1)]
    assert (len(server.requests), ["PVGIS" in run.weather_source for run in runs]) == (1, [True, True])


def test_no_other_weather_stands_in_for_a_year_that_was_never_fetched(tmp_path):
    with serve(DOWN) as server, pytest.raises(ServiceError, match="no cached year"):
        bid_at(workspace := with_pvgis(tmp_path, server), RUN_AT)
    assert rows(workspace, Bid) == []


def test_a_service_that_asks_for_a_long_wait_is_left_alone_and_costs_no_gate(tmp_path):
    with serve(
        Reply(b'{"error": true, "reason": "Hourly limit exceeded"}', 429, {"Retry-After": 3600})
    ) as server:
        workspace = with_forecast(tmp_path, server)
        run, later = bid_at(workspace, RUN_AT), gather_weather(workspace, RUN_AT)
    assert (run.outcome, len(server.requests), later.notes[0]) == ("done", 1, run.notes[0])
    assert "status 429: Hourly limit exceeded" in run.notes[0]


def test_the_snapshot_url_and_the_webhook_are_left_alone_when_they_ask(tmp_path):
    with serve(Reply(status=503, headers={"Retry-After": 3600})) as server:
        settings = {"fleet.url": f'"{server.url}/fleet"', "services.webhook_url": f'"{server.url}/alerts"'}
        workspace = small_workspace(tmp_path, settings, measured_at=None)
        for _ in range(2):
            fetch_snapshot(workspace, stopped_at(RUN_AT))
            notify(workspace, RUN_AT)
    assert [request.path for request in server.requests] == ["/fleet", "/alerts"]
    assert [alert.notified_at for alert in rows(workspace, Alert)] == [None]


def test_a_cached_forecast_keeps_its_sun_and_one_cached_without_any_still_serves(tmp_path):
    hourly = json.loads(FORECAST.body)["hourly"] | {"shortwave_radiation_instant": [None] + [640] * 119}

    def sun_now():
        weather = gather_weather(workspace, RUN_AT).sites[0].weather
        assert "Open-Meteo" in weather.source
        return weather.sample_ghi(np.array([RUN_AT.timestamp()]))[0]

    with serve(Reply(json.dumps({"hourly": hourly}).encode()), DOWN) as server:
        workspace = with_forecast(tmp_path, server)
        assert [sun_now(), sun_now()] == [640, 640]
        (path,) = workspace.folder("cache/open-meteo").iterdir()
        record = json.loads(path.read_text())
        del record["ghi_w_m2"]
        path.write_text(json.dumps(record))
        assert np.isnan(sun_now())
    assert len(server.requests) == 1
