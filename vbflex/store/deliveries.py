"""Queries about deliveries and money."""

from collections.abc import Sequence
from datetime import date, datetime

from sqlmodel import Session, col, select
from sqlmodel.sql.expression import Select, SelectOfScalar

from vbflex.errors import InputError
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


def select_ledger(first: date | None, last: date | None) -> SelectOfScalar[LedgerEntry]:
    """The entries of these local days, both included."""
    if first and last and first > last:
        raise InputError(f"The first day, {first}, is after the last, {last}.")
    query = select(LedgerEntry).order_by(col(LedgerEntry.start), col(LedgerEntry.id))
    query = query.where(LedgerEntry.start >= local_instant(first)) if first else query
    return (
        query.where(LedgerEntry.start < local_instant(min(last, date.max - 2 * DAY) + DAY)) if last else query
    )


def ledger_between(session: Session, first: datetime, end: datetime) -> Sequence[LedgerEntry]:
    return session.exec(
        select(LedgerEntry)
        .where(LedgerEntry.start >= first, LedgerEntry.start < end)
        .order_by(col(LedgerEntry.id))
    ).all()
