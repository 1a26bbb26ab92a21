"""Day-ahead and imbalance prices as ENTSO-E's Transparency Platform exports them in tables.

The website writes each period as a range, under a header that names the zone. The file library writes a start
in UTC and a resolution, with every country in one file.
"""

import re
from collections.abc import Iterator
from datetime import UTC, timedelta, tzinfo
from zoneinfo import ZoneInfo

import pyarrow.compute as pc

from vbflex.markets.prices.countries import is_abroad
from vbflex.markets.prices.currency import check_currency, unit_in
from vbflex.markets.prices.sources.published import Published, Quoted, common_sheet
from vbflex.markets.prices.spain import not_spain, rows_for_spain
from vbflex.tables import Column, TableError
from vbflex.tables.instants import read_time
from vbflex.tables.problems import refusal, shown
from vbflex.tables.sheet import Sheet, mask_of
from vbflex.tables.text import squash
from vbflex.times import MADRID, MINUTE

_ZONES: dict[str, tzinfo] = {
    **dict.fromkeys(("cetpercest", "cet", ""), MADRID),
    "utc": UTC,
    "wetperwest": ZoneInfo("Europe/Lisbon"),
    "eetpereest": ZoneInfo("Europe/Athens"),
}
_OFFSETS = {
    "WET": "+00",
    "WEST": "+01",
    "CET": "+01",
    "CEST": "+02",
    "EET": "+02",
    "EEST": "+03",
    "UTC": "+00",
}
_RANGE_TITLES = {
    stem + suffix: zone
    for stem in ("mtu", "isp", "imbalancesettlementperiod", "balancingtimeunit")
    for suffix, zone in _ZONES.items()
}
_ZONED_TITLES = {title for title in _RANGE_TITLES if title.endswith(("cest", "utc"))}
_RESOLUTION = "resolutioncode"
_RESOLUTIONS_MIN = {"PT15M": 15, "PT30M": 30, "PT60M": 60}
_SERIES = {
    "day_ahead": re.compile(r"^(day.?ahead.?price|price\W*(currency|$))", re.IGNORECASE),
    "imbalance_up": re.compile(r"^'?(\+|positive)\s?imbalance\s?price", re.IGNORECASE),
    "imbalance_down": re.compile(r"^'?(-|negative)\s?imbalance\s?price", re.IGNORECASE),
}
_NOT_EXPECTED = "n/e"

ENTSOE_MARKS = (Column("mtu", "text", aliases=tuple(_RANGE_TITLES)), Column(_RESOLUTION, "text"))


def is_entsoe(sheet: Sheet) -> bool:
    titles = [squash(title) for title in sheet.header]
    if _RESOLUTION in titles:
        return any(title in ("areacode", "mapcode", "areamapcode") for title in titles)
    # A plain table may have a column `mtu` too.
    return any(title in _RANGE_TITLES for title in titles) and any(
        title.startswith(("bzn", "dayaheadprice")) or "imbalanceprice" in title or title in _ZONED_TITLES
        for title in titles
    )


def read_entsoe_csv(sheet: Sheet) -> Published:
    if sheet.problems:
        raise TableError(sheet.name, sheet.problems, place=sheet.place)
    titles = [squash(title) for title in sheet.header]
    priced = [
        (series, at)
        for series, form in _SERIES.items()
        for at, title in enumerate(sheet.header)
        if form.match(title)
    ]
    if not priced:
        raise refusal(sheet.name, "this ENTSO-E file holds neither day-ahead nor imbalance prices.")
    sheet, priced = _of_spain(sheet, priced)
    if "contracttype" in titles:
        contracts = sheet.cells[titles.index("contracttype")]
        sheet = sheet.keep(~mask_of(pc.match_substring(contracts, "intraday", ignore_case=True)))
    check_currency(sheet)
    ranged = next((at for at, title in enumerate(titles) if title in _RANGE_TITLES), None)
    zone = UTC if ranged is None else _RANGE_TITLES[titles[ranged]]
    periods = list(_library_periods(sheet, titles) if ranged is None else _ranges(sheet, ranged))
    quotes = (
        Quoted(line, start, length_min, series, "" if price == _NOT_EXPECTED else price)
        for series, at in priced
        for line, (start, length_min), price in zip(
            sheet.lines.tolist(), periods, sheet.cells[at].to_pylist(), strict=True
        )
        if price[-1:].isdigit() or not _is_skipped(start, zone)
    )
    unit = unit_in(sheet.header[priced[0][1]]) or ""
    return Published("ENTSO-E", common_sheet(sheet.name, quotes, sheet.delimiter, unit), zone)


def _of_spain(sheet: Sheet, priced: list[tuple[str, int]]) -> tuple[Sheet, list[tuple[str, int]]]:
    """The area is in a column, in the price's header, or alone in a header or a title."""
    ours = [(series, at) for series, at in priced if not is_abroad(sheet.header[at])]
    if not ours:
        raise not_spain(sheet.name, sheet.header[priced[0][1]])
    if (rows := rows_for_spain(sheet)) is not None:
        return sheet.keep(rows), ours
    others = [title for at, title in enumerate(sheet.header) if at not in {at for _, at in priced}]
    if abroad := next(filter(is_abroad, (*others, *map(" ".join, sheet.above))), None):
        raise not_spain(sheet.name, abroad)
    return sheet, ours


def _ranges(sheet: Sheet, at: int) -> Iterator[tuple[str, int]]:
    """Each row's start and length in minutes. Around a change of the clocks, times may be marked "(CEST)"."""
    for line, cell in zip(sheet.lines.tolist(), sheet.cells[at].to_pylist(), strict=True):
        marked = re.sub(r"\((\w+)\)", lambda found: _OFFSETS.get(found[1].upper(), found[0]), cell)
        start, *rest = re.split(r"\s+[-–]\s+", marked)
        edges = [
            time
            for written in map(read_time, (start, *rest))
            if (time := written.day_first or written.month_first)
        ]
        length_min = 0
        if len(edges) == 2:
            on_the_clock = edges[1].replace(tzinfo=None) - edges[0].replace(tzinfo=None)
            if abs(on_the_clock) <= timedelta(hours=2):  # a change of the clocks adds or takes an hour
                length_min = on_the_clock // MINUTE % 60 or 60
        if length_min not in _RESOLUTIONS_MIN.values():
            message = f"the period is {shown(cell)}, not a range like 19.07.2026 18:00 - 19.07.2026 18:15."
            raise refusal(sheet.name, message, line)
        yield start, length_min


def _library_periods(sheet: Sheet, titles: list[str]) -> Iterator[tuple[str, int]]:
    at = next((at for at, title in enumerate(titles) if title in ("datetime", "datetimeutc", "isputc")), None)
    if at is None:
        raise refusal(sheet.name, "this ENTSO-E file lacks its column DateTime(UTC). Download it again.")
    codes = sheet.cells[titles.index(_RESOLUTION)].to_pylist()
    for line, start, code in zip(sheet.lines.tolist(), sheet.cells[at].to_pylist(), codes, strict=True):
        if code not in _RESOLUTIONS_MIN:
            raise refusal(sheet.name, f"the resolution is {shown(code)}, not PT15M, PT30M or PT60M.", line)
        yield start, _RESOLUTIONS_MIN[code]


def _is_skipped(start: str, zone: tzinfo) -> bool:
    """Older exports have an empty row for the hour that the clocks skip in spring."""
    wall = read_time(start).day_first
    if wall is None or wall.tzinfo is not None:
        return False
    return wall.replace(tzinfo=zone).timestamp() > wall.replace(tzinfo=zone, fold=1).timestamp()
