"""What we want the system operator to hold of one bid, and how soon."""

from collections.abc import Collection
from datetime import datetime, timedelta

from vbflex.markets.documents import offer_problems
from vbflex.markets.terms import Status
from vbflex.pipeline.book.lifecycle import terms_of
from vbflex.pipeline.book.outbox import offer_of
from vbflex.pipeline.book.position import BookEntry
from vbflex.pipeline.workspace.folder import Workspace
from vbflex.store.tables import Bid

_BETWEEN_ATTEMPTS = timedelta(minutes=1)


def is_cleared(workspace: Workspace, entry: BookEntry) -> bool:
    """Whether the latest revision is still to be sent, and has all the approval that it needs."""
    bid, held = entry.latest, entry.held()
    if bid.status not in (Status.PROPOSED, Status.APPROVED) or bid.market not in workspace.rules:
        return False
    # A bid whose cancellation was refused stands, but vouches for no successor.
    vouching = held if held and held.decision != Status.REJECTED else None
    if vouching and terms_of(bid) == terms_of(vouching) and bid.volume_mw <= vouching.volume_mw:
        return True
    approved = bid.status is Status.APPROVED or workspace.settings.market(bid.market).approval == "auto"
    return approved and bid.market in workspace.markets


def broken_rules(workspace: Workspace, bid: Bid) -> str | None:
    rules = workspace.rules.get(bid.market)
    absent = [f"The rule set {workspace.settings.rule_set} has no market {bid.market}."]
    problems = offer_problems(offer_of(bid), rules) if rules else absent
    return f"Bid {bid.id} breaks the market's rules: {' '.join(problems)}" if problems else None


def is_due(bid: Bid, due_by: datetime) -> bool:
    return (bid.first_due or bid.gate) <= due_by


def why_it_cannot_stand(entry: BookEntry, standing_links: Collection[str]) -> str | None:
    """What is wrong with the revision that the system operator holds, in the light of the latest."""
    held, latest = entry.held(), entry.latest
    if held is None:
        return None
    if lost := [key for key in held.links if key not in standing_links]:
        return f"it is linked to {lost[0]}, which does not stand"
    # The bid may be measured against its own baseline or the newer one, and must be covered on both.
    # A programme is the same for both.
    volume_kw = round(held.volume_mw * 1000, 3)
    moved_kw = 0.0 if latest.explanation.get("programme") else held.baseline_kw - latest.baseline_kw
    shifted_kw = volume_kw + held.direction.sign * moved_kw
    covered = shifted_kw >= 0 and max(volume_kw, shifted_kw) <= latest.guaranteed_kw
    if covered and set(latest.links) <= set(held.links):
        return None
    return (
        f"revision {latest.revision} guarantees {latest.guaranteed_kw:,.0f} kW on a baseline of "
        f"{latest.baseline_kw:,.0f} kW{', and only with a link' * bool(latest.links)}"
    )


def may_cancel_again(entry: BookEntry, now: datetime) -> bool:
    """A gateway that refuses every cancellation at once must not be flooded with them."""
    last = entry.messages[-2:]
    twice = len(last) == 2 and all(message.cancels and message.refusal is not None for message in last)
    return not twice or abs(now - last[-1].sent_at) >= _BETWEEN_ATTEMPTS


def can_offer_again(workspace: Workspace, entry: BookEntry, now: datetime) -> bool:
    """Whether it was withdrawn, and has no later revision that an operator could simply approve."""
    taken_back = any(bid.status is Status.WITHDRAWN for bid in entry.revisions) and entry.held() is None
    idle = entry.latest.status in (Status.WITHDRAWN, Status.BELOW_MINIMUM) and entry.latest.planned_mw > 0
    return taken_back and idle and entry.is_open(now) and entry.latest.market in workspace.markets


def highest_mw(workspace: Workspace, entry: BookEntry) -> float:
    """How far a check may raise a bid: to what was planned, and no further than an operator allowed."""
    bid = entry.latest
    if bid.decision == Status.REJECTED or bid.status is Status.REFUSED or bid.market not in workspace.markets:
        return 0.0
    manual = workspace.settings.market(bid.market).approval == "manual"
    limits_mw = (bid.planned_mw, bid.operator_terms.get("volume_mw"), bid.approved_mw if manual else None)
    return float(min(limit for limit in limits_mw if limit is not None))
