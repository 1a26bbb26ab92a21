"""Telemetry as loggers write it, against the device that was simulated."""

import numpy as np
import pandas as pd
import pytest

from tests.fleet.calibration import loggers as log
from tests.fleet.calibration.loggers import DEVICES, every, life, nameplate, rounded
from tests.fleet.calibration.synthetic import upload
from vbflex.fleet.calibration.fitting import calibrate
from vbflex.fleet.reading import read_fleet
from vbflex.fleet.telemetry import read_telemetry
from vbflex.tables import TableError


def fit(telemetry, fleet):
    calibration = calibrate(upload(telemetry), upload(fleet))
    return calibration.fleet.devices.join(calibration.record).iloc[0], " ".join(calibration.warnings)


def readings(telemetry, name="tank"):
    return read_telemetry(upload(telemetry), read_fleet(upload(nameplate(name)))).devices[0]


def assert_found(telemetry, name):
    """R and C are within 5%, and no further off than three times the stated error, or 2%."""
    device, _ = fit(telemetry, nameplate(name))
    found = [device.resistance_c_per_kw, device.capacitance_kwh_per_c]
    assert found == pytest.approx(DEVICES[name][1:3], rel=min(max(3 * device.parameter_error, 0.02), 0.05))


ON_CHANGE = {
    "rounded": lambda t, _: log.on_change(rounded(t)),
    "with a heartbeat": lambda t, _: log.on_change(rounded(t, 0.5), heartbeat_min=5),
    "polled": lambda t, _: log.on_change(every(rounded(t), 1)),
    "by a deadband": lambda t, _: log.by_deadband(t, 0.5),
    "with an outage": lambda t, _: log.by_deadband(t, 0.5).drop(range(6000, 9000), errors="ignore"),
    "with a deadband and a heartbeat": lambda t, _: log.reports(t, 0.5, 10, at_switches=True),
    "by the clock and at switches": lambda t, _: log.reports(t, np.inf, 15, at_switches=True),
    "with the state only at its reports": lambda t, _: log.reports(t, 0.3),
    "rounded, with the state only at its reports": lambda t, _: log.changes_of(
        rounded(t, 0.2), "temperature_c"
    ),
    "after a day by the clock": lambda t, _: pd.concat(
        [every(rounded(t[:8640], 0.5), 1), log.on_change(rounded(t[8640:], 0.5))]
    ),
    "beside a plug that dies": lambda t, name: log.apart(
        log.changes_of(rounded(t), "temperature_c"),
        log.changes_of(log.with_power(t[:12000], name), "power_kw"),
        1,
    ),
    "with a counter on its rows": lambda t, name: log.changes_of(
        log.with_counter(rounded(t, 0.2), name, 4), "temperature_c"
    ),
    "apart from the power": lambda t, name: log.apart(
        log.changes_of(rounded(t), "temperature_c"), log.changes_of(log.with_power(t, name), "power_kw"), 1
    ),
    "apart from a counter": lambda t, name: log.apart(
        log.changes_of(rounded(t), "temperature_c"),
        log.changes_of(log.with_counter(t, name), "energy_kwh"),
        1,
    ),
}


@pytest.mark.parametrize("name", ["tank", "fridge"])
@pytest.mark.parametrize("logger", ON_CHANGE)
def test_a_temperature_logged_only_on_change_gives_the_device(logger, name):
    assert_found(ON_CHANGE[logger](life(name), name), name)


def test_the_stated_error_grows_with_the_step_that_sets_off_a_report():
    fine, coarse = (
        fit(log.on_change(rounded(life("tank"), step)), nameplate("tank"))[0] for step in (0.1, 1)
    )
    assert coarse.parameter_error > max(
        abs(coarse.capacitance_kwh_per_c / 0.12 - 1), 3 * fine.parameter_error
    )


@pytest.mark.parametrize("name", DEVICES)
@pytest.mark.parametrize("kept", [1, 0.9, 0.5])
def test_readings_by_the_clock_stay_as_they_are_even_if_some_are_lost(name, kept):
    telemetry = every(rounded(life(name)), 5).sample(frac=kept, random_state=0).sort_index()
    np.testing.assert_array_equal(readings(telemetry, name).temperature_c, telemetry.temperature_c)


@pytest.mark.parametrize("later_s", [0, 7, -7])
def test_temperature_and_power_on_separate_rows_are_read_as_on_one(later_s):
    telemetry = every(log.with_power(rounded(life("tank")), "tank"), 5)
    found = readings(log.apart(telemetry, telemetry, later_s))
    np.testing.assert_array_equal(
        [found.temperature_c, found.power_kw], telemetry[["temperature_c", "power_kw"]].T
    )


