"""Whether `vbflex serve` is running. This goes by the real time, whatever clock a simulation shows."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

from sqlmodel import Session

from vbflex.pipeline.workspace.clock import real_time
from vbflex.pipeline.workspace.folder import Workspace
from vbflex.store.tables import Heartbeat
from vbflex.times import local_text

BEAT = timedelta(seconds=10)

_SILENT_AFTER = timedelta(seconds=45)  # with a page's refresh, still within a minute
_SERVE = "serve"


@dataclass(frozen=True)
class ServiceState:
    served: bool  # it has run in this workspace, and so is expected to
    running: bool
    seen_at: datetime | None
    down: Sequence[str] = ()  # its children that are starting, or have stopped

    @property
    def sends(self) -> bool:
        """Whether a bid will leave by itself when it is due. Both the watch and the submit run see to that."""
        runs_fail = bool({*self.down} - {"watch", "console", "dispatcher"})
        return self.running and not ("watch" in self.down and runs_fail)

    def problem(self) -> str | None:
        if self.running:
            return f"A part of `vbflex serve` is not running: {', '.join(self.down)}." if self.down else None
        if not self.served:
            return None
        since = f" It was last seen at {local_text(self.seen_at)}." if self.seen_at else ""
        return f"Nothing is running, so no bid is made, checked or sent. Start `vbflex serve`.{since}"


def beat(workspace: Workspace, down: Sequence[str] = (), stopped: bool = False) -> None:
    with workspace.database.writing() as session:
        session.merge(Heartbeat(process=_SERVE, at=real_time(), facts={"down": [*down], "stopped": stopped}))


def service_state(session: Session, workspace: Workspace) -> ServiceState:
    """After a clean stop, deleting the file of addresses says that the workspace is no longer to be served."""
    served = bool(workspace.served_addresses())
    if (last := session.get(Heartbeat, _SERVE)) is None:
        return ServiceState(served, running=False, seen_at=None)
    if last.facts["stopped"]:
        return ServiceState(served, running=False, seen_at=last.at)
    return ServiceState(True, abs(real_time() - last.at) <= _SILENT_AFTER, last.at, last.facts["down"])
