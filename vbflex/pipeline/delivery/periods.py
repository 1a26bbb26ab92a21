"""The delivery step: the controller is simulated through each finished period, and its tracking is stored."""

from collections.abc import Sequence
from datetime import datetime, timedelta

import numpy as np
from sqlmodel import Session, col, delete, select

from vbflex.engine.devices import Floats
from vbflex.fleet.kinds import is_cooling_season
from vbflex.fleet.model import model_fleet
from vbflex.fleet.snapshot import Fleet
from vbflex.flexibility.obligations import called_kw
from vbflex.flexibility.outlook import expected_power_kw, site_surroundings
from vbflex.flexibility.tracking import real_fleet, track
from vbflex.markets.terms import Product, Status
from vbflex.pipeline.book.commitments import call_of, period_baseline_kw
from vbflex.pipeline.book.ledger import REBOUND, settle_again, settle_period
from vbflex.pipeline.book.response import is_metered
from vbflex.pipeline.delivery.summary import summarise
from vbflex.pipeline.intake.sites import gather_weather
from vbflex.pipeline.workspace.alerts import keep_alerts, raise_alert
from vbflex.pipeline.workspace.folder import Workspace
from vbflex.store.arrays import latest_snapshot, load_fleet
from vbflex.store.bids import activations_between, activations_of
from vbflex.store.programme import programme_kw
from vbflex.store.tables import Activation, Bid, Delivery, LedgerEntry, Minute
from vbflex.times import MINUTE, PERIOD, PERIOD_MIN, floor_time, local_text, minutes_between
from vbflex.weather.forecast import minutes_s

_OLDEST_SNAPSHOT = timedelta(hours=24)


def simulate_period(
    session: Session,
    workspace: Workspace,
    fleet: Fleet,
    origin: datetime,
    start: datetime,
    outdoor_c: Sequence[Floats],
    sun_w_m2: Sequence[Floats] = (),
) -> Fleet:
    """Run a fleet from `origin` to the end of the period at `start`, store the period, and return the fleet."""
    end = start + PERIOD
    calls = activations_between(session, origin, end)
    minutes, later = trace_period(session, workspace, fleet, origin, start, calls, outdoor_c, sun_w_m2)
    session.exec(delete(Minute).where(col(Minute.time) >= start, col(Minute.time) < end))
    session.add_all(minutes)
    session.flush()
    return later


