"""What an operator can do to a bid. The command line, the API and the console all come through here."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from datetime import datetime
from typing import Any

from sqlmodel import Session

from vbflex.markets.rules import MarketRules
from vbflex.markets.terms import Product, Status
from vbflex.pipeline.book.commitments import last_offered
from vbflex.pipeline.book.lifecycle import (
    ConflictError,
    RefusedChangeError,
    add_revision,
    revised,
    set_status,
)
from vbflex.pipeline.book.margins import loses_money
from vbflex.pipeline.book.position import BookEntry, entry_of
from vbflex.pipeline.book.sending import Book, open_book
from vbflex.pipeline.book.wanted import can_offer_again
from vbflex.pipeline.workspace.clock import Clock
from vbflex.pipeline.workspace.folder import Workspace
from vbflex.store.bids import UNSENT, audit_trail, find_bid, revisions
from vbflex.store.tables import Bid, Message
from vbflex.times import local_text

MAX_REASON_LENGTH = 500
EDITABLE = (*UNSENT, Status.SUBMITTED, Status.REFUSED)


@dataclass(frozen=True)
class Act:
    """Who acts, when and why."""

    actor: str
    clock: Clock
    reason: str = ""
    # Filled as it acts. The book sends all that is due, so this may hold other bids too.
    sent: list[tuple[Message, Bid]] = field(default_factory=list, compare=False)

    def __post_init__(self) -> None:
        if len(self.reason) > MAX_REASON_LENGTH or "\0" in self.reason:
            raise RefusedChangeError(f"A reason is plain text of at most {MAX_REASON_LENGTH} characters.")


@dataclass(frozen=True)
class Terms:
    """What an operator may set. None leaves a term as it is."""

    price: float | None = None
    volume_mw: float | None = None
    divisible: bool | None = None

    def changes_to(self, bid: Bid) -> dict[str, Any]:
        asked = asdict(self).items()
        return {term: value for term, value in asked if value is not None and value != getattr(bid, term)}


AS_IT_IS = Terms()


def decide(
    workspace: Workspace, seen: Mapping[str, int | None], decision: Status, act: Act, terms: Terms = AS_IT_IS
) -> list[Bid]:
    """Approve or reject bids: all of them, or none. `seen` gives the version that the operator saw of each."""
    with _acting(workspace, act) as book:
        bids = [changeable(book.session, name, version, book.now) for name, version in seen.items()]
        bids = [_edited(book, bid, terms, act) for bid in bids]
        for bid in bids:
            if bid.status is Status.SUBMITTED:
                raise RefusedChangeError(f"Bid {bid.id} has been sent. To take it back, withdraw it.")
            if bid.status not in UNSENT:
                raise RefusedChangeError(f"Bid {bid.id} is {bid.status}, so it cannot become {decision}.")
            _record_decision(book, bid, decision, act.actor, act.reason)
    return _as_stored(workspace, bids)


def edit(workspace: Workspace, name: str, version: int | None, act: Act, **terms: Any) -> Bid:
    """Change a bid's `Terms`, as a new revision. Later revisions keep the change, a volume as their upper limit."""
    with _acting(workspace, act) as book:
        bid = changeable(book.session, name, version, book.now)
        _require_editable(book.session, bid)
        bid = _edited(book, bid, Terms(**terms), act)
    return _as_stored(workspace, [bid])[0]


def send_now(workspace: Workspace, name: str, version: int | None, act: Act, terms: Terms = AS_IT_IS) -> Bid:
    """Approve a bid and put it in the outbox, without waiting for the submit step. One that stands is left so."""
    with _acting(workspace, act) as book:
        seen = changeable(book.session, name, version, book.now)
        if (bid := _edited(book, seen, terms, act)) is not seen or bid.status in (
            Status.PROPOSED,
            Status.APPROVED,
        ):
            _record_decision(book, bid, Status.APPROVED, act.actor, act.reason)
            book.offer(entry_of(book.session, bid.key), act.actor, act.reason or "sent at once")
        elif bid.status is not Status.SUBMITTED:
            raise RefusedChangeError(f"Bid {bid.id} is {bid.status}, so it cannot be sent.")
    return _confirmed(workspace, bid)


def with_terms(
    workspace: Workspace, seen: Mapping[str, int | None], terms: Terms, now: datetime
) -> list[Bid]:
    """The bids as these terms would make them, or the refusal that they would meet. Nothing is stored."""
    with workspace.database.reading() as session:
        bids = [changeable(session, name, version, now) for name, version in seen.items()]
        return [_draft(session, workspace, bid, terms, now) or bid for bid in bids]


def as_last_offered(entry: BookEntry, now: datetime) -> Bid:
    last = last_offered(entry)
    return revised(last, now, volume_mw=min(last.volume_mw, entry.latest.planned_mw))


def to_offer_again(workspace: Workspace, name: str, version: int | None, terms: Terms, now: datetime) -> Bid:
    """The most that a withdrawn bid would offer on these terms, or the refusal that they would meet."""
    with workspace.database.reading() as session:
        bid = changeable(session, name, version, now)
        entry = entry_of(session, bid.key)
    if not can_offer_again(workspace, entry, now):
        raise RefusedChangeError(f"Bid {bid.id} is not a withdrawn bid that can be offered again.")
    last = as_last_offered(entry, now)
    changes = terms.changes_to(last)
    # The trials decide anew, so the operator may ask for as much as any revision had.
    largest = max(entry.revisions, key=lambda revision: revision.volume_mw)
    limit = revised(largest, now, volume_mw=min(largest.volume_mw, entry.latest.planned_mw))
    draft = revised(last, now, **changes, guaranteed_kw=largest.guaranteed_kw)
    draft.operator_terms = entry.latest.operator_terms | changes | {"volume_mw": draft.volume_mw}
    _check_terms(draft, limit, workspace.rules[bid.market])
    return draft


