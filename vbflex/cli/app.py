"""Puts the commands together, and turns errors into messages and exit statuses.

Command modules import the library inside their functions, so that `--help` answers at once.
"""

import atexit
import gc
import io
import os
import sys
from typing import Annotated

import typer

from vbflex.cli import (
    alerts,
    bids,
    console,
    deliveries,
    demo,
    dispatch,
    fleet,
    imports,
    ledger,
    predict,
    prices,
    programme,
    replay,
    results,
    service,
    studies,
    users,
    weather,
)
from vbflex.errors import InputError, VbflexError

app = typer.Typer(
    help="Bid a fleet of fridges, water heaters and heat pumps into the Spanish balancing markets.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
for command in (
    demo.demo,
    demo.init,
    predict.predict,
    predict.curve,
    studies.paper,
    studies.backtest,
    replay.replay,
):
    app.command()(command)
for operation in (
    service.run,
    service.serve,
    console.console,
    service.status,
    programme.programme,
    ledger.ledger,
    service.backup,
):
    app.command()(operation)

prices.app.command("import")(imports.import_prices)
activations = typer.Typer(help="The history of aFRR calls.", no_args_is_help=True)
activations.command("import")(imports.import_activations)
meters = typer.Typer(help="Meter readings, from your own dispatch system.", no_args_is_help=True)
meters.command("import")(imports.import_meters)
fleet.app.command()(dispatch.emulate)
fleet.app.command("import")(imports.import_fleet)
fleet.app.command("register")(imports.register_fleet)
weather.app.command("import")(imports.import_weather)
app.add_typer(fleet.app, name="fleet")
app.add_typer(weather.app, name="weather")
app.add_typer(bids.app, name="bids")
app.add_typer(alerts.app, name="alerts")
app.add_typer(results.app, name="results")
app.add_typer(prices.app, name="prices")
app.add_typer(activations, name="activations")
app.add_typer(deliveries.app, name="deliveries")
app.add_typer(meters, name="meters")
app.add_typer(dispatch.app, name="dispatch")
app.add_typer(users.app, name="users")


def _show_version(wanted: bool) -> None:
    if wanted:
        from vbflex.release import release

        print(f"vbflex {release()}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    pass


def main() -> None:
    # The libraries make objects by the million as they load. Searching them for cycles, then and again at exit,
    # would take a fifth of a short command's time.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    # The matrices here are small, and the threads of OpenBLAS would spin on the cores that the trials need.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if isinstance(sys.stdout, io.TextIOWrapper):  # an ASCII terminal must not stop a command at "°C"
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="vbflex")
    except (VbflexError, OSError) as error:
        print(f"vbflex: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
