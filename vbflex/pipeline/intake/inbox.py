"""Takes in the files that arrive in `inbox/`, once each, when they are whole."""

import hashlib
import logging
import os
import re
import signal
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import count
from pathlib import Path
from typing import Literal

from vbflex.errors import InputError, VbflexError
from vbflex.files import write_atomically
from vbflex.pipeline.book.results import import_results
from vbflex.pipeline.intake.imports import (
    import_activations,
    import_observations,
    import_prices,
    import_snapshot,
)
from vbflex.pipeline.intake.metered_files import import_meters
from vbflex.pipeline.intake.recognition import InputKind, kind_of_input
from vbflex.pipeline.workspace.alerts import report
from vbflex.pipeline.workspace.clock import Clock
from vbflex.pipeline.workspace.folder import Workspace
from vbflex.store.arrays import registered_fleet
from vbflex.store.tables import Intake
from vbflex.tables import Upload
from vbflex.tables.sources import load

logger = logging.getLogger("vbflex.inbox")

_UNFINISHED_SUFFIXES = (".tmp", ".part", ".partial", ".filepart", ".crdownload", ".swp")
_LINE_BASED = (".csv", ".tsv", ".txt")
_QUIET_S = 2.0
_PATIENCE_S = 60.0  # for a file that looks cut short
_NAME_BYTES = 200


@dataclass(frozen=True)
class Arrival:
    name: str
    outcome: InputKind | Literal["repeated", "rejected"]
    detail: str = ""


def take_in(workspace: Workspace, clock: Clock) -> list[Arrival]:
    """Import each finished file, oldest first, and move it to `done/`, or with its reason to `rejected/`."""
    arrivals: list[Arrival] = []
    with workspace.exclusive("importing"):
        for path, seen in _finished_files(workspace.folder("inbox")):
            # Of two snapshots that state no time, the later one must be the newer.
            order = timedelta(microseconds=sum(arrival.outcome == "snapshot" for arrival in arrivals))
            if arrival := _take(workspace, path, seen, clock, order):
                arrivals.append(arrival)
    return arrivals


def _take(
    workspace: Workspace, path: Path, seen: os.stat_result, clock: Clock, order: timedelta
) -> Arrival | None:
    name, line_based = path.name.encode(errors="replace").decode(), path.suffix.lower() in _LINE_BASED
    may_grow, now = _age_s(seen) < _PATIENCE_S, clock()
    try:
        upload = Upload(name, load(path).content, workspace.settings.inbox.layout_of(name))
        if not _unchanged(path, seen) or (may_grow and line_based and not _ends_a_line(upload.content)):
            return None
        arrival = _import_once(workspace, upload, clock, _arrival_time(seen, now + order))
    except InputError as error:
        if may_grow and not (line_based and seen.st_size):
            return None
        arrival = Arrival(name, "rejected", str(error))
    except (VbflexError, OSError):
        raise  # the database or the disk is at fault, and the file can wait
    except Exception as error:  # left in the inbox, this file would stop every run
        logger.exception("%s could not be imported.", name)
        arrival = Arrival(name, "rejected", f"{name} could not be imported: {error!r}.")
    _file_away(workspace, path, seen, arrival, now)
    return arrival


def _file_away(
    workspace: Workspace, path: Path, seen: os.stat_result, arrival: Arrival, now: datetime
) -> None:
    rejected = arrival.outcome == "rejected"
    problem = f"A file was moved to inbox/rejected. {arrival.detail}" if rejected else None
    # Names that differ only in their digits are one feed, whose alert ends with its next good file.
    report(workspace, "bad_file", problem, now, subject=re.sub(r"\d+", "#", arrival.name))
    target = _free_name(workspace.folder("inbox/rejected" if rejected else "inbox/done"), arrival.name)
    if rejected:
        reason = f"{arrival.detail}\n".encode(errors="replace")
        write_atomically(target.with_name(f"{target.name}.reason.txt"), reason)
    if _unchanged(path, seen):  # else a newer file has taken its name, and is still to be read
        path.replace(target)


