"""What `vbflex serve` does between runs: it reads the inbox, notices trouble, and asks for catch-up runs."""

from datetime import datetime, timedelta
from uuid import UUID

from vbflex.deployments.runs import latest_ended_runs, request_catch_up
from vbflex.pipeline.alerts import notify, report
from vbflex.pipeline.health import input_ages
from vbflex.pipeline.inbox import take_in
from vbflex.pipeline.recovery import overdue_deadlines
from vbflex.pipeline.workspace import Workspace
from vbflex.store.arrays import latest_snapshot

_BETWEEN_RECHECKS = timedelta(minutes=5)


class Watch:
    def __init__(self, started_at: datetime) -> None:
        self._failures_seen: set[UUID] = set()
        self._checked_snapshot: str | None = None
        self._checked_at = started_at

    def look(self, workspace: Workspace, now: datetime) -> None:
        take_in(workspace, now)
        self._look_at_inputs(workspace, now)
        try:
            self._look_at_runs(workspace, now)
        finally:
            notify(workspace, now)

    def _look_at_inputs(self, workspace: Workspace, now: datetime) -> None:
        """A simulated fleet's snapshots come from the delivery flow, which does its own checking."""
        if workspace.settings.simulation.enabled:
            return
        with workspace.database.reading() as session:
            snapshot, (fleet, *others) = latest_snapshot(session), input_ages(session, workspace, now)
        if not fleet.stale:
            report(workspace, "stale_snapshot", None, now)
        for observed in others[: len(workspace.settings.sites)]:
            problem = f"The {observed.name} are {observed.age_min} minutes old, so bids carry a wider margin."
            report(
                workspace,
                "stale_observations",
                problem if observed.stale else None,
                now,
                subject=observed.name,
            )
        if snapshot is None or snapshot.id == self._checked_snapshot or fleet.stale:
            return
        if now - self._checked_at >= _BETWEEN_RECHECKS or overdue_deadlines(workspace, now):
            request_catch_up(workspace)
            self._checked_snapshot, self._checked_at = snapshot.id, now

    def _look_at_runs(self, workspace: Workspace, now: datetime) -> None:
        """One alert stands for as long as the last run of any deployment is a failure."""
        runs = latest_ended_runs(workspace)
        repaired_at = (
            good.state.timestamp
            if (good := runs.get("catch-up")) and good.state and good.state.is_completed()
            else None
        )
        failed = {
            name: (run, run.state) for name, run in runs.items() if run.state and not run.state.is_completed()
        }
        news = [name for name, (run, _) in failed.items() if run.id not in self._failures_seen]
        # A later catch-up has done a failed run's work, but the failure is still reported once.
        standing = [
            (run, state)
            for name, (run, state) in failed.items()
            if name in news or not (repaired_at and repaired_at > state.timestamp)
        ]
        problem = next(
            (f"The run '{run.name}' ended as {state.name}: {state.message}" for run, state in standing), None
        )
        report(workspace, "failed_run", problem, now)
        self._failures_seen = {run.id for run, _ in failed.values()}
        if set(news) - {"catch-up", "housekeeping"}:
            request_catch_up(workspace)
