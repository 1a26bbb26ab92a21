"""Whether a workspace is being looked after: its next gates, its last runs and the age of its inputs."""

from collections import Counter
from dataclasses import dataclass
from datetime import datetime

from sqlmodel import Session, col, func, select

from vbflex.markets.calendar import DAY, Deadline, daily_deadlines, local_day, next_gates
from vbflex.markets.terms import Status
from vbflex.pipeline.bidding.run_inputs import fresh_snapshot
from vbflex.pipeline.bidding.runs import finished_run
from vbflex.pipeline.operations.dispatching import dispatcher_status
from vbflex.pipeline.operations.heartbeat import service_state
from vbflex.pipeline.operations.recovery import unattended_deadlines, unset_prices
from vbflex.pipeline.workspace.alerts import open_alerts
from vbflex.pipeline.workspace.folder import Workspace
from vbflex.pipeline.workspace.settings import WEATHER_KEYWORDS
from vbflex.store.arrays import latest_snapshot
from vbflex.store.series import last_observation_time
from vbflex.store.tables import Alert, Bid, BiddingRun, Price
from vbflex.times import MINUTE, PERIOD, local_text, minutes_between

STALE_OBSERVATION_MIN = 180

_LAST_RUNS = 6
_ON_OFFER = (Status.PROPOSED, Status.APPROVED, Status.SUBMITTED, Status.AWARDED)
_RANKS = {
    Status.SUPERSEDED: -2,
    Status.BELOW_MINIMUM: -1,
    Status.SUBMITTED: 1,
    Status.AWARDED: 1,
    Status.PROPOSED: 2,
}
_JUDGED_AFRESH = ("unset_prices", "dispatcher")
_HARMLESS = ("unknown_bid",)  # such a row changes nothing


@dataclass(frozen=True)
class Gate:
    deadline: Deadline
    run_at: datetime
    ran: bool
    statuses: Counter[Status]  # of its bids, each counted once

    @property
    def has_bids(self) -> bool:
        """Whether any is on offer, or can still be."""
        return any(self.statuses[status] for status in _ON_OFFER)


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
    findings: list[str]  # what is wrong now, whether or not it has been raised as an alert

    @property
    def problems(self) -> list[str]:
        """Empty when all is well."""
        raised = [alert.message for alert in self.alerts if alert.kind not in (*_JUDGED_AFRESH, *_HARMLESS)]
        return [*self.findings, *raised]


def check_health(workspace: Workspace, now: datetime) -> Health:
    with workspace.database.reading() as session:
        gates, alerts = _gates(session, workspace, now), list(open_alerts(session))
        runs = session.exec(
            select(BiddingRun)
            .where(BiddingRun.ran_at <= now)
            .order_by(col(BiddingRun.ran_at).desc(), col(BiddingRun.id))
            .limit(_LAST_RUNS)
        )
        service = service_state(session, workspace)
        findings = [problem] if (problem := service.problem()) else []
        findings += dispatcher_status(session, workspace, now).problems().values()
        snapshot = fresh_snapshot(session, workspace, now)
        if isinstance(snapshot, str) and all(alert.cause != "stale_snapshot:" for alert in alerts):
            findings.append(snapshot)
        bidding_again = any(gate.ran for gate in gates if not gate.deadline.daily)
        if (idle := unattended_deadlines(session, workspace, now - PERIOD, now)) and not bidding_again:
            unknown = "" if service.served else " Is `vbflex serve` running?"
            findings.append(
                f"Nothing was bid for the {idle[-1].market} gate at {local_text(idle[-1].at)}.{unknown}"
            )
        findings += unset_prices(workspace).values()
        findings += [
            f'The weather of {site.name} is {site.weather!r}, which is not "pvgis", "synthetic" or a file.'
            for site in workspace.settings.sites
            if site.weather not in WEATHER_KEYWORDS and not (workspace.root / site.weather).is_file()
        ]
        return Health(gates, list(runs), input_ages(session, workspace, now), alerts, findings)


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


def _gates(session: Session, workspace: Workspace, now: datetime) -> list[Gate]:
    gates = []
    for due in _next_deadlines(workspace, now):
        rows = select(Bid.revision, Bid.key, Bid.status).where(
            col(Bid.start).between(due.first_period, due.periods[-1]),
            Bid.market == due.market,
            Bid.product == due.product,
        )
        # A revision that awaits review speaks for its bid, or else one that stands, or else the last with a volume.
        ranked = sorted(session.exec(rows), key=lambda row: (_RANKS.get(Status(row[2]), 0), row[0]))
        statuses = Counter({key: Status(status) for _, key, status in ranked}.values())
        gates.append(
            Gate(
                due, workspace.settings.clock.run_time(due), finished_run(session, due) is not None, statuses
            )
        )
    return gates


def _next_deadlines(workspace: Workspace, now: datetime) -> list[Deadline]:
    daily = [
        d
        for days in (2, 1)
        for d in daily_deadlines(workspace.markets, local_day(now) + days * DAY)
        if d.at > now
    ]
    soonest = {(deadline.market, deadline.product): deadline for deadline in daily}
    return sorted([*next_gates(workspace.markets, now), *soonest.values()], key=lambda deadline: deadline.at)