@pytest.mark.parametrize(
    "metered",
    [
        lambda kwh, _: kwh.diff(),
        lambda kwh, _: kwh + 1234,
        lambda kwh, time: kwh - kwh.groupby(time.dt.date).transform("first"),
        lambda kwh, _: kwh - kwh.where(kwh.diff() == 0).ffill().fillna(0),
        lambda kwh, _: (kwh + 1234).mask(kwh.index == 9000, 0),
    ],
    ids=["each interval", "counter", "daily reset", "reset at rest", "false zero"],
)
def test_energy_serves_as_the_state(metered):
    telemetry = every(log.with_counter(rounded(life("tank")), "tank"), 5)
    assert_found(telemetry.assign(energy_kwh=metered(telemetry.energy_kwh, telemetry.time).round(3)), "tank")


def each_interval(table):
    return table.assign(energy_kwh=table.energy_kwh.diff().round(3))


METERS = {
    "steps of 10 Wh": lambda t, name: every(log.with_counter(t, name, digits=2), 1),
    "lost rows": lambda t, name: each_interval(every(log.with_counter(t, name), 5)).sample(
        frac=0.7, random_state=0
    ),
    "slower than the thermometer": lambda t, name: log.apart(
        every(t, 1), every(log.with_counter(t, name), 5)
    ),
    "polled, and written on change": lambda t, name: log.apart(
        every(t, 3), log.changes_of(every(log.with_counter(t, name), 3), "energy_kwh"), 1
    ),
}


@pytest.mark.parametrize("name", ["tank", "fridge"])
@pytest.mark.parametrize("meter", METERS)
def test_an_imperfect_meter_gives_the_device(meter, name):
    assert_found(METERS[meter](rounded(life(name)), name), name)


def test_a_meters_rounding_does_not_bias_the_measured_power():
    telemetry = log.with_counter(rounded(life("fridge")), "fridge")[::16]  # 5.3 Wh a row
    assert np.nanmax(readings(telemetry, "fridge").power_kw) == pytest.approx(0.12, rel=0.02)


def test_a_heat_pump_whose_meter_would_hide_an_inverter_is_named():
    telemetry = every(log.with_counter(rounded(life("pump")), "pump", digits=1), 1)
    assert "an inverter cannot be told apart" in fit(telemetry, nameplate("pump"))[1]


def test_cooling_over_a_gap_is_no_draw():
    telemetry = every(rounded(life("tank"), 0.5), 1)
    assert_found(telemetry[telemetry.index % 720 > 240], "tank")


@pytest.mark.parametrize(
    ("column", "words"), [("hvac_action", ("off", "heating")), ("Estado", ("Apagado", "Calor"))]
)
def test_off_is_a_rest_where_no_other_word_is(column, words):
    tank = every(rounded(life("tank")), 5)
    telemetry = log.with_power(tank, "tank").assign(**{column: np.take(words, tank.is_on)})
    np.testing.assert_array_equal(readings(telemetry).temperature_c, tank.temperature_c)


def test_a_consumption_in_watts_is_a_power():
    tank = every(log.with_power(rounded(life("tank")), "tank"), 5)
    assert readings(tank.assign(**{"Consumo (W)": 1000 * tank.pop("power_kw")})).power_kw.max() == 1.5


def test_a_heat_pump_whose_band_holds_few_reports_is_only_partly_fitted():
    assert fit(log.by_deadband(life("pump"), 0.5), nameplate("pump"))[0].fit_status == "partial"


@pytest.mark.parametrize("standby_kw", [0.015, 0.04])
def test_a_standby_load_is_neither_running_nor_part_of_the_measured_power(standby_kw):
    telemetry = every(log.with_power(rounded(life("fridge")), "fridge", standby_kw), 2)
    fridge, warnings = fit(telemetry, nameplate("fridge")[["device_id", "kind"]])
    found = [fridge.rated_power_kw, fridge.resistance_c_per_kw, fridge.capacitance_kwh_per_c]
    assert found == pytest.approx([0.12, 250, 0.05], rel=0.05)
    assert f"standby load of {1000 * standby_kw:.0f} W" in warnings


def test_a_probes_85_degrees_are_no_readings():
    telemetry = every(rounded(life("tank")), 5)
    marked = telemetry.assign(
        temperature_c=telemetry.temperature_c.mask(np.arange(len(telemetry)) % 50 < 2, 85)
    )
    assert np.nanmax(readings(marked).temperature_c) < 58


def clipped(table, **limits):
    return table.assign(temperature_c=table.temperature_c.clip(**limits))


def energy_as_power(table, minutes):
    kwh = every(log.with_counter(rounded(table), "tank"), minutes)
    return kwh.assign(power_kw=kwh.pop("energy_kwh").diff().round(3))


