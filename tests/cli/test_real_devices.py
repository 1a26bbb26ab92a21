"""Predicting for tanks and houses, and the files that describe them. All fleets are synthetic."""

import json
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pytest

import vbflex
from vbflex.fleet.generate import generate_fleet
from vbflex.fleet.life import lived
from vbflex.fleet.snapshot import Fleet
from vbflex.fleet.writing import fleet_csv
from vbflex.tables import Upload
from vbflex.times import MINUTE
from vbflex.weather.climate import synthetic_madrid

MEASURED = datetime(2026, 1, 14, 7, tzinfo=UTC)  # 08:00 on a Wednesday, when many shower
START = MEASURED + 30 * MINUTE


def fleet_from(text):
    return vbflex.read_fleet(Upload("fleet.csv", text.encode()))


def changed(fleet, **columns):
    return Fleet.of(fleet.devices.assign(**columns), fleet.measured_at)


def power(fleet, weather=5, **options):
    return vbflex.predict(fleet, START, weather=weather, **options).iloc[0]


@pytest.fixture(scope="module")
def tanks():
    return lived(generate_fleet(0, 0, 0, tanks=1500), synthetic_madrid(), MEASURED, 0, 0)[0]


@pytest.mark.parametrize("preset", ["field", "paper"])
@pytest.mark.parametrize("model", ["rc", "tank"])
def test_tanks_that_overshoot_are_promised_no_more_than_their_bands_hold(preset, model):
    rows = "".join(
        f"w{k},water_heater,{model},2,0.006,900,50,2,{48.1 + 3.8 * k / 499},0\n" for k in range(500)
    )
    header = (
        "device_id,kind,model,rated_power_kw,capacitance_kwh_per_c,resistance_c_per_kw,setpoint_c,half_band_c"
    )
    fleet = fleet_from(f"{header},temperature_c,is_on\n{rows}")
    assert power(fleet, lead_min=0, preset=preset).down_kw <= 500 * 0.006 * 2 / 0.25


def test_cut_devices_offer_no_down_power_and_holding_off_multiplies_the_up_power(tanks):
    full, cut, held = (power(changed(tanks, **c)) for c in ({}, {"control": "cut"}, {"hold_off_min": 15}))
    assert full.down_kw > 300
    assert cut.down_kw == 0
    assert 0 < cut.up_kw <= full.up_kw
    assert 2.5 * full.up_kw < held.up_kw < full.baseline_kw == held.baseline_kw


def test_predict_says_what_holding_off_costs_in_cold_water(cli, tanks, tmp_path):
    def predicted(minutes):
        (tmp_path / "fleet.csv").write_bytes(fleet_csv(changed(tanks, hold_off_min=minutes)))
        arguments = ("--start", START.isoformat(), "--outdoor", 5, "--json")
        return json.loads(cli("predict", tmp_path / "fleet.csv", *arguments).stdout)

    assert "cold_water" not in predicted(0)
    printed = predicted(15)
    assert 0 < printed["cold_water"]["extra_l"] < printed["cold_water"]["usual_l"]
    assert "below 40 °C" in " ".join(printed["notes"])


def test_the_measured_error_does_not_average_away(tanks):
    """A standard deviation of 1% of the rated power, whose worst trial lies two to five of them out."""
    errors = dict.fromkeys(("fit_baseline_error", "fit_lower_error", "fit_upper_error"), " ".join("1" * 30))
    large = Fleet.of(pd.concat([tanks.devices] * 4), MEASURED)
    exact, unsure, paper = (
        power(large),
        power(changed(large, **errors)),
        power(changed(large, **errors), preset="paper"),
    )
    assert unsure.baseline_kw == exact.baseline_kw
    assert 0.015 < (exact.down_kw - unsure.down_kw) / large.rated_power_kw < 0.05
    assert paper.down_kw == pytest.approx(exact.down_kw, rel=0.03)


def test_a_small_fleet_of_tanks_gets_more_trials_and_a_large_one_the_fewest(tanks):
    small = replace(tanks, devices=tanks.devices.head(100))
    assert [vbflex.predict(f, START, weather=5).attrs["trials"] for f in (small, tanks)] == [1000, 262]


