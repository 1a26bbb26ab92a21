"""What the book tells an operator of its own accord."""

from collections import defaultdict
from collections.abc import Sequence
from datetime import datetime

from sqlmodel import Session, select

from vbflex.markets.calendar import local_day
from vbflex.markets.terms import Product, Status
from vbflex.pipeline.book.backing import backing_key, sold_mw
from vbflex.pipeline.book.position import BookEntry, entries_of
from vbflex.pipeline.book.wanted import is_cleared
from vbflex.pipeline.workspace.alerts import keep_alerts, open_alerts, raise_alert
from vbflex.pipeline.workspace.folder import Workspace
from vbflex.store.tables import Bid
from vbflex.tables.problems import counted, listed
from vbflex.times import local_text

_NAMED = 10


def announce_withdrawals(session: Session, withdrawals: Sequence[tuple[Bid, str]], now: datetime) -> None:
    """One alert for all that a step took back. It ends when the last of those bids is whole again, or closes."""
    for alert in open_alerts(session):
        if alert.kind == "withdrawn_bid":
            last = session.get_one(Bid, alert.cause.partition(":")[2].partition(" ")[0])
            lowered = select(Bid.key).where(
                Bid.start > now, Bid.created_at == alert.raised_at, Bid.revision > 1
            )
            entries = entries_of(session, {last.key, *session.exec(lowered)}).values()
            alert.cleared_at = None if any(e.is_open(now) and _is_short(e) for e in entries) else now
    if not withdrawals:
        return
    (first, why), *others = withdrawals
    message = f"Bid {first.id} {why}."
    if others:
        names = listed((bid.id for bid, _ in others), len(others), _NAMED)
        message += f" vbflex also lowered or withdrew {counted(len(others), 'other bid')}: {names}."
    last = max((bid for bid, _ in withdrawals), key=lambda bid: bid.gate)
    raise_alert(session, "withdrawn_bid", message, now, subject=f"{last.id} {last.version}")


def announce_unbacked(
    session: Session,
    workspace: Workspace,
    awards: Sequence[Bid],
    now: datetime,
) -> None:
    """Sold capacity whose backing will not stand unless an operator acts, by day."""
    keys = {backing_key(sold): sold for sold in awards if sold_mw(sold)}
    energy = select(Bid.revision, Bid.key, Bid.status).where(Bid.start > now, Bid.product == Product.ENERGY)
    for key, status in {
        key: status for _, key, status in sorted(session.exec(energy) if keys else ())
    }.items():
        if status is Status.SUBMITTED:
            keys.pop(key, None)
    entries, unbacked = entries_of(session, keys), defaultdict(list)
    for key, sold in keys.items():
        if why := _why_unbacked(workspace, sold, entries.get(key)):
            unbacked[local_day(sold.start)].append((sold, why))
    problems = {
        str(day): f"Capacity sold for {day} lacks {counted(len(found), 'backing bid')}, which is penalised. "
        f"That of {found[0][0].id} {found[0][1]}."
        for day, found in unbacked.items()
    }
    keep_alerts(session, "unbacked_capacity", problems, now)


def _why_unbacked(workspace: Workspace, sold: Bid, backing: BookEntry | None) -> str | None:
    held = backing.held() if backing else None
    if backing and (
        backing.latest.volume_mw <= (held.volume_mw if held else 0) or is_cleared(workspace, backing)
    ):
        return None
    if backing is None or sold.market not in workspace.markets:
        return f"cannot be sent while {sold.market} is disabled or has no energy prices"
    bid = backing.latest
    return {
        Status.PROPOSED: f"waits for approval, and is due at {local_text(bid.first_due or bid.gate)}",
        Status.WITHDRAWN: "was withdrawn by an operator",
        Status.REJECTED: "was rejected by an operator",
        Status.REFUSED: f"was refused. Edit {bid.id} to send it again",
    }.get(bid.status)


def _is_short(entry: BookEntry) -> bool:
    """Whether it offers less than was planned, or had been sent and is not back."""
    bid = entry.latest
    return bid.volume_mw < bid.planned_mw or (bool(entry.messages) and entry.held() is None)
