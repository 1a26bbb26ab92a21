"""Bringing a device's quantities, logged each at its own times, to the same regular ones."""

from dataclasses import replace

import numpy as np

from vbflex.engine.devices import Flags, Floats
from vbflex.fleet.loggers.energy import metered_power
from vbflex.fleet.loggers.on_change import Reports
from vbflex.fleet.loggers.sensors import saturates
from vbflex.fleet.loggers.series import Series
from vbflex.fleet.readings import Readings, held_between_changes
from vbflex.weather.series import sample_readings

_LONGEST_WEATHER_GAP_MIN = 240
_FEW_REPEATS = 0.05
_SLOWER = 1.5
_RUNNING_SHARE = 0.3  # of the way from the power at rest to the full one
_OVERDUE = 3.0  # times a long run or rest, and times the temperature's range


def aligned(logged: Readings, energy_kwh: Floats, outages_min: Floats, apart: bool) -> Readings:
    """Readings at regular times come back as they are. `apart` says that each quantity has rows of its own."""
    temperature, is_on, power = (
        Series.known(logged.minute, values)
        for values in (logged.temperature_c, logged.is_on, logged.power_kw)
    )
    if not len(is_on.minute) and not len(power.minute):
        power, coarse, two_level = metered_power(Series.known(logged.minute, energy_kwh), temperature)
        logged, apart = replace(logged, coarse_meter=coarse, assumed_on_off=two_level), True
    if len(temperature.minute) < 2 or not len((state := _state(is_on, power)).minute):
        return logged
    reports = Reports.found(temperature, state, power)
    if not reports and not apart and not _is_logged_apart(logged, temperature, is_on, power):
        return replace(logged, is_on=held_between_changes(logged.is_on))

    if reports and (early_min := reports.early_min()).any():
        switches = state.changes().minute[1:]
        is_on, power, state = (_moved(series, switches, early_min) for series in (is_on, power, state))
        reports = replace(reports, state=state)

    times = reports.times_min() if reports else temperature.minute
    by_clock = state.is_sampled and not (reports and np.isin(state.minute, temperature.minute).mean() > 0.5)
    if by_clock and state.spacing_min > _SLOWER * np.median(
        np.diff(times)
    ):  # the slower clock serves for both
        shared = Series.known(state.minute, Series(times, times).nearest(state.minute)).values
        times = np.unique(shared) if len(shared) else times
    temperature_c = temperature.held(times)
    # A line would hide the flat top of a sensor whose range has ended.
    if reports and reports.is_exact() and not saturates(temperature_c, state.held(times) == 1):
        temperature_c = reports.line_c(times)

    def at_times(series: Series) -> Floats:
        if by_clock and series.is_sampled:
            return series.nearest(times)
        lost = series.interrupted(times, outages_min) | _overdue(state, temperature, times)
        return np.where(lost, np.nan, series.held(times))

    def weather(values: Floats) -> Floats:
        minute, values = Series.known(logged.minute, values)
        if len(minute) and times[-1] > minute[-1]:  # the last holds
            minute, values = np.append(minute, times[-1]), np.append(values, values[-1])
        return sample_readings(minute, values, times, _LONGEST_WEATHER_GAP_MIN)

    return replace(
        logged,
        minute=times,
        temperature_c=np.where(temperature.interrupted(times, outages_min), np.nan, temperature_c),
        is_on=at_times(is_on),
        power_kw=at_times(power),
        ambient_c=weather(logged.ambient_c),
        ghi_w_m2=weather(logged.ghi_w_m2),
        report_step_c=reports.blur_c if reports else 0.0,
    )


def _state(is_on: Series, power: Series) -> Series:
    if len(power.minute) > 1:
        order, low = np.argsort(power.values[:-1]), power.values.min()
        # By energy, since a starting surge has rows of its own but is brief.
        used = np.cumsum(((power.values[:-1] - low) * np.diff(power.minute))[order])
        high = power.values[order[np.searchsorted(used, used[-1] / 2)]]
        if high > low:
            return Series(power.minute, 1.0 * (power.values > low + _RUNNING_SHARE * (high - low)))
    return is_on if len(is_on.minute) else Series(power.minute, 0 * power.values)


def _moved(series: Series, rows_min: Floats, early_min: Floats) -> Series:
    """With a copy of each row of these times, so much earlier."""
    minute = np.concatenate([series.minute, rows_min - early_min])
    minute, first = np.unique(minute, return_index=True)
    return Series.known(minute, np.concatenate([series.values, series.held(rows_min)])[first])


def _overdue(state: Series, temperature: Series, times: Floats) -> Flags:
    """The times in a silence of the state through which the temperature kept cycling, so that switches were lost."""
    runs, ends = state.changes(), np.append(state.minute[1:], temperature.minute[-1])
    lasted, lost = np.diff(runs.minute), np.zeros(len(ends) + 1, bool)
    for value in np.unique(runs.values[:-1]):
        usual_min = np.quantile(lasted[runs.values[:-1] == value], 0.9, method="lower")
        for row in np.flatnonzero((state.values == value) & (ends - state.minute > _OVERDUE * usual_min)):
            seen_c = temperature.values[
                slice(*np.searchsorted(temperature.minute, [state.minute[row], ends[row]]))
            ]
            lost[row] = len(seen_c) > 1 and np.abs(np.diff(seen_c)).sum() > _OVERDUE * np.ptp(seen_c)
    return lost[state.latest(times)]


def _is_logged_apart(logged: Readings, temperature: Series, is_on: Series, power: Series) -> bool:
    """Whether the state is mostly on other rows than the temperature, or is a power that is logged on change."""
    stated = ~np.isnan(held_between_changes(logged.is_on)) | ~np.isnan(logged.power_kw)
    both = (stated & ~np.isnan(logged.temperature_c)).sum()
    if both < min(stated.sum(), len(temperature.minute)) / 2:
        return True
    state = power if len(power.minute) else is_on
    return bool(
        both < len(temperature.minute) / 2
        and len(state.minute) > 1
        and not state.is_sampled
        and np.mean(np.diff(state.values) == 0) < _FEW_REPEATS
    )
