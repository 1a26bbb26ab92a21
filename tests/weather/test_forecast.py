from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from scipy import signal, stats

from vbflex.errors import InputError
from vbflex.weather.forecast import forecast
from vbflex.weather.series import DatedSeries, TypicalYear

NOW = datetime(2026, 7, 19, 12, tzinfo=UTC)
FLAT_YEAR = TypicalYear(np.full(8760, 20.0), "a flat year")


def readings(days, after_h=48, bias_c=-3.0):
    """Synthetic: an anomaly that keeps 90% an hour, with heavy-tailed steps of 1 °C, round a biased mean."""
    hours = np.arange(-24 * days, after_h + 1.0)
    steps = np.random.default_rng(1).standard_t(5, len(hours)) * np.sqrt(3 / 5)
    return DatedSeries(
        NOW.timestamp() + 3600 * hours, 20 + bias_c + signal.lfilter([1], [1, -0.9], steps), "readings"
    )


def made(weather=FLAT_YEAR, observed=None, known_at=NOW, trials=4000, hours=24):
    return forecast(
        weather,
        observed,
        known_at=known_at,
        origin=known_at,
        minutes=60 * hours + 1,
        trials=trials,
        seed=(0,),
    )


def test_a_number_is_exact():
    assert (made(31.5).paths_c() == 31.5).all()


def test_the_typical_year_alone_gets_a_wide_margin_with_heavy_tails():
    blind = made(trials=40_000, hours=1)
    errors_c = blind.paths_c()[:, 30] - 20
    assert blind.blind
    assert errors_c.std() == pytest.approx(4.5, rel=0.05)
    assert stats.kurtosis(errors_c) > 1


def test_one_observation_corrects_the_forecast_and_the_error_grows_from_it():
    corrected = made(observed=DatedSeries(np.array([NOW.timestamp()]), np.array([26.0]), "a reading"))
    spread_c = corrected.paths_c().std(axis=0)[[0, 60, 240, 1440]]
    assert corrected.expected_c[0] == 26
    assert 20 < corrected.expected_c[-1] < 25
    assert spread_c[0] == 0
    assert (np.diff(spread_c) > 0).all()
    assert "default errors" in corrected.source
    assert not corrected.blind


def test_a_long_history_teaches_the_persistence_the_bias_and_the_size_of_the_error():
    observed = readings(1000)
    learned, last_c = made(observed=observed), observed.sample(np.array([NOW.timestamp()]))[0]
    assert "errors learned" in learned.source
    assert learned.expected_c[60] == pytest.approx(17 + 0.9 * (last_c - 17), abs=0.25)
    assert learned.expected_c[-1] == pytest.approx(17, abs=0.8)
    assert learned.paths_c().std(axis=0)[[60, 1440]] == pytest.approx([1, np.sqrt(1 / 0.19)], rel=0.1)
    assert stats.kurtosis(learned.paths_c()[:, 60]) > 1


def test_a_short_history_is_not_trusted():
    assert "default errors" in made(observed=readings(30)).source


def test_old_observations_give_the_bias_but_not_todays_weather():
    later = made(observed=readings(400), known_at=NOW + timedelta(days=30))
    assert later.blind
    assert later.expected_c[0] == pytest.approx(17, abs=0.5)
    assert later.paths_c()[:, 0].std() > 2


def test_observations_after_the_decision_change_nothing():
    observed, at = readings(200), NOW + timedelta(minutes=59)
    altered = DatedSeries(
        observed.epoch_s, observed.temp_air_c + 15 * (observed.epoch_s > at.timestamp()), "readings"
    )
    assert (
        made(observed=observed, known_at=at, trials=50).paths_c()
        == made(observed=altered, known_at=at, trials=50).paths_c()
    ).all()


def test_a_dated_forecast_is_uncertain_even_if_its_past_was_perfect():
    series = readings(400)
    assert made(series, series).paths_c()[:, 360].std() > 1.5


def test_a_dated_forecast_that_ends_too_soon_is_named():
    with pytest.raises(InputError, match="readings has no temperature for 2026-07-19 16:01"):
        made(readings(2, after_h=2))


def test_29_february_repeats_the_28th():
    year = TypicalYear(np.arange(8760.0), "hours")
    at = [datetime(2028, *day, 12, 30, tzinfo=UTC).timestamp() for day in ((2, 28), (2, 29), (3, 1))]
    assert year.sample(np.array(at)).tolist() == [58 * 24 + 12.5, 58 * 24 + 12.5, 59 * 24 + 12.5]