@pytest.mark.parametrize(
    ("columns", "warned"),
    [("", True), (",rc,", True), (",tank,0", True), (",tank,", False)],
    ids=["no model", "rc", "a tank without draws", "a tank"],
)
def test_field_warns_of_a_water_heater_without_draws(columns, warned):
    fleet = fleet_from(f"device_id,kind{',model,draws_l_per_day' * bool(columns)}\na,water_heater{columns}\n")
    for preset, expected in (("field", warned), ("paper", False)):
        notes = " ".join(vbflex.predict(fleet, START, weather=5, preset=preset).attrs["notes"])
        assert ("no hot-water draws" in notes) == expected


def test_a_device_that_could_not_be_fitted_adds_nothing():
    fleet = fleet_from(
        "device_id,kind,fit_status,is_available\n" + "a,heat_pump,unfitted,true\nb,fridge,fitted,\n"
    )
    assert power(fleet).baseline_kw == pytest.approx((22 - 2.5) / 180, abs=0.001)
    assert "Left out 1 device (a) that could not be fitted." in fleet.warnings


def test_a_tank_of_which_only_the_volume_is_known_consumes_what_the_building_code_implies():
    fleet = fleet_from(
        "device_id,kind,model,volume_l\n" + "".join(f"{k},water_heater,tank,150\n" for k in range(300))
    )
    day = vbflex.predict(fleet, START, lead_min=720, periods=96, weather=5, preset="paper")
    draws_kwh, loss_kwh = 100 * 0.001163 * (45 - 8), 24 * 0.0014 * 1.5 ** (2 / 3) * (51 - 22)
    assert day.baseline_kw.sum() / 4 / 300 == pytest.approx(draws_kwh + loss_kwh, rel=0.08)


def test_a_model_or_control_column_about_something_else_is_ignored_as_before():
    fleet = fleet_from("device_id,kind,model,volume,control\na,water_heater,Tank80,big,wifi\n")
    pd.testing.assert_frame_equal(fleet.devices, fleet_from("device_id,kind\na,water_heater\n").devices)
    assert "all devices are taken to start on command" in fleet.warnings[0]
    assert fleet.warnings[1] == "Ignored the columns 'model', 'volume', 'control'."


def test_a_tanks_columns_on_a_row_without_that_model_are_named():
    fleet = fleet_from("device_id,kind,model,volume_l\na,water_heater,,30\nb,water_heater,tank,80\n")
    assert fleet.warnings == ("Ignored the tank's columns for 1 device (a) whose model is not tank.",)


@pytest.mark.parametrize("lost", [["is_on"], ["is_on", "temperature_c"]])
def test_tanks_of_unknown_state_consume_what_measured_ones_do(tanks, lost):
    unknown = changed(tanks, minutes_since_switch=np.nan, **dict.fromkeys(lost, np.nan))
    assert power(unknown).baseline_kw == pytest.approx(power(tanks).baseline_kw, rel=0.1)


def test_one_large_idle_tank_does_not_loosen_the_guarantee(tanks):
    def up_kw(rated_kw):
        idle = tanks.devices.head(1).assign(
            rated_power_kw=rated_kw, volume_l=5000, control="cut", is_on=0, setpoint_c=30
        )
        return power(Fleet.of(pd.concat([tanks.devices, idle]), MEASURED)).up_kw

    assert up_kw(90) == pytest.approx(up_kw(1.5), rel=0.15)


@pytest.mark.parametrize(
    ("header", "row", "message"),
    [
        ("model", "fridge,tank", "model is tank, which only a water_heater can have"),
        ("model", "water_heater,tnak", "Did you mean 'tank'?"),
        ("control", "water_heater,cutt", "Did you mean 'cut'?"),
        ("hold_off_min", "water_heater,900", "If that is seconds, write 15"),
        ("model,volume_l", "water_heater,tank,0.1", "If that is cubic metres, write 100"),
        ("model,draw_profile", "water_heater,tank,1 2 3", "draw_profile must be 24 or 48 numbers"),
        ("model,draw_sizes", "water_heater,tank,0 0 0 0", "draw_sizes is all zeros"),
        ("model,gains_kw", "heat_pump,house,much", "gains_kw must be 1 or 24 or 48 numbers"),
    ],
)
def test_a_bad_cell_of_a_model_is_refused_with_its_cause(header, row, message):
    with pytest.raises(vbflex.InputError, match="line 2") as refusal:
        fleet_from(f"device_id,kind,{header}\na,{row}\n")
    assert message in str(refusal.value)


