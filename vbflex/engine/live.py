"""One fleet in the kernel's arrays, which is stepped by hand. Everything in and out is by device."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from vbflex.engine import live_kernel
from vbflex.engine.assumptions import Assumptions
from vbflex.engine.devices import MAX_DWELL_MIN, MAX_HOLD_OFF_MIN, MAX_POWER_KW, Devices, Flags, Floats, State
from vbflex.engine.holding import Hold
from vbflex.engine.layout import Work, aligned
from vbflex.engine.models import MODELS
from vbflex.engine.models.rc import RC
from vbflex.engine.simulator import Experiment, packed_for
from vbflex.engine.surroundings import Surroundings


class Room(NamedTuple):
    """The fleet's consumption after its thermostats, and the least and the most that the controller can make it."""

    on_kw: float
    lower_kw: float
    upper_kw: float


class LiveFleet:
    def __init__(self, devices: Devices, around: Surroundings, assumptions: Assumptions, seed: int) -> None:
        """What the devices' state leaves unknown is drawn."""
        exact = replace(assumptions, silent_share=0, outage_probability=0, parameter_error=0)
        # With a relay for each, since a device may turn out to have one.
        experiment = Experiment(replace(devices, cut=np.ones(len(devices), bool)), around, 1, exact, (seed,))
        self._layout, self._packed, start = packed_for(experiment)
        self._conditions, self._work, self._minute = experiment.conditions(), Work.of(start), 0
        self._slot, self._tau_min = self._layout.slot, self._packed.tau_min[self._layout.slot]
        self._running_w, self._watts = self._packed.watts.copy(), (0, 0, 0)
        self._devices, self._is_rc = devices, devices.model == MODELS.index(RC)
        self.set_cut(devices.cut)
        live_kernel.begin(self._packed, start, self._conditions, self._work)

    @property
    def need_c(self) -> Floats:
        """How far each is from its set point, towards the edge at which it starts."""
        return self._work.need_c[self._slot].astype(np.float64)

    @need_c.setter
    def need_c(self, values: Floats) -> None:
        self._work.need_c[self._slot] = values

    @property
    def is_on(self) -> Flags:
        return np.asarray(self._work.status[self._slot] & 1 == 1)

    @property
    def calls(self) -> Flags:
        """Whether its own thermostat would have it run, behind a relay."""
        return np.asarray(self._work.relay[self._slot] & 1 == 1)

    def state(self) -> State:
        return self._layout.state_of(self._work)

    def surround(self, around: Surroundings) -> None:
        self._conditions = self._conditions._replace(
            air_c=around.air_c, sun_w_m2=around.sun_w_m2, hour=around.hour, mains_c=around.mains_c
        )

    def set_cut(self, cut: Flags) -> None:
        self._packed.cut[self._slot] = cut

    def set_switches(self, is_on: Flags, rest_min: Floats, calls: Flags, held_off_min: Floats) -> None:
        self._work.status[self._slot] = 2 * np.ceil(rest_min).clip(0, MAX_DWELL_MIN) + is_on
        self._work.relay[self._slot] = 2 * np.ceil(held_off_min).clip(0, MAX_HOLD_OFF_MIN) + calls

    def weigh(self, running_kw: Floats, reachable: Flags, managed: bool) -> Room:
        """Let the thermostats act, and rank the devices that are free."""
        self._running_w[self._slot] = np.rint(1000 * running_kw.clip(0.001, MAX_POWER_KW))
        self._packed.tau_min[self._slot] = self._tau_min * reachable
        self._believe_devices()
        self._watts = live_kernel.weigh(self._packed, self._conditions, self._work, self._running_w, managed)
        on_w, stoppable_w, startable_w = self._watts
        return Room(on_w / 1000, (on_w - stoppable_w) / 1000, (on_w + startable_w) / 1000)

    def steer(self, target_kw: float) -> None:
        """After `weigh`, switch the free devices that bring consumption nearest to the target."""
        live_kernel.steer(self._packed, self._conditions, self._work, round(1000 * target_kw), self._watts)

    def endurance_min(self) -> Floats:
        """Until each reaches the edge of its band, if it stays as it is. It undoes the ranking of `weigh`."""
        minutes = aligned(self._layout.slots, np.float32)
        self._packed.tau_min[self._slot] = self._tau_min
        live_kernel.endure(self._packed, self._conditions, self._work, minutes)
        return np.asarray(np.nan_to_num(minutes[self._slot].astype(np.float64), posinf=1e9).clip(min=0))

    def held_level_kw(self, programme_kw: float, hold: Hold) -> float:
        """The programme, or as near to it as the guard allows."""
        return live_kernel.held_level_w(self._packed, self._work, round(1000 * programme_kw), hold) / 1000

    def let_a_minute_pass(self) -> None:
        live_kernel.let_pass(self._packed, self._conditions, self._work, self._minute)
        self._minute += 1

    def _believe_devices(self) -> None:
        """The paper's model stops a device whose ambient does its job. Where one runs, or is past its band, the ambient
        that we were given may be the wrong one, and must not keep it off."""
        devices = self._devices
        drive_c = devices.sign * self._conditions.air_c[0, devices.ambient, 0]
        needed = self._is_rc & (self.is_on | (self.need_c >= devices.half_band_c))
        offset_c = devices.sign * devices.setpoint_c
        self._packed.offset_c[self._slot] = np.where(needed, np.minimum(offset_c, drive_c), offset_c)


def aim_kw(level_kw: float, on_kw: float, error_kw_min: float, left_min: int, tolerance: float) -> float:
    """The consumption nearest to the present one that keeps a period's error within its slack."""
    level_w, on_w, error_w_min = (round(1000 * value) for value in (level_kw, on_kw, error_kw_min))
    return live_kernel.held_aim_w(level_w, on_w, error_w_min, left_min, float(tolerance)) / 1000
