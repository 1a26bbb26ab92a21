"""Bringing a device's quantities, logged each at its own times, to the same regular ones."""

from dataclasses import replace

import numpy as np

from vbflex.engine.devices import Floats
from vbflex.fleet.loggers.energy import metered_power
from vbflex.fleet.loggers.on_change import Reports
from vbflex.fleet.loggers.sensors import saturates
from vbflex.fleet.loggers.series import Series
from vbflex.fleet.readings import Readings, held_between_changes
from vbflex.weather.series import sample_readings

_LONGEST_WEATHER_GAP_MIN = 240
_FEW_REPEATS = 0.05


def aligned(logged: Readings, energy_kwh: Floats, outages_min: Floats, apart: bool) -> Readings:
    """Readings at regular times come back as they are. `apart` says that each quantity has rows of its own."""
    temperature, is_on, power = (
        Series.known(logged.minute, values)
        for values in (logged.temperature_c, logged.is_on, logged.power_kw)
    )
    if not len(is_on.minute) and not len(power.minute):
        power, coarse = metered_power(Series.known(logged.minute, energy_kwh), temperature)
        logged, apart = replace(logged, coarse_meter=coarse), True
    if len(temperature.minute) < 2 or not len((state := _state(is_on, power)).minute):
        return logged
    reports = Reports.found(temperature, state, power)
    if not reports and not apart and not _is_logged_apart(logged, temperature, is_on, power):
        return replace(logged, is_on=held_between_changes(logged.is_on))

    times = reports.times_min() if reports else temperature.minute
    temperature_c = temperature.held(times)
    # A line would hide the flat top of a sensor whose range has ended.
    if reports and reports.is_exact() and not saturates(temperature_c, state.held(times) == 1):
        temperature_c = reports.line_c(times)

    def at_times(series: Series) -> Floats:
        if series.is_sampled and not (reports and np.isin(series.minute, temperature.minute).all()):
            return series.nearest(times)
        return np.where(series.interrupted(times, outages_min), np.nan, series.held(times))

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
        report_step_c=reports.step_c if reports else 0.0,
    )


def _state(is_on: Series, power: Series) -> Series:
    if len(power.minute) and (high := np.quantile(power.values, 0.95)) > (low := power.values.min()):
        return Series(power.minute, 1.0 * (power.values > (low + high) / 2))
    return is_on if len(is_on.minute) else Series(power.minute, 0 * power.values)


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
