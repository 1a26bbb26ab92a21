"""Outdoor temperature and irradiance over time: a typical year, or a dated series."""

from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from vbflex.errors import InputError
from vbflex.times import local_text

Floats = NDArray[np.float64]

HOUR_S = 3600
DAY_S = 24 * HOUR_S
HOURS_IN_YEAR = 8760
MAX_GHI_W_M2 = 1500.0  # above a clear sky, since the edge of a cloud adds light for a moment
_HOURS_BEFORE_LEAP_DAY = 59 * 24
_SMOOTHING_DAYS = 31


@dataclass(frozen=True, eq=False)
class TypicalYear:
    """8,760 hourly temperatures from 1 January 00:00 UTC, valid in any year. 29 February repeats the 28th."""

    temp_air_c: Floats = field(repr=False)
    source: str
    synthetic: bool = False
    warnings: tuple[str, ...] = ()
    ghi_w_m2: Floats | None = field(default=None, repr=False)  # at the same instants; NaN where missing

    def sample(self, epoch_s: Floats) -> Floats:
        """Temperatures at Unix times, interpolated linearly between hours."""
        return _sample_year(self.temp_air_c, epoch_s)

    def sample_ghi(self, epoch_s: Floats) -> Floats:
        """Global horizontal irradiance in W/m², likewise; NaN where the year has none."""
        if self.ghi_w_m2 is None:
            return np.full(np.shape(epoch_s), np.nan)
        return _sample_year(self.ghi_w_m2, epoch_s)

    @cached_property
    def smoothed(self) -> "TypicalYear":
        """The 31-day mean for each hour of the day: the climate, without the weather of the year's own days."""
        return replace(
            self,
            temp_air_c=np.mean(_nearby_days(self.temp_air_c), axis=0),
            ghi_w_m2=None if self.ghi_w_m2 is None else mean_of_known(_nearby_days(self.ghi_w_m2)),
        )

    @cached_property
    def brightest(self) -> "TypicalYear":
        """The year with the highest irradiance of those 31 days at each hour, which stands for a clear sky."""
        if self.ghi_w_m2 is None:
            return self
        return replace(self, ghi_w_m2=np.fmax.reduce(_nearby_days(self.ghi_w_m2)))


@dataclass(frozen=True, eq=False)
class DatedSeries:
    """Temperatures at increasing Unix times. Readings more than `max_gap_s` apart have nothing between them."""

    epoch_s: Floats = field(repr=False)
    temp_air_c: Floats = field(repr=False)
    source: str
    synthetic: bool = False
    warnings: tuple[str, ...] = ()
    max_gap_s: float = 3 * HOUR_S
    ghi_w_m2: Floats | None = field(default=None, repr=False)  # at the same instants; NaN where missing

    def sample(self, epoch_s: Floats) -> Floats:
        """Temperatures at Unix times, interpolated linearly; NaN outside the series and in its long gaps."""
        return sample_readings(self.epoch_s, self.temp_air_c, epoch_s, self.max_gap_s)

    def sample_ghi(self, epoch_s: Floats) -> Floats:
        """Global horizontal irradiance in W/m², likewise. Its missing readings make gaps of its own."""
        return sample_readings(*self.ghi_readings, epoch_s, self.max_gap_s)

    @cached_property
    def ghi_readings(self) -> tuple[Floats, Floats]:
        """The times that have an irradiance, and its values."""
        if self.ghi_w_m2 is None:
            return np.empty(0), np.empty(0)
        known = ~np.isnan(self.ghi_w_m2)
        return self.epoch_s[known], self.ghi_w_m2[known]

    def until(self, instant: datetime) -> "DatedSeries":
        """The readings taken at or before `instant`. Nothing later can be reached from the result."""
        count = int(np.searchsorted(self.epoch_s, instant.timestamp(), side="right"))
        return replace(
            self,
            epoch_s=self.epoch_s[:count].copy(),
            temp_air_c=self.temp_air_c[:count].copy(),
            ghi_w_m2=None if self.ghi_w_m2 is None else self.ghi_w_m2[:count].copy(),
        )


Weather = TypicalYear | DatedSeries


def temperatures_c(weather: Weather, epoch_s: Floats) -> Floats:
    """Like `weather.sample`, but an instant that the weather does not cover is an error."""
    values = weather.sample(epoch_s)
    if (missing := np.isnan(values)).any():
        first = datetime.fromtimestamp(float(epoch_s[missing][0]), UTC)
        raise InputError(
            f"{weather.source} has no temperature for {local_text(first)}. "
            "Give a series that covers that time, or a typical year."
        )
    return values


def sample_readings(read_s: Floats, readings: Floats, epoch_s: Floats, max_gap_s: float) -> Floats:
    """Readings joined by straight lines; NaN outside them, and between two more than `max_gap_s` apart."""
    if not len(read_s):
        return np.full(np.shape(epoch_s), np.nan)
    values = np.interp(epoch_s, read_s, readings, left=np.nan, right=np.nan)
    after = np.searchsorted(read_s, epoch_s).clip(max=len(read_s) - 1)
    gap_s = read_s[after] - read_s[(after - 1).clip(min=0)]
    return np.where((gap_s > max_gap_s) & (read_s[after] != epoch_s), np.nan, values)


def if_any_known(values: Floats) -> Floats | None:
    return None if np.isnan(values).all() else values


def mean_of_known(values: Floats, at_least: int = 1) -> Floats:
    """The mean along the first axis of what is not NaN; NaN where fewer than `at_least` values are known."""
    count = (~np.isnan(values)).sum(axis=0)
    return np.where(count >= at_least, np.nansum(values, axis=0) / count.clip(min=1), np.nan)


def _sample_year(hourly: Floats, epoch_s: Floats) -> Floats:
    hours, past_s = np.divmod(epoch_s, HOUR_S)
    before, after = (hourly[_hour_of_year(hours.astype(np.int64) + k)] for k in (0, 1))
    return np.where(past_s == 0, before, before + (after - before) * past_s / HOUR_S)


def _nearby_days(hourly: Floats) -> Floats:
    """[day, hour of the year]: the same hour on each of the days around."""
    reach = _SMOOTHING_DAYS // 2
    return np.array([np.roll(hourly, 24 * shift) for shift in range(-reach, reach + 1)])


def _hour_of_year(epoch_hours: NDArray[np.int64]) -> NDArray[np.int64]:
    year = epoch_hours.astype("datetime64[h]").astype("datetime64[Y]")
    first, following = (y.astype("datetime64[h]").astype(np.int64) for y in (year, year + 1))
    hour = epoch_hours - first
    return np.asarray(hour - 24 * ((following - first > HOURS_IN_YEAR) & (hour >= _HOURS_BEFORE_LEAP_DAY)))
