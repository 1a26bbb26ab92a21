"""Shelly relays, from the second generation on. The topic prefix is the device's id."""

import json
import math
from typing import Any

from vbflex.dispatch.dialects.interface import Dialect, Message, Report, flag, json_object, number, probe_c

SWITCH, PROBE = "switch:0", "temperature:100"  # the switch's own `temperature` is that of the relay

_NOT_BY_HAND = ("mqtt", "timer", "init")


def request(device: str, method: str, params: dict[str, Any] | None = None) -> Message:
    """The reply goes to `src` + /rpc, which is kept among the device's own topics for its ACL."""
    frame = {"id": 1, "src": f"{device}/reply", "method": method} | ({"params": params} if params else {})
    return Message(f"{device}/rpc", json.dumps(frame, separators=(",", ":")))


def _status(status: dict[str, Any], stamp: object, whole: bool) -> Report:
    report, switch = Report(number(stamp), whole=whole), status.get(SWITCH, {})
    if "output" in switch:
        report.closed = flag(switch["output"])
        report.power_kw = None if report.closed else 0.0
        report.by_hand = not whole and switch.get("source", "mqtt").lower() not in _NOT_BY_HAND
    if "apower" in switch:
        report.power_kw = number(switch["apower"]) / 1000
    if "total" in switch.get("aenergy", {}):
        report.energy_kwh, report.regular = number(switch["aenergy"]["total"]) / 1000, not whole
    if "tC" in status.get(PROBE, {}):
        report.temperature_c = probe_c(number(status[PROBE]["tC"]))
    elif whole:
        report.temperature_c = math.nan
    return report


def _notification(payload: bytes) -> Report:
    frame = json_object(payload)
    if frame["method"] == "NotifyEvent":
        return Report()
    return _status(frame["params"], frame["params"]["ts"], whole=frame["method"] == "NotifyFullStatus")


def _reply(payload: bytes) -> Report:
    frame = json_object(payload)
    result = {} if "error" in frame else frame["result"]
    if "unixtime" in result.get("sys", {}):
        return _status(result, result["sys"]["unixtime"], whole=True)
    return Report(answers="was_on" in result)


def _presence(payload: bytes) -> Report:
    return Report(online={b"true": True, b"false": False}[payload])


SHELLY = Dialect(
    "shelly",
    {"+/events/rpc": _notification, "+/reply/rpc": _reply, "+/online": _presence},
    relay=True,
    lease=lambda device, _, lease_s: request(
        device, "Switch.Set", {"id": 0, "on": False, "toggle_after": lease_s}
    ),
    release=lambda device: request(device, "Switch.Set", {"id": 0, "on": True}),
    poll=lambda device: request(device, "Shelly.GetStatus"),
)
