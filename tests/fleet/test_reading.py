import json
from datetime import UTC, datetime

import numpy as np
import pytest

from tests.tables.samples import upload
from vbflex.fleet.reading import read_fleet
from vbflex.fleet.snapshot import COLUMNS
from vbflex.tables import TableError

NAN = float("nan")


def fleet(columns, *rows, **options):
    """A fleet of devices d0, d1, ... whose rows start with the kind."""
    lines = [f"device_id,kind,{columns}", *(f"d{at},{row}" for at, row in enumerate(rows))]
    return read_fleet(upload("\n".join(lines) + "\n", "fleet.csv"), **options)


def test_id_and_kind_are_enough_and_the_kinds_values_fill_in():
    found = read_fleet(upload("device_id,kind\n007,fridge\nNA,water_heater\n1e3,heat_pump\n"))
    assert tuple(found.devices) == COLUMNS
    assert found.devices["device_id"].tolist() == ["007", "NA", "1e3"]
    assert found.rated_power_kw == pytest.approx(0.3 + 4.5 + 5.6)
    assert (found.measured_at, found.warnings, found.synthetic) == (None, (), False)


def test_a_spanish_spreadsheet_is_read_in_its_own_words():
    text = (
        "Flota\r\n\r\nTipo;ID;Modo;Potencia nominal (W);Consigna (ºC);Encendido;Disponible\r\n"
        "Frigorífico;a;;150;3,5;sí;\r\nTermo eléctrico;b;;1.500;;no;no\r\n"
        "BOMBA DE CALOR;c;Frío;2.200;25;;sí\r\n"
    )
    devices = read_fleet(upload(text.encode("cp1252"))).devices
    assert devices["kind"].tolist() == ["fridge", "water_heater", "heat_pump"]
    assert devices["rated_power_kw"].tolist() == [0.15, 1.5, 2.2]
    assert devices["is_available"].tolist() == [True, False, True]
    assert devices["mode"][2] == "cool"
    np.testing.assert_equal(devices[["setpoint_c", "is_on"]].to_numpy(), [[3.5, 1], [NAN, 0], [25, NAN]])


@pytest.mark.parametrize(
    ("columns", "row", "message"),
    [
        (
            "rated_power_kw",
            "water_heater,4500",
            "rated_power_kw is 4500, above any water heater.*watts, write 4.5",
        ),
        ("rated_power_kw", "fridge,150", "watts, write 0.15"),
        ("rated_power_w", "fridge,0.3", "Check the unit of column 'rated_power_w'"),
        ("rated_power_kw", "heat_pump,0", "below any heat pump"),
        ("rated_power_kw", "fridge,-0.3", "this device cools"),
        ("rated_power_kw,mode", "heat_pump,-5,cool", "this device cools"),
        ("setpoint_c", "heat_pump,72", "Fahrenheit, write 22.22"),
        ("min_dwell_min", "fridge,180", "seconds, write 3"),
        ("resistance_c_per_kw", "fridge,0", "below any device"),
        ("capacitance_kwh_per_c", "fridge,-1", "below any device"),
        ("cop", "fridge,0", "below any device"),
        ("half_band_c", "fridge,0", "below any device"),
        ("noise_c_per_sqrt_min", "fridge,-0.1", "below any device"),
        ("parameter_error", "fridge,15", "per cent, write 0.15"),
        ("minutes_since_switch", "fridge,-1", "below zero"),
        ("mode", "fridge,heat", "only cools"),
        ("mode", "water_heater,cool", "only heats"),
        ("mode", "frige,", "Did you mean 'fridge'"),
        ("mode", ",", "kind is empty"),
        ("site", "fridge,\x1b[31m", "printable"),
        ("measured_at", "fridge,2026-10-25 02:30", "happens twice"),
    ],
)
def test_an_impossible_device_is_refused_with_its_line_and_a_remedy(columns, row, message):
    with pytest.raises(TableError, match=f"^fleet.csv, line 2: .*{message}") as caught:
        fleet(columns, row)
    assert caught.value.total == 1


def test_a_fleet_past_the_size_limit_is_refused(monkeypatch):
    monkeypatch.setattr("vbflex.fleet.checks.MAX_DEVICES", 1)
    with pytest.raises(TableError, match="more than the limit"):
        fleet("cop", "fridge,2", "fridge,2")


def test_unusual_but_possible_devices_are_accepted():
    columns = "rated_power_kw,setpoint_c,min_dwell_min,noise_c_per_sqrt_min"
    found = fleet(columns, "fridge,0.04,-80,0,0", "water_heater,500,90,120,", "heat_pump,120,55,,")
    assert found.warnings == ("Check that the rated power is not in watts for 1 device (d1).",)


def test_unreadable_cells_and_impossible_values_are_listed_together():
    with pytest.raises(TableError) as caught:
        fleet("rated_power_kw", "fridge,300", "kettle,1", "fridge,much")
    places = [(problem.line, problem.column) for problem in caught.value.problems]
    assert places == [(2, "rated_power_kw"), (3, "kind"), (4, "rated_power_kw")]


