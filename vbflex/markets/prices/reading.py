"""Market prices by quarter-hour, from ESIOS replies, ESIOS website exports and plain tables."""

from dataclasses import dataclass, field
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import numpy as np

from vbflex.errors import InputError
from vbflex.markets.prices.indicators import (
    INDICATOR_COLUMNS,
    distrust_utc_field,
    esios_rows,
    has_no_values,
    is_esios,
    stated_resolution,
)
from vbflex.markets.prices.periods import PERIOD_S, on_quarter_hours
from vbflex.tables import Column, Source, Table
from vbflex.tables.columns import PERIOD_START
from vbflex.tables.layout import naming_hint
from vbflex.tables.problems import refusal
from vbflex.tables.reading import convert, open_sheet
from vbflex.times import MADRID, local_text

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

_COLUMNS = (
    PERIOD_START,
    Column("price", "number", "eur_mwh", ("precio", "value", "valor")),
    Column("series", "word", aliases=("serie",), words=dict.fromkeys(SERIES, ())),
    *(Column(name, "number", "eur_mwh") for name in SERIES),
    Column("synthetic", "flag"),
)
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


def check_series(series: str) -> None:
    if series not in SERIES:
        raise InputError(f"There is no price series {series!r}. Choose from {', '.join(SERIES)}.")


def read_prices(source: Source, *, series: str | None = None, zone: ZoneInfo = MADRID) -> Prices:
    """Read prices. `series` names those of a file that does not, or picks one from a file that has several.

    Raises:
        TableError: with every problem found, up to a cap.
    """
    if series is not None:
        check_series(series)
    sheet = open_sheet(source, _COLUMNS)
    if has_no_values(sheet.document):
        raise refusal(sheet.name, "this ESIOS reply has no values. They may not be published yet.")
    if is_esios(sheet):
        distrust_utc_field(sheet)
        table = convert(sheet, _ESIOS_COLUMNS, zone=zone, series_by=("id", "geo_id"))
        table.notes.clear()  # its other fields are expected
        table.raise_problems()
        found, name = esios_rows(table, sheet.document, series), f"ESIOS {sheet.name}"
    else:
        table = convert(sheet, _COLUMNS, zone=zone, series_by=("series",))
        found, name = _plain_rows(table, series), sheet.name
    if series is not None:
        if series not in found:
            raise refusal(table.name, f"the file holds {', '.join(found)}, but not {series}.")
        found = {series: found[series]}

    epoch_s = table.numbers("time")
    table.reject(epoch_s % PERIOD_S > 0, "time", "the time is not the start of a quarter-hour.")
    checked = {key: _checked(table, key, *where) for key, where in found.items()}
    table.raise_problems()
    values, warnings = {}, list(table.notes)
    for key, (starts_s, prices) in checked.items():
        if not np.isnan(prices).all():
            values[key], gaps = on_quarter_hours(starts_s, prices, stated_resolution(sheet.document))
            warnings += [f"{key}: {gap}" for gap in gaps]
    if not values:
        raise refusal(table.name, "no row has a price.")
    return Prices(values, name, tuple(warnings), bool((table.numbers("synthetic") == 1).any()))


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
        raise refusal(table.name, f"the file names no series. Give one of {', '.join(SERIES)}.")
    return {series: ("price", everywhere)}


def _checked(table: Table, series: str, column: str, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One series in time order, each time once. A time without a price stays, as it shows the spacing."""
    epoch_s, prices = table.numbers("time"), table.numbers(column)
    table.reject(
        rows & (np.abs(prices) > MAX_PRICE),
        column,
        lambda row: f"the price is {prices[row]:g}, beyond any market's limit. Check its decimal mark.",
    )
    at = np.flatnonzero(rows & ~np.isnan(epoch_s))
    at = at[np.lexsort((np.isnan(prices[at]), epoch_s[at]))]
    starts_s, first, group = np.unique(epoch_s[at], return_index=True, return_inverse=True)
    original = np.arange(len(table))
    original[at] = at[first][group]
    table.reject(
        np.abs(prices - prices[original]) > 0,
        column,
        lambda row: (
            f"{series} for {local_text(datetime.fromtimestamp(epoch_s[row], UTC))} is also on "
            f"{table.place} {table.lines[original[row]]}, with a different price. Keep one of them."
        ),
    )
    return starts_s, prices[at[first]]
