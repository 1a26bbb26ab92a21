"""Prunes what is no longer needed, and takes backups."""

import os
import shutil
import subprocess
import time
from datetime import datetime, timedelta
from pathlib import Path

from sqlmodel import col, delete, select, update

from vbflex.errors import InputError, VbflexError
from vbflex.pipeline.workspace.folder import DATABASE_FILE, SETTINGS_FILE, Workspace
from vbflex.store.arrays import latest_snapshot
from vbflex.store.schema import copy_sqlite
from vbflex.store.tables import Bid, BiddingRun, Blob, Registration, Snapshot, TelemetryMinute
from vbflex.store.telemetry import delete_telemetry


def prune(workspace: Workspace, now: datetime) -> int:
    """Delete old telemetry, and the old snapshots and run inputs that no submitted bid used.

    Returns how many snapshots went. The newest snapshot stays, as do all bids, audit rows and deliveries.
    """
    age = timedelta(days=workspace.settings.retention.snapshot_days)
    with workspace.database.writing() as session:
        delete_telemetry(session, now - timedelta(days=workspace.settings.retention.telemetry_days))
        sent = select(Bid.id).where(Bid.run_id == BiddingRun.id, col(Bid.submitted_at).is_not(None)).exists()
        unused = (
            col(BiddingRun.snapshot_id).is_not(None),
            col(BiddingRun.ran_at) < now - age - timedelta(days=1),
            ~sent,
        )
        session.exec(update(BiddingRun).where(*unused).values(snapshot_id=None, inputs_digest=None))
        newest = latest_snapshot(session)
        needed = select(BiddingRun.id).where(BiddingRun.snapshot_id == Snapshot.id).exists()
        old = (
            col(Snapshot.measured_at) < now - age,
            col(Snapshot.id) != (newest.id if newest else ""),
            ~needed,
        )
        removed = session.exec(delete(Snapshot).where(*old)).rowcount
        users = (
            TelemetryMinute.ids_digest,
            Snapshot.parameters_digest,
            Snapshot.state_digest,
            BiddingRun.inputs_digest,
            Registration.parameters_digest,
        )
        session.exec(
            delete(Blob).where(*(~select(col(user)).where(user == Blob.digest).exists() for user in users))
        )
    for path in workspace.folder("inbox/done").iterdir():
        # A rename sets the change time, so this counts from the import and not from the file's own date.
        if path.is_file() and time.time() - path.stat().st_ctime > age.total_seconds():
            path.unlink()
    return removed


def back_up(workspace: Workspace, destination: Path) -> None:
    """Copy the settings, the weather and a consistent view of the database into a new folder, which appears whole."""
    if destination.exists() and not (destination.is_dir() and not any(destination.iterdir())):
        raise InputError(f"{destination} already exists. Name a new folder for the backup.")
    destination = destination.resolve()
    partial = destination.with_name(f".{destination.name}.{os.getpid()}.tmp")
    settings = workspace.settings
    weather = [
        workspace.root / name
        for name in (*(site.weather for site in settings.sites), settings.simulation.weather)
        if name
    ]
    try:
        partial.mkdir(parents=True)
        for path in (
            workspace.root / SETTINGS_FILE,
            *weather,
            *(workspace.root / "cache" / "pvgis").glob("*"),
        ):
            if path.is_file() and path.resolve().is_relative_to(workspace.root):
                copy = partial / path.resolve().relative_to(workspace.root)
                copy.parent.mkdir(parents=True, exist_ok=True)
                shutil.copy2(path, copy)
        if workspace.database.file:
            copy_sqlite(workspace.database.file, partial / DATABASE_FILE)
        else:
            _dump_postgres(workspace, partial / "vbflex.dump")
        partial.replace(destination)
    except OSError as error:
        raise VbflexError(f"Cannot back up to {destination}: {error.strerror or error}.") from error
    finally:
        shutil.rmtree(partial, ignore_errors=True)


def _dump_postgres(workspace: Workspace, file: Path) -> None:
    if shutil.which("pg_dump") is None:
        raise VbflexError(
            "Backing up PostgreSQL needs pg_dump, which is not on PATH. Install the PostgreSQL client."
        )
    url = workspace.database.engine.url
    # The password travels in the environment, where other users cannot read it.
    address = url._replace(drivername="postgresql", password=None).render_as_string()
    environment = os.environ | ({"PGPASSWORD": str(url.password)} if url.password else {})
    dump = subprocess.run(
        ["pg_dump", "--format=custom", f"--file={file}", address],
        env=environment,
        capture_output=True,
        text=True,
    )
    if dump.returncode:
        raise VbflexError(f"pg_dump failed: {dump.stderr.strip()}")
