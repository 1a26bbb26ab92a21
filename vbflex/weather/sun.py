"""The sunshine to expect at a site, and one path that it might really take for each trial."""

from dataclasses import dataclass, field
from datetime import datetime

import numpy as np
from numpy.typing import NDArray

from vbflex.weather.clearness import HISTORY_DAYS, Clearness, default_errors, learned_errors
from vbflex.weather.forecast import between_knots, minutes_s
from vbflex.weather.series import DAY_S, HOUR_S, MAX_GHI_W_M2, DatedSeries, Floats, TypicalYear, Weather
from vbflex.weather.sky import FEWEST_RECENT_DAYS, USUAL_CLEARNESS, RecentSky, Sky, typical_sky

MADRID_PLACE = (40.417, -3.704)

_USUAL_SUN = "the usual share of a clear sky"
_EARLY_KNOTS_S = 60.0 * np.array([0, 15, 30, 45, 60, 90])
_CEILING = 1.1  # of the scale


def usual_sun_w_m2(epoch_s: Floats, place: tuple[float, float] = MADRID_PLACE) -> Floats:
    """Global horizontal irradiance at a latitude and longitude: 0.8 of Haurwitz's clear sky."""
    import pandas as pd
    from pvlib import clearsky, solarposition  # slow to import

    latitude, longitude = place
    dates = np.floor(epoch_s).astype(np.int64).astype("datetime64[s]")
    day = 1 + (dates - dates.astype("datetime64[Y]")).astype(np.int64) / DAY_S
    solar_h = epoch_s % DAY_S / HOUR_S + longitude / 15 + solarposition.equation_of_time_spencer71(day) / 60
    zenith = solarposition.solar_zenith_analytical(
        np.radians(latitude), np.radians(15 * (solar_h - 12)), solarposition.declination_spencer71(day)
    )
    clear_w_m2 = clearsky.haurwitz(pd.Series(np.degrees(zenith).ravel()))["ghi"].to_numpy()
    return np.asarray(USUAL_CLEARNESS * clear_w_m2.reshape(np.shape(epoch_s)))


def sun_at(weather: Weather | float, epoch_s: Floats, place: tuple[float, float] = MADRID_PLACE) -> Floats:
    """The weather's own irradiance in W/m² where it has one, and the usual sun elsewhere."""
    if not isinstance(weather, TypicalYear | DatedSeries):
        return usual_sun_w_m2(epoch_s, place)
    own_w_m2 = weather.sample_ghi(epoch_s)
    gaps = np.isnan(own_w_m2)
    return np.where(gaps, usual_sun_w_m2(epoch_s, place), own_w_m2) if gaps.any() else own_w_m2


@dataclass(frozen=True, eq=False)
class SunForecast:
    """Irradiance by minute from an origin. Each trial's error is linear between the minutes in `knots_min`."""

    expected_w_m2: Floats = field(repr=False)
    knots_min: Floats = field(repr=False)
    errors: Floats = field(repr=False)  # [trial, knot], in shares of the scale; one row of zeros if exact
    scale_w_m2: Floats = field(repr=False)  # about a clear sky; zero at night, and where the sun is known
    source: str

    @classmethod
    def exact(
        cls,
        weather: Weather | float,
        origin: datetime,
        minutes: int,
        place: tuple[float, float] = MADRID_PLACE,
    ) -> "SunForecast":
        times_s = minutes_s(origin, minutes)
        source = _USUAL_SUN
        if isinstance(weather, TypicalYear | DatedSeries) and _has_sun(weather, times_s):
            source = weather.source
        expected_w_m2, knots_min = sun_at(weather, times_s, place).round(1), np.array([0.0, minutes])
        return cls(expected_w_m2, knots_min, np.zeros((1, 2)), np.zeros(minutes), f"{source}, taken as exact")

    def paths_w_m2(self) -> NDArray[np.float32]:
        """[trial, minute], between darkness and a little over a clear sky."""
        expected, scale = self.expected_w_m2.astype(np.float32), self.scale_w_m2.astype(np.float32)
        errors = between_knots(self.errors, self.knots_min, np.arange(len(expected)))
        ceiling = np.maximum(expected, _ceiling_w_m2(self.scale_w_m2).astype(np.float32))
        return np.asarray((expected + scale * errors).clip(0, ceiling))


