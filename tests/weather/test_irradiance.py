import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from tests.tables.samples import upload
from tests.weather import years
from vbflex.weather.climate import synthetic_madrid
from vbflex.weather.reading import read_observations, read_weather

NAN = float("nan")


def sun(weather, *times):
    return weather.sample_ghi(np.array([pd.Timestamp(time).timestamp() for time in times])).tolist()


def table(header, *cells):
    rows = "".join(f"2026-07-19T{hour:02}:00Z,20,{cell}\n" for hour, cell in enumerate(cells))
    return upload(f"time,temp_air_c,{header}\n{rows}")


@pytest.mark.parametrize(
    ("header", "cell"),
    [("ghi_w_m2", 650), ("GHI (W/m²)", 650), ("Radiación solar", 650), ("irradiancia (kW/m2)", 0.65)],
)
def test_irradiance_is_read_under_its_usual_names_and_units(header, cell):
    series = read_weather(table(header, cell))
    assert (series.ghi_w_m2.tolist(), series.warnings) == ([650], ())


def test_small_negatives_are_zero_and_impossible_values_are_missing():
    series = read_weather(table("ghi", -3, -999, 9999, 1501, "fault", "", 1500))
    assert_array_equal(series.ghi_w_m2, [0, NAN, NAN, NAN, NAN, NAN, 1500])
    assert series.warnings == ("Took 4 impossible irradiances as missing, the first '-999' on line 3.",)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("time,temp_air_c,ghi,GHI\n{t},20,1,2", [1]),
        ("time,temp_air_c,ghi\n{t},20,1\n{t},20,2", [1]),
        ("time,temp_air_c,ghi_kw,dhi\n{t},20,1,2", None),
        ("time,temp_air_c,ghi\n{t},20,inf", None),
        ("time,temp_air_c,,ghi\n{t},20,x,1", [1]),
        ("time,temp_air_c,ghi\n,°C,kW/m2\n{t},20,0.5", [500]),
        ("time,temp_air_c,ghi\n,°C,kJ/m2\n{t},20,900", None),
    ],
)
def test_no_fault_of_the_irradiance_refuses_a_file(text, expected):
    series = read_weather(upload(text.format(t="2026-07-19T12:00Z")))
    assert series.temp_air_c.tolist() == [20]
    assert_array_equal(series.ghi_w_m2, expected)


def test_each_site_keeps_its_own_irradiance_when_rows_are_dropped_and_sorted():
    rows = ["13:00Z,a,20,300", "12:00Z,b,,900", "12:00Z,a,20,100", "13:00Z,b,20,"]
    found = read_observations(upload("time,site,temp,ghi\n" + "\n".join(f"2026-07-19T{row}" for row in rows)))
    assert (found["a"].ghi_w_m2.tolist(), found["b"].ghi_w_m2) == ([100, 300], None)


def test_a_short_gap_in_the_irradiance_is_bridged_and_a_long_one_is_not():
    series = read_weather(table("ghi", 100, "", 300, "", "", "", "", 800))
    assert_array_equal(sun(series, "2026-07-19T01:00Z", "2026-07-19T04:00Z"), [200, NAN])


@pytest.mark.parametrize(
    ("name", "expected"),
    [("shortwave_radiation_instant", [100, 300, 700]), ("shortwave_radiation", [200, 500, NAN])],
)
def test_open_meteos_means_of_the_preceding_hour_are_centred(name, expected):
    hours = {"time": [f"2026-07-19T{hour}:00" for hour in (10, 11, 12)], "temperature_2m": [20] * 3}
    reply = {"utc_offset_seconds": 0, "hourly": hours | {name: [100, 300, 700]}}
    assert_array_equal(read_weather(upload(json.dumps(reply))).ghi_w_m2, expected)


def test_a_year_without_irradiance_has_none_at_any_time():
    year = read_weather(upload(years.EPW))
    assert (year.ghi_w_m2, year.smoothed.ghi_w_m2) == (None, None)
    assert np.isnan(sun(year, "2026-07-19T12:00Z")).all()


@pytest.mark.parametrize(("source", "noon_w_m2"), [("ECMWF/ERA", 130), ("SWEC", 135)])
def test_an_epw_has_hourly_means_in_its_own_zone_unless_it_is_from_pvgis(source, noon_w_m2):
    location, periods, *rows = years.EPW.replace("ECMWF/ERA", source).splitlines()
    rows = [f"{row},{10 * int(row.split(',')[3])},0,0" for row in rows]
    year = read_weather(upload("\n".join([location, periods, *rows])))
    assert sun(year, "2026-07-19T12:00Z") == [noon_w_m2]


def test_a_missing_hour_of_a_typical_year_does_not_spread_to_its_climate():
    text = years.CSV.replace("T2m,RH", "T2m,G(h)").replace(":0100,0.01,50.0", ":0100,0.01,9999", 1)
    year = read_weather(upload(text))
    assert_array_equal(sun(year, "2026-01-01T00:00Z", "2026-01-01T01:00Z"), [50, NAN])
    assert (sun(year.smoothed, "2026-01-01T01:00Z"), len(year.warnings)) == ([50], 1)


def test_the_synthetic_year_has_a_dark_night_and_a_bright_summer_noon():
    # At the solstice the sun is 17° from Madrid's zenith: 0.8 × 1098 cos z × exp(−0.059 / cos z) = 790.
    assert sun(synthetic_madrid(), "2026-06-21T00:00Z", "2026-06-21T12:00Z") == pytest.approx([0, 790], abs=5)


def test_show_gives_the_irradiance_only_when_it_is_known(cli, tmp_path):
    path = tmp_path / "weather.csv"
    path.write_bytes(table("ghi", 100, 300, "").content)

    def show(time, *options):
        return cli("weather", "show", path, "--at", f"2026-07-19T{time}Z", *options).stdout

    assert json.loads(show("00:30", "--json"))["ghi_w_m2"] == 200
    assert "ghi_w_m2" not in json.loads(show("02:00", "--json"))
    assert ("W/m²" in show("00:30"), "W/m²" in show("02:00")) == (True, False)
