"""Options that several commands share."""

import getpass
import os
from datetime import UTC, date, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from vbflex.errors import InputError

if TYPE_CHECKING:
    from vbflex.pipeline.workspace.clock import Clock
    from vbflex.pipeline.workspace.folder import Workspace
    from vbflex.tables import Source

WorkspaceOption = Annotated[
    Path | None,
    typer.Option(
        "--workspace",
        metavar="DIR",
        help="The workspace. Default: VBFLEX_WORKSPACE, else the current folder.",
    ),
]
NowOption = Annotated[str | None, typer.Option("--now", metavar="TIME", help="Act as if it were this time.")]

DayOption = Annotated[str | None, typer.Option("--day", metavar="DATE", help="Only this day of delivery.")]

ColumnOption = Annotated[
    list[str] | None,
    typer.Option(
        "--column", metavar="NAME=HEADER", help="Read the file's HEADER as the column NAME. Repeatable."
    ),
]
UnitOption = Annotated[
    list[str] | None,
    typer.Option(
        "--unit", metavar="NAME=UNIT", help="The unit of the column NAME, such as F or W. Repeatable."
    ),
]
TimezoneOption = Annotated[
    str | None,
    typer.Option("--timezone", metavar="ZONE", help="Of the file's times that have no offset, such as UTC."),
]

WORKSPACE_VARIABLE = "VBFLEX_WORKSPACE"


def workspace_folder(given: Path | None, default: Path = Path()) -> Path:
    return given or Path(os.environ.get(WORKSPACE_VARIABLE) or default)


def open_workspace(given: Path | None) -> "Workspace":
    from vbflex.pipeline.workspace.folder import Workspace

    return Workspace(workspace_folder(given))


def current_time(now: str | None, workspace: "Workspace") -> datetime:
    from vbflex.tables import parse_time

    return parse_time(now, workspace.settings.timezone) if now else datetime.now(UTC)


def clock_of(now: str | None, workspace: "Workspace") -> "Clock":
    from vbflex.pipeline.workspace.clock import real_time, stopped_at

    return stopped_at(current_time(now, workspace)) if now else real_time


def described(
    file: Path | str, columns: list[str] | None, units: list[str] | None, timezone: str | None
) -> "Source":
    """A file, with what `--column`, `--unit` and `--timezone` say of it."""
    from vbflex.tables import Layout, with_layout
    from vbflex.tables.zones import NOT_A_ZONE, zone_named

    zone = None if timezone is None else zone_named(timezone)
    if timezone is not None and zone is None:
        raise InputError(f"--timezone is {timezone!r}, {NOT_A_ZONE}")
    named = _pairs(columns, "--column", "temp_air_c=Outside"), _pairs(units, "--unit", "temp_air_c=F")
    return with_layout(file, Layout(*named, zone))


def _pairs(given: list[str] | None, option: str, example: str) -> dict[str, str]:
    pairs: dict[str, str] = {}
    for text in given or ():
        name, _, value = (part.strip() for part in text.partition("="))
        if not (name and value):
            raise InputError(f"{option} is {text!r}. Write it like {option} {example}.")
        if pairs.setdefault(name, value) != value:
            raise InputError(f"{option} gives {name} twice. Keep one.")
    return pairs


def parse_day(text: str, option: str) -> date:
    try:
        return date.fromisoformat(text)
    except ValueError:
        raise InputError(f"{option} is {text!r}, which is not a date. Write it like 2026-07-19.") from None


def operator_name() -> str:
    """Who the audit trail names for a command."""
    try:
        return f"{getpass.getuser()} (command line)"
    except (KeyError, OSError):  # a container's user may have no name
        return "the command line"


def check_fleet_destination(out: Path) -> None:
    if out.is_dir():
        raise InputError(f"{out} is a folder. Give --out a file name.")
    if out.suffix.lower() in (".xlsx", ".xls", ".json", ".parquet", ".tsv"):
        raise InputError(f"The fleet is written as CSV, so {out.name} would mislead. End the name with .csv.")
