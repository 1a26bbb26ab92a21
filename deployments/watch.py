"""The child of `vbflex serve` that works between runs.

It reads the inbox, notices trouble, and does not rely on the schedules: a bid that the submit run left behind
is sent from here, and a gate that no run has taken on gets a catch-up run.
"""

import logging
import re
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from datetime import datetime, timedelta

from vbflex.deployments.log import log_to_standard_error
from vbflex.deployments.runs import ended_runs, request_catch_up
from vbflex.errors import VbflexError
from vbflex.pipeline.bidding.run_inputs import fresh_snapshot
from vbflex.pipeline.book.position import count_surprises
from vbflex.pipeline.book.sending import submit
from vbflex.pipeline.intake.inbox import take_in
from vbflex.pipeline.operations.dispatching import dispatcher_status
from vbflex.pipeline.operations.health import input_ages
from vbflex.pipeline.operations.recovery import overdue_deadlines, record_missed_gates, report_unset_prices
from vbflex.pipeline.operations.run_times import EndedRun, record_runs
from vbflex.pipeline.workspace.alerts import notify, report, report_all, report_outside_database
from vbflex.pipeline.workspace.clock import Clock, real_time
from vbflex.pipeline.workspace.folder import Workspace
from vbflex.pipeline.workspace.memos import write_memo
from vbflex.store.tables import Snapshot
from vbflex.times import MINUTE

logger = logging.getLogger("vbflex.watch")
run_logger = logging.getLogger("vbflex.run")

_LOOK_S = 10.0
_BLIND_FOR = MINUTE  # long enough for a server to restart
_TIME_FOR_A_RUN = timedelta(minutes=2)
_BETWEEN_RECHECKS = timedelta(minutes=5)
_REDONE_BY_CATCH_UP = ("day-ahead", "intraday", "submit")


