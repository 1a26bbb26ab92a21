"""Tables of arrays stored as compressed blobs, and fleet snapshots built on them."""

import hashlib
from collections.abc import Sequence
from datetime import datetime

import pandas as pd
import pyarrow as pa
from sqlmodel import Session, col, select

from vbflex.fleet.snapshot import STATE, UNSEEN, Fleet
from vbflex.store.tables import Blob, Registration, Snapshot

_last_table: dict[tuple[str, str], pd.DataFrame] = {}


def put_blob(session: Session, content: bytes) -> str:
    digest = hashlib.sha256(content).hexdigest()
    if session.exec(select(Blob.digest).where(Blob.digest == digest)).first() is None:
        session.add(Blob(digest=digest, content=content))
        session.flush()
    return digest


def get_blob(session: Session, digest: str) -> bytes:
    return session.exec(select(Blob.content).where(Blob.digest == digest)).one()


def save_snapshot(
    session: Session,
    fleet: Fleet,
    source: str,
    received_at: datetime,
    earlier: Snapshot | None = None,
    silent_share: float = 0.0,
) -> Snapshot:
    """Store a fleet, unless it is there already. A fleet without `measured_at` is as old as its arrival.

    It has the parameters of an `earlier` snapshot, if one is given.
    """
    measured, unseen = [*STATE, "is_available"], [c for c in fleet.devices.columns if c.startswith(UNSEEN)]
    parameters = (
        earlier.parameters_digest
        if earlier
        else put_blob(session, _packed(fleet.devices.drop(columns=measured + unseen)))
    )
    measured_at = fleet.measured_at or received_at
    # Estimates depend on what else had arrived, so they do not make the same readings another snapshot.
    readings = hashlib.sha256(content := _packed(fleet.devices[measured])).hexdigest()
    whole = f"{parameters} {readings} {measured_at.timestamp()}{silent_share or ''}"
    identity = hashlib.sha256(whole.encode()).hexdigest()[:16]
    if existing := session.get(Snapshot, identity):
        return existing
    state = put_blob(session, _packed(fleet.devices[measured + unseen]) if unseen else content)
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
        silent_share=silent_share,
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
    """The steps that follow a snapshot all read it, so the last table is kept. Its content is its key."""
    digests = snapshot.parameters_digest, snapshot.state_digest
    if (devices := _last_table.get(digests)) is None:
        _last_table.clear()
        devices = _last_table[digests] = Fleet.of(
            pd.concat([_unpacked(session, d) for d in digests], axis=1)
        ).devices
    return Fleet(devices.copy(deep=False), snapshot.measured_at, tuple(snapshot.warnings), snapshot.synthetic)


def load_states(session: Session, snapshots: Sequence[Snapshot], ids: "pd.Series[str]") -> list[pd.DataFrame]:
    """The `STATE` that each snapshot has for these devices, NaN for those that it lacks."""
    places = {
        digest: pd.Index(_unpacked(session, digest)["device_id"]).get_indexer(pd.Index(ids))
        for digest in {snapshot.parameters_digest for snapshot in snapshots}
    }
    return [
        _unpacked(session, s.state_digest)[list(STATE)].reindex(places[s.parameters_digest])
        for s in snapshots
    ]


def save_registration(session: Session, fleet: Fleet, source: str, now: datetime) -> Registration:
    """Store a fleet's parameters, in place of those registered before."""
    registration = Registration(
        registered_at=now,
        source=source,
        synthetic=fleet.synthetic,
        parameters_digest=put_blob(
            session, _packed(fleet.without_unseen().devices.drop(columns=list(STATE)))
        ),
    )
    session.add(registration)
    session.flush()
    return registration


def latest_registration(session: Session) -> Registration | None:
    return session.exec(select(Registration).order_by(col(Registration.id).desc()).limit(1)).first()


def registered_fleet(session: Session) -> Fleet | None:
    latest = latest_registration(session)
    return (
        Fleet.of(_unpacked(session, latest.parameters_digest), synthetic=latest.synthetic) if latest else None
    )


def _unpacked(session: Session, digest: str) -> pd.DataFrame:
    columns: pd.DataFrame = pa.ipc.open_stream(get_blob(session, digest)).read_pandas(use_threads=False)
    return columns


def _packed(columns: pd.DataFrame) -> bytes:
    """An Arrow stream, without the metadata that would name pandas' version and so change the digest."""
    table = (
        pa.Table.from_pandas(columns, preserve_index=False, nthreads=1)
        .replace_schema_metadata()
        .combine_chunks()
    )
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema, options=pa.ipc.IpcWriteOptions(compression="zstd")) as writer:
        writer.write_table(table)
    return bytes(sink.getvalue())
