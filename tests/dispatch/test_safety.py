import subprocess
import sys
from contextlib import contextmanager
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from benchmarks.mosquitto import Rig
from tests.console.site import serving
from tests.dispatch.rigs import (
    LEASE_S,
    START,
    SWITCHED_ON,
    activate,
    activation_csv,
    drawn_kwh,
    heat_pumps,
    live_workspace,
    natural_kw,
    sent_bid,
    status_of,
)
from tests.pipeline.workspaces import rows
from vbflex.dispatch.dialects.interface import Message
from vbflex.dispatch.dispatcher import run_dispatcher
from vbflex.dispatch.emulator.network import TOPICS
from vbflex.errors import VbflexError
from vbflex.fleet.generate import generate_fleet
from vbflex.fleet.writing import fleet_csv
from vbflex.pipeline.book.review import Act
from vbflex.pipeline.intake.imports import register_fleet
from vbflex.pipeline.operations.dispatching import resume_fleet, stop_fleet
from vbflex.pipeline.operations.timetable import deliver
from vbflex.pipeline.workspace.clock import stopped_at
from vbflex.pipeline.workspace.folder import SETTINGS_FILE
from vbflex.store.tables import Delivery, MeterMinute, Snapshot
from vbflex.tables import Upload
from vbflex.times import MINUTE, PERIOD

SECOND, UP_KW = timedelta(seconds=1), 70


@pytest.fixture
def rig(mosquitto, tmp_path):
    with Rig(live_workspace(tmp_path, mosquitto.url), SWITCHED_ON, step_s=5) as rig:
        rig.bid = sent_bid(rig.workspace, natural_kw(rig), UP_KW)
        yield rig


def cut(rig):
    return rig.fleet.appliances.blocked.copy()


def in_mid_activation(rig):
    activate(rig.workspace, rig.bid)
    rig.start_dispatcher()
    rig.run_until(START + 2 * MINUTE)
    assert cut(rig).sum() > 10


def follows_its_call(rig):
    return rig.fleet.appliances.power_kw.sum() < rig.bid.baseline_kw - UP_KW / 2


@contextmanager
def killed_at_the_end(rig):
    """Yields what makes a dispatcher in another process take its step."""
    command = [sys.executable, "-m", "tests.dispatch.stepped", rig.workspace.root]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:

        def step():
            print(rig.now_s, file=process.stdin, flush=True)
            assert process.stdout.readline() == "\n"

        try:
            assert process.stdout.readline() == "\n"
            yield step
        finally:
            process.kill()


