"""Snapshots as thermostats' platforms export them, Home Assistant among them."""

import json
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pytest

from tests.fleet.test_reading import NAN, fleet
from tests.tables.samples import upload
from vbflex.fleet.reading import read_fleet
from vbflex.fleet.registry import read_registered
from vbflex.tables import TableError
from vbflex.tables.layout import Layout
from vbflex.times import MADRID
from vbflex.weather.reading import read_observations

NOW = datetime(2026, 7, 19, 15, 31, tzinfo=UTC)


def assert_cells(found, **columns):
    for name, cells in columns.items():
        np.testing.assert_equal(found.devices[name].tolist(), cells)


@pytest.mark.parametrize(
    ("columns", "cells", "setpoint_c"),
    [
        ("current_temperature,temperature", "51,55", 55),
        ("Temperatura (ºC),Temperatura actual (ºC)", "55,51", 55),
        ("current_temperature_f,temperature", "123.8,131", 55),
        ("current_temperature,temperature,setpoint_c", "51,55,52", 52),
        ("temperature,target_temperature", "51,55", 55),
        ("actual_temperature,temperature", "51,55", 55),
        ("Temperatura medida,Temperatura", "51,55", 55),
        ("temp_current,temp_set", "51,55", 55),
        ("attributes.current_temperature,attributes.temperature", "51,55", 55),
        ("current_temperature,temperature,unit_of_measurement", "123.8,131,°F", 55),
        ("current_temperature,temperature,temperature_unit", "123.8,131,°F", 55),
    ],
)
def test_beside_a_current_temperature_a_plain_one_is_the_target(columns, cells, setpoint_c):
    device = fleet(columns, f"water_heater,{cells}").devices.iloc[0]
    assert [device.temperature_c, device.setpoint_c] == pytest.approx([51, setpoint_c])


@pytest.mark.parametrize(
    ("columns", "gone", "here"),
    [
        ("state", "unavailable", "eco"),
        ("state", "off", "heat"),
        ("Estado", "Sin conexión", "OK"),
        ("status", "offline", ""),
        ("online", "false", "true"),
        ("connection_status", "disconnected", "connected"),
        ("LWT", "Offline", "Online"),
        ("enabled", "false", "true"),
        ("opted_out", "true", "false"),
        ("state", "unknown", "heat"),
        ("Estado", "Apagado", "Calor"),
        ("hvac_mode", "fan_only", "heat"),
        ("mode", "off", "heat"),
        ("current_temperature,temperature,state", "51,0,off", "51,55,eco"),
        ("offline", "1", "0"),
        ("hvac_action", "off", "idle"),
        ("is_available,availability", "true,offline", "true,99.5"),
    ],
)
def test_a_stated_availability_is_obeyed(columns, gone, here):
    found = fleet(columns, f"water_heater,{gone}", f"water_heater,{here}")
    assert_cells(found, is_available=[False, True])
    assert "Left out 1 device (d0)" in " ".join(found.warnings)


def test_a_state_of_on_and_off_leaves_nobody_out():
    assert fleet("state", "fridge,on", "fridge,off").devices["is_available"].all()


def test_an_entity_id_and_a_state_alone_do_not_make_a_file_home_assistants():
    found = read_fleet(
        upload("entity_id,kind,state,temperature\na,water_heater,on,51\nb,water_heater,off,52\n")
    )
    assert_cells(found, temperature_c=[51, 52], is_available=[True, True])


@pytest.mark.parametrize("column", ["is_on", "hvac_action"])
def test_a_thermostats_action_says_whether_it_runs(column):
    actions = ("cooling", "heating", "idle", "fan")
    assert_cells(fleet(column, *(f"heat_pump,{action}" for action in actions)), is_on=[1, 1, 0, 0])


