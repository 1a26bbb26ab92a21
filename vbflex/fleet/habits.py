"""What the clock and the calendar mean to a household: its hour of the day, and its cold water."""

import numpy as np
import pandas as pd

from vbflex.engine.devices import Floats
from vbflex.engine.surroundings import HOURS, Surroundings
from vbflex.times import MADRID
from vbflex.weather.climate import madrid_climate

_YEAR_S = 365.2425 * 86_400


def local_hour(epoch_s: Floats) -> Floats:
    """The time of day in Madrid, plus 24 on Saturday and Sunday."""
    local = pd.to_datetime(np.floor(epoch_s).ravel().astype(np.int64), unit="s", utc=True).tz_convert(MADRID)
    hour = local.hour + local.minute / 60 + HOURS * (local.day_of_week >= 5)
    return np.asarray(hour, np.float64).reshape(epoch_s.shape)


def mains_c(epoch_s: Floats) -> Floats:
    """Madrid's cold water, with a straight line from the middle of each month to the next."""
    month = epoch_s % _YEAR_S / _YEAR_S * 12
    return np.asarray(np.interp(month, np.arange(12) + 0.5, madrid_climate()["mains_c"], period=12))


def surroundings_at(epoch_s: Floats, air_c: np.ndarray, sun_w_m2: np.ndarray | float = 0.0) -> Surroundings:
    """`epoch_s` is by minute, or by [ambient, minute]."""
    return Surroundings.of(air_c, sun_w_m2, local_hour(epoch_s), mains_c(epoch_s))
