"""The arrays that the kernel works on.

Temperature is kept as *need*, z = s·(θ − set point), so that heaters and coolers obey one rule: a device is
forced on at z ≥ band and off at z ≤ −band. A device's status is one byte: 2·(steps left to rest) + on.
Power is in whole watts, so that sums are exact in any order.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy import float32, int32, int64, uint8, uint64
from numpy.typing import NDArray

from vbflex.engine.devices import MAX_DWELL_MIN, MAX_POWER_KW, STEP_H, Devices, Floats, Indices
from vbflex.errors import InputError

LANES = 64  # groups are padded to this with devices of no power, so that no loop has a scalar remainder
TILE = 1024  # this many devices stay in the first-level cache, and their watts fit a 32-bit sum
UNMANAGED = np.iinfo(int64).min
NEVER = np.iinfo(int64).max


class Packed(NamedTuple):
    """Devices in slots. A tile is a run of slots with one ambient and one sign."""

    tiles: NDArray[int64]  # rows of (first slot, end slot, ambient, sign)
    rate: NDArray[float32]  # 1 − g
    tau_min: NDArray[float32]  # R·C; zero marks a device that the controller cannot reach
    gain_c: NDArray[float32]  # R·P·η
    band_c: NDArray[float32]
    offset_c: NDArray[float32]  # s·set point
    noise_c: NDArray[float32]
    watts: NDArray[int32]
    dwell: NDArray[uint8]
    few_watts: int  # the power of a handful of devices


class Start(NamedTuple):
    """What each trial draws its devices and its first state from."""

    need_c: NDArray[float32]  # NaN is unknown
    is_on: NDArray[float32]  # NaN is unknown
    rest: NDArray[uint8]
    parameter_error: NDArray[float32]
    on_by_duty: bool
    varies: bool  # whether devices differ from trial to trial


class Conditions(NamedTuple):
    """What sets each trial apart."""

    stream: NDArray[uint64]
    ambient_c: NDArray[float32]  # [trial, ambient, minute], or one row for all trials
    silent_share: NDArray[float32]
    shared_error: NDArray[float32]  # [trial, (time constant, gain)]


class Work(NamedTuple):
    """One thread's fleet in mid-trial."""

    need_c: NDArray[float32]
    status: NDArray[uint8]
    priority: NDArray[int32]
    normals: NDArray[float32]
    shortlist: NDArray[int32]

    @classmethod
    def of(cls, slots: int) -> "Work":
        sizes = ((slots, float32), (slots, uint8), (slots, int32), (TILE, float32), (slots, int32))
        return cls(*(aligned(size, dtype) for size, dtype in sizes))


class Checkpoints(NamedTuple):
    """Trials saved in mid-run, each with the targets that led there."""

    row: NDArray[int64]  # by trial; −1 where none is kept
    minute: NDArray[int64]
    failed_at: NDArray[int64]
    need_c: NDArray[float32]
    status: NDArray[uint8]
    target_w: NDArray[int64]


def aligned(size: int, dtype: type) -> np.ndarray:
    """Zeros that start on a cache line, so that no vector load straddles two."""
    raw = np.zeros(size * np.dtype(dtype).itemsize + 64, uint8)
    skip = -raw.ctypes.data % 64
    return raw[skip : skip + raw.size - 64].view(dtype)


def pack(devices: Devices, on_by_duty: bool, varies: bool) -> tuple[Packed, Start, Indices]:
    """Lay devices out for the kernel. The third result is each device's slot."""
    if (devices.rated_power_kw > MAX_POWER_KW).any() or (devices.min_dwell_min > MAX_DWELL_MIN).any():
        raise InputError(
            f"A device may have at most {MAX_POWER_KW:g} kW and {MAX_DWELL_MIN} minutes of dwell."
        )
    tiles, slot = _tiles(devices)

    def spread(values: Floats, dtype: type, padding: float = 0) -> np.ndarray:
        out = aligned(int(tiles[-1, 1]) if len(tiles) else 0, dtype)
        out[:] = padding
        out[slot] = values
        return out

    tau_h = devices.resistance_c_per_kw * devices.capacitance_kwh_per_c
    watts = np.round(devices.rated_power_kw * 1000).clip(min=1)
    packed = Packed(
        tiles,
        rate=spread(-np.expm1(-STEP_H / tau_h), float32),
        tau_min=spread(tau_h / STEP_H, float32),
        gain_c=spread(devices.resistance_c_per_kw * devices.rated_power_kw * devices.cop, float32, 1),
        band_c=spread(devices.half_band_c, float32, 1),
        offset_c=spread(devices.sign * devices.setpoint_c, float32),
        noise_c=spread(devices.noise_c_per_sqrt_min, float32),
        watts=spread(watts, int32),
        dwell=spread(np.ceil(devices.min_dwell_min), uint8),
        few_watts=int(min(20 * watts.mean(), 256 * watts.min())) if len(watts) else 0,
    )
    state = devices.state
    rest = np.ceil(devices.min_dwell_min - np.nan_to_num(state.minutes_since_switch, nan=MAX_DWELL_MIN))
    start = Start(
        need_c=spread(devices.sign * (state.temperature_c - devices.setpoint_c), float32),
        is_on=spread(state.is_on, float32),
        rest=spread(rest.clip(0, MAX_DWELL_MIN), uint8),
        parameter_error=spread(devices.parameter_error, float32),
        on_by_duty=on_by_duty,
        varies=varies or bool(devices.parameter_error.any()),
    )
    return packed, start, slot


def _tiles(devices: Devices) -> tuple[NDArray[int64], Indices]:
    group = 2 * devices.ambient + devices.cools
    edges = [*np.flatnonzero(np.diff(group, prepend=-1)), len(devices)]
    tiles, slot, first = [], np.empty(len(devices), int64), 0
    for begin, end in pairwise(edges):
        slot[begin:end] = np.arange(first, first + end - begin)
        last = first + -(-(end - begin) // LANES) * LANES
        kind = (devices.ambient[begin], 1 if devices.cools[begin] else -1)
        tiles += [(lo, min(lo + TILE, last), *kind) for lo in range(first, last, TILE)]
        first = last
    return np.array(tiles, int64).reshape(-1, 4), slot
