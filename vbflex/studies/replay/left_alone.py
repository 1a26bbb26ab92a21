"""The same fleet on its thermostats, buying its forecast at the programme's gate. Profit is measured against it."""

from dataclasses import dataclass
from datetime import datetime

import numpy as np

from vbflex.engine.devices import Floats
from vbflex.fleet.snapshot import Fleet
from vbflex.flexibility.held.nominating import nominations
from vbflex.flexibility.held.signals import HOUR
from vbflex.flexibility.outlook import SiteWeather
from vbflex.flexibility.prediction import Prediction
from vbflex.pipeline.intake.sites import configured_weather
from vbflex.pipeline.workspace.folder import Workspace
from vbflex.studies.real_weather import RealWeather
from vbflex.studies.replay.service import Replay
from vbflex.times import PERIOD, minutes_between


@dataclass(frozen=True, eq=False)
class LeftAlone:
    """The arrays are by minute, but for the forecast, which is by period."""

    forecast_kw: Floats
    consumed_kw: Floats
    switches: Floats
    excursion_c: Floats
    first: Fleet
    last: Fleet


def leave_alone(replay: Replay, workspace: Workspace) -> LeftAlone:
    """It forecasts once an hour, as the observations come, and so knows the same weather as the service."""
    settings, policy, (site,) = workspace.settings, workspace.settings.policy(), workspace.settings.sites
    assumed, months, indoor_c = (
        settings.prediction.assumptions,
        settings.fleet.cooling_months,
        settings.fleet.indoor_c,
    )
    real, year = (
        RealWeather(replay.observed, assumed, indoor_c, months, settings.seed),
        configured_weather(workspace, site),
    )
    fleet = first = replay.start_fleet
    forecast_kw, traces = dict[datetime, float](), []
    for hour in (replay.opening + k * HOUR for k in range((replay.end - replay.opening) // HOUR)):
        nearest = hour + policy.lag_periods * PERIOD
        if nearest + HOUR > replay.first and nearest < replay.end:
            known = SiteWeather(year, replay.observed.until(hour), site.place)
            outlook = Prediction(fleet, hour, known, indoor_c, assumed, (settings.seed,), months).outlook(
                nearest, nearest + HOUR - PERIOD
            )
            forecast_kw |= {
                at: one.forecast_kw
                for at, one in nominations(outlook, policy, {}, ()).items()
                if at >= nearest
            }
        first = fleet if hour <= replay.first else first
        fleet, trace = real.left_alone(fleet, hour, hour + HOUR, hour)
        traces.append([trace.consumed_kw, trace.switches, trace.excursion_c])
    consumed_kw, switches, excursion_c = np.hstack(traces)[:, minutes_between(replay.opening, replay.first) :]
    bought_kw = np.array([kw for at, kw in sorted(forecast_kw.items()) if replay.first <= at < replay.end])
    return LeftAlone(bought_kw, consumed_kw, switches, excursion_c, first, fleet)
