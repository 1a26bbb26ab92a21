"""One activation from end to end, with 5% of the messages lost and the others 20 s late."""

import io
import json
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pytest

from benchmarks.mosquitto import Mosquitto, Rig
from tests.dispatch.rigs import (
    LEASE_S,
    START,
    SWITCHED_ON,
    activate,
    drawn_kwh,
    heat_pumps,
    live_workspace,
    natural_kw,
    sent_bid,
    status_of,
)
from tests.pipeline.workspaces import bid_at, rows
from vbflex.dispatch.emulator.network import TOPICS
from vbflex.markets.terms import Direction
from vbflex.pipeline.intake.recorded import recorded_telemetry
from vbflex.pipeline.operations.housekeeping import prune
from vbflex.pipeline.operations.timetable import deliver
from vbflex.store.arrays import load_fleet
from vbflex.store.tables import Delivery, LedgerEntry, Observation, Snapshot, TelemetryMinute
from vbflex.times import MINUTE, PERIOD

pytestmark = pytest.mark.xdist_group("live delivery")

UP_KW, DOWN_KW = 100, 60


@dataclass
class Played:
    rig: Rig
    baseline_kw: float
    drawn_kwh: list = field(default_factory=list)
    commands: list = field(default_factory=list)
    held_beyond_c: list = field(default_factory=list)


@pytest.fixture(scope="module")
def played(mosquitto_program, tmp_path_factory):
    root = tmp_path_factory.mktemp("live")
    with Mosquitto(root) as broker:
        workspace = live_workspace(root, broker.url, heat_pumps(240))
        with Rig(workspace, SWITCHED_ON, loss=0.05, delay_s=20) as rig:
            played, listener, appliances = (
                Played(rig, natural_kw(rig)),
                rig.connect(TOPICS),
                rig.fleet.appliances,
            )
            rig.start_dispatcher()

            def watch():
                beyond_c = (
                    appliances.temperature_c - appliances.devices.setpoint_c - appliances.devices.half_band_c
                )
                played.held_beyond_c.append(beyond_c[appliances.blocked].max(initial=0))

            for start, direction, volume_kw in (
                (START, Direction.UP, UP_KW),
                (START + PERIOD, Direction.DOWN, DOWN_KW),
            ):
                bid = sent_bid(workspace, played.baseline_kw, volume_kw, direction, start)
                rig.run_until(start, watch)
                activate(workspace, bid, start)
                played.drawn_kwh.append(drawn_kwh(rig))
            rig.run_until(START + 2 * PERIOD, watch)
            played.drawn_kwh.append(drawn_kwh(rig))
            deliver(workspace, rig.now)
            rig.run_until(START + 2 * PERIOD + 8 * MINUTE, watch)
            played.commands, played.status = list(listener.arrivals()), status_of(rig)
            played.later = list(rig.connect(TOPICS).arrivals())
    return played


def real_kwh(played):
    up, down = np.diff(played.drawn_kwh) - played.baseline_kw / 4
    return [-up, down]


def test_the_devices_really_draw_each_calls_energy_within_five_percent(played):
    assert real_kwh(played) == pytest.approx([UP_KW / 4, DOWN_KW / 4], rel=0.05)


def test_the_deliveries_are_metered_and_agree_with_what_was_really_drawn(played):
    deliveries = sorted(rows(played.rig.workspace, Delivery), key=lambda done: done.start)
    assert [(done.metered, done.delivered, done.gap_min) for done in deliveries] == [(True, True, 0)] * 2
    assert [done.energy_kwh for done in deliveries] == pytest.approx(real_kwh(played), abs=0.25)
    assert all(done.simulated["energy_kwh"] != done.energy_kwh and done.switches for done in deliveries)
    assert {entry.synthetic for entry in rows(played.rig.workspace, LedgerEntry)} == {True}


def test_every_command_is_a_lease_or_ends_one_and_none_is_retained(played):
    seconds = {"shelly": [], "tasmota": [], "gateway": []}
    for topic, payload, *_ in played.commands:
        if topic.endswith("/TimedPower1"):
            milliseconds, state = payload.decode().split(",")
            assert state == "off"
            seconds["tasmota"].append(int(milliseconds) / 1000)
        elif topic.endswith("/Power1"):
            assert payload == b"ON"
        elif (command := json.loads(payload)).get("method") == "Switch.Set":
            assert command["params"]["on"] is ("toggle_after" not in command["params"])
            seconds["shelly"] += [] if command["params"]["on"] else [command["params"]["toggle_after"]]
        elif topic.endswith("/set"):
            seconds["gateway"] += [] if command["is_on"] is None else [command["lease_s"]]
        else:
            assert command["method"] == "Shelly.GetStatus"
    assert all(min(own) >= 90 and max(own) <= LEASE_S for own in seconds.values())
    assert played.later == []


def test_no_device_is_held_far_past_its_band_and_all_are_free_afterwards(played):
    # A minute's drift is under 0.06 °C, and its noise 0.05. A Shelly's probe reports in steps of 0.5.
    assert max(played.held_beyond_c) < 0.5 + 0.25
    assert not played.rig.fleet.appliances.blocked.any()
    assert (played.status.under_lease, played.status.overridden) == (0, 0)


def test_the_loss_and_the_delay_are_measured_and_reach_the_trials(played):
    workspace, status = played.rig.workspace, played.status
    assert status.message_loss == pytest.approx(0.05, abs=0.015)
    assert 20 <= status.message_delay_s <= 20 + played.rig.step_s
    run = bid_at(workspace, START + 2 * PERIOD + 5 * MINUTE)
    expected = 1 - (1 - status.message_loss) ** 2 * (1 - 2 * status.message_delay_s / 900)
    assert run.assumptions["silent_share"] == pytest.approx(expected, abs=0.03)
    assert any("of the messages are lost" in note for note in run.notes)


def test_a_snapshot_is_stored_each_quarter_hour_and_knows_which_devices_are_behind_relays(played):
    workspace = played.rig.workspace
    snapshots = sorted(rows(workspace, Snapshot), key=lambda snapshot: snapshot.measured_at)
    assert [snapshot.measured_at for snapshot in snapshots[1:]] == [START + k * PERIOD for k in range(3)]
    with workspace.database.reading() as session:
        devices = load_fleet(session, snapshots[-1]).devices
    assert devices["control"].tolist() == ["cut", "cut", "full"] * 80
    assert devices["is_available"].all()
    assert devices["temperature_c"].between(22.5, 25.5).mean() > 0.97
    assert rows(workspace, Observation)[-1].temp_air_c == pytest.approx(
        played.rig.fleet.appliances.air_c[1], abs=0.5
    )


def test_calibration_gets_the_telemetry_of_devices_that_were_left_alone_until_it_is_pruned(played):
    workspace, ids = played.rig.workspace, list(played.rig.fleet.devices)
    table = pd.read_parquet(io.BytesIO(recorded_telemetry(workspace, ids, played.rig.now).content))
    by_minute = table.groupby("time")["power_kw"].agg(["sum", "count"])
    assert table["temperature_c"].between(23, 25).all()
    assert by_minute["sum"].iloc[0] / by_minute["count"].iloc[0] == pytest.approx(
        played.baseline_kw / 240, rel=0.3
    )
    assert by_minute["count"].iloc[-1] < len(ids) / 2 < by_minute["count"].iloc[0]
    prune(workspace, START + 21 * 96 * PERIOD)
    assert min(row.time for row in rows(workspace, TelemetryMinute)) == START
