"""`vbflex deliveries`: how activations went."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import typer

from vbflex.cli.options import DayOption, WorkspaceOption, open_workspace, parse_day
from vbflex.cli.output import JsonFlag, print_json, print_table

if TYPE_CHECKING:
    from vbflex.store.tables import Bid, Delivery

app = typer.Typer(help="See how activations were followed.", no_args_is_help=True)


@app.command("list")
def list_deliveries(day: DayOption = None, workspace: WorkspaceOption = None, json: JsonFlag = False) -> None:
    """List deliveries, with their tracking error: metered where there are readings, and otherwise simulated."""
    from vbflex.store.deliveries import select_deliveries

    with open_workspace(workspace).database.reading() as session:
        deliveries = session.exec(select_deliveries(parse_day(day, "--day") if day else None)).all()
    print_deliveries(deliveries, json, "No deliveries. One appears when an activated period has ended.")


def print_deliveries(deliveries: Sequence[tuple["Delivery", "Bid"]], json: bool, if_none: str) -> None:
    from vbflex.pipeline.book.records import delivery_record
    from vbflex.reports.listings import delivery_table

    if json:
        print_json([delivery_record(*pair) for pair in deliveries])
    elif deliveries:
        table = delivery_table(deliveries)
        print_table(table.headers, table.rows)
    else:
        print(if_none)
