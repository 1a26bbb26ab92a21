"""The flow that follows each period."""

from datetime import datetime

from prefect import flow

from vbflex.flows.bidding import collect_inputs
from vbflex.flows.names import run_name
from vbflex.pipeline.workspace.folder import Workspace
from vbflex.store.tables import Delivery
from vbflex.tasks.bidding import recheck_bids
from vbflex.tasks.clock import current_time
from vbflex.tasks.delivery import check_drift, publish_chart, simulate_controller
from vbflex.tasks.upkeep import send_alerts


@flow(name="delivery", flow_run_name=run_name("delivery"), timeout_seconds=30 * 60)
def follow_delivery(folder: str, now: datetime | None = None) -> list[Delivery]:
    """Simulate the controller through the periods that have ended, and check what is still promised."""
    workspace = Workspace(folder)
    collect_inputs(workspace, now)
    deliveries = simulate_controller(workspace, current_time(now))
    if deliveries:
        publish_chart(workspace, deliveries)
    recheck_bids(workspace, now)
    check_drift(workspace, current_time(now))
    send_alerts(workspace, current_time(now))
    return deliveries
