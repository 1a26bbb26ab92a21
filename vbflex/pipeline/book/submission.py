"""The submit step: sends what is due, cancels what can no longer be met, and expires what was left."""

from collections.abc import Sequence
from datetime import datetime

from sqlmodel import col

from vbflex.markets.terms import Status
from vbflex.pipeline.book.lifecycle import SYSTEM, RefusedChangeError, move
from vbflex.pipeline.book.outbox import Dispatcher, dispatching, staged_files
from vbflex.pipeline.workspace.alerts import clear_alert, raise_alert
from vbflex.pipeline.workspace.folder import Workspace
from vbflex.store.bids import latest_revision, select_bids
from vbflex.store.tables import Bid
from vbflex.times import local_text


def submit(workspace: Workspace, now: datetime, due_by: datetime | None = None) -> list[Bid]:
    """Send the bids that are due by `due_by`, or else all that may be sent. Returns those sent or cancelled."""
    with dispatching(workspace, now) as dispatcher:
        session = dispatcher.session
        waiting = session.exec(select_bids(statuses=(Status.PROPOSED, Status.APPROVED))).all()
        late = [bid for bid in waiting if now >= bid.gate and _may_be_sent(workspace, bid)]
        for bid in waiting:
            if now >= bid.gate:
                move(session, bid, Status.EXPIRED, now, SYSTEM, f"its gate closed at {local_text(bid.gate)}")
        due = [bid for bid in waiting if _is_due(workspace, bid, now, due_by)]
        broken = _send(dispatcher, due)
        _cancel_outgrown(workspace, dispatcher, now)
        if late:
            message = (
                f"{len(late)} bids were ready but not sent before their gate, the first being {late[0].id}."
            )
            raise_alert(session, "missed_gate", message, now, subject="outbox")
        elif dispatcher.bids:
            clear_alert(session, "missed_gate", now, subject="outbox")
        if broken:
            raise_alert(session, "invalid_bid", broken[0], now)
        elif due:
            clear_alert(session, "invalid_bid", now)
        return dispatcher.bids


def anything_due(workspace: Workspace, now: datetime, due_by: datetime) -> bool:
    """Whether `submit` would send a bid, or finish a submission that was interrupted."""
    with workspace.database.reading() as session:
        waiting = session.exec(select_bids(statuses=(Status.PROPOSED, Status.APPROVED))).all()
    return any(_is_due(workspace, bid, now, due_by) for bid in waiting) or bool(staged_files(workspace))


def _is_due(workspace: Workspace, bid: Bid, now: datetime, due_by: datetime | None) -> bool:
    in_time = now < bid.gate and (due_by is None or (bid.first_due or bid.gate) <= due_by)
    return in_time and _may_be_sent(workspace, bid)


def _may_be_sent(workspace: Workspace, bid: Bid) -> bool:
    market = workspace.settings.market(bid.market)
    approved = bid.status is Status.APPROVED or (bid.status is Status.PROPOSED and market.approval == "auto")
    return approved and bid.market in workspace.markets


def _send(dispatcher: Dispatcher, bids: Sequence[Bid]) -> list[str]:
    """One bid that breaks a rule does not hold back the others."""
    broken = []
    for bid in bids:
        try:
            dispatcher.send(bid, SYSTEM, "the submit step")
        except RefusedChangeError as error:
            broken.append(str(error))
    return broken


def _cancel_outgrown(workspace: Workspace, dispatcher: Dispatcher, now: datetime) -> None:
    """Withdraw each submitted bid that its newest revision no longer guarantees, and will not replace."""
    session = dispatcher.session
    for bid in session.exec(select_bids(statuses=(Status.SUBMITTED,)).where(col(Bid.gate) > now)).all():
        latest = latest_revision(session, bid.key) or bid
        # The bid may be measured against its own baseline or the newer one, and must be covered on both.
        volume_kw = round(bid.volume_mw * 1000, 3)
        shifted_kw = volume_kw + bid.direction.sign * (bid.baseline_kw - latest.baseline_kw)
        covered = shifted_kw >= 0 and max(volume_kw, shifted_kw) <= latest.guaranteed_kw
        outgrown = not covered or not set(latest.links) <= set(bid.links)
        if outgrown and not _may_be_sent(workspace, latest):
            reason = f"revision {latest.revision} guarantees {latest.guaranteed_kw:,.0f} kW"
            reason += f" on a baseline of {latest.baseline_kw:,.0f} kW"
            dispatcher.cancel(bid, SYSTEM, reason + (", and only with a link" if latest.links else ""))
