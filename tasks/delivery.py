"""Tasks that follow deliveries."""

import base64
from datetime import datetime

from prefect import get_run_logger, task
from prefect.artifacts import create_image_artifact
from prefect.cache_policies import NO_CACHE

from vbflex.pipeline.bidding import drift
from vbflex.pipeline.book.response import metered_minutes
from vbflex.pipeline.operations import timetable
from vbflex.pipeline.workspace.folder import Workspace
from vbflex.store.deliveries import stored_minutes
from vbflex.store.tables import Delivery
from vbflex.tables.problems import counted
from vbflex.tasks.deeds import did
from vbflex.tasks.retries import RETRIED
from vbflex.times import PERIOD, local_text


@task(name="simulate controller", **RETRIED)
def simulate_controller(workspace: Workspace, now: datetime) -> list[Delivery]:
    deliveries = timetable.deliver(workspace, now)
    for done in deliveries:
        if done.gap_min:
            get_run_logger().warning("%s: %d minutes have no meter readings.", done.bid_id, done.gap_min)
            continue
        get_run_logger().info(
            "%s: %s, %s, largest error %.1f kW, RMS %.1f kW.",
            done.bid_id,
            "metered" if done.metered else "simulated",
            "delivered" if done.delivered else "NOT delivered",
            done.max_abs_error_kw,
            done.rmse_kw,
        )
    if deliveries:
        delivered = sum(done.delivered is True for done in deliveries)
        did(f"found {delivered} of {counted(len(deliveries), 'activation')} delivered")
    return deliveries


@task(name="check drift", **RETRIED)
def check_drift(workspace: Workspace, now: datetime) -> None:
    drift.check_drift(workspace, now)


@task(name="publish delivery chart", cache_policy=NO_CACHE)
def publish_chart(workspace: Workspace, deliveries: list[Delivery]) -> None:
    from vbflex.reports.charts import as_png, tracking_chart

    first, end = deliveries[0].start, max(delivery.end for delivery in deliveries)
    with workspace.database.reading() as session:
        metered = all(delivery.metered for delivery in deliveries)
        minutes = (metered_minutes if metered else stored_minutes)(session, first - 2 * PERIOD, end)
    if not minutes:
        return
    image = base64.b64encode(as_png(tracking_chart(minutes))).decode()
    create_image_artifact(
        f"data:image/png;base64,{image}",
        key="delivery",
        description=f"{'Metered' if metered else 'Simulated'} delivery from {local_text(first)}",
    )
