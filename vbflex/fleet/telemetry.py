"""Reading a long table of telemetry into one record for each device."""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
import pandas as pd

from vbflex.engine.devices import Flags, Floats, Indices
from vbflex.fleet.columns import DEVICE_ID
from vbflex.fleet.kinds import KINDS
from vbflex.fleet.snapshot import Fleet
from vbflex.tables import Column, Problem, Source, Table, read_table
from vbflex.tables.columns import TIME_ALIASES
from vbflex.tables.problems import counted, listed, refusal, shown
from vbflex.weather.series import MAX_GHI_W_M2, DatedSeries, if_any_known

TELEMETRY_COLUMNS = (
    Column("time", "time", aliases=("measured_at", *TIME_ALIASES), required=True),
    DEVICE_ID,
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
    Column("ghi_w_m2", "number", "w_m2", ("irradiance", "irradiancia")),
    Column("synthetic", "flag"),
)

_READINGS_C = {"fridge": (-100.0, 30.0), "water_heater": (1.0, 100.0), "heat_pump": (-10.0, 55.0)}
_AMBIENTS_C = (-60.0, 55.0)
_MOST_TIMES_RATED = 50
_WEATHER_WITNESSES = 100
_STRAY_AFTER_MIN, _STRAY_SHARE = 14 * 1440, 0.02


@dataclass(frozen=True, eq=False)
class Readings:
    """One device's rows in order of time, which is in Unix minutes. NaN is a missing or impossible reading."""

    minute: Floats
    temperature_c: Floats
    is_on: Floats
    power_kw: Floats
    ambient_c: Floats
    ghi_w_m2: Floats

    @cached_property
    def spacing_min(self) -> float:
        return float(np.median(np.diff(self.minute))) if len(self.minute) > 1 else np.inf

    @property
    def resolution_c(self) -> float:
        """The thermometer's smallest step, from a hundredth of a degree to a whole one."""
        moves_c = np.abs(np.diff(self.temperature_c))
        return max(round(float(np.min(moves_c, where=moves_c > 1e-3, initial=1)), 3), 0.01)

    def without_strays(self) -> "Readings":
        """Less the few readings that a wrong clock has put weeks before or after all the others."""
        spell = np.cumsum(np.diff(self.minute, prepend=self.minute[0]) > _STRAY_AFTER_MIN)
        counts = np.bincount(spell)
        return self.take(counts[spell] >= _STRAY_SHARE * counts.max()) if len(counts) > 1 else self

    def take(self, rows: Flags) -> "Readings":
        return Readings(*(getattr(self, column.name)[rows] for column in fields(self)))


def held_between_changes(running: Floats) -> Floats:
    """A state that is logged only when it changes holds until its next value."""
    known = np.flatnonzero(~np.isnan(running))
    if 1 < len(known) < len(running) / 2 and np.mean(np.diff(running[known] > 0)) > 0.9:
        latest = np.searchsorted(known, np.arange(len(running)), "right") - 1
        return np.where(latest < 0, np.nan, running[known[latest]])
    return running


@dataclass(frozen=True, eq=False)
class Telemetry:
    """`devices` is keyed by the device's row in the fleet."""

    devices: dict[int, Readings]
    notes: list[str]
    synthetic: bool = False

    def weather(self, rows: Indices, source: str) -> DatedSeries | None:
        """The ambient and the sun that these devices reported, as the mean of each minute."""
        sample = [self.devices[row] for row in rows if row in self.devices]
        sample = sample[:: 1 + len(sample) // _WEATHER_WITNESSES]
        if not sample:
            return None
        minutes, which = np.unique(
            np.floor(np.concatenate([own.minute for own in sample])), return_inverse=True
        )

        def mean(name: str) -> Floats:
            values = np.concatenate([getattr(own, name) for own in sample])
            count = np.bincount(which, ~np.isnan(values))
            return np.where(count > 0, np.bincount(which, np.nan_to_num(values)) / count.clip(min=1), np.nan)

        ambient_c, ghi_w_m2 = mean("ambient_c").round(3), mean("ghi_w_m2").round(1)
        if not (known := ~np.isnan(ambient_c)).any():
            return None
        return DatedSeries(
            60 * minutes[known], ambient_c[known], source, ghi_w_m2=if_any_known(ghi_w_m2[known])
        )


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
        seconds / 60,
        _temperatures_c(table, "temperature_c", kind, coldest, hottest),
        table.numbers("is_on"),
        _powers_kw(table, rated_kw),
        _temperatures_c(table, "ambient_c", kind, *_AMBIENTS_C),
        _irradiances_w_m2(table),
    )
    table.raise_problems()
    devices = {
        int(owner[rows[0]]): Readings(*(column[rows] for column in columns))
        for rows in np.split(order, np.flatnonzero(np.diff(owner[order])) + 1)
    }
    devices = {row: replace(own, is_on=held_between_changes(own.is_on)) for row, own in devices.items()}
    return Telemetry(devices, table.notes, bool((table.numbers("synthetic") == 1).any()))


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


def _irradiances_w_m2(table: Table) -> Floats:
    """A pyranometer reads a little below zero at night."""
    values = table.numbers("ghi_w_m2")
    return _without(table, "ghi_w_m2", (values < -50) | (values > MAX_GHI_W_M2)).clip(min=0)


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
