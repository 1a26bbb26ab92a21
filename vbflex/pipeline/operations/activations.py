"""The activations that are running now, and how the fleet has answered them so far."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from datetime import datetime
from functools import lru_cache
from typing import Any, Literal

import numpy as np
from sqlmodel import Session

from vbflex.errors import VbflexError
from vbflex.flexibility.obligations import called_kw
from vbflex.markets.terms import Direction
from vbflex.pipeline.book.commitments import call_of, period_baseline_kw
from vbflex.pipeline.book.response import MeteredMinute, metered_minutes
from vbflex.pipeline.delivery.summary import Share
from vbflex.pipeline.operations.dispatching import dispatcher_status
from vbflex.pipeline.simulation.world import running_period
from vbflex.pipeline.workspace.folder import Workspace
from vbflex.store.arrays import latest_snapshot
from vbflex.store.bids import activations_between, activations_of
from vbflex.store.deliveries import stored_minutes
from vbflex.store.meters import meter_minutes
from vbflex.store.tables import Activation, Bid, Minute
from vbflex.times import MINUTE, PERIOD, floor_time, minutes_between

Calls = Sequence[tuple[Activation, Bid]]


@dataclass(frozen=True)
class LiveActivation:
    """These field names are public. Powers and energies are positive in the bid's direction.

    The response is that of the last minute that is known. Both energies are of the minutes that are metered or
    simulated.
    """

    bid_id: str
    market: str
    direction: Direction
    start: datetime
    end: datetime
    seconds_left: int
    requested_kw: float
    basis: Literal["estimated", "metered", "simulated"] | None = None
    response_at: datetime | None = None
    requested_then_kw: float | None = None
    response_kw: float | None = None
    requested_kwh: float | None = None
    energy_kwh: float | None = None


def live_activations(session: Session, workspace: Workspace, now: datetime) -> list[LiveActivation]:
    minute, foreseen = floor_time(now), _foreseen(session, workspace, floor_time(now, PERIOD))
    recent = [*activations_between(session, minute - 2 * PERIOD, minute + MINUTE), *foreseen[0]]
    running = {bid.id: bid for call, bid in recent if call.volume_mw and call.start <= now < call.end}
    if not running:
        return []
    first = min(call.start for call, bid in recent if bid.id in running)
    metered = bool(meter_minutes(session, first, minute))
    rows: Sequence[Minute | MeteredMinute] = (
        metered_minutes(session, first, minute)
        if metered
        else [*stored_minutes(session, first, minute), *foreseen[1]]
    )
    errors_kw = {row.time: row.error_kw for row in rows if row.time < minute and row.error_kw is not None}
    latest_kw = _error_now_kw(session, workspace, recent, now)
    stored = activations_of(session, running.values())
    return [
        _so_far(
            bid,
            stored[bid.id] + [c for c, b in foreseen[0] if b.id == bid.id],
            recent,
            errors_kw,
            latest_kw,
            metered,
            now,
        )
        for bid in running.values()
    ]


def live_record(session: Session, workspace: Workspace, bid: Bid, now: datetime) -> dict[str, Any] | None:
    running = live_activations(session, workspace, now) if bid.start <= now < bid.start + 2 * PERIOD else ()
    return next((asdict(live) for live in running if live.bid_id == bid.id), None)


def _so_far(
    bid: Bid,
    own: Sequence[Activation],
    every: Calls,
    errors_kw: Mapping[datetime, float],
    latest_kw: float | None,
    metered: bool,
    now: datetime,
) -> LiveActivation:
    """A bid that shares its minutes takes its share of their error, as its delivery will."""
    first, end = own[0].start, now
    for call in own:  # a signal may come a minute at a time
        end = call.end if call.volume_mw and call.start <= end < call.end else end
    count = minutes_between(first, now) + 1
    share = Share.of(bid, own, every, first, count)
    own_kw = share.own_kw
    live = LiveActivation(
        bid.id,
        bid.market,
        bid.direction,
        first,
        end,
        int((end - now).total_seconds()),
        round(float(own_kw[-1]), 3),
    )
    known = [k for k in range(count) if own_kw[k] > 0 and first + k * MINUTE in errors_kw]
    if known:
        error_kw = np.array([errors_kw[first + k * MINUTE] for k in known])
        response_kw = own_kw[known] - share.take(known).missing_kw(error_kw)
        live = replace(
            live,
            basis="metered" if metered else "simulated",
            response_at=first + known[-1] * MINUTE,
            requested_then_kw=round(float(own_kw[known[-1]]), 3),
            response_kw=round(float(response_kw[-1]), 3),
            requested_kwh=round(float(own_kw[known].sum() / 60), 3),
            energy_kwh=round(float(response_kw.sum() / 60), 3),
        )
    if latest_kw is None:
        return live
    missing_kw = float(share.take([count - 1]).missing_kw(np.array([latest_kw]))[0])
    return replace(
        live,
        basis="estimated",
        response_at=floor_time(now),
        requested_then_kw=live.requested_kw,
        response_kw=round(live.requested_kw - missing_kw, 3),
    )


def _error_now_kw(session: Session, workspace: Workspace, calls: Calls, now: datetime) -> float | None:
    """By the dispatcher's last report. Its metered minutes come too late to act on."""
    if not workspace.settings.dispatch.broker:
        return None
    status, baseline_kw = (
        dispatcher_status(session, workspace, now),
        period_baseline_kw(session, floor_time(now, PERIOD)),
    )
    if not status.called or status.consumption_kw is None or baseline_kw is None:
        return None
    [request_kw] = called_kw([(bid.direction, call_of(call)) for call, bid in calls], floor_time(now), 1)
    # As in the metering, a silent device counts as consuming its share of the baseline.
    return float(baseline_kw * status.heard / status.devices + request_kw - status.consumption_kw)


def _foreseen(session: Session, workspace: Workspace, start: datetime) -> tuple[Calls, Sequence[Minute]]:
    """A simulated world stores a period only when it has ended."""
    snapshot = latest_snapshot(session) if workspace.settings.simulation.enabled else None
    return (
        _simulated(workspace, start, snapshot.id) if snapshot and snapshot.measured_at == start else ((), ())
    )


@lru_cache(maxsize=2)
def _simulated(workspace: Workspace, start: datetime, _snapshot_id: str) -> tuple[Calls, Sequence[Minute]]:
    try:
        with workspace.database.reading() as session:
            return running_period(session, workspace, start)
    except VbflexError:  # the run that ends the period will fail on it too, and alert
        return (), ()
