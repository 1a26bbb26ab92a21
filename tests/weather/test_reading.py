import json

import numpy as np
import pandas as pd
import pytest

from tests.tables.samples import upload, workbook
from tests.weather import years
from vbflex.tables import TableError
from vbflex.weather.climate import synthetic_madrid
from vbflex.weather.reading import read_observations, read_weather
from vbflex.weather.series import TypicalYear

NAN = float("nan")


def at(weather, *times):
    return weather.sample(np.array([pd.Timestamp(time).timestamp() for time in times])).tolist()


def resaved(text):
    """As a Spanish spreadsheet saves it: semicolons, decimal commas, and every row padded to one width."""
    rows = [line.replace(",", ";").replace(".", ",") for line in text.splitlines()]
    width = max(row.count(";") for row in rows)
    return "\r\n".join(row + ";" * (width - row.count(";")) for row in rows).encode("cp1252")


def hourly(*cells, start="2026-07-19T00:00Z", step="h"):
    times = pd.date_range(start, periods=len(cells), freq=step)
    return upload("time,temp_air_c\n" + "".join(f"{t},{c}\n" for t, c in zip(times, cells, strict=True)))


YEARS = {
    "csv": lambda: years.CSV,
    "json": lambda: years.JSON,
    "epw": lambda: years.EPW,
    "csv resaved": lambda: resaved(years.CSV),
    "epw resaved": lambda: resaved(years.EPW),
    "csv without its preamble": lambda: years.CSV[years.CSV.index("time(UTC)") :],
    "xlsx": lambda: workbook([line.split(",")[:2] for line in years.CSV.splitlines()]),
    "saved by pvlib": lambda: years.BY_PVLIB,
}


@pytest.mark.parametrize("form", YEARS)
def test_one_year_gives_the_same_temperatures_in_every_form(form):
    year = read_weather(upload(YEARS[form]()))
    assert isinstance(year, TypicalYear)
    assert year.temp_air_c.tolist() == years.TEMP_AIR_C.tolist()
    assert year.warnings == ()


def test_an_epw_that_is_not_from_pvgis_has_hour_1_at_01_00_in_its_zone():
    year = read_weather(upload(years.EPW.replace("ECMWF/ERA", "SWEC")))
    assert at(year, "2026-01-01T01:00+01:00", "2026-01-01T06:00+01:00") == [0, 0.05]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (
            years.CSV[: years.CSV.index("20140901")],
            "truncated.* 5,832 of its 8,760 hours.* 1 September at 00:00",
        ),
        (years.CSV[:100], "truncated"),
        (years.CSV[: years.CSV.index("20140901") + 16], "cut short"),
        (years.EPW[: years.EPW.index("2008,2,1,1,")], "truncated.* 744 of"),
        (
            json.dumps({"outputs": {"tmy_hourly": json.loads(years.JSON)["outputs"]["tmy_hourly"][:10]}}),
            " 10 of",
        ),
        (years.CSV.replace("20140101:0100", "20140101:0000"), "line 17: .*comes twice"),
        (years.CSV.replace(":0100,0.01,", ":0100,,", 1), "line 17: .*missing or impossible"),
        (years.EPW.replace("?,0.01,", "?,99.9,", 1), "line 4: .*missing or impossible"),
        (years.CSV.replace("time(UTC)", "time"), "hourly series"),
    ],
    ids=range(9),
)
def test_a_year_that_is_not_whole_is_refused_and_never_padded(text, cause):
    with pytest.raises(TableError, match=cause):
        read_weather(upload(text))


@pytest.mark.parametrize("form", ["csv", "epw", "saved by pvlib"])
def test_a_typical_year_is_refused_as_observations(form):
    with pytest.raises(TableError, match="a typical year, not observations"):
        read_observations(upload(YEARS[form]()))


def test_short_gaps_are_bridged_and_long_ones_are_missing_and_both_are_reported():
    series = read_weather(hourly(0, 1, "", 3, 4, *["NaN"] * 4, 9, 10))
    assert series.temp_air_c.tolist() == [0, 1, 3, 4, 9, 10]
    np.testing.assert_equal(at(series, "2026-07-19T02:00Z", "2026-07-19T06:00Z"), [2, NAN])
    assert [warning[:13] for warning in series.warnings] == ["Bridged 1 gap", "Left 1 gap of"]
    assert "from 2026-07-19 06:00+02:00 to 2026-07-19 11:00+02:00" in series.warnings[1]


