"""Outdoor temperature over time: a typical year, or a dated series."""

from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from vbflex.errors import InputError
from vbflex.times import local_text

Floats = NDArray[np.float64]

HOUR_S = 3600
HOURS_IN_YEAR = 8760
_HOURS_BEFORE_LEAP_DAY = 59 * 24
_SMOOTHING_DAYS = 31


@dataclass(frozen=True, eq=False)
class TypicalYear:
    """8,760 hourly temperatures from 1 January 00:00 UTC, valid in any year. 29 February repeats the 28th."""

    temp_air_c: Floats = field(repr=False)
    source: str
    synthetic: bool = False
    warnings: tuple[str, ...] = ()

    def sample(self, epoch_s: Floats) -> Floats:
        """Temperatures at Unix times, interpolated linearly between hours."""
        hours, past_s = np.divmod(epoch_s, HOUR_S)
        before, after = (self.temp_air_c[_hour_of_year(hours.astype(np.int64) + k)] for k in (0, 1))
        return np.asarray(before + (after - before) * past_s / HOUR_S)

    @cached_property
    def smoothed(self) -> "TypicalYear":
        """The 31-day mean for each hour of the day: the climate, without the weather of the year's own days."""
        days = self.temp_air_c.reshape(-1, 24)
        reach = _SMOOTHING_DAYS // 2
        mean = np.mean([np.roll(days, shift, axis=0) for shift in range(-reach, reach + 1)], axis=0)
        return TypicalYear(mean.ravel(), self.source, self.synthetic, self.warnings)


@dataclass(frozen=True, eq=False)
class DatedSeries:
    """Temperatures at increasing Unix times. Readings more than `max_gap_s` apart have nothing between them."""

    epoch_s: Floats = field(repr=False)
    temp_air_c: Floats = field(repr=False)
    source: str
    synthetic: bool = False
    warnings: tuple[str, ...] = ()
    max_gap_s: float = 3 * HOUR_S

    def sample(self, epoch_s: Floats) -> Floats:
        """Temperatures at Unix times, interpolated linearly; NaN outside the series and in its long gaps."""
        if not len(self.epoch_s):
            return np.full(np.shape(epoch_s), np.nan)
        values = np.interp(epoch_s, self.epoch_s, self.temp_air_c, left=np.nan, right=np.nan)
        after = np.searchsorted(self.epoch_s, epoch_s).clip(max=len(self.epoch_s) - 1)
        gap_s = self.epoch_s[after] - self.epoch_s[(after - 1).clip(min=0)]
        return np.where((gap_s > self.max_gap_s) & (self.epoch_s[after] != epoch_s), np.nan, values)

    def until(self, instant: datetime) -> "DatedSeries":
        """The readings taken at or before `instant`. Nothing later can be reached from the result."""
        count = int(np.searchsorted(self.epoch_s, instant.timestamp(), side="right"))
        times, values = self.epoch_s[:count].copy(), self.temp_air_c[:count].copy()
        return DatedSeries(times, values, self.source, self.synthetic, self.warnings, self.max_gap_s)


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


def _hour_of_year(epoch_hours: NDArray[np.int64]) -> NDArray[np.int64]:
    year = epoch_hours.astype("datetime64[h]").astype("datetime64[Y]")
    first, following = (y.astype("datetime64[h]").astype(np.int64) for y in (year, year + 1))
    hour = epoch_hours - first
    return np.asarray(hour - 24 * ((following - first > HOURS_IN_YEAR) & (hour >= _HOURS_BEFORE_LEAP_DAY)))
