"""Checks on the devices of a fleet file. The limits admit any real device and catch wrong units."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vbflex.fleet.kinds import KIND_OF_MODEL, KINDS, MODES
from vbflex.fleet.lists import LIST_LENGTHS, distinct_lists
from vbflex.fleet.snapshot import MODEL_PARAMETERS
from vbflex.tables import Table
from vbflex.tables.problems import counted, listed, refusal, shown

Mask = NDArray[np.bool_]

MAX_DEVICES = 10_000_000
LIMITS = {
    "resistance_c_per_kw": (0.001, 100_000.0),
    "capacitance_kwh_per_c": (0.0001, 10_000.0),
    "cop": (0.05, 20.0),
    "half_band_c": (0.01, 30.0),
    "min_dwell_min": (0.0, 120.0),
    "noise_c_per_sqrt_min": (0.0, 5.0),
    "parameter_error": (0.0, 2.0),
    "hold_off_min": (0.0, 120.0),
    "volume_l": (1.0, 50_000.0),
    "element_height": (0.0, 0.95),
    "thermostat_share": (0.01, 1.0),
    "layer_conduction_kw_per_c": (0.0, 1.0),
    "draws_l_per_day": (0.0, 100_000.0),
    "mass_kwh_per_c": (0.001, 100_000.0),
    "mass_coupling_kw_per_c": (0.0001, 10_000.0),
    **{f"{sun}_{on}_m2": (-10_000.0, 10_000.0) for sun in ("sun", "low_sun") for on in ("air", "mass")},
    "rated_outdoor_c": (-40.0, 55.0),
    "power_slope_per_c": (-0.2, 0.2),
    "heat_slope_per_c": (-0.2, 0.2),
}
LIMITS_BY_KIND = {
    "rated_power_kw": {"fridge": (0.005, 50.0), "water_heater": (0.02, 500.0), "heat_pump": (0.02, 500.0)},
    "setpoint_c": {"fridge": (-90.0, 25.0), "water_heater": (15.0, 99.0), "heat_pump": (0.0, 60.0)},
}
_UNUSUAL_POWER_KW = {"fridge": 10.0, "water_heater": 100.0, "heat_pump": 200.0}
_MAX_ID_LENGTH = 200

# The likeliest mistakes of unit in a column: what the value would be in, and how to convert it.
_MISTAKES: dict[str, dict[str, Callable[[float], float]]] = {
    "rated_power_kw": {"watts": lambda w: w / 1000, "megawatts": lambda mw: mw * 1000},
    "setpoint_c": {"Fahrenheit": lambda f: (f - 32) / 1.8, "kelvin": lambda k: k - 273.15},
    "min_dwell_min": {"seconds": lambda s: s / 60},
    "hold_off_min": {"seconds": lambda s: s / 60},
    "volume_l": {"cubic metres": lambda m3: m3 * 1000},
    "element_height": {"per cent": lambda percent: percent / 100},
    "cop": {"per cent": lambda percent: percent / 100},
    "parameter_error": {"per cent": lambda percent: percent / 100},
}


def check_devices(table: Table) -> None:
    """Reject impossible devices, and put the paper's negative powers into our terms."""
    if len(table) > MAX_DEVICES:
        raise refusal(table.name, f"the fleet has more than the limit of {MAX_DEVICES:,} devices. Split it.")
    _check_names(table)
    table.drop_repeats(["device_id"], lambda row: f"device_id {shown(table.frame['device_id'].iloc[row])}")
    of_kind = {kind: (table.frame["kind"] == kind).to_numpy() for kind in KINDS}
    _check_modes(table, of_kind)
    _check_models(table, of_kind)
    _check_lists(table)
    for column, limits in LIMITS.items():
        _check_range(table, column, np.ones(len(table), bool), limits, "device")
    for column, by_kind in LIMITS_BY_KIND.items():
        for kind, limits in by_kind.items():
            _check_range(table, column, of_kind[kind], limits, kind.replace("_", " "))
    power = table.numbers("rated_power_kw")
    unusual = np.any([of_kind[kind] & (power > most) for kind, most in _UNUSUAL_POWER_KW.items()], axis=0)
    if unusual.any():
        table.notes.append(f"Check that the rated power is not in watts for {named(table, unusual)}.")


def leave_out_unfitted(table: Table) -> None:
    """A device that calibration could not fit has only default values, on which nothing can be promised."""
    if "fit_status" not in table:
        return
    available = table.numbers("is_available") != 0
    if (unfitted := available & (table.frame["fit_status"].str.lower() == "unfitted").to_numpy(bool)).any():
        table.notes.append(f"Left out {named(table, unfitted)} that could not be fitted.")
        table.frame["is_available"] = (available & ~unfitted).astype(float)