def test_exactly_85_degrees_is_a_probes_mark_unless_the_band_is_there():
    rows = ("60,85.0", "65,85", "65,84.9", "83,85", "70,85")
    found = fleet("setpoint_c,temperature_c", *(f"water_heater,{row}" for row in rows))
    assert_cells(
        found, is_available=[False, False, True, True, False], temperature_c=[NAN, NAN, 84.9, 85, NAN]
    )


def test_a_probes_mark_is_not_blamed_on_a_unit():
    found = fleet("temperature_c", "fridge,85", "fridge,85", "fridge,3")
    assert_cells(found, is_available=[False, False, True])
    assert "probe" in found.warnings[0]


@pytest.mark.parametrize("now", [NOW, None, datetime(2026, 12, 1, tzinfo=UTC)])
@pytest.mark.parametrize(
    "clock",
    [
        "2026-07-19 18:30",
        "2036-02-07 06:28",
        "1970-01-01 00:00",
        "0001-01-01T00:00:00Z",
        "86400",
        "9999-12-31",
    ],
)
def test_a_device_with_a_wrong_clock_loses_its_own_state_and_no_other(clock, now):
    found = fleet(
        "temperature_c,measured_at", *["fridge,3,2026-07-19 17:30"] * 2, f"fridge,2,{clock}", now=now
    )
    assert_cells(found, temperature_c=[3, 3, NAN], is_available=[True] * 3)
    assert found.measured_at == datetime(2026, 7, 19, 15, 30, tzinfo=UTC)


def test_one_fresh_reading_among_late_ones_is_no_wrong_clock():
    rows = [f"fridge,3,2026-07-19 {clock}" for clock in ("16:30", "16:30", "17:30")]
    assert_cells(fleet("temperature_c,measured_at", *rows, now=NOW), temperature_c=[NAN, NAN, 3])


@pytest.mark.parametrize(
    ("watts", "rated_kw"), [("120", [1.5, 0.12, 1.1]), ("2", [NAN] * 3), ("?!", [NAN] * 3)]
)
def test_a_spanish_power_is_the_rated_one_unless_it_falls_at_rest(watts, rated_kw):
    text = f"ID;Tipo;Potencia (W)\na;Termo;1500\nb;Congelador;{watts}\nc;Aire acondicionado;1100\n"
    assert_cells(
        read_fleet(upload(text)), kind=["water_heater", "fridge", "heat_pump"], rated_power_kw=rated_kw
    )


def state(entity_id, value, clock="15:30", **attributes):
    stamps = {"last_changed": "2026-07-01T00:00:00+00:00", "last_updated": f"2026-07-19T{clock}:00.1+00:00"}
    return {
        "entity_id": entity_id,
        "state": value,
        "attributes": attributes,
        **stamps,
        "context": {"id": "01"},
    }


STATES = [
    state("sun.sun", "above_horizon", elevation=50),
    state(
        "climate.salon",
        "cool",
        current_temperature=24.5,
        temperature=25,
        hvac_action="cooling",
        hvac_modes=["cool"],
    ),
    state("water_heater.termo", "eco", "14:50", current_temperature=53, temperature=55),
    state("climate.attic", "off", current_temperature=31, temperature=0, hvac_action="off"),
    state("climate.lost", "unavailable"),
    state("automation.night", "on", mode="single", id="7"),
    state("sensor.nevera_temperature", "39.2", unit_of_measurement="°F", device_class="temperature"),
    state("sensor.temperatura_exterior", "91.4", unit_of_measurement="°F", device_class="temperature"),
]
HISTORY = """entity_id,state,last_changed,current_temperature,hvac_action,temperature,current_temperature,temperature
climate.salon,cool,2026-07-19T15:30:00.000Z,24.5,cooling,25
climate.salon,cool,2026-07-19T15:00:00.000Z,24,idle,25
water_heater.termo,eco,2026-07-19T14:50:00.000Z,,,,53,55
climate.attic,off,2026-07-19T15:10:00.000Z,31,off
climate.lost,unavailable,2026-07-19T15:10:00.000Z
sensor.nevera_temperature,4,2026-07-19T15:10:00.000Z
sensor.temperatura_exterior,33,2026-07-19T15:30:00.000Z
"""
DOWNLOADS = {
    "states": json.dumps(STATES),
    "history from the API": json.dumps([[one] for one in STATES]),
    "history": HISTORY,
    "history from a spreadsheet": HISTORY.replace(",", ";")
    .replace("24.5", "24,5")
    .replace("\n", "\r\n")
    .encode("utf-16"),
}


