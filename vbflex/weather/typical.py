"""Typical years: each hour of the year exactly once, whichever year its month was taken from."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from vbflex.tables import Column, Table, Upload
from vbflex.tables.problems import refusal
from vbflex.tables.reading import convert
from vbflex.tables.sheet import Sheet, mask_of
from vbflex.weather.irradiance import IrradianceCells, add_irradiance
from vbflex.weather.series import HOURS_IN_YEAR, Floats, TypicalYear, if_any_known

AIR_LIMITS_C = (-90.0, 60.0)

_EPW_FIELDS = ("year", "month", "day", "hour", "minute", "sources", "temp_air_c")
_EPW_COLUMNS = tuple(Column(name, "number", required=True) for name in ("month", "day", "hour", "temp_air_c"))
_EPW_ZONE_FIELD = 8
_EPW_GHI_FIELD = 13
_EPW_LOCATION = re.compile(
    rb'(?:\xef\xbb\xbf)?"?LOCATION"?([,;\t])(?:(?:(?!\1)[^\r\n])*\1){7} *[-+]?\d[^\r\n]*', re.IGNORECASE
)
_PVGIS_EPW_SOURCE = "ECMWF/ERA"
_MONTH_STARTS = np.cumsum([0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])


def widened_if_epw(upload: Upload) -> Upload:
    """Rows are cut to the width of the first line, which in an EPW stops short of the irradiance."""
    location = _EPW_LOCATION.match(upload.content)
    if location is None:
        return upload
    padding = location[1] * (_EPW_GHI_FIELD - _EPW_ZONE_FIELD)
    return replace(upload, content=location[0] + padding + upload.content[location.end() :])


def is_epw(sheet: Sheet) -> bool:
    return (
        sheet.header[0].upper() == "LOCATION"
        and len(sheet.header) > _EPW_ZONE_FIELD
        and (re.fullmatch(r"[-+]?\d+([.,]\d+)?", sheet.header[_EPW_ZONE_FIELD]) is not None)
    )


def read_epw(sheet: Sheet) -> TypicalYear:
    """`sheet` has the LOCATION line as its header. Hour 1 ends at 01:00 in that line's zone.

    By EnergyPlus's data dictionary, a row's temperature is that at its end, and its irradiance the hour's mean.
    PVGIS instead writes the instant 00:00 UTC as hour 1.
    """
    from_pvgis = sheet.header[4] == _PVGIS_EPW_SOURCE  # whose header says UTC+1, though its rows are UTC
    offset_h = 0.0 if from_pvgis else float(sheet.header[_EPW_ZONE_FIELD].replace(",", "."))
    if not -12 <= offset_h <= 14:
        raise refusal(sheet.name, f"the time zone is {offset_h:g} hours from UTC.", sheet.header_line)
    rows = sheet.keep(mask_of(pc.match_substring_regex(sheet.cells[0], r"^\d")))
    sun = IrradianceCells.of(rows, _EPW_GHI_FIELD) if len(rows.cells) > _EPW_GHI_FIELD else None
    rows = replace(rows, header=list(_EPW_FIELDS), cells=rows.cells[: len(_EPW_FIELDS)], problems=[])
    table = convert(rows, _EPW_COLUMNS)
    table.raise_problems()
    warnings = add_irradiance(table, sun)
    month, day, hour = (table.numbers(name) for name in ("month", "day", "hour"))
    local_c, local_w_m2 = _whole_year(table, month, day, hour - 1)
    hours = np.arange(HOURS_IN_YEAR)
    ends_h, middles_h = (hours, hours) if from_pvgis else (hours + 1, hours + 0.5)
    temp_air_c = np.interp(hours + offset_h, ends_h, local_c, period=HOURS_IN_YEAR)
    ghi_w_m2 = np.interp(hours + offset_h, middles_h, local_w_m2, period=HOURS_IN_YEAR)
    source = f"{'PVGIS' if from_pvgis else 'EPW'} typical year {sheet.name}"
    return TypicalYear(temp_air_c, source, warnings=warnings, ghi_w_m2=if_any_known(ghi_w_m2))


def is_typical(table: Table) -> bool:
    """Whether a table of times runs through one year's hours while its years jump, as pvlib saves one."""
    time = table.frame["time"].dt
    if len(table) != HOURS_IN_YEAR or (np.abs(np.diff(table.numbers("time"))) > 300 * 86_400).sum() < 2:
        return False
    return not (time.month * 10_000 + time.day * 100 + time.hour).duplicated().any()


def typical_year(table: Table, source: str, warnings: tuple[str, ...]) -> TypicalYear:
    time = table.frame["time"].dt
    hour = time.hour + time.minute / 60
    parts = (part.to_numpy(dtype=float) for part in (time.month, time.day, hour))
    temp_air_c, ghi_w_m2 = _whole_year(table, *parts)
    return TypicalYear(temp_air_c, source, warnings=warnings, ghi_w_m2=if_any_known(ghi_w_m2))


def _whole_year(table: Table, month: Floats, day: Floats, hour: Floats) -> tuple[Floats, Floats]:
    """The temperature and the irradiance of each hour, in the order of the year."""
    temp_air_c, (low, high) = table.numbers("temp_air_c"), AIR_LIMITS_C
    table.reject(
        ~((temp_air_c >= low) & (temp_air_c <= high)),
        "temp_air_c",
        "the temperature is missing or impossible. A typical year needs a real one for every hour.",
    )
    leap_day = (month == 2) & (day == 29)
    at = np.clip(month, 1, 12).astype(int) - 1
    real = np.isin(month, range(1, 13)) & np.isin(day, range(1, 32)) & np.isin(hour, range(24))
    real &= (day <= np.diff(_MONTH_STARTS)[at]) | leap_day
    table.reject(~real, "time", "this is not a whole hour of a real day.")
    table.raise_problems()

    hours = ((_MONTH_STARTS[at] + day - 1) * 24 + hour).astype(int)
    again = pd.Series(np.where(leap_day, -hours, hours)).duplicated().to_numpy()
    table.reject(again, "time", "this hour of the year comes twice. A typical year has each once.")
    table.raise_problems()
    year, ghi_w_m2 = np.full((2, HOURS_IN_YEAR), np.nan)
    ghi_w_m2[hours[~leap_day]] = table.numbers("ghi_w_m2")[~leap_day]
    year[hours[~leap_day]] = temp_air_c[~leap_day]
    if len(missing := np.flatnonzero(np.isnan(year))):
        first = pd.Timestamp("2001") + pd.Timedelta(hours=int(missing[0]))
        raise refusal(
            table.name,
            f"this typical year is truncated or incomplete: it has {HOURS_IN_YEAR - len(missing):,} of its "
            f"{HOURS_IN_YEAR:,} hours, and the first missing is {first.day} {first:%B at %H:%M}. "
            "Download it again.",
        )
    return year, ghi_w_m2
