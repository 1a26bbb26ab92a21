"""The devices' side of each dialect: what they publish, and what they make of a command."""

import json
from collections.abc import Callable
from datetime import UTC, datetime
from typing import Any, ClassVar

import numpy as np

from vbflex.dispatch.dialects.interface import Message
from vbflex.dispatch.emulator.appliances import Appliances
from vbflex.engine.layout import INDOORS
from vbflex.times import MADRID


class Firmware:
    """One device. Each method is told the time, and publishes through `say`."""

    commands: ClassVar[str]  # the topic that it listens to, where + is its id

    def __init__(
        self, name: str, i: int, appliances: Appliances, say: Callable[[Message, float], None], cut: bool
    ) -> None:
        self.name, self.i, self.appliances, self._say, self.cut = name, i, appliances, say, cut

    def presence(self) -> Message | None:
        return None

    def report(self, now_s: float) -> None:
        """Once a minute."""
        raise NotImplementedError

    def obey(self, topic: str, payload: str, now_s: float) -> None:
        raise NotImplementedError

    def switch(self, closed: bool, now_s: float, source: str, for_s: float = np.inf) -> None:
        """`source` is MQTT, its own timer, or its button."""
        raise NotImplementedError

    def notice(self, now_s: float) -> None:
        """Its thermostat or its temperature may have changed."""

    def say(self, topic: str, body: dict[str, Any], now_s: float) -> None:
        self._say(Message(topic, json.dumps(body)), now_s)

    def watts(self) -> float:
        return round(1000 * float(self.appliances.power_kw[self.i]), 1)

    def energy_kwh(self, now_s: float) -> float:
        return float(self.appliances.energy_kwh(self.i, now_s))

    def temperature_c(self) -> float:
        return round(float(self.appliances.temperature_c[self.i]), 1)

    def is_closed(self) -> bool:
        return not self.appliances.blocked[self.i]


