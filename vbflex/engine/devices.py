"""Thermostatically controlled loads, as arrays with one entry a device."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.int64]
Flags = NDArray[np.bool_]

STEP_H = 1 / 60
WATER_KWH_PER_L_C = 0.001163
MAX_POWER_KW = 500.0
MAX_DWELL_MIN = 120
MAX_HOLD_OFF_MIN = 120


@dataclass(frozen=True, eq=False)
class State:
    """What was measured. NaN is unknown, and each trial draws it.

    `unseen` holds, by name, what no sensor shows but has been estimated or simulated.
    """

    temperature_c: Floats
    is_on: Floats
    minutes_since_switch: Floats
    unseen: Mapping[str, Floats] = field(default_factory=dict)

    def known(self, name: str) -> Floats:
        """One of `unseen`, which is all NaN if it is absent."""
        return self.unseen[name] if name in self.unseen else np.full(len(self.is_on), np.nan)

    def take(self, chosen: Indices | slice) -> "State":
        return State(
            self.temperature_c[chosen],
            self.is_on[chosen],
            self.minutes_since_switch[chosen],
            {name: values[chosen] for name, values in self.unseen.items()},
        )


@dataclass(frozen=True, eq=False)
class Devices:
    """Any order works, but neighbours that share `model`, `ambient` and `cools` are simulated much faster.

    Attributes:
        ambient: which row of the `Surroundings` each device stands in.
        model: its place in `models.MODELS`.
        cut: a relay can take its power away, but only its thermostat can start it.
        hold_off_min: how long it may be held off past the edge of its band.
        own: by name, the parameters that only some models have. A daily profile is a row for each device.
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
    model: NDArray[np.int8]
    cut: Flags
    hold_off_min: Floats
    own: Mapping[str, np.ndarray] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.cools)

    @property
    def sign(self) -> Floats:
        """+1 for cooling and −1 for heating."""
        return np.where(self.cools, 1.0, -1.0)

    @property
    def time_constant_min(self) -> Floats:
        return self.resistance_c_per_kw * self.capacitance_kwh_per_c / STEP_H

    @property
    def pull_c_per_min(self) -> Floats:
        """How fast running moves the temperature of the whole capacitance."""
        return self.rated_power_kw * self.cop * STEP_H / self.capacitance_kwh_per_c

    def take(self, chosen: Indices | slice) -> "Devices":
        arrays = {
            f.name: getattr(self, f.name)[chosen] for f in fields(self) if f.name not in ("state", "own")
        }
        own = {name: values[chosen] for name, values in self.own.items()}
        return Devices(**arrays, state=self.state.take(chosen), own=own)

    def where(self, chosen: Flags) -> "Devices":
        """Neighbours are not copied."""
        members = np.flatnonzero(chosen)
        together = len(members) and members[-1] - members[0] == len(members) - 1
        return self.take(slice(members[0], members[-1] + 1) if together else members)
