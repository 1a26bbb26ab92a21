"""What a device's meter says of the power that it draws while it runs."""

from typing import NamedTuple

import numpy as np

from vbflex.fleet.calibration.reasons import Reason, UnfitError
from vbflex.fleet.log import EVERY_MINUTE_MIN
from vbflex.fleet.readings import Readings

_STANDBY_SHARE = 0.1
_FEWEST_READINGS = 10
_WIDEST_SPREAD = 0.4  # of the running power, between the tenth and the ninetieth percentile
_WIDEST_RANGE, _SPREAD_WHEN_LOW = 0.6, 0.2  # between the second and the ninety-eighth
_AT_LEVEL, _LEAST_AT_LEVEL, _MOST_JUMPY = 0.1, 0.5, 0.6
_STEEPEST_SLOPE = 0.045  # a degree; no compressor of one speed follows the weather so closely
_USUAL_RANGE_C = 0.5  # a slope is trusted once the outdoor temperature has varied by more


class Rating(NamedTuple):
    power_kw: float
    outdoor_c: float  # at which it draws that
    slope_per_c: float


def metered_rating(readings: Readings, rated_kw: float, outdoors: bool) -> Rating | None:
    """None without a meter, or if it shows too few runs.

    Raises:
        UnfitError: the device has no one level of power.
    """
    power_kw = readings.power_kw[metered := ~np.isnan(readings.power_kw)]
    running = power_kw > _STANDBY_SHARE * min(rated_kw, power_kw.max(initial=0))
    # A reading beside a switch may be the mean of running and resting, or a starting surge.
    inside = np.flatnonzero(running[:-2] & running[1:-1] & running[2:]) + 1
    if len(inside) < _FEWEST_READINGS:
        return None
    power_kw, outdoor_c = power_kw[inside], readings.ambient_c[metered][inside]
    outdoor_c = outdoor_c if outdoors and not np.isnan(outdoor_c).all() else np.zeros(len(inside))
    middle_c = float(np.nanmean(outdoor_c))
    warmer_c = np.nan_to_num(outdoor_c - middle_c)
    means = readings.spacing_min > EVERY_MINUTE_MIN
    level_kw, slope_kw = float(np.quantile(power_kw, 0.9 if means else 0.5)), 0.0
    for tolerance in (3 * _AT_LEVEL, _AT_LEVEL, _AT_LEVEL):
        near = np.abs(power_kw - level_kw - slope_kw * warmer_c) <= tolerance * level_kw
        if near.any():
            clue_c = warmer_c[near] - warmer_c[near].mean()
            slope_kw = float(clue_c @ power_kw[near] / (clue_c @ clue_c + near.sum() * _USUAL_RANGE_C**2))
            level_kw = float(np.mean(power_kw[near] - slope_kw * warmer_c[near]))
    least, low, high, most = np.quantile(power_kw - slope_kw * warmer_c, [0.02, 0.1, 0.9, 0.98]) / level_kw
    varies = high - low > _WIDEST_SPREAD or abs(slope_kw) > _STEEPEST_SLOPE * level_kw
    # An inverter may spend most of its time at its least power, far below its nameplate.
    varies |= most - least > (_SPREAD_WHEN_LOW if level_kw < rated_kw / 2 else _WIDEST_RANGE)
    # Means over parts of a cycle vary too, but they jump from one reading to the next, or pile up at full power.
    jumps = np.mean(np.diff(power_kw) ** 2) > _MOST_JUMPY * power_kw.var()
    if varies and means and (jumps or near.mean() > _LEAST_AT_LEVEL):
        return Rating(float(np.quantile(power_kw, 0.95)), middle_c, 0.0)
    if varies:
        raise UnfitError(Reason.MODULATES)
    return Rating(level_kw, middle_c, slope_kw / level_kw)
