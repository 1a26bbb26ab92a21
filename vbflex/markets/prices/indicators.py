"""Which indicator of ESIOS, Red Eléctrica's data service, is which price series."""

from datetime import date
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vbflex.markets.prices.countries import SPAIN_GEO_IDS, names_spain
from vbflex.tables import Column, Table
from vbflex.tables.problems import refusal, shown
from vbflex.tables.sheet import Sheet
from vbflex.tables.text import squash

INDICATORS = {
    2130: ("afrr_capacity_up",),
    634: ("afrr_capacity_down",),
    682: ("afrr_energy_up",),
    683: ("afrr_energy_down",),
    2197: ("mfrr_energy_up", "mfrr_energy_down"),
    1782: ("rr_energy_up", "rr_energy_down"),
    686: ("imbalance_up",),
    687: ("imbalance_down",),
    600: ("day_ahead",),
}
_FORMER_INDICATORS = {677: ("mfrr_energy_up",), 676: ("mfrr_energy_down",)}
_FORMER_UNTIL = date(2024, 12, 10)

INDICATOR_COLUMNS = (
    Column("id", "number"),
    Column("name", "text"),
    Column("geo_id", "number"),
    Column("geo_name", "text"),
)


def indicator_for(series: str, day: date) -> int:
    candidates = (_FORMER_INDICATORS if day < _FORMER_UNTIL else {}) | INDICATORS
    return next(indicator for indicator, fed in candidates.items() if series in fed)


def is_esios(sheet: Sheet) -> bool:
    return bool(_about(sheet.document)) or {"id", "name", "value", "datetime"} <= set(
        map(squash, sheet.header)
    )


def is_from_esios_client(sheet: Sheet) -> bool:
    """Whether these are a reply's values without their indicator, as its Python clients save them."""
    return "geoid" in map(squash, sheet.header)


def distrust_utc_field(sheet: Sheet) -> None:
    """Real replies give both of autumn's 02:00 the same `datetime_utc`. `datetime` has the true offset."""
    if "datetime" in sheet.header:
        sheet.header = ["unused" if title == "datetime_utc" else title for title in sheet.header]


def stated_resolution(document: object) -> bool | None:
    """Whether a reply says that it is hourly. None if it does not say."""
    return {"hora": True, "quinceminutos": False}.get(squash(_first_name(document, "tiempo")))


def esios_rows(
    table: Table, document: object, series: str | None
) -> dict[str, tuple[str, NDArray[np.bool_]]]:
    """For each series, the column of its prices and the mask of its rows for Spain."""
    found: dict[str, tuple[str, NDArray[np.bool_]]] = {}
    ids = table.numbers("id")
    if np.isnan(ids).any() or "price" not in table:
        raise refusal(
            table.name, "this ESIOS file lacks its indicator's id or its values. Download it again."
        )
    distinct = np.unique(ids)
    for indicator in distinct:
        rows = ids == indicator
        title = str(table.frame["name"].iloc[np.argmax(rows)]) if "name" in table else ""
        named = f"ESIOS indicator {indicator:g} ({shown(title, 120)})"
        fed: tuple[str, ...] | None = (INDICATORS | _FORMER_INDICATORS).get(indicator)
        quantity = _first_name(document, "magnitud")
        if (quantity or not fed) and not any(
            word in squash(quantity or title) for word in ("precio", "price")
        ):
            what = f": it gives {shown(quantity)}" if quantity else ", by its name; it may be a volume in MW"
            raise refusal(table.name, f"{named} is not a price{what}.")
        if fed is None:
            if series is None or len(distinct) > 1:
                message = (
                    "is not a price that vbflex uses. To take it as one, give it alone and name the series."
                )
                raise refusal(table.name, f"{named} {message}")
            fed = (series,)
        rows &= _in_spain(table, rows, named)
        for name in fed:
            found[name] = ("price", rows | found[name][1] if name in found else rows)
    return found


def _in_spain(table: Table, rows: NDArray[np.bool_], named: str) -> NDArray[np.bool_]:
    geo = table.numbers("geo_id")
    # The website's workbook has no geo_id. It puts the country at the end of the indicator's name.
    place, title = (
        table.frame[column].fillna("") if column in table else pd.Series("", table.frame.index)
        for column in ("geo_name", "name")
    )
    said = place.where(place != "", title)
    spanish, abroad = (
        said.isin([text for text in said.unique() if names_spain(text) is verdict]).to_numpy()
        for verdict in (True, False)
    )
    by_name = (np.isnan(geo) & spanish, np.isnan(geo) & ~abroad & (place == "").to_numpy())
    for here in (*(geo == geo_id for geo_id in SPAIN_GEO_IDS), *by_name):
        if (here & rows).any():
            return np.asarray(here)
    raise refusal(table.name, f"{named} has no values for Spain. Download those of España or Península.")


def _about(document: object) -> dict[str, Any]:
    about = document.get("indicator") if isinstance(document, dict) else None
    return about if isinstance(about, dict) else {}


def _first_name(document: object, key: str) -> str:
    match _about(document).get(key):
        case [{"name": str(name)}, *_]:
            return name
    return ""


def has_no_values(document: object) -> bool:
    """Whether this is a reply for a time whose prices are not published."""
    return _about(document).get("values") == []