@pytest.mark.parametrize(
    ("name", "logger", "problem"),
    [
        ("tank", lambda t: every(rounded(clipped(t, upper=56)), 5), "saturated_sensor"),
        ("tank", lambda t: log.by_deadband(clipped(rounded(t, 0.25), upper=55), 0.25), "saturated_sensor"),
        ("tank", lambda t: every(rounded(clipped(t, upper=54.5), 0.5), 2), "saturated_sensor"),
        ("slow tank", lambda t: log.on_change(rounded(clipped(t, upper=56))), "saturated_sensor"),
        ("fridge", lambda t: every(rounded(clipped(t, lower=3.5)), 1), "saturated_sensor"),
        ("fridge", lambda t: every(log.with_counter(rounded(t), "fridge", digits=1), 2), "coarse_meter"),
        ("tank", lambda t: energy_as_power(t, 5), "implausible_power"),
    ],
)
def test_a_device_that_its_instruments_hide_is_not_fitted_and_the_reason_is_theirs(name, logger, problem):
    device, _ = fit(logger(life(name)), nameplate(name)[["device_id", "kind"]])
    assert (device.fit_status, device.fit_problem) == ("unfitted", problem)


def test_a_quarter_hours_energy_given_as_power_is_doubted():
    _, warnings = fit(energy_as_power(life("tank"), 15), nameplate("tank")[["device_id", "kind"]])
    assert "name the column energy_kwh" in warnings


@pytest.mark.parametrize(
    ("name", "times", "plus", "named", "unnamed"),
    [
        ("tank", 10, 0, "tenths", "Fahrenheit"),
        ("tank", 1.8, 32, "Fahrenheit", "kelvin"),
        ("fridge", 10, -220, "tenths", "Fahrenheit"),
        ("fridge", 1, 273.15, "kelvin", "Fahrenheit"),
    ],
)
def test_a_wrong_unit_is_refused_by_its_own_name(name, times, plus, named, unnamed):
    telemetry = every(life(name), 30)
    with pytest.raises(TableError, match=named) as caught:
        readings(telemetry.assign(temperature_c=times * telemetry.temperature_c + plus), name)
    assert unnamed not in str(caught.value)


def entity(table, entity_id, column, scale=1):
    table = log.changes_of(table, column)
    return pd.DataFrame(
        {"entity_id": entity_id, "state": (scale * table[column]).astype(str), "last_changed": table.time}
    )


def test_home_assistants_sensors_are_gathered_under_the_device_that_they_are_named_after():
    pump = log.with_power(rounded(life("pump")), "pump")
    history = [
        entity(pump, "sensor.a_temperature", "temperature_c"),
        entity(pump, "sensor.a_power", "power_kw", 1000),
        entity(pump.assign(volts=230), "sensor.a_voltage", "volts"),
        entity(pump.assign(state=1), "switch.a", "state"),
        entity(pump.assign(air_c=8 + pump.index // 360 % 2 / 10), "sensor.outdoor_temperature", "air_c"),
    ]
    assert_found(pd.concat(history), "pump")


def test_the_hourly_means_before_a_history_are_left_out():
    tank = log.with_power(rounded(life("tank")), "tank").assign(time=lambda t: t.time + pd.Timedelta("5s"))
    states = [
        entity(tank, "sensor.a_temperature", "temperature_c"),
        entity(tank, "sensor.a_power", "power_kw", 1000),
    ]
    hours = pd.date_range("2026-01-11", periods=24, freq="h", tz="UTC")
    means = pd.DataFrame({"entity_id": "sensor.a_temperature", "state": "55.2", "last_changed": hours})
    found, plain = readings(pd.concat([means, *states])), readings(pd.concat(states))
    np.testing.assert_array_equal(found.minute, plain.minute)


def test_nothing_holds_while_an_entity_is_unavailable():
    tank = log.with_power(rounded(life("tank")), "tank")
    history = pd.concat(
        [
            entity(tank, "sensor.a_temperature", "temperature_c"),
            entity(tank, "sensor.a_power", "power_kw", 1000),
        ]
    )
    power = history[history.entity_id == "sensor.a_power"]
    lost = power[5:6].assign(
        state="unavailable", last_changed=power.last_changed.iloc[5] + pd.Timedelta("5min")
    )
    found = readings(pd.concat([history, lost]))
    start, end = (time.timestamp() / 60 for time in (lost.last_changed.iloc[0], power.last_changed.iloc[6]))
    np.testing.assert_array_equal(
        np.isnan(found.power_kw[1:]), ((found.minute >= start) & (found.minute < end))[1:]
    )


@pytest.mark.parametrize(
    ("telemetry", "fleet", "expected"),
    [
        *((name, "tank", (120, 0.12)) for name in ("ha_history", "ha_history_renamed", "tele_change_05")),
        *((name, "tank", (120, 0.12)) for name in ("tele_kwh", "tele_semi_hours")),
        ("tank_onchange_01", "tank", (500, 0.1)),
        ("fridge_standby", "fridge", (250, 0.05)),
    ],
)
def test_the_awkward_logs_give_their_devices(reference_data, telemetry, fleet, expected):
    found = calibrate(*(reference_data / "awkward" / f"{name}.csv" for name in (telemetry, fleet))).fleet
    assert found.devices.loc[0, ["resistance_c_per_kw", "capacitance_kwh_per_c"]].tolist() == pytest.approx(
        expected, rel=0.05
    )