def withdraw(workspace: Workspace, name: str, version: int | None, act: Act) -> Bid:
    """Cancel a submitted bid. It counts as a rejection, so no later revision is sent unasked."""
    with _acting(workspace, act) as book:
        bid = changeable(book.session, name, version, book.now)
        if bid.status is not Status.SUBMITTED:
            raise RefusedChangeError(f"Bid {bid.id} is {bid.status}, so it cannot become withdrawn.")
        entry = entry_of(book.session, bid.key)
        book.cancel(entry, act.actor, act.reason)
        if entry.latest.status in UNSENT:
            why = f"revision {bid.revision} was withdrawn"
            _record_decision(book, entry.latest, Status.REJECTED, act.actor, why)
        for revision in entry.revisions:
            revision.decision, revision.approved_mw = Status.REJECTED.value, None
    return _confirmed(workspace, bid)


def price_warning(bid: Bid) -> str | None:
    """Says so if the bid is expected to lose money."""
    if not loses_money(bid):
        return None
    unit = "€/MW" if bid.product is Product.CAPACITY else "€/MWh"
    return (
        f"At {bid.price:.2f} {unit} this bid is expected to lose money; "
        f"it breaks even at {bid.break_even_price:.2f}."
    )


@contextmanager
def _acting(workspace: Workspace, act: Act) -> Iterator[Book]:
    with open_book(workspace, act.clock) as book:
        yield book
    act.sent.extend(book.sent)


def _draft(session: Session, workspace: Workspace, bid: Bid, terms: Terms, now: datetime) -> Bid | None:
    if not (changes := terms.changes_to(bid)):
        return None
    _require_editable(session, bid)
    if bid.market not in workspace.rules:
        raise RefusedChangeError(f"The rule set {workspace.settings.rule_set} has no market {bid.market}.")
    draft = revised(bid, now, **changes, operator_terms=bid.operator_terms | changes)
    _check_terms(draft, bid, workspace.rules[bid.market])
    return draft


def _edited(book: Book, bid: Bid, terms: Terms, act: Act) -> Bid:
    if (draft := _draft(book.session, book.workspace, bid, terms, book.now)) is None:
        return bid
    said = ", ".join(
        f"{term} {getattr(bid, term)} to {value}" for term, value in terms.changes_to(bid).items()
    )
    bid.version += 1
    return add_revision(book.session, draft, act.actor, f"{said}: {act.reason}" if act.reason else said)


def _record_decision(book: Book, bid: Bid, decision: Status, actor: str, reason: str) -> None:
    if bid.status is not decision:
        set_status(book.session, bid, decision, book.now, actor, reason)
        bid.decision, bid.approved_mw = decision.value, bid.volume_mw if decision is Status.APPROVED else None


def _as_stored(workspace: Workspace, bids: Sequence[Bid]) -> list[Bid]:
    """What was sent is undone if a gate closes before its document is out."""
    with workspace.database.reading() as session:
        return [session.get_one(Bid, bid.id) for bid in bids]


def _confirmed(workspace: Workspace, bid: Bid) -> Bid:
    if (stored := _as_stored(workspace, [bid])[0]).status is not bid.status:
        raise RefusedChangeError(
            f"A gate closed before the document was in the outbox, so bid {bid.id} is {stored.status}."
        )
    return stored


def changeable(session: Session, name: str, version: int | None, now: datetime) -> Bid:
    bid = find_bid(session, name)
    if bid.status is Status.SUPERSEDED or version not in (None, bid.version):
        last = audit_trail(session, bid.key)[-1]
        raise ConflictError(
            f"Bid {bid.id} changed before you acted: at {local_text(last.at)}, "
            f"{last.actor} made {last.bid_id} "
            f"{last.new_status} ({last.reason or 'no reason given'}). Look at it again."
        )
    if now >= bid.gate:
        raise RefusedChangeError(
            f"The gate of bid {bid.id} closed at {local_text(bid.gate)}, so it cannot change."
        )
    return bid


def _require_editable(session: Session, bid: Bid) -> None:
    if (latest := revisions(session, bid.key)[-1]).id != bid.id:
        raise ConflictError(f"Bid {bid.id} has a newer revision, {latest.id}. Edit that one.")
    if bid.status not in EDITABLE:
        raise RefusedChangeError(f"Bid {bid.id} is {bid.status}, so it cannot be edited.")


def _check_terms(edited: Bid, original: Bid, rules: MarketRules) -> None:
    volume_mw, price = edited.volume_mw, edited.price
    if not math.isfinite(volume_mw) or round(volume_mw * 1000, 3) > edited.guaranteed_kw:
        raise RefusedChangeError(
            f"{volume_mw:g} MW is more than the {edited.guaranteed_kw:,.0f} kW that this bid was sized for."
        )
    if volume_mw > original.volume_mw:
        raise RefusedChangeError(
            f"The volume can only be lowered from {original.volume_mw:g} MW, "
            "since the rest may have been offered elsewhere."
        )
    if volume_mw <= 0 or rules.volume_mw(volume_mw * 1000) != volume_mw:
        raise RefusedChangeError(
            f"{rules.title} takes volumes from {rules.minimum_mw:g} MW in steps "
            f"of {rules.step_mw:g} MW, not {volume_mw:g}."
        )
    if not abs(price) <= rules.price_limit_eur or price != round(price, 2):
        raise RefusedChangeError(
            f"A price is in whole cents, within ±{rules.price_limit_eur:,.0f} €; {price:g} is not."
        )
    if not edited.divisible and not rules.indivisible_bids:
        raise RefusedChangeError(f"{rules.title} takes only divisible bids.")
