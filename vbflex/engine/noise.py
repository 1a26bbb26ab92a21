"""Counter-based random numbers: a draw depends only on its trial, its step and its device.

So every candidate power meets the same trials, in any order, on any thread or machine. Each (trial, step)
gets a 64-bit key of its own and only the device is counted in 32 bits, so no counter wraps.
"""

from typing import Any

import numpy as np
from numpy import float32, int32, uint32, uint64
from numpy.typing import NDArray

from vbflex.engine.compiler import bits_of, compiled, float_of

# Draws made once in a trial use steps that no minute has.
STEP_TEMPERATURE, STEP_IS_ON, STEP_SILENT, STEP_TIME_CONSTANT, STEP_GAIN = -1, -2, -3, -4, -5

_HALF_OCTAVE = int32(1 << 22)
_LN_2 = float32(np.log(2))
_RADIANS_PER_COUNT = float32(np.pi / 2**32)


@compiled
def step_key(stream: uint64, step: int, lane: int) -> uint64:
    """SplitMix64's output for one step of a trial's stream. A step has two lanes."""
    x = stream + uint64(2 * step + lane) * uint64(0x9E3779B97F4A7C15)
    x = (x ^ (x >> uint64(30))) * uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> uint64(27))) * uint64(0x94D049BB133111EB)
    return x ^ (x >> uint64(31))


@compiled
def random_word(key: uint64, counter: uint32) -> uint32:
    """Three rounds of multiply and xor-shift, with half of the key entering each of the first two."""
    x = uint32(uint32(counter ^ uint32(key)) * uint32(0xED5AD4BB))
    x = uint32(uint32(uint32(x ^ (x >> uint32(16))) + uint32(key >> uint64(32))) * uint32(0x7FEB352D))
    x = uint32(uint32(x ^ (x >> uint32(15))) * uint32(0x846CA68B))
    return uint32(x ^ (x >> uint32(16)))


@compiled
def uniform(key: uint64, device: Any) -> float32:
    """A draw from the open interval (0, 1)."""
    return (float32(random_word(key, uint32(device)) >> uint32(9)) + float32(0.5)) * float32(2.0**-23)


@compiled
def log_ratio(above: float32, below: float32) -> float32:
    """ln(above / below) for positive normal numbers, to float32 precision, in a form that vectorises."""
    octaves = int32(int32(bits_of(above) - bits_of(below) + _HALF_OCTAVE) >> int32(23))
    scaled = float_of(int32(bits_of(above) - int32(octaves << int32(23))))
    s = (scaled - below) / (scaled + below)
    q = s * s
    series = (float32(2) + q * float32(2 / 3)) + q * q * (float32(2 / 5) + q * float32(0.2926))
    return float32(float32(octaves) * _LN_2 + s * series)


@compiled
def fill_normals(out: NDArray[float32], stream: uint64, step: int, first: int, count: int) -> None:
    """Standard normal draws for `count` devices from `first`, by Box and Muller. `count` is even.

    The radius comes from 30 bits, so the tails reach 6.5 standard deviations. Three short loops keep the
    processor fuller than one long one.
    """
    radius_key, angle_key = step_key(stream, step, 0), step_key(stream, step, 1)
    half = uint64(count // 2)
    counter = uint32(first)
    for j in range(half):
        counter = uint32(counter + uint32(1))
        out[uint64(j)] = float32(int32(random_word(radius_key, counter) | uint32(1)))
        out[uint64(j) + half] = float32(int32(random_word(angle_key, counter)))
    for j in range(half):
        # The angle covers half a turn, where short series are accurate; the radius's sign picks the half.
        word = out[uint64(j)]
        out[uint64(j)] = np.copysign(np.sqrt(float32(2) * log_ratio(float32(2.0**31), abs(word))), word)
    for j in range(half):
        radius, angle = out[uint64(j)], out[uint64(j) + half] * _RADIANS_PER_COUNT
        q = angle * angle
        sinc = (float32(0.9999966) - q * float32(0.16664824)) + q * q * (
            float32(8.30629e-3) - q * float32(1.8363e-4)
        )
        cos = (float32(0.9999933) - q * float32(0.4999125)) + q * q * (
            float32(0.0414877) - q * float32(1.2712e-3)
        )
        out[uint64(j)] = radius * angle * sinc
        out[uint64(j) + half] = radius * cos
