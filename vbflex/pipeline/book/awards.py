"""Records the system operator's answers, real or simulated. Recording one twice changes nothing."""

from datetime import datetime

from sqlmodel import Session

from vbflex.markets.terms import Status
from vbflex.pipeline.book.lifecycle import RefusedChangeError, set_status
from vbflex.pipeline.book.position import entry_of
from vbflex.store.bids import activations_of
from vbflex.store.tables import Activation, Bid, Message
from vbflex.times import PERIOD, local_text


def record_award(
    session: Session, bid: Bid, volume_mw: float, price: float | None, now: datetime, actor: str
) -> bool:
    """A volume of zero means not awarded. A different answer corrects the last. Returns whether this was news."""
    _check_volume(bid, volume_mw)
    status = Status.AWARDED if volume_mw else Status.NOT_AWARDED
    price = bid.awarded_price if price is None and volume_mw else price
    if (bid.status, bid.awarded_mw, bid.awarded_price) == (status, volume_mw, price):
        return False
    reason = _award_text(volume_mw, price)
    if bid.awarded_mw is not None:
        reason += f", in place of: {_award_text(bid.awarded_mw, bid.awarded_price)}"
    _take_as_held(session, bid, status, now, actor, reason)
    bid.awarded_mw, bid.awarded_price = volume_mw, price
    return True


def record_activation(session: Session, bid: Bid, activation: Activation, actor: str) -> bool:
    """It implies the award, and corrects one that starts at the same time. Returns whether this was news."""
    _check_volume(bid, activation.volume_mw)
    latest_end, now = bid.start + (2 if bid.direct else 1) * PERIOD, activation.received_at
    if not bid.start <= activation.start < activation.end <= latest_end:
        raise RefusedChangeError(
            f"Bid {bid.id} can be activated from {local_text(bid.start)} to {local_text(latest_end)}, "
            f"not from {local_text(activation.start)} to {local_text(activation.end)}."
        )
    others = {other.start: other for other in activations_of(session, [bid])[bid.id]}
    known = others.pop(activation.start, None)
    if any(o.volume_mw and o.start < activation.end and activation.start < o.end for o in others.values()):
        raise RefusedChangeError(f"Bid {bid.id} already has an activation that overlaps this one.")
    if known is None:
        if bid.status is not Status.AWARDED:
            _take_as_held(session, bid, Status.AWARDED, now, actor, _activation_text(activation))
            bid.awarded_mw = None
        else:
            set_status(session, bid, bid.status, now, actor, _activation_text(activation))
        session.add(activation)
        session.flush()
        return True
    before = _activation_text(known)
    known.end, known.volume_mw = activation.end, activation.volume_mw
    known.price_eur_mwh = (
        known.price_eur_mwh if activation.price_eur_mwh is None else activation.price_eur_mwh
    )
    if news := _activation_text(known) != before:
        set_status(session, bid, bid.status, now, actor, f"{_activation_text(known)}, in place of: {before}")
    return news


def record_refusal(session: Session, message: Message, reason: str, now: datetime, actor: str) -> bool:
    """Whatever the message was to replace or cancel stands again. Returns whether this was news."""
    if message.refusal is not None:
        return False
    entry = entry_of(session, message.key)
    bid, message.refusal = entry.bid_of(message), reason
    if message.cancels:
        reason = others = f"its cancellation was refused: {reason}"
    else:
        others = f"revision {bid.revision}, which was to replace it, was refused"
    entry.show(session, bid, now, actor, reason, others)
    return True


def _take_as_held(session: Session, bid: Bid, status: Status, now: datetime, actor: str, reason: str) -> None:
    """An award or an activation shows what the system operator holds, whatever we had sent or thought."""
    entry = entry_of(session, bid.key)
    if (other := entry.answered) and other is not bid and activations_of(session, [other])[other.id]:
        raise RefusedChangeError(
            f"Bid {other.id} has been activated, so {bid.id} cannot be the one that stands."
        )
    if entry.held() is not bid and status is Status.NOT_AWARDED:  # which a bid that never stood is too
        set_status(session, bid, status, now, actor, reason)
        return
    if entry.held() is not bid:
        entry.add_message(session, bid, min(now, bid.gate))
    next(message for message in reversed(entry.messages) if message.refusal is None).accepted = True
    set_status(session, bid, status, now, actor, reason)
    entry.show(session, bid, now, actor, reason, f"the system operator answered revision {bid.revision}")


def _award_text(volume_mw: float, price: float | None) -> str:
    at = "" if price is None else f" at {price:.12g} €"
    return f"{volume_mw:.12g} MW awarded{at}" if volume_mw else "not awarded"


def _activation_text(activation: Activation) -> str:
    at = "" if activation.price_eur_mwh is None else f" at {activation.price_eur_mwh:.12g} €/MWh"
    return (
        f"{activation.volume_mw:.12g} MW activated from {local_text(activation.start)} "
        f"to {local_text(activation.end)}{at}"
    )


def _check_volume(bid: Bid, volume_mw: float) -> None:
    if not 0 <= volume_mw <= bid.volume_mw:
        raise RefusedChangeError(
            f"Bid {bid.id} offered {bid.volume_mw:g} MW, so {volume_mw:g} MW cannot be taken from it."
        )
