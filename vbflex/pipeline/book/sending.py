"""Sends the difference between what we want the system operator to hold and what it holds.

Whatever changes either of the two does so inside `open_book`, which ends by sending that difference.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime, timedelta

from sqlalchemy import Text, cast
from sqlalchemy.orm import aliased
from sqlmodel import Session, col, or_, select

from vbflex.markets.terms import Status
from vbflex.pipeline.book import outbox, wanted
from vbflex.pipeline.book.announcements import announce_unbacked, announce_withdrawals
from vbflex.pipeline.book.backing import awards_to_back, back_capacity
from vbflex.pipeline.book.lifecycle import SYSTEM, RefusedChangeError, add_revision, revised, set_status
from vbflex.pipeline.book.position import BookEntry, entries_of
from vbflex.pipeline.workspace.alerts import clear_alert, keep_alerts, raise_alert
from vbflex.pipeline.workspace.clock import Clock
from vbflex.pipeline.workspace.folder import Workspace
from vbflex.store.tables import Bid, Message, Nomination
from vbflex.times import MINUTE, local_text

EVERYTHING = timedelta(days=366)

_WAITING = (Status.PROPOSED, Status.APPROVED)


class Book:
    """One transaction. `now` was read inside it."""

    def __init__(self, workspace: Workspace, session: Session, now: datetime) -> None:
        self.workspace, self.session, self.now = workspace, session, now
        self.sent: list[tuple[Message, Bid]] = []
        self.withdrawals: dict[str, tuple[Bid, str]] = {}  # by key, what vbflex took back by itself, and why

    def offer(self, entry: BookEntry, actor: str, reason: str) -> None:
        """Send the latest revision."""
        bid = entry.latest
        if bid.status not in _WAITING:
            raise RefusedChangeError(f"Bid {bid.id} is {bid.status}, so it cannot be sent.")
        if problem := wanted.broken_rules(self.workspace, bid):
            raise RefusedChangeError(problem)
        parents = entries_of(self.session, bid.links)
        if lost := [key for key in bid.links if key not in parents or not parents[key].held()]:
            raise RefusedChangeError(
                f"Bid {bid.id} is linked to {lost[0]}, which does not stand. Send that first."
            )
        self._send(entry, bid, False, actor, reason)

    def cancel(self, entry: BookEntry, actor: str, reason: str) -> None:
        """Cancel the revision that stands."""
        if (held := entry.held()) is None:
            raise RefusedChangeError(f"No revision of {entry.latest.key} stands, so none can be withdrawn.")
        self._send(entry, held, True, actor, reason)

    def revise(self, entry: BookEntry, bid: Bid, reason: str) -> None:
        """Add a revision that vbflex has sized. Taking back what was offered, or about to be, is announced."""
        latest, held = entry.latest, entry.held()
        before = max((latest, held or latest), key=lambda one: (one.volume_mw, one is held))
        if bid.volume_mw < before.volume_mw and (before is held or latest.status in _WAITING):
            what = (
                f"lowered from {before.volume_mw:g} to {bid.volume_mw:g} MW" if bid.volume_mw else "withdrawn"
            )
            self.withdrawals[bid.key] = before, f"was {what}, with only {reason}"
        add_revision(self.session, bid, SYSTEM, reason)

    def nominate(self, rows: Sequence[Nomination]) -> None:
        """Store revisions of the programme, and send those whose gate is open."""
        if still_open := [row for row in rows if self.now < row.gate]:
            outbox.stage_programme(self.session, self.workspace, still_open, self.now)
        self.session.add_all(rows)

    def send_difference(self, within: timedelta) -> None:
        """Reductions and cancellations go at once. A new offer waits until it is due `within` this time."""
        session, now = self.session, self.now
        sold = awards_to_back(session, self.workspace, now)
        back_capacity(session, self.workspace, sold, now)
        waiting = select(Bid.key).where(col(Bid.status).in_(_WAITING))
        later = aliased(Bid)
        replaced = select(later.id).where(later.key == Bid.key, later.revision > Bid.revision).exists()
        doubtful = or_(replaced, cast(Bid.links, Text) != "[]", col(Bid.decision) == Status.REJECTED)
        standing = select(Bid.key).where(Bid.status == Status.SUBMITTED, Bid.gate > now, doubtful)
        entries = entries_of(session, {*session.exec(waiting), *session.exec(standing)})
        late = self._expire([entry for entry in entries.values() if not entry.is_open(now)])
        done, invalid = {bid.key for _, bid in self.sent}, {}
        for key, entry in entries.items():  # in order of time, so that a link's bid is dealt with first
            if entry.is_open(now) and key not in done and (problem := self._reconcile(entry, now + within)):
                invalid[key] = problem
        keep_alerts(session, "invalid_bid", invalid, now)
        announce_withdrawals(session, list(self.withdrawals.values()), now)
        announce_unbacked(session, self.workspace, sold, now)
        if self.sent and not late:
            clear_alert(session, "missed_gate", now, subject="outbox")
        if self.sent:
            outbox.stage(session, self.workspace, self.sent, now)

    def _reconcile(self, entry: BookEntry, due_by: datetime) -> str | None:
        """Returns the rule that keeps the latest revision from being sent, if one does."""
        links = self._mend_links(entry)
        bid, held, fault = entry.latest, entry.held(), wanted.why_it_cannot_stand(entry, links)
        urgent = bool(fault) or (held is not None and bid.volume_mw < held.volume_mw)
        ready = wanted.is_cleared(self.workspace, entry) and set(bid.links) <= links
        problem = wanted.broken_rules(self.workspace, bid) if ready else None
        if ready and not problem and (urgent or wanted.is_due(bid, due_by)):
            self.offer(entry, SYSTEM, "it replaces a bid that offers too much" if urgent else "it was due")
        elif held and wanted.may_cancel_again(entry, self.now):
            if fault:
                self.cancel(entry, SYSTEM, fault)
                self.withdrawals[bid.key] = held, f"was withdrawn: {fault}"
            elif held.decision == Status.REJECTED and wanted.is_due(held, due_by):
                self.cancel(entry, SYSTEM, "an operator had withdrawn it, and it still stood")
        return problem

    def _mend_links(self, entry: BookEntry) -> set[str]:
        """Drop the links to bids that do not stand, as a new revision. Returns the linked keys that do.

        A bid that has not been sent can wait instead, since the gates of its links close before its own.
        """
        bid, can_wait = entry.latest, entry.held() is None
        parents = entries_of(self.session, {key for revision in entry.revisions for key in revision.links})
        standing = {key for key, parent in parents.items() if parent.held()}
        awaited = {key for key, parent in parents.items() if can_wait and parent.is_open(self.now)}
        kept = [key for key in bid.links if key in standing | awaited]
        if kept != bid.links and bid.status in (*_WAITING, Status.SUBMITTED):
            reason = (
                f"dropped the link to {' and '.join(sorted({*bid.links} - {*kept}))}, which does not stand"
            )
            entry.revisions.append(
                add_revision(self.session, revised(bid, self.now, links=kept), SYSTEM, reason)
            )
        return standing

    def _expire(self, closed: Sequence[BookEntry]) -> bool:
        """Returns whether any of them should have been sent."""
        late = [e.latest for e in closed if wanted.is_cleared(self.workspace, e) and not e.answered]
        for entry in closed:
            if (bid := entry.latest).status in _WAITING:
                closed_at = f"its gate closed at {local_text(bid.gate)}"
                reason = f"revision {entry.answered.revision} was answered" if entry.answered else closed_at
                set_status(self.session, bid, Status.EXPIRED, self.now, SYSTEM, reason)
        if late:
            message = (
                f"{len(late)} bids were ready but not sent before their gate, the first being {late[0].id}."
                if late[1:]
                else f"Bid {late[0].id} was ready, but was not sent before its gate."
            )
            raise_alert(self.session, "missed_gate", message, self.now, subject="outbox")
        return bool(late)

    def _send(self, entry: BookEntry, bid: Bid, cancels: bool, actor: str, reason: str) -> None:
        if answered := entry.answered:
            raise RefusedChangeError(f"Bid {answered.id} is {answered.status}, so it can no longer change.")
        if self.now >= bid.gate:
            raise RefusedChangeError(f"The gate of bid {bid.id} closed at {local_text(bid.gate)}.")
        self.sent.append((entry.add_message(self.session, bid, self.now, cancels), bid))
        entry.show(self.session, bid, self.now, actor, reason, f"revision {bid.revision} was sent")


@contextmanager
def open_book(workspace: Workspace, clock: Clock, within: timedelta | None = None) -> Iterator[Book]:
    """A transaction whose documents reach the outbox if, and only if, it commits before their gate.

    By default an offer is due when the time of its submit step has come.
    """
    within = workspace.settings.clock.submit_before_min * MINUTE if within is None else within
    with workspace.exclusive("submitting", wait_s=60):
        outbox.release(workspace, clock)
        try:
            with workspace.database.writing() as session:
                book = Book(workspace, session, clock())
                yield book
                book.send_difference(within)
        finally:
            undone = outbox.release(workspace, clock)
        while undone:  # a gate closed meanwhile, which must not cost the document's other bids theirs
            with workspace.database.writing() as session:
                again = Book(workspace, session, clock())
                again.send_difference(within)
            book.sent, undone = again.sent, outbox.release(workspace, clock)


def submit(workspace: Workspace, clock: Clock, within: timedelta | None = None) -> list[Bid]:
    """Send the difference, and nothing else. Returns the bids that were offered or cancelled."""
    with open_book(workspace, clock, within) as book:
        pass
    return [bid for _, bid in book.sent]
