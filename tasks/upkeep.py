"""Tasks that keep a workspace in order."""

from datetime import datetime

from prefect import get_run_logger, task

from vbflex.markets.calendar import Deadline
from vbflex.pipeline.operations import housekeeping, recovery
from vbflex.pipeline.workspace import alerts
from vbflex.pipeline.workspace.folder import Workspace
from vbflex.tables.problems import counted
from vbflex.tasks.deeds import did
from vbflex.tasks.retries import RETRIED


@task(name="send alerts", **RETRIED)
def send_alerts(workspace: Workspace, now: datetime) -> None:
    alerts.notify(workspace, now)


@task(name="find undone work", **RETRIED)
def find_undone_work(workspace: Workspace, now: datetime) -> list[Deadline]:
    missed, overdue = recovery.record_missed_gates(workspace, now), recovery.overdue_deadlines(workspace, now)
    get_run_logger().info("%d deadlines were missed, and %d can still be met.", len(missed), len(overdue))
    if missed:
        did(f"found {counted(len(missed), 'missed gate')}")
    return overdue


@task(name="check prices", **RETRIED)
def keep_priced(workspace: Workspace, deadlines: list[Deadline], now: datetime) -> list[Deadline]:
    unset = recovery.report_unset_prices(workspace, now)
    for deadline in deadlines:
        if problem := unset.get((deadline.market, deadline.product)):
            get_run_logger().warning(problem)
            did(f"made no {deadline.market} {deadline.product} bids, as their prices are not set")
    return [deadline for deadline in deadlines if (deadline.market, deadline.product) not in unset]


@task(name="prune snapshots", **RETRIED)
def prune_snapshots(workspace: Workspace, now: datetime) -> None:
    deleted = counted(housekeeping.prune(workspace, now), "old snapshot")
    get_run_logger().info("Deleted %s.", deleted)
    did(f"deleted {deleted}")
