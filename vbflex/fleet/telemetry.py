"""Reading a long table of telemetry into one record for each device."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from vbflex.engine.devices import Flags, Floats, Indices
from vbflex.fleet.columns import DEVICE_ID, IS_ON, TEMPERATURE
from vbflex.fleet.home_assistant import history_sheet
from vbflex.fleet.kinds import KINDS
from vbflex.fleet.loggers.alignment import aligned
from vbflex.fleet.loggers.sensors import POWER_ON_C, power_on_marks, without_standby
from vbflex.fleet.readings import Readings
from vbflex.fleet.scales import unit_hints
from vbflex.fleet.snapshot import Fleet
from vbflex.fleet.statements import read_devices
from vbflex.tables import Column, Problem, Source, Table
from vbflex.tables.columns import TIME_ALIASES, Headers
from vbflex.tables.home_assistant import ENTITY_COLUMNS, is_home_assistant
from vbflex.tables.layout import naming_hint
from vbflex.tables.problems import counted, listed, refusal, shown
from vbflex.tables.reading import open_sheet
from vbflex.times import MADRID
from vbflex.weather.series import MAX_GHI_W_M2, DatedSeries, if_any_known

_POWER = Column("power_kw", "number", "kw", ("active_power", "potencia"))
_ENERGY = Column(
    "energy_kwh",
    "number",
    "kwh",
    (
        "energía",
        "total_energy",
        "energy_total",
        "energy_today",
        "consumption",
        "consumo",
        "counter",
        "contador",
        "kwh",
    ),
)
_CONSUMPTION = Headers([Column("consumption_kw", "number", "kw", ("consumo",))])  # a power only by its unit
TELEMETRY_COLUMNS = (
    Column(
        "time", "time", aliases=("measured_at", *TIME_ALIASES, "last_updated", "last_changed"), required=True
    ),
    DEVICE_ID,
    replace(TEMPERATURE, required=True, gaps=True),
    IS_ON,
    _POWER,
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
_NO_PROBE_C = -127
_FEW_RESTS = 0.02
# Of the running power. An inverter at its least draws more than a heat pump's share.
_MOST_STANDBY = {"fridge": 0.4, "water_heater": 0.4, "heat_pump": 0.2}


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
    table, apart = _read_table(source, fleet)
    owner, order = _sorted_by_device(table, fleet)
    seconds = table.numbers("time")
    if ((np.diff(seconds[order]) == 0) & (np.diff(owner[order]) == 0)).any():
        _merge_rows(table, owner, order)
        (owner, order), seconds = _sorted_by_device(table, fleet), table.numbers("time")

    kinds = np.asarray(fleet.devices["kind"].cat.codes, np.int64)
    kind, rated_kw = kinds[owner], fleet.parameter("rated_power_kw", cooling_season=False)
    coldest, hottest = (np.array([_READINGS_C[name][end] for name in KINDS])[kind] for end in (0, 1))
    by_device = np.split(order, np.flatnonzero(np.diff(owner[order])) + 1)
    if (out := _outages(table, rated_kw[owner])).any():
        for name in filter(table.__contains__, ("temperature_c", "is_on", "power_kw")):
            table.frame[name] = table.frame[name].mask(out)
    columns = (
        seconds / 60,
        _temperatures_c(table, "temperature_c", kind, coldest, hottest, _probe_marks(table, by_device)),
        table.numbers("is_on"),
        _powers_kw(table, rated_kw[owner]),
        _temperatures_c(table, "ambient_c", kind, *_AMBIENTS_C),
        _irradiances_w_m2(table),
    )
    table.raise_problems()
    devices, standby_kw, energy_kwh = {}, {}, table.numbers("energy_kwh")
    for rows in by_device:
        minute, temperature_c, is_on, power_kw, ambient_c, ghi_w_m2 = (column[rows] for column in columns)
        row, logged = (
            int(owner[rows[0]]),
            Readings(minute, temperature_c, is_on, power_kw, ambient_c, ghi_w_m2),
        )
        own = aligned(logged, energy_kwh[rows], logged.minute[out[rows]], apart)
        most = _MOST_STANDBY[KINDS[kinds[row]]]
        power_kw, standby_kw[row] = without_standby(own.power_kw, own.is_on, rated_kw[row], most)
        devices[row] = replace(own, power_kw=power_kw)
    table.notes += _remarks(fleet, devices, standby_kw)
    return Telemetry(devices, table.notes, bool((table.numbers("synthetic") == 1).any()))


def _read_table(source: Source, fleet: Fleet) -> tuple[Table, bool]:
    """Also says whether each quantity has rows of its own, as in Home Assistant."""
    sheet = open_sheet(source, (*TELEMETRY_COLUMNS, _ENERGY, *ENTITY_COLUMNS))
    if apart := is_home_assistant(sheet):
        ids = fleet.devices["device_id"]
        sheet = history_sheet(sheet, ids.tolist(), ids[fleet.devices["kind"] == "heat_pump"].tolist())
    if not Headers([_POWER]).score(sheet.header):
        sheet.header = [
            f"power_{match.suffix}" if (match := _CONSUMPTION.match(title)) and match.suffix else title
            for title in sheet.header
        ]
    columns = list(TELEMETRY_COLUMNS)
    if apart or not Headers([IS_ON, _POWER]).score(sheet.header):
        columns.append(_ENERGY)
    if apart:
        columns.append(Column("is_available", "flag"))
    return read_devices(sheet, columns, MADRID, _check_state_given, series_by=("device_id",)), apart


def _check_state_given(table: Table) -> None:
    if not any(name in table for name in ("is_on", "power_kw", "energy_kwh")):
        message = (
            "there is no column is_on or power_kw, nor energy_kwh. One of them must say when each device ran. "
            f"{naming_hint('is_on')}"
        )
        table.problems.append(Problem(None, "is_on", message))


def _merge_rows(table: Table, owner: Indices, order: Indices) -> None:
    """Make one row of those of one device and time. They may fill each other's empty cells, but not disagree."""
    seconds, ids = table.numbers("time"), table.frame["device_id"]
    starts = np.append(True, (np.diff(seconds[order]) != 0) | (np.diff(owner[order]) != 0))
    group = np.empty(len(table), np.int64)
    group[order] = np.cumsum(starts) - 1
    values = table.frame.columns.difference(["device_id", "time"])
    if repeats := int(table.frame.duplicated().sum()):
        table.notes.append(f"Ignored {counted(repeats, 'repeated row')}.")
    merged = table.frame[values].groupby(group).transform("first")
    first = order[starts][group]
    table.reject(
        (table.frame[values].notna() & (table.frame[values] != merged)).any(axis=1),
        "device_id",
        lambda row: (
            f"this time of device_id {shown(ids.iloc[row])} is also on {table.place} {table.lines[first[row]]}, "
            "with different values. Keep one of them."
        ),
    )
    table.raise_problems()
    table.frame[values] = merged
    table.keep(first == np.arange(len(table)))