def test_a_coarse_series_is_joined_up_but_a_daily_one_is_not():
    assert at(read_weather(hourly(0, 6, 0, step="6h")), "2026-07-19T02:00Z") == [2]
    assert np.isnan(at(read_weather(hourly(0, 6, 0, step="D")), "2026-07-19T02:00Z")).all()


def test_a_loggers_marks_are_gaps_but_a_wrong_unit_is_an_error():
    series = read_weather(hourly(1, -999, 3, 99.9, 5))
    assert series.temp_air_c.tolist() == [1, 3, 5]
    assert "2 impossible temperatures" in series.warnings[0]
    with pytest.raises(TableError, match=r"line 3: .*Fahrenheit"):
        read_weather(hourly(59, 68, 77))


def test_rows_are_sorted_and_repeats_dropped_but_a_clash_names_both_lines():
    text = "time,temp_air_c\n2026-07-19 11:00,2\n2026-07-19 10:00,1\n2026-07-19 11:00,{}\n"
    assert read_weather(upload(text.format(2))).temp_air_c.tolist() == [1, 2]
    with pytest.raises(TableError, match=r"line 4: 2026-07-19 11:00\+02:00 is also on line 2"):
        read_weather(upload(text.format(3)))


def test_observations_are_kept_by_site_each_with_its_own_two_autumn_hours():
    rows = [f"2026-10-25 02:00,{site},{c}" for site, c in (("a", 1), ("b", 2), ("a", 3), ("b", 4))]
    file = upload("\n".join(["time,site,temp_air_c", *rows, "2026-10-25 05:00,,5"]))
    sites = read_observations(file)
    assert at(sites["b"], "2026-10-25T00:00Z", "2026-10-25T01:00Z") == [2, 4]
    assert set(sites) == {"a", "b", None}
    assert list(read_observations(hourly(1, 2))) == [None]
    with pytest.raises(TableError, match="several sites"):
        read_weather(file)


def test_open_meteo_times_and_units_are_as_its_reply_states():
    hours = {"time": ["2026-07-19T12:00", "2026-07-19T13:00"], "temperature_2m": [50, None]}
    reply = {"utc_offset_seconds": 0, "hourly_units": {"temperature_2m": "°F"}, "hourly": hours}
    as_csv = "latitude,utc_offset_seconds\n40,0\n\ntime,temperature_2m (°F)\n2026-07-19T12:00,50\n"
    for text in (json.dumps(reply), json.dumps([reply]), as_csv):
        series = read_weather(upload(text))
        assert at(series, "2026-07-19T12:00Z") == [10]
        assert "CC BY 4.0" in series.source
    with pytest.raises(TableError, match="one place"):
        read_weather(upload(json.dumps([reply, reply])))


def test_the_synthetic_year_has_madrids_monthly_extremes_and_no_jump():
    year = synthetic_madrid()
    days = pd.DataFrame(year.temp_air_c.reshape(365, 24), index=pd.date_range("2001", periods=365).month)
    highs = [10.0, 12.2, 16.2, 18.9, 23.2, 28.9, 32.8, 32.0, 26.5, 19.7, 13.5, 10.3]
    lows = [3.0, 3.7, 6.3, 8.2, 11.9, 16.5, 19.5, 19.3, 15.5, 11.1, 6.4, 3.7]
    assert days.max(axis=1).groupby(level=0).mean().tolist() == pytest.approx(highs, abs=0.1)
    assert days.min(axis=1).groupby(level=0).mean().tolist() == pytest.approx(lows, abs=0.1)
    assert np.abs(year.temp_air_c - np.roll(year.temp_air_c, 24)).max() < 0.3
    assert set(days.idxmax(axis=1)) <= {15, 16}
    assert year.synthetic
    assert "synthetic" in year.source


def test_show_gives_the_temperature_at_a_local_time(cli, tmp_path):
    path = tmp_path / "weather.csv"
    path.write_bytes(hourly(10, 20).content)
    shown = json.loads(cli("weather", "show", path, "--at", "2026-07-19 02:30", "--json").stdout)
    assert (shown["time"], shown["temp_air_c"]) == ("2026-07-19T02:30:00+02:00", 15)
    assert "synthetic" in cli("weather", "show", "synthetic", "--at", "2028-02-29 12:00").stdout
    outside = cli("weather", "show", path, "--at", "2027-01-01")
    assert (outside.returncode, "no temperature for" in outside.stderr) == (2, True)
