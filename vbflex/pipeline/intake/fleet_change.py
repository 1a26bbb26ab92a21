"""Tells when a snapshot has far fewer available devices than the fleet had, or far more."""

from datetime import datetime

from sqlmodel import Session

from vbflex.fleet.snapshot import Fleet
from vbflex.pipeline.workspace.alerts import keep_alerts, open_alerts
from vbflex.store.arrays import latest_registration
from vbflex.store.tables import Snapshot
from vbflex.times import local_text

_KIND = "fleet_change"
_ALIKE = 0.8  # the smaller of two counts is at least this share of the larger


def are_alike(devices: int, others: int) -> bool:
    return min(devices, others) >= _ALIKE * max(devices, others)


def devices_before_change(session: Session) -> int | None:
    """What the fleet had, while the alert about its change is open."""
    return next((int(a.cause.partition(":")[2]) for a in open_alerts(session) if a.kind == _KIND), None)


def announce_change(
    session: Session, snapshot: Snapshot, previous: Snapshot | None, registered: Fleet | None, now: datetime
) -> None:
    """A change is announced as it happens. Its alert ends when the fleet is back, or is acknowledged as the new one."""
    if previous and (previous.id == snapshot.id or previous.measured_at > snapshot.measured_at):
        return
    count, usual = snapshot.available_devices, devices_before_change(session)
    if registered is not None and (registration := latest_registration(session)):
        usable = int(registered.devices["is_available"].sum())
        if previous is None or previous.received_at <= registration.registered_at or are_alike(count, usable):
            usual = usable
        elif usual is None:
            usual = usable if are_alike(previous.available_devices, usable) else previous.available_devices
    elif usual is None:
        usual = previous.available_devices if previous else count
    if are_alike(count, usual):
        keep_alerts(session, _KIND, {}, now)
        return
    change = (
        f"The snapshot of {local_text(snapshot.measured_at)} has {count:,} available devices, and the fleet had "
        f"{usual:,}. Bids follow the snapshot, so check that it is right."
    )
    snapshot.warnings = [change, *snapshot.warnings]
    keep_alerts(session, _KIND, {str(usual): change}, now)
