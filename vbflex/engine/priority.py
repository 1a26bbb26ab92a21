"""Chooses the devices to switch: the head of the priority order, found by a threshold and not by a sort."""

import numpy as np
from numpy import int32, uint32, uint64

from vbflex.engine.compiler import compiled
from vbflex.engine.controller import FOR_EVER_MIN, SHORTEST_MIN, switched
from vbflex.engine.layout import LANES, TILE, Packed, Work

_LOWEST = int(SHORTEST_MIN.view(int32))
_HIGHEST = int(FOR_EVER_MIN.view(int32))
_OCTAVE = 1 << 23
NOBODY = _HIGHEST + 1  # a threshold that no priority reaches
FIRST_GUESS = int(np.float32(32).view(int32))


@compiled
def _watts_reaching(
    devices: Packed, work: Work, way: int32, cuts: tuple[int, int, int, int]
) -> tuple[int, int, int, int]:
    """The power of the devices whose priority reaches each of four thresholds."""
    cut_a, cut_b, cut_c, cut_d = int32(cuts[0]), int32(cuts[1]), int32(cuts[2]), int32(cuts[3])
    total_a = total_b = total_c = total_d = 0
    slots = len(work.priority)
    for first in range(0, slots, 4 * TILE):
        a = b = c = d = int32(0)
        for i in range(uint64(first), uint64(min(first + 4 * TILE, slots))):
            rank, watts = int32(way * work.priority[i]), devices.watts[i]
            a = int32(a + (watts if rank >= cut_a else int32(0)))
            b = int32(b + (watts if rank >= cut_b else int32(0)))
            c = int32(c + (watts if rank >= cut_c else int32(0)))
            d = int32(d + (watts if rank >= cut_d else int32(0)))
        total_a, total_b, total_c, total_d = (
            total_a + int(a),
            total_b + int(b),
            total_c + int(c),
            total_d + int(d),
        )
    return total_a, total_b, total_c, total_d


@compiled
def _shortlist(work: Work, way: int32, low: int, high: int) -> int:
    """List the devices with a priority in [low, high), best first and ties in fleet order. Returns how many."""
    floor, width, count = int32(low), uint32(high - low), 0
    for first in range(0, len(work.priority), LANES):
        hits = int32(0)
        for j in range(LANES):
            hits = int32(hits + int32(uint32(way * work.priority[uint64(first + j)] - floor) < width))
        i = first
        while hits:
            rank = way * work.priority[i]
            if low <= rank < high:
                place = count
                while place and way * work.priority[work.shortlist[place - 1]] < rank:
                    work.shortlist[place] = work.shortlist[place - 1]
                    place -= 1
                work.shortlist[place] = i
                count += 1
                hits = int32(hits - 1)
            i += 1
    return count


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
