"""vbflex's own pair of JSON topics, for gateways such as Home Assistant. docs/devices.md gives the contract."""

import json
from datetime import datetime

from vbflex.dispatch.dialects.interface import Dialect, Message, Report, flag, json_object, number


def _state(payload: bytes) -> Report:
    state = json_object(payload)
    time, command = datetime.fromisoformat(state["time"]), state.get("command")
    if time.tzinfo is None or not {"is_on", "power_kw"} & state.keys():
        raise ValueError("it needs a time with its offset, and is_on or power_kw")
    return Report(
        time.timestamp(),
        temperature_c=number(state.get("temperature_c")),
        power_kw=number(state.get("power_kw")),
        energy_kwh=number(state.get("energy_kwh")),
        is_on=None if state.get("is_on") is None else flag(state["is_on"]),
        ambient_c=number(state.get("ambient_c")),
        closed=command is None or flag(command),
        answers="command" in state,
        by_hand=flag(state.get("override", False)),
        regular=True,
        whole=True,
    )


def _command(device: str, is_on: bool | None, lease_s: int) -> Message:
    return Message(f"vbflex/{device}/set", json.dumps({"is_on": is_on, "lease_s": lease_s}))


GATEWAY = Dialect(
    "gateway",
    {"vbflex/+/state": _state},
    relay=False,
    lease=_command,
    release=lambda device: _command(device, None, 0),
)
