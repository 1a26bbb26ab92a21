"""Reading a file of meter readings into the fleet's consumption by minute."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from vbflex.engine.devices import Floats, Indices
from vbflex.fleet.columns import DEVICE_ID
from vbflex.fleet.snapshot import Fleet
from vbflex.tables import Column, Source, Table, read_table
from vbflex.tables.columns import PERIOD_START
from vbflex.tables.layout import naming_hint
from vbflex.tables.problems import counted, listed, refusal, shown
from vbflex.times import MINUTE, PERIOD, PERIOD_MIN, floor_time, local_text

METERED_COLUMNS = (
    Column("consumption_kw", "number", "kw", ("power", "active_power", "potencia")),
    Column("energy_kwh", "number", "kwh", ("energía",)),
)
_COLUMNS = (
    PERIOD_START,
    replace(DEVICE_ID, required=False, aliases=("id_dispositivo", "device", "dispositivo")),
    *METERED_COLUMNS,
    Column("synthetic", "flag"),
)
_STEPS_MIN = (1, 3, 5, 15)
_LONGEST = timedelta(days=92)
_MOST_TIMES_RATED = 3


@dataclass(frozen=True, eq=False)
class MeterReadings:
    """By minute from `first`. `coverage` is the share of the fleet's rated power that `metered_kw` is of."""

    first: datetime
    step_min: int
    metered_kw: Floats
    coverage: Floats
    synthetic: bool
    warnings: tuple[str, ...]


def read_meters(
    source: Source, fleet_of: Callable[[datetime], Fleet], *, zone: ZoneInfo, now: datetime
) -> MeterReadings:
    """Each row is for the interval that starts at its time: the whole fleet's, or with `device_id` one device's.

    `fleet_of` gives, for the start of a period, the fleet whose available devices count in it.
    """
    table = read_table(source, _COLUMNS, zone=zone, series_by=("device_id",), check=_check)
    minute = (table.numbers("time") // 60).astype(np.int64)
    step_min = _step_min(table, minute)
    first, end = (datetime.fromtimestamp(60 * int(m), UTC) for m in (minute.min(), minute.max() + step_min))
    if end > now + MINUTE:
        raise refusal(
            table.name,
            f"its last interval ends at {local_text(end)}, and it is now {local_text(now)}. "
            "Each time must be the start of its interval. Check that, and their time zone.",
        )
    if end - first > _LONGEST:
        span = f"{local_text(first)} to {local_text(end)}"
        raise refusal(
            table.name, f"its times run from {span}. Give at most {_LONGEST.days} days in one file."
        )
    column = "consumption_kw" if "consumption_kw" in table else "energy_kwh"
    power_kw = table.numbers(column) * (1 if column == "consumption_kw" else 60 / step_min)
    fleet = fleet_of(floor_time(first, PERIOD))
    shares = _shares(table, minute, fleet, fleet_of)
    rated_kw = shares * fleet.rated_power_kw
    table.reject(
        (power_kw > _MOST_TIMES_RATED * rated_kw) & (rated_kw > 0),
        column,
        lambda row: (
            f"{column} comes to {power_kw[row]:,.6g} kW, far above the rated {rated_kw[row]:,.6g} kW. Check its unit, "
            "and that it is each interval's own and no running total."
        ),
    )
    table.raise_problems()
    counts = ~np.isnan(power_kw) & (rated_kw > 0)
    interval, intervals = (minute[counts] - minute.min()) // step_min, (end - first) // (step_min * MINUTE)
    metered_kw, coverage = (
        np.bincount(interval, values[counts], intervals).astype(float).repeat(step_min)
        for values in (power_kw, shares)
    )
    synthetic = fleet.synthetic or bool((table.numbers("synthetic") == 1).any())
    return MeterReadings(
        first, step_min, metered_kw.round(3), coverage.round(4), synthetic, tuple(table.notes)
    )


def _check(table: Table) -> None:
    given = [column.name for column in METERED_COLUMNS if column.name in table]
    if not given:
        raise refusal(
            table.name,
            f"it needs consumption_kw, each interval's mean power, or energy_kwh, its energy. "
            f"{naming_hint('energy_kwh')}",
        )
    table.reject(table.numbers(given[0]) < 0, given[0], f"{given[0]} is below zero. Consumption is positive.")
    table.reject(table.numbers("time") % 60 > 0, "time", "an interval must start on a whole minute.")
    if "device_id" in table:
        table.reject(
            table.frame["device_id"].isna(), "device_id", "device_id is empty. Remove any row of totals."
        )
    table.drop_repeats(["time", "device_id"], lambda _: "this interval")


def _step_min(table: Table, minute: Indices) -> int:
    """A single time on a quarter-hour stands for that quarter-hour."""
    times = np.unique(minute)
    step_min = int(np.gcd.reduce(np.diff(times))) if len(times) > 1 else _STEPS_MIN[-1]
    if step_min not in _STEPS_MIN or times[0] % step_min:
        first = datetime.fromtimestamp(60 * times[0], UTC)
        raise refusal(
            table.name,
            f"its intervals are {step_min} minutes apart, from {local_text(first)}. They must be of 1, 3, 5 or 15 "
            "minutes, in step with the quarter-hours. Leave a missing reading's cell empty.",
        )
    return step_min


def _shares(table: Table, minute: Indices, fleet: Fleet, fleet_of: Callable[[datetime], Fleet]) -> Floats:
    """Of its period's power, what each row is for. Zero where it does not count."""
    if "device_id" not in table:
        return np.ones(len(table))
    ids, shares = table.frame["device_id"], np.zeros(len(table))
    periods = minute // PERIOD_MIN
    order = np.argsort(periods, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(periods[order])) + 1):
        start = datetime.fromtimestamp(60 * PERIOD_MIN * int(periods[rows[0]]), UTC)
        shares[rows] = fleet_of(start).shares_of(ids.iloc[rows])
    if not shares.any():
        raise refusal(
            table.name,
            f"no device_id is of an available device. This file has ids like {shown(ids.iloc[0])}, and the fleet like "
            f"{shown(fleet.devices['device_id'].iloc[0])}.",
        )
    if len(others := ids[shares == 0].unique()):
        names = listed(others[:10], len(others))
        table.notes.append(
            f"Left out {counted(len(others), 'device')} ({names}) that the bids did not count on."
        )
    return shares
