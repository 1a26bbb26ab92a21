"""The fit against the parameters that synthetic telemetry was simulated from."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import vbflex
from tests.fleet.calibration.promises import promises
from tests.fleet.calibration.synthetic import against_truth, known, simulate, true_fleet, upload
from vbflex.fleet.calibration.fitting import calibrate
from vbflex.fleet.reading import read_fleet
from vbflex.fleet.snapshot import Fleet
from vbflex.tables import Upload

SEED = 11


@cache
def run(season="winter", count=20):
    return simulate(true_fleet(season, SEED, count, count, count), season, SEED)


@cache
def large(season):
    """600 devices. With far fewer, the true fleet's own power moves by over a tenth from seed to seed."""
    simulated = run(season, 200)
    return simulated, calibrate(upload(simulated.telemetry()), upload(known(simulated.fleet)))


def fit(telemetry, fleet):
    calibration = calibrate(upload(telemetry), upload(fleet))
    return calibration.fleet.devices.join(calibration.record), " ".join(calibration.warnings)


def assert_unbiased(fitted, truth, figures=("time_constant", "gain", "band", "noise"), within=0.05):
    """The mean ratio to the truth is 1, within `within` plus three standard errors, for every kind."""
    usable = fitted.fit_status != "unfitted"
    assert usable.mean() >= 0.9
    ratios = against_truth(fitted, truth)[usable].groupby(truth.kind)[list(figures)]
    assert (ratios.std() < 0.3).all(axis=None)
    assert ((ratios.mean() - 1).abs() < within + 3 * ratios.sem()).all(axis=None), ratios.mean()


def one(kind, season="winter", **changes):
    fleet = true_fleet(season, SEED, **{kind: 1}).assign(**changes)
    return simulate(fleet, season, SEED).telemetry(), fleet


@pytest.mark.parametrize("season", ["summer", "winter"])
def test_the_true_fleet_delivers_the_fitted_fleets_power_which_is_within_a_tenth_of_its_own(season):
    simulated, calibration = large(season)
    fitted, truth = read_fleet(Upload("fitted.csv", calibration.csv())), read_fleet(upload(simulated.fleet))
    for promise in promises(fitted, truth, season, SEED):
        assert promise.fitted_kw == pytest.approx(promise.true_kw, rel=0.1)
        assert promise.delivered >= 0.98


def test_every_parameter_is_found_and_the_stated_error_is_the_real_one():
    simulated, calibration = large("winter")
    fitted = calibration.fleet.devices.join(calibration.record)
    assert_unbiased(fitted, simulated.fleet, within=0.01)
    good = fitted.fit_status == "fitted"
    errors = against_truth(fitted, simulated.fleet)[good]
    assert errors.setpoint_c.abs().max() < 0.1
    standardised = np.log(errors.time_constant) / fitted.parameter_error[good]
    assert np.sqrt((standardised**2).groupby(fitted.kind).mean()).between(0.6, 1.25).all()
    assert fitted.min_dwell_min.isna().all()


@pytest.mark.parametrize("season", ["summer", "winter"])
def test_readings_every_five_minutes_give_the_same_devices(season):
    simulated = run(season)
    assert_unbiased(fit(simulated.telemetry(5), known(simulated.fleet))[0], simulated.fleet)


def test_heat_pumps_read_every_quarter_hour_get_their_consumption_and_are_flagged():
    simulated = run()
    fitted, warnings = fit(simulated.telemetry(15), known(simulated.fleet))
    assert_unbiased(fitted, simulated.fleet, ["consumption", "band"])
    pumps = fitted[(fitted.kind == "heat_pump") & (fitted.fit_status != "unfitted")]
    assert set(zip(pumps.fit_status, pumps.fit_assumed, pumps.parameter_error, strict=True)) == {
        ("partial", "cop and capacitance", 0.1)
    }
    assert "Read them more often" in warnings


def test_irregular_shuffled_readings_with_a_long_gap_give_the_same_devices():
    simulated = run()
    telemetry = simulated.telemetry()
    minute = telemetry.index // len(simulated.fleet)
    telemetry = telemetry[(minute < 2000) | (minute > 2400)].sample(frac=0.5, random_state=SEED)
    assert_unbiased(fit(telemetry, known(simulated.fleet))[0], simulated.fleet)


def test_a_noisy_sensor_biases_neither_the_time_constant_nor_the_noise():
    simulated = run()
    telemetry = simulated.telemetry()
    telemetry["temperature_c"] += np.random.default_rng(SEED).normal(0, 0.05, len(telemetry)).round(2)
    assert_unbiased(fit(telemetry, known(simulated.fleet))[0], simulated.fleet)


def test_half_degree_steps_hide_only_the_noise_of_narrow_bands():
    simulated = run()
    fitted, _ = fit(simulated.telemetry(resolution_c=0.5), known(simulated.fleet))
    assert_unbiased(fitted, simulated.fleet, ["time_constant", "gain", "band"])
    pumps = fitted[fitted.kind == "heat_pump"]
    assert (pumps.fit_problem == "coarse_sensor").all()
    assert pumps.noise_c_per_sqrt_min.isna().all()


