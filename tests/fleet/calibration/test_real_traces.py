"""Two traces of real devices: a heat-pump water heater in a laboratory, and a home's thermostat."""

import pandas as pd
import pytest

from tests.fleet.calibration.synthetic import upload
from vbflex.fleet.calibration.fitting import calibrate

TANK, THERMOSTAT = "hpwh_RE2H50_UEF67_1min.csv", "ecobee_cooling_5min_2016-07.csv"


def tank_telemetry(reference_data):
    """The tank's temperature is the mean of its six sensors."""
    raw = pd.read_csv(reference_data / "devices" / TANK)
    return pd.DataFrame(
        {
            "time": pd.Timestamp("2026-01-12", tz="UTC") + pd.to_timedelta(raw["Time(min)"], "min"),
            "device_id": "tank",
            "temperature_c": raw.filter(like="TankT").mean(axis=1),
            "power_w": raw["PowerIn(W)"],
            "ambient_c": raw["AmbientT(C)"],
        }
    )


def thermostat_telemetry(reference_data):
    raw = pd.read_csv(reference_data / "devices" / THERMOSTAT, skiprows=5, index_col=False).dropna(
        subset="Date"
    )
    return pd.DataFrame(
        {
            "time": pd.to_datetime(raw["Date"] + " " + raw["Time"], format="%m/%d/%Y %H:%M:%S"),
            "device_id": "home",
            "temperature_f": raw["Current Temp (F)"],
            "power_kw": 3.0 * raw["Cool Stage 1 (sec)"] / 300,
            "ambient_f": raw["Outdoor Temp (F)"],
        }
    )


def fitted(telemetry, **device):
    calibration = calibrate(upload(telemetry), upload(pd.DataFrame([device])))
    return calibration.fleet.devices.join(calibration.record).iloc[0], " ".join(calibration.warnings)


def test_the_real_tank_has_the_time_constant_of_its_standby_decay(reference_data):
    telemetry = tank_telemetry(reference_data)
    tank, warnings = fitted(telemetry, device_id="tank", kind="water_heater", rated_power_kw=0.4, cop=3.5)
    assert (tank.fit_status, tank.model) == ("fitted", "tank")
    assert tank.resistance_c_per_kw * tank.capacitance_kwh_per_c == pytest.approx(98, rel=0.1)
    assert 0.11 < tank.capacitance_kwh_per_c < 0.44  # 50 gallons hold 0.22 kWh/°C, and the cop is a guess
    assert tank.setpoint_c + tank.half_band_c == pytest.approx(52, abs=0.5)
    gallons = pd.read_csv(reference_data / "devices" / TANK)["FlowRate(gal/min)"].sum()
    assert 0.5 < tank.draws_l_per_day / (3.785 * gallons) < 1.5  # litres scale with that guess too
    assert "Could not measure the error of 1 device" in warnings


@pytest.mark.parametrize("mode", ["", "cool"])
def test_the_real_house_which_cools_only_when_it_is_colder_outside_cannot_be_fitted(reference_data, mode):
    telemetry = thermostat_telemetry(reference_data)
    home, warnings = fitted(telemetry, device_id="home", kind="heat_pump", mode=mode, rated_power_kw=3.0)
    assert home.fit_status == "unfitted"
    assert home[["resistance_c_per_kw", "capacitance_kwh_per_c", "setpoint_c"]].isna().all()
    assert "Could not fit 1 device (home)" in warnings


@pytest.mark.parametrize("name", [TANK, THERMOSTAT])
def test_the_real_files_as_they_come_are_refused_for_the_columns_they_lack(
    reference_data, cli, tmp_path, name
):
    (tmp_path / "fleet.csv").write_text("device_id,kind\na,water_heater\n")
    done = cli("fleet", "calibrate", reference_data / "devices" / name, "--fleet", tmp_path / "fleet.csv")
    assert done.returncode == 2
    assert "there is no column device_id" in done.stderr
    assert not (tmp_path / "fleet-fitted.csv").exists()
