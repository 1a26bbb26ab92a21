"""A real Mosquitto on loopback, and a dispatcher and an emulated fleet that share it under a clock of our own."""

import secrets
import shutil
import socket
import subprocess
import time
from contextlib import ExitStack, suppress
from datetime import UTC, datetime

from vbflex.deployments.processes import claim_port
from vbflex.dispatch import dispatcher
from vbflex.dispatch.broker import Broker
from vbflex.dispatch.dialects.interface import Message
from vbflex.dispatch.emulator import network

PROGRAM = shutil.which("mosquitto") or shutil.which("mosquitto", path="/usr/sbin:/usr/local/sbin")
OPEN = "allow_anonymous true\nmax_queued_messages 200000\nset_tcp_nodelay true\n"


def wait_until(condition, what, patience_s=60):
    give_up = time.monotonic() + patience_s
    while not (found := condition()):
        assert time.monotonic() < give_up, f"gave up waiting until {what}"
        time.sleep(0.002)
    return found


class Mosquitto:
    def __init__(self, folder, settings=OPEN):
        self.port, self._file = claim_port("127.0.0.1", 0), folder / "mosquitto.conf"
        self._file.write_text(f"user root\nlistener {self.port} 127.0.0.1\n{settings}")
        self.url = f"mqtt://127.0.0.1:{self.port}"

    def __enter__(self):
        self._process = subprocess.Popen([PROGRAM, "-c", self._file], stderr=subprocess.DEVNULL)
        wait_until(self._listens, "Mosquitto listens")
        return self

    def __exit__(self, *_):
        self._process.kill()
        self._process.wait()

    def _listens(self):
        assert self._process.poll() is None, "Mosquitto has stopped"
        with suppress(OSError), socket.create_connection(("127.0.0.1", self.port), timeout=1):
            return True


class Flushing(Broker):
    """A connection that can wait until the broker has passed on all that it was given."""

    def __init__(self, workspace, topics, clock_s):
        self._mark, self._marks = f"marks/{secrets.token_hex(4)}", 0
        super().__init__(workspace, [*topics, self._mark], clock_s)
        self.wait_for_broker()

    def wait_for_broker(self):
        wait_until(lambda: not self.problem, "it is connected")
        self._client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def flush(self):
        seen = self._marks
        if self.publish(Message(self._mark, "")):
            wait_until(lambda: self._marks > seen or self.problem, "its mark is back")

    def _arrived(self, mqtt, user, message):
        if message.topic == self._mark:
            self._marks += 1
        else:
            super()._arrived(mqtt, user, message)


class Rig(ExitStack):
    """Time passes in steps, and each waits for the broker, so that hours take seconds and no result is a race."""

    def __init__(self, workspace, start, step_s=4.0, **emulation):
        super().__init__()
        self.workspace, self.now_s, self.step_s = workspace, start.timestamp(), step_s
        self.devices_side = self.connect(network.TOPICS)
        fleet = network.synthetic_fleet(workspace)
        self.fleet = network.EmulatedFleet(workspace, fleet, self.devices_side, self.now_s, **emulation)
        self.dispatchers = {}

    @property
    def now(self):
        return datetime.fromtimestamp(self.now_s, UTC)

    def connect(self, topics, workspace=None):
        return self.enter_context(Flushing(workspace or self.workspace, topics, lambda: self.now_s))

    def start_dispatcher(self, workspace=None):
        broker = self.connect(dispatcher.TOPICS, workspace)
        started = dispatcher.Dispatcher(workspace or self.workspace, broker, lambda: self.now_s)
        self.dispatchers[started] = broker
        return started

    def run_until(self, end, each_step=lambda: None):
        while self.now_s < end.timestamp():
            self.now_s += self.step_s
            self.fleet.tick(self.now_s)
            self.devices_side.flush()
            for running, broker in self.dispatchers.items():
                broker.flush()
                running.tick()
                running.recorder.wait()
                broker.flush()
            each_step()
            self.devices_side.flush()