@pytest.mark.parametrize("every_min", [1, 5])
def test_a_mixed_tank_with_draws_keeps_its_time_constant_and_gets_its_draws(every_min):
    tanks = true_fleet("winter", SEED, water_heater=30)
    simulated = simulate(tanks, "winter", SEED, draws_a_day=4)
    fitted, _ = fit(simulated.telemetry(every_min), known(tanks))
    assert_unbiased(fitted, tanks, ["time_constant", "gain", "band"])
    assert (fitted.model == "tank").all()
    day = vbflex.predict(Fleet.of(fitted), "2026-01-14 00:00", lead_min=600, periods=96, weather=5)
    assert day.baseline_kw.mean() == pytest.approx((simulated.is_on @ tanks.rated_power_kw).mean(), rel=0.05)


def test_a_timer_that_binds_is_found_and_does_not_widen_the_band():
    pumps = true_fleet("winter", SEED, heat_pump=10).assign(
        half_band_c=0.4, capacitance_kwh_per_c=2.0, resistance_c_per_kw=2.0, rated_power_kw=5.6, cop=3.5
    )
    fitted, _ = fit(simulate(pumps, "winter", SEED, timer_min=9).telemetry(), known(pumps))
    assert (fitted.min_dwell_min == 9).all()
    assert fitted.half_band_c.to_numpy() == pytest.approx(0.4, rel=0.05)


def test_the_even_runs_of_a_device_without_noise_are_not_taken_for_a_timer():
    telemetry, pump = one("heat_pump", noise_c_per_sqrt_min=0.002)
    fitted, _ = fit(telemetry, known(pump).assign(min_dwell_min=4))
    assert (fitted.fit_status[0], fitted.min_dwell_min[0]) == ("fitted", 4)


def test_power_with_a_standby_load_serves_as_the_state_and_gives_the_rated_power():
    simulated = run()
    telemetry, fleet = simulated.telemetry(), simulated.fleet
    rated_kw = np.tile(fleet.rated_power_kw, len(simulated.is_on))
    wobble = np.random.default_rng(SEED).normal(1, 0.02, len(telemetry))
    telemetry["power_kw"] = (0.002 + telemetry.pop("is_on") * rated_kw * wobble).round(4)
    fitted, _ = fit(telemetry, fleet[["device_id", "kind"]])
    assert_unbiased(fitted, fleet)
    good = fitted.fit_status == "fitted"
    assert fitted.rated_power_kw[good].to_numpy() == pytest.approx(fleet.rated_power_kw[good], rel=0.02)


def test_power_that_is_the_mean_since_the_last_reading_gives_the_same_consumption():
    simulated = run()
    mean_duty = pd.DataFrame(simulated.is_on).rolling(5).mean().shift().to_numpy()[::5]
    telemetry = simulated.telemetry(5).drop(columns="is_on")
    telemetry["power_kw"] = (mean_duty * simulated.fleet.rated_power_kw.to_numpy()).ravel().round(4)
    fitted, _ = fit(telemetry, known(simulated.fleet))
    assert_unbiased(fitted, simulated.fleet, ["consumption", "time_constant", "band"])


def test_a_rated_power_that_the_meter_contradicts_is_kept_and_named():
    telemetry, tank = one("water_heater", rated_power_kw=2.0)
    fitted, warnings = fit(
        telemetry.assign(power_kw=2.0 * telemetry.pop("is_on")), known(tank).assign(rated_power_kw=3)
    )
    assert fitted.rated_power_kw[0] == 3
    assert "2.00 kW against 3.00 kW" in warnings


def test_a_state_logged_only_when_it_changes_gives_the_same_fit():
    telemetry, pump = one("heat_pump")
    changes = telemetry.assign(is_on=telemetry.is_on.where(telemetry.is_on.diff() != 0))
    pd.testing.assert_frame_equal(fit(changes, known(pump))[0], fit(telemetry, known(pump))[0])


def test_the_assumed_cop_changes_r_and_c_but_neither_time_constant_nor_gain():
    telemetry, pump = one("heat_pump")
    low, high = (fit(telemetry, known(pump).assign(cop=cop))[0] for cop in (2.0, 4.0))
    assert (low.cop[0], high.cop[0], low.fit_assumed[0]) == (2, 4, "cop")
    assert low.resistance_c_per_kw[0] == pytest.approx(2 * high.resistance_c_per_kw[0], rel=1e-3)
    assert low.capacitance_kwh_per_c[0] == pytest.approx(high.capacitance_kwh_per_c[0] / 2, rel=1e-3)


