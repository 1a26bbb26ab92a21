"""A bid's life. Every change of status goes through here and leaves an audit row."""

from datetime import datetime

from sqlmodel import Session

from vbflex.errors import InputError
from vbflex.markets.terms import Status, bid_id
from vbflex.store.bids import UNSENT, latest_revision
from vbflex.store.tables import Audit, Bid

SYSTEM = "vbflex"

_NEXT = {
    Status.BELOW_MINIMUM: {Status.SUPERSEDED},
    Status.PROPOSED: {Status.APPROVED, Status.REJECTED, Status.SUBMITTED, Status.EXPIRED, Status.SUPERSEDED},
    Status.APPROVED: {Status.REJECTED, Status.SUBMITTED, Status.EXPIRED, Status.SUPERSEDED},
    Status.REJECTED: {Status.APPROVED, Status.SUPERSEDED},
    Status.SUBMITTED: {
        Status.SUPERSEDED,
        Status.WITHDRAWN,
        Status.REFUSED,
        Status.AWARDED,
        Status.NOT_AWARDED,
    },
    Status.NOT_AWARDED: {Status.AWARDED},  # a direct activation can follow the scheduled auction
}


class RefusedChangeError(InputError):
    """The rules, or the bid's state, do not allow a change."""


class ConflictError(RefusedChangeError):
    """Someone else changed the bid first."""


def move(session: Session, bid: Bid, status: Status, now: datetime, actor: str, reason: str) -> None:
    if status not in _NEXT.get(bid.status, ()):
        raise RefusedChangeError(f"Bid {bid.id} is {bid.status}, so it cannot become {status}.")
    restore(session, bid, status, now, actor, reason)


def restore(session: Session, bid: Bid, status: Status, now: datetime, actor: str, reason: str) -> None:
    """Set a status against the usual order, to undo a change that never reached the market."""
    session.add(
        Audit(
            bid_id=bid.id,
            at=now,
            actor=actor,
            old_status=bid.status.value,
            new_status=status.value,
            reason=reason,
        )
    )
    bid.status, bid.reason, bid.version = status, reason, bid.version + 1
    session.add(bid)
    session.flush()


def add_revision(session: Session, bid: Bid, actor: str, reason: str) -> Bid:
    """Store `bid` as the next revision of its key, with the status that its volume and its history give it.

    A rejection holds for later revisions. An approval holds for one that offers no more, on the same terms.
    A submitted revision stands until its successor is sent.
    """
    previous = latest_revision(session, bid.key)
    bid.revision = previous.revision + 1 if previous else 1
    bid.id = bid_id(bid.key, bid.revision)
    bid.decision = (
        previous.decision
        if previous and (previous.decision == Status.REJECTED or _only_lowers(bid, previous))
        else None
    )
    bid.status = Status(bid.decision or Status.PROPOSED) if bid.volume_mw else Status.BELOW_MINIMUM
    bid.reason = (
        f"{reason}; {bid.status} as an earlier revision was" if bid.status == bid.decision else reason
    )
    session.add(bid)
    session.flush()
    session.add(
        Audit(
            bid_id=bid.id,
            at=bid.created_at,
            actor=actor,
            old_status=None,
            new_status=bid.status.value,
            reason=bid.reason,
        )
    )
    if previous and previous.status in (*UNSENT, Status.BELOW_MINIMUM):
        move(
            session,
            previous,
            Status.SUPERSEDED,
            bid.created_at,
            actor,
            f"replaced by revision {bid.revision}",
        )
    return bid


def _only_lowers(bid: Bid, previous: Bid) -> bool:
    same_terms = (bid.price, bid.divisible, bid.direct) == (
        previous.price,
        previous.divisible,
        previous.direct,
    )
    return same_terms and 0 < bid.volume_mw <= previous.volume_mw
