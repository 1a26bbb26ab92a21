"""Matches the acceptances and refusals in a file with the messages that they answer."""

from datetime import datetime

from sqlmodel import Session, col, select

from vbflex.markets.documents.answers import NO_REASON, Answer, Answers, Verdict
from vbflex.pipeline.book.awards import record_refusal
from vbflex.pipeline.book.lifecycle import RefusedChangeError
from vbflex.pipeline.book.position import BookEntry, entry_of
from vbflex.store.bids import latest_revision
from vbflex.store.tables import Bid, Dispatch, Message
from vbflex.tables import Problem
from vbflex.tables.problems import shown


class Receipts:
    """Refusals may arrive in any order, and after later messages have been sent."""

    def __init__(self, session: Session, file: Answers, now: datetime, actor: str) -> None:
        self._session, self._file, self._now, self._actor = session, file, now, actor
        self.refusals: list[str] = []  # a sentence for each that was news
        self.unknown: list[str] = []
        self.repeats = 0
        self.periods: set[datetime] = set()

    def take_acknowledgement(self) -> list[Answer]:
        """Record what the file says of one of our documents. Returns the answers that name only a bid."""
        answers, receipt, session = self._file.rows, self._file.receipt, self._session
        if receipt is None:
            return answers
        document = receipt.document_id
        if not document.isprintable() or session.get(Dispatch, document) is None:
            self.unknown += [document] if receipt.rejection else []
            self._file.notes.append(
                f"Document {shown(document)} did not leave through this workspace's outbox."
            )
            return answers
        if not answers and not receipt.rejection:
            self._file.notes.append(f"Document {document} was accepted.")
        named = {answer.bid: answer for answer in answers}
        carried = select(Message).where(Message.dispatch_id == document).order_by(col(Message.key))
        for message in session.exec(carried).all():
            answer = named.pop(message.key, None) or named.pop(message.bid_id, None)
            if reason := (answer.reason or NO_REASON) if answer else receipt.rejection:
                self.repeats += self._refuse(message, reason) is False
            else:
                message.accepted = True
        for name, answer in named.items():
            known = (session.get(Bid, name) or latest_revision(session, name)) if name.isprintable() else None
            if known:
                self._file.problems.append(
                    Problem(answer.line, None, f"Bid {name} was not in document {document}.")
                )
            else:
                self.unknown.append(name)
        return []

    def refuse_by_bid(self, entry: BookEntry, bid: Bid, answer: Answer) -> bool | None:
        """Without a document, a refusal means the last such message about the revision."""
        cancels = answer.verdict is Verdict.CANCELLATION_REFUSED
        sent = [m for m in entry.messages if (m.bid_id, m.cancels) == (bid.id, cancels)]
        if not sent:
            raise RefusedChangeError(
                f"Bid {bid.id} was never withdrawn, so it has no cancellation to refuse."
            )
        return self._refuse(sent[-1], answer.reason or NO_REASON)

    def _refuse(self, message: Message, reason: str) -> bool | None:
        """Whether it was news; None if it was passed over with a note."""
        entry = entry_of(self._session, message.key)
        bid = entry.bid_of(message)
        if bid is entry.answered and not message.cancels and message.refusal is None:
            self._file.notes.append(f"Bid {bid.id} is {bid.status}, which outweighs its refusal.")
            return None
        if not record_refusal(self._session, message, reason, self._now, self._actor):
            return False
        held, what = entry.held(), "The cancellation of bid" if message.cancels else "Bid"
        standing = f" {held.id} still stands, with {held.volume_mw:g} MW." if held else ""
        self.refusals.append(f"{what} {bid.id} was refused: {reason.rstrip('.')}.{standing}")
        self.periods.add(bid.start)
        return True
