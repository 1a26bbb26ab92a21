"""The sky that a sun forecast starts from: how bright it usually is at each time, and how bright it can be."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from vbflex.weather.series import DAY_S, DatedSeries, Floats, TypicalYear, mean_of_known

USUAL_CLEARNESS = 0.8

_RECENT_DAYS = 14
FEWEST_RECENT_DAYS = 7
_STEP_S = 900
# Around sunrise a few minutes' drift of the season changes the light severalfold.
_LOW_SUN_W_M2 = 40.0


class Sky(NamedTuple):
    """Irradiances at some instants, NaN where they are not known."""

    usual_w_m2: Floats
    brightest_w_m2: Floats

    @property
    def scale_w_m2(self) -> Floats:
        """The unit of clearness: about a clear sky, more under a low sun, and zero at night."""
        clear_w_m2 = np.maximum(self.brightest_w_m2, self.usual_w_m2 / USUAL_CLEARNESS)
        return np.asarray(clear_w_m2 + np.minimum(clear_w_m2, _LOW_SUN_W_M2))

    @property
    def has_gaps(self) -> bool:
        return bool(np.isnan(self.usual_w_m2).any())

    def filled_from(self, other: "Sky") -> "Sky":
        gaps = np.isnan(self.usual_w_m2)
        # Days too few for a mean still show light at hours when the other sky, from elsewhere, is dark.
        brightest_w_m2 = np.where(
            gaps, np.fmax(self.brightest_w_m2, other.brightest_w_m2), self.brightest_w_m2
        )
        return Sky(np.where(gaps, other.usual_w_m2, self.usual_w_m2), brightest_w_m2)


def typical_sky(year: TypicalYear, epoch_s: Floats) -> Sky:
    return Sky(year.smoothed.sample_ghi(epoch_s), year.brightest.sample_ghi(epoch_s))


@dataclass(frozen=True, eq=False)
class RecentSky:
    """At each time, the mean and the highest irradiance of that time of day on the 14 days before."""

    grid_s: Floats
    sky: Sky

    @classmethod
    def of(cls, observed: DatedSeries, last_s: float, days: int) -> "RecentSky":
        """For forecasts made at `last_s`, or up to `days` before it."""
        steps = DAY_S // _STEP_S
        end_s = last_s - last_s % _STEP_S
        read_s = end_s + _STEP_S * np.arange(1.0 - (days + 1 + _RECENT_DAYS) * steps, 1)
        by_day = observed.sample_ghi(read_s).reshape(-1, steps)
        before = np.moveaxis(sliding_window_view(by_day, _RECENT_DAYS, axis=0), -1, 0)
        sky = Sky(mean_of_known(before, FEWEST_RECENT_DAYS).ravel(), np.fmax.reduce(before).ravel())
        return cls(read_s[(_RECENT_DAYS - 1) * steps :] + DAY_S, sky)

    def at(self, epoch_s: Floats, made_s: Floats | float) -> Sky:
        """As it was known at `made_s`: the coming day stands for every later one."""
        days_ahead = np.maximum((epoch_s - made_s) // DAY_S, 0)
        within_a_day_s = epoch_s - DAY_S * days_ahead
        return Sky(*(np.interp(within_a_day_s, self.grid_s, part, left=np.nan) for part in self.sky))
