"""A registered fleet of synthetic tanks and houses in a workspace: its snapshots, its bids and its drift."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest

from tests.pipeline.workspaces import RUN_AT, alert_kinds, bid_at, drop, rows, small_workspace
from vbflex.errors import InputError
from vbflex.fleet.generate import generate_fleet
from vbflex.fleet.life import lived
from vbflex.fleet.snapshot import Fleet
from vbflex.fleet.writing import fleet_csv
from vbflex.pipeline.bidding.drift import check_drift
from vbflex.pipeline.bidding.explanation import explain_bid
from vbflex.pipeline.intake.imports import import_observations, import_snapshot, register_fleet
from vbflex.pipeline.intake.inbox import take_in
from vbflex.pipeline.operations.housekeeping import prune
from vbflex.pipeline.workspace.clock import stopped_at
from vbflex.store.arrays import latest_snapshot, load_fleet
from vbflex.store.tables import Alert, Bid
from vbflex.tables import Upload
from vbflex.times import PERIOD
from vbflex.weather.climate import synthetic_madrid

FLEET = generate_fleet(0, 0, 0, tanks=150, houses=150, cooling=True)


@cache
def life(gains_kw=None):
    fleet = Fleet.of(FLEET.devices.assign(gains_kw=gains_kw))
    telemetry = lived(fleet, synthetic_madrid(), RUN_AT + 8 * PERIOD, 1, 1)[1]
    return telemetry.assign(is_on=telemetry.power_kw > 0)


def state_csv(telemetry, at, keep=slice(None)):
    state = telemetry[telemetry.time == at][["device_id", "temperature_c", "is_on", "time"]]
    return state[keep].to_csv(index=False).encode()


def feed(workspace, telemetry, periods):
    """A snapshot and an observation at each of these quarter-hours from `RUN_AT`."""
    for at in (RUN_AT + k * PERIOD for k in periods):
        seen = telemetry[telemetry.time == at].dropna().head(1).rename(columns={"ambient_c": "temp_air_c"})
        weather = seen[["time", "temp_air_c", "ghi_w_m2"]].to_csv(index=False)
        import_observations(workspace, Upload("weather.csv", weather.encode()), at)
        import_snapshot(workspace, Upload("state.csv", state_csv(telemetry, at)), stopped_at(at))
    return at


def newest(workspace):
    with workspace.database.reading() as session:
        return load_fleet(session, latest_snapshot(session))


@pytest.fixture
def workspace(tmp_path):
    workspace = small_workspace(tmp_path, measured_at=None)
    register_fleet(workspace, Upload("fitted.csv", fleet_csv(FLEET)), RUN_AT - 20 * PERIOD)
    return workspace


def test_a_snapshot_of_ids_and_state_gets_the_registered_parameters(database_url, workspace):
    drop(workspace, "state.csv", state_csv(life(), RUN_AT, slice(None, None, -1)))
    assert [arrival.outcome for arrival in take_in(workspace, stopped_at(RUN_AT))] == ["snapshot"]
    fleet, state = newest(workspace), life()[life().time == RUN_AT].set_index("device_id")
    assert fleet.devices.temperature_c.tolist() == state.temperature_c[fleet.devices.device_id].tolist()
    pd.testing.assert_frame_equal(fleet.without_state().devices, FLEET.devices, check_categorical=False)
    assert (fleet.measured_at, fleet.synthetic, fleet.warnings) == (RUN_AT, True, ())


def test_a_registered_device_that_a_snapshot_lacks_is_unavailable_and_a_stranger_is_left_out(workspace):
    content = state_csv(life(), RUN_AT, slice(100)) + f"nobody,50,1,{RUN_AT}\n".encode()
    snapshot = import_snapshot(workspace, Upload("state.csv", content), stopped_at(RUN_AT))
    assert (snapshot.devices, snapshot.available_devices) == (300, 100)
    change, stranger, lacking = snapshot.warnings
    assert "has 100 available devices, and the fleet had 300" in change
    assert "Left out 1 device (nobody)" in stranger
    assert "lacks 200 registered devices" in lacking


def test_a_snapshot_of_another_fleet_is_refused(workspace):
    with pytest.raises(InputError, match="no device_id is registered"):
        import_snapshot(workspace, Upload("state.csv", b"device_id,kind\nx,fridge\n"), stopped_at(RUN_AT))


def test_a_snapshot_cannot_make_an_unfitted_device_available(cli, workspace, tmp_path):
    (tmp_path / "fitted.csv").write_text("device_id,kind,fit_status\na,heat_pump,unfitted\nb,fridge,fitted\n")
    printed = json.loads(
        cli("fleet", "register", tmp_path / "fitted.csv", "--workspace", tmp_path, "--json").stdout
    )
    assert (printed["devices"], printed["usable"]) == (2, 1)
    import_snapshot(
        workspace,
        Upload("state.csv", b"device_id,kind,is_available\na,heat_pump,1\nb,fridge,1\n"),
        stopped_at(RUN_AT),
    )
    assert newest(workspace).devices.is_available.tolist() == [False, True]


def test_a_registration_keeps_who_has_opted_out_and_the_season_of_its_fit(workspace):
    fitted = b"device_id,kind,mode,fit_season,is_available\na,heat_pump,heat,heat,\nb,fridge,,,false\n"
    assert (
        "No snapshot can bring back 1 device (b)"
        in register_fleet(workspace, Upload("f.csv", fitted), RUN_AT).warnings[0]
    )
    snapshot = import_snapshot(
        workspace, Upload("state.csv", b"device_id,cop\na,3\nb,3\n"), stopped_at(RUN_AT)
    )
    assert snapshot.available_devices == 1
    assert "holds only for heating" in " ".join(snapshot.warnings)
    assert "The registered parameters apply" in " ".join(snapshot.warnings)


def test_a_run_notes_the_cold_water_that_holding_off_costs(workspace):
    register_fleet(
        workspace, Upload("f.csv", fleet_csv(Fleet.of(FLEET.devices.assign(hold_off_min=15)))), RUN_AT
    )
    feed(workspace, life(), [0])
    assert "more are drawn below 40 °C" in " ".join(bid_at(workspace, RUN_AT).notes)


def test_earlier_snapshots_give_the_mass_and_a_bid_is_computed_again_without_them(workspace):
    feed(workspace, life(), range(-8, 1))
    houses = newest(workspace).devices.query("model == 'house'")
    assert np.abs(houses.unseen_mass_c - houses.setpoint_c).max() < 2
    assert newest(workspace).devices.query("model == 'tank'").unseen_earlier_c.notna().all()
    run = bid_at(workspace, RUN_AT)
    assert "sun: " in run.weather_source
    assert prune(workspace, RUN_AT + 7.5 * 96 * PERIOD) == 8
    bid = max(rows(workspace, Bid), key=lambda bid: bid.guaranteed_kw)
    explanation = explain_bid(workspace, bid.id)
    assert explanation.guaranteed_kw == bid.guaranteed_kw > 0
    assert explanation.method_change is None
    assert feed(workspace, life(), [1])  # the registration has outlived the pruning


def test_an_alert_opens_when_the_fleet_drifts_from_its_model_and_clears_when_it_is_back(workspace):
    check_drift(workspace, feed(workspace, life(), range(-12, -6)))
    assert alert_kinds(workspace) == []
    check_drift(workspace, feed(workspace, life("5"), range(-6, -3)))
    assert alert_kinds(workspace) == ["drift"]
    assert "consumes more than its model allows" in rows(workspace, Alert)[0].message
    check_drift(workspace, feed(workspace, life(), range(-3, 5)))
    assert alert_kinds(workspace) == []


def test_home_assistants_sensors_are_a_snapshot_where_they_are_a_devices_even_beside_an_outdoor_one(
    workspace,
):
    device = FLEET.devices.device_id[FLEET.devices.kind == "water_heater"].iloc[0]
    header, outdoor = "entity_id,state,last_changed\n", f"sensor.outdoor_temperature,31,{RUN_AT}\n"
    sensor = f"sensor.{device.replace('-', '_')}_temperature,55.5,{RUN_AT}\n"
    drop(workspace, "both.csv", (header + outdoor + sensor).encode())
    drop(workspace, "outdoor.csv", (header + outdoor).encode())
    arrivals = {arrival.name: arrival for arrival in take_in(workspace, stopped_at(RUN_AT))}
    assert (arrivals["both.csv"].outcome, arrivals["outdoor.csv"].outcome) == ("snapshot", "observations")
    assert "The outdoor sensor was not stored" in arrivals["both.csv"].detail
    assert newest(workspace).devices.set_index("device_id").temperature_c[device] == 55.5
