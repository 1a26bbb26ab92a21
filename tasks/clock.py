"""The only place where flows read the time."""

from datetime import UTC, datetime
from functools import partial

from prefect.runtime import deployment, flow_run

from vbflex.pipeline.workspace.clock import Clock


def scheduled_time() -> datetime | None:
    """When this run of a deployment was meant to start. None for a flow that was called directly."""
    return datetime.fromtimestamp(flow_run.scheduled_start_time.timestamp(), UTC) if deployment.id else None


def current_time(now: datetime | None) -> datetime:
    """`now` if the caller fixed it. Else the clock, but not before the schedule, since runs can start early."""
    if now is not None:
        return now.astimezone(UTC)
    clock = datetime.now(UTC)
    scheduled = scheduled_time()
    return scheduled if scheduled and 0 < (scheduled - clock).total_seconds() < 60 else clock


def flow_clock(now: datetime | None) -> Clock:
    return partial(current_time, now)