def _import_once(workspace: Workspace, upload: Upload, clock: Clock, arrived_at: datetime) -> Arrival:
    digest = hashlib.sha256(upload.content).hexdigest()
    with workspace.database.reading() as session:
        if session.get(Intake, digest):
            return Arrival(upload.name, "repeated")
    arrival = _import(workspace, upload, clock, arrived_at)
    with workspace.database.writing() as session:
        session.add(Intake(digest=digest, name=upload.name, received_at=clock()))
    return arrival


def _import(workspace: Workspace, upload: Upload, clock: Clock, arrived_at: datetime) -> Arrival:
    warnings: Sequence[str]
    match kind := kind_of_input(upload, lambda: _registered_ids(workspace)):
        case "results":
            unknown = import_results(workspace, upload, clock, f"inbox/{upload.name}").unknown
            warnings = [f"unknown ids: {', '.join(unknown)}"] if unknown else []
        case "snapshot":
            warnings = import_snapshot(workspace, upload, clock, arrived_at).warnings
        case "observations":
            warnings = import_observations(workspace, upload, clock()).warnings
        case "prices":
            warnings = import_prices(workspace, upload, clock()).warnings
        case "activations":
            warnings = import_activations(workspace, upload).warnings
        case "meters":
            warnings = import_meters(workspace, upload, clock()).warnings
    return Arrival(upload.name, kind, " ".join(warnings))


def _registered_ids(workspace: Workspace) -> list[str]:
    with workspace.database.reading() as session:
        registered = registered_fleet(session)
    return [] if registered is None else registered.devices["device_id"].tolist()


def _finished_files(inbox: Path) -> list[tuple[Path, os.stat_result]]:
    """The files that nobody has open for writing, and that have been quiet for a moment."""
    found = []
    for path in inbox.iterdir():
        if not path.name.startswith((".", "~")) and path.suffix.lower() not in _UNFINISHED_SUFFIXES:
            with suppress(FileNotFoundError):
                found += [(path, path.stat())] if path.is_file() else []
    time.sleep(max([0.0, *(_QUIET_S - _age_s(seen) for _, seen in found)]))
    finished = [
        (path, seen) for path, seen in found if _unchanged(path, seen) and not _open_for_writing(path)
    ]
    return sorted(finished, key=lambda file: (file[1].st_mtime_ns, file[0]))


def _unchanged(path: Path, seen: os.stat_result) -> bool:
    try:
        now = path.stat()
    except FileNotFoundError:
        return False
    return (now.st_ino, now.st_size, now.st_mtime_ns) == (seen.st_ino, seen.st_size, seen.st_mtime_ns)


def _open_for_writing(path: Path) -> bool:
    """Linux refuses a read lease on a file that a process has open for writing. Elsewhere, time alone tells."""
    if sys.platform != "linux":
        return False
    import fcntl

    try:
        with path.open("rb") as file:
            # A broken lease would otherwise kill this process.
            fcntl.fcntl(file, fcntl.F_SETSIG, signal.SIGURG)
            fcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_RDLCK)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


def _ends_a_line(content: bytes) -> bool:
    return content.rstrip(b"\0").endswith((b"\n", b"\r"))


def _age_s(seen: os.stat_result) -> float:
    """By the file system's clock, which `--now` does not move."""
    return abs(time.time() - seen.st_mtime)


def _arrival_time(seen: os.stat_result, now: datetime) -> datetime:
    """A file that lay here through an outage is not fresh. A copy can keep its date, but not its change time."""
    waited_s = time.time() - seen.st_ctime
    return now - timedelta(seconds=waited_s) if waited_s > _PATIENCE_S else now


def _free_name(folder: Path, name: str) -> Path:
    """Short enough to take a suffix. A feed that reuses one name gets a count after it."""
    path = folder / name.encode()[-_NAME_BYTES:].decode(errors="ignore")
    return next(
        free for n in count() if not (free := path.with_stem(f"{path.stem}-{n}") if n else path).exists()
    )
