"""Fitting tanks and houses: synthetic ones of known parameters, and those of two independent simulators."""

import json
from datetime import UTC, datetime
from functools import cache

import numpy as np
import pandas as pd
import pytest

import vbflex
from tests.fleet.calibration.synthetic import upload
from vbflex.fleet.calibration.fitting import calibrate
from vbflex.fleet.generate import generate_fleet
from vbflex.fleet.life import lived
from vbflex.fleet.snapshot import Fleet
from vbflex.tables import Upload
from vbflex.weather.climate import synthetic_madrid

END = datetime(2026, 1, 19, tzinfo=UTC)
NAMEPLATE = ["device_id", "kind", "cop"]


@cache
def houses(days=4):
    fleet, telemetry = lived(generate_fleet(0, 0, 0, houses=12), synthetic_madrid(), END, days, 0)
    return fleet.devices, telemetry.astype({"device_id": str})


def fit(telemetry, fleet):
    calibration = calibrate(Upload("telemetry.parquet", telemetry.to_parquet()), upload(fleet))
    return calibration, calibration.fleet.devices.join(calibration.record)


def test_houses_get_their_envelope_air_mass_and_band():
    truth, telemetry = houses()
    calibration, fitted = fit(telemetry, truth[NAMEPLATE])
    assert set(zip(fitted.model, fitted["mode"], fitted.fit_status, strict=True)) == {
        ("house", "heat", "fitted")
    }
    ratios = fitted.select_dtypes("number") / truth.select_dtypes("number")
    assert ratios.resistance_c_per_kw.median() == pytest.approx(1, abs=0.2)
    assert ratios.mass_coupling_kw_per_c.median() == pytest.approx(1, abs=0.1)
    assert 1 / 1.5 < ratios.mass_kwh_per_c.median() < 1.5  # the step between the time constants tried
    for name in ("setpoint_c", "half_band_c"):
        assert fitted[name].to_numpy() == pytest.approx(truth[name], abs=0.06)
    assert calibration.validations["heat_pump", "house"].more_days >= 10
    assert calibration.fleet.synthetic


def test_a_house_with_little_telemetry_borrows_from_the_others():
    truth, telemetry = houses()
    late = (telemetry.device_id != "house-0001") | (telemetry.time > END - pd.Timedelta(hours=15))
    calibration, fitted = fit(telemetry[late], truth[NAMEPLATE])
    assert (fitted.fit_status[0], fitted.model[0], calibration.fits[0].borrowed) == ("fitted", "house", True)
    assert fitted.mass_coupling_kw_per_c[0] == pytest.approx(truth.mass_coupling_kw_per_c[0], rel=0.25)


def test_an_inverter_is_named_and_never_bid():
    truth, telemetry = houses(2)
    minute = np.arange(len(telemetry))
    modulated_kw = telemetry.power_kw.mask(telemetry.device_id == "house-0002", 1 + 0.6 * np.sin(minute / 50))
    calibration, fitted = fit(telemetry.assign(power_kw=modulated_kw), truth[NAMEPLATE])
    assert fitted.fit_problem.fillna("").tolist() == ["", "modulates"] + [""] * 10
    assert "as an inverter's does" in " ".join(calibration.warnings)
    available = vbflex.read_fleet(Upload("fitted.csv", calibration.csv())).devices.is_available
    assert available.tolist() == [True, False] + [True] * 10


def test_an_inverter_that_idles_at_its_least_power_is_named_too():
    truth, telemetry = houses(2)
    extra_kw = 0.4 * np.sin(np.arange(len(telemetry)) / 200).clip(min=0) ** 12
    idling = telemetry.assign(power_kw=(0.55 + extra_kw) * (telemetry.power_kw > 0))
    assert set(fit(idling, truth[NAMEPLATE].assign(rated_power_kw=2))[1].fit_problem) == {"modulates"}


def test_houses_read_hourly_are_not_bid_on_their_kinds_capacitance():
    truth, telemetry = houses()
    assert set(fit(telemetry[telemetry.time.dt.minute == 0], truth[NAMEPLATE])[1].fit_status) == {"unfitted"}


def test_a_weather_file_of_another_site_is_refused():
    truth, telemetry = houses(2)
    with pytest.raises(
        vbflex.InputError, match="has the sites bilbao, and the fleet has heat pumps in sevilla"
    ):
        calibrate(
            upload(telemetry.head(99)),
            upload(truth[NAMEPLATE].assign(site="Sevilla")),
            weather={"Bilbao": synthetic_madrid()},
        )


@cache
def tanks():
    fleet, telemetry = lived(generate_fleet(0, 0, 0, tanks=6), synthetic_madrid(), END, 2, 0)
    return fleet.devices[["device_id", "kind", "volume_l"]], telemetry


def test_tanks_read_hourly_are_not_fitted_without_their_draws():
    nameplates, telemetry = tanks()
    assert set(fit(telemetry[telemetry.time.dt.minute == 0], nameplates)[1].fit_status) == {"unfitted"}


def test_whole_degrees_and_a_row_with_a_wrong_year_leave_tanks_stratified():
    nameplates, telemetry = tanks()
    stray = telemetry.head(1).assign(time=END + pd.Timedelta(days=365))
    _, fitted = fit(pd.concat([telemetry, stray]).round({"temperature_c": 0}), nameplates)
    assert (fitted.fit_status == "fitted").all()
    assert (fitted.thermostat_share < 0.5).all()


