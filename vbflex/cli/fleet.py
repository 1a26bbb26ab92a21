"""`vbflex fleet`: make and check fleet files."""

import sys
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated

import typer

from vbflex.cli.calibrate import calibrate
from vbflex.cli.output import JsonFlag, note, print_json, print_table

app = typer.Typer(help="Make, check, store and fit fleets.", no_args_is_help=True)
app.command()(calibrate)


@app.command()
def generate(
    fridges: Annotated[int, typer.Option(min=0, help="How many fridges.")] = 1000,
    water_heaters: Annotated[int, typer.Option(min=0, help="How many water heaters.")] = 1000,
    heat_pumps: Annotated[int, typer.Option(min=0, help="How many heat pumps.")] = 1000,
    spread: Annotated[float, typer.Option(help="How far devices differ from their kind: 0.2 is ±20%.")] = 0.2,
    seed: Annotated[int, typer.Option(min=0, help="The same seed gives the same fleet.")] = 0,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write here, not to standard output.")
    ] = None,
) -> None:
    """Write a synthetic fleet as CSV."""
    from vbflex.errors import InputError
    from vbflex.files import write_atomically
    from vbflex.fleet.generate import generate_fleet
    from vbflex.fleet.writing import fleet_csv

    if out and out.is_dir():
        raise InputError(f"{out} is a folder. Give --out a file name.")
    if out and out.suffix.lower() in (".xlsx", ".xls", ".json", ".parquet", ".tsv"):
        raise InputError(f"The fleet is written as CSV, so {out.name} would mislead. End the name with .csv.")
    fleet = generate_fleet(fridges, water_heaters, heat_pumps, spread=spread, seed=seed)
    if out is None:
        sys.stdout.write(fleet_csv(fleet).decode())
        return
    write_atomically(out, fleet_csv(fleet))
    note(f"Wrote {len(fleet):,} synthetic devices, {fleet.rated_power_kw:,.1f} kW in all, to {out}.")


@app.command()
def check(
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="A fleet snapshot: CSV, TSV, XLSX, JSON or Parquet.")
    ],
    json: JsonFlag = False,
) -> None:
    """Read a fleet file, and say what it holds or what is wrong with it."""
    from vbflex.fleet.kinds import KINDS
    from vbflex.fleet.reading import read_fleet
    from vbflex.times import local_text

    fleet = read_fleet(file, now=datetime.now(UTC))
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
