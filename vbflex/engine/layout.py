"""The arrays that the kernel works on.

Temperature is kept as *need*, z = s·(θ − set point), so that heaters and coolers obey one rule: a device is
forced on at z ≥ band and off at z ≤ −band. A device's status is one byte: 2·(steps left to rest) + on.
Power is in whole watts, so that sums are exact in any order.

What only one model has lies in two flat arrays, `own` for parameters and `hidden` for state. Both are cut
into blocks of `lanes.WIDTH` devices, with one row for each quantity, so that the kernel reads them in order. A block
of `own` ends with the model's daily profile.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy import float32, int8, int32, int64, uint8, uint64
from numpy.typing import NDArray

PADDED = (
    64  # groups are filled up to a multiple of this with powerless devices, so that no loop has a remainder
)
TILE = 1024  # this many devices stay in the first-level cache, their watts fit a 32-bit sum, and their blocks 64 bits
UNMANAGED = np.iinfo(int64).min
INDOORS = 0  # the first ambient; the sites follow in order

# The columns of `Packed.tiles`. A tile is a run of slots with one model, one ambient and one sign.
FIRST, END, AMBIENT, SIGN, MODEL, OWN, HIDDEN, HAS_RELAYS = range(8)


class Packed(NamedTuple):
    """Devices in slots."""

    tiles: NDArray[int64]
    rate: NDArray[float32]  # the share of its distance to the ambient that a device loses in a step
    tau_min: NDArray[float32]  # R·C; zero marks a device that the controller cannot reach
    gain_c: NDArray[float32]  # R·P·η
    band_c: NDArray[float32]
    offset_c: NDArray[float32]  # s·set point
    noise_c: NDArray[float32]
    storage_min_per_c: NDArray[float32]  # minutes of running that move all its heat capacity by a degree
    watts: NDArray[int32]
    dwell: NDArray[uint8]
    cut: NDArray[uint8]
    hold_off: NDArray[uint8]
    own: NDArray[float32]
    profile_row: NDArray[int64]  # by hour of a daily profile, its row among those that `own` keeps
    profile_rows: int
    few_watts: int  # the power of a handful of devices
    rounding_w: int  # how far from a target the controller may leave the fleet; zero for the paper's model
    bounded: bool  # whether a promise is checked against the energy that the bands can hold


class Tile(NamedTuple):
    """One tile in one minute of one trial."""

    first: int
    end: int
    model: int
    own: int  # where its blocks begin
    hidden: int
    has_relays: bool
    stream: uint64
    minute: int
    sign: float32
    drive_c: float32  # the ambient temperature times the sign
    sun_w_m2: float32
    hour: float32
    mains_c: float32


class Start(NamedTuple):
    """What each trial draws its devices and its first state from.

    The first three are by [version, ...]. Trials take the versions in turn.
    """

    need_c: NDArray[float32]  # NaN is unknown
    is_on: NDArray[float32]  # NaN is unknown
    hidden: NDArray[float32]
    rest: NDArray[uint8]
    relay: NDArray[uint8]
    parameter_error: NDArray[float32]
    on_by_duty: bool
    varies: bool  # whether devices differ from trial to trial


class Conditions(NamedTuple):
    """What sets each trial apart, and the arrays of its `Surroundings`."""

    stream: NDArray[uint64]
    silent_share: NDArray[float32]
    shared_error: NDArray[float32]  # [trial, (time constant, gain)]
    air_c: NDArray[float32]
    sun_w_m2: NDArray[float32]
    hour: NDArray[float32]
    mains_c: NDArray[float32]


class Work(NamedTuple):
    """One thread's fleet in mid-trial. `forced`, `scratch` and `cold_water_l` are by place in the tile at hand."""

    need_c: NDArray[float32]
    status: NDArray[uint8]
    relay: NDArray[uint8]  # 2·(minutes held off past the band) + its thermostat calls; empty without relays
    hidden: NDArray[float32]
    priority: NDArray[int32]
    shortlist: NDArray[int32]
    forced: NDArray[int8]  # by the thermostat: +1 on, −1 off
    scratch: NDArray[float32]
    cold_water_l: NDArray[float32]
    normals: NDArray[float32]  # by [minute, slot], flat: noise kept for a trial's next play; or empty
    normals_key: NDArray[uint64]  # what each tile's place there holds

    @classmethod
    def of(cls, start: Start, noise_min: int = 0) -> "Work":
        slots = len(start.rest)
        state = (
            (slots, float32),
            (slots, uint8),
            (len(start.relay), uint8),
            (start.hidden.shape[1], float32),
        )
        others = ((slots, int32), (slots, int32), (TILE, int8), (TILE, float32), (TILE, float32))
        noise = ((noise_min * slots, float32), (noise_min * slots // PADDED, uint64))
        return cls(*(aligned(size, dtype) for size, dtype in (*state, *others, *noise)))


class States(NamedTuple):
    """The first four of `Work`, by play."""

    need_c: NDArray[float32]
    status: NDArray[uint8]
    relay: NDArray[uint8]
    hidden: NDArray[float32]

    @classmethod
    def empty(cls, plays: int, like: Work) -> "States":
        return cls(
            *(aligned(plays * len(a), a.dtype.type, np.empty).reshape(plays, len(a)) for a in like[:4])
        )


class Checkpoints(NamedTuple):
    """Plays saved in mid-run, each with the targets that led there."""

    row: NDArray[int64]  # by play; −1 where none is kept
    minute: NDArray[int64]
    states: States
    target_w: NDArray[int64]


class Recording(NamedTuple):
    """By [minute, slot]: the state as a minute begins, and what was consumed in it. Unwanted arrays have no rows."""

    need_c: NDArray[float32]
    watts: NDArray[int32]
    hidden: NDArray[float32]


def aligned(size: int, dtype: type, make: Callable[..., np.ndarray] = np.zeros) -> np.ndarray:
    """An array that starts on a cache line, so that no vector load straddles two."""
    raw = make(size * np.dtype(dtype).itemsize + 64, uint8)
    skip = -raw.ctypes.data % 64
    return raw[skip : skip + raw.size - 64].view(dtype)
