"""Checks one real device before it is trusted: its settings, its readings, and the timer that ends a lease."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple, TypeVar

from vbflex.dispatch.broker import Arrival, Broker
from vbflex.dispatch.dialects import DIALECTS, SUBSCRIPTIONS, route, shelly, tasmota
from vbflex.dispatch.dialects.interface import MALFORMED, Dialect, Message, Report, json_object
from vbflex.dispatch.readings import FASTEST_S, OLDEST_S, zone_of
from vbflex.errors import InputError, VbflexError

Found = TypeVar("Found")

LEASE_S = 12

_CONNECT_S, _REPORT_S, _ANSWER_S, _TIMER_SLACK_S = 10, 75, 10, 3


class Finding(NamedTuple):
    check: str
    passed: bool | None  # None where it is only worth knowing
    detail: str


def topics_of(device: str) -> list[str]:
    if not device or set(device) & set("/+#") or not device.isprintable():
        raise InputError(f"{device!r} cannot be part of a topic. A device's id must have no /, + or #.")
    commands = {dialect.release(device).topic for dialect in DIALECTS if dialect is not tasmota.TASMOTA}
    return [
        *(topic.replace("+", device) for topic in SUBSCRIPTIONS),
        *commands,
        f"cmnd/{device}/#",
        f"stat/{device}/STATUS10",
    ]


class RelayCheck:
    """`broker` listens to `topics_of` the device."""

    def __init__(
        self,
        broker: Broker,
        device: str,
        clock_s: Callable[[], float] = time.time,
        pause: Callable[[], None] = lambda: time.sleep(0.1),
    ) -> None:
        self._broker, self._device, self._clock_s, self._pause = broker, device, clock_s, pause
        self._retained: list[str] = []

    def findings(self, cut: bool) -> Iterator[Finding]:
        """With `cut`, it takes the device's power away for a little longer than `LEASE_S`."""
        give_up_s = self._clock_s() + _CONNECT_S
        while self._broker.problem and self._clock_s() < give_up_s:
            self._pause()
        if self._broker.problem:
            raise VbflexError(f"The broker at {self._broker.name} is of no use: {self._broker.problem}.")
        self._broker.publish(shelly.request(self._device, "Shelly.GetStatus"))
        self._broker.publish(tasmota.command(self._device, "Status", "10"))
        if (found := self._await(self._whole, _REPORT_S)) is None:
            hint = "Check that it is on this broker, that its topic is this id, and the ACLs."
            yield Finding("heard", False, f"It gave no readings in {_REPORT_S} s. {hint}")
            return
        dialect, report, at_s = found
        yield Finding("heard", True, f"It speaks {dialect.name}.")
        yield from _readings(report, at_s)
        settings = {shelly.SHELLY: self._shelly_settings, tasmota.TASMOTA: self._tasmota_settings}.get(
            dialect
        )
        yield from settings() if settings else ()
        retained = f"Clear that of {', '.join(self._retained)}: the device obeys it whenever it connects."
        yield Finding(
            "retained commands", not self._retained, retained if self._retained else "There are none."
        )
        if not cut:
            yield Finding("timer", None, "It was not tried. --cut tries it.")
        elif not self._is_closed(dialect, report):
            yield Finding(
                "timer", False, "The relay is open, and the test would close it. Switch it on first."
            )
        else:
            yield from self._timer(dialect)

    def _shelly_settings(self) -> Iterator[Finding]:
        config = (
            self._ask(shelly.request(self._device, "Shelly.GetConfig"), "result", "mqtt", "rpc_ntf") or {}
        )
        switch, mqtt = (config.get("result", {}).get(part, {}) for part in (shelly.SWITCH, "mqtt"))
        yield _setting(
            "initial_state", switch.get("initial_state"), "on", "a power cut during a lease leaves it off"
        )
        yield _setting("auto_off", switch.get("auto_off"), False, "it switches itself off after each lease")
        yield _setting("auto_on", switch.get("auto_on"), False, "it looks overridden in each lease")
        yield _setting("rpc_ntf", mqtt.get("rpc_ntf"), True, "it reports nothing")

    def _tasmota_settings(self) -> Iterator[Finding]:
        for name, wanted, harm in (
            ("PowerOnState", 1, "a power cut during a lease leaves it off"),
            ("TelePeriod", 60, "it does not report each minute"),
        ):
            answer = self._ask(tasmota.command(self._device, name), name) or {}
            yield _setting(name, answer.get(name), wanted, harm)

    def _is_closed(self, dialect: Dialect, report: Report) -> bool:
        if dialect is tasmota.TASMOTA:
            self._broker.publish(tasmota.command(self._device, "Power1"))
            return self._await(self._closed, _ANSWER_S) is True
        return bool(report.closed)

    def _timer(self, dialect: Dialect) -> Iterator[Finding]:
        """A lease, renewed half way. Whatever happens, a device that has not come back is released."""
        lease, closed_s = dialect.lease(self._device, False, LEASE_S), None
        self._broker.publish(lease)
        try:
            if not self._await(lambda arrival: self._closed(arrival) is False or None, _ANSWER_S):
                yield Finding(
                    "timer",
                    False,
                    "It did not obey a lease. Check its firmware, and the ACLs of its commands.",
                )
                return
            opened_s = self._clock_s()
            closed_s = self._await_closing(LEASE_S / 2)
            if closed_s is None:
                self._broker.publish(lease)
                closed_s = self._await_closing(LEASE_S + _ANSWER_S + _TIMER_SLACK_S)
        finally:
            if closed_s is None:
                self._broker.publish(dialect.release(self._device))
        if closed_s is None:
            yield Finding(
                "timer", False, "It did not end its lease by itself, and was released. Do not command it."
            )
            return
        lasted_s = closed_s - opened_s
        ended = lasted_s >= LEASE_S - _TIMER_SLACK_S
        yield Finding(
            "timer", ended, f"It ended a lease of {LEASE_S} s by itself{'' if ended else ', far too early'}."
        )
        if lasted_s > 1.5 * LEASE_S - _TIMER_SLACK_S:
            yield Finding("renewal", True, "Repeating a lease renews it.")
        elif ended:
            yield Finding(
                "renewal", False, "Repeating a lease does not renew it, so it would pass for overridden."
            )

    def _await_closing(self, seconds: float) -> float | None:
        return self._await(lambda arrival: arrival.at_s if self._closed(arrival) else None, seconds)

    def _ask(self, question: Message, *path: str) -> dict[str, Any] | None:
        def answer(arrival: Arrival) -> dict[str, Any] | None:
            inner = whole = json_object(arrival.payload)
            for key in path:
                inner = inner[key]
            return whole

        self._broker.publish(question)
        return self._await(answer, _ANSWER_S)

    def _whole(self, arrival: Arrival) -> tuple[Dialect, Report, float] | None:
        if arrival.topic.endswith("/STATUS10"):
            return (
                tasmota.TASMOTA,
                tasmota.sensor_report(json_object(arrival.payload)["StatusSNS"]),
                arrival.at_s,
            )
        routed = route(arrival.topic)
        return (
            (DIALECTS[routed[1]], report, arrival.at_s)
            if routed and (report := routed[2](arrival.payload)).whole
            else None
        )

    def _closed(self, arrival: Arrival) -> bool | None:
        return routed[2](arrival.payload).closed if (routed := route(arrival.topic)) else None

    def _await(self, find: Callable[[Arrival], Found | None], seconds: float) -> Found | None:
        give_up_s = self._clock_s() + seconds
        while self._clock_s() < give_up_s:
            self._pause()
            for arrival in self._broker.arrivals():
                if arrival.retained:
                    self._retained += [] if route(arrival.topic) else [arrival.topic]
                    continue
                with suppress(*MALFORMED):
                    if (found := find(arrival)) is not None:
                        return found
        return None