def metered_kwh(rig, first, end):
    minutes = [row for row in rows(rig.workspace, MeterMinute) if first <= row.time < end]
    assert [row.time for row in minutes if not row.is_gap] == [
        first + k * MINUTE for k in range((end - first) // MINUTE)
    ]
    return sum(row.metered_kw for row in minutes) / 60


def test_a_killed_dispatcher_frees_every_device_and_its_successor_goes_on_with_the_activation(rig):
    activate(rig.workspace, rig.bid)
    with killed_at_the_end(rig) as step:
        rig.run_until(START, step)
        before_kwh = drawn_kwh(rig)
        rig.run_until(START + 2 * MINUTE + 20 * SECOND, step)
    assert cut(rig).sum() > 10
    rig.run_until(rig.now + (LEASE_S + 5) * SECOND)
    assert not cut(rig).any()

    rig.start_dispatcher()
    rig.run_until(START + 10 * MINUTE)
    assert follows_its_call(rig)
    rig.run_until(START + PERIOD)
    real_kwh = drawn_kwh(rig) - before_kwh
    rig.run_until(START + PERIOD + 8 * MINUTE)
    assert metered_kwh(rig, START, START + PERIOD) == pytest.approx(real_kwh, rel=0.01)
    assert status_of(rig).overridden == 0


def test_a_killed_broker_frees_every_device_and_a_long_silence_is_a_gap(rig, mosquitto):
    in_mid_activation(rig)
    mosquitto.__exit__()
    rig.run_until(rig.now + (LEASE_S + 5) * SECOND)
    assert not cut(rig).any()
    assert "is of no use" in status_of(rig).problems()["cut_off"]
    rig.run_until(START + 8 * MINUTE)

    mosquitto.__enter__()
    for connection in (rig.devices_side, *rig.dispatchers.values()):
        connection.wait_for_broker()
    rig.run_until(START + 13 * MINUTE)
    assert follows_its_call(rig)
    rig.run_until(START + PERIOD + 8 * MINUTE)
    [done] = rows(rig.workspace, Delivery)
    assert (done.metered, done.delivered, done.energy_kwh) == (True, None, None)
    assert 6 <= done.gap_min <= 8


def test_a_dispatcher_that_never_comes_back_leaves_a_gap_and_no_simulated_delivery(rig):
    in_mid_activation(rig)
    [done] = deliver(rig.workspace, START + 2 * PERIOD)
    assert (done.metered, done.delivered, done.gap_min, done.simulated["delivered"]) == (True, None, 15, True)
    rig.now_s += 120
    assert list(status_of(rig).problems()) == ["not_running"]


def test_a_dry_run_is_the_default_and_sends_nothing_until_the_setting_changes(mosquitto, tmp_path):
    workspace = live_workspace(tmp_path, mosquitto.url, settings={"dispatch.dry_run": None})
    with Rig(workspace, SWITCHED_ON, step_s=5) as rig:
        listener = rig.connect([*TOPICS, "vbflex/dispatcher"])
        activate(workspace, sent_bid(workspace, natural_kw(rig), UP_KW))
        rig.start_dispatcher()
        rig.run_until(START + 2 * MINUTE)
        status = status_of(rig)
        assert (list(listener.arrivals()), status.mode, status.heard) == ([], "dry_run", 90)
        assert list(status.problems()) == ["dry_run"]
        assert rows(workspace, Snapshot)
        with (tmp_path / SETTINGS_FILE).open("a") as settings:
            settings.write("dispatch.dry_run = false\n")
        rig.run_until(rig.now + 30 * SECOND)
        assert cut(rig).sum() > 10
        with (tmp_path / SETTINGS_FILE).open("a") as settings:
            settings.write("dispatch.dry_run = tru\n")
        rig.run_until(rig.now + (LEASE_S + 5) * SECOND)
        assert (cut(rig).any(), status_of(rig).mode) == (False, "cut_off")


def test_an_activation_through_the_api_is_acted_on_at_the_next_tick(rig):
    rig.start_dispatcher()
    rig.run_until(START + 20 * SECOND)
    assert not cut(rig).any()
    with serving(rig.workspace) as site:
        assert site.with_token("operator").post("/api/v1/results", data=activation_csv(rig.bid)).ok
    rig.step_s = 1
    rig.run_until(rig.now + 2 * SECOND)
    assert follows_its_call(rig)


def test_a_stop_releases_the_fleet_a_few_at_a_time_survives_a_restart_and_lowers_the_bids(rig):
    in_mid_activation(rig)
    rig.run_until(START + 4 * MINUTE + 10 * SECOND)
    held = [cut(rig).sum()]
    stop_fleet(rig.workspace, Act("an operator", stopped_at(rig.now), "a test"))
    rig.run_until(rig.now + LEASE_S * SECOND, lambda: held.append(cut(rig).sum()))
    assert held[-1] == 0
    assert -np.diff(held).min() <= held[0] / 4
    assert max(rows(rig.workspace, Snapshot), key=lambda snapshot: snapshot.measured_at).silent_share == 1

    rig.dispatchers.clear()
    rig.start_dispatcher()
    rig.run_until(rig.now + 2 * MINUTE, lambda: held.append(cut(rig).sum()))
    assert (max(held[-24:]), status_of(rig).mode, status_of(rig).stop_reason) == (0, "stopped", "a test")
    resume_fleet(rig.workspace, Act("an operator", stopped_at(rig.now)))
    rig.run_until(rig.now + 20 * SECOND)
    assert cut(rig).sum() > 10


def test_a_second_dispatcher_from_another_workspace_stands_by_until_the_first_has_gone(
    rig, mosquitto, tmp_path
):
    other = live_workspace(tmp_path / "other", mosquitto.url)
    activate(other, sent_bid(other, natural_kw(rig), UP_KW))
    first = rig.start_dispatcher()
    rig.run_until(SWITCHED_ON + MINUTE)
    rig.start_dispatcher(other)
    rig.run_until(START + MINUTE)
    assert (status_of(rig).mode, status_of(rig, other).mode, status_of(rig, other).sent) == (
        "commanding",
        "standby",
        0,
    )
    assert not cut(rig).any()
    del rig.dispatchers[first]
    rig.run_until(rig.now + MINUTE)
    assert cut(rig).sum() > 10


def test_a_second_dispatcher_in_the_same_workspace_is_refused(mosquitto, tmp_path):
    workspace = live_workspace(tmp_path, mosquitto.url)
    with workspace.exclusive("dispatching"), pytest.raises(VbflexError, match="already dispatching"):
        run_dispatcher(workspace)


def test_households_that_switch_by_hand_are_left_alone_even_after_a_restart(rig):
    devices = list(rig.fleet.devices.values())
    activate(rig.workspace, rig.bid)
    rig.start_dispatcher()
    rig.run_until(START - 2 * MINUTE)
    away = devices[:2]  # a Shelly and a Tasmota
    for device in away:
        device.switch(False, rig.now_s, "button")
    rig.run_until(START + 70 * SECOND)
    impatient = list({type(device): device for device in devices[2:] if not device.is_closed()}.values())
    assert len(impatient) == 3
    for device in impatient:
        device.switch(True, rig.now_s, "button")
    rig.run_until(rig.now + MINUTE)
    rig.dispatchers.clear()
    rig.start_dispatcher()
    seen = set()
    rig.run_until(
        START + 9 * MINUTE, lambda: seen.add(tuple(device.is_closed() for device in away + impatient))
    )
    assert seen == {(False, False, True, True, True)}
    assert (status_of(rig).overridden, follows_its_call(rig)) == (5, True)


def test_under_a_call_beyond_the_fleet_dwell_bands_and_hold_off_still_bind(mosquitto, tmp_path):
    fleet = heat_pumps(60, hold_off_min=np.repeat([0.0, 5.0], 30), noise_c_per_sqrt_min=0.0, half_band_c=0.2)
    workspace = live_workspace(tmp_path, mosquitto.url, fleet)
    with Rig(workspace, SWITCHED_ON, step_s=5, dialects=["tasmota", "gateway"]) as rig:
        appliances, held_s, cut_after_s = rig.fleet.appliances, np.zeros(60), []
        devices, was_on, since_s = appliances.devices, appliances.power_kw > 0, appliances.switched_s.copy()

        def watch():
            nonlocal was_on, since_s
            past_s[:] = (past_s + rig.step_s * cut(rig)) * (appliances.temperature_c > 24.2)
            np.maximum(held_s, past_s, out=held_s)
            cut_after_s.extend((appliances.switched_s - since_s)[was_on & cut(rig)])
            was_on, since_s = appliances.power_kw > 0, appliances.switched_s.copy()

        past_s = np.zeros(60)
        activate(workspace, sent_bid(workspace, natural_kw(rig), natural_kw(rig)))
        rig.start_dispatcher()
        rig.run_until(START + PERIOD, watch)
    assert len(cut_after_s) > 30
    assert min(cut_after_s) >= 60 * devices.min_dwell_min[0] - rig.step_s
    # The controller looks once a minute, at a probe that is read once a minute, to a tenth of a degree.
    assert held_s[:30].max() <= 120 < held_s[30:].max() <= 300 + 120


def test_messages_that_cannot_be_used_are_counted_and_stop_nothing(rig):
    in_mid_activation(rig)
    stamp, old = rig.now.isoformat(), (rig.now - 10 * MINUTE).isoformat()
    state = '{"time": "%s", "power_kw": 0}'
    for topic, payload in (
        ("vbflex/heat_pump-0003/state", "[" * 20_000),
        ("tele/heat_pump-0002/SENSOR", '{"Time": 7}'),
        ("heat_pump-0001/events/rpc", "\x00"),
        ("vbflex/heat_pump-0003/state", state % old),
        ("vbflex/stranger/state", state % stamp),
        *[("vbflex/heat_pump-0006/state", state % stamp)] * 2,
        ("vbflex/dispatcher", "{}"),
    ):
        rig.devices_side.publish(Message(topic, payload))
    rig.run_until(START + 5 * MINUTE)
    assert status_of(rig).dropped == {
        "malformed": 3,
        "stale": 1,
        "duplicated": 1,
        "unknown": 1,
        "overflow": 0,
    }
    assert follows_its_call(rig)


def test_tanks_that_a_draw_has_taken_far_below_their_band_are_held_off_for_a_call(mosquitto, tmp_path):
    fleet = generate_fleet(0, 0, 0, tanks=150)
    fleet = replace(fleet, devices=fleet.devices.assign(hold_off_min=15.0, draws_l_per_day=400.0))
    with Rig(live_workspace(tmp_path, mosquitto.url, fleet), SWITCHED_ON, step_s=5) as rig:
        appliances = rig.fleet.appliances
        rig.start_dispatcher()
        rig.run_until(START)
        devices, before_kw = appliances.devices, appliances.power_kw.sum()
        cold = appliances.temperature_c < devices.setpoint_c - devices.half_band_c
        activate(rig.workspace, sent_bid(rig.workspace, round(before_kw), round(before_kw)))
        rig.run_until(START + 6 * MINUTE)
        assert (cut(rig) & cold).sum() > 0.7 * cold.sum() > 10
        assert appliances.power_kw.sum() < 0.1 * before_kw


@pytest.fixture
def relays(mosquitto, tmp_path):
    """Sixty relays that may be held off for a whole call of 70% of their consumption."""
    fleet = heat_pumps(60, hold_off_min=20.0, control="cut")
    workspace = live_workspace(tmp_path, mosquitto.url, fleet, {"dispatch.lease_s": "600"})
    with Rig(workspace, SWITCHED_ON, step_s=5, dialects=["shelly", "tasmota"]) as rig:
        rig.bid = activate(workspace, sent_bid(workspace, natural_kw(rig), round(0.7 * natural_kw(rig))))
        rig.start_dispatcher()
        yield rig


def restart(rig):
    rig.dispatchers.clear()
    return rig.start_dispatcher()


def test_a_quick_restart_frees_no_relay_and_a_stop_then_frees_them_long_before_their_leases_end(relays):
    relays.run_until(START + 6 * MINUTE)
    held = [cut(relays).sum()]
    restart(relays)
    relays.run_until(START + 7 * MINUTE, lambda: held.append(cut(relays).sum()))
    assert min(held) >= held[0] - 3 > 30
    stop_fleet(relays.workspace, Act("an operator", stopped_at(relays.now)))
    relays.run_until(relays.now + 90 * SECOND, lambda: held.append(cut(relays).sum()))
    assert held[-1] < held[0] / 3
    assert -np.diff(held).min() <= held[0] / 4


def test_leases_that_a_dispatcher_has_forgotten_do_not_shrink_the_fleet(relays):
    relays.run_until(START + MINUTE)
    (relays.workspace.root / "cache" / "dispatcher.npz").unlink()
    restart(relays)
    relays.run_until(START + 5 * MINUTE)
    newest = max(rows(relays.workspace, Snapshot), key=lambda snapshot: snapshot.measured_at)
    assert (newest.measured_at > START, newest.available_devices, newest.silent_share > 0.3) == (
        True,
        60,
        True,
    )


def test_an_idle_shelly_that_was_switched_off_unheard_is_not_switched_on_by_a_lease(relays):
    relays.run_until(START - 3 * MINUTE)
    power_kw = relays.fleet.appliances.power_kw
    idle = [device for device in list(relays.fleet.devices.values())[::2] if not power_kw[device.i]]
    for device in idle:
        relays.fleet.appliances.block(device.i, True, relays.now_s)
    relays.run_until(START + 2 * MINUTE)
    assert len(idle) > 10
    assert np.isinf(relays.fleet.appliances.lease_ends_s[[device.i for device in idle]]).all()


def test_a_bad_probe_does_not_end_a_dwell_and_a_clock_that_is_set_back_forgets_no_override(relays):
    relays.run_until(START + 30 * SECOND)
    failing, overriding = [
        device for device in list(relays.fleet.devices.values())[1::2] if not device.is_closed()
    ][:2]
    failing.temperature_c = lambda: 85.0
    overriding.switch(True, relays.now_s, "button")
    relays.run_until(START + 170 * SECOND)
    assert not failing.is_closed()
    [dispatcher], relays.now_s = relays.dispatchers, relays.now_s - 3600
    dispatcher.tick()
    assert dispatcher.steering.leases.exempt(relays.now_s + 7000)[overriding.i]


def test_a_period_is_metered_on_the_devices_of_its_baseline_whatever_comes_and_goes(mosquitto, tmp_path):
    whole = heat_pumps(90)
    workspace = live_workspace(tmp_path, mosquitto.url, whole)
    with Rig(workspace, SWITCHED_ON, step_s=10, dialects=["gateway"]) as rig:

        def register(count):
            file = Upload("fleet.csv", fleet_csv(replace(whole, devices=whole.devices[:count])))
            register_fleet(workspace, file, rig.now)

        def drawn():
            return rig.fleet.appliances.energy_kwh(slice(60), rig.now_s).sum()

        register(60)
        rig.start_dispatcher()
        rig.run_until(START)
        before_kwh = drawn()
        rig.run_until(START + 10 * MINUTE)
        register(90)
        rig.run_until(START + PERIOD)
        real_kwh = drawn() - before_kwh
        rig.run_until(START + 23 * MINUTE)
        register(30)
        rig.run_until(START + 32 * MINUTE)
        assert metered_kwh(rig, START, START + PERIOD) == pytest.approx(real_kwh, rel=0.01)
        assert rows(workspace, MeterMinute)[-1].coverage == pytest.approx(1 / 3, abs=0.05)
