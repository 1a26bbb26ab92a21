"""`vbflex.Controller`, on hand-made readings and against the kernel's own trial."""

from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pytest

import vbflex
from vbflex.engine.assumptions import PRESETS
from vbflex.engine.simulator import Experiment, Simulator, targets_w
from vbflex.fleet.generate import generate_fleet
from vbflex.fleet.habits import surroundings_at
from vbflex.fleet.model import model_fleet
from vbflex.fleet.snapshot import Fleet
from vbflex.times import MINUTE

NOW = datetime(2026, 7, 19, 16, tzinfo=UTC)


def heaters(count=4, **columns):
    """The paper's: 4.5 kW, and a band from 45.5 to 51.5 °C."""
    return Fleet.of(pd.DataFrame({"device_id": list("abcdefgh"[:count]), "kind": "water_heater", **columns}))


def step(controller, minute, temperatures_c, on, target_kw, **columns):
    ids = list("abcdefgh"[: len(temperatures_c)])
    readings = {"device_id": ids, "temperature_c": temperatures_c, "is_on": [name in on for name in ids]}
    commands = controller.step(
        NOW + minute * MINUTE, pd.DataFrame(readings | {"ambient_c": 22.0} | columns), target_kw
    )
    assert list(commands.columns) == ["device_id", "is_on"]
    return dict(zip(commands["device_id"], commands["is_on"], strict=True))


@pytest.mark.parametrize("control", ["full", "cut"])
def test_it_switches_the_same_devices_as_a_trial_of_the_kernel(control):
    rng, fleet = np.random.default_rng(0), generate_fleet(100, 100, 100, spread=0.2)
    place = rng.uniform(-1, 1, 300) * fleet.parameter("half_band_c", True)
    state = {
        "temperature_c": fleet.parameter("setpoint_c", True) + place,
        "is_on": 1.0 * (rng.random(300) < 0.4),
    }
    fleet = Fleet.of(fleet.devices.assign(**state, noise_c_per_sqrt_min=0.0, control=control))
    model, targets_kw = model_fleet(fleet, PRESETS["field"], True, ()), [260.0] * 6 + [420.0] * 6
    around = surroundings_at(NOW.timestamp() + 60.0 * np.arange(12), np.array([[22.0] * 12, [34.0] * 12]))
    simulator, controller = (
        Simulator(Experiment(model.devices, around, 1, PRESETS["field"], (0,))),
        vbflex.Controller(fleet),
    )
    now, commanded = fleet.devices, 0
    for minute, target_kw in enumerate(targets_kw):
        readings = now[["device_id", "temperature_c", "is_on"]].assign(ambient_c=np.repeat([22, 22, 34], 100))
        commands = controller.step(NOW + minute * MINUTE, readings, target_kw).set_index("device_id")["is_on"]
        after = model.later(simulator.trace(targets_w(np.array(targets_kw[: minute + 1]))).end, NOW).devices
        changed = after[after["is_on"] != now["is_on"]].set_index("device_id")["is_on"] == 1
        if control == "full":
            assert commands.to_dict() == changed.to_dict()
        else:  # a thermostat needs no command
            assert set(commands.index[~commands]) <= set(changed.index[~changed])
            assert set(changed.index[~changed]) - set(commands.index) <= satisfied(now, fleet)
        now, commanded = after, commanded + len(commands)
    assert commanded > 50


def satisfied(devices, fleet):
    need_c = (devices["temperature_c"] - fleet.parameter("setpoint_c", True)) * np.where(
        fleet.cools(True), 1, -1
    )
    return set(devices["device_id"][need_c <= -0.999 * fleet.parameter("half_band_c", True)])


def test_it_starts_the_coldest_and_leaves_them_alone_through_their_dwell():
    controller = vbflex.Controller(heaters())
    assert step(controller, 0, [50, 46, 48, 47], "", 9) == {"b": True, "d": True}
    assert step(controller, 1, [50, 46, 48, 47], "bd", 0) == {}
    assert step(controller, 2.5, [50, 46, 48, 47], "bd", 0) == {}
    assert step(controller, 3, [50, 46, 48, 47], "bd", 4.5) == {"d": False}


def test_the_band_outweighs_the_target_and_the_dwell():
    controller = vbflex.Controller(heaters(2))
    assert step(controller, 0, [45.4, 51.6], "b", 0) == {"a": True, "b": False}
    assert step(controller, 1, [51.6, 45.4], "a", 9) == {"a": False, "b": True}


def test_it_goes_by_metered_power_and_not_by_the_nameplate_or_the_reported_state():
    controller = vbflex.Controller(heaters())
    assert step(controller, 0, [47, 48, 49, 50], "abc", 9) == {"c": False}
    assert step(vbflex.Controller(heaters()), 0, [47, 48, 49, 50], "abc", 9, power_kw=[3, 3, 3, 0]) == {}
    assert step(vbflex.Controller(heaters()), 0, [47, 48, 49, 50], "abc", 9, power_kw=[4.5, 4.5, 0, 0]) == {}


