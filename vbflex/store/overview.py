"""What the console's pages ask. Each query reads a bounded stretch of an index, however long the history."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, datetime
from functools import lru_cache
from typing import Any

import sqlalchemy as sa
from sqlmodel import Session, col, func, select
from sqlmodel.sql.expression import SelectOfScalar
from sqlmodel.sql.sqltypes import UTCDateTime

from vbflex.markets.calendar import DAY, local_day, local_instant
from vbflex.markets.terms import Status
from vbflex.store.bids import UNSENT, find_bid, select_bids
from vbflex.store.tables import (
    LEAST_COVERAGE,
    Bid,
    BiddingRun,
    Delivery,
    LedgerEntry,
    MeterMinute,
    Minute,
    Snapshot,
)

CHANGEABLE = (*UNSENT, Status.SUBMITTED)

ChartRow = Any  # a row with the columns that `chart_rows` names


@dataclass(frozen=True)
class DayTotals:
    day: date
    activations: int
    delivered: int
    energy_kwh: float
    promised: float  # how many deliveries the bids promised: the sum of 1 − risk
    cash_eur: float
    synthetic: bool  # some of the money comes from made-up or assumed prices


@dataclass(frozen=True)
class DayCash:
    day: date
    eur: dict[str, float]  # by kind
    provisional: set[str]  # the kinds that have such an entry
    synthetic: set[str]

    @property
    def net_eur(self) -> float:
        return sum(self.eur.values())


def nearest_day(session: Session, table: type[Bid] | type[Delivery] | type[LedgerEntry], today: date) -> date:
    """Today if it has rows or none has; else the latest earlier day that has, else the first later one."""
    end = local_instant(today + DAY)
    start = (
        session.exec(select(func.max(table.start)).where(table.start < end)).one()
        or session.exec(select(func.min(table.start)).where(table.start >= end)).one()
    )
    return local_day(start) if start else today


def select_open_bids(now: datetime) -> SelectOfScalar[Bid]:
    """Bids of any day that an operator can still change, the most urgent first."""
    due = sa.case((col(Bid.first_due) > now, col(Bid.first_due)), else_=col(Bid.gate))
    return (
        select(Bid)
        .where(col(Bid.status).in_(CHANGEABLE), Bid.gate > now)
        .order_by(due, col(Bid.start), col(Bid.direction).desc(), col(Bid.id))
    )


def select_day(day: date, now: datetime) -> SelectOfScalar[Bid]:
    """A day's bids by period, those whose gate is still open coming first."""
    order = (col(Bid.start), col(Bid.market), col(Bid.product), col(Bid.direction).desc(), col(Bid.revision))
    return select_bids(day).order_by(None).order_by(col(Bid.gate) <= now, *order)


def count_statuses(session: Session, query: SelectOfScalar[Bid]) -> dict[Status, int]:
    """Counted here, since GROUP BY would tempt SQLite to walk all of an index that starts with the status."""
    found = list(session.scalars(query.with_only_columns(col(Bid.status)).order_by(None)))
    return {status: count for status in Status if (count := found.count(status))}


def chart_rows(session: Session, first: datetime, end: datetime) -> Sequence[ChartRow]:
    """The few columns of the bids that a chart needs, older revisions first."""
    names = ("id", "market", "product", "start", "direction", "status", "guaranteed_kw", "volume_mw")
    query = (
        sa.select(*(getattr(Bid, name) for name in names), col(Bid.awarded_mw))
        .where(col(Bid.start) >= first, col(Bid.start) < end)
        .where(col(Bid.status) != Status.SUPERSEDED)
        .order_by(col(Bid.start), col(Bid.revision))
    )
    return session.connection().execute(query).all()


def bids_after(session: Session, query: SelectOfScalar[Bid], after: str | None, limit: int) -> Sequence[Bid]:
    """A page in the order of start and id. Bids that arrive meanwhile do not shift it, as an offset would."""
    if after:
        last = find_bid(session, after)
        query = query.where(
            Bid.start >= last.start, sa.or_(col(Bid.start) > last.start, col(Bid.id) > last.id)
        )
    return session.exec(query.order_by(None).order_by(col(Bid.start), col(Bid.id)).limit(limit)).all()


