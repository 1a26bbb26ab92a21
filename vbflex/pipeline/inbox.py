"""Takes in the files that arrive in `inbox/`. What a file is, is told from its content."""

import hashlib
import signal
import sys
import time
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from itertools import count
from pathlib import Path

from vbflex.errors import InputError
from vbflex.files import write_atomically
from vbflex.fleet.reading import FLEET_COLUMNS
from vbflex.markets.documents.answer_files import looks_like_results
from vbflex.markets.prices import SERIES
from vbflex.pipeline.alerts import report
from vbflex.pipeline.imports import import_observations, import_prices, import_snapshot
from vbflex.pipeline.results import import_results
from vbflex.pipeline.workspace import Workspace
from vbflex.store.tables import Intake
from vbflex.tables import Column, Upload
from vbflex.tables.columns import Headers
from vbflex.tables.reading import open_sheet
from vbflex.tables.sources import load
from vbflex.weather.reading import WEATHER_COLUMNS

_UNFINISHED_SUFFIXES = (".tmp", ".part", ".partial", ".filepart", ".crdownload", ".swp")
_LINE_BASED = (".csv", ".tsv", ".txt")
_QUIET_S = 2.0
_PATIENCE_S = 60.0  # for a file that looks cut short
_PRICE_COLUMNS = tuple(
    Column(name, "number", "eur_mwh") for name in ("price", "precio", "value", "valor", *SERIES)
)


@dataclass(frozen=True)
class Arrival:
    name: str
    outcome: str  # "snapshot", "observations", "results", "prices", "repeated" or "rejected"
    detail: str = ""


def take_in(workspace: Workspace, now: datetime) -> list[Arrival]:
    """Import each finished file, oldest first, and move it to `done/`, or with its reason to `rejected/`."""
    with workspace.exclusive("importing"):
        arrivals = [
            arrival
            for path in _finished_files(workspace.folder("inbox"))
            if (arrival := _take(workspace, path, now))
        ]
    if rejected := [arrival for arrival in arrivals if arrival.outcome == "rejected"]:
        report(workspace, "bad_file", f"A file was moved to inbox/rejected. {rejected[0].detail}", now)
    elif arrivals:
        report(workspace, "bad_file", None, now)
    return arrivals


def _take(workspace: Workspace, path: Path, now: datetime) -> Arrival | None:
    try:
        upload = Upload(path.name, load(path).content)
        if (
            not _ends_a_line(upload.content)
            and path.suffix.lower() in _LINE_BASED
            and _age_s(path) < _PATIENCE_S
        ):
            return None
        digest = hashlib.sha256(upload.content).hexdigest()
        with workspace.database.reading() as session:
            repeated = session.get(Intake, digest) is not None
        arrival = Arrival(path.name, "repeated") if repeated else _import(workspace, upload, now)
    except InputError as error:
        if not path.exists() or (
            _age_s(path) < _PATIENCE_S and (path.suffix.lower() not in _LINE_BASED or not path.stat().st_size)
        ):
            return None
        target = _free_name(workspace.folder("inbox/rejected") / path.name)
        write_atomically(
            target.with_name(f"{target.name[:200]}.reason.txt"), f"{error}\n".encode(errors="replace")
        )
        path.replace(target)
        return Arrival(path.name, "rejected", str(error))
    if not repeated:
        with workspace.database.writing() as session:
            session.add(
                Intake(digest=digest, name=path.name.encode(errors="replace").decode(), received_at=now)
            )
    path.replace(_free_name(workspace.folder("inbox/done") / path.name))
    return arrival


def _import(workspace: Workspace, upload: Upload, now: datetime) -> Arrival:
    if looks_like_results(upload):
        unknown = import_results(workspace, upload, now, f"inbox/{upload.name}").unknown
        return Arrival(upload.name, "results", f"unknown ids: {', '.join(unknown)}" if unknown else "")
    identity = [column for column in FLEET_COLUMNS if column.required]
    temperature = [column for column in WEATHER_COLUMNS if column.name == "temp_air_c"]
    header = open_sheet(upload, (*FLEET_COLUMNS, *WEATHER_COLUMNS, *_PRICE_COLUMNS)).header
    priced = Headers(_PRICE_COLUMNS).score(header)
    if Headers(identity).score(header) > priced:
        return Arrival(upload.name, "snapshot", " ".join(import_snapshot(workspace, upload, now).warnings))
    if Headers(temperature).score(header):
        return Arrival(
            upload.name, "observations", " ".join(import_observations(workspace, upload, now).warnings)
        )
    if priced:
        return Arrival(upload.name, "prices", " ".join(import_prices(workspace, upload).warnings))
    raise InputError(
        f"{upload.name}: its header is not that of a snapshot (device_id, "
        "kind), of observations (time, temp_air_c), "
        "of results (bid_id, outcome) or of prices (time, series, price)."
    )


def _finished_files(inbox: Path) -> list[Path]:
    """The files that nobody has open for writing, and that have been quiet for a moment."""

    def look() -> dict[Path, tuple[float, int]]:
        found = {}
        for path in inbox.iterdir():
            if not path.name.startswith((".", "~")) and path.suffix.lower() not in _UNFINISHED_SUFFIXES:
                with suppress(FileNotFoundError):
                    if path.is_file():
                        found[path] = (path.stat().st_mtime, path.stat().st_size)
        return found

    before = look()
    time.sleep(min(_QUIET_S, max([0.0, *(_QUIET_S - _age_s(path) for path in before)])))
    return sorted(
        (p for p, seen in look().items() if before.get(p) == seen and not _open_for_writing(p)),
        key=lambda p: (before[p], p),
    )


def _open_for_writing(path: Path) -> bool:
    """Linux refuses a read lease on a file that a process has open for writing. Elsewhere, time alone tells."""
    if sys.platform != "linux":
        return False
    import fcntl

    try:
        with path.open("rb") as file:
            fcntl.fcntl(
                file, fcntl.F_SETSIG, signal.SIGURG
            )  # a broken lease would otherwise kill this process
            fcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_RDLCK)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


def _ends_a_line(content: bytes) -> bool:
    return content.rstrip(b"\0").endswith((b"\n", b"\r"))


def _age_s(path: Path) -> float:
    """By the file system's clock, which `--now` does not move."""
    try:
        return abs(time.time() - path.stat().st_mtime)
    except FileNotFoundError:
        return 0.0


def _free_name(path: Path) -> Path:
    return next(
        name for n in count() if not (name := path.with_stem(f"{path.stem}-{n}") if n else path).exists()
    )
