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
