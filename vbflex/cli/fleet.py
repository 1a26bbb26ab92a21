"""`vbflex fleet`: make and check fleet files."""

from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated

import typer

from vbflex.cli.calibrate import calibrate
from vbflex.cli.generate import generate
from vbflex.cli.options import ColumnOption, TimezoneOption, UnitOption, described
from vbflex.cli.output import JsonFlag, note, print_json, print_table, progress

app = typer.Typer(help="Make, check, store and fit fleets.", no_args_is_help=True)
app.command()(calibrate)
app.command()(generate)


@app.command()
def check(
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="A fleet snapshot: CSV, TSV, XLSX, JSON or Parquet.")
    ],
    column: ColumnOption = None,
    unit: UnitOption = None,
    timezone: TimezoneOption = None,
    json: JsonFlag = False,
) -> None:
    """Read a fleet file, and say what it holds or what is wrong with it."""
    from vbflex.fleet.kinds import KINDS
    from vbflex.fleet.reading import read_fleet
    from vbflex.times import local_text

    with progress("Reading"):
        fleet = read_fleet(described(file, column, unit, timezone), now=datetime.now(UTC))
    power_kw = fleet.parameter("rated_power_kw", cooling_season=False)
    available = fleet.devices["is_available"].to_numpy()
    measured = fleet.devices["temperature_c"].notna().to_numpy()
    groups = {kind: (fleet.devices["kind"] == kind).to_numpy() for kind in KINDS} | {"all": power_kw > 0}
    summary = {
        name: {
            "devices": int(rows.sum()),
            "available": int(available[rows].sum()),
            "with_temperature": int(measured[rows].sum()),
            "rated_power_kw": round(float(power_kw[rows].sum()), 6),
        }
        for name, rows in groups.items()
        if rows.any()
    }
    if json:
        about = {"measured_at": fleet.measured_at, "synthetic": fleet.synthetic, "warnings": fleet.warnings}
        print_json(summary.pop("all") | {"kinds": summary} | about)
        return
    headers = ("kind", "devices", "available", "with temperature", "rated kW")
    print_table(headers, [(name, *figures.values()) for name, figures in summary.items()])
    if fleet.measured_at:
        print(f"Measured at {local_text(fleet.measured_at)}.")
    if fleet.synthetic:
        print("This fleet is synthetic.")
    for warning in fleet.warnings:
        note(f"Warning: {warning}")
