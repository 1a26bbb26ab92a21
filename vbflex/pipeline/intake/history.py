"""What a workspace's earlier snapshots say of the states that no sensor sees."""

from collections.abc import Sequence
from datetime import datetime, timedelta

import numpy as np
from sqlmodel import Session, col, select

from vbflex.engine.devices import Floats
from vbflex.fleet.estimation import estimated
from vbflex.fleet.kinds import is_cooling_season
from vbflex.fleet.log import Log
from vbflex.fleet.model import model_fleet
from vbflex.fleet.snapshot import Fleet
from vbflex.flexibility.outlook import SiteWeather
from vbflex.pipeline.intake.sites import is_fresh
from vbflex.pipeline.workspace.folder import Workspace
from vbflex.pipeline.workspace.settings import Site
from vbflex.store.arrays import load_states
from vbflex.store.series import load_observations
from vbflex.store.tables import Snapshot
from vbflex.times import PERIOD, PERIOD_MIN, floor_time
from vbflex.weather.climate import synthetic_madrid

_PERIODS = 12
_WEATHER_HISTORY = timedelta(days=16)


def with_history(session: Session, workspace: Workspace, fleet: Fleet, measured_at: datetime) -> Fleet:
    """The fleet with its estimates. They are stored with it, so that a bid never needs the earlier snapshots."""
    if fleet.of_model("rc").all() or not (earlier := recent_snapshots(session, measured_at, _PERIODS)):
        return fleet
    settings = workspace.settings
    cooling = is_cooling_season(measured_at, settings.fleet.cooling_months)
    model = model_fleet(fleet, settings.prediction.assumptions, cooling, settings.site_names)
    devices = fleet.devices.iloc[model.rows]
    states = [*load_states(session, earlier, devices["device_id"]), devices]
    log = Log.of_snapshots(
        np.array(
            [floor_time(at).timestamp() / 60 for at in (*(s.measured_at for s in earlier), measured_at)]
        ),
        np.array([state["temperature_c"] for state in states], np.float32),
        np.array([state["is_on"] for state in states], np.float32),
        model.devices.rated_power_kw,
        PERIOD_MIN,
        _PERIODS + 1,
    )
    sites = settings.sites if fleet.has("house") else ()
    return estimated(model, log, [weather_until(session, site, log.times_s, measured_at) for site in sites])


def recent_snapshots(session: Session, before: datetime, periods: int) -> Sequence[Snapshot]:
    """Oldest first, one for each of the quarter-hours that count back from `before`: the nearest to its start."""
    rows = session.exec(
        select(Snapshot)
        .where(col(Snapshot.measured_at).between(before - (periods + 0.5) * PERIOD, before - PERIOD / 2))
        .order_by(col(Snapshot.received_at), col(Snapshot.id))
    ).all()
    ages = [((before - row.measured_at) / PERIOD, row) for row in rows]
    nearest = {round(age): row for age, row in sorted(ages, key=lambda aged: -abs(aged[0] - round(aged[0])))}
    return [nearest[age] for age in sorted(nearest, reverse=True)]


def weather_until(session: Session, site: Site, times_s: Floats, now: datetime) -> tuple[Floats, Floats]:
    """From the observations, so that an import never waits for a web service. Any climate will do to carry the
    last one on for an hour."""
    observed = load_observations(session, site.name, now - _WEATHER_HISTORY, now)
    outdoor_c, sun_w_m2 = SiteWeather(synthetic_madrid(), observed, site.place).past(times_s)
    return outdoor_c if is_fresh(observed, times_s[-1]) else np.full(len(times_s), np.nan), sun_w_m2
