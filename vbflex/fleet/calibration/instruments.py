"""The faults of a thermometer or a meter under which no model can be fitted."""

import numpy as np

from vbflex.fleet.calibration.reasons import Reason, UnfitError
from vbflex.fleet.log import running_share
from vbflex.fleet.loggers.sensors import saturates
from vbflex.fleet.readings import Readings

_LEAST_SHARE = 0.05  # of the rated power


def check_instruments(readings: Readings, rated_kw: float) -> None:
    if readings.coarse_meter:
        raise UnfitError(Reason.COARSE_METER)
    power_kw = readings.power_kw[~np.isnan(readings.power_kw)]
    peak_kw = power_kw.max(initial=0)
    if (
        0 < peak_kw <= _LEAST_SHARE * rated_kw
        and power_kw.min() < peak_kw / 2
        and not (readings.is_on == 1).any()
    ):
        raise UnfitError(Reason.IMPLAUSIBLE_POWER)
    if saturates(readings.temperature_c, running_share(readings, min(rated_kw, peak_kw or rated_kw)) > 0):
        raise UnfitError(Reason.SATURATED_SENSOR)
