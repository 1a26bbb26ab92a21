"""The controller's part in a minute of a tile's life, for every model: thermostat, limits, priority, switching.

Loops index with unsigned integers and do not branch, which is what lets them vectorise.
"""

from typing import Any

from numpy import float32, int8, int32, uint8, uint64

from vbflex.engine import models
from vbflex.engine.compiler import bits_of, compiled, inlined
from vbflex.engine.layout import Packed, Tile, Work

# A priority is the bit pattern of a time in minutes, since positive floats sort as their bits do.
SHORTEST_MIN = float32(2.0**-16)
FOR_EVER_MIN = float32(2.0**24)


@compiled
def switched(status: Any, dwell: Any) -> uint8:
    return uint8(uint8(dwell + dwell) | uint8(~status & uint8(1)))


@compiled
def _work_relays(devices: Packed, work: Work, tile: Tile, managed: bool) -> None:
    """Amend `work.forced` for devices that can only be cut, or that may be held off past their band."""
    for j in range(uint64(tile.end - tile.first)):
        i = uint64(tile.first) + uint64(j)
        forced, relay = work.forced[j], work.relay[i]
        calls = ((relay & uint8(1)) != 0) | (forced > 0)
        calls &= forced >= 0
        held_min = uint8(relay >> uint8(1)) if work.need_c[i] >= devices.band_c[i] else uint8(0)
        commanded = managed & (devices.tau_min[i] > float32(0))
        cut, rested = devices.cut[i] != 0, work.status[i] < uint8(2)
        forced = int8(0) if commanded & (forced > 0) & (held_min < devices.hold_off[i]) else forced
        forced = int8(1) if cut & calls & rested & ~commanded else forced
        work.forced[j] = int8(-1) if cut & ~calls else forced
        work.relay[i] = uint8(uint8(held_min + held_min) | uint8(calls))


@inlined
def obey_thermostats(devices: Packed, work: Work, tile: Tile, managed: Any) -> None:
    models.thermostat(devices, work, tile)
    if tile.has_relays:
        _work_relays(devices, work, tile, managed)
    for j in range(uint64(tile.end - tile.first)):
        i = uint64(tile.first) + uint64(j)
        status, forced = work.status[i], work.forced[j]
        other = switched(status, devices.dwell[i])
        overruled = forced < 0 if status & uint8(1) else forced > 0
        work.status[i] = other if overruled else status


@compiled
def survey(devices: Packed, work: Work, tile: Tile) -> tuple[int, int, int]:
    """After the thermostats, rank the free devices. Returns the watts on, free to stop and free to start.

    A priority is positive for a device that could start, negative for one that could stop, else zero.
    """
    on_w, stoppable_w, free_w = int32(0), int32(0), int32(0)
    for j in range(uint64(tile.end - tile.first)):
        i = uint64(tile.first) + uint64(j)
        status = work.status[i]
        on = int32(status & uint8(1))
        free = int32((work.forced[j] == 0) & (status < uint8(2)) & (devices.tau_min[i] > float32(0)))
        work.priority[i] = int32(free * int32(1 - 2 * on))
        watts = devices.watts[i]
        on_w = int32(on_w + (watts & -on))
        stoppable_w = int32(stoppable_w + (watts & -on & -free))
        free_w = int32(free_w + (watts & -free))
    models.endurance(devices, work, tile)
    if tile.has_relays:
        _add_hold_off(devices, work, tile)
    for j in range(uint64(tile.end - tile.first)):
        i = uint64(tile.first) + uint64(j)
        minutes = work.scratch[j]
        minutes = minutes if minutes < FOR_EVER_MIN else FOR_EVER_MIN
        minutes = minutes if minutes > SHORTEST_MIN else SHORTEST_MIN
        work.priority[i] = int32(work.priority[i] * bits_of(minutes))
    return int(on_w), int(stoppable_w), int(free_w - stoppable_w)


@inlined
def _hold_off_left_min(devices: Packed, work: Work, i: Any) -> float32:
    return max(float32(devices.hold_off[i]) - float32(work.relay[i] >> uint8(1)), float32(0))


@compiled
def _add_hold_off(devices: Packed, work: Work, tile: Tile) -> None:
    for j in range(uint64(tile.end - tile.first)):
        i = uint64(tile.first) + uint64(j)
        in_band_min = work.scratch[j] if work.need_c[i] < devices.band_c[i] else float32(0)
        if work.priority[i] < 0:
            work.scratch[j] = in_band_min + _hold_off_left_min(devices, work, i)


@compiled
def room_w(devices: Packed, work: Work, way: float32, minutes: int) -> int:
    """The most extra power (way +1) that the bands can take in for so long, or (−1) give back.

    A thermostat that is read once a minute lets a small device overshoot its band. That is no storage to sell.
    """
    total, per_min = 0, float32(1 / minutes)
    if way < 0:
        for i in range(uint64(len(work.relay))):
            total += _share_of(devices.watts[i], _hold_off_left_min(devices, work, i) * per_min)
    for i in range(uint64(len(work.need_c))):
        room_c = devices.band_c[i] + way * work.need_c[i]
        total += _share_of(devices.watts[i], room_c * devices.storage_min_per_c[i] * per_min)
    return total


@compiled
def _share_of(watts: int32, share: float32) -> int:
    return int(int32(float32(watts) * min(max(share, float32(0)), float32(1))))


@compiled
def switch(devices: Packed, work: Work, tile: Tile, way: int32, threshold: int32) -> None:
    """Switch the devices whose priority in direction `way` reaches the threshold."""
    for i in range(uint64(tile.first), uint64(tile.end)):
        status = work.status[i]
        other = switched(status, devices.dwell[i])
        work.status[i] = other if int32(way * work.priority[i]) >= threshold else status


@inlined
def advance(devices: Packed, work: Work, tile: Tile) -> None:
    """Let a minute pass."""
    if tile.has_relays:
        for i in range(uint64(tile.first), uint64(tile.end)):
            held = (work.need_c[i] >= devices.band_c[i]) & ((work.status[i] & uint8(1)) == 0)
            work.relay[i] += uint8(2) if held & (work.relay[i] < uint8(254)) else uint8(0)
    models.step(devices, work, tile)
    for i in range(uint64(tile.first), uint64(tile.end)):
        status = work.status[i]
        work.status[i] = uint8(status - uint8(2)) if status >= uint8(2) else status
