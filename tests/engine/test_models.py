"""Tanks, houses and relays in the kernel. All fleets are synthetic."""

from dataclasses import replace

import numpy as np
import pytest

from tests.engine.fleets import NEVER, experiment, first_failures
from tests.reference_models import PlainHouse, PlainTank, step_fleet
from vbflex.engine.assumptions import PRESETS
from vbflex.engine.devices import State
from vbflex.engine.models import MODELS, stored_energy_kwh
from vbflex.engine.simulator import Simulator, targets_w
from vbflex.engine.surroundings import Surroundings
from vbflex.fleet.generate import generate_fleet
from vbflex.fleet.model import model_fleet
from vbflex.fleet.snapshot import Fleet

MINUTES = 60
PLAIN = {"tank": PlainTank, "house": PlainHouse}


def devices_of(tanks=0, houses=0, fridges=0, cooling=True, **columns):
    fleet = generate_fleet(fridges, 0, 0, tanks=tanks, houses=houses, cooling=cooling)
    return model_fleet(Fleet.of(fleet.devices.assign(**columns)), PRESETS["field"], cooling, ()).devices


def in_a_known_state(devices, rng):
    """Anywhere in or near the band, with layers in order, and a shower running in some."""
    count, band_c = len(devices), devices.half_band_c
    reading_c = devices.setpoint_c + band_c * rng.uniform(-1.2, 1.1, count)
    above_c = reading_c + np.cumsum(rng.uniform(0, 1, (3, count)), axis=0)
    unseen = {f"above_{n}_c": layer_c for n, layer_c in enumerate(above_c, start=1)} | {
        "below_c": reading_c - rng.uniform(5, 30, count),
        "still_to_draw_l": rng.choice([0, 0, 3, 40, 140], count) * rng.uniform(0.5, 1, count),
        "mass_c": devices.setpoint_c + band_c * rng.uniform(-1, 1, count),
    }
    on = (rng.random(count) < 0.4) | (devices.sign * (reading_c - devices.setpoint_c) > band_c)
    return replace(devices, state=State(reading_c, 1.0 * on, 1.0 * rng.integers(0, 9, count), unseen))


def weather(minutes=MINUTES, outdoor_c=33.0, sun_w_m2=0.0, hour=12.0, mains_c=12.0):
    return Surroundings.of(
        np.array([np.full(minutes, 20.0), np.full(minutes, outdoor_c)]), sun_w_m2, hour, mains_c
    )


def left_alone(devices, around, trial=0):
    return Simulator(experiment(devices, around, trials=trial + 1)).trace(
        targets_w(np.full(around.minutes, np.nan)), trial
    )