class Watch:
    def __init__(self, workspace: Workspace, started_at: datetime) -> None:
        self._workspace = workspace  # as last read without fault
        self._asked_at = self._saw_runs_at = self._fresh_at = self._worked_at = self._dispatched_at = (
            started_at
        )
        self._started_at = started_at
        self._checked_snapshot: str | None = None
        self._run_failed = self._said_blind = self._position_moved = False
        self._surprises = 0

    def look(self, clock: Clock) -> None:
        """Never raises: the watch must outlive a full disk, a bad edit and a server that is down."""
        errors: list[Exception] = []
        steps: tuple[Callable[[Workspace, datetime], object], ...] = (
            lambda workspace, _: self._send_what_is_due(workspace, clock),
            lambda workspace, _: _read_inbox(workspace, clock),
            self._look_at_inputs,
            self._look_at_dispatcher,
            self._look_at_runs,
            self._look_at_gates,
            notify,
        )
        try:
            self._workspace = Workspace(self._workspace.root)
        except Exception as error:
            errors.append(error)
        for step in () if errors else steps:
            try:
                step(self._workspace, clock())
            except Exception as error:
                errors.append(error)
        now = clock()
        if not errors:
            self._worked_at, self._said_blind = now, False
            with suppress(VbflexError, OSError):  # `serve` counts a watch that does not say so as down
                write_memo(self._workspace, "watch", {"worked_s": now.timestamp()})
        elif now - self._worked_at >= _BLIND_FOR and not self._said_blind:
            cause = f"{type(errors[0]).__name__}: {errors[0]}"
            message = f"Gates may be missed unnoticed in {self._workspace.root}. {cause}"
            self._said_blind = report_outside_database(self._workspace, "unwatched", message, now)

    def _send_what_is_due(self, workspace: Workspace, clock: Clock) -> None:
        """An offer is left to the submit run until halfway between that run and its gate."""
        if sent := submit(workspace, clock, workspace.settings.clock.submit_before_min * MINUTE / 2):
            logger.warning("Sent %d bids or cancellations that no run had.", len(sent))

    def _look_at_inputs(self, workspace: Workspace, now: datetime) -> None:
        report_unset_prices(workspace, now)
        with workspace.database.reading() as session:
            snapshot, inputs = fresh_snapshot(session, workspace, now), input_ages(session, workspace, now)
        if isinstance(snapshot, Snapshot):
            self._fresh_at = now
            report(workspace, "stale_snapshot", None, now)
        elif not _runs_bring_snapshots(workspace) or now - self._fresh_at > _BETWEEN_RECHECKS:
            report(workspace, "stale_snapshot", f"{snapshot} Nothing is bid until a fresh one arrives.", now)
        stale = {
            entry.name: f"The {entry.name} are {entry.age_min:,} minutes old, so bids carry a wider margin."
            for entry in inputs
            if entry.stale and entry.name.startswith("observations")
        }
        report_all(
            workspace, "stale_observations", {} if workspace.settings.simulation.enabled else stale, now
        )

    def _look_at_dispatcher(self, workspace: Workspace, now: datetime) -> None:
        with workspace.database.reading() as session:
            status = dispatcher_status(session, workspace, now)
        if not status.problems():
            self._dispatched_at = now
        # It may be starting, or connecting again.
        waits = status.mode in ("not_running", "cut_off") and now - self._dispatched_at < _BLIND_FOR
        if not waits:
            report_all(workspace, "dispatcher", status.problems(), now)

    def _look_at_runs(self, workspace: Workspace, now: datetime) -> None:
        ended = ended_runs(workspace)
        self._report_failed_runs(workspace, ended, now)
        for run in record_runs(workspace, ended, self._started_at):
            run_logger.log(logging.ERROR if run.failed else logging.INFO, "%s", _run_line(run))

    def _report_failed_runs(
        self, workspace: Workspace, ended: Mapping[str, Sequence[EndedRun]], now: datetime
    ) -> None:
        """Runs that fail with the same words share an alert, until their work has been done."""
        runs, problems = dict[str, EndedRun](), dict[str, str]()
        for name, latest in ended.items():
            if judged := [run for run in latest if run.state != "Cancelled"]:
                runs[name] = max(judged, key=lambda run: run.at)
        caught_up_at = last.at if (last := runs.get("catch-up")) and not last.failed else None
        for name, run in runs.items():
            is_news, redone = run.at > self._saw_runs_at, name.startswith(_REDONE_BY_CATCH_UP)
            if run.failed and (is_news or not (redone and caught_up_at and caught_up_at > run.at)):
                cause = re.sub(r"\S*\d\S*", "#", run.message)[:120]
                problems[cause] = f"The {name} run '{run.name}' ended as {run.state}: {run.message}"
                self._run_failed |= is_news and redone
        report_all(workspace, "failed_run", problems, now)
        self._saw_runs_at = max([self._saw_runs_at, *(run.at for run in runs.values())])

    def _look_at_gates(self, workspace: Workspace, now: datetime) -> None:
        record_missed_gates(workspace, now)
        with workspace.database.reading() as session:
            snapshot, surprises = fresh_snapshot(session, workspace, now), count_surprises(session, now)
        self._position_moved |= surprises > self._surprises
        self._surprises = surprises
        snapshot_id = snapshot.id if isinstance(snapshot, Snapshot) else None
        # While a run is computing, catch-up runs would only queue behind it.
        if self._wants_catch_up(workspace, snapshot_id, now) and not any(
            map(workspace.is_busy, ("bidding", "planning"))
        ):
            request_catch_up(workspace)
            self._asked_at, self._checked_snapshot, self._run_failed = now, snapshot_id, False
            self._position_moved = False

    def _wants_catch_up(self, workspace: Workspace, snapshot_id: str | None, now: datetime) -> bool:
        waited, fetched = now - self._asked_at, _runs_bring_snapshots(workspace)
        if snapshot_id is None:
            self._checked_snapshot = None
            return fetched and waited >= _TIME_FOR_A_RUN
        if self._position_moved:
            return True
        clock = workspace.settings.clock
        neglected = any(
            now - clock.run_time(deadline) >= _TIME_FOR_A_RUN
            for deadline in overdue_deadlines(workspace, now)
        )
        if snapshot_id != self._checked_snapshot and not fetched:  # standing bids are checked against it
            after_a_gap = self._checked_snapshot is None
            return self._run_failed or neglected or after_a_gap or waited >= _BETWEEN_RECHECKS
        return self._run_failed or (neglected and waited >= _TIME_FOR_A_RUN)


def _read_inbox(workspace: Workspace, clock: Clock) -> None:
    for arrival in take_in(workspace, clock):
        logger.info("Read %s from the inbox: %s.", arrival.name, arrival.outcome)


def _run_line(run: EndedRun) -> str:
    ending = {"Completed": "completed in", "TimedOut": "timed out after", "Cancelled": "was cancelled after"}
    line = f"{run.name} {ending.get(run.state, f'{run.state.lower()} after')} {run.duration_s:,.1f} s"
    if run.state == "Completed":
        return f"{line}: {'; '.join(run.deeds) or 'nothing to report'}."
    cause = " ".join(run.message.removeprefix("Flow run encountered an exception:").split())
    return ": ".join(filter(None, [line, "; ".join(filter(None, [*run.deeds, cause]))]))


def _runs_bring_snapshots(workspace: Workspace) -> bool:
    return workspace.settings.simulation.enabled or workspace.settings.fleet.url is not None


def main(folder: str) -> None:
    log_to_standard_error()
    watch = Watch(Workspace(folder), real_time())
    while True:
        watch.look(real_time)
        time.sleep(_LOOK_S)


if __name__ == "__main__":
    try:
        main(sys.argv[1])
    except VbflexError as error:
        sys.exit(f"vbflex: {error}")