def _readings(report: Report, at_s: float) -> Iterator[Finding]:
    def known(value: float | None) -> bool:
        return value is not None and not math.isnan(value)

    stamp_s = report.stamp_s or 0.0
    behind_s = at_s - stamp_s + (zone_of(stamp_s, at_s) if report.zoneless and known(stamp_s) else 0)
    timely = -FASTEST_S <= behind_s <= OLDEST_S
    wrong = "Its clock is wrong, so its readings would be dropped. Give it a time server, and UTC or Spain's zone."
    yield Finding("clock", timely, f"Its reading was {behind_s:z.0f} s old." if timely else wrong)
    has_probe, has_power = known(report.temperature_c), known(report.power_kw)
    yield Finding(
        "temperature",
        has_probe,
        f"{report.temperature_c:.1f} °C." if has_probe else "It has no working probe.",
    )
    no_power = "It has no meter, so its deliveries would be gaps."
    yield Finding("power", has_power, f"{report.power_kw:.3f} kW." if has_power else no_power)
    if not known(report.energy_kwh):
        yield Finding("energy", None, "It has no counter, so each lost reading blurs its metering.")


def _setting(name: str, value: object, wanted: object, harm: str) -> Finding:
    if value is None:
        return Finding(name, False, "It did not say.")
    shown, should = (str(one).lower() for one in (value, wanted))
    return Finding(
        name, value == wanted, f"It is {shown}." + (f" Set it to {should}, or {harm}." * (value != wanted))
    )