def test_without_an_ambient_indoor_devices_assume_22_degrees_and_heat_pumps_are_not_fitted():
    simulated = run()
    fitted, warnings = fit(simulated.telemetry(5).drop(columns="ambient_c"), known(simulated.fleet))
    indoors = fitted.kind != "heat_pump"
    assert_unbiased(fitted[indoors], simulated.fleet[indoors])
    assert (fitted.fit_problem[~indoors] == "no_ambient").all()
    assert "Assumed 22 °C" in warnings


def test_an_hourly_ambient_and_faulty_readings_barely_move_the_fit():
    telemetry, pump = one("heat_pump")
    rough = telemetry.assign(ambient_c=telemetry.ambient_c.where(telemetry.index % 60 == 0))
    rough.loc[100::200, "temperature_c"], rough.loc[150::200, "temperature_c"] = -127, 0
    fitted, warnings = fit(rough, known(pump))
    assert against_truth(fitted, pump).iloc[0, :4].to_numpy() == pytest.approx(1, abs=0.05)
    assert "22 impossible readings of temperature_c, such as -127 on line 102" in warnings


def shuffled(column):
    return np.random.default_rng(SEED).permutation(column)


@pytest.mark.parametrize(
    ("spoil", "problems"),
    [
        (lambda t: t.head(200), {"too_little"}),
        (lambda t: t.head(1), {"too_little"}),
        (lambda t: t.assign(temperature_c=np.nan), {"no_telemetry"}),
        (lambda t: t.assign(temperature_c=22.0), {"stuck_sensor"}),
        (lambda t: t.assign(is_on=0), {"no_cycles"}),
        (lambda t: t.assign(is_on=1), {"no_cycles"}),
        (lambda t: t.assign(is_on=1 - t.is_on), {"wrong_way"}),
        (lambda t: t.assign(is_on=shuffled(t.is_on)), {"sparse_readings", "poor_fit", "wrong_way"}),
        (lambda t: t.assign(temperature_c=shuffled(t.temperature_c)), {"poor_fit", "wrong_way"}),
        (lambda t: t.assign(ambient_c=t.ambient_c.where(t.index < 2000, 35.0)), {"mixed_modes"}),
    ],
)
def test_a_device_that_cannot_be_fitted_keeps_its_values_and_is_flagged(spoil, problems):
    telemetry, pump = one("heat_pump")
    fitted, warnings = fit(spoil(telemetry), known(pump).assign(setpoint_c=21.0))
    device = fitted.iloc[0]
    assert (device.fit_status, device.setpoint_c, device.parameter_error) == ("unfitted", 21, 0.3)
    assert device.fit_problem in problems
    assert device[["mode", "resistance_c_per_kw", "capacitance_kwh_per_c", "cop", "half_band_c"]].isna().all()
    assert "Could not fit 1 device (heat_pump-0)" in warnings


def test_a_device_that_changes_half_way_gets_a_lower_quality_and_a_larger_error():
    before, pump = one("heat_pump")
    after, _ = one("heat_pump", capacitance_kwh_per_c=4 * pump.capacitance_kwh_per_c)
    steady, changed = (
        fit(t, known(pump))[0].iloc[0] for t in (before, pd.concat([before[:2160], after[2160:]]))
    )
    assert steady.fit_quality > 0.85 > changed.fit_quality
    assert changed.parameter_error > 4 * steady.parameter_error


@pytest.mark.filterwarnings("error")
def test_any_readings_give_a_fleet_file_that_reads_back():
    rng, parts, kinds = np.random.default_rng(SEED), [], ["fridge", "water_heater", "heat_pump"]
    fleet = pd.DataFrame({"device_id": [f"d{k}" for k in range(600)], "kind": kinds * 200})
    for device, centre_c in zip(fleet.device_id, [4, 50, 22] * 200, strict=True):
        count = rng.choice([1, 2, 24, 30, 60, 400])
        on = np.cumsum(rng.random(count) < rng.choice([0.02, 0.2, 0.9])) % 2
        walk = np.cumsum(
            rng.choice([-0.2, 0, 0.2]) * (on - on.mean()) + rng.choice([0, 0.1, 2]) * rng.normal(size=count)
        )
        seconds = np.cumsum(rng.integers(1, rng.choice([2, 9]), count) * rng.choice([5, 60, 900, 86_400]))
        readings = pd.DataFrame(
            {
                "temperature_c": (centre_c + walk.clip(-20, 20)).round(rng.choice([0, 1, 4])),
                "is_on": on,
                "power_kw": on * rng.choice([np.nan, 0, 0.3]) * rng.uniform(rng.choice([0, 1]), 1, count),
                "ambient_c": rng.choice([np.nan, 5, 22, 35]),
            }
        )
        holes = rng.random(readings.shape) < rng.choice([0, 0, 0.4])
        parts.append(readings.mask(holes).assign(device_id=device, time=1_780_000_000 + seconds))
    calibration = calibrate(upload(pd.concat(parts)), upload(fleet))
    assert len(read_fleet(Upload("fitted.csv", calibration.csv()))) == 600
