"""Messages written by hand, from the makers' documentation, for one heater of 2 kW."""

import json
from collections import Counter
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from vbflex.dispatch.broker import Arrival
from vbflex.dispatch.dialects import SUBSCRIPTIONS
from vbflex.dispatch.leases import OFF, Leases
from vbflex.dispatch.link import Link
from vbflex.dispatch.metering import Meter
from vbflex.dispatch.readings import Readings

NOW = datetime(2026, 10, 25, 0, 50, tzinfo=UTC)  # ten minutes before Spain's clocks go back
T = NOW.timestamp()


class Heater:
    def __init__(self):
        rated_kw, self.link, self.dropped = np.array([2.0]), Link(), Counter()
        self.meter, self.leases = Meter(rated_kw, T - 120), Leases(1, self.link)
        self.readings = Readings(["a"], rated_kw, self.meter, self.leases, self.link)

    def hear(self, topic, body, second=0, retained=False):
        payload = body if isinstance(body, bytes) else json.dumps(body).encode()
        self.readings.take(Arrival(topic, payload, retained, T + second), self.dropped)

    def shelly(self, second, probe_c=None, **switch):
        changes = {"switch:0": switch} | ({} if probe_c is None else {"temperature:100": {"tC": probe_c}})
        self.hear("a/events/rpc", {"method": "NotifyStatus", "params": {"ts": T + second} | changes}, second)

    def tasmota(self, second, watts, kwh=None, zone_h=2, late_s=0, **more):
        time = f"{NOW + timedelta(hours=zone_h, seconds=second):%Y-%m-%dT%H:%M:%S}"
        self.hear(
            "tele/a/SENSOR", {"Time": time, "ENERGY": {"Power": watts, "Total": kwh}} | more, second + late_s
        )

    def state(self):
        return [self.readings.temperature_c[0], self.readings.power_kw[0]]

    def minutes(self, count):
        closed = list(self.meter.close(T + 60 * (count + 6)))[:count]
        return [round(one.metered_kw, 2) if one.coverage == 1 else None for one in closed]

    def cut(self, second):
        self.leases.want(np.array([OFF]), np.array([9e9]), np.array([0.0]), T + second)
        return list(self.leases.due(T + second))


@pytest.fixture
def heater():
    return Heater()


def test_a_real_shellys_own_temperature_is_not_the_waters(heater, reference_data):
    status = json.loads((reference_data / "devices" / "shelly_plus_1pm.json").read_text())["status"]
    heater.hear("a/reply/rpc", {"id": 1, "result": status | {"sys": {"unixtime": T}}})
    assert (heater.state(), heater.dropped) == (pytest.approx([np.nan, 0], nan_ok=True), {})
    assert (heater.meter.counter_kwh[0], heater.leases.switched_off[0]) == (pytest.approx(0.110046), True)


def test_a_shellys_changes_are_laid_over_what_it_said_before(heater):
    heater.shelly(0, 54.5, output=True, apower=0)
    heater.shelly(30, apower=1980.5)
    assert heater.state() == [54.5, 1.9805]
    heater.shelly(40, output=False, source="MQTT")
    heater.shelly(41, 85.0)
    assert heater.state() == pytest.approx([np.nan, 0], nan_ok=True)


def test_a_shellys_counter_shows_a_change_that_was_lost_and_it_is_asked_for_everything(heater):
    heater.hear(
        "a/reply/rpc",
        {"result": {"sys": {"unixtime": T}, "switch:0": {"apower": 0, "aenergy": {"total": 0}}}},
    )
    assert len(heater.readings.to_poll(T + 59)) == 0
    heater.shelly(60, aenergy={"total": 25})
    heater.shelly(120, aenergy={"total": 25 + 2000 / 60})
    assert (heater.state()[1], len(heater.readings.to_poll(T + 120)), heater.minutes(2)) == (2, 1, [1.5, 2])


@pytest.mark.parametrize("zone_h", [0, 1, 2])
def test_a_tasmotas_fahrenheit_and_its_time_without_an_offset_are_read(heater, zone_h):
    heater.tasmota(
        0, [1500, 7], zone_h=zone_h, late_s=20, TempUnit="F", **{"DS18B20-1": {"Temperature": 131}}
    )
    assert (heater.state(), heater.readings.stamp_s[0], heater.link.delay_s) == ([55, 1.5], T, 20)