def trace_period(
    session: Session,
    workspace: Workspace,
    fleet: Fleet,
    origin: datetime,
    start: datetime,
    activations: Sequence[tuple[Activation, Bid]],
    outdoor_c: Sequence[Floats],
    sun_w_m2: Sequence[Floats],
) -> tuple[list[Minute], Fleet]:
    settings, end = workspace.settings, start + PERIOD
    assumptions = settings.prediction.assumptions
    around = site_surroundings(origin, settings.fleet.indoor_c, outdoor_c, sun_w_m2)
    model = model_fleet(
        fleet, assumptions, is_cooling_season(start, settings.fleet.cooling_months), settings.site_names
    )
    first = floor_time(origin, PERIOD)
    held_kw = programme_kw(session, first, end)
    periods = [first + k * PERIOD for k in range((end - first) // PERIOD)]
    levels_kw = [held_kw[at] if at in held_kw else period_baseline_kw(session, at) for at in periods]
    baseline_kw = np.zeros(around.minutes)
    if None in levels_kw:
        baseline_kw = expected_power_kw(model.devices, around, assumptions, (settings.seed,))
    for at, level_kw in zip(periods, levels_kw, strict=True):
        span = slice(max(minutes_between(origin, at), 0), minutes_between(origin, at) + PERIOD_MIN)
        baseline_kw[span] = round(baseline_kw[span].mean(), 3) if level_kw is None else level_kw
    calls = [(bid.direction, call_of(activation)) for activation, bid in activations]
    tracking = track(
        real_fleet(model.devices, around, assumptions, origin, settings.seed),
        baseline_kw,
        called_kw(calls, origin, len(baseline_kw)),
        settings.policy().hold if settings.programme.enabled and start in held_kw else None,
        minutes_between(first, origin),
    )
    trace, deviation_kw, error_kw = tracking.trace, tracking.deviation_kw, tracking.error_kw
    managed = ~np.isnan(tracking.request_kw)
    minutes = [
        Minute(
            time=origin + k * MINUTE,
            baseline_kw=float(baseline_kw[k]),
            request_kw=_kw(tracking.request_kw[k]) if managed[k] else None,
            error_kw=_kw(error_kw[k]) if managed[k] else None,
            uncontrolled_kw=_kw(trace.uncontrolled_kw[k] - baseline_kw[k]),
            upper_limit_kw=_kw(trace.upper_kw[k] - baseline_kw[k]),
            lower_limit_kw=_kw(trace.lower_kw[k] - baseline_kw[k]),
            deviation_kw=_kw(deviation_kw[k]),
            switches=int(trace.switches[k]),
            comfort_excursion_c=round(float(trace.excursion_c[k]), 3),
        )
        for k in range(max(minutes_between(origin, start), 0), len(baseline_kw))
    ]
    return minutes, model.later(trace.end, end)


def close_period(session: Session, workspace: Workspace, start: datetime, now: datetime) -> list[Delivery]:
    """Summarise the activations that ended with the period, or that its readings bear on, and settle it."""
    ended = {bid.id: bid for activation, bid in activations_between(session, start, start + PERIOD)}
    metered = is_metered(session, start, start + PERIOD)
    deliveries = [
        session.merge(delivery)
        for bid_id, activations in activations_of(session, ended.values()).items()
        if activations[-1].end <= (max(now, start + PERIOD) if metered else start + PERIOD)
        and (delivery := summarise(session, ended[bid_id], activations))
    ]
    session.flush()
    # The entries of an activation and of its rebound stay provisional until that rebound is in.
    earlier = start - REBOUND
    free = (
        []
        if programme_kw(session, earlier, earlier + PERIOD)
        else activations_between(session, earlier, earlier + PERIOD)
    )
    over = [activation.start for activation, _ in free if activation.end <= earlier + PERIOD]
    first = floor_time(min([start, *over, *(delivery.start for delivery in deliveries)]), PERIOD)
    reason = "meter readings came" if metered else "the delivery was simulated again"
    if first < start:
        settle_again(session, workspace, first, start - PERIOD, now, reason)
    settle_period(session, workspace, start, now, reason)
    failed = {done.bid_id: _failure(done) for done in deliveries if not done.delivered}
    if deliveries:
        keep_alerts(session, "failed_delivery", failed, now)
    return deliveries


def _failure(done: Delivery) -> str:
    if done.gap_min:
        return f"Bid {done.bid_id} may not have been delivered: {done.gap_min} of its minutes have no meter readings."
    if done.metered:
        return (
            f"Bid {done.bid_id} was not delivered: the meters show {done.energy_kwh:,.1f} kWh "
            f"of the {done.requested_kwh:,.1f} kWh called."
        )
    return f"Bid {done.bid_id} was not delivered: the error reached {done.max_abs_error_kw:,.0f} kW."


def deliver_measured(workspace: Workspace, now: datetime) -> list[Delivery]:
    """For a real fleet: simulate each period with a programme, a call or a rebound, from the snapshot before it."""
    with workspace.database.reading() as session:
        periods = _open_periods(
            session, now - timedelta(days=workspace.settings.retention.snapshot_days), now
        )
    weather = gather_weather(workspace, now).sites if any(periods.values()) else []
    deliveries = []
    for start, needs_trace in sorted(periods.items()):
        with workspace.database.writing() as session:
            snapshot = latest_snapshot(session, start) if needs_trace else None
            if snapshot and start - snapshot.measured_at <= _OLDEST_SNAPSHOT:
                fleet, origin = load_fleet(session, snapshot), floor_time(snapshot.measured_at)
                times_s = minutes_s(origin, minutes_between(origin, start + PERIOD))
                outdoor_c = [site.outdoor_c(times_s, known_at=start + 5 * PERIOD) for site in weather]
                suns = [site.sun_w_m2(times_s, start + 5 * PERIOD) for site in weather if fleet.has("house")]
                simulate_period(session, workspace, fleet, origin, start, outdoor_c, suns)
            elif needs_trace and activations_between(session, start - REBOUND, start + PERIOD):
                message = f"The period at {local_text(start)} has no recent snapshot to be simulated from."
                raise_alert(session, "stale_snapshot", message, now, subject="delivery")
            deliveries += close_period(session, workspace, start, now)
    return deliveries


def _open_periods(session: Session, since: datetime, now: datetime) -> dict[datetime, bool]:
    """Finished periods that lack a delivery, a rebound or a capacity payment, and whether each needs simulating."""
    unpaid = (
        select(Bid.start)
        .outerjoin(LedgerEntry, col(LedgerEntry.bid_id) == Bid.id)
        .where(
            Bid.status == Status.AWARDED,
            Bid.product == Product.CAPACITY,
            col(Bid.start).between(since, now - PERIOD),
            col(LedgerEntry.id).is_(None),
        )
    )
    periods = dict.fromkeys(session.exec(unpaid), False)
    traced = set(session.exec(select(Minute.time).where(Minute.time >= since)))
    periods |= {
        start: True
        for start in programme_kw(session, max(since, now - _OLDEST_SNAPSHOT), now - PERIOD + MINUTE)
        if start + PERIOD <= now and start not in traced
    }
    summarised = {
        row.bid_id: row for row in session.exec(select(Delivery).where(Delivery.start >= since - 2 * PERIOD))
    }
    activations = activations_of(session, [bid for _, bid in activations_between(session, since, now)])
    for bid_id, calls in activations.items():
        requested_kwh = sum(sum(call_of(activation).power_kw) for activation in calls) / 60
        done = bid_id in summarised and abs(summarised[bid_id].requested_kwh - requested_kwh) < 0.001
        period = floor_time(calls[0].start, PERIOD)
        while period < calls[-1].end + REBOUND and period + PERIOD <= now:
            if period >= since and not (done and period in traced):
                periods[period] = True
            period += PERIOD
    return periods


def _kw(value: float) -> float:
    """To the watt, which is what the controller works in."""
    return round(float(value), 3)
