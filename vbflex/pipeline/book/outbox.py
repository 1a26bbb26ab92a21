"""Puts bid documents and programmes in the outbox exactly once, whenever the process may die.

Files are first staged under hidden names. One transaction then records the dispatch with its messages, and a rename
releases each file. After a crash, a staged file with a record is released, and one without is deleted. A file that
was released is never written again, even if its reader has taken it away.
"""

import hashlib
import os
from collections import defaultdict
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from pathlib import Path

from sqlmodel import Session, col, delete, func, select

from vbflex.files import write_atomically
from vbflex.markets.documents import EXTENSIONS, Offer, Party, render
from vbflex.markets.documents.spreadsheets import csv_bytes, local_iso
from vbflex.pipeline.book.lifecycle import SYSTEM
from vbflex.pipeline.book.position import entry_of
from vbflex.pipeline.workspace.alerts import raise_alert
from vbflex.pipeline.workspace.clock import Clock
from vbflex.pipeline.workspace.folder import Workspace
from vbflex.store.tables import Bid, Dispatch, Message, Nomination
from vbflex.times import PERIOD

_STAGED = ".staged"
_PROGRAMME = "programme-"  # the names of bid documents start with a digit


def offer_of(bid: Bid, cancelled: bool = False) -> Offer:
    """A bid as documents carry it."""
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
        cancelled=cancelled,
    )


def stage(session: Session, workspace: Workspace, sent: Sequence[tuple[Message, Bid]], now: datetime) -> None:
    """One document for each market and product, in each configured format."""
    settings, stamp = workspace.settings.outbox, _next_stamp(session, now)
    party = Party(settings.provider_eic, settings.resource_id)
    for market, product in sorted({(bid.market, bid.product) for _, bid in sent}):
        carried = [(message, bid) for message, bid in sent if (bid.market, bid.product) == (market, product)]
        digest = hashlib.sha256(" ".join(f"{bid.id}:{bid.version}" for _, bid in carried).encode())
        name = f"{stamp:%Y%m%dT%H%M%SZ}-{market}-{product}-{digest.hexdigest()[:8]}"
        offers = [offer_of(bid, message.cancels) for message, bid in carried]
        for form in settings.formats:
            content = render(form, offers, document_id=name, created_at=now, party=party)
            write_atomically(workspace.folder("outbox") / f".{name}.{EXTENSIONS[form]}{_STAGED}", content)
        session.add(Dispatch(id=name, created_at=now, gate=min(offer.gate for offer in offers)))
        session.flush()
        for message, _ in carried:
            message.dispatch_id = name


def stage_programme(
    session: Session, workspace: Workspace, rows: Sequence[Nomination], now: datetime
) -> None:
    """One CSV file, whatever formats the bids have."""
    digest = hashlib.sha256(" ".join(f"{row.start.timestamp()}:{row.revision}" for row in rows).encode())
    name = f"{_PROGRAMME}{_next_stamp(session, now, _PROGRAMME):%Y%m%dT%H%M%SZ}-{digest.hexdigest()[:8]}"
    settings = workspace.settings.outbox
    lines: list[list[str | Decimal]] = [
        ["start", "end", "programme_mw", "revision", "gate", "resource_id", "document_id"]
    ]
    lines += [
        [
            local_iso(row.start),
            local_iso(row.start + PERIOD),
            Decimal(f"{row.programme_kw / 1000:.3f}"),
            Decimal(row.revision),
            local_iso(row.gate),
            settings.resource_id or "",
            name,
        ]
        for row in rows
    ]
    write_atomically(workspace.folder("outbox") / f".{name}.csv{_STAGED}", csv_bytes(lines))
    session.add(Dispatch(id=name, created_at=now, gate=min(row.gate for row in rows)))
    session.flush()
    for row in rows:
        row.dispatch_id = name


def release(workspace: Workspace, clock: Clock) -> bool:
    """Let the staged files out, in the order of their names. True if a gate had closed on some, which were undone."""
    outbox, undone = workspace.root / "outbox", False  # if it is missing, only sending should fail
    for leftover in outbox.glob("..*.tmp"):  # half-written staged files
        leftover.unlink()
    staged: dict[str, list[Path]] = defaultdict(list)
    for path in sorted(outbox.glob(f".*{_STAGED}")):
        staged[path.name.split(".")[1]].append(path)
    for name, paths in staged.items():
        # As a writer, which waits for the commit that a dead client may have left with PostgreSQL.
        with workspace.database.writing() as session:
            dispatch = session.get(Dispatch, name)
        if dispatch and clock() < dispatch.gate:
            for path in paths:
                path.replace(outbox / path.name[1:].removesuffix(_STAGED))
            continue
        if dispatch:
            formats = 1 if name.startswith(_PROGRAMME) else len(set(workspace.settings.outbox.formats))
            _undo(workspace, name, len(paths) < formats, clock())
            undone = True
        for path in paths:
            path.unlink()
    if staged and hasattr(os, "O_DIRECTORY"):
        folder = os.open(outbox, os.O_DIRECTORY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
    return undone


def _next_stamp(session: Session, now: datetime, prefix: str = "") -> datetime:
    """Later than that of any earlier document, so that names sort in the order of sending whatever the clock does."""
    last = session.exec(
        select(func.max(Dispatch.id)).where(col(Dispatch.id).between(f"{prefix}0", f"{prefix}9"))
    ).one()
    if last is None:
        return now.astimezone(UTC)
    stamp = datetime.fromisoformat(last.removeprefix(prefix).partition("-")[0])
    return max(now.astimezone(UTC), stamp + timedelta(seconds=1))


def _undo(workspace: Workspace, name: str, partly_left: bool, now: datetime) -> None:
    """Forget a document's messages, so that those whose gate is open are sent again.

    If one format has left, the system operator may have it, and the messages that cannot be repeated count as sent.
    """
    reason = (
        f"document {name} had not reached the outbox{' in every format' * partly_left} when a gate closed"
    )
    with workspace.database.writing() as session:
        for message in session.exec(select(Message).where(Message.dispatch_id == name)).all():
            entry = entry_of(session, message.key)
            if entry.is_open(now) or not partly_left:
                entry.messages.remove(message)
                session.delete(message)
                entry.show(session, entry.bid_of(message), now, SYSTEM, reason, reason)
        session.exec(
            delete(Nomination).where(col(Nomination.dispatch_id) == name)
        )  # the next snapshot makes them anew
        session.flush()
        if not partly_left:
            session.delete(session.get_one(Dispatch, name))
        raise_alert(session, "missed_gate", f"A submission was interrupted: {reason}.", now, subject="outbox")
