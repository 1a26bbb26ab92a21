"""Tasmota relays. The device's `Topic` is its id, under the default `FullTopic`."""

import math
from datetime import UTC, datetime
from typing import Any

from vbflex.dispatch.dialects.interface import Dialect, Message, Report, json_object, number, probe_c


def command(device: str, name: str, value: str = "") -> Message:
    return Message(f"cmnd/{device}/{name}", value)


def sensor_report(sensors: dict[str, Any]) -> Report:
    report, meter = _stamped(sensors), sensors.get("ENERGY", {})
    probe = sensors.get("DS18B20") or sensors.get("DS18B20-1") or {}
    reading = number(probe.get("Temperature"))
    report.temperature_c = probe_c({"C": reading, "F": (reading - 32) / 1.8}[sensors.get("TempUnit", "C")])
    report.power_kw, report.energy_kwh = (
        _first_channel(meter.get("Power")) / 1000,
        _first_channel(meter.get("Total")),
    )
    report.regular = report.whole = True
    return report


def _stamped(fields: dict[str, Any]) -> Report:
    time = datetime.fromisoformat(fields["Time"])
    return Report(time.replace(tzinfo=time.tzinfo or UTC).timestamp(), zoneless=time.tzinfo is None)


def _first_channel(value: object) -> float:
    return number(value[0] if isinstance(value, list) else value) if value != [] else math.nan


def _closed(fields: dict[str, Any]) -> bool | None:
    state = fields.get("POWER", fields.get("POWER1"))
    return None if state is None else {"ON": True, "OFF": False}[state]


def _state(payload: bytes) -> Report:
    report = _stamped(fields := json_object(payload))
    report.closed = _closed(fields)
    return report


def _result(payload: bytes) -> Report:
    closed = _closed(json_object(payload))
    return Report(closed=closed, answers=closed is not None)


def _presence(payload: bytes) -> Report:
    return Report(online={b"Online": True, b"Offline": False}[payload])


TASMOTA = Dialect(
    "tasmota",
    {
        "tele/+/SENSOR": lambda payload: sensor_report(json_object(payload)),
        "tele/+/STATE": _state,
        "stat/+/RESULT": _result,
        "tele/+/LWT": _presence,
    },
    relay=True,
    # Without ",off" the relay would close now, and open for good when the time is up.
    lease=lambda device, _, lease_s: command(device, "TimedPower1", f"{1000 * lease_s},off"),
    release=lambda device: command(device, "Power1", "ON"),
)
