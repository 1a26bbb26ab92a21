"""What a device model gives the kernel, and the parts that several models share."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy import float32, int8, uint64

from vbflex.engine import noise
from vbflex.engine.compiler import inlined
from vbflex.engine.devices import Devices, Floats
from vbflex.engine.lanes import WIDTH, Lanes, converted, from_place, load, store
from vbflex.engine.layout import PADDED, Packed, Tile, Work
from vbflex.engine.surroundings import HOURS, Surroundings

Block = Any  # a pointer for `load` and `store`
TileFunction = Callable[[Packed, Work, Tile], None]


class Parameters(NamedTuple):
    """A model's devices as the kernel needs them. `rate` and `storage_min_per_c` are as in `Packed`."""

    rate: Floats
    storage_min_per_c: Floats
    own: Sequence[np.ndarray] = ()  # the rows of a block
    profile: np.ndarray | None = None  # by [device, hour]; the rows that follow those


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
    """A kind of physics. The compiled functions each serve one tile, `lanes.WIDTH` devices at a time.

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


@inlined
def is_on(status: Lanes) -> Lanes:
    return status & 1 != 0


@inlined
def band_forces(devices: Packed, work: Work, i: int) -> Lanes:
    need, band = load(work.need_c, i), load(devices.band_c, i)
    return converted(need >= band, int8) - converted(need <= -band, int8)


@inlined
def normals_for(work: Work, tile: Tile) -> Block:
    """A standard normal draw for each place in the tile. They may lie in `work.scratch`."""
    if len(work.normals) == 0:
        normals, known = from_place(work.scratch, 0), False
    else:
        place = (tile.minute * len(work.need_c) + tile.first) % len(work.normals)
        normals, key = (
            from_place(work.normals, place),
            noise.step_key(tile.stream, tile.minute, 0) + uint64(tile.end),
        )
        known, work.normals_key[place // PADDED] = work.normals_key[place // PADDED] == key, key
    if not known:
        noise.fill_normals(normals, tile.stream, tile.minute, tile.first, tile.end - tile.first)
    return normals


@inlined
def own_block(devices: Packed, tile: Tile, i: int, rows: int) -> Block:
    """The parameters of the devices from slot `i`: so many `rows`, and then the daily profile."""
    return from_place(devices.own, tile.own + (i - tile.first) * (rows + devices.profile_rows))


@inlined
def hidden_block(work: Work, tile: Tile, i: int, rows: int) -> Block:
    return from_place(work.hidden, tile.hidden + (i - tile.first) * rows)


@inlined
def row(block: Block, number: int) -> Lanes:
    return load(block, number * WIDTH)


@inlined
def set_row(block: Block, number: int, values: Lanes) -> None:
    store(block, number * WIDTH, values)


@inlined
def profile_rows(devices: Packed, hour: float32) -> tuple[int, int, float32]:
    """`surroundings.profile_weights`, for one instant, and as rows of the profile that is kept."""
    day, before = HOURS if hour >= HOURS else 0, int(np.floor(hour - float32(0.5)))
    rows, share = devices.profile_row, float32(hour - float32(0.5) - float32(before))
    return rows[day + before % HOURS], rows[day + (before + 1) % HOURS], share


@inlined
def profile_value(block: Block, rows: int, weights: tuple[int, int, float32]) -> Lanes:
    earlier = row(block, rows + weights[0])
    return earlier + weights[2] * (row(block, rows + weights[1]) - earlier)
