"""Reading inputs, and `vbflex.predict`."""

import numbers
import os
from dataclasses import asdict
from datetime import datetime

import pandas as pd

from vbflex.engine.assumptions import preset_named
from vbflex.engine.confidence import trials_and_failures
from vbflex.errors import InputError
from vbflex.fleet import reading as fleet_reading
from vbflex.fleet.doubts import doubts
from vbflex.fleet.snapshot import Fleet
from vbflex.fleet.telemetry import read_telemetry
from vbflex.flexibility.prediction import Prediction, period_starts
from vbflex.tables import parse_time
from vbflex.weather import reading as weather_reading
from vbflex.weather.series import DatedSeries, TypicalYear, Weather


def read_fleet(path: str | os.PathLike[str]) -> Fleet:
    """Read and check a fleet snapshot from a CSV, TSV, XLSX, JSON or Parquet file."""
    return fleet_reading.read_fleet(path)


def read_weather(path: str | os.PathLike[str]) -> Weather:
    """Read a typical year (PVGIS CSV or JSON, or EPW) or a dated series (`time`, `temp_air_c`)."""
    return weather_reading.read_weather(path)


def predict(
    fleet: Fleet,
    start: datetime | str,
    lead_min: float | None = None,
    periods: int = 1,
    *,
    weather: Weather | float,
    observed: Weather | None = None,
    recent: str | os.PathLike[str] | None = None,
    indoor_c: float = 22.0,
    preset: str = "field",
    seed: int = 0,
) -> pd.DataFrame:
    """The power that a fleet can promise in consecutive quarter-hours, each taken alone.

    Args:
        fleet: from `read_fleet`.
        start: the first period. A time without an offset is in Europe/Madrid.
        lead_min: minutes from the snapshot to `start`. By default the snapshot's `measured_at` gives it, or
            else it is 30.
        periods: how many. All are reached from the same snapshot, so their lead grows.
        weather: from `read_weather`, or an exact outdoor temperature in °C.
        observed: a dated series from `read_weather`. Nothing after the snapshot is used.
        recent: a file with the last hours of telemetry, to estimate what no sensor sees in tanks and houses.
        indoor_c: the temperature around fridges and water heaters.
        preset: "field" allows for the weather's error; "paper" is the published method.
        seed: one seed gives one result.

    Returns:
        A row for each period: `start` (UTC), `outdoor_c`, `baseline_kw`, `up_kw` (consume less) and `down_kw`
        (consume more). `attrs` holds `trials`; `weather`, which describes the forecast; and `notes`, the warnings.

    Raises:
        InputError: an argument is wrong; the message says which.
    """
    if not isinstance(fleet, Fleet):
        raise InputError(f"`fleet` is a {type(fleet).__name__}. Pass what vbflex.read_fleet() returns.")
    if not isinstance(weather, TypicalYear | DatedSeries | numbers.Real):
        raise InputError(
            f"`weather` is a {type(weather).__name__}. Pass what vbflex.read_weather() returns, or °C."
        )
    if not isinstance(observed, DatedSeries | None):
        raise InputError(
            "`observed` must be a dated series from vbflex.read_weather(), with `time` and `temp_air_c`."
        )
    for name, value in (("periods", periods), ("seed", seed)):
        if not isinstance(value, numbers.Integral):
            raise InputError(f"`{name}` is {value!r}. It must be a whole number.")
    for name, number in (("lead_min", 0 if lead_min is None else lead_min), ("indoor_c", indoor_c)):
        if not isinstance(number, numbers.Real):
            raise InputError(f"`{name}` is {number!r}. It must be a number.")
    first = parse_time(start.isoformat() if isinstance(start, datetime) else str(start))
    given = weather if isinstance(weather, TypicalYear | DatedSeries) else float(weather)
    prediction = Prediction.checked(
        fleet, first, lead_min, given, observed, float(indoor_c), preset_named(preset), int(seed)
    )
    if recent is not None:
        if not isinstance(recent, str | os.PathLike):
            raise InputError(f"`recent` is a {type(recent).__name__}. Pass the path of a telemetry file.")
        prediction = prediction.with_recent(read_telemetry(recent, fleet), first)
    rows = list(prediction.powers(period_starts(first, int(periods))))
    table = pd.DataFrame([asdict(power) for power, _ in rows])
    table.attrs = {
        "trials": trials_and_failures(prediction.assumptions)[0],
        "weather": rows[0][1].weather_source,
        "notes": [*prediction.fleet.warnings, *doubts(fleet, prediction.assumptions)],
    }
    return table
