"""Puts a snapshot, the weather and the standing obligations together for one decision."""

import zlib
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime

from sqlmodel import Session

from vbflex.engine.assumptions import Assumptions
from vbflex.engine.confidence import trials_and_failures
from vbflex.fleet.kinds import is_cooling_season
from vbflex.fleet.model import assumptions_for
from vbflex.fleet.snapshot import Fleet
from vbflex.flexibility.held.planning import assumptions_for_a_day
from vbflex.flexibility.held.signals import HOUR, drawn_blocks
from vbflex.flexibility.obligations import Obligation
from vbflex.flexibility.outlook import HISTORY_STREAM, forecast_sites, forecast_suns
from vbflex.flexibility.sizing import assumptions_behind
from vbflex.markets.calendar import first_open_period
from vbflex.pipeline.bidding.stored_inputs import METHOD, RunInputs, StoredForecast, StoredHolding, StoredSun
from vbflex.pipeline.book.commitments import held_baselines_kw
from vbflex.pipeline.intake.sites import WorkspaceWeather
from vbflex.pipeline.workspace.folder import Workspace
from vbflex.store.arrays import latest_snapshot
from vbflex.store.programme import load_reserve_use, programme_kw
from vbflex.store.tables import Snapshot
from vbflex.times import MINUTE, PERIOD, floor_time, local_text, minutes_between


def fresh_snapshot(session: Session, workspace: Workspace, now: datetime) -> Snapshot | str:
    """The newest snapshot, or else the reason why none can be used."""
    snapshot = latest_snapshot(session, now + MINUTE)  # a device's clock may run a little fast
    if snapshot is None:
        remedy = "Import one with `vbflex fleet import FILE`."
        if workspace.settings.dispatch.broker:
            remedy = "The dispatcher stores one when it has heard the devices."
        return f"There is no fleet snapshot from before {local_text(now)}. {remedy}"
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
    settings, first = workspace.settings, (candidates or standing)[0].start
    cooling = is_cooling_season(first, settings.fleet.cooling_months)
    standing = [o for o in standing if is_cooling_season(o.start, settings.fleet.cooling_months) == cooling]
    end = floor_time(max(o.end for o in (*candidates, *standing)) - MINUTE, PERIOD) + PERIOD
    assumptions = assumptions_for(fleet, settings.prediction.assumptions)
    if snapshot.silent_share:
        silent_share = 1 - (1 - assumptions.silent_share) * (1 - snapshot.silent_share)
        assumptions = replace(assumptions, silent_share=round(silent_share, 4))
    if not settings.programme.enabled:
        assumptions = assumptions_behind(assumptions, snapshot.devices, candidates, standing)
    elif len({candidate.start for candidate in candidates}) > 1:
        assumptions = assumptions_for_a_day(assumptions)
    inputs = forecast_inputs(workspace, snapshot, fleet, weather, now, name, first, end, assumptions)
    inputs.standing = standing
    if settings.programme.enabled:
        inputs.fixed_baselines_kw = programme_kw(session, inputs.origin - PERIOD, end)
        inputs.holding = _holding(session, workspace, inputs, now, end)
    else:
        inputs.fixed_baselines_kw = held_baselines_kw(session, inputs.origin, closed_by=now)
    return inputs


def forecast_inputs(
    workspace: Workspace,
    snapshot: Snapshot,
    fleet: Fleet,
    weather: WorkspaceWeather,
    now: datetime,
    name: str,
    first: datetime,
    end: datetime,
    assumptions: Assumptions | None = None,
) -> RunInputs:
    """The fleet and its weather until `end`, in the season of the period at `first`, with nothing asked of it."""
    settings, origin = workspace.settings, floor_time(snapshot.measured_at)
    assumptions = assumptions or settings.prediction.assumptions
    seed = (settings.seed, zlib.crc32(name.encode()))
    forecasts = forecast_sites(
        weather.sites, assumptions, fleet, known_at=now, origin=origin, end=end, seed=seed
    )
    sunlit = weather.sites if fleet.has("house") else []
    suns = forecast_suns(sunlit, assumptions, known_at=now, origin=origin, end=end, seed=seed)
    return RunInputs(
        origin=origin,
        first_period=first,
        indoor_c=settings.fleet.indoor_c,
        cooling_season=is_cooling_season(first, settings.fleet.cooling_months),
        sites=settings.site_names,
        forecasts=[StoredForecast.of(forecast) for forecast in forecasts],
        assumptions=assumptions,
        seed=seed,
        fixed_baselines_kw={},
        standing=[],
        suns=[StoredSun.of(sun) for sun in suns],
        method=METHOD,
    )


def _holding(
    session: Session, workspace: Workspace, inputs: RunInputs, now: datetime, end: datetime
) -> StoredHolding:
    policy, hour = workspace.settings.policy(), floor_time(inputs.origin, HOUR)
    # This snapshot has had its say on the first period that it could change.
    nominated = floor_time(inputs.origin, PERIOD) + (policy.lag_periods + 1) * PERIOD
    open_from = max(nominated, first_open_period(workspace.settings.programme_rules(), now))
    history, hours = load_reserve_use(session, now), -((hour - end) // HOUR)
    trials, _ = trials_and_failures(inputs.assumptions)
    used = drawn_blocks(history, hour, hours, trials, (*inputs.seed, HISTORY_STREAM)) if history else None
    flat = [] if used is None else used.ravel().tolist()
    return StoredHolding(policy=policy, open_from=open_from, reserve_used=flat, hours=hours)
