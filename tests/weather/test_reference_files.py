from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pytest
from pvlib import iotools

from tests.tables.samples import upload
from tests.weather.test_irradiance import sun
from tests.weather.test_reading import at, resaved
from vbflex.tables import TableError
from vbflex.weather.reading import read_observations, read_weather
from vbflex.weather.sun import forecast_sun


@pytest.fixture
def folder(reference_data):
    return reference_data / "weather"


def test_the_madrid_year_has_its_published_values_in_any_year(folder):
    year = read_weather(folder / "tmy_40.417_-3.704_2005_2014.csv")
    assert at(year, "2026-07-19T16:00Z", "2028-07-19T16:00Z", "2027-01-05T10:00Z") == [34.55, 34.55, 6.27]


@pytest.mark.parametrize(("suffix", "resave"), [("csv", 0), ("json", 0), ("epw", 0), ("csv", 1), ("epw", 1)])
def test_each_form_of_a_pvgis_year_matches_pvlibs_reading_of_the_csv(folder, suffix, resave):
    expected, _ = iotools.read_pvgis_tmy(folder / "tmy_45.000_8.000_2005_2023.csv")
    path = folder / f"tmy_45.000_8.000_2005_2023.{suffix}"
    year = read_weather(upload(resaved(path.read_text())) if resave else path)
    assert year.temp_air_c.tolist() == expected["temp_air"].tolist()
    assert at(year, "2026-01-01T00:00Z") == [2.04]
    assert year.ghi_w_m2.tolist() == expected["ghi"].tolist()


def test_an_epw_in_local_time_and_latin_1_has_each_temperature_at_the_end_of_pvlibs_hour(folder):
    path = folder / "ESP_Madrid.082210_SWEC.epw"
    with path.open(encoding="latin-1") as file:
        expected, _ = iotools.read_epw(file, coerce_year=2026)
    assert at(read_weather(path), *expected.index + pd.Timedelta(hours=1)) == expected["temp_air"].tolist()


def test_the_observations_keep_only_real_readings(folder):
    (series,) = read_observations(folder / "madrid_observed_2019_2020.csv").values()
    assert len(series.epoch_s) == 731 * 24 - 6
    assert at(series, "2019-01-01T05:00Z", "2020-12-31T23:00Z") == [0.25, 0.8]
    assert np.isfinite(at(series, "2019-10-27T01:00Z")).all()
    assert "Bridged 2 gaps" in series.warnings[0]


def test_the_recorded_forecast_is_in_berlin_time(folder):
    series = read_weather(folder / "open_meteo_forecast.json")
    assert at(series, "2026-03-01T23:00Z", "2026-03-04T22:00Z") == [3.2, 6.0]


def test_the_hourly_series_is_no_typical_year_but_serves_as_observations(folder):
    path = folder / "pvgis_hourly_series_not_a_tmy.csv"
    with pytest.raises(TableError, match=r"hourly series .*not a typical year"):
        read_weather(path)
    assert at(read_observations(path)[None], "2019-01-01T00:10Z") == [6.74]


def test_a_saved_error_reply_shows_its_message(folder):
    with pytest.raises(TableError, match=r"error reply.*Location over the sea"):
        read_weather(folder / "pvgis_400_sea.json")


def test_an_ordinary_epws_irradiance_is_centred_on_its_hour(folder):
    path = folder / "ESP_Madrid.082210_SWEC.epw"
    with path.open(encoding="latin-1") as file:
        expected, _ = iotools.read_epw(file, coerce_year=2026)
    # pvlib labels each hour by its start, which lies midway between its middle and that of the hour before.
    at_starts = expected["ghi"].rolling(2).mean().iloc[1:]
    assert sun(read_weather(path), *at_starts.index) == pytest.approx(at_starts.tolist())


@pytest.mark.parametrize("season", ["summer", "winter"])
def test_the_sun_stays_within_the_range_of_the_trials(reference_data, folder, season):
    path = reference_data / "plants" / season / "observed.csv"
    year, observed = read_weather(folder / "tmy_40.417_-3.704_2005_2014.csv"), read_observations(path)[None]
    truth_w_m2, inside = pd.read_csv(path)["ghi_w_m2"].to_numpy(), []
    for hour in range(30 * 24, len(truth_w_m2) - 2):
        if (later_w_m2 := truth_w_m2[hour + 1 : hour + 3].mean()) > 10:
            now = datetime.fromtimestamp(observed.epoch_s[hour], UTC)
            made = forecast_sun(
                year, observed, known_at=now, origin=now, minutes=91, trials=262, seed=(hour,)
            )
            trials_w_m2 = made.paths_w_m2()[:, 90]
            inside.append(trials_w_m2.min() <= later_w_m2 <= trials_w_m2.max())
    assert np.mean(inside) > 0.985
