"""Market prices by quarter-hour, from the files of OMIE, ENTSO-E and ESIOS, and from plain tables."""

import re
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from vbflex.errors import InputError
from vbflex.markets.prices.currency import PRICE_WORD, check_currency, complete_units, unit_in
from vbflex.markets.prices.indicators import (
    INDICATOR_COLUMNS,
    distrust_utc_field,
    esios_rows,
    has_no_values,
    is_esios,
    is_from_esios_client,
    stated_resolution,
)
from vbflex.markets.prices.periods import PERIOD_S, Floats, lengths_of, on_quarter_hours
from vbflex.markets.prices.plausibility import Origin, screened
from vbflex.markets.prices.sources.detection import open_prices
from vbflex.markets.prices.sources.published import LENGTH_COLUMN, Published
from vbflex.markets.prices.spain import only_spain
from vbflex.tables import Column, Source, Table
from vbflex.tables.columns import PERIOD_START, Headers
from vbflex.tables.layout import naming_hint
from vbflex.tables.problems import refusal, shown
from vbflex.tables.reading import convert
from vbflex.tables.sheet import Sheet
from vbflex.tables.sources import load
from vbflex.times import MADRID, PERIOD_MIN, local_text

SERIES = (
    "afrr_capacity_up",
    "afrr_capacity_down",
    "afrr_energy_up",
    "afrr_energy_down",
    "mfrr_energy_up",
    "mfrr_energy_down",
    "rr_energy_up",
    "rr_energy_down",
    "imbalance_up",
    "imbalance_down",
    "day_ahead",
)
MAX_PRICE = 99_999.0

PRICE_COLUMN = Column("price", "number", "eur_mwh", ("precio", "value", "valor"))
SERIES_COLUMNS = tuple(Column(name, "number", "eur_mwh", (f"{name}_price",)) for name in SERIES)
_COLUMNS = (
    PERIOD_START,
    PRICE_COLUMN,
    Column("series", "word", aliases=("serie",), words=dict.fromkeys(SERIES, ())),
    *SERIES_COLUMNS,
    Column("synthetic", "flag"),
)
_STRANGE_UNIT = re.compile(r"[(\[/$£¢]|[km]wh|c€|\b(c[eé]nt|cts?\b|usd|gbp)", re.IGNORECASE)
_ESIOS_COLUMNS = (*_COLUMNS[:2], *INDICATOR_COLUMNS)


@dataclass(frozen=True)
class Prices:
    """`values` maps a series, then a quarter-hour's start in UTC, to €/MWh, or to €/MW for capacity."""

    values: dict[str, dict[datetime, float]] = field(repr=False)
    source: str
    warnings: tuple[str, ...] = ()
    synthetic: bool = False

    def get(self, series: str, start: datetime) -> float | None:
        """The price of the quarter-hour that begins at `start`. None is unknown, which is never zero."""
        # A local time in the repeated hour of autumn equals no time in another zone, so convert first.
        return self.values.get(series, {}).get(start.astimezone(UTC))


class _File(NamedTuple):
    """`found` has, for each series, the column of its prices and the mask of its rows."""

    table: Table
    found: dict[str, tuple[str, np.ndarray]]
    source: str
    origin: Origin
    stated_hourly: bool | None = None


def check_series(series: str) -> None:
    if series not in SERIES:
        raise InputError(f"There is no price series {series!r}. Choose from {', '.join(SERIES)}.")


def speaks_of_prices(header: str) -> bool:
    """
    >>> [speaks_of_prices(header) for header in ("Precio OMIE", "EUR/MWh", "day_ahead_es", "Demand (MWh)")]
    [True, True, True, False]
    """
    spaced = header.replace("_", " ")
    return bool(PRICE_WORD.search(spaced) or unit_in(spaced) or header.lower().startswith(SERIES))


def read_prices(source: Source, *, series: str | None = None, zone: ZoneInfo = MADRID) -> Prices:
    """Read prices. `series` names those of a file that does not, or picks one from a file that has several.

    Raises:
        TableError: with every problem found, up to a cap.
    """
    if series is not None:
        check_series(series)
    opened = open_prices(load(source), _COLUMNS)
    if isinstance(opened, Published):
        file = _from_publisher(opened)
    elif is_esios(opened):
        file = _from_esios(opened, series, zone)
    else:
        file = _from_table(opened, series, zone)
    table, found = file.table, file.found
    if series is not None:
        if series not in found:
            raise refusal(table.name, f"the file holds {', '.join(found)}, but not {series}.")
        found = {series: found[series]}

    epoch_s = table.numbers("time")
    table.reject(epoch_s % PERIOD_S > 0, "time", "the time is not the start of a quarter-hour.")
    checked = {key: _checked(table, key, *where) for key, where in found.items()}
    table.raise_problems()
    values, warnings = {}, list(table.notes)
    for key, rows in checked.items():
        prices = table.numbers(found[key][0])[rows]
        if not np.isnan(prices).all():
            values[key], doubts = _one_series(file, key, rows, _without_rounding_error(prices))
            warnings += [f"{key}: {doubt}" for doubt in doubts]
    if not any(values.values()):
        raise refusal(table.name, "no row has a price.")
    return Prices(values, file.source, tuple(warnings), bool((table.numbers("synthetic") == 1).any()))


def _from_publisher(published: Published) -> _File:
    table = convert(published.sheet, (*_COLUMNS, LENGTH_COLUMN), zone=published.zone, series_by=("series",))
    return _File(table, _plain_rows(table, None), f"{published.publisher} {table.name}", Origin.PUBLISHER)