def test_a_silent_device_goes_on_consuming_and_gets_no_command():
    controller = vbflex.Controller(heaters(3))
    assert step(controller, 0, [48, 48, 46], "ac", 9) == {}
    assert step(controller, 1, [48, 48], "a", 9) == {}
    assert step(controller, 2, [48, 48], "a", 0) == {"a": False}
    assert step(controller, 3, [48, 48, 85], "c", 0) == {}


def test_a_cut_device_is_never_started_and_its_relay_closes_when_its_hold_off_is_used_up():
    controller = vbflex.Controller(heaters(2, control="cut", hold_off_min=3.0))
    assert step(controller, 0, [46, 47], "a", 9) == {}
    assert step(controller, 1, [46, 45.6], "a", 0) == {"a": False}
    assert step(controller, 2, [46, 45.4], "", 0) == {"b": False}
    assert [step(controller, minute, [46, 45], "", 0) for minute in (3, 4, 5)] == [{}, {}, {"b": True}]
    assert step(controller, 6, [46, 45.2], "b", None) == {"a": True}


def test_a_relay_is_closed_across_a_change_of_season_and_again_if_it_missed_that():
    controller, midnight = (
        vbflex.Controller(heaters(1, control="cut")),
        73 * 1440 + 360,
    )  # 1 October in Madrid
    assert step(controller, midnight - 2, [47], "a", 0) == {"a": False}
    assert [step(controller, midnight + k, [47], "", None) for k in (0, 1, 2)] == [{}, {"a": True}, {}]
    assert [step(controller, midnight + k, [45], "", None) for k in (3, 4)] == [{"a": True}] * 2
    assert step(controller, midnight + 5, [45], "a", None) == {}


def test_a_wrong_ambient_never_keeps_a_device_off_past_its_band():
    pumps = Fleet.of(heaters(2).devices.assign(kind="heat_pump", mode="cool"))
    assert step(vbflex.Controller(pumps), 0, [25, 24], "b", 11.2, ambient_c=10.0) == {"a": True}


def test_it_learns_what_its_commands_fall_short_by():
    """A tenth of the devices go back to what they were doing, which only the readings show."""
    fleet = generate_fleet(0, 600, 0)
    controller, rng = (
        vbflex.Controller(replace(fleet, devices=fleet.devices.assign(min_dwell_min=1.0))),
        np.random.default_rng(1),
    )
    on, consumed_kw = pd.Series(False, fleet.devices["device_id"]), []
    for minute in range(15):
        readings = pd.DataFrame({"temperature_c": 48.5, "is_on": on, "ambient_c": 22.0}).reset_index()
        commands = controller.step(NOW + minute * MINUTE, readings, 900)
        on[commands["device_id"]] = commands["is_on"].to_numpy()
        on &= rng.random(600) > 0.1
        consumed_kw.append(4.5 * on.sum())
    assert consumed_kw[0] < 850
    assert np.mean(consumed_kw[7:]) == pytest.approx(900, abs=25)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"now": NOW - MINUTE}, "before the last step"),
        ({"target_kw": float("nan")}, "`target_kw` is nan"),
        ({"readings": {"device_id": ["a"]}}, "is a dict"),
        ({"readings": pd.DataFrame({"device_id": ["a"], "is_on": [1]})}, "lacks temperature_c and ambient_c"),
        ({"readings": pd.DataFrame(columns=["is_on", "is_on"])}, "two columns named is_on"),
        ({"device_id": ["a", "a"]}, "'a' twice"),
        ({"device_id": ["x", "y"]}, "No device_id in `readings` is the fleet's"),
        ({"is_on": ["on", "off"]}, "is_on 'on'"),
        ({"power_kw": [4500, 0]}, "If that is watts"),
    ],
)
def test_a_wrong_argument_names_its_cause_and_changes_nothing(change, cause):
    controller = vbflex.Controller(heaters(2))
    step(controller, 0, [47, 48], "a", 4.5)
    columns = {"device_id": ["a", "b"], "temperature_c": 48.0, "is_on": [True, False], "ambient_c": 22.0}
    readings = pd.DataFrame(
        columns | {name: value for name, value in change.items() if isinstance(value, list)}
    )
    arguments = {"now": NOW + 9 * MINUTE, "readings": readings, "target_kw": 9}
    with pytest.raises(vbflex.InputError, match=cause):
        controller.step(**arguments | {name: value for name, value in change.items() if name in arguments})
    assert step(controller, 1, [47, 48], "a", 9) == {"b": True}
