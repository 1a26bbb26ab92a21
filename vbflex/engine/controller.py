"""One minute in the life of a tile of devices: thermostat, limits, priority, switching, physics.

Loops index with unsigned integers and do not branch, which is what lets them vectorise. `drive_c` is the
tile's ambient temperature times its sign.
"""

from typing import Any

from numpy import float32, int32, uint8, uint64

from vbflex.engine.compiler import bits_of, compiled
from vbflex.engine.layout import Packed, Work
from vbflex.engine.noise import log_ratio

# A priority is the bit pattern of a time in minutes, since positive floats sort as their bits do.
SHORTEST_MIN = float32(2.0**-16)
FOR_EVER_MIN = float32(2.0**24)


@compiled
def _thermostat(need: float32, idle_need: float32, band: float32, status: Any, dwell: Any) -> tuple[Any, Any]:
    """The status after the thermostat has acted, and whether it forces the device."""
    forced_off = (need <= -band) | (idle_need < -band)
    forced_on = need >= band
    was_on = (status & uint8(1)) != 0
    on = (was_on | forced_on) & ~forced_off
    return uint8(uint8(dwell + dwell) | uint8(on)) if on != was_on else uint8(status), forced_on | forced_off


@compiled
def _endurance_min(
    need: float32, idle_need: float32, band: float32, gain: float32, tau: float32, way: float32
) -> float32:
    """How long a device could stay started (way +1) or stopped (way −1) before the band forces it back."""
    steady = idle_need - gain * max(way, float32(0))
    pull = -way * steady - band
    minutes = tau * log_ratio(way * (need - steady), pull)
    minutes = minutes if (pull > float32(0)) & (minutes < FOR_EVER_MIN) else FOR_EVER_MIN
    return minutes if minutes > SHORTEST_MIN else SHORTEST_MIN


@compiled
def survey(devices: Packed, work: Work, first: int, end: int, drive_c: float32) -> tuple[int, int, int]:
    """Run the thermostats and rank the free devices. Returns the watts on, free to stop and free to start.

    A priority is positive for a device that could start, negative for one that could stop, else zero.
    """
    on_w, stoppable_w, free_w = int32(0), int32(0), int32(0)
    for i in range(uint64(first), uint64(end)):
        idle_need = drive_c - devices.offset_c[i]
        status, forced = _thermostat(
            work.need_c[i], idle_need, devices.band_c[i], work.status[i], devices.dwell[i]
        )
        on = int32(status & uint8(1))
        free = int32(~forced & (status < uint8(2)) & (devices.tau_min[i] > float32(0)))
        work.status[i] = status
        work.priority[i] = int32(free * int32(1 - 2 * on))
        watts = devices.watts[i]
        on_w = int32(on_w + (watts & -on))
        stoppable_w = int32(stoppable_w + (watts & -on & -free))
        free_w = int32(free_w + (watts & -free))
    for i in range(uint64(first), uint64(end)):
        way, idle_need = work.priority[i], drive_c - devices.offset_c[i]
        minutes = _endurance_min(
            work.need_c[i], idle_need, devices.band_c[i], devices.gain_c[i], devices.tau_min[i], float32(way)
        )
        work.priority[i] = int32(way * bits_of(minutes))
    return int(on_w), int(stoppable_w), int(free_w - stoppable_w)


@compiled
def switched(status: Any, dwell: Any) -> uint8:
    return uint8(uint8(dwell + dwell) | uint8(~status & uint8(1)))


@compiled
def switch(devices: Packed, work: Work, first: int, end: int, way: int32, threshold: int32) -> None:
    """Switch the devices whose priority in direction `way` reaches the threshold."""
    for i in range(uint64(first), uint64(end)):
        status = work.status[i]
        other = switched(status, devices.dwell[i])
        work.status[i] = other if int32(way * work.priority[i]) >= threshold else status


@compiled
def advance(devices: Packed, work: Work, first: int, end: int, drive_c: float32) -> None:
    """Run the thermostats, then let a minute pass under the draws in `work.normals`."""
    for j in range(uint64(end - first)):
        i = uint64(first) + uint64(j)
        need, gain = work.need_c[i], devices.gain_c[i]
        idle_need = drive_c - devices.offset_c[i]
        status, _ = _thermostat(need, idle_need, devices.band_c[i], work.status[i], devices.dwell[i])
        steady = idle_need - gain if status & uint8(1) else idle_need
        work.need_c[i] = need + (devices.rate[i] * (steady - need) + devices.noise_c[i] * work.normals[j])
        work.status[i] = uint8(status - uint8(2)) if status >= uint8(2) else status
