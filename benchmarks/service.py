"""The scheduled runs of a workspace that holds a programme, timed for `benchmarks.speed`. All inputs are synthetic."""

import json
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from datetime import date, timedelta
from pathlib import Path

import numpy as np

from vbflex.engine.lockstep import compile_held_kernel
from vbflex.engine.simulator import compile_kernel
from vbflex.fleet.reading import read_fleet
from vbflex.markets.calendar import DAY, daily_deadlines, delivery_periods, local_instant, next_gates
from vbflex.markets.prices.examples import example_prices
from vbflex.markets.reserve_use import example_use
from vbflex.markets.terms import Status
from vbflex.pipeline.bidding.recheck import recheck_standing
from vbflex.pipeline.bidding.runs import run_bidding
from vbflex.pipeline.book.awards import record_award
from vbflex.pipeline.book.sending import EVERYTHING, submit
from vbflex.pipeline.simulation.world import observe, true_weather
from vbflex.pipeline.workspace.clock import stopped_at
from vbflex.pipeline.workspace.folder import SETTINGS_FILE, Workspace
from vbflex.pipeline.workspace.settings import Settings
from vbflex.store.arrays import save_snapshot
from vbflex.store.bids import select_bids
from vbflex.store.programme import save_reserve_use
from vbflex.studies.replay.outcome import outcome_of
from vbflex.studies.replay.service import Replay
from vbflex.times import MINUTE, PERIOD
from vbflex.weather.climate import synthetic_madrid, with_spells
from vbflex.weather.series import HOUR_S, DatedSeries

FIRST_DAY, YEAR = date(2026, 7, 19), timedelta(days=365)
STEPS = {"minimum_mw": 0.1, "step_mw": 0.1}
SETTINGS = """
sites = [{{ name = "madrid", latitude = 40.417, longitude = -3.704, weather = {year} }}]
programme.enabled = true
[markets.afrr]
approval = "auto"
up_eur_mw = 1.0
down_eur_mw = 1.0
up_eur_mwh = 70.0
down_eur_mwh = 45.0
rules = {{ minimum_mw = 0.1, step_mw = 0.1 }}
[markets.mfrr]
up_eur_mwh = 70.0
down_eur_mwh = 45.0
rules = {{ minimum_mw = 0.1, step_mw = 0.1 }}
"""


def timed_service(folder, fleet_file, year):
    """Seconds by run, the peak memory, and the MW-periods that stood."""
    command = [sys.executable, "-m", "benchmarks.service", tempfile.mkdtemp(dir=folder), fleet_file, year]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def timed_replay(fleet_file, days=2):
    """Seconds a day, with the half day before the first counted in."""
    first, year = local_instant(FIRST_DAY), synthetic_madrid()
    times_s = first.timestamp() + HOUR_S * np.arange(-365 * 24.0, 24 * days + 1)
    replay = Replay(
        read_fleet(fleet_file),
        "synthetic",
        DatedSeries(times_s, with_spells(year).sample(times_s), "synthetic", synthetic=True),
        example_prices(start for k in range(-8, days) for start in delivery_periods(FIRST_DAY + k * DAY)),
        example_use(first - YEAR, first + days * DAY),
        Settings(programme={"enabled": True}, markets={"afrr": {"rules": STEPS}, "mfrr": {"enabled": False}}),
        FIRST_DAY,
        FIRST_DAY + (days - 1) * DAY,
    )
    with tempfile.TemporaryDirectory() as folder:
        return seconds(lambda: outcome_of(replay, replay.play(Path(folder)))) / days


def seconds(work):
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def main(root, fleet_file, year):
    """The capacity run for a day, and then the check and the mFRR run for its first hour, with all of it sold."""
    compile_kernel()
    compile_held_kernel()
    (root / SETTINGS_FILE).write_text(SETTINGS.format(year=json.dumps(str(year))))
    workspace, fleet = Workspace(root), read_fleet(fleet_file)
    capacity = daily_deadlines(workspace.markets, FIRST_DAY)[0]
    planning, night = workspace.settings.clock.run_time(capacity), capacity.first_period + 2 * PERIOD

    def take_snapshot(now):
        with workspace.database.writing() as session:
            observe(session, workspace, true_weather(workspace), now - YEAR, now)
            save_snapshot(session, replace(fleet, measured_at=now), "synthetic", now)

    with workspace.database.writing() as session:
        save_reserve_use(session, example_use(planning - YEAR, planning))
    take_snapshot(planning)
    recheck_standing(workspace, stopped_at(planning))
    found = {"daily": seconds(lambda: run_bidding(workspace, capacity, stopped_at(planning)))}
    submit(workspace, stopped_at(planning), EVERYTHING)
    with workspace.database.writing() as session:
        sold = session.exec(select_bids(statuses=(Status.SUBMITTED,))).all()
        for bid in sold:
            record_award(session, bid, bid.volume_mw, 3.0, capacity.at, "benchmark")
    submit(workspace, stopped_at(capacity.at), EVERYTHING)
    checks, runs = [], []
    for now in (night + k * PERIOD for k in range(3)):
        take_snapshot(now)
        checks.append(seconds(lambda at=now: recheck_standing(workspace, stopped_at(at))))
        [gate] = next_gates({"mfrr": workspace.rules["mfrr"]}, now + 10 * MINUTE)
        runs.append(
            seconds(lambda at=now, gate=gate: run_bidding(workspace, gate, stopped_at(at + 5 * MINUTE)))
        )
    # Unlike its resource usage, this does not start from the peak of its parent.
    peak_kb = next(
        int(line.split()[1]) for line in Path("/proc/self/status").read_text().splitlines() if "VmHWM" in line
    )
    found |= {"check": np.mean(checks), "intraday": np.mean(runs), "peak_gb": peak_kb * 1024 / 1e9}
    print(json.dumps(found | {"sold": sum(bid.volume_mw for bid in sold)}))


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
