"""Finds what was left undone while nothing was running."""

from datetime import datetime, timedelta

from sqlmodel import func, select

from vbflex.markets.calendar import DAY, Deadline, deadlines_between
from vbflex.pipeline.bidding import finished_run, record_miss
from vbflex.pipeline.workspace import Workspace
from vbflex.store.tables import BiddingRun

_LONGEST_OUTAGE = timedelta(days=7)  # after longer, the workspace was put away, and not down


def record_missed_gates(workspace: Workspace, now: datetime) -> list[Deadline]:
    """Record the deadlines that have passed without bids since the last run."""
    with workspace.database.writing() as session:
        last = session.exec(select(func.max(BiddingRun.ran_at)).where(BiddingRun.ran_at <= now)).one()
        if last is None or now - last > _LONGEST_OUTAGE:
            return []
        missed = [
            deadline
            for deadline in deadlines_between(workspace.markets, last, now)
            if not finished_run(session, deadline)
        ]
        for deadline in missed:
            record_miss(session, deadline, now)
        return missed


def overdue_deadlines(workspace: Workspace, now: datetime) -> list[Deadline]:
    """The deadlines that are still open and have no bids, although the time for their run has come."""
    due = [
        d
        for d in deadlines_between(workspace.markets, now, now + DAY)
        if workspace.settings.clock.run_time(d) <= now
    ]
    with workspace.database.reading() as session:
        return [deadline for deadline in due if not finished_run(session, deadline)]
