"""Tables of arrays stored as compressed blobs, and fleet snapshots built on them."""

import hashlib
from datetime import datetime

import pandas as pd
import pyarrow as pa
from sqlmodel import Session, col, select

from vbflex.fleet.snapshot import COLUMNS, STATE, Fleet
from vbflex.store.tables import Blob, Snapshot

_CHANGING = [*STATE, "is_available"]


def put_blob(session: Session, content: bytes) -> str:
    digest = hashlib.sha256(content).hexdigest()
    if session.exec(select(Blob.digest).where(Blob.digest == digest)).first() is None:
        session.add(Blob(digest=digest, content=content))
        session.flush()
    return digest


def get_blob(session: Session, digest: str) -> bytes:
    return session.exec(select(Blob.content).where(Blob.digest == digest)).one()


def save_snapshot(session: Session, fleet: Fleet, source: str, received_at: datetime) -> Snapshot:
    """Store a fleet, unless it is there already. A fleet without `measured_at` is as old as its arrival."""
    parameters = put_blob(session, _packed(fleet.devices.drop(columns=_CHANGING)))
    state = put_blob(session, _packed(fleet.devices[_CHANGING]))
    measured_at = fleet.measured_at or received_at
    identity = hashlib.sha256(f"{parameters} {state} {measured_at.timestamp()}".encode()).hexdigest()[:16]
    if existing := session.get(Snapshot, identity):
        return existing
    snapshot = Snapshot(
        id=identity,
        measured_at=measured_at,
        received_at=received_at,
        source=source,
        synthetic=fleet.synthetic,
        devices=len(fleet),
        available_devices=int(fleet.devices["is_available"].sum()),
        rated_power_kw=fleet.rated_power_kw,
        warnings=list(fleet.warnings),
        parameters_digest=parameters,
        state_digest=state,
    )
    session.add(snapshot)
    session.flush()
    return snapshot


def latest_snapshot(session: Session, at: datetime | None = None) -> Snapshot | None:
    """The newest snapshot, among those measured by `at` if that is given."""
    query = select(Snapshot).order_by(
        col(Snapshot.measured_at).desc(), col(Snapshot.received_at).desc(), col(Snapshot.id)
    )
    return session.exec((query.where(Snapshot.measured_at <= at) if at else query).limit(1)).first()


def load_fleet(session: Session, snapshot: Snapshot) -> Fleet:
    parts = [
        pa.ipc.open_stream(get_blob(session, d)).read_pandas()
        for d in (snapshot.parameters_digest, snapshot.state_digest)
    ]
    devices = pd.concat(parts, axis=1)[list(COLUMNS)]
    return Fleet.of(devices, snapshot.measured_at, tuple(snapshot.warnings), snapshot.synthetic)


def _packed(columns: pd.DataFrame) -> bytes:
    """An Arrow stream, without the metadata that would name pandas' version and so change the digest."""
    table = pa.Table.from_pandas(columns, preserve_index=False).replace_schema_metadata().combine_chunks()
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema, options=pa.ipc.IpcWriteOptions(compression="zstd")) as writer:
        writer.write_table(table)
    return bytes(sink.getvalue())
