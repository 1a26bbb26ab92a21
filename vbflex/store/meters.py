"""The fleet's metered consumption."""

from collections.abc import Sequence
from datetime import datetime

from sqlmodel import Session, col, select

from vbflex.store.tables import MeterMinute, Snapshot
from vbflex.times import MINUTE

DISPATCHER = "the dispatcher"


def meter_minutes(session: Session, first: datetime, end: datetime) -> Sequence[MeterMinute]:
    query = select(MeterMinute).where(MeterMinute.time >= first, MeterMinute.time < end)
    return session.exec(query.order_by(col(MeterMinute.time))).all()


def dispatcher_read_until(session: Session) -> tuple[datetime, bool] | None:
    """Where its minutes end, or before the first where they should begin, and whether its fleet is synthetic."""
    minutes = (
        select(MeterMinute).where(MeterMinute.source == DISPATCHER).order_by(col(MeterMinute.time).desc())
    )
    if last := session.exec(minutes.limit(1)).first():
        return last.time + MINUTE, last.synthetic
    snapshots = select(Snapshot).where(Snapshot.source == DISPATCHER).order_by(col(Snapshot.measured_at))
    first = session.exec(snapshots.limit(1)).first()
    return (first.measured_at, first.synthetic) if first else None


def save_meter_minutes(session: Session, rows: Sequence[MeterMinute]) -> None:
    """In order of time. A gap never replaces a reading, and only a file corrects one."""
    if not rows:
        return
    stored = {row.time: row for row in meter_minutes(session, rows[0].time, rows[-1].time + MINUTE)}
    for row in rows:
        if (old := stored.get(row.time)) is None:
            session.add(row)
        elif row.coverage > old.coverage if old.is_gap else not row.is_gap and row.source != DISPATCHER:
            known = row.model_dump(exclude_none=True)
            old.sqlmodel_update(known)
    session.flush()


def gaps_between(first: datetime, end: datetime, source: str, synthetic: bool) -> list[MeterMinute]:
    return [
        MeterMinute(time=first + k * MINUTE, metered_kw=0.0, coverage=0.0, source=source, synthetic=synthetic)
        for k in range((end - first) // MINUTE)
    ]
