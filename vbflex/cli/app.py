"""Puts the commands together, and turns errors into messages and exit statuses.

Command modules import the library inside their functions, so that `--help` answers at once.
"""

import sys

import typer

from vbflex.cli import fleet, results, weather
from vbflex.errors import InputError, VbflexError

app = typer.Typer(
    help="Bid a fleet of fridges, water heaters and heat pumps into the Spanish balancing markets.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
app.add_typer(fleet.app, name="fleet")
app.add_typer(results.app, name="results")
app.add_typer(weather.app, name="weather")


def main() -> None:
    try:
        app(prog_name="vbflex")
    except (VbflexError, OSError) as error:
        print(f"vbflex: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
