"""Fitting a whole fleet, and the fleet file that results."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import count

import numpy as np
import pandas as pd

from vbflex.fleet.calibration.choice import fit_devices
from vbflex.fleet.calibration.fit import DeviceFit, Subject, fitted_fleet
from vbflex.fleet.calibration.reasons import Reason
from vbflex.fleet.calibration.steps import ASSUMED_INDOOR_C
from vbflex.fleet.calibration.validation import FEWEST_DAYS, Validation, validate
from vbflex.fleet.calibration.weather import SiteWeathers, with_weather
from vbflex.fleet.checks import check_devices, named
from vbflex.fleet.kinds import KIND_PARAMETERS, MODES
from vbflex.fleet.lists import list_cell
from vbflex.fleet.model_error import ERROR_COLUMNS, ERROR_SHAPE
from vbflex.fleet.reading import read_fleet_table
from vbflex.fleet.snapshot import FIT_COLUMNS, Fleet
from vbflex.fleet.state import check_state
from vbflex.fleet.telemetry import Telemetry, read_telemetry
from vbflex.fleet.writing import fleet_csv
from vbflex.tables import Source, Table

ASSUMPTION = (
    "Temperature shows only R·C and R·P·η. So η (cop) was assumed, from the fleet file or else the kind, "
    "and R and C follow from it and the rated power."
)
UNMEASURED_ERROR = 0.05  # of the rated power, for a tank or a house whose error could not be measured

_POWER_MISMATCH = 0.15
_IMPLAUSIBLE_SHARE = 0.1  # of the kind's rated power


@dataclass(frozen=True, eq=False)
class Calibration:
    """`record` has the columns that the file adds to the fleet's, and `fits` an entry for each device.
    `validations` has each kind and model whose error could be measured."""

    fleet: Fleet
    record: pd.DataFrame
    fits: list[DeviceFit]
    validations: dict[tuple[str, str], Validation]
    warnings: list[str]

    def csv(self) -> bytes:
        return fleet_csv(replace(self.fleet, devices=self.fleet.devices.join(self.record)))


def calibrate(
    telemetry_file: Source,
    fleet_file: Source,
    progress: Callable[[int, int], None] = lambda done, total: None,
    weather: SiteWeathers | None = None,
) -> Calibration:
    """Fit each device of a fleet file to its telemetry, and measure the error of the whole.

    Raises:
        TableError: a file cannot be used. A device that cannot be fitted is flagged instead.
    """
    # Not `read_fleet`, which would judge each state by a band that is yet to be fitted.
    table = read_fleet_table(fleet_file, _check_fleet, nameplates=True)
    stated = table.frame.drop(columns=list(FIT_COLUMNS), errors="ignore")
    fleet = Fleet.of(stated, synthetic=bool((table.numbers("synthetic") == 1).any()))
    telemetry, sunless = with_weather(read_telemetry(telemetry_file, fleet), fleet, weather or {})
    subjects = _subjects(fleet, telemetry)
    done, total = count(1), 2 * len(subjects)
    found = dict(
        zip(subjects, fit_devices(list(subjects.values()), lambda: progress(next(done), total)), strict=True)
    )
    fits = [found.get(row, DeviceFit(reason=Reason.NO_TELEMETRY)) for row in range(len(fleet))]

    validations, errors = {}, fleet.devices.reindex(columns=list(ERROR_COLUMNS)).astype(object)
    groups = {row: (subjects[row].kind, fits[row].model) for row in subjects if fits[row].parameters}
    unmeasured = np.zeros(len(fleet), bool)
    for group in sorted(set(groups.values())):
        rows, is_rc = [row for row in groups if groups[row] == group], group[1] == "rc"
        members = Fleet.of(fleet.devices.iloc[rows])
        validation = validate(members, [subjects[row] for row in rows], [fits[row] for row in rows])
        errors.iloc[rows] = None
        if validation and is_rc and validation.is_wrong:
            for row in rows:
                fits[row] = DeviceFit(reason=Reason.POOR_FLEET_FIT, quality=fits[row].quality)
        elif validation:
            validations[group] = validation
            errors.iloc[rows] = [list_cell(100 * shares.ravel(), 2) for shares in validation.error]
        else:
            for row in rows:
                # Only a replay could vouch for a capacitance that is the kind's.
                if (
                    fits[row].reason is Reason.SPARSE_READINGS
                    and "capacitance_kwh_per_c" not in subjects[row].given
                ):
                    fits[row] = DeviceFit(reason=Reason.SPARSE_READINGS)
                unmeasured[row] = bool(fits[row].parameters)
            errors.iloc[rows] = (
                None if is_rc else list_cell(np.full(ERROR_SHAPE, 100 * UNMEASURED_ERROR).ravel())
            )
        progress(max(next(done) for _ in rows), total)
    devices = fitted_fleet(fleet, fits).devices.assign(**{name: errors[name] for name in ERROR_COLUMNS})
    fitted = Fleet.of(devices, synthetic=fleet.synthetic or telemetry.synthetic)

    record = _record(table, fleet, fits)
    warnings = [
        *(f"{table.name}: {note}" for note in table.notes),
        *telemetry.notes,
        *_failures(table, fits),
        *_assumptions(table, telemetry, fits, record["fit_season"]),
        *_doubts_about_power(table, fits),
        *_doubts_about_models(table, fits, sunless, unmeasured),
    ]
    return Calibration(fitted, record, fits, validations, warnings)


def _subjects(fleet: Fleet, telemetry: Telemetry) -> dict[int, Subject]:
    """The devices that have telemetry, by their rows."""
    stated = {name: fleet.stated(name) for name in (*KIND_PARAMETERS, "volume_l")}
    kinds, modes = fleet.devices["kind"].tolist(), fleet.devices["mode"].tolist()
    return {
        row: Subject(
            kinds[row],
            modes[row] if modes[row] in MODES else None,
            {name: float(values[row]) for name, values in stated.items() if not np.isnan(values[row])},
            readings.without_strays(),
        )
        for row, readings in sorted(telemetry.devices.items())
    }


def _check_fleet(table: Table) -> None:
    check_devices(table)
    check_state(table, None)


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
    pumps = (table.frame["kind"] == "heat_pump").to_numpy()
    unmetered = [
        row for row, own in telemetry.devices.items() if own.assumed_on_off or np.isnan(own.power_kw).all()
    ]
    if (rows := pumps & fitted & np.isin(np.arange(len(fits)), unmetered)).any():
        yield (
            f"Took {named(table, rows)} to be either on or off. Without power_kw an inverter cannot be told apart, "
            "and its bids would fail."
        )
    rows = np.array([fitted[k] and np.isnan(telemetry.devices[k].ambient_c).all() for k in range(len(fits))])
    if rows.any():
        yield f"Assumed {ASSUMED_INDOOR_C:g} °C around {named(table, rows)} without ambient_c."


def _doubts_about_power(table: Table, fits: list[DeviceFit]) -> Iterator[str]:
    given_kw = table.numbers("rated_power_kw")
    used_kw, running_kw = np.array(
        [(fit.parameters.get("rated_power_kw", np.nan), fit.running_kw) for fit in fits]
    ).T
    if (rows := ~np.isnan(used_kw) & np.isnan(given_kw) & np.isnan(running_kw)).any():
        yield f"Assumed the kind's rated power for {named(table, rows)}. Bids scale with it, so give it."
    usual_kw = Fleet.of(table.frame[["device_id", "kind"]]).parameter("rated_power_kw", cooling_season=False)
    if (rows := np.isnan(given_kw) & (running_kw < _IMPLAUSIBLE_SHARE * usual_kw)).any():
        yield (
            f"The measured power of {named(table, rows)} is implausibly low for the kind. If it is each interval's "
            "energy, name the column energy_kwh."
        )
    far, kept = (
        np.abs(running_kw / given_kw - 1) > _POWER_MISMATCH,
        np.array([fit.model == "rc" for fit in fits]),
    )
    if (rows := far & ~kept).any():
        yield (
            f"Took the measured power in place of rated_power_kw for {named(table, rows)}: "
            f"{running_kw[rows].sum():,.2f} kW against {given_kw[rows].sum():,.2f} kW in all."
        )
    if (rows := far & kept).any():
        yield (
            f"The measured power is far from rated_power_kw for {named(table, rows)}: "
            f"{running_kw[rows].sum():,.2f} kW against {given_kw[rows].sum():,.2f} kW in all. Bids scale "
            "with rated_power_kw: correct it, or leave it empty to take the measured power."
        )


def _doubts_about_models(
    table: Table, fits: list[DeviceFit], sunless: set[int], unmeasured: np.ndarray
) -> Iterator[str]:
    if (rows := np.array([fit.model == "house" and row in sunless for row, fit in enumerate(fits)])).any():
        yield (
            f"Assumed Madrid's usual sun for {named(table, rows)}, so clouds count as error and bids are smaller. "
            "Give ghi_w_m2 in the telemetry, or in a file with --weather."
        )
    if unmeasured.any():
        yield (
            f"Could not measure the error of {named(table, unmeasured)}, which takes {FEWEST_DAYS:g} days on which "
            "most of a kind report. Tanks and houses among them get a cautious "
            f"{UNMEASURED_ERROR:.0%} of their rated power."
        )
