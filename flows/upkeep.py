"""The flows that recover and tidy."""

from datetime import datetime

from prefect import flow

from vbflex.flows.bidding import bid_for, collect_inputs
from vbflex.flows.names import run_name
from vbflex.pipeline.workspace.folder import Workspace
from vbflex.tasks.bidding import recheck_bids, send_bids
from vbflex.tasks.clock import current_time
from vbflex.tasks.delivery import simulate_controller
from vbflex.tasks.inputs import fetch_prices
from vbflex.tasks.upkeep import find_undone_work, prune_snapshots, send_alerts


@flow(name="catch-up", flow_run_name=run_name("catch-up"), timeout_seconds=3 * 3600)
def catch_up(folder: str, now: datetime | None = None) -> None:
    """After a start, a failed run, a snapshot or a result: bid for the gates that are open, and check what stands."""
    workspace = Workspace(folder)
    send_bids(workspace, now)
    collect_inputs(workspace, now)
    if workspace.settings.simulation.enabled:
        simulate_controller(workspace, current_time(now))
    try:
        bid_for(workspace, find_undone_work(workspace, current_time(now)), now)
    finally:  # one market's failed run must not keep the standing bids from their check
        recheck_bids(workspace, now)
    send_alerts(workspace, current_time(now))


@flow(name="housekeeping", flow_run_name=run_name("housekeeping"), timeout_seconds=3600)
def keep_house(folder: str, now: datetime | None = None) -> None:
    """Prune old snapshots, and fetch the prices that past days still lack."""
    workspace = Workspace(folder)
    prune_snapshots(workspace, current_time(now))
    fetch_prices(workspace, current_time(now), settling=True)
    send_alerts(workspace, current_time(now))