def test_a_tank_that_a_bath_has_left_cold_is_still_bid():
    fleet = fleet_from("device_id,kind,model,temperature_c\na,water_heater,tank,12\nb,water_heater,tank,54\n")
    assert fleet.devices.is_available.all()


@pytest.fixture(scope="module")
def draughty(tmp_path_factory):
    """Houses, and their last day if each had lost 0.5 kW more than its model says."""
    folder, modelled = tmp_path_factory.mktemp("draughty"), generate_fleet(0, 0, 0, houses=200)
    real, telemetry = lived(
        changed(modelled, gains_kw="-0.2"), synthetic_madrid(), MEASURED + 60 * MINUTE, 1, 0
    )
    now = telemetry[telemetry.time == MEASURED].set_index("device_id").loc[real.devices.device_id]
    snapshot = changed(
        real, gains_kw="0.3", temperature_c=now.temperature_c.values, is_on=1.0 * (now.power_kw.values > 0)
    )
    period = telemetry[telemetry.time.between(START, START + 14 * MINUTE)]
    return folder, replace(snapshot, measured_at=MEASURED), telemetry, period.power_kw.sum() / 15


def with_recent(draughty, rows):
    folder, snapshot, telemetry, _ = draughty
    telemetry[rows(telemetry.time)].to_parquet(folder / "recent.parquet")
    return vbflex.predict(snapshot, START, weather=synthetic_madrid(), recent=folder / "recent.parquet")


def test_recent_telemetry_shows_what_a_house_loses_beyond_its_model(draughty):
    _, snapshot, _, real_kw = draughty
    assert power(snapshot, synthetic_madrid()).baseline_kw < 0.92 * real_kw
    assert with_recent(draughty, lambda time: time <= MEASURED).baseline_kw[0] == pytest.approx(
        real_kw, rel=0.04
    )


def test_telemetry_from_after_the_snapshot_is_not_used(draughty):
    past, all_of_it = (with_recent(draughty, rows) for rows in (lambda t: t <= MEASURED, lambda t: t.notna()))
    pd.testing.assert_frame_equal(past, all_of_it)


def test_telemetry_that_ends_long_before_the_snapshot_is_named(draughty):
    notes = with_recent(draughty, lambda time: time <= MEASURED - 180 * MINUTE).attrs["notes"]
    assert "What no sensor sees is drawn for 200 devices" in " ".join(notes)


def test_a_generated_fleet_is_in_the_state_in_which_its_telemetry_ends(cli, tmp_path):
    files = ("--telemetry", tmp_path / "t.csv", "--out", tmp_path / "f.csv")
    done = cli(
        "fleet", "generate", "--tanks", 20, "--houses", 20, "--at", MEASURED.isoformat(), "--days", 1, *files
    )
    assert done.returncode == 0
    fleet, telemetry = vbflex.read_fleet(tmp_path / "f.csv"), pd.read_csv(tmp_path / "t.csv")
    last = telemetry.groupby("device_id").last().loc[fleet.devices.device_id]
    assert (fleet.synthetic, fleet.measured_at, fleet.warnings, len(telemetry)) == (
        True,
        MEASURED,
        (),
        40 * 1441,
    )
    assert telemetry.synthetic.all()
    assert fleet.devices.temperature_c.tolist() == pytest.approx(last.temperature_c.tolist())
    assert np.array_equal(fleet.devices.is_on, last.power_kw > 0)
    assert set(fleet.devices.volume_l.dropna()) == {80, 100, 150}


def test_more_telemetry_than_could_be_read_back_is_refused_before_anything_is_written(cli, tmp_path):
    done = cli(
        "fleet",
        "generate",
        "--tanks",
        5000,
        "--telemetry",
        tmp_path / "t.parquet",
        "--out",
        tmp_path / "f.csv",
    )
    assert done.returncode == 2
    assert "Ask for fewer devices or days" in done.stderr
    assert not list(tmp_path.iterdir())
