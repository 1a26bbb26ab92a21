"""The power that a column of energy shows, be it each interval's own or a counter that may start again."""

from typing import NamedTuple

import numpy as np

from vbflex.engine.devices import Floats
from vbflex.fleet.loggers.on_change import Reports
from vbflex.fleet.loggers.series import Series

_FEWEST_READINGS = 3
_FEWEST_STEPS = 4  # of the meter, in an interval or in a run at full power
_LATE, _GAP = 1.5, 3.5
_INSTANT_MIN = 1e-4
_FEW = 0.1
_LEAP = 3.0  # times the running power: a counter that came back from a false zero


class Metered(NamedTuple):
    """`is_coarse` says that the meter's steps are too large to show when the device ran, and `is_two_level` that
    the device was taken to be on or off."""

    power_kw: Series
    is_coarse: bool = False
    is_two_level: bool = False


def metered_power(energy_kwh: Series, temperature_c: Series) -> Metered:
    """A meter read by the clock gives the mean power until each row, and any other the power from each switch on."""
    minute, values = energy_kwh
    if len(minute) < _FEWEST_READINGS or not len(temperature_c.minute):
        return Metered(Series(minute[:0], values[:0]))
    apart, tick_min, digit_kwh = np.diff(minute), energy_kwh.tick_min, _last_digit(values)
    counts = _is_counter(values, _added_kwh(values), np.diff(np.interp(minute, *temperature_c)))
    added_kwh = _added_kwh(values) if counts else values[1:]
    if not tick_min and (not energy_kwh.is_regular or _is_read_on_change(minute, added_kwh, temperature_c)):
        return _as_runs(minute, added_kwh, temperature_c)
    if not counts:
        usual_min = tick_min or energy_kwh.spacing_min
        late = apart > _LATE * usual_min
        if (added_kwh[late] > _LATE * added_kwh[~late].max()).any():  # each row counts from the one before
            return _as_runs(minute, added_kwh, temperature_c)
        return _mean_power(minute, added_kwh, np.where(late, usual_min, apart), digit_kwh)
    if not energy_kwh.is_regular and np.mean(added_kwh == 0) < _FEW:  # rows without a change were left out
        minute = energy_kwh.looks_min(tick_min)
        added_kwh = _added_kwh(energy_kwh.held(minute))
    metered = _mean_power(minute, added_kwh, np.diff(minute), digit_kwh)
    if metered.is_coarse and len((ticks := energy_kwh.changes()).minute) >= _FEWEST_READINGS:
        return _as_runs(ticks.minute, _added_kwh(ticks.values), temperature_c)
    return metered


def _is_read_on_change(minute: Floats, added_kwh: Floats, temperature_c: Series) -> bool:
    """Whether the meter was read whenever the thermometer reported a change."""
    state, no_power = Series(minute[:-1], np.sign(added_kwh)), Series(minute[:0], minute[:0])
    return bool(np.isin(minute, temperature_c.minute).all() and Reports.found(temperature_c, state, no_power))


def _mean_power(minute: Floats, added_kwh: Floats, apart: Floats, digit_kwh: float) -> Metered:
    """`added_kwh` was used in the `apart` minutes before each row but the first."""
    usual_min = float(np.median(apart))
    power_kw = np.where(apart > _GAP * usual_min, np.nan, 60 * added_kwh / apart)
    if not (active := power_kw > _FEW * np.quantile(np.nan_to_num(power_kw), 0.99)).any():
        return Metered(Series.known(minute[1:], power_kw))
    full_kw, digit_kw = float(np.quantile(power_kw[active], 0.9, method="lower")), 60 * digit_kwh / usual_min
    power_kw[power_kw > _LEAP * full_kw] = np.nan
    # A meter that is too coarse shows a run as single steps, with nothing in between.
    flickers = (active[:-1] & ~active[1:]).sum() > active.sum() / 2 or np.ptp(added_kwh[active]) > 0
    coarse = full_kw < (_FEWEST_STEPS - 0.5) * digit_kw and bool(flickers)
    full = active & (np.abs(power_kw - full_kw) < 1.5 * digit_kw)  # these differ only by their rounding
    if full.any():
        power_kw[full] = power_kw[full].mean()
    return Metered(Series.known(minute[1:], power_kw), coarse)


