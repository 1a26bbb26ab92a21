"""From a device's readings to the steps between them, which is what the fit works on."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vbflex.engine.devices import Flags, Floats
from vbflex.fleet.calibration.reasons import Reason, UnfitError
from vbflex.fleet.readings import Readings, held_between_changes

ASSUMED_INDOOR_C = 22.0  # `predict`'s default, at which the baseline is then the observed consumption

_FEWEST_READINGS, _FEWEST_MINUTES, _FEWEST_SWITCHES = 24, 360, 3
_GAP_STEPS = 3.5
_OUTDOOR_REACH_MIN = 90
_SPIKE_C = 5.0
_STANDBY_SHARE, _RUNNING_SHARE = 0.1, 0.7


@dataclass(frozen=True, eq=False)
class Trace:
    """The readings that are complete. `duty` is 1 or 0, or in between for a power that is a mean."""

    minute: Floats
    temperature_c: Floats
    duty: Floats
    ambient_c: Floats
    running_kw: float  # NaN unless the power was measured
    report_step_c: float

    @classmethod
    def of(cls, readings: Readings, outdoors: bool, rated_kw: float) -> "Trace":
        running_kw = _running_kw(readings.power_kw, rated_kw)
        duty = _duty(readings, running_kw)
        complete = np.flatnonzero(~np.isnan(readings.temperature_c + duty))
        if len(complete) < _FEWEST_READINGS:
            read = not np.isnan(readings.temperature_c).all() and not np.isnan(duty).all()
            raise UnfitError(Reason.TOO_LITTLE if read else Reason.NO_TELEMETRY)
        ambient_c = _ambient_c(readings, outdoors)
        rows = complete[~_spikes(readings.temperature_c[complete]) & ~np.isnan(ambient_c[complete])]
        if len(rows) < _FEWEST_READINGS:
            raise UnfitError(Reason.NO_AMBIENT if np.isnan(ambient_c).any() else Reason.TOO_LITTLE)
        return cls(
            readings.minute[rows],
            readings.temperature_c[rows],
            duty[rows],
            ambient_c[rows],
            running_kw,
            readings.report_step_c,
        )


@dataclass(frozen=True, eq=False)
class Steps:
    """One entry for each pair of neighbouring readings.

    Temperatures are *need*, s·θ with s = +1 for cooling and −1 for heating, so that need always rises at
    rest and falls when the device runs. `drive_c` is the ambient's pull on it, and `duty` the share of the
    step spent running, which is right only on average where the state changes.
    """

    minutes: Floats
    need_c: Floats
    change_c: Floats
    drive_c: Floats
    duty: Floats
    was_on: Flags
    steady: Flags  # in the same state at both ends
    switched: Flags  # neither this nor `steady` holds across a gap
    usual_min: float
    resolution_c: float

    @classmethod
    def of(cls, trace: Trace, sign: float) -> "Steps":
        # A mean power between rest and running hides a switch, so the step that holds it spans that reading.
        clear = np.flatnonzero((trace.duty == 0) | (trace.duty > _RUNNING_SHARE))
        if len(clear) < _FEWEST_READINGS:
            raise UnfitError(Reason.SPARSE_READINGS)
        apart = np.diff(trace.minute)
        usual_min = float(np.median(apart))

        def total(values: Floats) -> Floats:
            return np.diff(np.concatenate([[0], np.cumsum(values)])[clear])

        def mean(values: Floats) -> Floats:
            return total((values[1:] + values[:-1]) / 2 * apart) / minutes

        minutes, need, on = (
            np.diff(trace.minute[clear]),
            sign * trace.temperature_c[clear],
            trace.duty[clear] > 0,
        )
        whole = total((apart > _GAP_STEPS * max(usual_min, 1)).astype(float)) == 0
        same, change = on[1:] == on[:-1], np.diff(need)
        if minutes[whole].sum() < _FEWEST_MINUTES:
            raise UnfitError(Reason.TOO_LITTLE)
        if not (moves := np.abs(change[np.abs(change) > 1e-9])).size:
            raise UnfitError(Reason.STUCK_SENSOR)
        if (whole & ~same).sum() < _FEWEST_SWITCHES:
            blurred = len(trace.duty) - len(clear) > _FEWEST_READINGS
            raise UnfitError(Reason.SPARSE_READINGS if blurred else Reason.NO_CYCLES)
        drive = sign * mean(trace.ambient_c - trace.temperature_c)
        return cls(
            minutes, need[:-1], change, drive, mean(trace.duty), on[:-1],
            whole & same, whole & ~same, usual_min, max(float(moves.min()), trace.report_step_c),
        )  # fmt: skip

    @cached_property
    def whole(self) -> Flags:
        return self.steady | self.switched

    @cached_property
    def readings_per_run(self) -> float:
        """How many readings the shorter of the two states lasts, on average."""
        fewer = min((self.whole & self.was_on).sum(), (self.whole & ~self.was_on).sum())
        return float(2 * fewer / self.switched.sum())


def _running_kw(power_kw: Floats, rated_kw: float) -> float:
    """What the device draws when it runs, whatever its standby load and starting surges."""
    active = power_kw[power_kw > _STANDBY_SHARE / 2 * rated_kw]
    if not active.size:
        return np.nan
    return float(np.median(active[active > _RUNNING_SHARE * np.quantile(active, 0.95)]))


def _duty(readings: Readings, running_kw: float) -> Floats:
    """From the power where it was measured, since a thermostat can call without the device running."""
    power = readings.power_kw
    share = power * 0 if np.isnan(running_kw) else power / running_kw
    duty = np.where(np.isnan(power), readings.is_on, np.where(share < _STANDBY_SHARE, 0, share.clip(max=1.5)))
    if np.isnan(running_kw) and (readings.is_on == 1).any():  # a dead meter
        duty = readings.is_on
    return held_between_changes(duty)


def _ambient_c(readings: Readings, outdoors: bool) -> Floats:
    """Interpolated, but outdoors only near a reading."""
    minute, known = readings.minute, ~np.isnan(readings.ambient_c)
    if known.all():
        return readings.ambient_c
    if not known.any():
        return np.full(len(minute), np.nan if outdoors else ASSUMED_INDOOR_C)
    ambient_c = np.interp(minute, minute[known], readings.ambient_c[known])
    if outdoors:
        first, end = np.searchsorted(
            minute[known], [minute - _OUTDOOR_REACH_MIN, minute + _OUTDOOR_REACH_MIN]
        )
        ambient_c[first == end] = np.nan
    return ambient_c


def _spikes(temperature_c: Floats) -> Flags:
    """Single readings far above or far below both neighbours."""
    change = np.diff(temperature_c, prepend=temperature_c[1], append=temperature_c[-2])
    before, after = change[:-1], change[1:]
    return np.asarray((before * after < 0) & (np.minimum(np.abs(before), np.abs(after)) > _SPIKE_C))
