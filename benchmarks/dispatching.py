"""What one dispatcher costs: processor time for a large fleet over a real broker, and memory over a day.

    python -m benchmarks.dispatching load      # 100,000 readings in and 20,000 commands out a minute
    python -m benchmarks.dispatching memory    # 3,000 devices for a simulated day, without a broker

The devices are synthetic tanks in the three dialects, with readings and answers that are made up.
"""

import json
import multiprocessing
import sys
import tempfile
import time
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import psutil

from benchmarks.mosquitto import Flushing, Mosquitto
from vbflex.dispatch.broker import Arrival
from vbflex.dispatch.claim import CLAIM_TOPIC
from vbflex.dispatch.dialects.interface import Message
from vbflex.dispatch.dispatcher import TOPICS, Dispatcher
from vbflex.fleet.generate import generate_fleet
from vbflex.fleet.writing import fleet_csv
from vbflex.pipeline.intake.imports import register_fleet
from vbflex.pipeline.operations.dispatching import dispatcher_status
from vbflex.pipeline.workspace.folder import SETTINGS_FILE, Workspace
from vbflex.store.tables import Nomination
from vbflex.tables import Upload
from vbflex.times import PERIOD

FIRST, TICK_S = datetime(2026, 7, 19, 9, 50, tzinfo=UTC), 2
ANSWERING_FROM = FIRST + timedelta(minutes=4)
SETTINGS = """
sites = [{{ name = "madrid", latitude = 40.417, longitude = -3.704, weather = "synthetic" }}]
programme.enabled = true
dispatch = {{ broker = "{url}", dry_run = false }}
"""
CALLING = 0.2  # the share of the thermostats, all of which a programme of nothing has cut


def workspace_of(folder, url, count):
    (Path(folder) / SETTINGS_FILE).write_text(SETTINGS.format(url=url))
    workspace, fleet = Workspace(folder), generate_fleet(0, 0, 0, tanks=count)
    devices = fleet.devices.assign(setpoint_c=55.0, control="cut", min_dwell_min=0.0)
    register_fleet(workspace, Upload("fleet.csv", fleet_csv(replace(fleet, devices=devices))), FIRST)
    terms = {"revision": 1, "programme_kw": 0, "forecast_kw": 0, "available_kw": 0}
    with workspace.database.writing() as session:
        for start in (FIRST - timedelta(minutes=5) + k * PERIOD for k in range(100)):
            session.add(Nomination(start=start, gate=FIRST, created_at=FIRST, measured_at=FIRST, **terms))
    return workspace


def readings(count, now_s, tick_s=TICK_S):
    """Those of one tick. A device that calls keeps drawing, so that it is cut again every minute."""
    stamp, slots = datetime.fromtimestamp(now_s, UTC), 60 // tick_s
    for i in range(int(now_s % 60) // tick_s, count, slots):
        name, watts = f"tank-{i + 1:04}", 1500 * (i // slots % 5 < 5 * CALLING)
        kwh, temperature_c = (
            round(watts * (now_s - FIRST.timestamp()) / 3.6e6, 3),
            55 + (i + int(now_s) // 60) % 9 / 10,
        )
        if watts and now_s > ANSWERING_FROM.timestamp() and i % 3 < 2:
            answer = [
                (f"{name}/reply/rpc", '{"result": {"was_on": true}}'),
                (f"stat/{name}/RESULT", '{"POWER": "OFF"}'),
            ]
            yield Message(*answer[i % 3])
        if i % 3 == 0:
            changes = {
                "switch:0": {"apower": watts, "aenergy": {"total": 1000 * kwh}},
                "temperature:100": {"tC": temperature_c},
            }
            yield Message(
                f"{name}/events/rpc",
                json.dumps({"method": "NotifyFullStatus", "params": {"ts": now_s} | changes}),
            )
        elif i % 3 == 1:
            sensors = {"DS18B20": {"Temperature": temperature_c}, "ENERGY": {"Total": kwh, "Power": watts}}
            yield Message(f"tele/{name}/SENSOR", json.dumps({"Time": f"{stamp:%Y-%m-%dT%H:%M:%S}"} | sensors))
        else:
            state = {
                "time": stamp.isoformat(),
                "temperature_c": temperature_c,
                "power_kw": watts / 1000,
                "energy_kwh": kwh,
            }
            yield Message(f"vbflex/{name}/state", json.dumps(state | {"command": False}))


def publish_readings(folder, count, pipe):
    with Flushing(Workspace(folder), [], time.time) as broker:
        while now_s := pipe.recv():
            for message in readings(count, now_s):
                broker.publish(message)
            broker.flush()
            pipe.send(True)


def load(count=100_000, minutes=12):
    with tempfile.TemporaryDirectory() as folder, Mosquitto(Path(folder)) as mosquitto:
        workspace, now_s = workspace_of(folder, mosquitto.url, count), FIRST.timestamp()
        context = multiprocessing.get_context("spawn")
        ours, theirs = context.Pipe()
        context.Process(target=publish_readings, args=(folder, count, theirs), daemon=True).start()
        with Flushing(workspace, TOPICS, lambda: now_s) as broker:
            dispatcher, before = Dispatcher(workspace, broker, lambda: now_s), None
            dispatcher.tick()
            for minute in range(minutes):
                started_s = time.process_time()
                for _ in range(60 // TICK_S):
                    now_s += TICK_S
                    ours.send(now_s)
                    ours.recv()
                    broker.flush()
                    dispatcher.tick()
                    dispatcher.recorder.wait()
                with workspace.database.reading() as session:
                    status = dispatcher_status(session, workspace, datetime.fromtimestamp(now_s, UTC))
                taken, sent = (
                    getattr(status, name) - getattr(before, name, 0) for name in ("received", "sent")
                )
                print(
                    f"minute {minute}: {taken:,} readings and answers, {sent:,} commands, "
                    f"{time.process_time() - started_s:.1f} processor-seconds, "
                    f"{psutil.Process().memory_info().rss / 1e9:.2f} GB",
                    flush=True,
                )
                before = status
            ours.send(0)
        print(f"Dropped: {status.dropped}.")


class Loopback:
    """Stands in for the broker, whose connection keeps nothing."""

    name, problem, overflowed = "none", None, 0

    def __init__(self, clock_s):
        self.waiting, self._clock_s = [], clock_s

    def arrivals(self):
        waiting, self.waiting = self.waiting, []
        return (Arrival(topic, payload.encode(), False, self._clock_s()) for topic, payload in waiting)

    def publish(self, message):
        self.waiting += [message] * (message.topic == CLAIM_TOPIC)
        return True


def memory(count=3000, tick_s=10):
    with tempfile.TemporaryDirectory() as folder:
        workspace, now_s, sizes_mb = workspace_of(folder, "mqtt://127.0.0.1", count), FIRST.timestamp(), []
        dispatcher = Dispatcher(workspace, broker := Loopback(lambda: now_s), lambda: now_s)
        for _ in range(24):
            for _ in range(3600 // tick_s):
                now_s += tick_s
                broker.waiting += readings(count, now_s, tick_s)
                dispatcher.tick()
                dispatcher.recorder.wait()
            sizes_mb.append(round(psutil.Process().memory_info().rss / 1e6))
        print(
            f"MB at the end of each hour: {sizes_mb}. From the 7th on it grows by {np.ptp(sizes_mb[6:])} at most."
        )


if __name__ == "__main__":
    {"load": load, "memory": memory}[sys.argv[1]](*map(int, sys.argv[2:]))
