"""Whether a workspace is being looked after: its next gates, its last runs and the age of its inputs."""

from dataclasses import dataclass
from datetime import datetime

from sqlmodel import Session, col, func, select

from vbflex.markets.calendar import DAY, Deadline, daily_deadlines, local_day, next_gates
from vbflex.pipeline.bidding.run_inputs import fresh_snapshot
from vbflex.pipeline.bidding.runs import finished_run
from vbflex.pipeline.operations.dispatching import dispatcher_status
from vbflex.pipeline.operations.recovery import unattended_deadlines, unset_prices
from vbflex.pipeline.workspace.alerts import open_alerts
from vbflex.pipeline.workspace.folder import Workspace
from vbflex.pipeline.workspace.settings import WEATHER_KEYWORDS
from vbflex.store.arrays import latest_snapshot
from vbflex.store.series import last_observation_time
from vbflex.store.tables import Alert, BiddingRun, Price
from vbflex.times import MINUTE, PERIOD, local_text, minutes_between

STALE_OBSERVATION_MIN = 180

_LAST_RUNS = 6


@dataclass(frozen=True)
class Gate:
    deadline: Deadline
    run_at: datetime
    has_bids: bool


@dataclass(frozen=True)
class Input:
    name: str
    newest: datetime | None
    age_min: int | None
    stale: bool


@dataclass(frozen=True)
class Health:
    gates: list[Gate]
    runs: list[BiddingRun]
    inputs: list[Input]
    alerts: list[Alert]
    problems: list[str]  # empty when all is well


def check_health(workspace: Workspace, now: datetime) -> Health:
    with workspace.database.reading() as session:
        clock, alerts = workspace.settings.clock, list(open_alerts(session))
        gates = [
            Gate(d, clock.run_time(d), finished_run(session, d) is not None)
            for d in _next_deadlines(workspace, now)
        ]
        runs = session.exec(
            select(BiddingRun)
            .where(BiddingRun.ran_at <= now)
            .order_by(col(BiddingRun.ran_at).desc(), col(BiddingRun.id))
            .limit(_LAST_RUNS)
        )
        problems = [alert.message for alert in alerts if alert.kind not in ("unset_prices", "dispatcher")]
        problems += dispatcher_status(session, workspace, now).problems().values()
        snapshot = fresh_snapshot(session, workspace, now)
        if isinstance(snapshot, str) and all(alert.cause != "stale_snapshot:" for alert in alerts):
            problems.append(snapshot)
        bidding_again = any(gate.has_bids for gate in gates if not gate.deadline.daily)
        if (idle := unattended_deadlines(session, workspace, now - PERIOD, now)) and not bidding_again:
            problems.append(
                f"Nothing was bid for the {idle[-1].market} gate at "
                f"{local_text(idle[-1].at)}. Is `vbflex serve` running?"
            )
        problems += unset_prices(workspace).values()
        problems += [
            f'The weather of {site.name} is {site.weather!r}, which is not "pvgis", "synthetic" or a file.'
            for site in workspace.settings.sites
            if site.weather not in WEATHER_KEYWORDS and not (workspace.root / site.weather).is_file()
        ]
        return Health(gates, list(runs), input_ages(session, workspace, now), alerts, problems)


def input_ages(session: Session, workspace: Workspace, now: datetime) -> list[Input]:
    """Observations and prices are optional, so only those that once arrived can be stale."""

    def aged(name: str, newest: datetime | None, limit_min: float, required: bool = False) -> Input:
        if newest is None:
            return Input(name, None, None, stale=required)
        return Input(name, newest, max(0, minutes_between(newest, now)), now - newest > limit_min * MINUTE)

    snapshot = latest_snapshot(session, now + MINUTE)
    priced = session.exec(select(func.max(Price.start)).where(Price.series == "day_ahead")).one()
    return [
        aged(
            "fleet snapshot",
            snapshot.measured_at if snapshot else None,
            workspace.settings.fleet.max_age_min,
            required=True,
        ),
        *(
            aged(f"observations at {site}", last_observation_time(session, site, now), STALE_OBSERVATION_MIN)
            for site in workspace.settings.site_names
        ),
        aged("day-ahead prices", priced, DAY / MINUTE),
    ]


def _next_deadlines(workspace: Workspace, now: datetime) -> list[Deadline]:
    daily = [
        d
        for days in (2, 1)
        for d in daily_deadlines(workspace.markets, local_day(now) + days * DAY)
        if d.at > now
    ]
    soonest = {(deadline.market, deadline.product): deadline for deadline in daily}
    return sorted([*next_gates(workspace.markets, now), *soonest.values()], key=lambda deadline: deadline.at)
