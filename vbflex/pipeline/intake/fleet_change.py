"""Tells when a snapshot has far fewer available devices than the fleet had, or far more.

An alert's subject holds two counts: what the fleet had, and what it came to.
"""

from datetime import datetime, timedelta

from sqlmodel import Session, col, func, or_, select

from vbflex.fleet.snapshot import Fleet
from vbflex.pipeline.workspace.alerts import keep_alerts
from vbflex.store.arrays import latest_registration
from vbflex.store.tables import Alert, Snapshot
from vbflex.times import local_text

_KIND = "fleet_change"
_ALIKE = 0.8  # the smaller of two counts is at least this share of the larger
_MEMORY = timedelta(hours=24)


def are_alike(devices: int, others: int) -> bool:
    return min(devices, others) >= _ALIKE * max(devices, others)


def usual_devices(session: Session, previous: Snapshot, now: datetime) -> int:
    """The most of the day up to `previous`, so that a decline in steps shows too. An alert that ends starts anew."""
    alert = _last_alert(session, now)
    if alert and not alert.cleared_at:
        return _counts(alert)[0]
    most = select(func.max(Snapshot.available_devices)).where(
        col(Snapshot.measured_at).between(previous.measured_at - _MEMORY, previous.measured_at)
    )
    if alert is None:
        return session.exec(most).one()
    since = session.exec(most.where(col(Snapshot.received_at) > alert.cleared_at)).one()
    return max(since or 0, _counts(alert)[bool(alert.acknowledged_at)])


def announce_change(
    session: Session, snapshot: Snapshot, previous: Snapshot | None, registered: Fleet | None, now: datetime
) -> None:
    """The alert ends when the fleet is back, or is acknowledged as the new one. A further change is a new alert."""
    if previous and (previous.id == snapshot.id or previous.measured_at > snapshot.measured_at):
        return
    count, alert, registration = (
        snapshot.available_devices,
        _last_alert(session, now),
        latest_registration(session),
    )
    usual = usual_devices(session, previous, now) if previous else count
    accepted_at = alert.acknowledged_at if alert else None
    if (
        registered is not None
        and registration
        and not (accepted_at and accepted_at >= registration.registered_at)
    ):
        usual = int(registered.devices["is_available"].sum())
    is_back = count > usual and (
        registered is not None or (alert is not None and are_alike(count, _counts(alert)[0]))
    )
    if are_alike(count, usual) or is_back:
        keep_alerts(session, _KIND, {}, now)
        return
    change = (
        f"The snapshot of {local_text(snapshot.measured_at)} has {count:,} available devices, and the fleet had "
        f"{usual:,}. Bids follow the snapshot, so check that it is right."
    )
    snapshot.warnings = [change, *snapshot.warnings]
    announced = _counts(alert)[1] if alert and not alert.cleared_at else count
    keep_alerts(
        session, _KIND, {f"{usual} {announced if are_alike(count, announced) else count}": change}, now
    )


def _last_alert(session: Session, now: datetime) -> Alert | None:
    recent = or_(col(Alert.cleared_at).is_(None), col(Alert.cleared_at) > now - _MEMORY)
    return max(
        session.exec(select(Alert).where(recent, Alert.kind == _KIND)), key=lambda a: a.id or 0, default=None
    )


def _counts(alert: Alert) -> list[int]:
    return [int(count) for count in alert.cause.partition(":")[2].split()]
