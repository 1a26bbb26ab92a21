"""Chooses the devices to switch: the head of the priority order, found by a threshold and not by a sort."""

import numpy as np
from numpy import int32, uint32, uint64

from vbflex.engine.compiler import compiled, inlined
from vbflex.engine.controller import FOR_EVER_MIN, SHORTEST_MIN, switched
from vbflex.engine.lanes import WIDTH, bits, every, load, lowest_bit, total, viewed, where
from vbflex.engine.layout import PADDED, TILE, Packed, Work

_LOWEST = int(SHORTEST_MIN.view(int32))
_HIGHEST = int(FOR_EVER_MIN.view(int32))
_OCTAVE = 1 << 23
_ONE = uint64(1)  # an unsigned index is not tested for being negative
NOBODY = _HIGHEST + 1  # a threshold that no priority reaches
FIRST_GUESS = int(np.float32(32).view(int32))


@inlined
def _watts_reaching(
    devices: Packed, work: Work, way: int32, cuts: tuple[int, int, int, int]
) -> tuple[int, int, int, int]:
    """The power of the devices whose priority reaches each of four thresholds."""
    total_a = total_b = total_c = total_d = 0
    slots = len(work.priority)
    for first in range(0, slots, 4 * TILE):
        a = b = c = d = every(int32(0))
        for i in range(first, min(first + 4 * TILE, slots), WIDTH):
            rank, watts = way * load(work.priority, i), load(devices.watts, i)
            a, b = a + where(rank >= cuts[0], watts, 0), b + where(rank >= cuts[1], watts, 0)
            c, d = c + where(rank >= cuts[2], watts, 0), d + where(rank >= cuts[3], watts, 0)
        total_a, total_b = total_a + total(a), total_b + total(b)
        total_c, total_d = total_c + total(c), total_d + total(d)
    return total_a, total_b, total_c, total_d


@inlined
def _shortlist(work: Work, way: int32, low: int, high: int) -> int:
    """List the devices with a priority in [low, high), best first and ties in fleet order. Returns how many."""
    count = uint64(0)
    for first in range(0, len(work.priority), PADDED):
        hits = 0
        for j in range(0, PADDED, WIDTH):
            hits |= bits(viewed(way * load(work.priority, first + j) - low, uint32) < high - low) << j
        while hits:
            i, place = uint64(first + lowest_bit(hits)), count
            rank = way * work.priority[i]
            while place and way * work.priority[uint32(work.shortlist[place - _ONE])] < rank:
                work.shortlist[place] = work.shortlist[place - _ONE]
                place -= _ONE
            work.shortlist[place] = i
            count, hits = count + _ONE, hits & (hits - 1)
    return int(count)


@compiled
def choose(devices: Packed, work: Work, way: int32, wanted_w: int, free_w: int, guess: int) -> int:
    """The priority from which every device must switch to move `wanted_w` in direction `way`.

    The few devices just below it that are also needed are switched here, the last one only if that lowers
    the error. `guess`, usually the last step's answer, changes the speed and never the outcome.
    """
    if wanted_w >= free_w:
        return _LOWEST
    low, low_w, high, high_w = _LOWEST, free_w, NOBODY, 0
    cuts = (guess - _OCTAVE // 2, guess - _OCTAVE // 16, guess + _OCTAVE // 16, guess + _OCTAVE // 2)
    interpolate = False
    while high - low > 1 and low_w - high_w > devices.few_watts:
        reached = _watts_reaching(devices, work, way, cuts)
        for k in range(4):
            if low < cuts[k] < high:
                if reached[k] > wanted_w:
                    low, low_w = cuts[k], reached[k]
                else:
                    high, high_w = cuts[k], reached[k]
        interpolate = not interpolate and high - low > _OCTAVE // 64 and low > _LOWEST and high <= _HIGHEST
        if interpolate:
            width = high - low
            centre = low + int(width * ((low_w - wanted_w) / (low_w - high_w)))
            cuts = (centre - width // 6, centre - width // 24, centre + width // 24, centre + width // 6)
        elif low == _LOWEST and high - low > 8 * _OCTAVE:
            cuts = (high - 4 * _OCTAVE, high - 2 * _OCTAVE, high - _OCTAVE, high - _OCTAVE // 2)
        elif high > _HIGHEST:  # many devices can share "for ever"
            cuts = (low + _OCTAVE // 2, low + 2 * _OCTAVE, low + 5 * _OCTAVE, _HIGHEST)
        else:
            fifth = max((high - low) // 5, 1)
            cuts = (low + fifth, low + 2 * fifth, low + 3 * fifth, low + 4 * fifth)
    missing_w = wanted_w - high_w
    for place in range(_shortlist(work, way, low, high)):
        i = work.shortlist[place]
        if 2 * missing_w <= devices.watts[i]:
            break
        work.status[i] = switched(work.status[i], devices.dwell[i])
        missing_w -= devices.watts[i]
    return high