def _added_kwh(counter_kwh: Floats) -> Floats:
    """A counter that falls has started again from zero. What it lost then is made up from the intervals around."""
    added = np.diff(counter_kwh).round(9)
    around = np.minimum(np.append(0, added[:-1]), np.append(added[1:], 0)).clip(min=0)
    return np.where(added >= 0, added, np.maximum(around, counter_kwh[1:] * (counter_kwh[1:] < -added)))


def _is_counter(values: Floats, added_kwh: Floats, change_c: Floats) -> bool:
    """One that seldom falls is. Otherwise, the right reading is the one that moves with the temperature."""
    steps = np.diff(values)
    if (steps < 0).sum() <= (steps > 0).sum() / 5:
        return True

    def agreement(kwh: Floats) -> float:
        kwh = kwh - kwh.mean()
        return abs(float(kwh @ change_c)) / max(float(np.linalg.norm(kwh)), 1e-12)

    return agreement(added_kwh) > max(agreement(values[1:]), agreement(values[:-1]))


def _as_runs(minute: Floats, added_kwh: Floats, temperature_c: Series) -> Metered:
    """On or off, from rows at any times. An interval of low power ran only at the ends where its neighbours ran."""
    apart = np.diff(minute)
    if not (used := added_kwh > 0).any():
        return Metered(Series(minute, 0 * minute))
    share = added_kwh / apart / np.quantile((added_kwh / apart)[used], 0.75)
    rests, idle = share <= 0.5, share < _FEW
    before, after = np.append(False, ~rests[:-1]), np.append(~rests[1:], False)
    partial = rests | ((share < 1 - _FEW) & (np.append(False, idle[:-1]) != np.append(idle[1:], False)))
    whole = ~partial if not partial.all() else ~rests
    running_kw = float(60 * added_kwh[whole].sum() / apart[whole].sum())
    run_min = (60 * added_kwh / running_kw).clip(0, apart - 3 * _INSTANT_MIN)
    first_min = run_min * np.where(before == after, 0.5, before)
    stops = (minute[:-1] + first_min + _INSTANT_MIN)[partial]
    starts = (minute[1:] - (run_min - first_min) - _INSTANT_MIN)[partial]
    # A rest that goes on in the next interval does not end.
    times = np.concatenate([minute[:1], stops, starts, minute[-1:]])
    power_kw = np.repeat([running_kw, 0, running_kw, 0], [1, len(stops), len(starts), 1])
    order = np.argsort(times)
    lasting = np.diff(times[order], append=np.inf) > 3 * _INSTANT_MIN
    runs = Series(times[order][lasting], power_kw[order][lasting]).changes()
    count = int((runs.values > 0).sum())
    # Steps that are too large make a run of each, or one of several.
    return Metered(runs, not _cycles(temperature_c.values) / 2 <= count <= used.sum() / _FEWEST_STEPS, True)


def _cycles(temperature_c: Floats) -> float:
    """
    >>> _cycles(np.array([1.0, 2, 3, 4, 3, 2, 1, 2, 3, 4, 3, 2, 1]))
    2.0
    """
    low_c, high_c = np.quantile(temperature_c, [0.2, 0.8])
    sides = (temperature_c >= high_c)[(temperature_c >= high_c) | (temperature_c <= low_c)]
    return int(np.count_nonzero(np.diff(sides))) / 2


def _last_digit(values: Floats) -> float:
    """
    >>> _last_digit(np.array([12.0, 12.25]))
    0.01
    """
    return next((10.0**-k for k in range(6) if np.abs(values - values.round(k)).max() < 1e-9), 0.0)
