"""Moves a simulated fleet, its weather and its market forward in time, a period at a time."""

from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np
from sqlmodel import Session

from vbflex.errors import InputError
from vbflex.fleet.snapshot import Fleet
from vbflex.flexibility.tracking import REBOUND_MIN
from vbflex.markets.calendar import DAY, delivery_periods, local_day
from vbflex.markets.prices.examples import example_prices
from vbflex.markets.terms import Status
from vbflex.pipeline.delivery.periods import close_period, simulate_period
from vbflex.pipeline.intake.sites import configured_weather, weather_file
from vbflex.pipeline.simulation.market import activate_bids, award_bids
from vbflex.pipeline.workspace.folder import Workspace
from vbflex.store.arrays import latest_snapshot, load_fleet, save_snapshot
from vbflex.store.bids import bids_starting
from vbflex.store.series import last_observation_time, load_prices, save_observations, save_prices
from vbflex.store.tables import Delivery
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


def advance_world(workspace: Workspace, now: datetime) -> list[Delivery]:
    """Simulate every finished period since the last snapshot. Each is one transaction, and ends in a snapshot."""
    truth, deliveries = true_weather(workspace), list[Delivery]()
    while True:
        with workspace.database.writing() as session:
            fleet, origin = _last_state(session, now)
            start = floor_time(origin, PERIOD)
            if start + PERIOD > now:
                _publish(session, workspace, truth, now)
                return deliveries
            award_bids(session, workspace, start)
            activate_bids(session, workspace, start)
            times_s = origin.timestamp() + 60.0 * np.arange(minutes_between(origin, start + PERIOD))
            outdoor_c = [temperatures_c(weather, times_s) for weather in truth]
            sites = zip(truth, workspace.settings.sites, strict=True)
            sun_w_m2 = [sun_at(weather, times_s, site.place) for weather, site in sites if fleet.has("house")]
            later = simulate_period(session, workspace, fleet, origin, start, outdoor_c, sun_w_m2)
            save_snapshot(session, replace(later, synthetic=True), SOURCE, start + PERIOD)
            deliveries += close_period(session, workspace, start, now)


def true_weather(workspace: Workspace) -> list[Weather]:
    """What each site's simulated devices live in. A smooth synthetic climate is given warm and cold spells."""
    settings = workspace.settings
    if settings.simulation.weather:
        return [weather_file(workspace, settings.simulation.weather)] * len(settings.sites)
    years = [configured_weather(workspace, site) for site in settings.sites]
    return [with_spells(year) for year in years]


def observe(
    session: Session, workspace: Workspace, truth: list[Weather], since: datetime, now: datetime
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


def _last_state(session: Session, now: datetime) -> tuple[Fleet, datetime]:
    """Where to go on from. A long stretch in which nothing was bid is skipped, and the state drawn afresh."""
    snapshot = latest_snapshot(session, now) or latest_snapshot(session)
    if snapshot is None:
        raise InputError("There is no fleet to simulate. Import one with `vbflex fleet import FILE`.")
    fleet, origin = load_fleet(session, snapshot), floor_time(snapshot.measured_at)
    busy = bids_starting(session, origin - REBOUND_MIN * MINUTE, now, (Status.SUBMITTED, Status.AWARDED))
    if origin <= now and (busy or now - origin <= _LONGEST_IDLE_GAP):
        return fleet, origin
    return fleet.without_state(), floor_time(now - _WARM_UP, PERIOD)


def _publish(session: Session, workspace: Workspace, truth: list[Weather], now: datetime) -> None:
    """What the outside world has told us by now: awards, hourly observations, and prices up to tomorrow."""
    award_bids(session, workspace, now)
    observe(session, workspace, truth, now - DAY, now)
    for day in (local_day(now), local_day(now) + DAY):
        periods = delivery_periods(day)
        if not load_prices(session, ["afrr_capacity_up"], periods[-1], periods[-1] + PERIOD):
            save_prices(session, example_prices(periods))