def _outages(table: Table, rated_kw: Floats) -> Flags:
    """The rows that are said to be unavailable or off. Where no other row is at rest, off is the word for that."""
    out: Flags = table.numbers("is_available") == 0
    if not out.any():
        return out
    resting: Flags = (table.numbers("is_on") == 0) | (np.abs(table.numbers("power_kw")) < rated_kw / 2)
    return out if (resting & ~out).sum() > _FEW_RESTS * resting.sum() else out & ~resting


def _probe_marks(table: Table, by_device: list[Indices]) -> Flags:
    values, marks = table.numbers("temperature_c"), np.zeros(len(table), bool)
    if (values == POWER_ON_C).any():
        for rows in by_device:
            marks[rows] = power_on_marks(values[rows])
    return marks


def _remarks(fleet: Fleet, devices: dict[int, Readings], standby_kw: dict[int, float]) -> Iterator[str]:
    def named(rows: list[int]) -> str:
        return f"{counted(len(rows), 'device')} ({listed(fleet.devices['device_id'].iloc[rows[:10]], len(rows))})"

    if rows := [row for row, own in devices.items() if own.report_step_c]:
        yield f"Took the temperature of {named(rows)} as logged only on change, and filled in the times between."
    if rows := [row for row in devices if standby_kw[row]]:
        yield (
            f"Took a standby load of {1000 * sum(standby_kw.values()):,.0f} W in all off the power of {named(rows)}. "
            "It cannot be switched, so leave it out of rated_power_kw."
        )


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
    table: Table,
    column: str,
    kind: Indices,
    low: Floats | float,
    high: Floats | float,
    marks: Flags | bool = False,
) -> Floats:
    """A few impossible readings are a sensor's faults. Most of a kind's being so is a wrong unit."""
    values = table.numbers(column)
    too_high, too_low = values > high, values < low
    suspects = too_high | (too_low & (values / 10 >= low) & (values != _NO_PROBE_C) & (values < -100))
    given, odd = (np.bincount(kind, rows, len(KINDS)) for rows in (~np.isnan(values), suspects))
    for suspect in np.flatnonzero(odd > given / 2)[:1]:
        rows = suspects & (kind == suspect)
        limits = (np.broadcast_to(limit, values.shape)[rows] for limit in (low, high))
        hints = unit_hints(column, values[rows], *limits) or "Check the sensors, the unit and the kind."
        _reject_first(
            table,
            rows,
            column,
            f"too {'high' if too_high[np.argmax(rows)] else 'low'} for a {KINDS[suspect].replace('_', ' ')}, like "
            f"most of that kind's readings. {hints}",
        )
    return _without(table, column, too_high | too_low | marks)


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