def test_the_papers_negative_power_means_heating():
    found = fleet("rated_power_kw", "water_heater,-4.5", "heat_pump,-5.6", "heat_pump,5.6")
    assert found.devices["rated_power_kw"].tolist() == [4.5, 5.6, 5.6]
    assert found.cools(cooling_season=True).tolist() == [False, False, True]


@pytest.mark.parametrize(
    ("header", "meant"),
    [
        ("setpiont_c", "setpoint_c"),
        ("setpiont_f", "setpoint_c"),
        ("rated_pwer_kw", "rated_power_kw"),
        ("rated_power_kv", "rated_power_kw"),
        ("temprature", "temperature_c"),
        ("is_availible", "is_available"),
        ("cpo", "cop"),
    ],
)
def test_a_misspelt_column_is_an_error_that_names_the_right_one(header, meant):
    with pytest.raises(TableError, match=f"line 1: column '{header}' .*Did you mean {meant}"):
        fleet(header, "fridge,1")


def test_unrelated_columns_are_ignored_with_a_note():
    others = ["model", "size", "cp", "state", "id", "owner", "outdoor_temperature_c", "notes"]
    (note,) = fleet(",".join(others), "fridge" + ",x" * len(others)).warnings
    assert all(f"'{name}'" in note for name in others)


def test_one_id_with_different_values_names_both_lines_and_an_exact_repeat_is_dropped():
    with pytest.raises(TableError, match="line 4: device_id 'a' is also on line 2, with different values"):
        read_fleet(upload("device_id,kind,cop\na,fridge,2\nb,fridge,2\na,fridge,3\n"))
    found = read_fleet(upload("device_id,kind,cop\na,fridge,\nb,fridge,2\na,Nevera,\n"))
    assert (len(found), found.warnings) == (2, ("Ignored 1 repeated row.",))


def test_a_missing_temperature_is_unknown_but_zero_is_a_reading():
    found = fleet("temperature_c", "fridge,", "fridge,NaN", "fridge,unavailable", "fridge,0")
    np.testing.assert_equal(found.devices["temperature_c"].to_numpy(), [NAN, NAN, NAN, 0])
    assert found.devices["is_available"].all()
    assert found.warnings == ("The temperature is unknown for 3 devices (d0, d1, d2).",)


def test_the_word_unavailable_makes_a_device_unavailable():
    found = fleet("is_available", "fridge,unavailable", "fridge,offline", "fridge,")
    assert found.devices["is_available"].tolist() == [False, False, True]


def test_a_few_stuck_or_far_devices_are_left_out_and_named():
    normal = ["fridge,8", "water_heater,30", "water_heater,70", "heat_pump,15", "heat_pump,31"]
    found = fleet("temperature_c", "fridge,-127", "fridge,24", "water_heater,85", "heat_pump,0", *normal)
    assert found.devices["is_available"].tolist() == [False] * 4 + [True] * 5
    assert found.devices["temperature_c"][:4].isna().all()
    assert "1 device (d2) at exactly 85 °C" in found.warnings[0]
    assert "3 devices (d0, d1, d3) far outside" in found.warnings[1]


def test_a_fleet_that_is_mostly_far_from_its_bands_is_refused_with_the_likely_cause():
    rows = ("fridge,36.5", "water_heater,119.3", "heat_pump,73.4")
    with pytest.raises(
        TableError, match=r"3 of 3 available devices.*Fahrenheit, name the column temperature_f"
    ):
        fleet("temperature_c", *rows)
    assert fleet("temperature_f", *rows).devices["temperature_c"].tolist() == pytest.approx([2.5, 48.5, 23])


def test_old_readings_become_unknown_and_the_oldest_of_the_rest_dates_the_snapshot():
    rows = [f"fridge,3,on,5,2026-07-19 {clock}" for clock in ("18:00", "17:45", "17:44")]
    found = fleet("temperature_c,is_on,minutes_since_switch,measured_at", *rows)
    assert found.measured_at == datetime(2026, 7, 19, 15, 45, tzinfo=UTC)
    assert found.devices[["temperature_c", "is_on", "minutes_since_switch"]].count(axis=1).tolist() == [
        3,
        3,
        0,
    ]
    assert "1 device (d2)" in found.warnings[0]


def test_a_snapshot_from_the_future_is_refused_beyond_a_minute_of_skew():
    now = datetime(2026, 7, 19, 16, tzinfo=UTC)
    assert fleet("measured_at", "fridge,2026-07-19 18:01", now=now).measured_at > now
    assert fleet("measured_at", "fridge,2099-01-01 00:00").measured_at.year == 2098
    with pytest.raises(TableError, match=r"line 2: measured_at is 2026-07-19 18:02\+02:00, in the future"):
        fleet("measured_at", "fridge,2026-07-19 18:02", now=now)


def test_a_time_stated_once_in_json_dates_every_device():
    document = {
        "measured_at": "2026-07-19T16:00Z",
        "type": "snapshot",
        "devices": [{"id": 1, "kind": "fridge"}],
    }
    assert read_fleet(upload(json.dumps(document))).measured_at == datetime(2026, 7, 19, 16, tzinfo=UTC)
