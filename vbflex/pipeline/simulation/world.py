"""Moves a simulated fleet, its weather and its market forward in time, a period at a time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

import numpy as np
from sqlmodel import Session

from vbflex.engine.devices import Floats
from vbflex.errors import InputError
from vbflex.fleet.snapshot import Fleet
from vbflex.flexibility.tracking import REBOUND_MIN
from vbflex.markets.calendar import DAY
from vbflex.markets.terms import Status
from vbflex.pipeline.bidding.programme import make_up_programme
from vbflex.pipeline.delivery.periods import close_period, simulate_period, trace_period
from vbflex.pipeline.intake.sites import configured_weather, weather_file
from vbflex.pipeline.simulation.market import Market, SeededMarket, drawn_calls
from vbflex.pipeline.workspace.folder import Workspace
from vbflex.store.arrays import latest_snapshot, load_fleet, save_snapshot
from vbflex.store.bids import activations_between, bids_starting
from vbflex.store.series import last_observation_time, save_observations
from vbflex.store.tables import Activation, Bid, Delivery, Minute, Snapshot
from vbflex.times import MINUTE, PERIOD, floor_time, minutes_between
from vbflex.weather.climate import with_spells
from vbflex.weather.series import (
    HOUR_S,
    DatedSeries,
    Weather,
    temperatures_c,
)
from vbflex.weather.sun import sun_at

SOURCE = "simulated"

_HOUR = timedelta(hours=1)
_LONGEST_IDLE_GAP = timedelta(hours=12)
_WARM_UP = timedelta(hours=1)


@dataclass(frozen=True, eq=False)
class World:
    weather: list[Weather]  # by site, what the devices live in
    market: Market
    stations: list[DatedSeries] | None = (
        None  # what was really read there, if the weather is drawn through readings
    )

    def readings(self, now: datetime) -> Sequence[Weather]:
        return [station.until(now) for station in self.stations] if self.stations else self.weather


def advance_world(workspace: Workspace, now: datetime, world: World | None = None) -> list[Delivery]:
    """Simulate every finished period since the last snapshot. Each is one transaction, and ends in a snapshot."""
    world, deliveries = world or World(true_weather(workspace), SeededMarket(workspace)), list[Delivery]()
    lived: dict[str, Fleet] = {}  # the snapshot that was saved last, which need not be read back
    while True:
        with workspace.database.writing() as session:
            snapshot, fleet, origin = _last_state(session, now, lived)
            start = floor_time(origin, PERIOD)
            end, is_last = start + PERIOD, start + 2 * PERIOD > now
            if end <= now:
                world.market.award(session, start)
                world.market.activate(session, start)
                fleet = _lived(session, workspace, world, fleet, origin)
                lived = {save_snapshot(session, fleet, SOURCE, end, snapshot).id: fleet}
            if is_last or workspace.settings.programme.enabled:
                known_at = now if is_last else end
                observe(session, workspace, world.readings(known_at), known_at - DAY, known_at)
                world.market.publish(session, known_at)
            if end <= now:
                deliveries += close_period(session, workspace, start, now)
            if is_last:
                world.market.award(session, now)
                return deliveries
        if end == floor_time(end, _HOUR) or now - end <= _HOUR:  # a revision covers an hour
            make_up_programme(workspace, end, now)


def running_period(
    session: Session, workspace: Workspace, start: datetime
) -> tuple[list[tuple[Activation, Bid]], list[Minute]]:
    """The calls and the minutes that will be stored when the period ends. Storing them now would let bids see ahead."""
    snapshot = latest_snapshot(session, start)
    if (
        snapshot is None
        or snapshot.measured_at != start
        or not (drawn := list(drawn_calls(session, workspace, start)))
    ):
        return [], []
    fleet, calls = (
        load_fleet(session, snapshot),
        [*activations_between(session, start, start + PERIOD), *drawn],
    )
    weather = _weather(workspace, true_weather(workspace), fleet, start)
    return drawn, trace_period(session, workspace, fleet, start, start, calls, *weather)[0]


def _lived(session: Session, workspace: Workspace, world: World, fleet: Fleet, origin: datetime) -> Fleet:
    """The fleet at the end of the period."""
    weather = _weather(workspace, world.weather, fleet, origin)
    return replace(
        simulate_period(session, workspace, fleet, origin, floor_time(origin, PERIOD), *weather),
        synthetic=True,
    )


def _weather(
    workspace: Workspace, truth: Sequence[Weather], fleet: Fleet, origin: datetime
) -> tuple[list[Floats], list[Floats]]:
    """Each site's temperature and sun, by minute to the end of the period."""
    minutes = minutes_between(origin, floor_time(origin, PERIOD) + PERIOD)
    times_s, sites = (
        origin.timestamp() + 60.0 * np.arange(minutes),
        zip(truth, workspace.settings.sites, strict=True),
    )
    return (
        [temperatures_c(weather, times_s) for weather in truth],
        [sun_at(weather, times_s, site.place) for weather, site in sites if fleet.has("house")],
    )


def true_weather(workspace: Workspace) -> list[Weather]:
    """What each site's simulated devices live in. A smooth synthetic climate is given warm and cold spells."""
    settings = workspace.settings
    if settings.simulation.weather:
        return [weather_file(workspace, settings.simulation.weather)] * len(settings.sites)
    years = [configured_weather(workspace, site) for site in settings.sites]
    return [with_spells(year) for year in years]


def observe(
    session: Session, workspace: Workspace, truth: Sequence[Weather], since: datetime, now: datetime
) -> None:
    """Store the hourly readings that simulated stations have taken since their last, or since `since`."""
    for site, weather in zip(workspace.settings.site_names, truth, strict=True):
        first = max(last_observation_time(session, site, now) or since, since)
        times_s = np.arange(floor_time(first + _HOUR, _HOUR).timestamp(), now.timestamp() + 1, HOUR_S)
        readings_c = weather.sample(times_s).round(2)
        known = ~np.isnan(readings_c)
        ghi_w_m2 = weather.sample_ghi(times_s[known]).round(1)
        readings = DatedSeries(times_s[known], readings_c[known], SOURCE, synthetic=True, ghi_w_m2=ghi_w_m2)
        save_observations(session, site, readings)


def _last_state(
    session: Session, now: datetime, known: Mapping[str, Fleet]
) -> tuple[Snapshot, Fleet, datetime]:
    """Where to go on from. A long stretch in which nothing was bid is skipped, and the state drawn afresh."""
    snapshot = latest_snapshot(session, now) or latest_snapshot(session)
    if snapshot is None:
        raise InputError("There is no fleet to simulate. Import one with `vbflex fleet import FILE`.")
    fleet = known[snapshot.id] if snapshot.id in known else load_fleet(session, snapshot)
    origin = floor_time(snapshot.measured_at)
    busy = bids_starting(session, origin - REBOUND_MIN * MINUTE, now, (Status.SUBMITTED, Status.AWARDED))
    if origin <= now and (busy or now - origin <= _LONGEST_IDLE_GAP):
        return snapshot, fleet, origin
    return snapshot, fleet.without_state(), floor_time(now - _WARM_UP, PERIOD)
