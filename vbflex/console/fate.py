"""What will happen to a bid, in the words of the same rules that send it."""

from datetime import datetime

from sqlmodel import Session

from vbflex.console import words
from vbflex.console.language import _
from vbflex.console.state import Visit
from vbflex.markets.terms import Product, Status, bid_key
from vbflex.pipeline.book import wanted
from vbflex.pipeline.book.backing import sold_mw
from vbflex.pipeline.book.lifecycle import terms_of
from vbflex.pipeline.book.position import BookEntry, entries_of
from vbflex.pipeline.operations.heartbeat import service_state
from vbflex.pipeline.workspace.folder import Workspace
from vbflex.store.bids import bids_starting, revisions
from vbflex.store.tables import Bid
from vbflex.times import MINUTE, PERIOD


def sending_time(workspace: Workspace, bid: Bid) -> datetime:
    return (bid.first_due or bid.gate) - workspace.settings.clock.submit_before_min * MINUTE


def is_automatic(workspace: Workspace, bid: Bid) -> bool:
    return bid.market in workspace.markets and workspace.settings.market(bid.market).approval == "auto"


def leaves_when_saved(visit: Visit, entry: BookEntry, draft: Bid) -> bool:
    """Whether these new terms would go out with no further word from the operator."""
    held, workspace = entry.held(), visit.workspace
    lower = terms_of(draft) == terms_of(entry.latest) and draft.volume_mw <= (entry.latest.approved_mw or 0)
    cleared = (
        lower or is_automatic(workspace, draft) or (held is not None and terms_of(draft) == terms_of(held))
    )
    urgent = held is not None and draft.volume_mw < held.volume_mw
    return (
        entry.latest.decision != Status.REJECTED
        and cleared
        and (urgent or sending_time(workspace, draft) <= visit.now)
    )


def fate(session: Session, visit: Visit, entry: BookEntry, bid: Bid) -> str:
    """Empty where the status says it all."""
    if bid.status is Status.SUBMITTED and bid.decision == Status.REJECTED and entry.is_open(visit.now):
        again = words.moment(max(sending_time(visit.workspace, bid), visit.now))
        return _(
            "Its cancellation was refused, so it stands. vbflex cancels it again from {time}.", time=again
        )
    if bid.status is Status.SUBMITTED and bid.submitted_at:
        return _("It went to the outbox at {time}.", time=words.moment(bid.submitted_at))
    if bid.status in (Status.PROPOSED, Status.APPROVED):
        if not entry.is_open(visit.now):
            return _("It can no longer be sent.")
        stands = (
            [_("Until it is sent, revision {number} stands.", number=held.revision)]
            if (held := entry.held())
            else []
        )
        return " ".join([_waiting(session, visit, entry, bid), *stands])
    if not entry.is_open(visit.now) or bid.id != entry.latest.id:
        return ""
    return {
        Status.REJECTED: _("Neither it nor a later revision will be sent, unless you approve it."),
        Status.REFUSED: _("To send it again, change its terms."),
        Status.WITHDRAWN: _("It will not be sent again, unless you offer it again."),
    }.get(bid.status, "")


def cost_of_taking_back(session: Session, bid: Bid) -> list[str]:
    """What else follows from rejecting or withdrawing it."""
    capacity = revisions(session, bid_key(bid.market, Product.CAPACITY, bid.start, bid.direction))
    costs = [_("It backs sold capacity, and capacity without its backing is penalised.")] * (
        bid.product is Product.ENERGY and any(map(sold_mw, capacity))
    )
    later = bids_starting(session, bid.start + PERIOD, bid.start + 3 * PERIOD, (Status.SUBMITTED,))
    return costs + [
        _(
            "The bid of {period} is linked to it, and would be replaced or withdrawn too.",
            period=words.period(other.start),
        )
        for other in later
        if bid.key in other.links and bid.status is Status.SUBMITTED
    ]


def _waiting(session: Session, visit: Visit, entry: BookEntry, bid: Bid) -> str:
    workspace, due = visit.workspace, sending_time(visit.workspace, bid)
    times = {"time": words.moment(due), "gate": words.moment(bid.gate)}
    if not all(parent.held() for parent in entries_of(session, bid.links).values()):
        if is_automatic(workspace, bid):
            return _("It waits until the bids that it is linked to have been sent, or have closed.")
        return _(
            "It is linked to a bid that has not been sent. Send that first: if it closes unsent, "
            "this one needs approval again."
        )
    if not wanted.is_cleared(workspace, entry):
        if bid.market not in workspace.markets:
            return _("Its market is disabled, so only Send now sends it.")
        if due <= visit.now:
            return _("It is due, so approving sends it at once. Otherwise it expires at {gate}.", **times)
    elif wanted.broken_rules(workspace, bid):
        return _("It breaks a rule of the market, so it will not be sent. Change its terms.")
    if not service_state(session, workspace).sends:
        return _(
            "`vbflex serve` is not running, so it may not be sent in time. "
            "Use Send now before {gate}, or reject it.",
            **times,
        )
    if not wanted.is_cleared(workspace, entry):
        return _("Once approved, it is sent at {time}. Otherwise it expires at {gate}.", **times)
    if due <= visit.now:
        return _("It is due, and is about to be sent.")
    return _("It will be sent at {time}, unless it is rejected.", **times)
