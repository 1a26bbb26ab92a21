"""The controller on real readings: it keeps what no sensor sees, and lets the kernel choose whom to switch."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from vbflex.engine.assumptions import Assumptions
from vbflex.engine.devices import MAX_DWELL_MIN, MAX_HOLD_OFF_MIN, Devices, Flags, Floats, Indices, State
from vbflex.engine.live import LiveFleet, Room
from vbflex.engine.models import MODELS, running_power_kw
from vbflex.engine.models.rc import RC
from vbflex.engine.packing import RELAY_STATE
from vbflex.engine.surroundings import Surroundings

RUNNING_SHARE = 0.35  # of its rated power; a device that draws less is on standby

_LONGEST_COAST_MIN = 60
_JITTER_S = 1.0  # of the times at which it is stepped
_BIAS_GAIN = 0.3
_JUST_INSIDE = 0.999
_DOUBT_C = 0.2  # of where a fitted thermostat acts
_MOST_DOUBT = 0.3  # of the half band


class Sensed(NamedTuple):
    """By device, NaN where it is not known. A device without a temperature and a state is beyond control.

    Attributes:
        age_s: how much older the reading is than the time at which commands will act.
        changed_s: when its state was first read, where that is not now. Its dwell counts from no earlier.
        exempt: heard, but not to be commanded.
        blocked: its relay is open, so that being off says nothing of its thermostat.
        counted: its consumption is part of the target. The others are only followed.
    """

    temperature_c: Floats
    is_on: Floats
    power_kw: Floats
    age_s: Floats | float = 0.0
    changed_s: Floats | None = None
    exempt: Flags | bool = False
    blocked: Flags | bool = False
    counted: Flags | bool = True


class Decision(NamedTuple):
    """By device.

    Attributes:
        is_on: the state that it is to have, or for one beyond control the state that it is thought to have.
        switched: that is not its present state.
        held_off: its thermostat would run it, and must be kept from that.
        spare_min: how long it may stay so, by its band and its hold-off.
    """

    is_on: Flags
    switched: Flags
    held_off: Flags
    reachable: Flags
    spare_min: Floats
    power_kw: Floats


@dataclass(eq=False)
class Memory:
    """By device, what the readings alone do not show."""

    is_on: Flags
    switched_s: Floats
    held_off_s: Floats  # past the edge of its band
    calls: Flags  # its own thermostat would run it
    unconfirmed: Flags  # it has been switched since it was last read
    overdue: Flags  # its thermostat has not acted where the model has it act
    power_factor: Floats  # its metered power over its model's


class ControlLoop:
    """Each step is `sense`, and then `decide`. Steps are usually a minute apart, and need not be."""

    def __init__(
        self, devices: Devices, around: Surroundings, assumptions: Assumptions, now_s: float
    ) -> None:
        self.devices, self.fleet = devices, LiveFleet(devices, around, assumptions, int(now_s) % 2**32)
        state, count = self.fleet.state(), len(devices)
        rested_min = np.nan_to_num(devices.state.minutes_since_switch, nan=MAX_DWELL_MIN)
        self.memory = Memory(
            is_on=self.fleet.is_on,
            switched_s=now_s - 60 * rested_min,
            held_off_s=60 * np.nan_to_num(state.known("held_off_min")),
            calls=self.fleet.calls,
            unconfirmed=np.zeros(count, bool),
            overdue=np.zeros(count, bool),
            power_factor=np.ones(count),
        )
        self._now_s = self._model_s = now_s
        self._heard = ~np.isnan(devices.state.is_on)
        self.read, self.reachable = np.zeros((2, count), bool)  # `read` is of the temperature
        self._blocked, self._unwatched = np.zeros((2, count), bool)
        self._running_kw, self._standby_kw = devices.rated_power_kw, 0.0
        self._steered, self._bias_kw, self._managed = False, 0.0, False
        self._room = Room(0.0, 0.0, 0.0)
        self.unexpected_kw = 0.0  # what was consumed beyond the last decision

    def sense(self, now_s: float, sensed: Sensed, around: Surroundings, managed: bool) -> Room:
        """Take the readings in. The room is of the whole consumption, with what the meters show beyond the model."""
        devices, memory, fleet = self.devices, self.memory, self.fleet
        fleet.surround(around)
        elapsed_s, expected_kw = now_s - self._now_s, self._running_kw * memory.is_on
        counted = (self._running_kw > 0) & sensed.counted
        past_edge = fleet.need_c >= devices.half_band_c
        memory.held_off_s += elapsed_s * (past_edge & ~memory.is_on)
        self._coast(now_s)

        self._now_s, self._managed = now_s, managed
        self._blocked = np.broadcast_to(sensed.blocked, len(devices))
        heard = self._take_states(sensed)
        self._take_powers(sensed, around.air_c[0, :, 0].astype(np.float64))
        self.unexpected_kw = 0.0
        if not managed:
            self._bias_kw = 0.0
        elif self._steered and elapsed_s:
            surprise_kw = (self._running_kw * memory.is_on - expected_kw)[heard & self._heard & counted].sum()
            self.unexpected_kw = float(surprise_kw - self._bias_kw)
            self._bias_kw += _BIAS_GAIN * min(elapsed_s / 60, 1) * self.unexpected_kw
        self._heard, self.read = heard, ~np.isnan(sensed.temperature_c)
        self.reachable = heard & self.read & ~np.asarray(sensed.exempt) & sensed.counted
        self._take_temperatures(sensed)

        self._unwatched = (np.asarray(sensed.age_s) > 0) & ~self._blocked & ~memory.is_on
        memory.held_off_s *= fleet.need_c >= devices.half_band_c
        self._load()
        self._room = self._weigh()
        return Room(*(max(kw + self._standby_kw + self._bias_kw, 0.0) for kw in self._room))

    def decide(self, target_kw: float | None, obeyed: bool = True) -> Decision:
        """Without a target, only the thermostats act. Unless it will be `obeyed`, a relay that is open stays so."""
        devices, memory, fleet = self.devices, self.memory, self.fleet
        if target_kw is not None:
            self._forestall(modelled_kw := target_kw - self._standby_kw - self._bias_kw)
            fleet.steer(modelled_kw)
        stays_open = self._blocked & ~(self.reachable & obeyed)
        is_on, past_edge = fleet.is_on & ~(stays_open & ~memory.is_on), fleet.need_c >= devices.half_band_c
        self._steered, switched = target_kw is not None, is_on != memory.is_on
        memory.is_on, memory.calls = is_on, fleet.calls | is_on
        memory.overdue &= ~switched
        self.count_as_switched(switched)
        hold_off_min = (np.floor(devices.hold_off_min) - memory.held_off_s / 60).clip(min=0)
        # A relay stays open through the dwell, even if the model has its thermostat satisfied.
        cut_off = memory.calls | (self._blocked & (self.rest_s(self._now_s) > 0))
        holds = np.where(devices.cut, cut_off, past_edge & (hold_off_min > 0) & self._managed)
        return Decision(
            is_on,
            switched,
            holds & ~is_on & self.reachable,
            self.reachable,
            fleet.endurance_min() + hold_off_min * ~is_on,
            self._running_kw * is_on,
        )

    def count_as_switched(self, some: Flags) -> None:
        """Their dwell starts now, and no reading from before it says anything of their state."""
        self.memory.switched_s[some], self.memory.unconfirmed[some] = self._now_s, True

    def rest_s(self, now_s: float) -> Floats:
        """What is left of each device's dwell."""
        dwell_s = 60 * np.ceil(self.devices.min_dwell_min)
        return np.asarray((self.memory.switched_s + dwell_s - now_s - _JITTER_S).clip(min=0))

    def state(self) -> State:
        """As sensed, before any decision."""
        memory = self.memory
        rested_min = ((self._now_s - memory.switched_s) / 60).clip(0, MAX_DWELL_MIN)
        relays = dict(
            zip(RELAY_STATE, (memory.calls.astype(float), np.round(memory.held_off_s / 60)), strict=True)
        )
        temperature_c = self.devices.setpoint_c + self.devices.sign * self.fleet.need_c
        return State(temperature_c.round(2), memory.is_on.astype(float), rested_min.round(), relays)

    def take_over(self, other: "ControlLoop", places: Indices) -> None:
        """Go on from another loop, in which the same devices have these places."""
        self.memory = Memory(**{name: values[places] for name, values in vars(other.memory).items()})
        self.resume_from(other._now_s)

    def resume_from(self, stepped_s: float) -> None:
        """For a `memory` that has been filled from a step at that time. What was held off then may have been since."""
        self._now_s = min(stepped_s, self._now_s)
        self.fleet.need_c = np.where(self.memory.held_off_s > 0, self.devices.half_band_c, self.fleet.need_c)

    def set_cut(self, cut: Flags) -> None:
        self.devices = replace(self.devices, cut=cut)
        self.fleet.set_cut(cut)

    def _weigh(self) -> Room:
        need_c, inside_c = self.fleet.need_c, _JUST_INSIDE * self.devices.half_band_c
        self.fleet.need_c = np.where(self.memory.overdue, need_c.clip(-inside_c, inside_c), need_c)
        room = self.fleet.weigh(self._running_kw, self.reachable, self._managed)
        self.fleet.need_c = need_c
        return room

    def _forestall(self, target_kw: float) -> None:
        """Whether the thermostat of a tank or a house acts just inside its fitted band is a toss-up. While the fleet
        has room to spare, such a device is switched now, so that the outcome is known."""
        devices, fleet, is_on = self.devices, self.fleet, self.fleet.is_on
        edge_c = devices.half_band_c - np.minimum(_DOUBT_C, _MOST_DOUBT * devices.half_band_c)
        rest_s, fitted = self.rest_s(self._now_s), devices.model != MODELS.index(RC)
        free = self.reachable & fitted & ~devices.cut & (rest_s == 0) & (is_on == self.memory.is_on)
        starts = free & ~is_on & (fleet.need_c > edge_c) & (devices.hold_off_min < 1)
        stops = free & is_on & (fleet.need_c < -edge_c)
        starts &= 2 * self._running_kw[starts].sum() < target_kw - self._room.lower_kw
        stops &= 2 * self._running_kw[stops].sum() < self._room.upper_kw - target_kw
        if (early := starts | stops).any():
            switched = early | (is_on != self.memory.is_on)
            rest_min = np.where(switched, devices.min_dwell_min, rest_s / 60)
            fleet.set_switches(is_on ^ early, rest_min, fleet.calls, self._held_off_min())
            self._weigh()

    def _held_off_min(self) -> Floats:
        """A device that is due to start, and has not been read since, may be running. A cut would break its dwell."""
        return np.where(self._unwatched, MAX_HOLD_OFF_MIN, (self.memory.held_off_s - _JITTER_S) / 60)

    def _coast(self, now_s: float) -> None:
        """The model carries on what is not read: a house's mass, a tank's layers, and the silent devices."""
        minutes = int((now_s - self._model_s + _JITTER_S) // 60)
        self._model_s += 60 * minutes
        for minute in range(min(minutes, _LONGEST_COAST_MIN)):
            if minute:
                self.fleet.weigh(self._running_kw, np.zeros(len(self.devices), bool), managed=False)
            self.fleet.let_a_minute_pass()
        if minutes > 1:
            self._steered = False
            self.memory.is_on = np.where(self._heard, self.memory.is_on, self.fleet.is_on)

    def _take_states(self, sensed: Sensed) -> Flags:
        """Returns which devices were heard. A meter outweighs a reported state: a closed relay need not run."""
        devices, memory = self.devices, self.memory
        metered = ~np.isnan(sensed.power_kw)
        heard = metered | ~np.isnan(sensed.is_on)
        running = np.where(
            metered, sensed.power_kw > RUNNING_SHARE * devices.rated_power_kw, sensed.is_on == 1
        )
        news = heard & (~memory.unconfirmed | (self._now_s - sensed.age_s > memory.switched_s))
        surprised = news & (running != memory.is_on)
        if sensed.changed_s is None:
            memory.switched_s[surprised] = self._now_s
        else:
            np.maximum(memory.switched_s, sensed.changed_s, out=memory.switched_s, where=news)
        # A device that runs on although it was to be cut has missed a command, which says nothing of its band.
        unmoved = memory.unconfirmed & self._heard & devices.cut & ~(running & memory.calls)
        memory.overdue = np.where(surprised, unmoved, memory.overdue) & ~self._blocked
        memory.is_on, memory.unconfirmed = np.where(news, running, memory.is_on), memory.unconfirmed & ~news
        memory.calls = np.where(news & ~self._blocked, running, memory.calls | memory.is_on)
        return np.asarray(heard)

    def _take_powers(self, sensed: Sensed, ambient_c: Floats) -> None:
        memory, modelled_kw = self.memory, running_power_kw(self.devices, ambient_c)
        metered, power_kw = ~np.isnan(sensed.power_kw) & ~memory.unconfirmed, sensed.power_kw
        memory.power_factor = np.where(metered & memory.is_on, power_kw / modelled_kw, memory.power_factor)
        self._running_kw = modelled_kw * memory.power_factor * sensed.counted
        self._standby_kw = float(power_kw[metered & ~memory.is_on & sensed.counted].sum())

    def _take_temperatures(self, sensed: Sensed) -> None:
        """A reading that is not fresh has moved on since, towards the edge that its state leads to."""
        devices, fleet, read = self.devices, self.fleet, self.read
        need_c = np.where(read, devices.sign * (sensed.temperature_c - devices.setpoint_c), fleet.need_c)
        fleet.need_c = need_c
        if np.any(sensed.age_s):
            self._load()
            edge_c = devices.half_band_c * np.where(self.memory.is_on, -1, 1)
            lasts_s = 60 * fleet.endurance_min()
            share = np.minimum(sensed.age_s / lasts_s.clip(min=1e-9), 1) * (read & (lasts_s > 0))
            fleet.need_c = need_c + share * (edge_c - need_c)

    def _load(self) -> None:
        memory = self.memory
        self.fleet.set_switches(
            memory.is_on, self.rest_s(self._now_s) / 60, memory.calls, self._held_off_min()
        )
