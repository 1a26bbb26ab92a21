"""The unit and the currency that a price table states in a column or a title, and not in its header."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from vbflex.tables import Table
from vbflex.tables.cells import distinct
from vbflex.tables.columns import Headers
from vbflex.tables.problems import refusal, shown
from vbflex.tables.sheet import Sheet
from vbflex.tables.text import squash
from vbflex.tables.units import UNITS

_UNIT_TITLES = (
    *("unit", "units", "unidad", "unidades", "uom", "unitofmeasurement", "unitofmeasure"),
    *("priceunit", "unidaddemedida"),
)
_CURRENCY_TITLES = ("currency", "moneda", "divisa")
_EUROS = ("", "eur", "euro", "euros")
_UNIT = re.compile(
    r"(?<![^\W_])(?:(?:c|ct|cts|c[eé]nt(?:s|imos)?)\.? ?(?:€|eur)?|€|eur(?:os?|cent|ct)?"
    r"|[$£]|usd|gbp|chf|[dns][eko]k|pln) ?(?:/|per |por | )? ?[km]wh?(?![^\W_])",
    re.IGNORECASE,
)
_FAMILY = UNITS["eur_mwh"]


@dataclass(frozen=True, eq=False)
class RowUnits:
    """What turns the prices of `columns` into €/MWh, for each of the file's `lines`."""

    columns: list[str]
    lines: NDArray[np.int64]
    factors: NDArray[np.float64]

    def apply(self, table: Table) -> None:
        for column in self.columns:
            table.frame[column] = (
                table.numbers(column) * self.factors[np.searchsorted(self.lines, table.lines)]
            )


def unit_in(text: str) -> str | None:
    """The unit of price in a title or a header.

    >>> unit_in("Precio marginal (Cent/kWh)"), unit_in("Prices in € per MWh"), unit_in("Demand (MW)")
    ('Cent/kWh', '€ per MWh', None)
    """
    found = _UNIT.search(text[:500])
    return found[0] if found else None


def stated_once(sheet: Sheet) -> Iterator[tuple[str, str]]:
    """Squashed names with their values: from a JSON wrapper, or from a title like `Country: PT`."""
    yield from ((squash(key), value) for key, value in sheet.shared.items())
    for row in sheet.above:
        parts = [part.strip() for cell in row for part in re.split("[:=]", cell) if part.strip()]
        if len(parts) == 2:
            yield squash(parts[0]), parts[1]


def check_currency(sheet: Sheet) -> None:
    stated = [value for key, value in stated_once(sheet) if key in _CURRENCY_TITLES]
    for title, cells in zip(sheet.header, sheet.cells, strict=True):
        if squash(title) in _CURRENCY_TITLES:
            stated += cells.unique().to_pylist()
    if other := next((text for text in stated if squash(text) not in _EUROS or text in ("$", "£")), None):
        raise refusal(sheet.name, f"the prices are in {shown(other)}. Give them in euros.")


def take_stated_units(sheet: Sheet, headers: Headers) -> RowUnits:
    """Use up the columns of units and currency, and put a title's unit into the headers that have none."""
    check_currency(sheet)
    stated = None
    for at in reversed(range(len(sheet.header))):
        if (key := squash(sheet.header[at])) in (*_UNIT_TITLES, *_CURRENCY_TITLES):
            sheet.header.pop(at)
            cells = sheet.cells.pop(at)
            stated = cells if key in _UNIT_TITLES else stated
    priced = {at: m for at, title in enumerate(sheet.header) if (m := headers.match(title)) and m.column.unit}
    bare = {at: match.column.name for at, match in priced.items() if match.suffix in _EUROS}
    factors = np.full(len(sheet.lines), np.nan)
    if stated is not None and len(stated):
        texts, rows = distinct(stated)
        factors = np.array([_factor(sheet, text) for text in texts.to_pylist()])[rows]
    known = np.unique(factors[~np.isnan(factors)])
    if not len(known):
        if bare and (unit := _unit_of_title(sheet)):
            for at, column in bare.items():
                sheet.header[at] = f"{column} ({unit})"
        return RowUnits([], sheet.lines, factors)
    if len(known) > 1 and np.isnan(factors).any():
        line = int(sheet.lines[np.argmax(np.isnan(factors))])
        raise refusal(sheet.name, "the rows differ in their unit, and this one has none. Fill it in.", line)
    for at, match in priced.items():
        if at not in bare and (known != _factor(sheet, match.suffix)).any():
            message = (
                f"the column of units contradicts the header {shown(sheet.header[at])}. Correct one of them."
            )
            raise refusal(sheet.name, message, sheet.header_line)
    return RowUnits(list(bare.values()), sheet.lines, np.nan_to_num(factors, nan=known[0]))


def _unit_of_title(sheet: Sheet) -> str | None:
    """In the spelling that a header may have."""
    texts = [value for key, value in stated_once(sheet) if key in _UNIT_TITLES]
    texts += [unit for row in sheet.above if (unit := unit_in(" ".join(row)))]
    units = {factor: _spelling(text) for text in texts if not np.isnan(factor := _factor(sheet, text))}
    if len(units) > 1:
        raise refusal(sheet.name, "the title states two units. Put the right one in the price's header.")
    return next(iter(units.values()), None)


def _factor(sheet: Sheet, unit: str) -> float:
    """To €/MWh. NaN for a text that does not say per what."""
    key = _spelling(unit)
    if key in _EUROS:
        return np.nan
    if key not in _FAMILY or re.search("[$£]", unit):
        raise refusal(sheet.name, f"the unit is {shown(unit)}. Give prices in €/MWh, €/kWh, c€/kWh or €/MW.")
    return _FAMILY[key].times / _FAMILY[key].over


def _spelling(unit: str) -> str:
    key = squash(unit).replace("por", "per")
    return f"eurper{key}" if key in ("mwh", "kwh") else key