@pytest.mark.parametrize("seed", range(12))
def test_the_kernel_does_what_the_plain_tanks_houses_and_relays_do(seed):
    rng, cooling = np.random.default_rng(seed), seed % 2 == 0
    relays = {"control": rng.choice(["full", "cut"], 60), "hold_off_min": rng.choice([0, 4, 20], 60)}
    devices = devices_of(
        30, 30, cooling=cooling, draws_l_per_day=0, noise_c_per_sqrt_min=0, cop=rng.uniform(1, 3, 60).round(2),
        **(relays if seed >= 4 else {}),
    )  # fmt: skip
    devices = in_a_known_state(devices, rng)
    outdoor_c, sun_w_m2 = (
        np.linspace(*ends, MINUTES) for ends in ((30, 37) if cooling else (9, 2), (0, 800))
    )
    hour = (23.5 + np.arange(MINUTES) / 60) % 24 + 24 * (seed % 3 == 0)
    around = weather(outdoor_c=outdoor_c, sun_w_m2=sun_w_m2, hour=hour)
    share = np.repeat(rng.choice([np.nan, 0.05, 0.3, 0.6], MINUTES // 10), 10)
    target_kw = (share * devices.rated_power_kw.sum()).round(3)
    trace = Simulator(experiment(devices, around)).trace(targets_w(target_kw))

    fleet = [PLAIN[MODELS[model].name](devices, k) for k, model in enumerate(devices.model)]
    consumed_kw = [
        step_fleet(
            fleet,
            {
                "indoor_c": 20,
                "mains_c": 12,
                "outdoor_c": outdoor_c[m],
                "sun_w_m2": sun_w_m2[m],
                "hour": hour[m],
            },
            target_kw[m],
        )
        for m in range(MINUTES)
    ]
    assert trace.consumed_kw == pytest.approx(consumed_kw, abs=0.005)
    assert trace.end.temperature_c == pytest.approx([device.reading_c for device in fleet], abs=2e-3)
    assert trace.end.unseen["above_3_c"][:30] == pytest.approx([t.layers_c[4] for t in fleet[:30]], abs=2e-3)
    assert trace.end.unseen["mass_c"][30:] == pytest.approx([house.mass_c for house in fleet[30:]], abs=2e-3)


@pytest.mark.parametrize(
    "shape", [(0.15, 0.2), (0.0, 1.0), (0.9, 0.5)], ids=["usual", "mixed", "element on top"]
)
def test_a_tank_stores_what_it_consumes_less_what_the_tap_takes(shape):
    tanks = devices_of(
        20, draws_l_per_day=0, resistance_c_per_kw=1e5, cop=2.5, setpoint_c=80.0, volume_l=400.0,
        element_height=shape[0], thermostat_share=shape[1],
    )  # fmt: skip
    tanks = in_a_known_state(tanks, np.random.default_rng(0))
    tanks.state.unseen["still_to_draw_l"][:] = 20.0
    for layer in (1, 2, 3):
        tanks.state.unseen[f"above_{layer}_c"][:] = tanks.state.temperature_c
    trace = left_alone(tanks, weather())
    tapped_kwh = 20 * 20.0 * 0.001163 * (45 - 12)
    stored_kwh = stored_energy_kwh(tanks, trace.end) - stored_energy_kwh(tanks, tanks.state)
    assert trace.consumed_kw.sum() / 60 > 1
    assert stored_kwh == pytest.approx(trace.consumed_kw.sum() / 60 - tapped_kwh / 2.5, abs=0.02)


def test_a_house_stores_what_its_pump_its_people_and_the_sun_give():
    sunny = {"sun_air_m2": 1.0, "sun_mass_m2": 2.0, "low_sun_air_m2": 0.0, "low_sun_mass_m2": 0.0}
    houses = devices_of(
        houses=20,
        cooling=False,
        resistance_c_per_kw=1e5,
        noise_c_per_sqrt_min=0,
        cop=3.0,
        gains_kw="0.2",
        **sunny,
    )
    houses = in_a_known_state(houses, np.random.default_rng(0))
    trace = left_alone(houses, weather(outdoor_c=7.0, sun_w_m2=100.0))
    stored_kwh = stored_energy_kwh(houses, trace.end) - stored_energy_kwh(houses, houses.state)
    assert trace.consumed_kw.sum() / 60 > 0.5
    assert stored_kwh == pytest.approx(trace.consumed_kw.sum() / 60 + 20 * (0.2 + 0.3) / 3, abs=0.01)


def test_draws_follow_the_hour_and_the_weekend():
    """Tanks that hold only cold water count every litre."""
    working_day, weekend = np.zeros((2, 24))
    working_day[6:9], weekend[10:13] = 1, 2
    profile = " ".join(map(str, [*working_day, *weekend]))
    tanks = devices_of(2000, setpoint_c=20.0, draws_l_per_day=90.0, draw_profile=profile)
    hour = np.arange(2 * 1440) / 60
    litres = left_alone(tanks, weather(len(hour), hour=hour)).cold_water_l.reshape(48, 60).sum(axis=1) / 2000
    usual_l = 90 / (5 / 7 + 2 * 2 / 7)
    assert [litres[:24].sum(), litres[24:].sum()] == pytest.approx([usual_l, 2 * usual_l], rel=0.05)
    assert [litres[7], litres[24 + 11]] == pytest.approx([usual_l / 3, 2 * usual_l / 3], rel=0.1)
    assert litres[[2, 11, 20, 24 + 7]].tolist() == [0, 0, 0, 0]


def test_colder_mains_take_more_heat():
    def consumed_kwh(mains_c):
        tanks = devices_of(500, resistance_c_per_kw=1e5, volume_l=300.0, draw_profile=" ".join("1" * 24))
        return left_alone(tanks, weather(3 * 1440, mains_c=mains_c)).consumed_kw[1440:].sum()

    assert consumed_kwh(8.0) / consumed_kwh(20.0) == pytest.approx((45 - 8) / (45 - 20), rel=0.05)


def test_a_cut_device_is_never_started_but_comes_back_when_the_request_ends():
    tank = devices_of(
        1, draws_l_per_day=0, control="cut", setpoint_c=55.0, half_band_c=3.0, rated_power_kw=1.5
    )

    def consumed_kw(is_on, target_kw):
        layers = dict.fromkeys(("below_c", "above_1_c", "above_2_c", "above_3_c"), np.array([54.0]))
        state = State(
            np.array([54.0]), np.array([is_on]), np.array([9.0]), layers | {"still_to_draw_l": np.zeros(1)}
        )
        simulator = Simulator(experiment(replace(tank, state=state), weather(6)))
        return simulator.trace(targets_w(np.array(target_kw))).consumed_kw.tolist()

    assert consumed_kw(0.0, [1.5] * 6) == [0] * 6
    assert consumed_kw(1.0, [0, 0, 0, 0, np.nan, np.nan]) == [0, 0, 0, 0, 1.5, 1.5]


@pytest.mark.parametrize("hold_off_min", [0, 5])
def test_a_device_is_held_off_past_its_band_for_its_minutes_and_no_longer(hold_off_min):
    fridge = devices_of(fridges=1, hold_off_min=hold_off_min, noise_c_per_sqrt_min=0)
    fridge = replace(fridge, state=State(np.array([4.5]), np.ones(1), np.array([9.0])))
    trace = Simulator(experiment(fridge, weather(8))).trace(targets_w(np.zeros(8)))
    assert trace.consumed_kw.tolist() == [0] * hold_off_min + [0.3] * (8 - hold_off_min)


def test_houses_that_are_started_from_rest_hold_their_level_while_all_are_in_their_dwell():
    houses = devices_of(houses=200, noise_c_per_sqrt_min=0)
    state = State(houses.setpoint_c, np.zeros(200), np.full(200, 60.0), {"mass_c": houses.setpoint_c})
    simulator = Simulator(experiment(replace(houses, state=state), weather(15, outdoor_c=22.0)))
    failed_at = [
        first_failures(simulator, targets_w(np.zeros(15)), range(15), kw, np.arange(1))[0]
        for kw in range(40, 60)
    ]
    assert set(failed_at) == {NEVER}


def test_threads_and_checkpoints_change_no_result_in_a_mixed_fleet_with_relays():
    devices = devices_of(
        150, 150, 150, control=np.tile(["full", "cut", "full"], 150), hold_off_min=np.tile([8, 0], 225)
    )
    case, trials = (
        experiment(devices, weather(45, sun_w_m2=500.0), trials=48, silent_share=0.02),
        np.arange(48),
    )
    idle_kw = left_alone(devices, case.surroundings).consumed_kw.mean()
    targets = targets_w(np.r_[np.full(10, np.nan), np.full(35, 0.85 * idle_kw)])

    def failures(threads, checkpoints):
        simulator = Simulator(case, threads)
        for minute in checkpoints:
            simulator.checkpoint(targets, minute, trials)
        return first_failures(simulator, targets, range(30, 45), -0.35 * idle_kw, trials).tolist()

    plain = failures(1, ())
    assert len(set(plain)) > 2
    assert failures(3, ()) == failures(1, (30,)) == failures(2, (7, 22)) == plain


def test_a_model_does_the_same_beside_another_as_alone():
    alone, mixed = (devices_of(houses=houses, fridges=70) for houses in (0, 50))
    by_group = [left_alone(devices, weather()).consumed_by_group_kw for devices in (alone, mixed)]
    assert by_group[0][0, True].tolist() == by_group[1][0, True].tolist()


def test_a_tank_whose_layers_are_drawn_goes_on_as_it_would_have_with_its_own():
    tanks, around = devices_of(4000), weather(600, hour=np.arange(600) / 60)
    end = left_alone(tanks, around).end
    seen = replace(end, minutes_since_switch=np.full(4000, np.nan), unseen={})
    own_kw, drawn_kw = (
        left_alone(replace(tanks, state=state), weather(45, hour=10.0), 1).consumed_kw.mean()
        for state in (end, seen)
    )
    assert drawn_kw == pytest.approx(own_kw, rel=0.05)
