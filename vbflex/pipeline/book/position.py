"""The position: what the system operator holds, or may still hold.

It follows from the messages that were sent and the answers that came back, and from nothing else. A refused message
changes nothing there, so the last message that was not refused says what stands. The statuses of sent revisions only
show this.
"""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass
from datetime import datetime, timedelta

from sqlalchemy import ColumnElement
from sqlmodel import Session, col, func, or_, select

from vbflex.markets.terms import Status
from vbflex.pipeline.book.lifecycle import set_status
from vbflex.store.bids import ANSWERED, select_bids
from vbflex.store.tables import Bid, Message

_LAST_REFUSAL = timedelta(hours=1)  # this long after the gate, a message without an answer counts as accepted


@dataclass(frozen=True)
class BookEntry:
    """One key: its revisions, and the messages about it, both oldest first."""

    revisions: list[Bid]
    messages: list[Message]

    @property
    def latest(self) -> Bid:
        return self.revisions[-1]

    @property
    def answered(self) -> Bid | None:
        return next((bid for bid in self.revisions if bid.status in ANSWERED), None)

    def is_open(self, now: datetime) -> bool:
        """Whether a message can still change what stands."""
        return now < self.latest.gate and not self.answered

    def held(self, by: datetime | None = None) -> Bid | None:
        """The revision that stands, or that stood at some time, if no further refusal comes."""
        taken = [m for m in self.messages if m.refusal is None and (by is None or m.sent_at <= by)]
        return self.bid_of(taken[-1]) if taken and not taken[-1].cancels else None

    def may_be_held(self, now: datetime) -> list[Bid]:
        """The revisions that would stand if messages that have had no answer were refused."""
        if now >= self.latest.gate + _LAST_REFUSAL:
            return []
        taken = [message for message in self.messages if message.refusal is None]
        since = max((place for place, message in enumerate(taken) if message.accepted), default=0)
        return [self.bid_of(message) for message in taken[since:] if not message.cancels]

    def bid_of(self, message: Message) -> Bid:
        return next(bid for bid in self.revisions if bid.id == message.bid_id)

    def add_message(self, session: Session, bid: Bid, now: datetime, cancels: bool = False) -> Message:
        number = self.messages[-1].number + 1 if self.messages else 1
        message = Message(key=bid.key, number=number, bid_id=bid.id, cancels=cancels, sent_at=now)
        session.add(message)
        self.messages.append(message)
        return message

    def show(self, session: Session, bid: Bid, now: datetime, actor: str, reason: str, others: str) -> None:
        """Bring the statuses in line with the messages, with one reason for `bid` and another for the rest."""
        for revision in sorted(self.revisions, key=lambda revision: revision is not bid):
            offers = [m for m in self.messages if m.bid_id == revision.id and not m.cancels]
            if not (offers or revision.submitted_at):
                continue
            revision.submitted_at = offers[0].sent_at if offers else None
            status = self._status_after(offers[-1]) if offers else self._unsent_status(revision)
            if status is not revision.status and not (
                status is Status.SUBMITTED and revision is self.answered
            ):
                set_status(session, revision, status, now, actor, reason if revision is bid else others)

    def _status_after(self, offer: Message) -> Status:
        if offer.refusal is not None:
            return Status.REFUSED
        later = next((m for m in self.messages if m.number > offer.number and m.refusal is None), None)
        if later is None:
            return Status.SUBMITTED
        return Status.WITHDRAWN if later.cancels else Status.SUPERSEDED

    def _unsent_status(self, bid: Bid) -> Status:
        return Status(bid.decision or Status.PROPOSED) if bid is self.latest else Status.SUPERSEDED


def load_entries(session: Session, *conditions: ColumnElement[bool]) -> dict[str, BookEntry]:
    """By key, in the order of their periods. The conditions on `Bid` must hold for all revisions of a key alike."""
    entries: dict[str, BookEntry] = defaultdict(lambda: BookEntry([], []))
    for bid in session.exec(select_bids().where(*conditions)):
        entries[bid.key].revisions.append(bid)
    messages = select(Message).where(col(Message.bid_id).in_(select(Bid.id).where(*conditions)))
    for message in sorted(session.exec(messages), key=lambda message: message.number):
        entries[message.key].messages.append(message)
    return dict(entries)


def entries_of(session: Session, keys: Collection[str]) -> dict[str, BookEntry]:
    return load_entries(session, col(Bid.key).in_(keys)) if keys else {}


def entry_of(session: Session, key: str) -> BookEntry:
    """It has no revisions if the key was never bid."""
    return entries_of(session, [key]).get(key, BookEntry([], []))


def count_surprises(session: Session, now: datetime) -> int:
    """How many answers about coming periods were not the expected ones. Each may have brought power back on offer."""
    unexpected = or_(col(Message.refusal).is_not(None), col(Message.dispatch_id).is_(None))
    coming = col(Message.bid_id).in_(select(Bid.id).where(Bid.start > now))
    return session.exec(select(func.count()).select_from(Message).where(coming, unexpected)).one()
