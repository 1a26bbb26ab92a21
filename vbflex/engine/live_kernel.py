"""The kernel's minute, taken apart so that real readings can come in between its steps."""

from typing import Any

import numpy as np
from numpy import float32, int32, uint8, uint64
from numpy.typing import NDArray

from vbflex.engine import models
from vbflex.engine.compiler import entry_point
from vbflex.engine.controller import advance, obey_thermostats, survey, switch
from vbflex.engine.holding import Hold, aim_w, level_w
from vbflex.engine.kernel import control, draw_state, tile_at
from vbflex.engine.layout import Conditions, Packed, Start, Work
from vbflex.engine.priority import FIRST_GUESS

_ONLY: Any = np.int64(0)  # trial and minute of the conditions; a literal would be compiled apart


@entry_point
def begin(devices: Packed, start: Start, conditions: Conditions, work: Work) -> None:
    draw_state(devices, start, conditions, _ONLY, work)


@entry_point
def weigh(
    devices: Packed, conditions: Conditions, work: Work, running_w: NDArray[int32], managed: bool
) -> tuple[int, int, int]:
    """Let the thermostats act. Returns the watts on, free to stop and free to start."""
    on_w = stoppable_w = startable_w = 0
    for number in range(len(devices.tiles)):
        tile = tile_at(devices, conditions, _ONLY, number, _ONLY)
        obey_thermostats(devices, work, tile, managed)
        for i in range(uint64(tile.first), uint64(tile.end)):
            devices.watts[i] = running_w[i]
        found = survey(devices, work, tile)
        on_w, stoppable_w, startable_w = on_w + found[0], stoppable_w + found[1], startable_w + found[2]
    return on_w, stoppable_w, startable_w


@entry_point
def steer(
    devices: Packed, conditions: Conditions, work: Work, target_w: int, watts: tuple[int, int, int]
) -> None:
    """After `weigh`, which gives the `watts`."""
    way, threshold = control(devices, work, target_w, watts, int(FIRST_GUESS))
    for number in range(len(devices.tiles)):
        tile = tile_at(devices, conditions, _ONLY, number, _ONLY)
        switch(devices, work, tile, int32(way), int32(threshold))


@entry_point
def endure(devices: Packed, conditions: Conditions, work: Work, minutes: NDArray[float32]) -> None:
    """How long each device can stay as it is, before it reaches the edge of its band."""
    for number in range(len(devices.tiles)):
        tile = tile_at(devices, conditions, _ONLY, number, _ONLY)
        for i in range(uint64(tile.first), uint64(tile.end)):
            work.priority[i] = int32(1) if work.status[i] & uint8(1) else int32(-1)
        models.endurance(devices, work, tile)
        for j in range(tile.end - tile.first):
            minutes[tile.first + j] = work.scratch[j]


@entry_point
def let_pass(devices: Packed, conditions: Conditions, work: Work, minute: int) -> None:
    for number in range(len(devices.tiles)):
        advance(devices, work, tile_at(devices, conditions, _ONLY, number, minute))


@entry_point
def held_level_w(devices: Packed, work: Work, programme_w: int, hold: Hold) -> int:
    return level_w(devices, work, programme_w, hold)


@entry_point
def held_aim_w(level: int, on_w: int, error_w_min: int, left_min: int, tolerance: float) -> int:
    return aim_w(level, on_w, error_w_min, left_min, tolerance)
