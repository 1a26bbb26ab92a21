"""Puts the emulated devices on a broker, through one connection that loses and delays their messages."""

import heapq
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial
from itertools import count

import numpy as np

from vbflex.dispatch.broker import Broker
from vbflex.dispatch.dialects.interface import MALFORMED, Message
from vbflex.dispatch.emulator.appliances import Appliances
from vbflex.dispatch.emulator.firmware import FIRMWARES, Firmware
from vbflex.engine.surroundings import Surroundings
from vbflex.errors import InputError
from vbflex.fleet.habits import surroundings_at
from vbflex.fleet.kinds import is_cooling_season
from vbflex.fleet.model import model_fleet
from vbflex.fleet.snapshot import Fleet
from vbflex.pipeline.simulation.world import true_weather
from vbflex.pipeline.workspace.folder import Workspace
from vbflex.store.arrays import registered_fleet
from vbflex.weather.series import temperatures_c
from vbflex.weather.sun import sun_at

TOPICS = [firmware.commands for firmware in FIRMWARES.values()]

_JITTER = 0.25  # of the delay, either way
_TICK_S = 0.2


def synthetic_fleet(workspace: Workspace) -> Fleet:
    with workspace.database.reading() as session:
        fleet = registered_fleet(session)
    if fleet is None or not fleet.synthetic:
        raise InputError(
            "Only a synthetic fleet can be emulated, so that made-up readings never pass for a real device's. "
            "Make one with `vbflex fleet generate --out FILE`, and `vbflex fleet register FILE`."
        )
    return fleet


class EmulatedFleet:
    """Devices take the dialects in turn. Events happen at their own times, however seldom `tick` is called."""

    def __init__(
        self,
        workspace: Workspace,
        fleet: Fleet,
        broker: Broker,
        now_s: float,
        *,
        dialects: Sequence[str] = tuple(FIRMWARES),
        loss: float = 0.0,
        delay_s: float = 0.0,
        seed: int = 0,
    ) -> None:
        settings, self._broker = workspace.settings, broker
        self._rng, self._loss, self._delay_s = np.random.default_rng(seed), loss, delay_s
        cooling = is_cooling_season(datetime.fromtimestamp(now_s, UTC), settings.fleet.cooling_months)
        everyone = Fleet.of(fleet.devices.assign(is_available=True))
        model = model_fleet(everyone, settings.prediction.assumptions, cooling, settings.site_names)
        sites = list(zip(true_weather(workspace), settings.sites, strict=True))
        sunlit = fleet.has("house")

        def around(at_s: float) -> Surroundings:
            times_s = np.array([at_s])
            air_c = [[settings.fleet.indoor_c], *(temperatures_c(weather, times_s) for weather, _ in sites)]
            sun_w_m2 = [[0.0], *(sun_at(weather, times_s, site.place) for weather, site in sites if sunlit)]
            return surroundings_at(times_s, np.array(air_c), np.array(sun_w_m2))

        self.appliances = Appliances(model.devices, around, settings.prediction.assumptions, now_s, seed)
        names = fleet.devices["device_id"].iloc[model.rows]
        self.devices = {
            name: FIRMWARES[dialects[row % len(dialects)]](name, i, self.appliances, self._send, bool(cut))
            for i, (name, row, cut) in enumerate(
                zip(names, model.rows.tolist(), model.devices.cut, strict=True)
            )
        }
        self._events: list[tuple[float, int, Callable[[float], object]]] = []
        self._order, self._announced = count(), False
        self._last_s: dict[tuple[str, bool], float] = {}
        for device in self.devices.values():
            self._at(now_s + 60 * self._rng.random(), partial(self._report, device))

    def run(self, tell: Callable[[str], None]) -> None:
        """On the real clock, for ever."""
        problem = None
        while True:
            self.tick(time.time())
            time.sleep(_TICK_S)
            if problem != (problem := self._broker.problem):
                tell(f"The broker is of no use: {problem}." if problem else "The broker is back.")

    def tick(self, now_s: float) -> None:
        if self._broker.problem:
            self._announced = False
        elif not self._announced:
            presences = filter(None, (device.presence() for device in self.devices.values()))
            self._announced = all(self._broker.publish(message, retain=True) for message in presences)
        for arrival in self._broker.arrivals():
            levels = arrival.topic.split("/")
            device = self.devices.get(levels[0] if levels[1:] == ["rpc"] else levels[1])
            if device and arrival.topic.startswith(
                device.commands.replace("+", device.name).removesuffix("#")
            ):
                obey = partial(self._obey, device, arrival.topic, arrival.payload)
                self._carry((device.name, True), arrival.at_s, obey)
        while True:
            next_s = min(self._events[0][0], now_s) if self._events else now_s
            if (lived_s := self.appliances.live_until(next_s)) is not None:
                for device in self.devices.values():
                    device.notice(lived_s)
            elif self._events and self._events[0][0] <= now_s:
                at_s, _, happen = heapq.heappop(self._events)
                happen(at_s)
            else:
                return

    def _report(self, device: Firmware, now_s: float) -> None:
        device.report(now_s)
        self._at(now_s + 60, partial(self._report, device))

    def _obey(self, device: Firmware, topic: str, payload: bytes, now_s: float) -> None:
        with suppress(*MALFORMED):  # a device ignores what it cannot read
            device.obey(topic, payload.decode(), now_s)
        if np.isfinite(ends_s := float(self.appliances.lease_ends_s[device.i])):
            self._at(ends_s, partial(self._end_lease, device))

    def _end_lease(self, device: Firmware, now_s: float) -> None:
        if self.appliances.lease_ends_s[device.i] == now_s:
            device.switch(not device.is_closed(), now_s, "timer")

    def _send(self, message: Message, now_s: float) -> None:
        levels = message.topic.split("/")
        name = levels[0] if levels[0] in self.devices else levels[1]
        self._carry((name, False), now_s, lambda _: self._broker.publish(message))

    def _carry(self, way: tuple[str, bool], now_s: float, deliver: Callable[[float], object]) -> None:
        """Each device's messages keep their order, as on one connection."""
        luck, jitter = self._rng.random(2).tolist()
        if luck >= self._loss:
            at_s = now_s + self._delay_s * (1 + _JITTER * (2 * jitter - 1))
            self._last_s[way] = at_s = max(at_s, self._last_s.get(way, at_s))
            self._at(at_s, deliver)

    def _at(self, at_s: float, happen: Callable[[float], object]) -> None:
        heapq.heappush(self._events, (at_s, next(self._order), happen))
