"""The flows that make bids and send them. `now` fixes the clock; without it they follow the real one."""

from datetime import datetime
from typing import cast

from prefect import flow
from prefect.utilities.annotations import quote

from vbflex.errors import VbflexError
from vbflex.flows.names import run_name
from vbflex.markets.calendar import Deadline
from vbflex.pipeline.bidding.runs import Sizes, activity
from vbflex.pipeline.operations.timetable import daily_deadlines_at, intraday_deadlines_at, scheduled_deadline
from vbflex.pipeline.workspace.folder import Workspace
from vbflex.store.tables import Bid, BiddingRun
from vbflex.tasks.bidding import open_run, publish_bids, record_bids, send_bids, size_bids
from vbflex.tasks.clock import current_time, scheduled_time
from vbflex.tasks.inputs import fetch_prices, fetch_snapshot, gather_weather, read_inbox
from vbflex.tasks.upkeep import keep_priced, send_alerts


@flow(name="day-ahead", flow_run_name=run_name("day-ahead"), timeout_seconds=3 * 3600)
def bid_day_ahead(
    folder: str, market: str | None = None, product: str | None = None, now: datetime | None = None
) -> list[BiddingRun]:
    """Bid for every period of tomorrow."""
    workspace, planned = Workspace(folder), None if now else scheduled_time()
    collect_inputs(workspace, now)
    fetch_prices(workspace, current_time(now))
    if planned and market and product:
        return bid_for(workspace, [scheduled_deadline(workspace, market, product, planned)], now)
    return bid_for(workspace, daily_deadlines_at(workspace, current_time(now)), now)


@flow(name="intraday", flow_run_name=run_name("intraday"), timeout_seconds=20 * 60)
def bid_intraday(folder: str, market: str | None = None, now: datetime | None = None) -> list[BiddingRun]:
    """Bid for the next gate of one market, or of each."""
    workspace, planned = Workspace(folder), None if now else scheduled_time()
    collect_inputs(workspace, now)
    deadlines = intraday_deadlines_at(
        workspace, planned or current_time(now), on_schedule=planned is not None
    )
    return bid_for(workspace, [deadline for deadline in deadlines if market in (None, deadline.market)], now)


@flow(name="submit", flow_run_name=run_name("submit"), timeout_seconds=5 * 60)
def submit_bids(folder: str, now: datetime | None = None, due_only: bool = True) -> list[Bid]:
    """Put the bids that may be sent in the outbox: those that are about to be due, or else all of them."""
    workspace = Workspace(folder)
    sent = send_bids(workspace, now, due_only)
    send_alerts(workspace, current_time(now))
    return sent


def collect_inputs(workspace: Workspace, now: datetime | None) -> None:
    read_inbox(workspace, now)
    if workspace.settings.fleet.url:
        fetch_snapshot(workspace, now)


def bid_for(workspace: Workspace, deadlines: list[Deadline], now: datetime | None) -> list[BiddingRun]:
    """One market's trouble does not cost another its gate: the first error is raised when all have been tried."""
    runs, errors = [], []
    for deadline in keep_priced(workspace, deadlines, current_time(now)):
        try:
            runs.append(_bid(workspace, deadline, now))
        except VbflexError as error:
            errors.append(error)
    send_alerts(workspace, current_time(now))
    if errors:
        raise errors[0]
    return runs


def _bid(workspace: Workspace, deadline: Deadline, now: datetime | None) -> BiddingRun:
    with workspace.exclusive(activity(deadline)):
        pending = open_run(workspace, deadline, now)
        if isinstance(pending, BiddingRun):
            return pending
        known_at = current_time(now)
        weather = gather_weather(workspace, known_at)
        sizes = size_bids(workspace, pending, weather, known_at)
        # Unless they are quoted, Prefect searches every number of the run's inputs for futures.
        run = record_bids(workspace, pending, cast(Sizes, quote(sizes)), now)
    publish_bids(workspace, run)
    return run
