"""A bid's revisions and statuses. Every change goes through here and leaves an audit row."""

from datetime import datetime
from typing import Any

from sqlmodel import Session

from vbflex.errors import InputError
from vbflex.markets.terms import Status, bid_id
from vbflex.store.bids import UNSENT, revisions
from vbflex.store.tables import Audit, Bid

SYSTEM = "vbflex"


class RefusedChangeError(InputError):
    """The rules, or the bid's state, do not allow a change."""


class ConflictError(RefusedChangeError):
    """Someone else changed the bid first."""


def set_status(session: Session, bid: Bid, status: Status, now: datetime, actor: str, reason: str) -> None:
    """With the status that the bid has already, this notes a correction in its history."""
    _audit(session, bid, bid.status, status, now, actor, reason)
    bid.status, bid.reason, bid.version = status, reason, bid.version + 1
    session.flush()


def terms_of(bid: Bid) -> tuple[object, ...]:
    """All that an approval covers, but for the volume."""
    return bid.price, bid.divisible, bid.direct, sorted(bid.links)


def revised(bid: Bid, now: datetime, **changes: Any) -> Bid:
    """A changed copy, for `add_revision`."""
    unsent = {"submitted_at": None, "awarded_mw": None, "awarded_price": None}
    return Bid.model_validate(bid, update=unsent | {"created_at": now, "version": 1} | changes)


def add_revision(session: Session, bid: Bid, actor: str, reason: str, afresh: bool = False) -> Bid:
    """Store `bid` as the next revision of its key, with the status that its volume and its history give it.

    A rejection holds for later revisions. An approval holds for those that offer no more than was approved, on the
    same terms. A submitted revision stands until its successor is sent. With `afresh`, no earlier decision holds.
    """
    earlier = revisions(session, bid.key)
    previous = earlier[-1] if earlier else None
    offered = next((other for other in reversed(earlier) if other.volume_mw), bid)
    same_terms = not bid.volume_mw or terms_of(bid) == terms_of(offered)
    bid.revision = len(earlier) + 1
    bid.id, bid.planned_mw = bid_id(bid.key, bid.revision), max(bid.planned_mw, bid.volume_mw)
    bid.approved_mw = previous.approved_mw if previous and same_terms and not afresh else None
    if previous and previous.decision == Status.REJECTED and not afresh:
        bid.decision = Status.REJECTED.value
    else:
        bid.decision = Status.APPROVED.value if 0 < bid.volume_mw <= (bid.approved_mw or 0) else None
    bid.status = Status(bid.decision or Status.PROPOSED) if bid.volume_mw else Status.BELOW_MINIMUM
    bid.reason = (
        f"{reason}; {bid.status} as an earlier revision was" if bid.status == bid.decision else reason
    )
    session.add(bid)
    session.flush()
    _audit(session, bid, None, bid.status, bid.created_at, actor, bid.reason)
    if previous and previous.status in (*UNSENT, Status.BELOW_MINIMUM):
        why = f"replaced by revision {bid.revision}"
        set_status(session, previous, Status.SUPERSEDED, bid.created_at, actor, why)
    return bid


def _audit(
    session: Session, bid: Bid, old: Status | None, new: Status, now: datetime, actor: str, reason: str
) -> None:
    session.add(
        Audit(
            bid_id=bid.id,
            at=now,
            actor=actor,
            old_status=old.value if old else None,
            new_status=new.value,
            reason=reason,
        )
    )
