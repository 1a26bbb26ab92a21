"""Tasks that make, check and send bids."""

from datetime import datetime

from prefect import get_run_logger, task
from prefect.artifacts import create_table_artifact
from prefect.cache_policies import NO_CACHE
from prefect.runtime import flow_run

from vbflex.markets.calendar import Deadline
from vbflex.pipeline.bidding import runs
from vbflex.pipeline.bidding.recheck import recheck_standing
from vbflex.pipeline.book import sending
from vbflex.pipeline.intake.sites import WorkspaceWeather
from vbflex.pipeline.workspace.folder import Workspace
from vbflex.store.bids import select_bids
from vbflex.store.tables import Bid, BiddingRun, Outcome
from vbflex.tables.problems import counted
from vbflex.tasks.clock import current_time, flow_clock
from vbflex.tasks.cluster import trial_backend
from vbflex.tasks.deeds import did
from vbflex.tasks.retries import RETRIED
from vbflex.times import local_text

_NO_BIDS = {Outcome.MISSED_GATE: "the gate had closed", Outcome.STALE_SNAPSHOT: "no snapshot is fresh"}


@task(name="check gate and snapshot", **RETRIED)
def open_run(workspace: Workspace, deadline: Deadline, now: datetime | None) -> runs.PendingRun | BiddingRun:
    pending = runs.open_run(workspace, deadline, flow_clock(now))
    if isinstance(pending, BiddingRun):
        get_run_logger().info(
            "Nothing to compute: %s", " ".join(pending.notes) or "these bids have been made."
        )
        if why := _NO_BIDS.get(pending.outcome):
            did(f"made no {pending.market} {pending.product} bids, as {why}")
    return pending


@task(name="predict guaranteed power", **RETRIED)
def size_bids(
    workspace: Workspace, pending: runs.PendingRun, weather: WorkspaceWeather, now: datetime
) -> runs.Sizes:
    return runs.size_bids(workspace, pending, weather, now, trial_backend(workspace, now))


@task(name="record bids", **RETRIED)
def record_bids(
    workspace: Workspace, pending: runs.PendingRun, sizes: runs.Sizes, now: datetime | None
) -> BiddingRun:
    return runs.record_bids(workspace, pending, sizes, flow_clock(now), flow_run.id)


@task(name="publish bids", cache_policy=NO_CACHE)
def publish_bids(workspace: Workspace, run: BiddingRun) -> None:
    with workspace.database.reading() as session:
        bids = session.exec(select_bids().where(Bid.run_id == run.id)).all()
    made = sum(bid.volume_mw > 0 for bid in bids)
    get_run_logger().info("%d of %d bids reach the minimum.", made, len(bids))
    short = f" ({len(bids) - made} more under the minimum)" if made < len(bids) else ""
    did(f"made {counted(made, f'{run.market} {run.product} bid')}{short}")
    if bids:
        about = f"Bids due at {local_text(run.deadline)}. Weather: {run.weather_source or 'not needed'}."
        create_table_artifact(
            [_row(bid) for bid in bids], key=f"bids-{run.market}-{run.product}", description=about
        )


@task(name="check standing bids", **RETRIED)
def recheck_bids(workspace: Workspace, now: datetime | None) -> None:
    doubted = recheck_standing(workspace, flow_clock(now), trial_backend(workspace, current_time(now)))
    for key in doubted:
        get_run_logger().warning("The new snapshot puts %s in doubt.", key)
    if doubted:
        did(f"found {counted(len(doubted), 'standing bid')} in doubt")


@task(name="send bids", **RETRIED)
def send_bids(workspace: Workspace, now: datetime | None, due_only: bool = True) -> list[Bid]:
    bids = sending.submit(workspace, flow_clock(now), None if due_only else sending.EVERYTHING)
    get_run_logger().info("%d bids and cancellations went to the outbox.", len(bids))
    if bids:
        did(f"sent {'1 bid or cancellation' if len(bids) == 1 else f'{len(bids)} bids or cancellations'}")
    return bids


def _row(bid: Bid) -> dict[str, object]:
    return {
        "period": local_text(bid.start),
        "direction": bid.direction.label,
        "guaranteed kW": round(bid.guaranteed_kw, 1),
        "volume MW": bid.volume_mw,
        "price €": bid.price,
        "status": bid.status.value,
    }
