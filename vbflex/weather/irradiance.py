"""The irradiance column of a weather file. It is read apart, so that no fault in it refuses the file."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from vbflex.tables import Column, Table
from vbflex.tables.columns import Headers
from vbflex.tables.naming import unit_in
from vbflex.tables.numbers import NumberStyle, to_numbers
from vbflex.tables.problems import counted, refusal, shown
from vbflex.tables.sheet import Mask, Sheet
from vbflex.tables.text import squash
from vbflex.tables.units import SAME, UNITS
from vbflex.weather.series import MAX_GHI_W_M2

_TRAILING_MEAN = "shortwave_radiation"  # Open-Meteo's mean of the preceding interval
_ALIASES = (
    *("G(h)", "shortwave_radiation_instant", "global_horizontal_irradiance", "global_radiation"),
    *("irradiancia_global", "radiación_global", "solar_irradiance", "solar_radiation", "radiación_solar"),
    *("irradiance", "irradiancia", "radiación", _TRAILING_MEAN),
)
_HEADERS = Headers([Column("ghi_w_m2", "number", "w_m2", _ALIASES)])
_AREA_UNIT = re.compile(r"[a-z]+m2")
_NIGHT_OFFSET_W_M2 = -50.0  # a pyranometer that cools under the night sky reads a little below zero


@dataclass(frozen=True, eq=False)
class IrradianceCells:
    title: str
    cells: pa.ChunkedArray
    lines: NDArray[np.int64]
    delimiter: str | None
    unit: str = ""  # as the header spells it
    trailing: bool = False  # each value is the mean of the interval that ends at its time

    @classmethod
    def of(cls, sheet: Sheet, at: int, unit: str = "") -> "IrradianceCells":
        title = sheet.header[at]
        trailing = squash(title) == squash(_TRAILING_MEAN) + unit
        return cls(title, sheet.cells[at], sheet.lines, sheet.delimiter, unit, trailing)


def find_irradiance(sheet: Sheet) -> IrradianceCells | None:
    """The column with the most preferred name, and of two alike the first."""
    found = [
        (match.rank, at, match.suffix)
        for at, title in enumerate(sheet.header)
        if (match := _HEADERS.match(title))
    ]
    if not found:
        return None
    _, at, unit = min(found)
    given = [text for name, text in sheet.layout.units.items() if _HEADERS.match(name)]
    if not given and sheet.header[at] in sheet.written:
        given = list(filter(None, [unit_in(sheet.as_written(at), _HEADERS.columns[0])]))
    if given and squash(given[0]) not in UNITS["w_m2"]:
        raise refusal(sheet.name, f"{shown(given[0])} is not a unit of {_HEADERS.columns[0].name}.")
    others = {name: text for name, text in sheet.layout.units.items() if not _HEADERS.match(name)}
    sheet.layout = replace(sheet.layout, units=others)
    sun = IrradianceCells.of(sheet, at, unit)
    return replace(sun, unit=squash(given[0])) if given else sun


def add_irradiance(table: Table, sun: IrradianceCells | None) -> tuple[str, ...]:
    """Give the table's rows their `ghi_w_m2`, and say what could not be used."""
    if sun is None:
        return ()
    family = UNITS["w_m2"]
    # A first row that the table does not have may be a row of units.
    stated = squash(sun.cells[0].as_py()) if sun.lines[0] not in table.lines[:1] else ""
    stated = stated if _AREA_UNIT.fullmatch(stated) else ""
    if stated and stated not in family:
        return (f"Ignored the column {shown(sun.title)}, whose unit is not W/m².",)
    unit = family.get(stated or sun.unit, SAME)
    unreadable = np.zeros(len(sun.lines), bool)

    def mark(rows: Mask, cause: str | Callable[[int], str]) -> None:
        unreadable[rows] = True

    values = to_numbers(sun.cells, unit, set(), NumberStyle([sun.cells], sun.delimiter), mark)
    rows = np.searchsorted(sun.lines, table.lines)
    impossible = (unreadable | (values < _NIGHT_OFFSET_W_M2) | (values > MAX_GHI_W_M2))[rows]
    table.frame["ghi_w_m2"] = np.where(impossible, np.nan, values[rows].clip(min=0) + 0.0)
    if not impossible.any():
        return ()
    first = int(rows[np.argmax(impossible)])
    return (
        f"Took {counted(int(impossible.sum()), 'impossible irradiance')} as missing, "
        f"the first {shown(sun.cells[first].as_py())} on {table.place} {sun.lines[first]}.",
    )
