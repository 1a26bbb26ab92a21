"""Telling a device's own noise from its sensor's, and from events such as a hot-water draw."""

import math
from typing import NamedTuple

import numpy as np

from vbflex.engine.devices import Flags, Floats
from vbflex.fleet.calibration.steps import Steps

MAD_TO_SD = 1.4826

_LEAST_NOISE = 0.001
_OUTLIER_SD = 4.5  # chance reaches this once in 100 days of minutes
_SLOW_DRAWS_MIN = (4, 16)
_LONGEST_LAG = 30


class Noise(NamedTuple):
    """The temperature's random walk, and the standard deviation of a reading's error."""

    c_per_sqrt_min: float
    sensor_c: float

    def spread_c(self, minutes: Floats | float) -> Floats:
        """The standard deviation of the change between two readings."""
        return np.asarray(np.sqrt(self.c_per_sqrt_min**2 * minutes + 2 * self.sensor_c**2))


def measure_noise(steps: Steps, surprise_c: Floats, disturbed: Flags) -> Noise:
    """The variance of a residual grows with its span, and the sensor's part does not: two spans part them."""
    used = steps.steady & ~disturbed
    if not used.any():
        return Noise(_LEAST_NOISE, steps.resolution_c)
    sums, elapsed, breaks = (_running_total(values) for values in (surprise_c, steps.minutes, ~used))

    def variance_and_span(lag: int) -> tuple[float, float] | None:
        unbroken = breaks[lag:] == breaks[:-lag]
        if unbroken.sum() < 10:
            return None
        residual, span = ((total[lag:] - total[:-lag])[unbroken] for total in (sums, elapsed))
        return float(np.mean(residual**2)), float(span.mean())

    # Rounding errors are independent only between readings far enough apart to differ a third of the time.
    changing = max(float(np.mean(steps.change_c[used] != 0)), 1e-3)
    wanted = max((3 * changing) ** -2, 0.5 / steps.usual_min)
    lag = math.ceil(min(wanted, _LONGEST_LAG / min(steps.usual_min, 1), steps.readings_per_run / 4))
    short, long = variance_and_span(lag), variance_and_span(2 * lag)
    if short is None or long is None or long[1] <= short[1]:
        return Noise(max(math.sqrt(np.mean(surprise_c[used] ** 2 / steps.minutes[used])), _LEAST_NOISE), 0.0)
    walk = max((long[0] - short[0]) / (long[1] - short[1]), _LEAST_NOISE**2)
    return Noise(math.sqrt(walk), math.sqrt(max(short[0] - walk * short[1], 0) / 2))


def find_gross_errors(steps: Steps, surprise_c: Floats) -> Flags:
    """A first cut by the median, since large draws would inflate any variance and hide behind it."""
    if not steps.steady.any():
        return np.zeros_like(steps.steady)
    usual = surprise_c[steps.steady]
    centre = np.median(usual)
    limit = _OUTLIER_SD * MAD_TO_SD * np.median(np.abs(usual - centre)) + 2.5 * steps.resolution_c
    return np.asarray(np.abs(surprise_c - centre * steps.steady) > limit)


def find_disturbances(steps: Steps, surprise_c: Floats, noise: Noise, has_draws: bool) -> Flags:
    """The steps that noise cannot explain. A draw may be slow, so a tank's are also summed over windows."""
    floor_c = 1.5 * steps.resolution_c
    found = np.abs(surprise_c) > np.maximum(_OUTLIER_SD * noise.spread_c(steps.minutes), floor_c)
    if not has_draws:
        return np.asarray(found)
    for minutes in _SLOW_DRAWS_MIN:
        width = round(minutes / steps.usual_min)
        if 1 < width < len(found):
            sums, elapsed = (
                _running_total(values * ~found) for values in (surprise_c, steps.minutes * steps.whole)
            )
            limit_c = np.maximum(_OUTLIER_SD * noise.spread_c(elapsed[width:] - elapsed[:-width]), floor_c)
            found |= np.convolve(sums[width:] - sums[:-width] > limit_c, np.ones(width, bool))
    # A draw begins and ends in the middle of a step.
    return np.asarray(np.convolve(found, np.ones(3, bool), "same") & steps.whole)


def _running_total(values: Floats | Flags) -> Floats:
    return np.concatenate([[0.0], np.cumsum(values)])
