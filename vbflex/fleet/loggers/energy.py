"""The power that a column of energy shows, be it each interval's own or a counter that may start again."""

from typing import NamedTuple

import numpy as np

from vbflex.engine.devices import Floats
from vbflex.fleet.loggers.series import Series

_FEWEST_READINGS = 3
_FEWEST_STEPS = 4  # of the meter, in an interval or in a run at full power
_LATE, _GAP = 1.5, 3.5
_INSTANT_MIN = 1e-4
_LEAP = 3.0  # times the running power: a counter that came back from a false zero


class Metered(NamedTuple):
    """`is_coarse` says that the meter's steps are too large to show when the device ran."""

    power_kw: Series
    is_coarse: bool = False


def metered_power(energy_kwh: Series, temperature_c: Series) -> Metered:
    """A regular meter gives the mean power until each row. A counter logged on change gives the power from then on."""
    minute, values = energy_kwh
    if len(minute) < _FEWEST_READINGS or not len(temperature_c.minute):
        return Metered(Series(minute[:0], values[:0]))
    apart, added_kwh = np.diff(minute), _added_kwh(values)
    usual_min, regular = float(np.median(apart)), energy_kwh.is_regular
    if not _is_counter(values, added_kwh, np.diff(np.interp(minute, *temperature_c))):
        # A row after a gap still holds only its own interval.
        added_kwh, apart = values[1:], np.where(regular & (apart > _LATE * usual_min), usual_min, apart)
    elif not regular and np.mean(added_kwh == 0) < 0.1:
        return _between_ticks(minute, added_kwh)
    power_kw = np.where(apart > _GAP * usual_min, np.nan, 60 * added_kwh / apart)
    if not (active := power_kw > 0).any():
        return Metered(Series.known(minute[1:], power_kw))
    full_kw = float(np.quantile(power_kw[active], 0.9))
    power_kw[power_kw > _LEAP * full_kw] = np.nan
    # A meter that is too coarse shows a run as single steps, with nothing in between.
    flickers = np.mean(~active[1:][active[:-1]]) > 0.5 or np.ptp(added_kwh[active]) > 0
    coarse = full_kw * usual_min / 60 < (_FEWEST_STEPS - 0.5) * _last_digit(values) and bool(flickers)
    return Metered(Series.known(minute[1:], power_kw), coarse)


def _added_kwh(counter_kwh: Floats) -> Floats:
    """A counter that falls has started again from zero. What it counted just before that is lost."""
    added = np.diff(counter_kwh).round(9)
    rested = np.append(0, added[:-1]) == 0
    return np.where(added >= 0, added, np.where(rested & (counter_kwh[1:] < -added), counter_kwh[1:], np.nan))


def _is_counter(values: Floats, added_kwh: Floats, change_c: Floats) -> bool:
    """One that seldom falls is. Otherwise, the right reading is the one that moves with the temperature."""
    steps = np.diff(values)
    if (steps < 0).sum() <= (steps > 0).sum() / 5:
        return True

    def agreement(kwh: Floats) -> float:
        kwh = np.nan_to_num(kwh - np.nanmean(kwh))
        return abs(float(kwh @ change_c)) / max(float(np.linalg.norm(kwh)), 1e-12)

    return agreement(added_kwh) > max(agreement(values[1:]), agreement(values[:-1]))


def _between_ticks(minute: Floats, added_kwh: Floats) -> Metered:
    """A long wait for the next step is a rest, with that step's share of running on either side of it."""
    apart, added_kwh = np.diff(minute), np.nan_to_num(added_kwh)
    rests = added_kwh / apart <= np.quantile(added_kwh / apart, 0.75) / 2
    if rests.all():
        return Metered(Series(minute[:0], minute[:0]))
    running_kw = float(60 * added_kwh[~rests].sum() / apart[~rests].sum())
    half_min = (30 * added_kwh / running_kw).clip(_INSTANT_MIN, apart / 3)
    stops, starts = (
        np.append((minute[:-1] + half_min)[rests], minute[-1] + half_min[-1]),
        (minute[1:] - half_min)[rests],
    )
    times = np.concatenate([minute, stops, starts])
    power_kw = np.repeat([running_kw, 0, running_kw], [len(minute), len(stops), len(starts)])
    order = np.argsort(times)
    return Metered(Series(times[order], power_kw[order]), bool(rests.mean() > 1 / _FEWEST_STEPS))


def _last_digit(values: Floats) -> float:
    """
    >>> _last_digit(np.array([12.0, 12.25]))
    0.01
    """
    return next((10.0**-k for k in range(6) if np.abs(values - values.round(k)).max() < 1e-9), 0.0)
