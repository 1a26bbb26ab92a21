"""What a dialect gives the dispatcher, and the parts that several share."""

import json
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

MALFORMED = (ValueError, TypeError, LookupError, AttributeError, ArithmeticError, RecursionError)

_PROBE_AT_POWER_ON_C = 85.0  # what a DS18B20 gives before it has measured


class Message(NamedTuple):
    topic: str
    payload: str


@dataclass(slots=True)
class Report:
    """One message from a device. None is what it does not mention, and NaN what it does not know.

    Attributes:
        stamp_s: Unix time. With `zoneless`, it is a local time read as UTC.
        energy_kwh: a counter.
        closed: whether nothing keeps its thermostat from running it.
        answers: it may be the reply to a command.
        by_hand: the household has switched it.
        regular: it is the one that comes each minute.
        whole: it leaves out nothing that the device knows.
    """

    stamp_s: float | None = None
    zoneless: bool = False
    temperature_c: float | None = None
    power_kw: float | None = None
    energy_kwh: float | None = None
    is_on: bool | None = None
    ambient_c: float | None = None
    closed: bool | None = None
    online: bool | None = None
    answers: bool = False
    by_hand: bool = False
    regular: bool = False
    whole: bool = False


@dataclass(frozen=True, eq=False)
class Dialect:
    """Attributes:
    readers: by topic, where `+` is the device's id. One raises any of `MALFORMED` for a message that is.
    relay: it can only take a device's power away.
    lease: the message that keeps a device on or off for so many seconds.
    release: the message that ends a lease early.
    poll: for a dialect that reports only changes, the message that asks for everything.
    """

    name: str
    readers: Mapping[str, Callable[[bytes], Report]]
    relay: bool
    lease: Callable[[str, bool, int], Message]
    release: Callable[[str], Message]
    poll: Callable[[str], Message] | None = None


def json_object(payload: bytes) -> dict[str, Any]:
    if not isinstance(value := json.loads(payload), dict):
        raise TypeError("not an object")
    return value


def number(value: object) -> float:
    """A JSON number, or NaN for null."""
    if value is None:
        return math.nan
    if isinstance(value, bool) or not isinstance(value, int | float) or not -1e15 < value < 1e15:
        raise TypeError("not a number")
    return float(value)


def flag(value: object) -> bool:
    if not isinstance(value, bool):
        raise TypeError("not true or false")
    return value


def probe_c(reading_c: float) -> float:
    return math.nan if abs(reading_c - _PROBE_AT_POWER_ON_C) < 0.001 else reading_c