def test_the_command_takes_weather_from_a_file_and_writes_its_report(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    truth, telemetry = houses()
    hourly = telemetry[(telemetry.device_id == "house-0001") & (telemetry.time.dt.minute == 0)]
    hourly[["time", "ambient_c", "ghi_w_m2"]].rename(columns={"ambient_c": "temp_air_c"}).to_csv(
        "w.csv", index=False
    )
    telemetry.drop(columns=["ambient_c", "ghi_w_m2"]).to_parquet("t.parquet")
    truth[NAMEPLATE].to_csv("fleet.csv", index=False)
    command = ("fleet", "calibrate", "t.parquet", "--fleet", "fleet.csv", "--json")
    assert json.loads(cli(*command).stdout)["unfitted"] == 12
    printed = json.loads(cli(*command, "--weather", "w.csv").stdout)
    assert (printed["models"], printed["report"]) == ({"house": 12}, "fleet-fitted.html")
    assert 0 < printed["held_out"][0]["baseline_error"] < 0.15
    page = (tmp_path / "fleet-fitted.html").read_text()
    assert "Chart: Heat pumps (house): predicted and measured" in page
    assert f"About {printed['held_out'][0]['more_days']} more would help" in page


def test_a_fleet_that_changes_from_day_to_day_gets_a_larger_error():
    truth, steady = houses()
    spells = [
        lived(
            Fleet.of(truth.assign(gains_kw=gains)), synthetic_madrid(), END - pd.Timedelta(days=day), 1, day
        )[1][:-1]
        for day, gains in enumerate(("0.1", "0.5", "0.2", "0.6"))
    ]
    moody = pd.concat(spells).drop_duplicates(["device_id", "time"])
    calm, wild = (
        fit(t, truth[NAMEPLATE])[0].validations["heat_pump", "house"].error for t in (steady, moody)
    )
    day_ahead = 2
    assert wild[0, day_ahead].mean() > 2 * calm[0, day_ahead].mean()


def test_tanks_get_the_height_of_their_elements_and_their_litres():
    generated = generate_fleet(0, 0, 0, tanks=30).devices.assign(element_height=0.45, volume_l=200.0)
    fleet, telemetry = lived(Fleet.of(generated), synthetic_madrid(), END, 5, 0)
    truth, (_, fitted) = fleet.devices, fit(telemetry, fleet.devices[["device_id", "kind", "volume_l"]])
    assert (fitted.model == "tank").all()
    assert fitted.element_height[0] == pytest.approx(0.45, abs=0.07)
    assert fitted.draws_l_per_day.sum() == pytest.approx(truth.draws_l_per_day.sum(), rel=0.2)
    assert fitted.rated_power_kw.to_numpy() == pytest.approx(truth.rated_power_kw)
    a_minutes_rise_c = 2 / 60 / (110 * 0.001163)
    assert (fitted.setpoint_c + fitted.half_band_c).to_numpy() == pytest.approx(
        truth.setpoint_c + truth.half_band_c, abs=a_minutes_rise_c
    )


@pytest.mark.parametrize(("plant", "first_day", "every"), [("tanks", 0, 12), ("winter", 9, 12)])
@pytest.mark.long
def test_bids_hold_on_an_independent_simulator(reference_data, tmp_path, plant, first_day, every):
    """A few of the periods that docs/evidence.md scores. `truth.csv` has the levels that the plant could hold."""
    folder = reference_data / "plants" / plant
    telemetry, later = (pd.read_parquet(folder / f"{name}.parquet") for name in ("telemetry", "later"))
    telemetry = telemetry[telemetry.time >= telemetry.time.min() + pd.Timedelta(days=first_day)]
    calibration = calibrate(Upload("telemetry.parquet", telemetry.to_parquet()), folder / "fleet.csv")
    fitted = vbflex.read_fleet(Upload("fitted.csv", calibration.csv())).without_state().devices
    assert fitted.is_available.all()
    snapshots, truth = (
        pd.read_parquet(folder / "snapshots.parquet"),
        pd.read_csv(folder / "truth.csv")[5::every],
    )
    bids = []
    for start in truth.start:
        state = snapshots[snapshots.start == start].drop(columns="start")
        now = pd.Timestamp(state.pop("measured_at").iloc[0])
        fleet = Fleet.of(fitted.drop(columns=state.columns[2:]).merge(state), now.to_pydatetime())
        inputs = {"weather": 20}
        if plant != "tanks":
            later[later.time.between(now - pd.Timedelta(hours=3), now)].to_parquet(
                tmp_path / "recent.parquet"
            )
            inputs = {
                "weather": vbflex.read_weather(
                    reference_data / "weather" / "tmy_40.417_-3.704_2005_2014.csv"
                ),
                "observed": vbflex.read_weather(folder / "observed.csv"),
                "recent": tmp_path / "recent.parquet",
            }
        bids.append(vbflex.predict(fleet, start, **inputs))
    bids = pd.concat(bids).set_axis(truth.index)
    assert (bids.baseline_kw - truth.real_kw).abs().sum() < 0.15 * truth.real_kw.sum()
    assert (bids.baseline_kw - bids.up_kw >= truth.lowest_kw)[bids.up_kw > 0].all()
    assert (bids.baseline_kw + bids.down_kw <= truth.highest_kw).all()
    assert bids.up_kw.sum() > 0
    assert bids.down_kw.sum() > 0.5 * (truth.highest_kw - truth.real_kw).sum()
