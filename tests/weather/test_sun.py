from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from pvlib.location import Location

from vbflex.weather import sun
from vbflex.weather.series import DatedSeries, TypicalYear
from vbflex.weather.sun import SunForecast, forecast_sun, sun_at, usual_sun_w_m2

NOON = datetime(2026, 7, 19, 12, tzinfo=UTC)
HOUR = timedelta(hours=1)
SUNLESS_YEAR = TypicalYear(np.full(8760, 20.0), "a year")


def arch(epoch_s):
    """A made-up day: dark from 18:00 to 06:00 UTC, and 1 at noon."""
    return np.cos((epoch_s % 86_400 - 43_200) * np.pi / 43_200).clip(min=0).round(9)


YEAR = replace(SUNLESS_YEAR, ghi_w_m2=500 * arch(3600.0 * np.arange(8760)))


def station(days, peak_w_m2=800.0, end=NOON, step_s=3600, clouds=0.0):
    times_s = end.timestamp() + step_s * np.arange(-days * 86_400 / step_s, 1)
    clear = 1 - clouds * np.random.default_rng(1).random(len(times_s))
    return DatedSeries(times_s, 0 * times_s, "a station", ghi_w_m2=peak_w_m2 * arch(times_s) * clear)


def made(weather, observed, known_at=NOON, origin=None, minutes=106, seed=(1,)):
    return forecast_sun(
        weather,
        observed,
        known_at=known_at,
        origin=origin or known_at,
        minutes=minutes,
        trials=262,
        seed=seed,
    )


@pytest.mark.parametrize("place", [(40.417, -3.704), (28.1, -15.4), (-33.9, 151.2)])
def test_the_usual_sun_is_four_fifths_of_pvlibs_clear_sky(place):
    times = pd.date_range("2026-01-01", "2027-01-01", freq="437min", tz="UTC")
    clear_w_m2 = Location(*place).get_clearsky(times, model="haurwitz")["ghi"].to_numpy()
    times_s = np.array([time.timestamp() for time in times])
    assert usual_sun_w_m2(times_s, place) == pytest.approx(0.8 * clear_w_m2, abs=15)


def test_the_usual_sun_serves_only_where_the_weather_has_none():
    times_s = NOON.timestamp() + np.array([0.0, 3600])
    usual_w_m2 = usual_sun_w_m2(times_s).tolist()
    assert sun_at(station(1), times_s).tolist() == [800, usual_w_m2[1]]
    assert sun_at(25.0, times_s).tolist() == sun_at(SUNLESS_YEAR, times_s).tolist() == usual_w_m2


def test_an_exact_sun_is_one_path():
    paths = SunForecast.exact(YEAR, NOON, 60).paths_w_m2()
    assert (paths.shape, paths.dtype, paths[0, 0]) == ((1, 60), np.float32, 500)
    assert made(25.0, None).paths_w_m2().shape == (1, 106)


def test_the_reference_is_a_forecast_then_recent_days_then_the_year_then_the_usual_sun():
    def in_three_days(weather, observed):
        return made(weather, observed, origin=NOON + 72 * HOUR).expected_w_m2[0]

    assert in_three_days(station(9, 300, end=NOON + 96 * HOUR), station(8)) == pytest.approx(300, abs=1)
    assert in_three_days(YEAR, station(8)) == pytest.approx(800, abs=1)
    assert in_three_days(YEAR, station(3)) == pytest.approx(500, abs=1)
    assert in_three_days(YEAR, station(30, end=NOON - 240 * HOUR)) == 500
    assert in_three_days(SUNLESS_YEAR, None) == pytest.approx(773, abs=5)  # Haurwitz, 20.6° from the zenith


def test_nothing_after_the_known_time_is_used():
    observed = station(40, end=NOON + 48 * HOUR, clouds=0.5)
    other = replace(observed, ghi_w_m2=np.where(observed.epoch_s > NOON.timestamp(), 0, observed.ghi_w_m2))
    assert_array_equal(*(made(YEAR, each, NOON + HOUR / 2).paths_w_m2() for each in (observed, other)))


def test_minutes_already_observed_are_the_same_in_every_trial():
    now = NOON + timedelta(minutes=7)
    observed = station(1, end=now, step_s=60, clouds=0.5)
    paths = made(YEAR, observed, now, origin=NOON).paths_w_m2()
    assert np.abs(paths[:, :8] - observed.ghi_w_m2[-8:]).max() < 0.06
    assert 0 < paths[:, 8].std() < paths[:, 20].std() < paths[:, 60].std()


def test_a_dull_sky_persists_and_then_fades():
    expected_w_m2 = made(YEAR, station(1, 200), minutes=1441).expected_w_m2
    assert (expected_w_m2[30] < 250, expected_w_m2[1440] > 470) == (True, True)


def test_a_glimmer_at_dawn_does_not_brighten_the_morning():
    dawn = NOON - 6 * HOUR + timedelta(minutes=1)
    glimmer = DatedSeries(np.array([dawn.timestamp()]), np.zeros(1), "a station", ghi_w_m2=np.array([20.0]))
    assert made(YEAR, glimmer, dawn, minutes=180).expected_w_m2[179] == pytest.approx(354, abs=15)


@pytest.mark.parametrize("days", [0, 10, 90])
def test_a_month_of_paths_is_dark_at_night_and_possible_by_day(days):
    paths = made(YEAR, station(days, clouds=0.7) if days else None, minutes=31 * 1440).paths_w_m2()
    assert 0 <= paths.min() <= paths.max() < 1100
    assert paths[:, 720::1440].max() == 0
    assert paths[:, 1440::1440].std(axis=0).min() > 50


def test_errors_are_as_large_as_the_sites_own_once_there_are_enough_days():
    steady, cloudy, new = (made(YEAR, each) for each in (station(60), station(60, clouds=0.6), station(15)))
    assert ("errors learned" in steady.source, "default errors" in new.source) == (True, True)
    assert np.ptp(steady.paths_w_m2()[:, 60]) < 1
    assert min(np.ptp(each.paths_w_m2()[:, 60]) for each in (cloudy, new)) > 400


def test_one_seed_gives_one_result():
    first, again, other = (made(YEAR, station(60, clouds=0.6), seed=(seed,)).errors for seed in (1, 1, 2))
    assert (np.array_equal(first, again), np.array_equal(first, other)) == (True, False)


def test_a_site_with_its_own_sun_needs_no_clear_sky_model(monkeypatch):
    monkeypatch.delattr(sun, "usual_sun_w_m2")
    for weather, observed in ((SUNLESS_YEAR, station(30)), (YEAR, station(1)), (YEAR, None)):
        assert np.isfinite(made(weather, observed).paths_w_m2()).all()


@pytest.mark.parametrize("origin_h", [-30, -1, 0, 0.3, 800])
def test_any_origin_gives_whole_paths_through_gaps_in_the_observations(origin_h):
    observed = station(60, clouds=0.5)
    observed.ghi_w_m2[-40:-20] = np.nan
    paths = made(YEAR, observed, origin=NOON + origin_h * HOUR, minutes=1).paths_w_m2()
    assert (paths.shape, np.isfinite(paths).all()) == ((262, 1), True)