def daily_totals(session: Session, last: date, days: int, usual_risk: float) -> list[DayTotals]:
    """The local days up to `last`, oldest first. `usual_risk` stands in for a run that recorded none."""
    dates = [last - back * DAY for back in reversed(range(days))]
    risk = (
        sa.select(func.coalesce(col(BiddingRun.assumptions)["risk"].as_float(), usual_risk))
        .join(Bid)
        .where(col(Bid.id) == Delivery.bid_id)
        .scalar_subquery()
    )
    deliveries = _by_day(
        dates,
        Delivery,
        func.count(col(Delivery.start)),
        func.count().filter(col(Delivery.delivered).is_(True)),
        func.coalesce(func.sum(Delivery.energy_kwh), 0.0),
        func.coalesce(func.sum(1 - risk), 0.0),
    )
    money = _by_day(
        dates,
        LedgerEntry,
        func.coalesce(func.sum(LedgerEntry.cash_eur), 0.0),
        func.count().filter(col(LedgerEntry.synthetic)) > 0,
    )
    figures: defaultdict[int, list[Any]] = defaultdict(list)
    for query in (deliveries, money):
        for number, *values in session.connection().execute(query):
            figures[number] += values
    return [DayTotals(day, *figures[number]) for number, day in enumerate(dates)]


def daily_cash(session: Session, dates: Sequence[date]) -> list[DayCash]:
    """Of the days that have any, in order."""
    query = _by_day(
        dates,
        LedgerEntry,
        col(LedgerEntry.kind),
        func.sum(LedgerEntry.cash_eur),
        func.count().filter(col(LedgerEntry.provisional).is_not(False)),
        func.count().filter(col(LedgerEntry.synthetic)),
    ).group_by(col(LedgerEntry.kind))
    days: dict[int, DayCash] = {}
    for number, kind, eur, provisional, synthetic in session.connection().execute(query):
        if kind:
            day = days.setdefault(number, DayCash(dates[number], {}, set(), set()))
            day.eur[kind] = round(eur, 2)
            day.provisional.update([kind] * bool(provisional))
            day.synthetic.update([kind] * bool(synthetic))
    return [days[number] for number in sorted(days)]


def fleet_sizes(session: Session, first: datetime, last: datetime) -> Sequence[tuple[datetime, int, int]]:
    """Each snapshot's time, its devices, and those that were available."""
    query = select(Snapshot.measured_at, Snapshot.devices, Snapshot.available_devices)
    return session.exec(
        query.where(col(Snapshot.measured_at).between(first, last)).order_by(col(Snapshot.measured_at))
    ).all()


def last_snapshots(session: Session, count: int) -> Sequence[Snapshot]:
    """The newest first."""
    order = (col(Snapshot.measured_at).desc(), col(Snapshot.received_at).desc(), col(Snapshot.id))
    return session.exec(select(Snapshot).order_by(*order).limit(count)).all()


def consumption_kw(session: Session, first: datetime, end: datetime) -> tuple[dict[datetime, float], ...]:
    """By minute: as metered, without the gaps, and as simulated."""
    metered = select(MeterMinute.time, col(MeterMinute.metered_kw) / MeterMinute.coverage).where(
        MeterMinute.time >= first, MeterMinute.time < end, MeterMinute.coverage >= LEAST_COVERAGE
    )
    simulated = select(Minute.time, col(Minute.baseline_kw) + Minute.deviation_kw).where(
        Minute.time >= first, Minute.time < end
    )
    return dict(session.exec(metered).all()), dict(session.exec(simulated).all())


def _by_day(dates: Sequence[date], table: type[Delivery] | type[LedgerEntry], *figures: Any) -> Any:
    """The figures of each local day, after its place in `dates`."""
    spans = _spans(tuple(dates))
    within = sa.and_(col(table.start) >= spans.c.opens, col(table.start) < spans.c.closes)
    return sa.select(spans.c.number, *figures).outerjoin_from(spans, table, within).group_by(spans.c.number)


@lru_cache(maxsize=16)
def _spans(dates: tuple[date, ...]) -> sa.Subquery:
    return sa.union_all(
        *(
            sa.select(
                sa.literal_column(str(number)).label("number"),
                sa.literal(local_instant(day), UTCDateTime()).label("opens"),
                sa.literal(local_instant(day + DAY), UTCDateTime()).label("closes"),
            )
            for number, day in enumerate(dates)
        )
    ).subquery()