class Shelly(Firmware):
    commands = "+/rpc"

    _told_w, _told_c = 0.0, np.inf

    def presence(self) -> Message:
        return Message(f"{self.name}/online", "true")

    def report(self, now_s: float) -> None:
        self._notify({"switch:0": {"id": 0, "aenergy": self._counter(now_s)}}, now_s)

    def notice(self, now_s: float) -> None:
        if abs(self.watts() - self._told_w) > 0.05 * max(self._told_w, 1):
            self._told_w = self.watts()
            self._notify({"switch:0": {"id": 0, "apower": self._told_w}}, now_s)
        if abs(self.temperature_c() - self._told_c) >= 0.5:
            self._told_c = self.temperature_c()
            self._notify({"temperature:100": {"id": 100, "tC": self._told_c}}, now_s)

    def switch(self, closed: bool, now_s: float, source: str, for_s: float = np.inf) -> None:
        was_closed = self.is_closed()
        self.appliances.block(self.i, not closed, now_s, now_s + for_s)
        if closed != was_closed:
            self._notify({"switch:0": {"id": 0, "output": closed, "source": source}}, now_s)
            self.notice(now_s)

    def obey(self, topic: str, payload: str, now_s: float) -> None:
        frame = json.loads(payload)
        reply: dict[str, Any] = {"error": {"code": 404, "message": f"No handler for {frame['method']}"}}
        if frame["method"] == "Switch.Set":
            reply = {"result": {"was_on": self.is_closed()}}
            self.switch(frame["params"]["on"], now_s, "MQTT", frame["params"].get("toggle_after", np.inf))
        elif frame["method"] == "Shelly.GetStatus":
            own = {
                "id": 0,
                "output": self.is_closed(),
                "apower": self.watts(),
                "aenergy": self._counter(now_s),
            }
            probe = {"id": 100, "tC": self.temperature_c()}
            own["temperature"] = {"tC": 41.0}
            reply = {"result": {"sys": {"unixtime": int(now_s)}, "switch:0": own, "temperature:100": probe}}
        elif frame["method"] == "Shelly.GetConfig":
            own = {"id": 0, "initial_state": "on", "auto_on": False, "auto_off": False}
            reply = {"result": {"switch:0": own, "mqtt": {"enable": True, "rpc_ntf": True}}}
        self.say(
            f"{frame['src']}/rpc", {"id": frame["id"], "src": self.name, "dst": frame["src"]} | reply, now_s
        )

    def _counter(self, now_s: float) -> dict[str, float]:
        return {"total": round(1000 * self.energy_kwh(now_s), 3), "minute_ts": now_s // 60 * 60}

    def _notify(self, changes: dict[str, Any], now_s: float) -> None:
        frame = {"src": self.name, "method": "NotifyStatus", "params": {"ts": round(now_s, 2)} | changes}
        self.say(f"{self.name}/events/rpc", frame, now_s)


class Tasmota(Firmware):
    commands = "cmnd/+/#"

    _SETTINGS: ClassVar = {"poweronstate": {"PowerOnState": 1}, "teleperiod": {"TelePeriod": 60}}

    def presence(self) -> Message:
        return Message(f"tele/{self.name}/LWT", "Online")

    def report(self, now_s: float) -> None:
        sensors = self._sensors(now_s)
        self.say(f"tele/{self.name}/STATE", {"Time": sensors["Time"]} | self._power(), now_s)
        self.say(f"tele/{self.name}/SENSOR", sensors, now_s)

    def switch(self, closed: bool, now_s: float, source: str, for_s: float = np.inf) -> None:
        self.appliances.block(self.i, not closed, now_s, now_s + for_s)
        self.say(f"stat/{self.name}/RESULT", self._power(), now_s)

    def obey(self, topic: str, payload: str, now_s: float) -> None:
        command, (value, _, state) = topic.rpartition("/")[2].lower(), payload.lower().partition(",")
        if command == "timedpower1":
            self.switch(state not in ("0", "off"), now_s, "MQTT", max(int(value), 50) / 1000)
        elif command in ("power", "power1"):
            self.switch(value in ("1", "on") if value else self.is_closed(), now_s, "MQTT")
        elif (command, value) == ("status", "10"):
            self.say(f"stat/{self.name}/STATUS10", {"StatusSNS": self._sensors(now_s)}, now_s)
        else:
            self.say(f"stat/{self.name}/RESULT", self._SETTINGS.get(command, {"Command": "Unknown"}), now_s)

    def _power(self) -> dict[str, str]:
        return {"POWER": "ON" if self.is_closed() else "OFF"}

    def _sensors(self, now_s: float) -> dict[str, Any]:
        return {
            "Time": f"{datetime.fromtimestamp(now_s, MADRID):%Y-%m-%dT%H:%M:%S}",
            "DS18B20": {"Temperature": self.temperature_c()},
            "ENERGY": {"Total": round(self.energy_kwh(now_s), 3), "Power": round(self.watts())},
            "TempUnit": "C",
        }


class Gateway(Firmware):
    commands = "vbflex/+/set"

    _command: bool | None = None

    def report(self, now_s: float, override: bool = False) -> None:
        state = {
            "time": datetime.fromtimestamp(now_s, UTC).isoformat(timespec="milliseconds"),
            "temperature_c": self.temperature_c(),
            "power_kw": self.watts() / 1000,
            "energy_kwh": round(self.energy_kwh(now_s), 3),
            "command": self._command,
            "override": override,
        }
        if (ambient := self.appliances.devices.ambient[self.i]) != INDOORS:
            state["ambient_c"] = round(float(self.appliances.air_c[ambient]), 1)
        self.say(f"vbflex/{self.name}/state", state, now_s)

    def switch(self, closed: bool, now_s: float, source: str, for_s: float = np.inf) -> None:
        self._command = None
        self.appliances.block(self.i, False, now_s)
        self.report(now_s, override=source == "button")

    def obey(self, topic: str, payload: str, now_s: float) -> None:
        command = json.loads(payload)
        if (is_on := command["is_on"]) is None:
            self.switch(True, now_s, "MQTT")
            return
        self._command = is_on
        self.appliances.block(self.i, not is_on, now_s, now_s + command["lease_s"])
        if not self.cut:
            self.appliances.ask(self.i, is_on, now_s)
        self.report(now_s)


FIRMWARES = {"shelly": Shelly, "tasmota": Tasmota, "gateway": Gateway}
