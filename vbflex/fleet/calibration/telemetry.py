"""Reading a long table of telemetry into one record for each device."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from vbflex.engine.devices import Flags, Floats, Indices
from vbflex.fleet.kinds import KINDS
from vbflex.fleet.snapshot import Fleet
from vbflex.tables import Column, Problem, Source, Table, read_table
from vbflex.tables.columns import TIME_ALIASES
from vbflex.tables.problems import counted, listed, refusal, shown

TELEMETRY_COLUMNS = (
    Column("time", "time", aliases=("measured_at", *TIME_ALIASES), required=True),
    Column("device_id", "text", aliases=("id_dispositivo", "device", "dispositivo", "id"), required=True),
    Column(
        "temperature_c",
        "number",
        "c",
        ("current_temperature", "temperatura", "temp"),
        required=True,
        gaps=True,
    ),
    Column("is_on", "flag", aliases=("on", "encendido")),
    Column("power_kw", "number", "kw", ("active_power", "potencia")),
    Column(
        "ambient_c",
        "number",
        "c",
        ("ambient_temperature", "ambient_temp", "temperatura_ambiente", "ambiente", "outdoor", "temp_air"),
    ),
)

_READINGS_C = {"fridge": (-100.0, 30.0), "water_heater": (1.0, 100.0), "heat_pump": (-10.0, 55.0)}
_AMBIENTS_C = (-60.0, 55.0)
_MOST_TIMES_RATED = 50


@dataclass(frozen=True, eq=False)
class Readings:
    """One device's rows in order of time. NaN is a missing or impossible reading."""

    minute: Floats
    temperature_c: Floats
    is_on: Floats
    power_kw: Floats
    ambient_c: Floats


@dataclass(frozen=True, eq=False)
class Telemetry:
    """`devices` is keyed by the device's row in the fleet."""

    devices: dict[int, Readings]
    notes: list[str]


def read_telemetry(source: Source, fleet: Fleet) -> Telemetry:
    """The readings of the fleet's devices, from rows in any order."""
    table = read_table(source, TELEMETRY_COLUMNS, series_by=("device_id",), check=_check_state_given)
    owner, order = _sorted_by_device(table, fleet)
    seconds = table.numbers("time")
    if ((np.diff(seconds[order]) == 0) & (np.diff(owner[order]) == 0)).any():
        ids = table.frame["device_id"]
        table.drop_repeats(
            ["device_id", "time"], lambda row: f"this time of device_id {shown(ids.iloc[row])}"
        )
        table.raise_problems()
        (owner, order), seconds = _sorted_by_device(table, fleet), table.numbers("time")

    kind = np.asarray(fleet.devices["kind"].cat.codes, np.int64)[owner]
    coldest, hottest = (np.array([_READINGS_C[name][end] for name in KINDS])[kind] for end in (0, 1))
    rated_kw = fleet.parameter("rated_power_kw", cooling_season=False)[owner]
    columns = (
        (seconds - seconds.min()) / 60,
        _temperatures_c(table, "temperature_c", kind, coldest, hottest),
        table.numbers("is_on"),
        _powers_kw(table, rated_kw),
        _temperatures_c(table, "ambient_c", kind, *_AMBIENTS_C),
    )
    table.raise_problems()
    devices = {
        int(owner[rows[0]]): Readings(*(column[rows] for column in columns))
        for rows in np.split(order, np.flatnonzero(np.diff(owner[order])) + 1)
    }
    return Telemetry(devices, table.notes)


def _check_state_given(table: Table) -> None:
    if "is_on" not in table and "power_kw" not in table:
        message = "there is no column is_on or power_kw. One of them must say when each device ran."
        table.problems.append(Problem(None, "is_on", message))


def _sorted_by_device(table: Table, fleet: Fleet) -> tuple[Indices, Indices]:
    """Each row's device, and the rows by device and time. Rows of devices outside the fleet are dropped."""
    codes, names = pd.factorize(table.frame["device_id"])
    places = pd.Index(fleet.devices["device_id"]).get_indexer(names)
    strangers, owner = names[places < 0], places[codes]
    if len(strangers) == len(names):
        raise refusal(
            table.name,
            f"no device_id is in the fleet. This file has ids like {shown(names[0])}, and the fleet like "
            f"{shown(fleet.devices['device_id'].iloc[0])}.",
        )
    if len(strangers):
        table.notes.append(
            f"Ignored the rows of {counted(len(strangers), 'device')} not in the fleet "
            f"({listed(map(shown, strangers), len(strangers))})."
        )
        table.keep(owner >= 0)
        owner = owner[owner >= 0]
    return owner, np.lexsort((table.numbers("time"), owner))


def _temperatures_c(
    table: Table, column: str, kind: Indices, low: Floats | float, high: Floats | float
) -> Floats:
    """A few impossible readings are a sensor's faults. Most of a kind's being too high is a wrong unit."""
    values = table.numbers(column)
    too_high = values > high
    given, above = (np.bincount(kind, rows, len(KINDS)) for rows in (~np.isnan(values), too_high))
    for suspect in np.flatnonzero(above > given / 2)[:1]:
        _reject_first(
            table,
            too_high & (kind == suspect),
            column,
            f"too high for a {KINDS[suspect].replace('_', ' ')}, like most of that kind's readings. "
            f"If they are in Fahrenheit, name the column {column.removesuffix('_c')}_f.",
        )
    return _without(table, column, too_high | (values < low))


def _powers_kw(table: Table, rated_kw: Floats) -> Floats:
    # The paper writes a heater's power as negative.
    power = np.abs(table.numbers("power_kw"))
    too_high = power > _MOST_TIMES_RATED * rated_kw
    if too_high.sum() > (power > rated_kw / 2).sum() / 10:
        cause = "far above the device's rated power. If that is watts, name the column power_w."
        _reject_first(table, too_high, "power_kw", cause)
    return np.abs(_without(table, "power_kw", too_high))


def _reject_first(table: Table, rows: Flags, column: str, cause: str) -> None:
    row = int(np.argmax(rows))
    message = f"{column} is {table.numbers(column)[row]:g}, {cause}"
    table.problems.append(Problem(int(table.lines[row]), column, message))


def _without(table: Table, column: str, impossible: Flags) -> Floats:
    values = table.numbers(column)
    if not impossible.any():
        return values
    first = int(np.argmax(impossible))
    table.notes.append(
        f"Ignored {counted(int(impossible.sum()), 'impossible reading')} of {column}, "
        f"such as {values[first]:g} on {table.place} {table.lines[first]}."
    )
    return np.where(impossible, np.nan, values)
