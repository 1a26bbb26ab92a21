"""Settles the periods that meter readings have come for."""

from datetime import datetime, timedelta

from sqlmodel import Session, col, select, update

from vbflex.pipeline.book.response import is_metered
from vbflex.pipeline.delivery.periods import close_period
from vbflex.pipeline.intake.imports import Imported
from vbflex.pipeline.intake.metered_files import import_meters
from vbflex.pipeline.workspace.folder import Workspace
from vbflex.store.meters import DISPATCHER, dispatcher_read_until, gaps_between, save_meter_minutes
from vbflex.store.tables import Delivery, MeterMinute
from vbflex.tables import Source
from vbflex.times import MINUTE, PERIOD, floor_time

_OVERDUE = timedelta(minutes=12)  # the dispatcher stores a minute within seven
_LONGEST_GAP = timedelta(days=7)


def import_and_settle(workspace: Workspace, source: Source, now: datetime) -> Imported:
    imported = import_meters(workspace, source, now)
    settle_metered(workspace, now)
    return imported


def settle_metered(workspace: Workspace, now: datetime) -> list[Delivery]:
    """Each period is one transaction. Where the dispatcher should have read the meters and has not, that is a gap."""
    if workspace.settings.dispatch.broker:
        with workspace.database.writing() as session:
            mark_gaps(session, floor_time(now - _OVERDUE))
    with workspace.database.reading() as session:
        times = session.exec(select(MeterMinute.time).where(col(MeterMinute.settled).is_(False))).all()
    deliveries: dict[str, Delivery] = {}
    for start in sorted({floor_time(time, PERIOD) for time in times}):
        with workspace.database.writing() as session:
            if start + PERIOD <= now and is_metered(session, start, start + PERIOD):
                deliveries |= {done.bid_id: done for done in close_period(session, workspace, start, now)}
                within = col(MeterMinute.time).between(start, start + PERIOD - MINUTE)
                session.exec(update(MeterMinute).where(within).values(settled=True))
    return list(deliveries.values())


def mark_gaps(session: Session, end: datetime) -> None:
    """From the last minute that the dispatcher has metered."""
    if found := dispatcher_read_until(session):
        save_meter_minutes(
            session, gaps_between(max(found[0], end - _LONGEST_GAP), end, DISPATCHER, found[1])
        )
