"""Counter-based random numbers: a draw depends only on its trial, its step and its device.

So every candidate power meets the same trials, in any order, on any thread or machine. Each (trial, step)
gets a 64-bit key of its own and only the device is counted in 32 bits, so no counter wraps.
"""

from typing import Any

import numpy as np
from numpy import float32, int32, uint32, uint64

from vbflex.engine.compiler import compiled, inlined
from vbflex.engine.lanes import WIDTH, Lanes, converted, counting, every, load, sqrt, store, viewed

# Draws made once in a trial use steps that no minute has.
STEP_TEMPERATURE, STEP_IS_ON, STEP_SILENT, STEP_TIME_CONSTANT, STEP_GAIN = -1, -2, -3, -4, -5

_HALF_OCTAVE, _SIGN_BIT = 1 << 22, 1 << 31
_LN_2 = float32(np.log(2))
_RADIANS_PER_COUNT = float32(np.pi / 2**32)


@compiled
def step_key(stream: uint64, step: int, lane: int) -> uint64:
    """SplitMix64's output for one step of a trial's stream. A step has two lanes."""
    x = stream + uint64(2 * step + lane) * uint64(0x9E3779B97F4A7C15)
    x = (x ^ (x >> uint64(30))) * uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> uint64(27))) * uint64(0x94D049BB133111EB)
    return x ^ (x >> uint64(31))


@inlined
def random_word(key: uint64, counter: Lanes) -> Lanes:
    """Three rounds of multiply and xor-shift, with half of the key entering each of the first two."""
    x = (counter ^ key) * 0xED5AD4BB
    x = ((x ^ (x >> 16)) + (key >> uint64(32))) * 0x7FEB352D
    x = (x ^ (x >> 15)) * 0x846CA68B
    return x ^ (x >> 16)


@inlined
def as_float(word: Lanes) -> Lanes:
    """Of a word that is read as signed."""
    return converted(viewed(word, int32), float32)


@inlined
def uniform(word: Lanes) -> Lanes:
    """A draw from the open interval (0, 1), which leaves the word's lowest nine bits unused."""
    return (as_float(word >> 9) + 0.5) * 2.0**-23


@inlined
def log_ratio(above: Lanes, below: Lanes) -> Lanes:
    """ln(above / below) for positive normal numbers, to float32 precision."""
    octaves = (viewed(above, int32) - viewed(below, int32) + _HALF_OCTAVE) >> 23
    scaled = viewed(viewed(above, int32) - (octaves << 23), float32)
    s = (scaled - below) / (scaled + below)
    q = s * s
    series = (2 + q * (2 / 3)) + q * q * (2 / 5 + q * 0.2926)
    return converted(octaves, float32) * _LN_2 + s * series


@compiled
def fill_normals(out: Any, stream: uint64, step: int, first: int, count: int) -> None:
    """Standard normal draws for `count` devices from `first`, by Box and Muller. `count` is a multiple of 2·`WIDTH`.

    The radius comes from 30 bits, so the tails reach 6.5 standard deviations. Three short loops keep the
    processor fuller than one long one.
    """
    radius_key, angle_key, half = step_key(stream, step, 0), step_key(stream, step, 1), count // 2
    counter = counting(first + 1)
    for j in range(0, half, WIDTH):
        store(out, j, as_float(random_word(radius_key, counter) | 1))
        store(out, j + half, as_float(random_word(angle_key, counter)))
        counter += WIDTH
    for j in range(0, half, WIDTH):
        # The angle covers half a turn, where short series are accurate; the radius's sign picks the half.
        word = load(out, j)
        radius = sqrt(2 * log_ratio(every(float32(2.0**31)), abs(word)))
        store(out, j, viewed(viewed(radius, uint32) | (viewed(word, uint32) & _SIGN_BIT), float32))
    for j in range(0, half, WIDTH):
        radius, angle = load(out, j), load(out, j + half) * _RADIANS_PER_COUNT
        q = angle * angle
        sinc = (0.9999966 - q * 0.16664824) + q * q * (8.30629e-3 - q * 1.8363e-4)
        cos = (0.9999933 - q * 0.4999125) + q * q * (0.0414877 - q * 1.2712e-3)
        store(out, j, radius * angle * sinc)
        store(out, j + half, radius * cos)
