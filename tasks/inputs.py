"""Tasks that bring in what the outside world has sent."""

from datetime import datetime

from prefect import get_run_logger, task
from prefect.cache_policies import NO_CACHE

from vbflex.pipeline.intake import imports, market_prices, sites
from vbflex.pipeline.intake.inbox import take_in
from vbflex.pipeline.workspace.folder import Workspace
from vbflex.tables.problems import counted
from vbflex.tasks.clock import flow_clock
from vbflex.tasks.deeds import did
from vbflex.tasks.retries import RETRIED


@task(name="read inbox", **RETRIED)
def read_inbox(workspace: Workspace, now: datetime | None) -> None:
    arrivals = take_in(workspace, flow_clock(now))
    for arrival in arrivals:
        get_run_logger().info("%s: %s. %s", arrival.name, arrival.outcome, arrival.detail)
    if arrivals:
        did(f"read {counted(len(arrivals), 'file')} from the inbox")


@task(name="fetch snapshot", cache_policy=NO_CACHE)
def fetch_snapshot(workspace: Workspace, now: datetime | None) -> None:
    if snapshot := imports.fetch_snapshot(workspace, flow_clock(now)):
        get_run_logger().info("Fetched a snapshot of %s devices.", f"{snapshot.devices:,}")
        did("fetched a snapshot")


@task(name="fetch prices", cache_policy=NO_CACHE)
def fetch_prices(workspace: Workspace, now: datetime, settling: bool = False) -> None:
    market_prices.fetch_market_prices(workspace, now, settling)


@task(name="gather weather", **RETRIED)
def gather_weather(workspace: Workspace, now: datetime) -> sites.WorkspaceWeather:
    weather = sites.gather_weather(workspace, now)
    for note in weather.notes:
        get_run_logger().warning(note)
    return weather
