"""What a device model gives the kernel, and the parts that several models share."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy import float32, int8, uint64

from vbflex.engine.compiler import compiled
from vbflex.engine.devices import Devices, Floats
from vbflex.engine.layout import LANES, Packed, Tile, Work
from vbflex.engine.surroundings import HOURS, Surroundings

TileFunction = Callable[[Packed, Work, Tile], None]


class Parameters(NamedTuple):
    """A model's devices as the kernel needs them. `rate` and `storage_min_per_c` are as in `Packed`."""

    rate: Floats
    storage_min_per_c: Floats
    own: Sequence[np.ndarray] = ()  # the rows of a block


class FirstStates(NamedTuple):
    """By [version, device], with one version where nothing is drawn. The kernel draws what is left NaN."""

    temperature_c: Floats
    is_on: Floats
    hidden: Sequence[Floats] = ()  # the rows of a block


@dataclass(frozen=True, eq=False)
class History:
    """Devices left to their thermostats, by [minute, device]: the state as each minute began, and its power."""

    temperature_c: np.ndarray
    power_kw: np.ndarray
    hidden: Mapping[str, np.ndarray] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Drawing:
    """What a model may use to draw the states that the snapshot leaves open."""

    surroundings: Surroundings
    versions: int
    rng: np.random.Generator
    simulate: Callable[[Devices, Surroundings], History]


def as_rated(devices: Devices, _ambient_c: Floats) -> Floats:
    return devices.rated_power_kw


def as_measured(devices: Devices, _: Drawing) -> FirstStates:
    return FirstStates(devices.state.temperature_c[None], devices.state.is_on[None])


@dataclass(frozen=True, eq=False)
class Model:
    """A kind of physics. The compiled functions each serve one tile, and must not branch if they are to be fast.

    Attributes:
        heat_kwh: the heat that each device holds in its `state`, counted from 0 °C.
        thermostat: writes `work.forced`.
        endurance: writes to `work.scratch` the minutes that each device could stay started (where
            `work.priority` is +1) or stopped (−1) before its band would force it back.
        step: lets a minute pass.
        hidden: the names of its state beyond the thermostat's temperature.
        expected_power_kw: the baseline by minute, from [ambient, minute] temperatures, where a formula gives
            it. Otherwise it is simulated.
        running_power_kw: what each device draws when it runs, from the temperature around it.
        peak_power: the most that a device can draw, over its rated power. Where that is not 1, `thermostat`
            also writes `devices.watts`.
        padding: the value of every own parameter in a slot without a device.
    """

    name: str
    parameters: Callable[[Devices], Parameters]
    heat_kwh: Callable[[Devices], Floats]
    thermostat: TileFunction
    endurance: TileFunction
    step: TileFunction
    hidden: tuple[str, ...] = ()
    first_states: Callable[[Devices, Drawing], FirstStates] = as_measured
    expected_power_kw: Callable[[Devices, Floats], Floats] | None = None
    running_power_kw: Callable[[Devices, Floats], Floats] = as_rated
    peak_power: float = 1.0
    padding: float = 0.0


@compiled
def band_forces(need: float32, band: float32) -> Any:
    return int8(int8(need >= band) - int8(need <= -band))


@compiled
def at(block: Any, row: int, lane: Any) -> uint64:
    """The place of one device's value in a block."""
    return uint64(uint64(block) + uint64(row * LANES) + uint64(lane))


@compiled
def profile_rows(hour: float32) -> tuple[int, int, float32]:
    """`surroundings.profile_weights`, for one instant."""
    day = HOURS if hour >= HOURS else 0
    before = int(np.floor(hour - float32(0.5)))
    return day + before % HOURS, day + (before + 1) % HOURS, float32(hour - float32(0.5) - float32(before))
