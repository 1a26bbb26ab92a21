"""The last run of each scheduled flow, kept in the workspace so that it can be read without Prefect."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime

from pydantic import BaseModel
from sqlmodel import Session, col, select

from vbflex.pipeline.workspace.folder import Workspace
from vbflex.store.tables import Heartbeat

_PREFIX = "flow "


@dataclass(frozen=True)
class EndedRun:
    id: str
    name: str
    state: str  # "Completed", "Failed", "TimedOut", "Crashed" or "Cancelled"
    message: str
    at: datetime
    duration_s: float
    deeds: Sequence[str] = ()

    @property
    def failed(self) -> bool:
        return self.state not in ("Completed", "Cancelled")


class RunTimes(BaseModel):
    ended_at: datetime
    duration_s: float
    succeeded: bool
    succeeded_at: datetime | None
    run_ids: list[str]  # of the latest runs, since they need not end in order


def run_times(session: Session) -> dict[str, RunTimes]:
    """By the name of the flow's deployment, such as "intraday mfrr"."""
    return {name: RunTimes(**row.facts) for name, row in _rows(session).items()}


def record_runs(
    workspace: Workspace, latest: Mapping[str, Sequence[EndedRun]], since: datetime
) -> list[EndedRun]:
    """Store the latest runs of every flow that is deployed. Returns the new ones, oldest first.

    A flow that has no record yet may have a long history, of which only the runs after `since` are new.
    """
    news: list[EndedRun] = []
    with workspace.database.writing() as session:
        known = run_times(session)
        for name, row in _rows(session).items():
            if latest and name not in latest:
                session.delete(row)
        for name, runs in latest.items():
            before = known.get(name)
            if unseen := [run for run in runs if not before or run.id not in before.run_ids]:
                times = _times(runs, before)
                session.merge(
                    Heartbeat(process=_PREFIX + name, at=times.ended_at, facts=times.model_dump(mode="json"))
                )
                news += [run for run in unseen if before or run.at >= since]
    return sorted(news, key=lambda run: run.at)


def _times(runs: Sequence[EndedRun], before: RunTimes | None) -> RunTimes:
    last = max(runs, key=lambda run: run.at)
    successes = [run.at for run in runs if run.state == "Completed"]
    return RunTimes(
        ended_at=last.at,
        duration_s=last.duration_s,
        succeeded=last.state == "Completed",
        succeeded_at=max(successes, default=before.succeeded_at if before else None),
        run_ids=[run.id for run in runs],
    )


def _rows(session: Session) -> dict[str, Heartbeat]:
    rows = session.exec(select(Heartbeat).where(col(Heartbeat.process).startswith(_PREFIX)))
    return {row.process.removeprefix(_PREFIX): row for row in rows}
