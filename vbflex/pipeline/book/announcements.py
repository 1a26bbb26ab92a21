"""What the book tells an operator of its own accord."""

from collections import defaultdict
from collections.abc import Sequence
from datetime import datetime

from sqlmodel import Session

from vbflex.markets.calendar import local_day
from vbflex.markets.terms import Status
from vbflex.pipeline.book.position import BookEntry, entry_of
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
            bid = session.get_one(Bid, alert.cause.partition(":")[2].partition(" ")[0])
            latest = entry_of(session, bid.key).latest
            back = latest.revision > bid.revision and latest.status is Status.SUBMITTED
            whole = latest.volume_mw >= latest.planned_mw and (back or not bid.submitted_at)
            alert.cleared_at = now if whole or now >= bid.gate else None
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
    session: Session, workspace: Workspace, entries: Sequence[BookEntry], now: datetime
) -> None:
    """Sold capacity whose backing bids wait for an approval, by day."""
    waiting = defaultdict(list)
    for entry in entries:
        bid, rules = entry.latest, workspace.markets.get(entry.latest.market)
        backs = rules is not None and rules.backs_capacity(bid.product)
        if backs and bid.status is Status.PROPOSED and not (entry.held() or is_cleared(workspace, entry)):
            waiting[str(local_day(bid.start))].append(bid)
    problems = {
        day: f"Capacity sold for {day} has {counted(len(bids), 'backing bid')} waiting for approval, due at "
        f"{local_text(bids[0].first_due or bids[0].gate)}. The first is {bids[0].id}. Unbacked capacity is penalised."
        for day, bids in waiting.items()
    }
    keep_alerts(session, "unbacked_capacity", problems, now)
