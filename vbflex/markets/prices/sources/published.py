"""The common table that a publisher's file is turned into."""

from collections.abc import Iterable
from datetime import UTC, tzinfo
from typing import NamedTuple

from vbflex.tables import Column
from vbflex.tables.problems import refusal
from vbflex.tables.sheet import Sheet, sheet_of_rows

LENGTH_COLUMN = Column("length_min", "number", "min")


class Quoted(NamedTuple):
    """One price. It and its start stay text, which the table reader checks like any other cell."""

    line: int
    start: str
    length_min: int
    series: str
    price: str


class Published(NamedTuple):
    publisher: str
    sheet: Sheet
    zone: tzinfo = UTC


def common_sheet(name: str, quotes: Iterable[Quoted], delimiter: str | None, unit: str = "") -> Sheet:
    header = ["time", LENGTH_COLUMN.name, "series", f"price({unit})" if unit else "price"]
    rows = ((one.line, [one.start, str(one.length_min), one.series, one.price]) for one in quotes)
    sheet = sheet_of_rows(name, header, rows)
    if not len(sheet.lines):
        raise refusal(name, "no row has a price.")
    sheet.delimiter, sheet.place = delimiter, "row" if delimiter == "" else "line"
    return sheet
