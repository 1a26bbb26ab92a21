"""`vbflex fleet calibrate`: fit a fleet to its telemetry."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from vbflex.cli.output import JsonFlag, note, print_json, print_table, progress
from vbflex.errors import InputError

if TYPE_CHECKING:
    from vbflex.fleet.calibration.fitting import Calibration

_STATUSES = ("fitted", "partial", "unfitted")
_MEDIANS = {
    "time_constant_h": "R·C h",
    "gain_c": "gain °C",
    "half_band_c": "half band °C",
    "quality": "quality",
    "parameter_error": "error",
}


def calibrate(
    telemetry: Annotated[
        Path,
        typer.Argument(
            metavar="TELEMETRY",
            help="A table of time, device_id, temperature_c, is_on or power_kw, and ambient_c.",
        ),
    ],
    fleet: Annotated[Path, typer.Option(metavar="FILE", help="Each device's kind and rated power.")],
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Default: NAME-fitted.csv beside the fleet file.")
    ] = None,
    json: JsonFlag = False,
) -> None:
    """Fit each device's parameters to its telemetry, and write a fitted fleet file."""
    from vbflex.files import write_atomically
    from vbflex.fleet.calibration import fitting

    out = out or fleet.parent / f"{fleet.stem}-fitted.csv"
    _check_destination(out, (telemetry, fleet))
    with progress("Fitting") as advance:
        calibration = fitting.calibrate(telemetry, fleet, advance)
    write_atomically(out, calibration.csv())

    kinds = _summary(calibration)
    totals = {name: sum(figures[name] or 0 for figures in kinds.values()) for name in ("devices", *_STATUSES)}
    if json:
        about = {"assumed": "cop", "out": str(out), "warnings": calibration.warnings}
        print_json(totals | {"kinds": kinds} | about)
        return
    print_table(
        ("kind", "devices", *_STATUSES, *_MEDIANS.values()),
        [
            (kind, *(f"{value:.2f}" if isinstance(value, float) else value for value in figures.values()))
            for kind, figures in kinds.items()
        ],
    )
    if totals["fitted"] or totals["partial"]:
        print(f"The figures are medians of the fitted devices. {fitting.ASSUMPTION}")
    if totals["unfitted"]:
        print("A device that cannot be fitted keeps the values of the fleet file, or else its kind's.")
    print(f"Wrote {out}.")
    for warning in calibration.warnings:
        note(f"Warning: {warning}")


def _check_destination(out: Path, inputs: tuple[Path, ...]) -> None:
    if out.is_dir():
        raise InputError(f"{out} is a folder. Give --out a file name.")
    if out.exists() and any(path.exists() and out.samefile(path) for path in inputs):
        raise InputError(f"{out} is one of the files being read, and would be lost. Give --out another name.")
    if out.suffix.lower() in (".xlsx", ".xls", ".json", ".parquet", ".tsv"):
        raise InputError(f"The fleet is written as CSV, so {out.name} would mislead. End the name with .csv.")


def _summary(calibration: "Calibration") -> dict[str, dict[str, float | None]]:
    """For each kind, how many devices have each status, and the medians of those fitted."""
    devices = calibration.fleet.devices.join(calibration.record)
    resistance = devices["resistance_c_per_kw"]
    devices = devices.assign(
        time_constant_h=resistance * devices["capacitance_kwh_per_c"],
        gain_c=resistance * devices["rated_power_kw"] * devices["cop"],
        quality=devices["fit_quality"],
    )
    summary: dict[str, dict[str, float | None]] = {}
    for kind, group in devices.groupby("kind", observed=True):
        fitted = group[group["fit_status"] == "fitted"]
        summary[str(kind)] = {
            "devices": len(group),
            **{status: int((group["fit_status"] == status).sum()) for status in _STATUSES},
            **{name: round(float(fitted[name].median()), 3) if len(fitted) else None for name in _MEDIANS},
        }
    return summary
