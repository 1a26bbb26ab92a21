"""What every page shows first: a running activation, whether anything runs, and how many alerts are unseen."""

from dataclasses import dataclass, field

from vbflex.console.state import Visit
from vbflex.errors import VbflexError
from vbflex.pipeline.operations.activations import LiveActivation, live_activations
from vbflex.pipeline.operations.heartbeat import service_state
from vbflex.pipeline.workspace.alerts import open_alerts


@dataclass(frozen=True)
class Banner:
    live: list[LiveActivation] = field(default_factory=list)
    problem: str | None = None
    sends: bool = False  # bids leave by themselves
    alerts: int = 0  # those that nobody has acknowledged, and the problem


def banner_of(visit: Visit) -> Banner:
    try:
        with visit.workspace.database.reading() as session:
            service = service_state(session, visit.workspace)
            unseen = sum(alert.acknowledged_at is None for alert in open_alerts(session))
            live = live_activations(session, visit.workspace, visit.now)
    except VbflexError as error:  # the page about that must still be shown
        return Banner(problem=str(error), alerts=1)
    return Banner(live, service.problem(), service.sends, unseen + bool(service.problem()))
