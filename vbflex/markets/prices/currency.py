"""The currency that a price table states in a column, a title or a unit."""

import re
from collections.abc import Iterator

from vbflex.tables.cells import replaced
from vbflex.tables.problems import refusal, shown
from vbflex.tables.sheet import Sheet
from vbflex.tables.text import squash, ungarbled

PRICE_WORD = re.compile(r"\b(price|precio|preço|preu)s?\b", re.IGNORECASE)

_UNIT_TITLE = re.compile("unit|unidad|uom")
_VOLUME_TITLE = re.compile("energ|volum|quantity|cantidad|consum|power|potencia")
_CURRENCY_TITLES = ("currency", "moneda", "divisa")
_FOREIGN = re.compile("[$£]|usd|gbp|chf|[dns][eko]k|pln", re.IGNORECASE)
_EUROS = ("", "eur", "euro", "euros")
_UNIT = re.compile(
    r"(?<![^\W_])(?:(?:c|ct|cts|c[eé]nt(?:s|imos)?)\.? ?(?:€|eur)?|€|eur(?:os?|cent|ct)?"
    rf"|{_FOREIGN.pattern}) ?(?:/|per |por | )? ?[km]w(?:he?)?(?![^\W_])",
    re.IGNORECASE,
)


def unit_in(text: str) -> str | None:
    """The unit of price in a title or a header.

    >>> unit_in("Precio marginal (Cent/kWh)"), unit_in("Prices in € per MWh"), unit_in("Demand (MW)")
    ('Cent/kWh', '€ per MWh', None)
    """
    found = _UNIT.search(ungarbled(text[:500]))
    return found[0] if found else None


def stated_once(sheet: Sheet) -> Iterator[tuple[str, str]]:
    """Squashed names with their values: from a JSON wrapper, or from a title like `Country: PT`."""
    yield from ((squash(key), value) for key, value in sheet.shared.items())
    for row in sheet.above:
        parts = [part.strip() for cell in row for part in re.split("[:=]", cell) if part.strip()]
        if len(parts) == 2:
            yield squash(parts[0]), parts[1]


def complete_units(sheet: Sheet) -> None:
    """Beside a price, a unit of `kWh` means €/kWh. Beside a mere `value`, or a volume, it may not be the price's."""
    if not any(PRICE_WORD.search(title.replace("_", " ")) for title in sheet.header):
        return
    meant = "" if any(_VOLUME_TITLE.match(squash(title)) for title in sheet.header) else r"EUR/\1"
    for at, title in enumerate(sheet.header):
        if _UNIT_TITLE.search(squash(title)):
            sheet.cells[at] = replaced(sheet.cells[at], "(?i)^([km]wh?)$", meant)


def check_currency(sheet: Sheet) -> None:
    stated = [value for key, value in stated_once(sheet) if key in _CURRENCY_TITLES]
    with_units = [
        *sheet.captions,
        *(own for title, own in sheet.written.items() if not title.startswith("unused")),
    ]
    for title, cells in zip(sheet.header, sheet.cells, strict=True):
        if squash(title) in _CURRENCY_TITLES:
            stated += cells.unique().to_pylist()
        elif _UNIT_TITLE.search(squash(title)):
            with_units += cells.unique().to_pylist()
    stated += [unit for text in with_units if (unit := unit_in(text)) and _FOREIGN.match(unit)]
    if other := next((text for text in stated if squash(text) not in _EUROS or text in ("$", "£")), None):
        raise refusal(sheet.name, f"the prices are in {shown(other)}. Give them in euros.")
