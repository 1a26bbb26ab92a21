"""Sets up a demonstration workspace, and chooses the steps of its day."""

import json
import shutil
from dataclasses import dataclass, replace
from datetime import date, datetime, time, timedelta
from itertools import count
from pathlib import Path

import numpy as np

from vbflex.errors import InputError
from vbflex.fleet.generate import generate_fleet
from vbflex.fleet.kinds import COOLING_MONTHS, is_cooling_season
from vbflex.fleet.reading import read_fleet
from vbflex.fleet.snapshot import Fleet
from vbflex.markets.calendar import DAY, daily_deadlines, local_instant
from vbflex.markets.reserve_use import example_use
from vbflex.pipeline.operations.timetable import Step, steps_between
from vbflex.pipeline.simulation.world import observe, true_weather
from vbflex.pipeline.workspace.folder import DATABASE_FILE, SETTINGS_FILE, Workspace
from vbflex.store.arrays import save_snapshot
from vbflex.store.programme import save_reserve_use
from vbflex.times import PERIOD, floor_time
from vbflex.weather.reading import read_weather
from vbflex.weather.series import temperatures_c

REPORT_FILE = "report.html"

_HOUR = timedelta(hours=1)
_HISTORY = timedelta(days=365)  # of observations, from which the forecast learns its error
_CALL_HISTORY = timedelta(days=90)
_TANKS, _HOUSES, _HOLD_OFF_MIN = 18_000, 1000, 15.0
_AFTERNOON = time(17)
_LONGEST_LEAD = 5 * PERIOD


@dataclass(frozen=True)
class Demo:
    workspace: Workspace
    first: datetime
    end: datetime
    steps: list[Step]
    set_aside: Path | None  # where an earlier demo's records went


def prepare_demo(root: Path, day: date, hours: int, weather: str, fleet_file: Path | None) -> Demo:
    """Inputs are checked before anything is written. `weather` is "synthetic", "pvgis" or a file."""
    fleet = read_fleet(fleet_file) if fleet_file else _demo_fleet(day)
    end = min(local_instant(day, _AFTERNOON) + hours * _HOUR, local_instant(day + DAY))
    first, weather_file = max(end - hours * _HOUR, local_instant(day)), None
    if weather not in ("synthetic", "pvgis"):
        weather_file = Path(weather)
        needed_s = np.arange(
            local_instant(day - 2 * DAY).timestamp(), local_instant(day + DAY).timestamp() + 1, 900
        )
        temperatures_c(read_weather(weather_file), needed_s)
        weather = f"weather/{weather_file.name}"
    set_aside = _set_aside(root)
    if weather_file and weather_file.resolve() != (root / weather).resolve():
        (root / weather).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(weather_file, root / weather)
    workspace = Workspace.create(root, "demo.toml", weather=json.dumps(weather, ensure_ascii=False)[1:-1])
    steps = _steps(workspace, day, first, end)
    truth = true_weather(workspace)
    with workspace.database.writing() as session:
        observe(session, workspace, truth, steps[0].at - _HISTORY, steps[0].at)
        save_reserve_use(session, example_use(steps[0].at - _CALL_HISTORY, steps[0].at))
        save_snapshot(
            session,
            _at_one_site(fleet, steps[0].at - _HOUR),
            fleet_file.name if fleet_file else "generated",
            steps[0].at,
        )
    return Demo(workspace, first, end, steps, set_aside)


def _demo_fleet(day: date) -> Fleet:
    """Spanish tanks that may be held off, and homes."""
    cooling = is_cooling_season(local_instant(day), COOLING_MONTHS)
    devices = generate_fleet(0, 0, 0, tanks=_TANKS, houses=_HOUSES, cooling=cooling).devices
    return Fleet.of(
        devices.assign(hold_off_min=_HOLD_OFF_MIN * (devices["kind"] == "water_heater")), synthetic=True
    )


def _steps(workspace: Workspace, day: date, first: datetime, end: datetime) -> list[Step]:
    """The day-ahead runs for the day, then all that concerns the chosen hours."""
    clock, daily = workspace.settings.clock, daily_deadlines(workspace.markets, day)
    opening = floor_time(
        min((clock.run_time(deadline) for deadline in daily), default=first - _LONGEST_LEAD), PERIOD
    )
    every = steps_between(workspace, opening, end + PERIOD)
    bidding = [
        s
        for s in every
        if s.kind == "bidding"
        and s.deadline
        and (s.deadline in daily or (not s.deadline.daily and first <= s.deadline.first_period < end))
    ]
    due = {step.deadline.at for step in bidding if step.deadline}
    return [
        step
        for step in every
        if step in bidding
        or (step.kind == "submit" and step.deadline and step.deadline.at in due)
        or (step.kind == "delivery" and (step.at == opening or first - _LONGEST_LEAD <= step.at <= end))
    ]


def _at_one_site(fleet: Fleet, measured_at: datetime) -> Fleet:
    return replace(
        Fleet.of(fleet.devices.drop(columns="site")), measured_at=measured_at, synthetic=fleet.synthetic
    )


def _set_aside(root: Path) -> Path | None:
    """Move an earlier demo's records into a subfolder. A workspace that is not a demo is never touched."""
    if not (root / SETTINGS_FILE).exists():
        return None
    earlier = Workspace(root)
    if not earlier.settings.simulation.enabled or earlier.settings.database_url:
        raise InputError(f"{root} is a real workspace. Give the demo a folder of its own with --workspace.")
    with earlier.exclusive("serving", wait_s=0):
        target = next(folder for n in count(1) if not (folder := root / f"earlier-{n}").exists())
        target.mkdir()
        for path in (
            *root.glob(f"{DATABASE_FILE}*"),
            root / "outbox",
            root / REPORT_FILE,
            root / SETTINGS_FILE,
        ):
            if path.exists():
                path.rename(target / path.name)
    return target
