"""Finds what was left undone: by an outage, by a failed run, or for want of a price."""

from collections import defaultdict
from collections.abc import Sequence
from datetime import datetime, timedelta

from sqlmodel import Session, func, select

from vbflex.errors import InputError
from vbflex.markets.calendar import DAY, Deadline, deadlines_between
from vbflex.markets.terms import Product
from vbflex.pipeline.bidding.runs import finished_run, record_miss
from vbflex.pipeline.book.price_list import configured_prices
from vbflex.pipeline.workspace.alerts import report
from vbflex.pipeline.workspace.folder import Workspace
from vbflex.store.arrays import latest_snapshot
from vbflex.store.tables import BiddingRun, Snapshot
from vbflex.times import MINUTE

_LONGEST_OUTAGE = timedelta(days=7)  # after longer, the workspace was put away, and not down
_BETWEEN_DAILY_RUNS = timedelta(hours=26)
_WHOLE = 0.8  # a run that saw less than this share of the fleet is made again


def unset_prices(workspace: Workspace) -> dict[tuple[str, Product], str]:
    """What to do about each market and product that cannot be bid for yet."""
    problems = {}
    for market, rules in workspace.markets.items():
        for product in rules.products:
            try:
                configured_prices(workspace, market, product)
            except InputError as error:
                problems[market, product] = str(error)
    return problems


def report_unset_prices(workspace: Workspace, now: datetime) -> dict[tuple[str, Product], str]:
    """One alert for them all, in place of a failed run and a missed gate every quarter-hour."""
    problems = unset_prices(workspace)
    report(workspace, "unset_prices", " ".join(problems.values()), now)
    return problems


def unattended_deadlines(
    session: Session, workspace: Workspace, after: datetime, until: datetime
) -> list[Deadline]:
    """The deadlines in (after, until] that have no run at all, not even one that says why it made no bids."""
    run_ids = defaultdict(list)
    for at, run_id in session.exec(
        select(BiddingRun.deadline, BiddingRun.id).where(
            BiddingRun.deadline > after, BiddingRun.deadline <= until
        )
    ):
        run_ids[at].append(run_id)
    return [
        deadline
        for deadline in _priced(workspace, deadlines_between(workspace.markets, after, until))
        if not any(run_id.startswith(f"{deadline.name}-") for run_id in run_ids[deadline.at])
    ]


def record_missed_gates(workspace: Workspace, now: datetime) -> list[Deadline]:
    """Record the deadlines that have passed unattended. A product counts from its first recent run."""
    with workspace.database.writing() as session:
        last = session.exec(select(func.max(BiddingRun.ran_at)).where(BiddingRun.ran_at <= now)).one()
        if last is None or now - last > _LONGEST_OUTAGE:
            return []
        since = last - _BETWEEN_DAILY_RUNS
        recent = select(BiddingRun.market, BiddingRun.product, BiddingRun.ran_at).where(
            BiddingRun.ran_at >= since, BiddingRun.ran_at <= now
        )
        first_run: dict[tuple[str, str], datetime] = {}
        for market, product, ran_at in session.exec(recent):
            first_run[market, product] = min(ran_at, first_run.get((market, product), now))
        missed = [
            deadline
            for deadline in unattended_deadlines(session, workspace, since, now)
            if deadline.at > first_run.get((deadline.market, deadline.product), now)
        ]
        for deadline in missed:
            record_miss(session, deadline, now)
        return missed


def overdue_deadlines(workspace: Workspace, now: datetime) -> list[Deadline]:
    """The open deadlines whose run's time has come, and that have no bids, or only those of a far smaller fleet."""
    due = [
        deadline
        for deadline in _priced(workspace, deadlines_between(workspace.markets, now, now + DAY))
        if workspace.settings.clock.run_time(deadline) <= now
    ]
    with workspace.database.reading() as session:
        newest = latest_snapshot(session, now + MINUTE)

        def is_done(run: BiddingRun | None) -> bool:
            if run and run.snapshot_id and newest:
                return _responding(session.get_one(Snapshot, run.snapshot_id)) >= _WHOLE * _responding(newest)
            return run is not None

        return [deadline for deadline in due if not is_done(finished_run(session, deadline))]


def _responding(snapshot: Snapshot) -> float:
    return snapshot.available_devices * (1 - snapshot.silent_share)


def _priced(workspace: Workspace, deadlines: Sequence[Deadline]) -> list[Deadline]:
    unset = unset_prices(workspace)
    return [deadline for deadline in deadlines if (deadline.market, deadline.product) not in unset]
