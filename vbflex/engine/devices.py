"""Thermostatically controlled loads, as arrays with one entry a device."""

from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.int64]
Flags = NDArray[np.bool_]

STEP_H = 1 / 60
MAX_POWER_KW = 500.0
MAX_DWELL_MIN = 120


@dataclass(frozen=True, eq=False)
class State:
    """What was measured. NaN is unknown, and each trial draws it."""

    temperature_c: Floats
    is_on: Floats
    minutes_since_switch: Floats


@dataclass(frozen=True, eq=False)
class Devices:
    """`ambient` says which row of a table of ambient temperatures surrounds each device.

    Any order works, but neighbours that share `ambient` and `cools` are simulated much faster.
    """

    cools: Flags
    ambient: Indices
    resistance_c_per_kw: Floats
    capacitance_kwh_per_c: Floats
    rated_power_kw: Floats
    cop: Floats
    setpoint_c: Floats
    half_band_c: Floats
    min_dwell_min: Floats
    noise_c_per_sqrt_min: Floats
    parameter_error: Floats
    state: State

    def __len__(self) -> int:
        return len(self.cools)

    @property
    def sign(self) -> Floats:
        """+1 for cooling and −1 for heating."""
        return np.where(self.cools, 1.0, -1.0)

    def take(self, chosen: Indices) -> "Devices":
        arrays = {f.name: getattr(self, f.name)[chosen] for f in fields(self) if f.name != "state"}
        state = State(*(getattr(self.state, f.name)[chosen] for f in fields(State)))
        return Devices(**arrays, state=state)


def expected_power_kw(devices: Devices, ambient_c: Floats) -> Floats:
    """ΣP0 for each column of `ambient_c`, whose rows are the ambients.

    P0 = clip(s·(θa − θs) / (η·R), 0, P) is a ramp in the ambient temperature, so the sum is read from
    sorted corners, at a cost that does not multiply devices by minutes.
    """
    total = np.zeros(ambient_c.shape[1])
    slope = 1 / (devices.cop * devices.resistance_c_per_kw)
    for group in np.unique(2 * devices.ambient + devices.cools):
        row, cools = divmod(int(group), 2)
        sign = 1 if cools else -1
        member = (devices.ambient == row) & (devices.cools == cools)
        starts = sign * devices.setpoint_c[member]
        saturates = starts + devices.rated_power_kw[member] / slope[member]
        drive = sign * ambient_c[row]
        total += _ramps(drive, starts, slope[member]) - _ramps(drive, saturates, slope[member])
    return total.clip(min=0)


def _ramps(x: Floats, corners: Floats, slopes: Floats) -> Floats:
    """Σ slope·max(x − corner, 0) for each x."""
    order = np.argsort(corners, kind="stable")
    passed = np.searchsorted(corners[order], x)
    slope_sum, moment = (np.concatenate([[0], np.cumsum(v[order])]) for v in (slopes, slopes * corners))
    return np.asarray(x * slope_sum[passed] - moment[passed])
