"""`vbflex prices show`: look up a stored price."""

from typing import Annotated

import typer

from vbflex.cli.options import WorkspaceOption, open_workspace
from vbflex.cli.output import JsonFlag, print_json, print_table
from vbflex.errors import InputError
from vbflex.times import PERIOD, floor_time, local_text

app = typer.Typer(help="Store market prices, and look them up.", no_args_is_help=True)


@app.command()
def show(
    series: Annotated[str, typer.Option(metavar="NAME", help="Which price, such as day_ahead.")],
    at: Annotated[
        str, typer.Option(metavar="TIME", help="The instant. Without an offset it is in the configured zone.")
    ],
    workspace: WorkspaceOption = None,
    json: JsonFlag = False,
) -> None:
    """Show the stored price of the quarter-hour that holds an instant."""
    from vbflex.markets.prices.reading import check_series
    from vbflex.store.series import load_prices
    from vbflex.tables import parse_time

    check_series(series)
    opened = open_workspace(workspace)
    start = floor_time(parse_time(at, opened.settings.timezone), PERIOD)
    with opened.database.reading() as session:
        stored = load_prices(session, [series], start, start + PERIOD).get((series, start))
    if stored is None:
        raise InputError(
            f"No {series} price is stored for {local_text(start)}. `vbflex prices import FILE` stores prices."
        )
    unit = "€/MW" if "_capacity_" in series else "€/MWh"
    if json:
        about = {"unit": unit, "source": stored.source, "synthetic": stored.synthetic}
        print_json({"time": start, "series": series, "price": stored.value} | about)
        return
    label = " (synthetic)" if stored.synthetic and "synthetic" not in stored.source else ""
    print_table(
        ("time", "series", unit, "source"), [(start, series, f"{stored.value:.2f}", stored.source + label)]
    )
