"""`vbflex fleet calibrate`: its files, its report and its refusals. The telemetry is synthetic."""

import json
import os
import subprocess
import sys
from datetime import UTC, datetime

import pandas as pd
import pytest

from tests.fleet.calibration.synthetic import known, simulate, true_fleet
from vbflex.fleet.reading import read_fleet

TRUTH = true_fleet("summer", 5, 1, 1, 1)


@pytest.fixture(scope="module")
def telemetry():
    return simulate(TRUTH, "summer", 5).telemetry(2).astype({"time": str, "device_id": str})


@pytest.fixture
def calibrate(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(telemetry, *options, fleet=None):
        telemetry.to_csv("telemetry.csv", index=False)
        (known(TRUTH) if fleet is None else fleet).to_csv("fleet.csv", index=False)
        return cli("fleet", "calibrate", "telemetry.csv", "--fleet", "fleet.csv", *options)

    return run


def test_the_fitted_file_lies_beside_the_fleet_and_reads_back_without_warnings(calibrate, telemetry):
    done = calibrate(telemetry)
    assert done.returncode == 0
    assert "Wrote fleet-fitted.csv" in done.stdout
    assert "η (cop) was assumed" in done.stdout
    fleet = read_fleet("fleet-fitted.csv")
    assert fleet.warnings == ()
    assert fleet.devices.setpoint_c.to_numpy() == pytest.approx(TRUTH.setpoint_c, abs=0.1)


def test_json_counts_the_devices_and_names_those_in_only_one_of_the_files(calibrate, telemetry):
    done = calibrate(telemetry.replace({"fridge-0": "stranger"}), "--json", "--out", "new/fit.csv")
    report = json.loads(done.stdout)
    assert [report[key] for key in ("devices", "fitted", "unfitted", "out")] == [3, 2, 1, "new/fit.csv"]
    assert report["kinds"]["fridge"]["quality"] is None
    warnings = " ".join(report["warnings"])
    assert "1 device not in the fleet ('stranger')" in warnings
    assert "Could not fit 1 device (fridge-0): the telemetry has no usable row" in warnings


def test_ids_sites_and_state_stay_as_given_even_outside_the_kinds_usual_band(calibrate, telemetry):
    fleet = known(TRUTH).assign(
        device_id=["007", "a,b", "ñ"],
        site=["Madrid", None, "Sevilla; sur"],
        temperature_c=[-18.0, None, 24.1],
        is_on=[True, False, True],
        minutes_since_switch=[3.0, 40.0, None],
        is_available=[True, False, True],
        measured_at=["2026-07-19T16:00:00+00:00", None, "2026-07-19T15:00:00+00:00"],
    )
    assert calibrate(telemetry.replace({"heat_pump-0": "ñ"}), fleet=fleet).returncode == 0
    given, written = (
        pd.read_csv(name, dtype={"device_id": str}) for name in ("fleet.csv", "fleet-fitted.csv")
    )
    pd.testing.assert_frame_equal(written[given.columns], given)


def test_a_summer_fit_holds_the_heat_pump_in_cooling_and_says_so_in_winter(calibrate, telemetry, cli):
    assert "Set the mode to cool for 1 device (heat_pump-0)" in calibrate(telemetry).stderr
    cli("fleet", "calibrate", "telemetry.csv", "--fleet", "fleet-fitted.csv", "--out", "again.csv")
    for name in ("fleet-fitted.csv", "again.csv"):
        summer, winter = (read_fleet(name, now=datetime(2027, month, 5, tzinfo=UTC)) for month in (7, 1))
        assert summer.warnings == ()
        assert "holds only for cooling" in winter.warnings[0]
        assert winter.cools(cooling_season=False)[2]


def test_a_spanish_export_in_other_units_gives_the_same_file(calibrate, telemetry, cli, tmp_path):
    calibrate(telemetry)
    local = pd.to_datetime(telemetry.time).dt.tz_convert("Europe/Madrid")
    spanish = pd.DataFrame(
        {
            "Dispositivo": telemetry.device_id,
            "Fecha y hora": local.dt.strftime("%d/%m/%Y %H:%M"),
            "Temperatura (°F)": (telemetry.temperature_c * 1.8 + 32).round(2),
            "Encendido": telemetry.is_on.map({0: "no", 1: "sí"}),
            "Temperatura ambiente": telemetry.ambient_c,
        }
    )
    spanish[::-1].to_csv("es.csv", sep=";", decimal=",", encoding="cp1252", index=False)
    cli("fleet", "calibrate", "es.csv", "--fleet", "fleet.csv", "--out", "es-fit.csv")
    pd.testing.assert_frame_equal(pd.read_csv("es-fit.csv"), pd.read_csv("fleet-fitted.csv"), rtol=1e-3)


def test_the_report_prints_on_a_terminal_that_knows_only_ascii(calibrate, telemetry):
    command = [sys.executable, "-m", *calibrate(telemetry).args]
    done = subprocess.run(command, env=os.environ | {"PYTHONIOENCODING": "ascii"}, capture_output=True)
    assert done.returncode == 0
    assert b"Wrote fleet-fitted.csv" in done.stdout


def test_rows_sent_twice_count_once(calibrate, telemetry, tmp_path):
    calibrate(telemetry, "--out", "once.csv")
    assert "Ignored 100 repeated rows" in calibrate(pd.concat([telemetry, telemetry[:100]])).stderr
    assert (tmp_path / "once.csv").read_text() == (tmp_path / "fleet-fitted.csv").read_text()


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda t: t.drop(columns="is_on"), "no column is_on or power_kw"),
        (lambda t: t.rename(columns={"ambient_c": "ambeint_c"}), "Did you mean ambient_c?"),
        (lambda t: t.assign(device_id="x" + t.device_id), "no device_id is in the fleet"),
        (lambda t: t.assign(temperature_c=t.temperature_c * 1.8 + 32), "name the column temperature_f"),
        (lambda t: t.assign(ambient_c=t.ambient_c * 1.8 + 32), "name the column ambient_f"),
        (lambda t: t.assign(power_kw=t.is_on * 4500.0), "name the column power_w"),
        (lambda t: pd.concat([t, t[:1].assign(temperature_c=9)]), "is also on line 2, with different values"),
        (lambda t: t[:0], "a header but no rows"),
    ],
)
def test_bad_telemetry_is_refused_with_its_cause_and_nothing_is_written(
    calibrate, telemetry, tmp_path, spoil, message
):
    done = calibrate(spoil(telemetry))
    assert done.returncode == 2
    assert message in done.stderr
    assert not (tmp_path / "fleet-fitted.csv").exists()


@pytest.mark.parametrize("out", ["fleet.csv", "./telemetry.csv", ".", "fit.xlsx"])
def test_an_input_is_never_overwritten_nor_the_output_misnamed(calibrate, telemetry, out):
    assert calibrate(telemetry, "--out", out).returncode == 2
    assert pd.read_csv("fleet.csv").shape == (3, 3)
    assert len(pd.read_csv("telemetry.csv")) == len(telemetry)