def _from_esios(sheet: Sheet, series: str | None, zone: ZoneInfo) -> _File:
    if has_no_values(sheet.document):
        raise refusal(sheet.name, "this ESIOS reply has no values. They may not be published yet.")
    distrust_utc_field(sheet)
    table = convert(sheet, _ESIOS_COLUMNS, zone=zone, series_by=("id", "name", "geo_id", "geo_name"))
    table.notes.clear()  # its other fields are expected
    table.raise_problems()
    found = esios_rows(table, sheet.document, series)
    origin = Origin.ESIOS_EXPORT if sheet.document is None else Origin.ESIOS_REPLY
    return _File(table, found, f"ESIOS {table.name}", origin, stated_resolution(sheet.document))


def _from_table(sheet: Sheet, series: str | None, zone: ZoneInfo) -> _File:
    origin = Origin.TABLE
    if is_from_esios_client(sheet):
        origin = Origin.ESIOS_EXPORT
        distrust_utc_field(sheet)
    if sheet.header == ["", "0"]:  # how pandas saves a series that has no name
        sheet.header[1] = "price"
    sheet = only_spain(sheet, Headers(_COLUMNS))
    _name_the_only_price(sheet)
    check_currency(sheet)
    complete_units(sheet)
    table = convert(sheet, _COLUMNS, zone=zone, series_by=("series",))
    return _File(table, _plain_rows(table, series), table.name, origin)


def _name_the_only_price(sheet: Sheet) -> None:
    """Without a header of ours, the one that speaks of a price or of its unit serves, such as `Precio OMIE`."""
    if Headers((PRICE_COLUMN, *SERIES_COLUMNS)).score(sheet.header):
        return
    spaced = [title.replace("_", " ") for title in sheet.header]
    priced = [at for at, title in enumerate(spaced) if speaks_of_prices(title)]
    if len(priced) != 1:
        return
    [at], unit = priced, unit_in(spaced[priced[0]])
    if unit or not _STRANGE_UNIT.search(spaced[at]):
        written, title = sheet.header[at], f"price ({unit})" if unit else "price"
        sheet.notes.append(f"Took the column {shown(written)} as the price.")
        sheet.written[title], sheet.header[at] = written, title


def _one_series(
    file: _File, series: str, rows: np.ndarray, prices: Floats
) -> tuple[dict[datetime, float], list[str]]:
    starts_s, warnings = file.table.numbers("time")[rows], []
    if LENGTH_COLUMN.name in file.table:
        lengths = (file.table.numbers(LENGTH_COLUMN.name)[rows] // PERIOD_MIN).astype(np.int64)
    else:
        lengths = lengths_of(starts_s, file.stated_hourly)
        if len(rows) == 1 and file.stated_hourly is None and starts_s[0] % 3600 == 0:
            warnings.append("took the only price as that of one quarter-hour, not of the whole hour.")
    prices, doubts = screened(series, starts_s, prices, file.origin, file.stated_hourly)
    values, gaps = on_quarter_hours(starts_s, lengths, prices, only_when_activated="_energy_" in series)
    return values, [*doubts, *gaps, *warnings]


def _without_rounding_error(prices: Floats) -> Floats:
    """0.0705 €/kWh is 70.5 €/MWh, where floating point makes it 70.49999999999999."""
    return np.where(np.abs(prices - prices.round(6)) < 1e-10, prices.round(6), prices)


def _plain_rows(table: Table, series: str | None) -> dict[str, tuple[str, np.ndarray]]:
    """For each series, the column of its prices and the mask of its rows."""
    everywhere = np.ones(len(table), bool)
    if "price" in table and "series" in table:
        names = table.frame["series"]
        if not any(problem.column == "series" for problem in table.problems):
            table.reject(names.isna(), "series", "series is empty. Fill it in, or remove the row.")
        if names.isna().any():
            table.raise_problems()
        return {str(name): ("price", (names == name).to_numpy()) for name in names.dropna().unique()}
    if wide := {name: (name, everywhere) for name in SERIES if name in table}:
        return wide
    if "price" not in table:
        raise refusal(
            table.name, f"there is no column price, nor any of {', '.join(SERIES)}. {naming_hint('price')}"
        )
    if series is None:
        raise refusal(
            table.name,
            f"the file names no series. Give --series, or head its prices with one of {', '.join(SERIES)}.",
        )
    return {series: ("price", everywhere)}


def _checked(table: Table, series: str, column: str, rows: np.ndarray) -> np.ndarray:
    """The rows of one series in time order, each time once. One without a price stays, as it shows the spacing.

    Of a price that is published both by the hour and by the quarter-hour, the finer counts.
    """
    epoch_s, prices = table.numbers("time"), table.numbers(column)
    length_min = np.nan_to_num(table.numbers(LENGTH_COLUMN.name))
    table.reject(
        rows & (np.abs(prices) > MAX_PRICE),
        column,
        lambda row: f"the price is {prices[row]:g}, beyond any market's limit. Check its decimal mark.",
    )
    at = np.flatnonzero(rows & ~np.isnan(epoch_s))
    at = at[np.lexsort((length_min[at], np.isnan(prices[at]), epoch_s[at]))]
    _, first, group = np.unique(epoch_s[at], return_index=True, return_inverse=True)
    original = np.arange(len(table))
    original[at] = at[first][group]
    table.reject(
        (np.abs(prices - prices[original]) > 0) & (length_min == length_min[original]),
        column,
        lambda row: (
            f"{series} for {local_text(datetime.fromtimestamp(epoch_s[row], UTC))} is also on "
            f"{table.place} {table.lines[original[row]]}, with a different price. Keep one of them."
        ),
    )
    return np.asarray(at[first])
