"""Takes in the files that arrive in `inbox/`. What a file is, is told from its content."""

import hashlib
import logging
import os
import re
import signal
import sys
import time
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import count
from pathlib import Path

from vbflex.errors import InputError, VbflexError
from vbflex.files import write_atomically
from vbflex.fleet.columns import FLEET_COLUMNS
from vbflex.fleet.meters import METERED_COLUMNS
from vbflex.markets.documents.answer_files import looks_like_results
from vbflex.markets.prices.reading import PRICE_COLUMN, SERIES_COLUMNS, speaks_of_prices
from vbflex.markets.prices.sources.detection import PUBLISHER_MARKS, is_market_document, is_published
from vbflex.markets.reserve_use import SHARE_COLUMNS
from vbflex.pipeline.book.results import import_results
from vbflex.pipeline.intake.imports import (
    import_activations,
    import_observations,
    import_prices,
    import_snapshot,
)
from vbflex.pipeline.intake.metered_files import import_meters
from vbflex.pipeline.workspace.alerts import report
from vbflex.pipeline.workspace.clock import Clock
from vbflex.pipeline.workspace.folder import Workspace
from vbflex.store.tables import Intake
from vbflex.tables import Upload
from vbflex.tables.columns import Headers
from vbflex.tables.home_assistant import ENTITY_COLUMNS
from vbflex.tables.reading import open_sheet
from vbflex.tables.sources import load
from vbflex.weather.aemet import AEMET_MARKS, is_aemet, refuse_other_aemet_replies
from vbflex.weather.home_assistant import is_outdoor_history, outdoor_sheet
from vbflex.weather.reading import WEATHER_COLUMNS

logger = logging.getLogger("vbflex.inbox")

_UNFINISHED_SUFFIXES = (".tmp", ".part", ".partial", ".filepart", ".crdownload", ".swp")
_LINE_BASED = (".csv", ".tsv", ".txt")
_QUIET_S = 2.0
_PATIENCE_S = 60.0  # for a file that looks cut short
_NAME_BYTES = 200
_DEVICE_COLUMNS = [column for column in FLEET_COLUMNS if column.name in ("kind", "temperature_c", "is_on")]
_PRICE_COLUMNS = (PRICE_COLUMN, *SERIES_COLUMNS)


@dataclass(frozen=True)
class Arrival:
    name: str
    outcome: str  # "snapshot", "observations", "results", "prices", "activations", "meters", "repeated" or "rejected"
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
    if looks_like_results(upload):
        unknown = import_results(workspace, upload, clock, f"inbox/{upload.name}").unknown
        return Arrival(upload.name, "results", f"unknown ids: {', '.join(unknown)}" if unknown else "")
    identity = [column for column in FLEET_COLUMNS if column.required]
    temperature = [column for column in WEATHER_COLUMNS if column.name == "temp_air_c"]
    if is_market_document(upload):
        return _prices(workspace, upload, clock)
    refuse_other_aemet_replies(upload)
    tables = (*FLEET_COLUMNS, *WEATHER_COLUMNS, *_PRICE_COLUMNS, *SHARE_COLUMNS, *METERED_COLUMNS)
    sheet = open_sheet(upload, (*tables, *PUBLISHER_MARKS, *AEMET_MARKS, *ENTITY_COLUMNS))
    if is_published(sheet):
        return _prices(workspace, upload, clock)
    header = outdoor_sheet(sheet).header if is_outdoor_history(sheet) else sheet.header
    priced = Headers(_PRICE_COLUMNS).score(header)
    # A snapshot may have a power too.
    stated = Headers([*_DEVICE_COLUMNS, *temperature]).score(header)
    if Headers(METERED_COLUMNS).score(header) and not (stated or priced):
        return Arrival(upload.name, "meters", " ".join(import_meters(workspace, upload, clock()).warnings))
    if Headers(identity).score(header) > priced:
        snapshot = import_snapshot(workspace, upload, clock, arrived_at)
        return Arrival(upload.name, "snapshot", " ".join(snapshot.warnings))
    if Headers(temperature).score(header) or is_aemet(sheet):
        return Arrival(
            upload.name, "observations", " ".join(import_observations(workspace, upload, clock()).warnings)
        )
    if Headers(SHARE_COLUMNS).score(header) > priced:
        return Arrival(upload.name, "activations", " ".join(import_activations(workspace, upload).warnings))
    if priced or any(map(speaks_of_prices, header)):
        return _prices(workspace, upload, clock)
    raise InputError(
        f"{upload.name}: its header is not that of a snapshot (device_id, kind), of observations "
        "(time, temp_air_c), of results (bid_id, outcome), of prices (time, series, price), of activations "
        "(time, afrr_up, afrr_down) or of meter readings (time, consumption_kw). "
        "If it has these under other headers, name them under [[inbox.layouts]] in vbflex.toml."
    )


def _prices(workspace: Workspace, upload: Upload, clock: Clock) -> Arrival:
    return Arrival(upload.name, "prices", " ".join(import_prices(workspace, upload, clock()).warnings))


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
