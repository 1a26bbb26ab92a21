"""`vbflex bids export`: bids as files."""

from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated

import typer

from vbflex.cli.options import WorkspaceOption, open_workspace, parse_day
from vbflex.cli.output import JsonFlag, print_json, print_table
from vbflex.errors import InputError
from vbflex.markets.terms import Status


def export(
    form: Annotated[str, typer.Option("--format", metavar="csv|xlsx|cim", help="cim is ReserveBid 7.4 XML.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder to write to; made if need be.")],
    day: Annotated[str | None, typer.Option(metavar="DATE", help="Only this day of delivery.")] = None,
    market: Annotated[str | None, typer.Option(metavar="NAME", help="Only afrr, mfrr or rr.")] = None,
    status: Annotated[
        list[Status] | None,
        typer.Option(
            metavar="NAME", help="Only this status; repeatable. Default: all that are or may be offered."
        ),
    ] = None,
    workspace: WorkspaceOption = None,
    json: JsonFlag = False,
) -> None:
    """Write bids to files. This sends nothing and changes no bid."""
    from vbflex.files import write_atomically
    from vbflex.pipeline.book.export import export_bids

    opened = open_workspace(workspace)
    if out.exists() and not out.is_dir():
        raise InputError(f"--out is {out}, which is a file. Name a folder.")
    if out.resolve() == (opened.root / "outbox").resolve():
        raise InputError(
            "--out is the outbox, where these bids would be sent unrecorded. Name another folder."
        )
    files = export_bids(
        opened,
        form.lower(),
        datetime.now(UTC),
        day=None if day is None else parse_day(day, "--day"),
        market=market,
        statuses=status or (),
    )
    for name, content in files.items():
        write_atomically(out / name, content)
    if json:
        print_json({"files": [str(out / name) for name in files]})
    else:
        print_table(("file", "bytes"), [(out / name, len(content)) for name, content in files.items()])
