"""Queries about deliveries and money."""

from collections.abc import Sequence
from datetime import date, datetime

from sqlmodel import Session, col, select
from sqlmodel.sql.expression import Select

from vbflex.markets.calendar import DAY, local_instant
from vbflex.store.tables import Bid, Delivery, LedgerEntry, Minute


def select_deliveries(day: date | None = None) -> Select[Delivery, Bid]:
    query = select(Delivery, Bid).join(Bid).order_by(col(Delivery.start), col(Delivery.bid_id))
    return (
        query.where(Delivery.start >= local_instant(day), Delivery.start < local_instant(day + DAY))
        if day
        else query
    )


def stored_minutes(session: Session, first: datetime, end: datetime) -> Sequence[Minute]:
    return session.exec(
        select(Minute).where(Minute.time >= first, Minute.time < end).order_by(col(Minute.time))
    ).all()


def ledger_between(session: Session, first: datetime, end: datetime) -> Sequence[LedgerEntry]:
    return session.exec(
        select(LedgerEntry)
        .where(LedgerEntry.start >= first, LedgerEntry.start < end)
        .order_by(col(LedgerEntry.id))
    ).all()
