"""Records the system operator's answers, real or simulated. Recording one twice changes nothing."""

from datetime import datetime

from sqlmodel import Session

from vbflex.markets.terms import Status
from vbflex.pipeline.book.lifecycle import RefusedChangeError, move
from vbflex.store.bids import activations_of
from vbflex.store.tables import Activation, Bid
from vbflex.times import PERIOD, local_text


def record_award(
    session: Session, bid: Bid, volume_mw: float, price: float | None, now: datetime, actor: str
) -> bool:
    """A volume of zero means not awarded. Returns whether this was news."""
    _check_volume(bid, volume_mw)
    status = Status.AWARDED if volume_mw else Status.NOT_AWARDED
    if bid.status is status:
        if volume_mw != bid.awarded_mw and status is Status.AWARDED and bid.awarded_mw is not None:
            raise RefusedChangeError(
                f"Bid {bid.id} was already awarded {bid.awarded_mw:g} MW, not {volume_mw:g} MW."
            )
        news = (price is not None and bid.awarded_price is None) or bid.awarded_mw is None
    else:
        move(session, bid, status, now, actor, f"{volume_mw:g} MW awarded" if volume_mw else "not awarded")
        news = True
    if news:
        bid.awarded_mw, bid.awarded_price = volume_mw, price
    return news


def record_refusal(session: Session, bid: Bid, reason: str, now: datetime, actor: str) -> bool:
    if bid.status is Status.REFUSED:
        return False
    move(session, bid, Status.REFUSED, now, actor, reason)
    return True


def record_activation(session: Session, bid: Bid, activation: Activation, actor: str) -> bool:
    """An activation implies the award. Returns whether this was news."""
    _check_volume(bid, activation.volume_mw)
    if known := session.get(Activation, (bid.id, activation.start)):
        if (known.end, known.volume_mw) != (activation.end, activation.volume_mw):
            raise RefusedChangeError(
                f"Bid {bid.id} already has a different activation that starts at the same time."
            )
        return False
    latest_end = bid.start + (2 if bid.direct else 1) * PERIOD
    if not bid.start <= activation.start < activation.end <= latest_end:
        raise RefusedChangeError(
            f"Bid {bid.id} can be activated from {local_text(bid.start)} to {local_text(latest_end)}, "
            f"not from {local_text(activation.start)} to {local_text(activation.end)}."
        )
    if any(
        other.start < activation.end and activation.start < other.end
        for other in activations_of(session, [bid])[bid.id]
    ):
        raise RefusedChangeError(f"Bid {bid.id} already has an activation that overlaps this one.")
    if bid.status is not Status.AWARDED:
        move(
            session,
            bid,
            Status.AWARDED,
            activation.received_at,
            actor,
            f"{activation.volume_mw:g} MW activated",
        )
        bid.awarded_mw = None
    session.add(activation)
    session.flush()
    return True


def _check_volume(bid: Bid, volume_mw: float) -> None:
    if not 0 <= volume_mw <= bid.volume_mw:
        raise RefusedChangeError(
            f"Bid {bid.id} offered {bid.volume_mw:g} MW, so {volume_mw:g} MW cannot be taken from it."
        )
