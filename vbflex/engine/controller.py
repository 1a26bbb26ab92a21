"""The controller's part in a minute of a tile's life, for every model: thermostat, limits, priority, switching."""

from typing import Any

from numpy import float32, int32, int64, uint8

from vbflex.engine import models
from vbflex.engine.compiler import compiled, inlined
from vbflex.engine.lanes import (
    WIDTH,
    Lanes,
    converted,
    every,
    greater,
    lesser,
    load,
    store,
    total,
    viewed,
    where,
)
from vbflex.engine.layout import Packed, Tile, Work
from vbflex.engine.models.interface import is_on

# A priority is the bit pattern of a time in minutes, since positive floats sort as their bits do.
SHORTEST_MIN = float32(2.0**-16)
FOR_EVER_MIN = float32(2.0**24)


@inlined
def switched(status: Any, dwell: Any) -> Any:
    """For lanes, or for one device."""
    return (dwell + dwell) | (~status & 1)


@inlined
def _work_relays(devices: Packed, work: Work, tile: Tile, managed: bool) -> None:
    """Amend `work.forced` for devices that can only be cut, or that may be held off past their band."""
    for i in range(tile.first, tile.end, WIDTH):
        forced, relay = load(work.forced, i - tile.first), load(work.relay, i)
        calls = ((relay & 1 != 0) | (forced > 0)) & (forced >= 0)
        held_min = where(load(work.need_c, i) >= load(devices.band_c, i), relay >> 1, 0)
        commanded = (load(devices.tau_min, i) > 0) & managed
        cut, rested = load(devices.cut, i) != 0, load(work.status, i) < 2
        forced = where(commanded & (forced > 0) & (held_min < load(devices.hold_off, i)), 0, forced)
        forced = where(cut & calls & rested & ~commanded, 1, forced)
        store(work.forced, i - tile.first, where(cut & ~calls, -1, forced))
        store(work.relay, i, (held_min + held_min) | converted(calls, uint8))


@inlined
def obey_thermostats(devices: Packed, work: Work, tile: Tile, managed: Any) -> None:
    models.thermostat(devices, work, tile)
    if tile.has_relays:
        _work_relays(devices, work, tile, managed)
    for i in range(tile.first, tile.end, WIDTH):
        status, forced = load(work.status, i), load(work.forced, i - tile.first)
        overruled = where(is_on(status), -forced, forced) > 0
        store(work.status, i, where(overruled, switched(status, load(devices.dwell, i)), status))


@inlined
def tally(devices: Packed, work: Work, tile: Tile) -> tuple[int, int, int]:
    """After the thermostats: the watts on, free to stop and free to start.

    It leaves a priority of 1 for a device that could start, −1 for one that could stop, and else zero.
    """
    on_w = stoppable_w = free_w = every(int32(0))
    for i in range(tile.first, tile.end, WIDTH):
        # A forced device counts as resting. The masks come from sign bits, since a processor without mask registers
        # is slow to widen a comparison of bytes.
        forced = viewed(load(work.forced, i - tile.first) << 1, uint8)
        status = converted(load(work.status, i) | forced, int32)
        on, free = -(status & 1), ((status - 2) & -viewed(load(devices.tau_min, i), int32)) >> 31
        store(work.priority, i, (on | 1) & free)
        watts = load(devices.watts, i)
        on_w += watts & on
        stoppable_w += watts & free & on
        free_w += watts & free
    return int(total(on_w)), int(total(stoppable_w)), int(total(free_w - stoppable_w))


@inlined
def rank(devices: Packed, work: Work, tile: Tile) -> None:
    """After `tally`, give each free device's priority its size: how long it could stay switched."""
    models.endurance(devices, work, tile)
    for i in range(tile.first, tile.end, WIDTH):
        minutes, way = load(work.scratch, i - tile.first), load(work.priority, i)
        if tile.has_relays:
            in_band_min = where(load(work.need_c, i) < load(devices.band_c, i), minutes, 0)
            minutes = where(way < 0, in_band_min + _hold_off_left_min(devices, work, i), minutes)
        minutes = greater(lesser(minutes, FOR_EVER_MIN), SHORTEST_MIN)
        store(work.priority, i, way * viewed(minutes, int32))


@inlined
def survey(devices: Packed, work: Work, tile: Tile) -> tuple[int, int, int]:
    """`tally` and `rank`, while the tile is in cache."""
    watts = tally(devices, work, tile)
    rank(devices, work, tile)
    return watts


@inlined
def _hold_off_left_min(devices: Packed, work: Work, i: int) -> Lanes:
    allowed_min = load(devices.hold_off, i)
    return converted(allowed_min - lesser(load(work.relay, i) >> 1, allowed_min), float32)


@compiled
def room_w(devices: Packed, work: Work, way: float32, minutes: int) -> int:
    """The most extra power (way +1) that the bands can take in for so long, or (−1) give back.

    A thermostat that is read once a minute lets a small device overshoot its band. That is no storage to sell.
    """
    room, per_min = every(int64(0)), float32(1 / minutes)
    if way < 0:
        for i in range(0, len(work.relay), WIDTH):
            room += _share_of(load(devices.watts, i), _hold_off_left_min(devices, work, i) * per_min)
    for i in range(0, len(work.need_c), WIDTH):
        room_c = load(devices.band_c, i) + way * load(work.need_c, i)
        room += _share_of(load(devices.watts, i), room_c * load(devices.storage_min_per_c, i) * per_min)
    return int(total(room))


@inlined
def _share_of(watts: Lanes, share: Lanes) -> Lanes:
    return converted(converted(converted(watts, float32) * lesser(greater(share, 0), 1), int32), int64)


@inlined
def switch(devices: Packed, work: Work, tile: Tile, way: int32, threshold: int32) -> None:
    """Switch the devices whose priority in direction `way` reaches the threshold."""
    for i in range(tile.first, tile.end, WIDTH):
        status, chosen = load(work.status, i), way * load(work.priority, i) >= threshold
        store(work.status, i, where(chosen, switched(status, load(devices.dwell, i)), status))


@inlined
def advance(devices: Packed, work: Work, tile: Tile) -> None:
    """Let a minute pass."""
    for i in range(tile.first, tile.end, WIDTH):
        status = load(work.status, i)
        store(work.status, i, where(status >= 2, status - 2, status))
        if tile.has_relays:
            relay, held = (
                load(work.relay, i),
                (load(work.need_c, i) >= load(devices.band_c, i)) & ~is_on(status),
            )
            store(work.relay, i, where(held & (relay < 254), relay + 2, relay))
    models.step(devices, work, tile)
