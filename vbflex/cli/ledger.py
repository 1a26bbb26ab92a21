"""`vbflex ledger`: the money."""

from pathlib import Path
from typing import Annotated

import typer

from vbflex.cli.options import WorkspaceOption, current_time, open_workspace, parse_day
from vbflex.cli.output import JsonFlag, note, print_json, print_table
from vbflex.errors import InputError


def ledger(
    first: Annotated[str | None, typer.Option("--from", metavar="DATE", help="The first day.")] = None,
    last: Annotated[str | None, typer.Option("--to", metavar="DATE", help="The last day, included.")] = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Also write it as .csv or .xlsx.")] = None,
    workspace: WorkspaceOption = None,
    json: JsonFlag = False,
) -> None:
    """Show what each period earned and cost, and whether that rests on meters or on a simulation."""
    from vbflex.files import write_atomically
    from vbflex.pipeline.book.export import export_ledger
    from vbflex.pipeline.book.records import ledger_record
    from vbflex.reports.listings import ledger_table, ledger_totals
    from vbflex.store.deliveries import select_ledger

    opened = open_workspace(workspace)
    if out and (out.is_dir() or out.suffix.lower() not in (".csv", ".xlsx")):
        raise InputError(f"--out is {out}. Name a file that ends in .csv or .xlsx.")
    if out and out.resolve().parent in (opened.root / "outbox", opened.root / "inbox"):
        raise InputError(
            f"--out is in the {out.resolve().parent.name}, which is not for copies. Name another folder."
        )
    days = parse_day(first, "--from") if first else None, parse_day(last, "--to") if last else None
    with opened.database.reading() as session:
        entries = session.exec(select_ledger(*days)).all()
    if out:
        write_atomically(out, export_ledger(entries, out.suffix.lower()[1:], current_time(None, opened)))
        note(f"Wrote {out}.")
    if json:
        print_json([ledger_record(entry) for entry in entries])
    elif entries:
        table = ledger_table(entries)
        print_table(table.headers, table.rows)
        print(f"\n{ledger_totals(entries)}")
    else:
        print("No entries. They appear when a period with an award or an activation has ended.")
