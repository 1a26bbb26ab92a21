"""Puts bid documents in the outbox exactly once, whenever the process may die.

Files are first staged under hidden names. One transaction then records the dispatch with its changes of
status, and a rename releases each file. After a crash, a staged file with a record is released, and one
without is deleted. A file that was released is never written again, even if its reader has taken it away.
"""

import hashlib
import os
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path

from sqlmodel import Session

from vbflex.files import write_atomically
from vbflex.markets.documents import EXTENSIONS, Offer, Party, offer_problems, render
from vbflex.markets.terms import Status
from vbflex.pipeline.book.lifecycle import SYSTEM, RefusedChangeError, move, restore
from vbflex.pipeline.workspace.alerts import raise_alert
from vbflex.pipeline.workspace.folder import Workspace
from vbflex.store.bids import revisions
from vbflex.store.tables import Bid, Dispatch
from vbflex.times import local_text

_STAGED = ".staged"


def offer_of(bid: Bid) -> Offer:
    """A bid as documents carry it. A withdrawn bid is a cancellation."""
    return Offer(
        id=bid.id,
        key=bid.key,
        revision=bid.revision,
        market=bid.market,
        product=bid.product,
        start=bid.start,
        direction=bid.direction,
        volume_mw=bid.volume_mw,
        price=bid.price,
        baseline_kw=bid.baseline_kw,
        gate=bid.gate,
        divisible=bid.divisible,
        direct=bid.direct,
        links=tuple(bid.links),
        cancelled=bid.status is Status.WITHDRAWN,
    )


class Dispatcher:
    """Collects the submissions and cancellations of one transaction."""

    def __init__(self, workspace: Workspace, session: Session, now: datetime) -> None:
        self.session, self._workspace, self._now = session, workspace, now
        self.bids: list[Bid] = []
        self._previous: dict[str, dict[str, str]] = defaultdict(dict)

    def send(self, bid: Bid, actor: str, reason: str) -> None:
        if bid.status not in (Status.PROPOSED, Status.APPROVED):
            raise RefusedChangeError(f"Bid {bid.id} is {bid.status}, so it cannot be sent.")
        if problems := offer_problems(offer_of(bid), self._workspace.rules[bid.market]):
            raise RefusedChangeError(f"Bid {bid.id} breaks the market's rules: {' '.join(problems)}")
        self._move(bid, Status.SUBMITTED, actor, reason)
        bid.submitted_at = self._now
        for earlier in revisions(self.session, bid.key):
            if earlier.status is Status.SUBMITTED and earlier.id != bid.id:
                self._move(earlier, Status.SUPERSEDED, actor, f"revision {bid.revision} was sent")
        self.bids.append(bid)

    def cancel(self, bid: Bid, actor: str, reason: str) -> None:
        self._move(bid, Status.WITHDRAWN, actor, reason)
        self.bids.append(bid)

    def stage(self) -> None:
        """One document for each market and product, in each configured format."""
        settings = self._workspace.settings.outbox
        party = Party(settings.provider_eic, settings.resource_id)
        for market, product in sorted({(bid.market, bid.product) for bid in self.bids}):
            bids = [bid for bid in self.bids if (bid.market, bid.product) == (market, product)]
            digest = hashlib.sha256(" ".join(f"{b.id}:{b.version}" for b in bids).encode()).hexdigest()[:8]
            name = f"{self._now:%Y%m%dT%H%M%SZ}-{market}-{product}-{digest}"
            for form in settings.formats:
                content = render(
                    form, [offer_of(bid) for bid in bids], document_id=name, created_at=self._now, party=party
                )
                write_atomically(
                    self._workspace.folder("outbox") / f".{name}.{EXTENSIONS[form]}{_STAGED}", content
                )
            previous = {id_: status for bid in bids for id_, status in self._previous[bid.key].items()}
            self.session.add(
                Dispatch(
                    id=name, created_at=self._now, gate=min(b.gate for b in bids), previous_statuses=previous
                )
            )

    def _move(self, bid: Bid, status: Status, actor: str, reason: str) -> None:
        if self._now >= bid.gate:
            raise RefusedChangeError(f"The gate of bid {bid.id} closed at {local_text(bid.gate)}.")
        before = bid.status
        move(self.session, bid, status, self._now, actor, reason)
        self._previous[bid.key].setdefault(bid.id, before.value)


@contextmanager
def dispatching(workspace: Workspace, now: datetime) -> Iterator[Dispatcher]:
    """A transaction whose documents reach the outbox if, and only if, it commits."""
    with workspace.exclusive("submitting", wait_s=60):
        for leftover in workspace.folder("outbox").glob("..*.tmp"):  # half-written staged files
            leftover.unlink()
        _release(workspace, now)
        try:
            with workspace.database.writing() as session:
                dispatcher = Dispatcher(workspace, session, now)
                yield dispatcher
                dispatcher.stage()
        finally:
            _release(workspace, now)


def staged_files(workspace: Workspace) -> list[Path]:
    return sorted(workspace.folder("outbox").glob(f".*{_STAGED}"))


def _release(workspace: Workspace, now: datetime) -> None:
    outbox = workspace.folder("outbox")
    staged: dict[str, list[Path]] = defaultdict(list)
    for path in staged_files(workspace):
        staged[path.name.split(".")[1]].append(path)
    for name, paths in staged.items():
        # As a writer, which waits for the commit that a dead client may have left with PostgreSQL.
        with workspace.database.writing() as session:
            dispatch = session.get(Dispatch, name)
        # If one format has left, the bids have been sent, and the other formats follow it however late.
        untouched = len(paths) >= len(set(workspace.settings.outbox.formats))
        if dispatch and now >= dispatch.gate and untouched:
            _undo(workspace, name, now)
            dispatch = None
        for path in paths:
            if dispatch:
                path.replace(outbox / path.name[1:].removesuffix(_STAGED))
            else:
                path.unlink()
    if staged and hasattr(os, "O_DIRECTORY"):
        folder = os.open(outbox, os.O_DIRECTORY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def _undo(workspace: Workspace, name: str, now: datetime) -> None:
    reason = f"document {name} had not reached the outbox when a gate closed"
    with workspace.database.writing() as session:
        dispatch = session.get_one(Dispatch, name)
        for bid_id, status in dispatch.previous_statuses.items():
            bid = session.get_one(Bid, bid_id)
            restore(session, bid, Status(status), now, SYSTEM, reason)
            bid.submitted_at = bid.submitted_at if bid.status is Status.SUBMITTED else None
        session.delete(dispatch)
        raise_alert(session, "missed_gate", f"A submission was interrupted: {reason}.", now, subject="outbox")