def forecast_sun(
    weather: Weather | float,
    observed: DatedSeries | None,
    *,
    known_at: datetime,
    origin: datetime,
    minutes: int,
    trials: int,
    seed: tuple[int, ...],
    place: tuple[float, float] = MADRID_PLACE,
) -> SunForecast:
    """The best forecast from `weather` and what had been observed by `known_at`. A number is exact.

    The seed of the temperature forecast may be used again: the draws here are independent of those.
    """
    if not isinstance(weather, TypicalYear | DatedSeries):
        return SunForecast.exact(weather, origin, minutes, place)
    times_s, rng = minutes_s(origin, minutes), np.random.default_rng(seed).spawn(1)[0]
    past = _recent_past(observed, known_at)
    anchor_s = float(past.ghi_readings[0][-1] if past else times_s[0])
    reference = _Reference(
        weather, RecentSky.of(past, anchor_s, HISTORY_DAYS) if past else None, anchor_s, place
    )
    sky, lead_s = reference.at(times_s), _knots_s(times_s[0] - anchor_s, times_s[-1] - anchor_s)
    expected_w_m2, scale_w_m2, learned = sky.usual_w_m2, sky.scale_w_m2, None
    if past:
        clearness = Clearness.read(past, np.array([anchor_s]), reference.at)
        expected_w_m2 = np.minimum(
            clearness.expected_w_m2(sky, times_s - anchor_s)[0], _ceiling_w_m2(scale_w_m2)
        )
        measured_w_m2 = past.sample_ghi(times_s)
        expected_w_m2 = np.where(np.isnan(measured_w_m2), expected_w_m2, measured_w_m2)
        scale_w_m2 = np.where(np.isnan(measured_w_m2), scale_w_m2, 0.0)
        # The past hours of a dated forecast were written with hindsight, so they cannot teach its error.
        if reference.recent and not reference.is_dated(times_s):
            learned = learned_errors(past, reference.recent, lead_s, trials, rng)
    errors, days = learned or (default_errors(lead_s, past is not None, trials, rng), 0)
    correction = f"corrected by {past.source}" if past else "with no recent observation"
    margin = f"errors learned from {days} days" if days else "default errors"
    # Rounding hides the last bits, in which one machine's mathematics differs from another's.
    return SunForecast(
        expected_w_m2.round(1),
        (anchor_s + lead_s - times_s[0]) / 60,
        errors.round(3),
        scale_w_m2.round(1),
        f"{reference.name(times_s)}, {correction}; {margin}",
    )


@dataclass(frozen=True, eq=False)
class _Reference:
    """At each instant the first that knows it of: a dated forecast, recent days, a typical year, the usual sun."""

    weather: Weather
    recent: RecentSky | None
    made_s: float
    place: tuple[float, float]

    def at(self, epoch_s: Floats) -> Sky:
        sky = self._recent_at(epoch_s)
        if sky.has_gaps and isinstance(self.weather, TypicalYear):
            sky = sky.filled_from(typical_sky(self.weather, epoch_s))
        if sky.has_gaps:
            usual_w_m2 = usual_sun_w_m2(epoch_s, self.place)
            sky = sky.filled_from(Sky(usual_w_m2, usual_w_m2 / USUAL_CLEARNESS))
        if isinstance(self.weather, TypicalYear):
            return sky
        return Sky(self.weather.sample_ghi(epoch_s), sky.brightest_w_m2).filled_from(sky)

    def is_dated(self, epoch_s: Floats) -> bool:
        return isinstance(self.weather, DatedSeries) and _has_sun(self.weather, epoch_s)

    def name(self, epoch_s: Floats) -> str:
        if not self.is_dated(epoch_s) and not np.isnan(self._recent_at(epoch_s).usual_w_m2).all():
            return "the mean sun of recent days"
        return self.weather.source if _has_sun(self.weather, epoch_s) else _USUAL_SUN

    def _recent_at(self, epoch_s: Floats) -> Sky:
        return (
            self.recent.at(epoch_s, self.made_s) if self.recent else Sky(*np.full((2, len(epoch_s)), np.nan))
        )


def _has_sun(weather: Weather, epoch_s: Floats) -> bool:
    return not np.isnan(weather.sample_ghi(epoch_s)).all()


def _recent_past(observed: DatedSeries | None, known_at: datetime) -> DatedSeries | None:
    """What had been observed, if it has an irradiance from the last week."""
    past = observed.until(known_at) if observed else None
    oldest_s = known_at.timestamp() - FEWEST_RECENT_DAYS * DAY_S
    return past if past and past.ghi_readings[0].max(initial=-np.inf) >= oldest_s else None


def _knots_s(first_s: float, last_s: float) -> Floats:
    """At least two times after the last reading, around these. Early errors grow fastest, so those are close."""
    knots_s = np.append(_EARLY_KNOTS_S, HOUR_S * np.arange(2.0, max(last_s, 0) / HOUR_S + 3))
    first = max(int(np.searchsorted(knots_s, first_s, side="right")) - 1, 0)
    return knots_s[first : max(int(np.searchsorted(knots_s, last_s)), first + 1) + 1]


def _ceiling_w_m2(scale_w_m2: Floats) -> Floats:
    return np.minimum(_CEILING * scale_w_m2, MAX_GHI_W_M2)
