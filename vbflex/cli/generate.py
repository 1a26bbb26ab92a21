"""`vbflex fleet generate`: a synthetic fleet, and its telemetry."""

import io
import sys
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from vbflex.cli.options import check_fleet_destination
from vbflex.cli.output import note, progress
from vbflex.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

_PAPERS_COUNT = 1000


def _count(what: str) -> object:
    return typer.Option(min=0, help=f"The paper's {what}. Default: 1000, or none beside --tanks or --houses.")


def generate(
    fridges: Annotated[int | None, _count("fridges")] = None,
    water_heaters: Annotated[int | None, _count("water heaters")] = None,
    heat_pumps: Annotated[int | None, _count("heat pumps")] = None,
    spread: Annotated[float, typer.Option(help="How far those differ from their kind: 0.2 is ±20%.")] = 0.2,
    tanks: Annotated[
        int, typer.Option(min=0, help="Spanish tanks of 80 to 150 L, with hot-water draws.")
    ] = 0,
    houses: Annotated[int, typer.Option(min=0, help="Spanish flats and houses with a heat pump.")] = 0,
    at: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="Add the state measured then. Default for tanks and houses: now."),
    ] = None,
    weather: Annotated[
        str, typer.Option(metavar="FILE", help="What the devices live in until then.")
    ] = "synthetic",
    telemetry: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Also write each minute's readings, as .parquet or .csv."),
    ] = None,
    days: Annotated[int, typer.Option(min=1, help="Of telemetry.")] = 14,
    seed: Annotated[int, typer.Option(min=0, help="The same seed gives the same fleet.")] = 0,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write here, not to standard output.")
    ] = None,
) -> None:
    """Write a synthetic fleet as CSV."""
    from vbflex.cli.predict import weather_argument
    from vbflex.files import write_atomically
    from vbflex.fleet.generate import generate_fleet
    from vbflex.fleet.kinds import is_cooling_season
    from vbflex.fleet.writing import fleet_csv
    from vbflex.tables import parse_time
    from vbflex.times import PERIOD, floor_time, local_text

    if out:
        check_fleet_destination(out)
    usual = 0 if tanks or houses else _PAPERS_COUNT
    fridges, water_heaters, heat_pumps = (
        usual if n is None else n for n in (fridges, water_heaters, heat_pumps)
    )
    until = floor_time(parse_time(at)) if at else floor_time(datetime.now(UTC), PERIOD)
    fleet = generate_fleet(
        fridges, water_heaters, heat_pumps,
        spread=spread, seed=seed, tanks=tanks, houses=houses, cooling=is_cooling_season(until),
    )  # fmt: skip
    readings = None
    if telemetry:
        _check_telemetry(telemetry, out, len(fleet), days)
    if at or tanks or houses or telemetry:
        from vbflex.fleet.life import lived

        with progress("Simulating"):
            fleet, readings = lived(fleet, weather_argument(weather), until, days if telemetry else 0, seed)
    if telemetry and readings is not None:
        with progress("Writing the telemetry"):
            write_atomically(telemetry, _telemetry_file(readings, telemetry.suffix.lower()))
        note(f"Wrote {len(readings):,} synthetic readings to {telemetry}.")
    if out is None:
        sys.stdout.write(fleet_csv(fleet).decode())
        return
    write_atomically(out, fleet_csv(fleet))
    when = f", as measured at {local_text(fleet.measured_at)}" if fleet.measured_at else ""
    note(f"Wrote {len(fleet):,} synthetic devices, {fleet.rated_power_kw:,.1f} kW in all, to {out}{when}.")


def _check_telemetry(file: Path, out: Path | None, devices: int, days: int) -> None:
    from vbflex.tables.sources import MAX_ROWS

    if file.is_dir() or file.suffix.lower() not in (".parquet", ".csv"):
        raise InputError(f"--telemetry is {file}. Give a file name that ends in .parquet or .csv.")
    if out and file.resolve() == out.resolve():
        raise InputError(f"--telemetry and --out are both {file}. Give them different names.")
    if (rows := devices * (days * 1440 + 1)) > MAX_ROWS:
        raise InputError(
            f"{devices:,} devices for {days} days make {rows:,} readings, and vbflex reads at most {MAX_ROWS:,}. "
            "Ask for fewer devices or days. The rows of a fitted fleet can be repeated afterwards."
        )


def _telemetry_file(readings: "pd.DataFrame", suffix: str) -> bytes:
    import pyarrow as pa
    from pyarrow import csv, parquet

    table, content = pa.Table.from_pandas(readings, preserve_index=False), io.BytesIO()
    if suffix == ".csv":
        csv.write_csv(table, content)
    else:
        parquet.write_table(table, content, compression="zstd")
    return content.getvalue()
