"""What the controller aims at between calls, when the fleet has a programme to hold.

Only a period's energy is settled. So the fleet is left alone for as long as the period's error could still be made
good, and that slack closes towards its end.
"""

from typing import NamedTuple

import numpy as np
from numpy import float32, int32, int64
from numpy.typing import NDArray

from vbflex.engine.compiler import compiled, inlined
from vbflex.engine.lanes import WIDTH, converted, every, greater, lesser, load, total, where
from vbflex.engine.layout import AMBIENT, END, FIRST, INDOORS, MODEL, Packed, Work
from vbflex.engine.models import MODELS
from vbflex.engine.models.tank import TANK

_TANK = MODELS.index(TANK)
_LOOK_AHEAD_MIN = 3
_RESTORING_MIN = 4
_DRIFTED = float32(1.5)  # half bands


class Hold(NamedTuple):
    """Attributes:
    tolerance: the slack, as a share of the programme's energy in the rest of the period.
    guard: the share of the fleet's room that holding may use. Beyond it the programme gives way, at the cost of an
        imbalance, so that the rest is there for calls.
    lean: how far towards the cold edge of their bands, from 0 to 1, some devices are kept. One that can only be cut
        has down power only while it is held off, and a tank that may not be held off has little else.
    """

    tolerance: float
    guard: float
    lean: float


class Programme(NamedTuple):
    """`watts` is by minute, and empty where there is no programme."""

    watts: NDArray[int64]
    elapsed_min: int  # of its period, at the first of those minutes
    hold: Hold


NO_PROGRAMME = Programme(np.empty(0, int64), 0, Hold(0.0, 0.0, 0.0))


@inlined
def store_wh(devices: Packed, work: Work, number: int, lean: float) -> tuple[int, int]:
    """The energy that would bring a tile's devices to the middle of their bands, and from there to an edge.

    It goes by their readings alone. A device that the weather has carried out of its band stores nothing of use.
    """
    lacking = room = every(int32(0))
    is_tank = devices.tiles[number, MODEL] == _TANK
    for i in range(devices.tiles[number, FIRST], devices.tiles[number, END], WIDTH):
        need, band = load(work.need_c, i), load(devices.band_c, i)
        leans = (load(devices.cut, i) != 0) | ((load(devices.hold_off, i) == 0) & is_tank)
        aim = where(leans, band * lean, 0)
        c_per_h = greater(60 * load(devices.rate, i) * load(devices.gain_c, i), 1e-3)
        wh_per_c = lesser(converted(load(devices.watts, i), float32) / c_per_h, 1e6 / band)
        wh_per_c = where(need > -_DRIFTED * band, wh_per_c, 0)
        lacking += converted(wh_per_c * (lesser(greater(need, -band), band) - aim), int32)
        room += converted(wh_per_c * (band - aim), int32)
    return int(total(lacking)), int(total(room))


@compiled
def level_w(devices: Packed, work: Work, programme_w: int, hold: Hold) -> int:
    """The programme, or as near to it as the guard allows.

    Any device can take a surplus. But heat pumps can run short while the indoor devices are full, since those cannot
    give way by more than they consume.
    """
    lacking_wh = room_wh = outdoor_lacking_wh = outdoor_room_wh = 0
    for number in range(len(devices.tiles)):
        lacking, room = store_wh(devices, work, number, hold.lean)
        lacking_wh, room_wh = lacking_wh + lacking, room_wh + room
        if devices.tiles[number, AMBIENT] != INDOORS:
            outdoor_lacking_wh, outdoor_room_wh = outdoor_lacking_wh + lacking, outdoor_room_wh + room
    short_wh = max(lacking_wh - hold.guard * room_wh, outdoor_lacking_wh - hold.guard * outdoor_room_wh)
    beyond_wh = short_wh if short_wh > 0 else min(lacking_wh + hold.guard * room_wh, 0.0)
    return max(programme_w + int(beyond_wh * 60 / _RESTORING_MIN), 0)


@compiled
def aim_w(level: int, on_w: int, error_w_min: int, left_min: int, tolerance: float) -> int:
    """The consumption nearest to the present one that keeps the period's error within its slack."""
    ahead_min = min(left_min, _LOOK_AHEAD_MIN)
    slack_w_min = int(tolerance * level * (left_min - ahead_min))
    lowest = level + (-slack_w_min - error_w_min) // ahead_min
    return min(max(on_w, lowest), lowest + 2 * slack_w_min // ahead_min)
