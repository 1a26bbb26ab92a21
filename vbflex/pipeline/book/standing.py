"""What the stored bids oblige the fleet to do, and the baselines that they fix."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime

from sqlmodel import Session, col, select

from vbflex.flexibility.obligations import Call, Obligation
from vbflex.markets.rules import MarketRules
from vbflex.markets.terms import Direction, Product, Status, bid_key
from vbflex.store.bids import SENT, UNSENT, activations_of, bids_starting, select_bids
from vbflex.store.tables import Activation, Bid
from vbflex.times import PERIOD, minutes_between

_REVIVABLE = (*UNSENT, Status.REFUSED)


def standing_bids(
    session: Session, markets: Mapping[str, MarketRules], origin: datetime, now: datetime
) -> list[Bid]:
    """The bids that could be activated after `origin`. Until its gate, so could one that was turned down."""
    first = origin - 2 * PERIOD
    bids = session.exec(select_bids(statuses=(*_REVIVABLE, *SENT)).where(Bid.start > first)).all()
    # Once capacity has had an energy bid, that bid alone says how much of it can be activated.
    backed = [name for name, rules in markets.items() if rules.backs_capacity(Product.ENERGY)]
    answered = (*SENT, Status.WITHDRAWN, Status.BELOW_MINIMUM)
    backing = set(
        session.exec(
            select(Bid.key).where(
                Bid.start > first, col(Bid.market).in_(backed), col(Bid.status).in_(answered)
            )
        )
    )
    return [
        bid
        for bid in bids
        if (bid.status not in _REVIVABLE or bid.gate > now)
        and (bid.status is not Status.NOT_AWARDED or bid.direct)
        and (
            bid.product is Product.ENERGY
            or bid_key(bid.market, Product.ENERGY, bid.start, bid.direction) not in backing
        )
    ]


def obligations_of(session: Session, bids: Sequence[Bid], origin: datetime) -> list[Obligation]:
    """One obligation for each market, period and direction: the most that any live revision could ask."""
    activations = activations_of(session, bids)
    slots: dict[tuple[datetime, str, Direction], list[Bid]] = defaultdict(list)
    for bid in bids:
        slots[bid.start, bid.market, bid.direction].append(bid)
    obligations = [
        Obligation(
            key=group[-1].key,
            market=market,
            start=start,
            direction=direction,
            volume_kw=1000
            * max(
                (bid.awarded_mw if bid.product is Product.CAPACITY else None) or bid.volume_mw
                for bid in group
            ),
            direct=any(bid.direct for bid in group),
            links=tuple(sorted(set.intersection(*(set(bid.links) for bid in group)))),
            calls=tuple(call for bid in group for call in _calls(bid, activations[bid.id])),
        )
        for (start, market, direction), group in slots.items()
    ]
    # An activation that is over still rules out the bids that are linked to it.
    return [obligation for obligation in obligations if obligation.end > origin or obligation.calls]


def _calls(bid: Bid, activations: Sequence[Activation]) -> list[Call]:
    """After the last known activation, the rest of the period may still be called in full."""
    calls = [call_of(activation) for activation in activations]
    if activations and (left_min := minutes_between(activations[-1].end, bid.start + PERIOD)) > 0:
        calls.append(Call(activations[-1].end, (1000 * bid.volume_mw,) * left_min))
    return calls


def call_of(activation: Activation) -> Call:
    levels = activation.levels or [1.0] * minutes_between(activation.start, activation.end)
    return Call(activation.start, tuple(1000 * activation.volume_mw * level for level in levels))


def fixed_baselines_kw(session: Session, origin: datetime, now: datetime) -> dict[datetime, float]:
    """The baselines of the periods in which a gate has closed on a submitted bid."""
    # With the gate in the query, SQLite would choose its index and read every bid ever sent.
    sent = session.exec(select_bids(statuses=SENT).where(Bid.start > origin - PERIOD))
    return _first_closed(bid for bid in sent if bid.gate <= now)


def period_baseline_kw(session: Session, start: datetime) -> float | None:
    """The baseline that a past period is measured against, if any bid or bidding run gave it one."""
    sent = bids_starting(session, start - PERIOD, start + PERIOD, SENT)
    if (fixed := _first_closed(sent).get(start)) is not None:
        return fixed
    if running_on := [bid for bid in sent if bid.direct]:
        return float(running_on[-1].explanation["next_baseline_kw"])
    return session.exec(
        select(Bid.baseline_kw).where(Bid.start == start).order_by(col(Bid.created_at).desc(), col(Bid.id))
    ).first()


def _first_closed(bids: Iterable[Bid]) -> dict[datetime, float]:
    """The earliest gate decides, and within it the newest computation."""
    ranked = sorted(bids, key=lambda bid: (-bid.gate.timestamp(), bid.created_at, bid.id))
    return {bid.start: bid.baseline_kw for bid in ranked}
