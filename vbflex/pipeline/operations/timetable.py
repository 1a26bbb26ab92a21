"""The steps of a trading day in order of time, and a way to play them without a scheduler."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Literal

from vbflex.markets.calendar import DAY, Deadline, daily_deadlines, deadlines_between, local_day, next_gates
from vbflex.pipeline.bidding.drift import check_drift
from vbflex.pipeline.bidding.recheck import recheck_standing
from vbflex.pipeline.bidding.runs import run_bidding
from vbflex.pipeline.book.ledger import settle_outdated
from vbflex.pipeline.book.sending import submit
from vbflex.pipeline.delivery.metered import settle_metered
from vbflex.pipeline.delivery.periods import deliver_measured
from vbflex.pipeline.simulation.world import World, advance_world
from vbflex.pipeline.workspace.clock import stopped_at
from vbflex.pipeline.workspace.folder import Workspace
from vbflex.store.tables import Delivery
from vbflex.times import MINUTE, PERIOD, floor_time

Kind = Literal["delivery", "bidding", "submit"]


@dataclass(frozen=True)
class Step:
    at: datetime
    kind: Kind
    deadline: Deadline | None = None


def steps_between(workspace: Workspace, first: datetime, end: datetime) -> list[Step]:
    """Every scheduled step in [first, end)."""
    clock, deadlines = workspace.settings.clock, deadlines_between(workspace.markets, first, end + DAY)
    steps = [
        Step(floor_time(first, PERIOD) + k * PERIOD, "delivery") for k in range((end - first) // PERIOD + 2)
    ]
    steps += [Step(clock.run_time(deadline), "bidding", deadline) for deadline in deadlines]
    steps += [
        Step(at - clock.submit_before_min * MINUTE, "submit", deadline)
        for at, deadline in {d.at: d for d in deadlines}.items()
    ]
    return sorted((step for step in steps if first <= step.at < end), key=lambda step: step.at)


def daily_deadlines_at(workspace: Workspace, now: datetime) -> list[Deadline]:
    """What a day-ahead run started by hand takes on: tomorrow's runs whose time has come, or else the first."""
    deadlines = daily_deadlines(workspace.markets, local_day(now) + DAY)
    return [d for d in deadlines if workspace.settings.clock.run_time(d) <= now] or deadlines[:1]


def intraday_deadlines_at(workspace: Workspace, at: datetime, on_schedule: bool) -> list[Deadline]:
    """The gates that a run planned for `at` is for, however late it starts; by hand, simply the next gates."""
    ahead = (workspace.settings.clock.intraday_before_min * MINUTE - PERIOD) if on_schedule else timedelta(0)
    return next_gates(workspace.markets, at + ahead)


def scheduled_deadline(workspace: Workspace, market: str, product: str, planned: datetime) -> Deadline:
    """The daily deadline whose run time is nearest to the planned one."""
    nearby = (
        d for days in range(3) for d in daily_deadlines(workspace.rules, local_day(planned) + days * DAY)
    )
    return min(
        (d for d in nearby if (d.market, d.product) == (market, product)),
        key=lambda d: abs(workspace.settings.clock.run_time(d) - planned),
    )


def deliver(workspace: Workspace, now: datetime, world: World | None = None) -> list[Delivery]:
    with workspace.exclusive("delivering"):
        settle_outdated(workspace, now, "an upgrade, or an import that was interrupted, had left it outdated")
        if workspace.settings.simulation.enabled:
            return advance_world(workspace, now, world)
        deliveries = [*deliver_measured(workspace, now), *settle_metered(workspace, now)]
        return sorted({done.bid_id: done for done in deliveries}.values(), key=lambda done: done.start)


def play(workspace: Workspace, step: Step, world: World | None = None) -> None:
    """Do what the step's flow does, as plain calls."""
    if step.deadline is None:
        deliver(workspace, step.at, world)
        recheck_standing(workspace, stopped_at(step.at))
        check_drift(workspace, step.at)
    elif step.kind == "bidding":
        run_bidding(workspace, step.deadline, stopped_at(step.at))
    else:
        submit(workspace, stopped_at(step.at))
