"""What a newcomer does first: the broker of the guide, the check of one device, and the commands' refusals."""

import asyncio
import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hatasmota.mqtt import ReceiveMessage, TasmotaMQTTClient
from hatasmota.relay import TasmotaRelay, TasmotaRelayConfig

from benchmarks.mosquitto import Flushing, Mosquitto, Rig, wait_until
from tests.dispatch.rigs import SWITCHED_ON, heat_pumps, live_workspace
from tests.pipeline.workspaces import small_workspace
from vbflex.dispatch.broker import Broker
from vbflex.dispatch.dialects import DIALECTS, SUBSCRIPTIONS
from vbflex.dispatch.dialects.interface import Message
from vbflex.dispatch.dispatcher import TOPICS
from vbflex.dispatch.emulator import network
from vbflex.dispatch.relay_check import RelayCheck, topics_of
from vbflex.errors import InputError
from vbflex.pipeline.workspace.folder import Workspace

GUIDE = Path(__file__).parents[2] / "docs" / "devices.md"
SHELLY, TASMOTA, GATEWAY = (f"heat_pump-000{number}" for number in (1, 2, 3))


def test_the_guides_broker_wants_tls_and_a_password_and_keeps_each_device_to_its_own_topics(
    mosquitto_program, tmp_path, monkeypatch
):
    settings, acl = re.findall(r"```conf\n(.*?)```", GUIDE.read_text(), re.DOTALL)
    (tmp_path / "acl").write_text(acl)
    (tmp_path / "passwords").write_text("vbflex:secret\na:secret\n")
    names = [
        "-subj",
        "/CN=broker",
        "-addext",
        "subjectAltName=IP:127.0.0.1",
        "-keyout",
        "server.key",
        "-out",
        "server.crt",
    ]
    for command in (
        ["mosquitto_passwd", "-U", "passwords"],
        [
            "openssl",
            "req",
            "-x509",
            "-newkey",
            "ec",
            "-pkeyopt",
            "ec_paramgen_curve:prime256v1",
            "-nodes",
            *names,
        ],
    ):
        subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    settings = settings.replace("listener 8883\n", "").replace("/etc/mosquitto/vbflex", str(tmp_path))
    with Mosquitto(tmp_path, f"{settings}set_tcp_nodelay true\n") as mosquitto:

        def connect(user, topics, password="secret", ca_file='"server.crt"'):
            monkeypatch.setenv("VBFLEX_MQTT_PASSWORD", password)
            own = {
                "dispatch.broker": f'"mqtts://{user}@127.0.0.1:{mosquitto.port}"',
                "dispatch.ca_file": ca_file,
            }
            return Broker(small_workspace(tmp_path, own, measured_at=None), topics, lambda: 0.0)

        for wrong, cause in (
            ({"password": "guess"}, "refused the login"),
            ({"ca_file": None}, "dispatch.ca_file"),
        ):
            with connect("vbflex", TOPICS, **wrong) as refused:
                wait_until(lambda refused=refused, cause=cause: cause in refused.problem, cause)
        commands = [topic.replace("+", name) for topic in network.TOPICS for name in "ab"]
        with connect("vbflex", TOPICS) as ours, connect("a", commands) as device:
            wait_until(lambda: not (ours.problem or device.problem), "both are connected")
            device.publish(Message("vbflex/dispatcher", ""))
            for name in "ba":
                for topic in SUBSCRIPTIONS:
                    device.publish(Message(topic.replace("+", name), ""))
                for dialect in DIALECTS:
                    ours.publish(dialect.lease(name, False, 90))
            assert heard(ours, len(SUBSCRIPTIONS)) == [topic.replace("+", "a") for topic in SUBSCRIPTIONS]
            assert heard(device, 3) == ["a/rpc", "cmnd/a/TimedPower1", "vbflex/a/set"]
            ours.publish(Message("vbflex/dispatcher", ""))
            assert heard(ours, 1) == ["vbflex/dispatcher"]


def heard(broker, count):
    topics = []
    wait_until(
        lambda: topics.extend(one.topic for one in broker.arrivals()) or len(topics) >= count,
        "they have come",
    )
    return topics


@pytest.fixture
def rig(mosquitto, tmp_path):
    with Rig(live_workspace(tmp_path, mosquitto.url, heat_pumps(3)), SWITCHED_ON, step_s=0.5) as rig:
        yield rig


def findings(rig, device, cut=True):
    broker = rig.connect(topics_of(device))

    def pause():
        broker.flush()
        rig.devices_side.flush()
        rig.run_until(rig.now.replace(microsecond=rig.now.microsecond + 1))
        broker.flush()

    return {
        finding.check: finding
        for finding in RelayCheck(broker, device, lambda: rig.now_s, pause).findings(cut)
    }


def failed(found):
    return {name: finding.detail for name, finding in found.items() if finding.passed is False}


@pytest.mark.parametrize("device", [SHELLY, TASMOTA, GATEWAY])
def test_a_device_that_is_set_up_passes_its_check_and_is_left_on(rig, device):
    found = findings(rig, device)
    assert (failed(found), found["timer"].passed, found["renewal"].passed) == ({}, True, True)
    assert rig.fleet.devices[device].is_closed()