def note_unused_cells(table: Table) -> None:
    """Calibration has chosen the model of a fitted device, and leaves its volume in place."""
    if "model" in table and "fit_status" not in table:
        for model, names in MODEL_PARAMETERS.items():
            stated = table.frame.filter(names).notna().any(axis=1) & (table.frame["model"] != model)
            if stated.any():
                table.notes.append(
                    f"Ignored the {model}'s columns for {named(table, stated.to_numpy())} whose model is not {model}."
                )


def named(table: Table, rows: Mask) -> str:
    """How a warning names devices: "2 devices (a, b)"."""
    count = int(rows.sum())
    first = table.frame["device_id"].iloc[np.flatnonzero(rows)[:10]]
    return f"{counted(count, 'device')} ({listed(first, count)})"


def _check_names(table: Table) -> None:
    for column in filter(table.__contains__, ("device_id", "site")):
        names = table.frame[column]
        odd = names.str.contains(r"[\x00-\x1f\x7f-\x9f]") | (names.str.len() > _MAX_ID_LENGTH)
        limit = f"{column} must be one line of at most {_MAX_ID_LENGTH} printable characters."
        table.reject(odd, column, limit)
    rounded = table.frame["device_id"].str.fullmatch(r"\d[.,]\d+E\+\d\d").to_numpy(dtype=bool)
    if rounded.any():
        table.notes.append(f"A spreadsheet seems to have rounded the ids of {named(table, rounded)}.")


def _check_modes(table: Table, of_kind: dict[str, Mask]) -> None:
    empty = pd.Series(index=table.frame.index, dtype=pd.CategoricalDtype(list(MODES)))
    mode = table.frame.get("mode", empty)
    heats, cools = (mode == "heat").to_numpy(), (mode == "cool").to_numpy()
    table.reject(of_kind["fridge"] & heats, "mode", "mode is heat, but a fridge only cools. Leave it empty.")
    message = "mode is cool, but a water heater only heats. Leave it empty."
    table.reject(of_kind["water_heater"] & cools, "mode", message)

    power = table.numbers("rated_power_kw")
    if not (negative := power < 0).any():
        return
    cooling = negative & (of_kind["fridge"] | cools)
    table.reject(
        cooling,
        "rated_power_kw",
        lambda row: (
            f"rated_power_kw is {power[row]:g}. A negative power means heating, but this device cools. "
            f"Write {-power[row]:g}."
        ),
    )
    table.frame["rated_power_kw"] = np.abs(power)
    table.frame["mode"] = mode.mask(negative & of_kind["heat_pump"], "heat")
    table.notes.append(f"Read a negative rated power as heating for {named(table, negative)}.")


def _check_models(table: Table, of_kind: dict[str, Mask]) -> None:
    if "model" in table:
        for model, kind in KIND_OF_MODEL.items():
            message = (
                f"model is {model}, which only a {kind} can have. Correct the kind, or leave the model empty."
            )
            misfit = (table.frame["model"] == model) & table.frame["kind"].notna() & ~of_kind[kind]
            table.reject(misfit, "model", message)


def _check_lists(table: Table) -> None:
    for column in filter(table.__contains__, LIST_LENGTHS):
        cells = table.frame[column] = table.frame[column].astype("category")
        (lists, which), filled = distinct_lists(cells, column), cells.notna().to_numpy()
        malformed = ~np.isfinite(lists.sum(axis=1))
        counts = " or ".join(map(str, LIST_LENGTHS[column]))
        table.reject(
            filled & malformed[which], column, f"{column} must be {counts} numbers, with spaces between."
        )
        if column != "gains_kw":
            table.reject(lists.min(axis=1)[which] < 0, column, f"{column} has a negative number.")
        if column.startswith("draw_"):
            message = f"{column} is all zeros. For a tank that nobody uses, set draws_l_per_day to 0."
            table.reject(np.abs(lists).max(axis=1)[which] == 0, column, message)


def _check_range(table: Table, column: str, rows: Mask, limits: tuple[float, float], what: str) -> None:
    if column not in table:
        return
    values, (low, high) = table.numbers(column), limits

    def message(row: int) -> str:
        value = float(values[row])
        fault = (
            f"{column} is {value:g}, {'above' if value > high else 'below'} any {what} ({low:g} to {high:g})."
        )
        if table.headers[column].lower() != column:
            return f"{fault} Check the unit of column {shown(table.headers[column])}."
        for unit, convert in _MISTAKES.get(column, {}).items():
            if value > 0 and low <= convert(value) <= high:
                return f"{fault} If that is {unit}, write {convert(value):.4g}."
        return f"{fault} Correct it, or leave it empty for the usual value."

    table.reject(rows & ((values < low) | (values > high)), column, message)