@pytest.mark.parametrize("form", DOWNLOADS)
def test_home_assistants_thermostats_are_a_snapshot(form):
    found = read_fleet(upload(DOWNLOADS[form]), now=NOW)
    assert_cells(
        found,
        device_id=["climate.salon", "water_heater.termo", "climate.attic", "climate.lost"],
        kind=["heat_pump", "water_heater", "heat_pump", "heat_pump"],
        mode=["cool", NAN, NAN, NAN],
        temperature_c=[24.5, 53, 31, NAN],
        setpoint_c=[25, 55, NAN, NAN],
        is_available=[True, True, False, False],
    )
    assert (found.devices["is_on"][0], found.measured_at) == (1, NOW.replace(minute=30))


@pytest.mark.parametrize("form", DOWNLOADS)
def test_a_registered_fleet_finds_its_entities_by_name(form):
    registered = read_fleet(
        upload("device_id,kind\nNevera,fridge\nclimate.salon,heat_pump\nlost,heat_pump\n")
    )
    found = read_registered(upload(DOWNLOADS[form]), registered, zone=MADRID, now=NOW)
    assert_cells(found, temperature_c=[4, 24.5, NAN], is_available=[True, True, False])


@pytest.mark.parametrize("form", DOWNLOADS)
def test_the_outdoor_sensor_is_found_among_the_entities(form):
    assert read_observations(upload(DOWNLOADS[form]))[None].temp_air_c.tolist() == [33]


@pytest.mark.parametrize(
    ("stated", "units"), [({"temperature_unit": "°F"}, {}), ({}, {"temperature_c": "F"})]
)
def test_a_thermostats_unit_holds_for_its_reading_and_its_target(stated, units):
    file = upload(json.dumps([state("climate.a", "cool", current_temperature=77, temperature=68, **stated)]))
    found = read_fleet(replace(file, layout=Layout(units=units)))
    assert_cells(found, temperature_c=[25], setpoint_c=[20])


@pytest.mark.parametrize(("switch", "available"), [("on", True), ("unavailable", False)])
def test_a_device_whose_relay_is_out_of_reach_is_left_out(switch, available):
    file = upload(json.dumps([state("sensor.termo_temperature", "52"), state("switch.termo", switch)]))
    registered = read_fleet(upload("device_id,kind\ntermo,water_heater\n"))
    assert_cells(read_registered(file, registered, zone=MADRID, now=NOW), is_available=[available])


def test_one_state_alone_is_a_snapshot():
    assert_cells(read_fleet(upload(json.dumps(STATES[1]))), temperature_c=[24.5])


def test_a_minimal_history_keeps_the_entity_and_the_unit_of_its_first_state():
    later = [
        {"state": value, "last_changed": f"2026-07-19T{hour}:00:00Z"}
        for value, hour in (("unknown", 16), ("95", 17))
    ]
    assert read_observations(upload(json.dumps([[STATES[-1], *later]])))[None].temp_air_c.tolist() == [33, 35]


@pytest.mark.parametrize("names", [("a_temperature", "b_temperature"), ("outdoor_humidity",)])
def test_a_history_without_one_outdoor_thermometer_is_refused_with_its_entities(names):
    text = "entity_id,state,last_changed\n" + "".join(
        f"sensor.{name},30,2026-07-19T15:00Z\n" for name in names
    )
    with pytest.raises(TableError, match=f"no single entity is the outdoor temperature .'sensor.{names[0]}'"):
        read_observations(upload(text))
