"""How much clearer or duller than usual the sky will be, and how wrong that guess can be.

*Clearness* here is the real irradiance minus the usual one, as a share of the sky's scale.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from vbflex.weather.anomaly import student_paths
from vbflex.weather.series import DAY_S, HOUR_S, DatedSeries, Floats
from vbflex.weather.sky import RecentSky, Sky

HISTORY_DAYS = 120  # older days belong to another season
_FEWEST_DAYS = 20
_WANTED_CASES = 400
_REACH_H = 3
_CLEARNESS_PER_HOUR = 0.1  # an hour's difference in the time of day counts as much as this in clearness
_CAUTION = 0.3  # how much the errors of the fewest days are widened

_TRUSTED_W_M2 = 60.0  # under a dimmer sky, a reading says more of the horizon than of the clouds
_FADE_S = 8.0 * HOUR_S
_PASSING_CLOUD_S = 900.0
_SPELL_S = 1800.0

# A cautious standard deviation of the error by hours since the last reading, for sites without a history.
_DEFAULT_ERROR = ((0, 0.25, 1, 3, 8), (0.0, 0.09, 0.17, 0.26, 0.33))
_HOURLY_CORRELATION = 0.8


class Clearness(NamedTuple):
    """At some readings: their own clearness, and the mean of those of the half hour up to them."""

    last: Floats
    spell: Floats

    @classmethod
    def read(cls, observed: DatedSeries, at_s: Floats, sky_at: Callable[[Floats], Sky]) -> "Clearness":
        """`at_s` are times of readings, in order. The results are columns, to broadcast against leads."""
        read_s, ghi_w_m2 = observed.ghi_readings
        starts, ends = (np.searchsorted(read_s, edge_s, side="right") for edge_s in (at_s - _SPELL_S, at_s))
        used = slice(starts[0], ends[-1])
        sky = sky_at(read_s[used])
        scale_w_m2 = sky.scale_w_m2
        # The ratio to the scale, shrunk to zero where that is too small to divide by.
        each = (ghi_w_m2[used] - sky.usual_w_m2) * scale_w_m2 / (scale_w_m2**2 + _TRUSTED_W_M2**2)
        each = np.nan_to_num(each).clip(-1, 1)
        sums = np.concatenate([[0], np.cumsum(each)])
        spell = (sums[ends - used.start] - sums[starts - used.start]) / (ends - starts)
        return cls(each[ends - 1 - used.start, None], spell[:, None])

    def expected_w_m2(self, sky: Sky, lead_s: Floats) -> Floats:
        """[reading, lead]. A passing cloud is forgotten within minutes, and a dull spell within hours."""
        lead_s = np.abs(lead_s)
        left = self.spell * np.exp(-lead_s / _FADE_S)
        left += (self.last - self.spell) * np.exp(-lead_s / _PASSING_CLOUD_S)
        return np.asarray((sky.usual_w_m2 + sky.scale_w_m2 * left).clip(min=0))


def default_errors(lead_s: Floats, observed: bool, trials: int, rng: np.random.Generator) -> Floats:
    """[trial, lead]. They grow from zero at the last reading, if there is one."""
    spread = np.interp(lead_s / HOUR_S, *_DEFAULT_ERROR) if observed else _DEFAULT_ERROR[1][-1]
    correlations = _HOURLY_CORRELATION ** (np.diff(lead_s) / HOUR_S)
    return student_paths(correlations.tolist(), trials, rng) * spread


def learned_errors(
    observed: DatedSeries, recent: RecentSky, lead_s: Floats, trials: int, rng: np.random.Generator
) -> tuple[Floats, int] | None:
    """[trial, lead], and the days that they come from; None if those are too few.

    Each trial takes the whole error path of a forecast from a past reading, among those most like the last
    reading in their time of day and their clearness.
    """
    read_s, _ = observed.ghi_readings
    wanted_s = read_s[-1] + np.add.outer(
        DAY_S * np.arange(-HISTORY_DAYS, 0.0), HOUR_S * np.arange(-_REACH_H, _REACH_H + 1.0)
    )
    # Real readings only: a value between two of them would already know the later one.
    found_s = read_s[(np.searchsorted(read_s, wanted_s + HOUR_S / 2) - 1).clip(min=0)]
    made_s = np.append(np.unique(found_s[np.abs(found_s - wanted_s) <= HOUR_S / 2]), read_s[-1])
    clearness = Clearness.read(observed, made_s, lambda epoch_s: recent.at(epoch_s, epoch_s))
    times_s = made_s[:, None] + lead_s
    sky = recent.at(times_s, made_s[:, None])
    missed_w_m2 = observed.sample_ghi(times_s) - clearness.expected_w_m2(sky, lead_s)
    errors = missed_w_m2 / sky.scale_w_m2.clip(min=_TRUSTED_W_M2) * (lead_s > 0)

    cases = np.flatnonzero(~np.isnan(errors[:-1]).any(axis=1))
    days_ago, apart_s = np.divmod(made_s[-1] - made_s[cases] + DAY_S / 2, DAY_S)
    days = len(np.unique(days_ago))
    if days < _FEWEST_DAYS:
        return None
    unlike = np.hypot(
        clearness.spell[cases, 0] - clearness.spell[-1], _CLEARNESS_PER_HOUR * (apart_s - DAY_S / 2) / HOUR_S
    )
    cases = cases[np.argsort(unlike.round(6), kind="stable")[:_WANTED_CASES]]
    # A few weeks have not shown the site's most sudden clouds.
    caution = 1 + _CAUTION * _FEWEST_DAYS / days
    return caution * errors[rng.choice(cases, trials)], days
