"""Fitting a whole fleet, and the fleet file that results."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from vbflex.fleet.calibration.device import CAUTIOUS_ERROR, DeviceFit, fit_device
from vbflex.fleet.calibration.reasons import Reason
from vbflex.fleet.calibration.steps import ASSUMED_INDOOR_C
from vbflex.fleet.calibration.telemetry import Telemetry, read_telemetry
from vbflex.fleet.checks import check_devices, named
from vbflex.fleet.kinds import KIND_PARAMETERS, MODES
from vbflex.fleet.reading import FLEET_COLUMNS
from vbflex.fleet.snapshot import PARAMETERS, Fleet
from vbflex.fleet.state import check_state
from vbflex.fleet.writing import fleet_csv
from vbflex.tables import Source, Table, read_table

ASSUMPTION = (
    "Temperature shows only R·C and R·P·η. So η (cop) was assumed, from the fleet file or else the kind, "
    "and R and C follow from it and the rated power."
)

_DIGITS = 5
_POWER_MISMATCH = 0.15
_NOTABLE_DRAWS = 0.001  # of the rated power


@dataclass(frozen=True, eq=False)
class Calibration:
    """`record` has the columns that the file adds to the fleet's, and `fits` an entry for each device."""

    fleet: Fleet
    record: pd.DataFrame
    fits: list[DeviceFit]
    warnings: list[str]

    def csv(self) -> bytes:
        return fleet_csv(replace(self.fleet, devices=self.fleet.devices.join(self.record)))


def calibrate(
    telemetry_file: Source,
    fleet_file: Source,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> Calibration:
    """Fit each device of a fleet file to its telemetry.

    Raises:
        TableError: a file cannot be used. A device that cannot be fitted is flagged instead.
    """
    # Not `read_fleet`, which would judge each state by a band that is yet to be fitted.
    table = read_table(fleet_file, FLEET_COLUMNS, check=_check_fleet)
    fleet = Fleet.of(table.frame, synthetic=bool((table.numbers("synthetic") == 1).any()))
    telemetry = read_telemetry(telemetry_file, fleet)
    fits = []
    for row, device in enumerate(fleet.devices.to_dict("records")):
        given = {name: device[name] for name in KIND_PARAMETERS if not np.isnan(device[name])}
        mode = device["mode"] if device["mode"] in MODES else None
        fits.append(fit_device(telemetry.devices.get(row), device["kind"], mode, given))
        progress(row + 1, len(fleet))

    record = _record(table, fleet, fits)
    warnings = [
        *(f"{table.name}: {note}" for note in table.notes),
        *telemetry.notes,
        *_failures(table, fits),
        *_assumptions(table, telemetry, fits, record["fit_season"]),
        *_doubts_about_power(table, fits),
    ]
    return Calibration(replace(fleet, devices=_fitted_devices(fleet, fits, record)), record, fits, warnings)


def _check_fleet(table: Table) -> None:
    check_devices(table)
    check_state(table, None)


def _fitted_devices(fleet: Fleet, fits: list[DeviceFit], record: pd.DataFrame) -> pd.DataFrame:
    devices = fleet.devices.copy()
    for name in PARAMETERS:
        found = pd.Series([float(f"{fit.parameters.get(name, np.nan):.{_DIGITS}g}") for fit in fits])
        assumed = name in ("rated_power_kw", "cop")
        devices[name] = devices[name].fillna(found) if assumed else found.fillna(devices[name])
    devices["parameter_error"] = devices["parameter_error"].fillna(CAUTIOUS_ERROR)
    devices["mode"] = devices["mode"].fillna(record["fit_season"])
    return devices


def _record(table: Table, fleet: Fleet, fits: list[DeviceFit]) -> pd.DataFrame:
    modes = pd.CategoricalDtype(list(MODES))
    seasonal = (fleet.devices["kind"] == "heat_pump") & fleet.devices["mode"].isna()
    season = pd.Series([fit.mode for fit in fits], dtype=modes).where(seasonal)
    if "fit_season" in table:  # an earlier fit already holds these in one mode
        season = season.fillna(table.frame["fit_season"].astype(modes).where(~seasonal))
    record = pd.DataFrame(
        {
            "fit_status": [fit.status for fit in fits],
            "fit_quality": [round(fit.quality, 3) for fit in fits],
            "fit_problem": [fit.reason.name.lower() if fit.reason else None for fit in fits],
            "fit_assumed": [fit.assumed for fit in fits],
            "fit_season": season,
        }
    )
    if "measured_at" in table:
        record.insert(0, "measured_at", table.frame["measured_at"].map(pd.Timestamp.isoformat, "ignore"))
    return record


def _failures(table: Table, fits: list[DeviceFit]) -> Iterator[str]:
    for status, words in (("unfitted", "Could not fit"), ("partial", "Could only partly fit")):
        for reason in Reason:
            if (rows := np.array([fit.reason is reason and fit.status == status for fit in fits])).any():
                yield f"{words} {named(table, rows)}: {reason.value}."


def _assumptions(
    table: Table, telemetry: Telemetry, fits: list[DeviceFit], season: pd.Series
) -> Iterator[str]:
    fitted = np.array([bool(fit.parameters) for fit in fits])
    for mode, verb, other in (("cool", "cooling", "heating"), ("heat", "heating", "cooling")):
        if (rows := fitted & (season == mode).to_numpy()).any():
            yield (
                f"Set the mode to {mode} for {named(table, rows)}: the set point and cop hold only for "
                f"{verb}. For the {other} season, fit the original fleet file to that season's telemetry."
            )
    rows = np.array([fitted[k] and np.isnan(telemetry.devices[k].ambient_c).all() for k in range(len(fits))])
    if rows.any():
        yield f"Assumed {ASSUMED_INDOOR_C:g} °C around {named(table, rows)} without ambient_c."


def _doubts_about_power(table: Table, fits: list[DeviceFit]) -> Iterator[str]:
    given_kw = table.numbers("rated_power_kw")
    used_kw, running_kw, draws_kw = np.array(
        [(fit.parameters.get("rated_power_kw", np.nan), fit.running_kw, fit.draws_kw) for fit in fits]
    ).T
    if (rows := ~np.isnan(used_kw) & np.isnan(given_kw) & np.isnan(running_kw)).any():
        yield f"Assumed the kind's rated power for {named(table, rows)}. Bids scale with it, so give it."
    if (rows := np.abs(running_kw / given_kw - 1) > _POWER_MISMATCH).any():
        yield (
            f"The measured power is far from rated_power_kw for {named(table, rows)}: "
            f"{running_kw[rows].sum():,.2f} kW against {given_kw[rows].sum():,.2f} kW in all. Bids scale "
            "with rated_power_kw: correct it, or leave it empty to take the measured power."
        )
    if (rows := draws_kw > _NOTABLE_DRAWS * used_kw).any():
        yield (
            f"Left hot-water draws out of the fit of {named(table, rows)}. The baseline lacks the "
            f"{draws_kw[rows].sum():,.2f} kW that they take on average, and up bids can fail while they last."
        )
