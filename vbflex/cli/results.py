"""`vbflex results`: what the system operator answered."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from vbflex.cli.options import (
    ColumnOption,
    NowOption,
    TimezoneOption,
    UnitOption,
    WorkspaceOption,
    clock_of,
    described,
    open_workspace,
    operator_name,
)
from vbflex.cli.output import JsonFlag, note, print_json, print_table, progress
from vbflex.errors import InputError

app = typer.Typer(help="Record what the system operator answered.", no_args_is_help=True)


@app.command("import")
def import_file(
    file: Annotated[
        Path,
        typer.Argument(
            metavar="FILE", help="A table, or an Activation, ReserveAllocationResult or Acknowledgement XML."
        ),
    ],
    workspace: WorkspaceOption = None,
    now: NowOption = None,
    column: ColumnOption = None,
    unit: UnitOption = None,
    timezone: TimezoneOption = None,
    json: JsonFlag = False,
) -> None:
    """Record awards, activations and refusals. Importing a file twice changes nothing."""
    from vbflex.pipeline.book.results import import_results
    from vbflex.tables.problems import counted, shown

    opened = open_workspace(workspace)
    with progress("Importing"):
        report = import_results(
            opened, described(file, column, unit, timezone), clock_of(now, opened), operator_name()
        )
    if json:
        print_json(asdict(report))
    else:
        counts = (report.awarded, report.not_awarded, report.activations, report.refusals, report.repeats)
        print_table(("awarded", "not awarded", "activations", "refusals", "already known"), [counts])
        for line in report.notes:
            note(line)
    if report.unknown:
        raise InputError(
            f"{file} names {counted(len(report.unknown), 'unknown id')}: "
            f"{', '.join(shown(name, 100) for name in report.unknown)}. "
            "Every other answer was imported. `vbflex bids list` shows the ids."
        )
