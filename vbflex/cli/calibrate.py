"""`vbflex fleet calibrate`: fit a fleet to its telemetry."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from vbflex.cli.options import (
    ColumnOption,
    NowOption,
    TimezoneOption,
    UnitOption,
    WorkspaceOption,
    check_fleet_destination,
    current_time,
    described,
    open_workspace,
)
from vbflex.cli.output import JsonFlag, note, print_json, print_table, progress
from vbflex.errors import InputError

if TYPE_CHECKING:
    from vbflex.fleet.calibration.fitting import Calibration
    from vbflex.fleet.calibration.weather import SiteWeathers
    from vbflex.tables import Upload

_STATUSES = ("fitted", "partial", "unfitted")
_MEDIANS = {
    "time_constant_h": "R·C h",
    "gain_c": "gain °C",
    "half_band_c": "half band °C",
    "quality": "quality",
    "parameter_error": "error",
}


def calibrate(
    fleet: Annotated[Path, typer.Option(metavar="FILE", help="Each device's kind, rated power and volume.")],
    telemetry: Annotated[
        Path | None,
        typer.Argument(
            metavar="[TELEMETRY]",
            help="A table of time, device_id, temperature_c, is_on or power_kw, ambient_c and ghi_w_m2. "
            "Default: what the workspace's dispatcher has stored.",
        ),
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Default: NAME-fitted.csv beside the fleet file.")
    ] = None,
    weather: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Observed temp_air_c and ghi_w_m2, for where the telemetry has none."
        ),
    ] = None,
    now: NowOption = None,
    workspace: WorkspaceOption = None,
    column: ColumnOption = None,
    unit: UnitOption = None,
    timezone: TimezoneOption = None,
    json: JsonFlag = False,
) -> None:
    """Fit each device's model to its telemetry, and write a fitted fleet file with an HTML report beside it."""
    from vbflex.files import write_atomically
    from vbflex.fleet.calibration import fitting
    from vbflex.reports.calibration import calibration_report, verdicts
    from vbflex.weather.reading import read_observations

    if telemetry is None and (column or unit or timezone):
        raise InputError("--column, --unit and --timezone describe a telemetry file, and none is named.")
    out = out or fleet.parent / f"{fleet.stem}-fitted.csv"
    report = out.parent / f"{out.stem}.html"
    _check_destinations(out, report, [fleet, *filter(None, [telemetry, weather])])
    with progress("Reading"):
        source, recorded = (
            (described(telemetry, column, unit, timezone), None)
            if telemetry
            else _recorded(workspace, fleet, now)
        )
        observed = read_observations(weather) if weather else recorded
    with progress("Fitting") as advance:
        calibration = fitting.calibrate(source, fleet, advance, observed)
    with progress("Drawing the report"):
        page = calibration_report(calibration)
    write_atomically(out, calibration.csv())
    write_atomically(report, page)

    kinds = _summary(calibration)
    totals = {name: sum(figures[name] or 0 for figures in kinds.values()) for name in ("devices", *_STATUSES)}
    models = Counter(fit.model for fit in calibration.fits if fit.parameters)
    if json:
        held_out = [
            {
                "kind": kind,
                "model": model,
                "days": round(v.days, 1),
                "more_days": v.more_days,
                "baseline_error": v.baseline_error,
            }
            for (kind, model), v in calibration.validations.items()
        ]
        about = {"assumed": "cop", "out": str(out), "report": str(report), "warnings": calibration.warnings}
        print_json(totals | {"kinds": kinds, "models": models, "held_out": held_out} | about)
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
        print(f"Models: {', '.join(f'{count:,} {model}' for model, count in models.items())}.")
    for line in verdicts(calibration):
        print(line)
    if totals["unfitted"]:
        print("A device that cannot be fitted stays in the file, marked unfitted, and is never bid.")
    print(f"Wrote {out}, and the report {report}.")
    for warning in calibration.warnings:
        note(f"Warning: {warning}")


def _recorded(folder: Path | None, fleet: Path, now: str | None) -> tuple["Upload", "SiteWeathers"]:
    from vbflex.fleet.checks import check_devices
    from vbflex.fleet.reading import read_fleet_table
    from vbflex.pipeline.intake.recorded import recorded_telemetry, recorded_weather

    try:
        workspace = open_workspace(folder)
    except InputError as error:
        raise InputError(
            f"No telemetry file is named, so a workspace must have the readings. {error}"
        ) from None
    at, ids = current_time(now, workspace), read_fleet_table(fleet, check_devices).frame["device_id"].tolist()
    return recorded_telemetry(workspace, ids, at), recorded_weather(workspace, at)


def _check_destinations(out: Path, report: Path, inputs: Sequence[Path]) -> None:
    check_fleet_destination(out)
    if out.suffix.lower() == ".html":
        raise InputError(f"The report would be written over {out.name}. End the name with .csv.")
    if report.is_dir():
        raise InputError(f"{report} is a folder, where the report should go. Give --out another name.")
    for written in filter(Path.exists, (out, report)):
        if any(path.exists() and written.samefile(path) for path in inputs):
            raise InputError(
                f"{written} is one of the files being read, and would be lost. Give --out another name."
            )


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
