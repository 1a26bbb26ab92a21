"""A registered fleet under live control: one step takes it from its readings to the leases that it should have."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import UTC, datetime
from typing import Literal

import numpy as np

from vbflex.dispatch.dialects import DIALECTS
from vbflex.dispatch.dialects.interface import Message
from vbflex.dispatch.leases import FREE, OFF, ON, Leases
from vbflex.dispatch.link import Link
from vbflex.dispatch.metering import Meter
from vbflex.dispatch.orders import Orders
from vbflex.dispatch.readings import Readings
from vbflex.engine.devices import Flags, Floats, State
from vbflex.engine.layout import INDOORS
from vbflex.engine.live import Room, aim_kw
from vbflex.engine.surroundings import Surroundings
from vbflex.fleet.habits import surroundings_at
from vbflex.fleet.kinds import is_cooling_season
from vbflex.fleet.model import model_fleet
from vbflex.fleet.snapshot import Fleet
from vbflex.fleet.state import implausible
from vbflex.flexibility.control import ControlLoop, Decision, Sensed
from vbflex.pipeline.workspace.settings import Settings
from vbflex.times import PERIOD_MIN

Duty = Literal["command", "release", "watch"]

_GONE_AFTER_S = 3600  # a device that has been silent for so long is no longer part of the fleet
_SETTLING_S = 3  # after which a reading shows a command's effect
_AFTERMATH_S = 3600
_NEAR_EDGE_C = 0.3
_CHECKED_S = 120  # within which an idle relay must have said that it is closed


class Steering:
    """Everything is by device, in the order of `model.rows`. Times are those at which commands act."""

    def __init__(self, registered: Fleet, settings: Settings, outdoor_c: Floats, now_s: float) -> None:
        self.registered, self.outdoor_c, self._indoor_c = registered, outdoor_c, settings.fleet.indoor_c
        assumed = settings.prediction.assumptions
        cooling = is_cooling_season(datetime.fromtimestamp(now_s, UTC), settings.fleet.cooling_months)
        # A device that cannot be bid is still read, so that it can be calibrated.
        everyone = replace(registered, devices=registered.devices.assign(is_available=True))
        self.model = model_fleet(everyone, assumed, cooling, settings.site_names)
        devices, table = self.model.devices, registered.devices.iloc[self.model.rows]
        self.ids: list[str] = table["device_id"].tolist()
        self._usable = table["is_available"].to_numpy()
        self.link, self.meter = Link(), Meter(devices.rated_power_kw, now_s)
        self.leases = Leases(len(devices), self.link)
        self.readings = Readings(self.ids, devices.rated_power_kw, self.meter, self.leases, self.link)
        self.meter.shares[:] = registered.shares_of(self.ids)[:, None]
        self.strange_until_s = 0.0  # until when an open relay may be under another dispatcher's lease
        self.loop = ControlLoop(devices, self._surroundings(now_s), assumed, now_s)
        self.expected_kw, self.stepped_s = np.zeros(len(devices)), now_s
        self.levels_kw: dict[int, float] = {}  # by minute, what the fleet was to consume
        self.closed: dict[int, tuple[float, float]] = {}  # the meter's last estimate of each
        self.switches: dict[int, int] = {}
        self.excursions_c: dict[int, float] = {}
        self.room, self.target_kw = Room(0.0, 0.0, 0.0), float("nan")

    @property
    def counted(self) -> Flags:
        """The devices that the present period's baseline is of."""
        return self.meter.counted_in(int(self.stepped_s // 60))

    def count(self, minute: int, fleet: Fleet | None) -> float:
        """Let that minute's period count a fleet's available devices. Returns how much of them is registered."""
        self.meter.gather()
        shares = self.meter.shares_in(minute)
        shares[:] = (fleet or self.registered).shares_of(self.ids)
        return round(float(shares.sum()), 6)

    def available(self, now_s: float) -> Flags:
        """The devices that a snapshot offers."""
        switched_off = self.leases.switched_off & (now_s > self.strange_until_s)
        return np.asarray(self._usable & (now_s - self.readings.state_s <= _GONE_AFTER_S) & ~switched_off)

    def responding(self, now_s: float) -> Flags:
        """After `sense`."""
        return np.asarray(self.readings.heard(now_s) & self.loop.read & ~self.leases.exempt(self.stepped_s))

    def sense(self, now_s: float, at_s: float, orders: Orders, duty: Duty) -> None:
        """`now_s` is the time here, and `at_s` when a command that is sent now will act."""
        readings, leases, loop, minute = self.readings, self.leases, self.loop, int(at_s // 60)
        self.meter.expect(self.stepped_s, at_s, self.expected_kw)
        self.stepped_s, heard = at_s, readings.heard(now_s)
        loop.set_cut(self.model.devices.cut | readings.behind_relays())
        temperature_c, is_on, power_kw = (
            np.where(heard, values, np.nan)
            for values in (readings.temperature_c, readings.is_on, readings.power_kw)
        )
        temperature_c[implausible(loop.devices, temperature_c)] = np.nan
        sensed = Sensed(
            temperature_c,
            is_on,
            power_kw,
            age_s=at_s - readings.state_s + _SETTLING_S,
            changed_s=readings.changed_s,
            exempt=leases.exempt(at_s) | ~self._usable | (readings.unsure() & ~leases.blocked(at_s)),
            blocked=leases.blocked(at_s),
            counted=self.counted,
        )
        managed = duty == "command" and (orders.hold is not None or orders.called_kw(minute) is not None)
        was_on = loop.memory.is_on
        self.room = loop.sense(at_s, sensed, self._surroundings(at_s), managed)
        self._note(minute, heard & (was_on != loop.memory.is_on), temperature_c)

    def decide(self, orders: Orders, duty: Duty) -> None:
        at_s, loop, leases = self.stepped_s, self.loop, self.leases
        minute = int(at_s // 60)
        self.levels_kw.pop(minute, None)
        target_kw = self._aim_kw(minute, orders) if duty == "command" else None
        decision = loop.decide(target_kw, obeyed=duty == "command")
        self.target_kw = self.levels_kw.get(minute, np.nan)
        self.expected_kw, rest_s = decision.power_kw, loop.rest_s(at_s)
        if duty == "command":
            up = orders.request_kw[minute - orders.first] < 0
            ready = self._ready(decision) if up else np.zeros(len(rest_s), bool)
            loop.count_as_switched(ready & ~leases.blocked(at_s))  # one of them may just have started
            wanted = self._wanted(decision, ready, rest_s := loop.rest_s(at_s), managed=target_kw is not None)
            leases.want(
                wanted, 60 * decision.spare_min, rest_s, at_s, lapse=~decision.reachable & (rest_s > 0)
            )
            self._note(minute, decision.switched & decision.reachable, np.full(len(wanted), np.nan))
        elif duty == "release":
            leases.release_gradually(rest_s, at_s)
        else:
            leases.send_nothing()
        for by_minute in (self.levels_kw, self.closed, self.switches, self.excursions_c):
            for old in [old for old in by_minute if old < minute - PERIOD_MIN]:
                del by_minute[old]

    def messages(self, now_s: float, at_s: float, polls: bool) -> Iterator[Message]:
        dialects = self.readings.dialect
        for i, state, lease_s in self.leases.due(at_s):
            dialect = DIALECTS[dialects[i]]
            yield (
                dialect.release(self.ids[i])
                if state == FREE
                else dialect.lease(self.ids[i], state == ON, lease_s)
            )
        for i in self.readings.to_poll(now_s).tolist() if polls else ():
            if poll := DIALECTS[dialects[i]].poll:
                yield poll(self.ids[i])

    def state(self, now_s: float) -> State:
        """After `sense`. That of a silent device is unknown, and not its model's."""
        state, silent = self.loop.state(), ~self.readings.heard(now_s)
        for values in (state.temperature_c, state.is_on, state.minutes_since_switch, *state.unseen.values()):
            values[silent] = np.nan
        state.temperature_c[~self.loop.read] = np.nan
        return state

    def consumption_kw(self, now_s: float) -> float:
        """Of the counted devices that are heard, as last read."""
        return float(np.nansum(self.readings.power_kw[self.counted & self.readings.heard(now_s)]))

    def recently_commanded(self, minute: int) -> Flags:
        return np.asarray((self.leases.sent != FREE) & (self.leases.until_s > 60 * minute - _AFTERMATH_S))

    def _aim_kw(self, minute: int, orders: Orders) -> float | None:
        if (level_kw := orders.called_kw(minute)) is not None:
            self.levels_kw[minute] = level_kw
            call = range(orders.call_around(minute).start, minute + 1)
            return orders.call_aim_kw(self.stepped_s, level_kw, self._error_kw_min(call, orders))
        if orders.hold is None or orders.baseline_kw is None:
            return None
        level_kw = self.levels_kw[minute] = self.loop.fleet.held_level_kw(orders.baseline_kw, orders.hold)
        error, left_min = (
            self._error_kw_min(range(orders.first, minute + 1), orders),
            orders.first + PERIOD_MIN - minute,
        )
        return aim_kw(level_kw, self.room.on_kw, error, left_min, orders.hold.tolerance)

    def _error_kw_min(self, minutes: range, orders: Orders) -> float:
        """What the fleet has consumed beyond its levels, by its meters as far as they have reported."""
        error = 0.0
        for minute in minutes:
            called_kw = orders.called_kw(minute)
            if (level_kw := self.levels_kw.get(minute) if called_kw is None else called_kw) is not None:
                energy, share = self.closed.get(minute) or self.meter.estimate(minute)
                error += energy - share * level_kw
        return error

    def _ready(self, decision: Decision) -> Flags:
        """The idle devices that a call up cuts ahead of time. We would hear too late that a thermostat had started one
        within its hold-off. A compressor near the edge of its band may be starting now, and is left alone."""
        devices = self.loop.devices
        compressor = devices.cools | (devices.ambient != INDOORS)
        near_edge = self.loop.fleet.need_c > (devices.half_band_c - _NEAR_EDGE_C).clip(min=0)
        spare = (devices.hold_off_min >= 1) & (decision.spare_min >= 1)
        idle, blocked = decision.reachable & ~decision.is_on & spare, self.leases.blocked(self.stepped_s)
        # Its household may have switched it off unheard, and the lease's end would switch it on.
        unchecked = self.readings.ask_again(idle & ~blocked, self.stepped_s - _CHECKED_S)
        return np.asarray(idle & (blocked | ~(unchecked | (compressor & near_edge))))

    def _wanted(self, decision: Decision, ready: Flags, rest_s: Floats, managed: bool) -> np.ndarray:
        """A relay is open while its device is held off. Another device is under a lease through the dwell that follows
        its switch, after which its own thermostat keeps it as it is."""
        devices, state = self.loop.devices, np.where(decision.is_on, ON, OFF)
        dwells = (decision.switched & managed) | ((self.leases.wanted == state) & (rest_s > 0))
        leased = decision.reachable & (decision.held_off | ready | (dwells & ~devices.cut))
        return np.where(leased, state, FREE).astype(np.int8)

    def _note(self, minute: int, switched: Flags, temperature_c: Floats) -> None:
        devices, counted = self.loop.devices, self.counted
        need_c = devices.sign * (temperature_c - devices.setpoint_c)
        beyond_c = np.where(self.loop.memory.is_on, np.abs(need_c), need_c) - devices.half_band_c
        self.switches[minute] = self.switches.get(minute, 0) + int((switched & counted).sum())
        worst_c = np.fmax.reduce(beyond_c[counted], initial=self.excursions_c.get(minute, 0.0))
        self.excursions_c[minute] = round(float(worst_c), 3)

    def _surroundings(self, now_s: float) -> Surroundings:
        return surroundings_at(np.array([now_s]), np.array([self._indoor_c, *self.outdoor_c])[:, None])
