"""The position as sizing needs it: what the fleet may be asked to do, and against which baselines."""

from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

from sqlmodel import Session, col, select

from vbflex.flexibility.obligations import Call, Obligation
from vbflex.markets.rules import MarketRules
from vbflex.markets.terms import Product, Status
from vbflex.pipeline.book.backing import backing_key, sold_mw
from vbflex.pipeline.book.position import BookEntry, load_entries
from vbflex.store.arrays import latest_snapshot
from vbflex.store.bids import ANSWERED, SENT, UNSENT, activations_of, select_bids
from vbflex.store.programme import nominations_between, programme_kw
from vbflex.store.tables import Activation, Bid, BiddingRun, Snapshot
from vbflex.times import PERIOD, minutes_between

_AHEAD = timedelta(days=3)


class Commitment(NamedTuple):
    entry: BookEntry
    obligation: Obligation

    @property
    def binds(self) -> bool:
        return bool(self.obligation.volume_kw or self.obligation.unconfirmed_kw)


def commitments(
    session: Session,
    markets: Mapping[str, MarketRules],
    origin: datetime,
    now: datetime,
    until: datetime | None = None,
) -> list[Commitment]:
    """Each bid that has ever offered power for a time after `origin`, with the most that it could now ask."""
    entries = load_entries(
        session, col(Bid.start) > origin - 2 * PERIOD, *([col(Bid.start) < until] if until else [])
    )
    # Once capacity has an energy bid, that bid alone says how much of it can be activated.
    offered = [
        entry
        for entry in entries.values()
        if any(bid.volume_mw for bid in entry.revisions)
        and (entry.latest.product is Product.ENERGY or backing_key(entry.latest) not in entries)
    ]
    activations = activations_of(session, [bid for entry in offered if (bid := entry.answered)])
    found = [Commitment(entry, _obligation(entry, markets, activations, now)) for entry in offered]
    # An activation that is over still rules out the bids that are linked to it.
    return [one for one in found if one.obligation.end > origin or one.obligation.calls]


def last_offered(entry: BookEntry) -> Bid:
    """The latest revision with a volume. One that is below the minimum has no terms that anyone chose."""
    return next(bid for bid in reversed(entry.revisions) if bid.volume_mw)


def call_of(activation: Activation) -> Call:
    levels = activation.levels or [1.0] * minutes_between(activation.start, activation.end)
    return Call(activation.start, tuple(1000 * activation.volume_mw * level for level in levels))


def held_baselines_kw(
    session: Session, first: datetime, last: datetime | None = None, closed_by: datetime | None = None
) -> dict[datetime, float]:
    """By period from `first` on, the baseline that a delivery would be measured against, given the bids that stand.

    The earliest gate decides, and within it the newest computation. With `closed_by`, only the bids that can no longer
    change count, so that these baselines are fixed. A programme outweighs them all, even if no more are being made.
    """
    # With the gate in the query, SQLite would choose its index and read every bid ever sent.
    query = select_bids(statuses=SENT).where(Bid.start > first - 2 * PERIOD)
    sent = [
        bid
        for bid in session.exec(query.where(Bid.start <= last) if last else query)
        if closed_by is None or bid.gate <= closed_by or bid.status in ANSWERED
    ]
    sent.sort(key=lambda bid: (-bid.gate.timestamp(), bid.created_at, bid.id))
    running_on = {
        bid.start + PERIOD: float(kw)
        for bid in sent
        if (kw := bid.explanation.get("next_baseline_kw")) is not None
    }
    nominated_kw = programme_kw(session, first - PERIOD, (last or first + _AHEAD) + PERIOD)
    return running_on | {bid.start: bid.baseline_kw for bid in sent} | nominated_kw


def period_baseline_kw(session: Session, start: datetime) -> float | None:
    """The baseline that a past period is measured against, if any bid or bidding run gave it one."""
    if (held_kw := held_baselines_kw(session, start, start).get(start)) is not None:
        return held_kw
    return session.exec(
        select(Bid.baseline_kw).where(Bid.start == start).order_by(col(Bid.created_at).desc(), col(Bid.id))
    ).first()


def baseline_snapshot(session: Session, start: datetime) -> Snapshot | None:
    """The one whose available devices a period's baseline is of. Only their meters can be set against it."""
    if revisions := nominations_between(session, start, start + PERIOD).get(start):
        return latest_snapshot(session, max(revisions[-1].gate, revisions[-1].measured_at))
    sent = session.exec(select_bids(statuses=SENT).where(col(Bid.start).between(start - PERIOD, start))).all()
    for bid in sorted(sent, key=lambda bid: (bid.start != start, bid.gate, -bid.created_at.timestamp())):
        if (bid.start == start or bid.direct) and (
            name := session.get_one(BiddingRun, bid.run_id).snapshot_id
        ):
            return session.get_one(Snapshot, name)
    return latest_snapshot(session, start - 2 * PERIOD) or latest_snapshot(session, start)


def _obligation(
    entry: BookEntry,
    markets: Mapping[str, MarketRules],
    activations: Mapping[str, Sequence[Activation]],
    now: datetime,
) -> Obligation:
    """Until its gate, a bid that was rejected or refused keeps its power, because an operator can still revive it."""
    latest, held = entry.latest, entry.held()
    live = [held] if held and (held.status is not Status.NOT_AWARDED or held.direct) else []
    if entry.is_open(now) and latest.status in (*UNSENT, Status.REFUSED):
        live.append(latest)
    unconfirmed = [bid for bid in entry.may_be_held(now) if bid is not held]
    sold = held is not None and held.product is Product.CAPACITY and held.status is Status.AWARDED
    terms = live or [last_offered(entry)]
    return Obligation(
        key=latest.key,
        market=latest.market,
        start=latest.start,
        direction=latest.direction,
        volume_kw=round(
            1000 * max((sold_mw(bid) if sold else bid.volume_mw for bid in live), default=0.0), 3
        ),
        direct=any(bid.direct for bid in terms),
        links=tuple(sorted(set.intersection(*(set(bid.links) for bid in terms)))),
        calls=_calls(held, activations.get(held.id, ())) if held else (),
        both_ways=latest.market in markets and markets[latest.market].both_ways,
        unconfirmed_kw=round(1000 * max((bid.volume_mw for bid in unconfirmed), default=0.0), 3),
    )


def _calls(bid: Bid, activations: Sequence[Activation]) -> tuple[Call, ...]:
    """After the last known activation, the rest of the period may still be called in full."""
    calls = [call_of(activation) for activation in activations]
    if activations and (left_min := minutes_between(activations[-1].end, bid.start + PERIOD)) > 0:
        calls.append(Call(activations[-1].end, (1000 * bid.volume_mw,) * left_min))
    return tuple(calls)