def test_a_tasmotas_message_of_an_hour_ago_is_stale_and_the_clock_change_silences_it_only_briefly(heater):
    heater.tasmota(540, 2000)
    heater.tasmota(550 - 3600, 0, late_s=3600)
    assert (heater.state()[1], heater.dropped) == (2, {"stale": 1})
    for second in range(600, 841, 60):
        heater.tasmota(second, 0, zone_h=1)
    assert (heater.state()[1], heater.dropped, heater.readings.heard(T + 840)[0]) == (0, {"stale": 4}, True)


def test_the_counter_places_a_switch_between_two_readings_and_outlasts_lost_and_repeated_ones(heater):
    """It runs from 0:45 to 3:30."""
    for second, watts, kwh in (
        (-10, 0, 7),
        (50, 2000, 7 + 10 / 3600),
        (230, 0, 7 + 330 / 3600),
        (290, 0, 7 + 330 / 3600),
    ):
        for _ in range(2):
            heater.tasmota(second, watts, kwh)
    heater.tasmota(50, 2000, 7 + 10 / 3600, late_s=100)
    assert (heater.minutes(5), heater.dropped) == ([0.5, 2, 2, 1, None], {"duplicated": 4, "stale": 1})
    assert heater.link.loss == 2 / 5


def test_a_counter_that_is_reset_or_jumps_is_passed_over_and_a_long_silence_is_a_gap(heater):
    for second, kwh in ((0, 900), (60, 0), (120, 500), (540, 500.3)):
        heater.tasmota(second, 2000, kwh)
    assert heater.minutes(4) == [2, 2, None, None]


def test_a_last_will_silences_a_device_until_it_is_heard_again(heater):
    heater.tasmota(0, 0)
    heater.hear("tele/a/LWT", b"Offline", 5)
    assert not heater.readings.heard(T + 6)[0]
    heater.tasmota(60, 0)
    assert [heater.readings.heard(T + second)[0] for second in (61, 269, 271)] == [True, True, False]


@pytest.mark.parametrize(("closes_s", "overridden"), [(100, True), (180, False)])
def test_a_relay_that_closes_before_the_last_lease_that_it_answered_has_been_overridden(
    heater, closes_s, overridden
):
    assert heater.cut(0) == [(0, OFF, 180)]
    heater.hear("stat/a/RESULT", {"POWER": "OFF"}, 1)
    heater.cut(60)  # which is lost
    heater.hear("stat/a/RESULT", {"POWER": "ON"}, closes_s)
    assert heater.leases.exempt(T + 200)[0] == overridden
    assert not heater.leases.exempt(T + closes_s + 7201)[0]


def test_a_device_that_answers_no_command_is_beyond_control_for_a_while(heater):
    for minute in range(5):
        assert not heater.leases.exempt(T + 60 * minute)[0]
        heater.cut(60 * minute)
    assert [heater.leases.exempt(T + second)[0] for second in (300, 1200)] == [True, False]


WORDS = "method params ts result sys unixtime switch:0 output source apower aenergy total temperature:100"
WORDS += " tC Time ENERGY"
WORDS += " Power Total DS18B20 Temperature TempUnit POWER time power_kw energy_kwh is_on"
WORDS += " temperature_c command override"
LEAVES = (
    st.none()
    | st.booleans()
    | st.floats()
    | st.integers()
    | st.sampled_from([T, NOW.isoformat(), "0001-01-01", "ON"])
)
BODIES = st.recursive(
    LEAVES, lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(WORDS.split()), inner)
)


@settings(max_examples=150, deadline=None, derandomize=True)
@given(
    st.sampled_from(SUBSCRIPTIONS), st.binary(max_size=20) | BODIES, st.sampled_from(WORDS.split()), LEAVES
)
def test_no_message_raises_or_spoils_the_meter(topic, body, name, value):
    heater, good = Heater(), {"time": NOW.isoformat(), "power_kw": 2, "energy_kwh": 1}
    heater.tasmota(-60, 2000, 1)
    heater.hear(topic.replace("+", "a"), body)
    heater.hear("vbflex/a/state", good | {name: value})
    heater.hear(
        "a/events/rpc", {"method": "NotifyStatus", "params": {"ts": T + 1, "switch:0": {name: value}}}, 1
    )
    heater.tasmota(60, 2000, 1 + 4 / 60)
    assert all(0 <= minute.metered_kw < 30 for minute in heater.meter.close(T + 480))
    assert 0 <= heater.link.reach <= 1