def test_the_check_finds_a_wrong_setting_a_retained_command_and_a_timer_that_never_ends(rig, monkeypatch):
    device, switch = rig.fleet.devices[TASMOTA], rig.fleet.devices[TASMOTA].switch
    monkeypatch.setitem(device._SETTINGS, "poweronstate", {"PowerOnState": 3})
    device.switch = lambda closed, now_s, source, for_s=np.inf: switch(closed, now_s, source)
    rig.devices_side.publish(Message(f"cmnd/{TASMOTA}/Power", "ON"), retain=True)
    rig.devices_side.flush()
    found = failed(findings(rig, TASMOTA))
    assert list(found) == ["PowerOnState", "retained commands", "timer"]
    assert found["PowerOnState"].startswith("It is 3. Set it to 1")
    findings(rig, TASMOTA, cut=False)
    assert device.is_closed()


def test_the_check_switches_nothing_unless_asked_or_where_the_household_has_switched_off(rig):
    assert findings(rig, SHELLY, cut=False)["timer"].passed is None
    rig.fleet.devices[SHELLY].switch(False, rig.now_s, "button")
    assert list(failed(findings(rig, SHELLY))) == ["timer"]
    assert not rig.fleet.devices[SHELLY].is_closed()
    assert list(failed(findings(rig, "nobody"))) == ["heard"]


def test_home_assistants_library_can_switch_and_read_the_emulated_tasmota(rig):
    found = {
        "t": TASMOTA,
        "ft": "%prefix%/%topic%/",
        "tp": ["cmnd", "stat", "tele"],
        "state": ["OFF", "ON"],
        "dslp": 0,
    }
    found |= {"mac": "0" * 12, "hn": "", "dn": "", "fn": [None], "onln": "Online", "ofln": "Offline"}
    broker, listeners, seen = rig.connect([f"+/{TASMOTA}/#"]), {}, []

    async def publish(topic, payload, *_):
        broker.publish(Message(topic, payload))

    async def subscribe(_, topics):
        listeners.update({one["topic"]: one["msg_callback"] for one in topics.values()})

    async def drive():
        config = TasmotaRelayConfig.from_discovery_message(found, 0, "switch")
        relay = TasmotaRelay(config=config, mqtt_client=TasmotaMQTTClient(publish, subscribe, None))
        relay.set_on_state_callback(seen.append)
        await relay.subscribe_topics()
        for state in (False, True):
            await relay.set_state(state)
            broker.flush()
            rig.run_until(rig.now.replace(second=rig.now.second + 2))
            broker.flush()
            for topic, payload, *_ in broker.arrivals():
                if topic in listeners and not topic.endswith("LWT"):
                    listeners[topic](ReceiveMessage(topic, payload.decode(), 0, False))
            assert seen[-1] == rig.fleet.devices[TASMOTA].is_closed() == state

    asyncio.run(drive())


def test_a_fleet_that_is_not_synthetic_is_never_emulated(tmp_path, cli):
    workspace = live_workspace(tmp_path, "mqtt://127.0.0.1:1", replace(heat_pumps(3), synthetic=False))
    refused = cli("fleet", "emulate", "--workspace", workspace.root)
    assert (refused.returncode, "Only a synthetic fleet" in refused.stderr) == (2, True)


def test_without_the_extra_only_a_broker_is_refused(tmp_path, monkeypatch, cli):
    for name in ["paho", *(name for name in sys.modules if name.startswith("paho."))]:
        monkeypatch.setitem(sys.modules, name, None)
    workspace = live_workspace(tmp_path, "mqtt://127.0.0.1:1")
    with pytest.raises(InputError, match="needs the `mqtt` extra"):
        Flushing(workspace, TOPICS, lambda: 0.0)
    assert "Stopped" in cli("dispatch", "stop", "--reason", "a test", "--workspace", tmp_path).stdout
    status = cli("dispatch", "status", "--workspace", tmp_path)
    assert (status.returncode, "is not running" in status.stdout, "stopped the fleet" in status.stdout) == (
        1,
        True,
        True,
    )
    assert "stopped the fleet" in cli("status", "--workspace", tmp_path).stdout
    assert cli("dispatch", "resume", "--workspace", tmp_path).stdout == "Resumed.\n"
    sources = Path(network.__file__).parents[2].rglob("*.py")
    assert not any(re.search(r"^(from|import) paho", path.read_text(), re.MULTILINE) for path in sources)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ('dispatch.broker = "localhost:1883"', "write it like mqtts://"),
        ('dispatch.broker = "mqtt://host:port"', "write it like mqtts://"),
        ('dispatch.broker = "mqtts://me:hunter2@host"', "set VBFLEX_MQTT_PASSWORD"),
        ('dispatch.password = "hunter2"', "set VBFLEX_MQTT_PASSWORD"),
        ('dispatch = { broker = "mqtt://host", ca_file = "ca.crt" }', "uses no TLS"),
        ('dispatch.broker = "mqtt://host"\nsimulation.enabled = true', "either commanded or simulated"),
    ],
)
def test_a_wrong_setting_names_its_cause_and_never_shows_a_password(tmp_path, settings, cause):
    (tmp_path / "vbflex.toml").write_text(settings)
    with pytest.raises(InputError, match=cause) as refusal:
        Workspace(tmp_path)
    assert "hunter2" not in str(refusal.value)
