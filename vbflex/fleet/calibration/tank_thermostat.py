"""Whether a water heater's telemetry shows draws and layers, and where its thermostat switches."""

import numpy as np

from vbflex.fleet.calibration.disturbances import MAD_TO_SD
from vbflex.fleet.calibration.reasons import Reason, UnfitError
from vbflex.fleet.log import running_share
from vbflex.fleet.loggers.series import Series
from vbflex.fleet.readings import Readings

_OVER_MIN = 5
_GAP = 3.5  # times the usual interval; over one, a standing loss would look like a plunge
_LEAST_PLUNGE_C, _PLUNGE_SD, _PLUNGE_STEPS = 0.8, 6, 1.5
_FEWEST_PLUNGES, _LEAST_PLUNGE_SHARE = 2, 0.2
_FEWEST_MINUTES, _FEWEST_SWITCHES, _WIDEST_SPACING_MIN = 360, 3, 20
_STRAY_SHARE = 0.002
_LEAST_WIDTH_C = 0.5
_FEWEST_RISES, _MIXED_SPREAD, _COARSEST_C = 10, 1.7, 0.25


def shows_draws(readings: Readings) -> bool:
    """Draws make the temperature plunge, and it stays down. A standing loss is slow, and a sensor's fault is brief."""
    minute, reading_c = Series.known(readings.minute, readings.temperature_c)
    if len(reading_c) < 24:
        return False
    if readings.spacing_min <= _OVER_MIN / 2:
        minute, reading_c = minute[1:-1], np.median([reading_c[:-2], reading_c[1:-1], reading_c[2:]], axis=0)
    every = max(round(_OVER_MIN / readings.spacing_min), 1)
    apart = np.diff(minute[::every])
    fall_c = -np.diff(reading_c[::every])[apart <= _GAP * np.median(apart)] if len(apart) else apart
    if not (falls := fall_c[fall_c > 0]).size:
        return False
    least_c = max(_LEAST_PLUNGE_C, _PLUNGE_STEPS * readings.report_step_c)
    plunges = falls[falls > max(least_c, _PLUNGE_SD * float(np.median(np.abs(fall_c))))]
    rises = -fall_c[fall_c < -_LEAST_PLUNGE_C / 4].sum()
    return len(plunges) >= _FEWEST_PLUNGES and plunges.sum() > _LEAST_PLUNGE_SHARE * rises


def is_stratified(readings: Readings, rated_kw: float) -> bool:
    """A thermometer in one layer rises fast until the layers mix, and slowly from then on.

    Where the readings cannot tell, it is taken to be so, as most tanks are.
    """
    every = max(round(_OVER_MIN / 2 / readings.spacing_min), 1)
    running, change_c = running_share(readings, rated_kw)[::every], np.diff(readings.temperature_c[::every])
    rises_c = change_c[(running[:-1] == 1) & (running[1:] == 1) & (change_c > 0)]
    if len(rises_c) < _FEWEST_RISES or readings.resolution_c > _COARSEST_C:
        return True
    usual_c, fast_c = np.quantile(rises_c, [0.4, 0.92])
    return bool(fast_c > _MIXED_SPREAD * usual_c + 2 * readings.resolution_c)


def tank_band_c(readings: Readings, rated_kw: float) -> tuple[float, float]:
    """The bottom and the top of the band: it never rests below the one, nor runs above the other."""
    running = running_share(readings, rated_kw)
    read = ~np.isnan(running + readings.temperature_c)
    reading_c, running = readings.temperature_c[read], running[read]
    if len(running) * readings.spacing_min < _FEWEST_MINUTES:
        raise UnfitError(Reason.TOO_LITTLE)
    if readings.spacing_min > _WIDEST_SPACING_MIN:
        raise UnfitError(Reason.SPARSE_READINGS)
    on, change_c = running > 0, np.diff(reading_c)
    if np.count_nonzero(np.diff(on)) < _FEWEST_SWITCHES:
        raise UnfitError(Reason.NO_CYCLES)
    if np.mean(change_c[on[:-1]] > 0) <= np.mean(change_c[~on[:-1] & ~on[1:]] > 0):
        raise UnfitError(Reason.WRONG_WAY)

    stops = np.flatnonzero(on[:-1] & ~on[1:])
    peaks_c = np.maximum(reading_c[stops], reading_c[stops + 1])
    # No stop is below the top, except where a draw has followed it before the next reading.
    top_c = min(float(np.quantile(reading_c[on], 1 - _STRAY_SHARE)), float(np.quantile(peaks_c, 0.9)))
    top_c = max(top_c, float(np.quantile(peaks_c, 0.25)) - 0.1)
    # The reading in which a draw arrives may come before the thermostat has answered.
    calm = ~on[1:] & ~on[:-1] & (change_c > -_LEAST_PLUNGE_C / 2)
    if not calm.any():
        raise UnfitError(Reason.NO_BAND)
    bottom_c = float(np.quantile(reading_c[1:][calm], _STRAY_SHARE))
    spread_c = MAD_TO_SD * float(np.median(np.abs(peaks_c - np.median(peaks_c))))
    if top_c - bottom_c < max(_LEAST_WIDTH_C, 2 * spread_c):
        raise UnfitError(Reason.NO_BAND)
    return bottom_c, top_c
