"""Keeps only Spain's prices of a table that states a country in a column, a header or a title."""

import re

import numpy as np
import pyarrow as pa

from vbflex.markets.prices.countries import SPAIN_GEO_IDS, is_abroad, is_spain, names_spain
from vbflex.markets.prices.currency import PRICE_WORD, stated_once, unit_in
from vbflex.tables import TableError
from vbflex.tables.cells import distinct
from vbflex.tables.columns import Headers
from vbflex.tables.problems import counted, refusal, shown
from vbflex.tables.sheet import Mask, Sheet
from vbflex.tables.text import squash

# Under these, whatever is not Spain is abroad.
_COUNTRY_TITLES = (
    *("geoid", "geoname", "country", "countrycode", "countryname", "pais", "biddingzone", "bzn"),
    *("areacode", "mapcode", "areamapcode", "deliveryarea", "pricearea"),
)
# These may also hold a time zone, a region of Spain or anything else.
_PLACE_TITLE = re.compile(
    r".*(area|zone|zona|region|geo|market|mercado|system|sistema|location|ambito|country|pais|iso3?)"
    r"(code|id|(display)?name|geografic[oa]|deprecio|deoferta)?|name|nombre"
)
_LIKELIER_WORDS = ("no", "si", "se")  # or points of the compass, than Norway, Slovenia and Sweden


def not_spain(name: str, stated: str) -> TableError:
    return refusal(name, f"these prices are for {shown(stated, 120)}, not for Spain. Download Spain's.")


def only_spain(sheet: Sheet, headers: Headers) -> Sheet:
    """The sheet without other countries' rows, and with Spain's columns under their plain names."""
    headed = _name_spanish_columns(sheet, headers)
    rows = rows_for_spain(sheet)
    if rows is None:
        if not headed:
            _check_titles(sheet)
        return sheet
    if left := int((~rows).sum()):
        sheet.notes.append(f"Ignored {counted(left, 'row')} of other countries.")
    sheet.drop([at for at, title in enumerate(sheet.header) if _names_countries(title, sheet.cells[at])])
    return sheet.keep(rows)


def rows_for_spain(sheet: Sheet) -> Mask | None:
    """The rows that no column puts in another country. None if no column names a country."""
    kept, abroad = None, ""
    for title, cells in zip(sheet.header, sheet.cells, strict=True):
        if not _names_countries(title, cells):
            continue
        encoded, rows = distinct(cells)
        texts = encoded.to_pylist()
        verdicts = [_verdict(squash(title), text) for text in texts]
        # Beside rows that name Spain, one without a country is not known to be Spain's.
        here = np.array([verdict is (True if True in verdicts else None) for verdict in verdicts])
        kept = here[rows] if kept is None else kept & here[rows]
        abroad = next((f"{title} {text}" for text, ok in zip(texts, here, strict=True) if not ok), abroad)
    if kept is not None and not kept.any():
        raise not_spain(sheet.name, abroad)
    return kept


def _names_countries(title: str, cells: pa.ChunkedArray) -> bool:
    key = squash(title)
    return _is_place(key) and any(_verdict(key, text) is not None for text in cells.unique().to_pylist())


def _is_place(key: str) -> bool:
    return key in _COUNTRY_TITLES or _PLACE_TITLE.fullmatch(key) is not None


def _verdict(key: str, text: str) -> bool | None:
    if not text or (key not in _COUNTRY_TITLES and squash(text) in _LIKELIER_WORDS):
        return None
    if key == "geoid":
        return re.sub(r"[.,]0+$", "", text) in map(str, SPAIN_GEO_IDS)
    verdict = names_spain(text)
    return bool(verdict) if key in _COUNTRY_TITLES else verdict


def _name_spanish_columns(sheet: Sheet, headers: Headers) -> bool:
    """Whether a header names Spain, as `price_es`, `Precio España (€/MWh)` and `Spain` do."""
    present = {m.column.name for title in sheet.header if (m := headers.match(title)) and m.column.unit}
    placed = [
        (at, *found) for at, title in enumerate(sheet.header) if (found := _placed_price(title, headers))
    ]
    ours = [(at, column) for at, column, spanish in placed if spanish and column not in present]
    if placed and not (ours or present):
        raise not_spain(sheet.name, sheet.header[placed[0][0]])
    if present and "price" not in {column for _, column, spanish in placed if not spanish}:
        ours = [(at, column) for at, column in ours if column != "price"]
    for at, column in ours:
        unit = unit_in(sheet.header[at].replace("_", " "))
        sheet.header[at] = f"{column} ({unit})" if unit else column
    return bool(ours)


def _placed_price(title: str, headers: Headers) -> tuple[str, bool] | None:
    """The price column that a header with a country stands for, and whether that country is Spain."""
    if headers.match(title) or squash(title) in ("no", "at"):  # words, likelier than Norway and Austria
        return None
    spaced = title[:200].replace("_", " ")
    words = re.findall(r"[^\W_]+", spaced.replace(unit_in(spaced) or "\0", " "))
    for at, word in enumerate(words):
        if (spanish := names_spain(word)) is not None:
            rest = "".join(words[:at] + words[at + 1 :])
            if (match := headers.match(rest or "price")) and match.column.unit:
                return match.column.name, spanish
    if PRICE_WORD.search(spaced) and (is_spain(spaced) or is_abroad(spaced)):
        return "price", is_spain(spaced)
    return None


def _check_titles(sheet: Sheet) -> None:
    for key, value in stated_once(sheet):
        if _is_place(key) and _verdict(key, value) is False:
            raise not_spain(sheet.name, value)
    titles = [" ".join(filter(None, row)) for row in sheet.above]
    if not any(map(is_spain, titles)) and (abroad := next(filter(is_abroad, titles), None)):
        raise not_spain(sheet.name, abroad)
