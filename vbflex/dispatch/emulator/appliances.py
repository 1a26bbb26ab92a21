"""The physics, the thermostats and the timers of an emulated fleet. It knows no dialect."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from vbflex.engine.assumptions import Assumptions
from vbflex.engine.devices import Devices, Floats
from vbflex.engine.live import LiveFleet
from vbflex.engine.models import running_power_kw
from vbflex.engine.surroundings import Surroundings

_WARM_UP_MIN = 120
_PHASE_S = 37  # the thermostats do not keep the dispatcher's minutes


class Appliances:
    """Temperatures move once a minute. Switching and metering keep to the second."""

    def __init__(
        self,
        devices: Devices,
        around: Callable[[float], Surroundings],
        assumptions: Assumptions,
        now_s: float,
        seed: int,
    ) -> None:
        count, self._around = len(devices), around
        self._minute_s = now_s // 60 * 60 - 60 * _WARM_UP_MIN + _PHASE_S
        timer_min = devices.own["timer_min"]
        self._timer_s = 60 * timer_min
        self.devices = replace(
            devices, cut=np.zeros(count, bool), hold_off_min=np.zeros(count), min_dwell_min=timer_min
        )
        self._fleet = LiveFleet(self.devices, around(self._minute_s), assumptions, seed)
        self.calls, self.blocked = self._fleet.is_on, np.zeros(count, bool)
        self.power_kw, self._energy_kwh, self._owed_s, self._ran_s = np.zeros((4, count))
        self.lease_ends_s, self.switched_s = np.full(count, np.inf), np.full(count, -np.inf)
        self._since_s = np.full(count, self._minute_s)
        self._running_kw = self.temperature_c = self.air_c = np.zeros(count)
        while self.live_until(now_s) is not None:
            pass

    def energy_kwh(self, i: int | slice, now_s: float) -> Floats:
        return np.asarray(self._energy_kwh[i] + self.power_kw[i] * (now_s - self._since_s[i]) / 3600)

    def block(self, i: int, blocked: bool, now_s: float, until_s: float = np.inf) -> None:
        self.blocked[i], self.lease_ends_s[i] = blocked, until_s
        self._draw(i, now_s)

    def ask(self, i: int, is_on: bool, now_s: float) -> None:
        """Flip its thermostat, which keeps its own limits."""
        need_c = self.devices.sign[i] * (self.temperature_c[i] - self.devices.setpoint_c[i])
        self.calls[i] = is_on if abs(need_c) < self.devices.half_band_c[i] else need_c > 0
        self._draw(i, now_s)

    def live_until(self, now_s: float) -> float | None:
        """Let one more minute pass if it has ended by now, and return when that was."""
        if (at_s := self._minute_s + 60) > now_s:
            return None
        fleet, around, everyone = self._fleet, self._around(at_s), slice(None)
        self._draw(everyone, at_s)
        # The model knows whole minutes, so a part of one is carried over.
        self._owed_s += self._ran_s
        ran, nothing = self._owed_s >= 30, np.zeros(len(self.calls))
        self._owed_s, self._ran_s, self._minute_s = self._owed_s - 60 * ran, nothing.copy(), at_s
        fleet.surround(around)
        fleet.set_switches(ran, nothing, ran, nothing)
        fleet.let_a_minute_pass()
        self.air_c = around.air_c[0, :, 0].astype(np.float64)
        self._running_kw = running_power_kw(self.devices, self.air_c)
        rest_min = ((self.switched_s + self._timer_s - at_s) / 60).clip(min=0)
        fleet.set_switches(self.calls, rest_min, self.calls, nothing)
        fleet.weigh(self._running_kw, nothing > 0, managed=False)
        self.calls, self.temperature_c = (
            fleet.is_on,
            self.devices.setpoint_c + self.devices.sign * fleet.need_c,
        )
        self._draw(everyone, at_s)
        return at_s

    def _draw(self, i: int | slice, now_s: float) -> None:
        """Meter what has been drawn, and go on as the thermostat and the relay now have it."""
        was_on, is_on = self.power_kw[i] > 0, self.calls[i] & ~self.blocked[i]
        self._energy_kwh[i] = self.energy_kwh(i, now_s)
        self._ran_s[i] += was_on * (now_s - self._since_s[i])
        self.switched_s[i] = np.where(was_on == is_on, self.switched_s[i], now_s)
        self.power_kw[i], self._since_s[i] = self._running_kw[i] * is_on, now_s
