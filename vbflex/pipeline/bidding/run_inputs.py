"""Puts a snapshot, the weather and the standing obligations together for one decision."""

import zlib
from collections.abc import Sequence
from datetime import datetime

from sqlmodel import Session

from vbflex.fleet.kinds import is_cooling_season
from vbflex.fleet.model import assumptions_for
from vbflex.fleet.snapshot import Fleet
from vbflex.flexibility.obligations import Obligation
from vbflex.flexibility.outlook import forecast_sites, forecast_suns
from vbflex.flexibility.sizing import assumptions_behind
from vbflex.pipeline.bidding.stored_inputs import METHOD, RunInputs, StoredForecast, StoredSun
from vbflex.pipeline.book.commitments import held_baselines_kw
from vbflex.pipeline.intake.sites import WorkspaceWeather
from vbflex.pipeline.workspace.folder import Workspace
from vbflex.store.arrays import latest_snapshot
from vbflex.store.tables import Snapshot
from vbflex.times import MINUTE, PERIOD, floor_time, local_text, minutes_between


def fresh_snapshot(session: Session, workspace: Workspace, now: datetime) -> Snapshot | str:
    """The newest snapshot, or else the reason why none can be used."""
    snapshot = latest_snapshot(session, now + MINUTE)  # a device's clock may run a little fast
    if snapshot is None:
        return f"There is no fleet snapshot from before {local_text(now)}. Import one with `vbflex fleet import FILE`."
    limit_min = workspace.settings.fleet.max_age_min
    if now - snapshot.measured_at > limit_min * MINUTE:
        return (
            f"The newest fleet snapshot, of {local_text(snapshot.measured_at)}, is "
            f"{minutes_between(snapshot.measured_at, now):,} minutes old, and the limit is {limit_min}."
        )
    return snapshot


def gather_inputs(
    session: Session,
    workspace: Workspace,
    snapshot: Snapshot,
    fleet: Fleet,
    weather: WorkspaceWeather,
    now: datetime,
    *,
    name: str,
    candidates: Sequence[Obligation],
    standing: Sequence[Obligation],
) -> RunInputs:
    """The first candidate, or else the first obligation, sets the season. `name` picks the random numbers.

    Obligations of the other season are left out: one simulation cannot both heat and cool with a heat pump.
    """
    settings, origin, first = (
        workspace.settings,
        floor_time(snapshot.measured_at),
        (candidates or standing)[0].start,
    )
    cooling = is_cooling_season(first, settings.fleet.cooling_months)
    standing = [o for o in standing if is_cooling_season(o.start, settings.fleet.cooling_months) == cooling]
    end = floor_time(max(o.end for o in (*candidates, *standing)) - MINUTE, PERIOD) + PERIOD
    assumptions = assumptions_for(fleet, settings.prediction.assumptions)
    assumptions = assumptions_behind(assumptions, snapshot.devices, candidates, standing)
    seed = (settings.seed, zlib.crc32(name.encode()))
    forecasts = forecast_sites(
        weather.sites, assumptions, snapshot.devices, known_at=now, origin=origin, end=end, seed=seed
    )
    sunlit = weather.sites if fleet.has("house") else []
    suns = forecast_suns(sunlit, assumptions, known_at=now, origin=origin, end=end, seed=seed)
    return RunInputs(
        origin=origin,
        first_period=first,
        indoor_c=settings.fleet.indoor_c,
        cooling_season=cooling,
        sites=settings.site_names,
        forecasts=[StoredForecast.of(forecast) for forecast in forecasts],
        assumptions=assumptions,
        seed=seed,
        fixed_baselines_kw=held_baselines_kw(session, origin, closed_by=now),
        standing=standing,
        suns=[StoredSun.of(sun) for sun in suns],
        method=METHOD,
    )
