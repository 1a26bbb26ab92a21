"""A synthetic year for Madrid, for use offline. It has the climate's averages and none of its weather."""

import tomllib
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from importlib.resources import files
from itertools import accumulate
from typing import Any

import numpy as np

from vbflex.weather.series import HOUR_S, HOURS_IN_YEAR, Floats, TypicalYear, Weather
from vbflex.weather.sun import usual_sun_w_m2

_MONTH_DAYS = np.array([31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
_WARMEST_AFTER_NOON_H = 3.0
_SPELL_STEP_C, _SPELL_MEMORY = 0.55, 0.96


@cache
def madrid_climate() -> dict[str, Any]:
    return tomllib.loads((files("vbflex.data") / "madrid_climate.toml").read_text(encoding="utf-8"))


@cache
def synthetic_madrid() -> TypicalYear:
    """Half a cosine from each day's minimum at sunrise to its maximum in mid-afternoon, and another back."""
    climate = madrid_climate()
    sunrise_h, noon_h = _sun_times_h(climate["latitude"], climate["longitude"])
    turning_h = np.column_stack([sunrise_h, noon_h + _WARMEST_AFTER_NOON_H]) + 24 * np.arange(365)[:, None]
    turning_c = np.column_stack([_daily(climate["daily_min_c"]), _daily(climate["daily_max_c"])]).ravel()

    knots_h = np.concatenate(
        [turning_h[-1, 1:] - HOURS_IN_YEAR, turning_h.ravel(), turning_h[0, :1] + HOURS_IN_YEAR]
    )
    knot, progress = np.divmod(np.interp(np.arange(HOURS_IN_YEAR), knots_h, np.arange(len(knots_h)) - 1), 1)
    start_c, end_c = (turning_c[(knot.astype(int) + step) % len(turning_c)] for step in (0, 1))
    temp_air_c = start_c + (end_c - start_c) * (1 - np.cos(np.pi * progress)) / 2
    hours_of_1970_s = HOUR_S * np.arange(float(HOURS_IN_YEAR))
    ghi_w_m2 = usual_sun_w_m2(hours_of_1970_s, (climate["latitude"], climate["longitude"]))
    temp_air_c.flags.writeable = ghi_w_m2.flags.writeable = False  # every caller shares them
    return TypicalYear(temp_air_c, "synthetic Madrid climate", synthetic=True, ghi_w_m2=ghi_w_m2)


def with_spells(weather: Weather) -> Weather:
    """A smooth synthetic climate with made-up warm and cold spells, for devices to live in. Other weather is kept."""
    if isinstance(weather, TypicalYear) and weather.synthetic:
        return replace(weather, temp_air_c=weather.temp_air_c + _spells_c())
    return weather


@cache
def _spells_c() -> Floats:
    """An anomaly for each hour of the year, which fades over about a day."""
    steps_c = np.random.default_rng(0).normal(0, _SPELL_STEP_C, HOURS_IN_YEAR)
    return np.array(list(accumulate(steps_c, lambda anomaly_c, step_c: _SPELL_MEMORY * anomaly_c + step_c)))


def _daily(monthly_means: Sequence[float]) -> Floats:
    """The smoothest closed curve over 365 days that has these monthly means."""
    month = np.repeat(np.arange(12), _MONTH_DAYS)
    averaging = (month == np.arange(12)[:, None]) / _MONTH_DAYS[:, None]
    # Least squared curvature under linear constraints: the solution is a blend of this kernel's responses.
    frequency = np.arange(183).clip(min=0.1)
    responses = np.fft.irfft(np.fft.rfft(averaging) / frequency**4, 365).T
    return np.asarray(responses @ np.linalg.solve(averaging @ responses, monthly_means))


def _sun_times_h(latitude: float, longitude: float) -> tuple[Floats, Floats]:
    """Sunrise and solar noon of each day, in hours UTC."""
    from pvlib import solarposition  # slow to import

    day = np.arange(1, 366)
    noon_h = 12 - longitude / 15 - solarposition.equation_of_time_spencer71(day) / 60
    half_day = np.arccos(-np.tan(np.radians(latitude)) * np.tan(solarposition.declination_spencer71(day)))
    return noon_h - np.degrees(half_day) / 15, noon_h
