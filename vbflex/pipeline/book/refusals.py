"""What a refusal leaves standing.

A refused message changes nothing at the system operator, so whatever it was meant to replace or cancel is
still on offer there. Refusals may arrive in any order, and after later messages have been sent.
"""

from datetime import datetime

from sqlmodel import Session

from vbflex.markets.terms import Status
from vbflex.pipeline.book.awards import record_refusal
from vbflex.pipeline.book.lifecycle import restore
from vbflex.store.bids import audit_trail, revisions
from vbflex.store.tables import Bid, Dispatch


def carried_by(session: Session, dispatch: Dispatch) -> dict[str, tuple[Bid, bool]]:
    """By key, the revision that a document carried, and whether it was as a cancellation."""
    changed = [session.get_one(Bid, bid_id) for bid_id in dispatch.previous_statuses]
    # The record also names the revisions that the document superseded, which the later ones displace here.
    return {
        bid.key: (bid, dispatch.previous_statuses[bid.id] == Status.SUBMITTED)
        for bid in sorted(changed, key=lambda bid: (bid.key, bid.revision))
    }


def refuse_offer(session: Session, bid: Bid, reason: str, now: datetime, actor: str) -> bool:
    """The revision that this one replaced takes its place. Returns whether this was news."""
    place = bid.status
    if bid.submitted_at and place in (Status.SUPERSEDED, Status.WITHDRAWN):
        restore(session, bid, Status.REFUSED, now, actor, reason)
    elif not record_refusal(session, bid, reason, now, actor):
        return False
    earlier = [other for other in _received(session, bid.key) if other.revision < bid.revision]
    if earlier and earlier[-1].status is Status.SUPERSEDED and place is not Status.SUPERSEDED:
        why = f"revision {bid.revision}, which was to replace it, was refused"
        restore(session, earlier[-1], place, now, actor, why)
    return True


def refuse_cancellation(
    session: Session, bid: Bid, document_id: str | None, reason: str, now: datetime, actor: str
) -> bool:
    """The bid stands again, unless a later revision has replaced it. Returns whether this was news."""
    preamble = f"its cancellation{f' in {document_id}' if document_id else ''} was refused: "
    received, trail = _received(session, bid.key), audit_trail(session, bid.key)
    cancelled = next((other for other in reversed(received) if other.revision <= bid.revision), None)
    if cancelled is None or cancelled.status is not Status.WITHDRAWN:
        return False
    if document_id and any(row.reason.startswith(preamble) for row in trail):
        return False  # it has since been cancelled again, by another document
    withdrawal = [row for row in trail if row.bid_id == cancelled.id][-1]
    if cancelled is not bid and withdrawal.old_status != Status.SUPERSEDED:
        return False  # an earlier revision, which had a cancellation of its own
    status = Status.SUBMITTED if cancelled is received[-1] else Status.SUPERSEDED
    restore(session, cancelled, status, now, actor, preamble + reason)
    return True


def _received(session: Session, key: str) -> list[Bid]:
    """The revisions that were sent and have not been refused, oldest first."""
    return [bid for bid in revisions(session, key) if bid.submitted_at and bid.status is not Status.REFUSED]
