"""Day-ahead prices of OMIE, the Iberian market operator: its daily report and its `marginalpdbc` file.

Both number a day's periods from 1 as they pass, so the day when the clocks go back ends with hour 25 or
period 100. Several days may follow each other in one file.
"""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import date
from typing import NamedTuple

from vbflex.markets.calendar import delivery_periods
from vbflex.markets.prices.countries import is_abroad, is_spain
from vbflex.markets.prices.currency import unit_in
from vbflex.markets.prices.periods import DAY_AHEAD_QUARTERS_SINCE
from vbflex.markets.prices.sources.published import Published, Quoted, common_sheet
from vbflex.tables import Column, Upload
from vbflex.tables.grid import read_grid
from vbflex.tables.instants import read_time
from vbflex.tables.numbering import MOST_HOURS
from vbflex.tables.problems import refusal, shown
from vbflex.tables.sheet import Row, Sheet
from vbflex.tables.text import squash
from vbflex.times import PERIOD_MIN

_MARGINAL = "marginalpdbc"
_TITLES = ("omiemercadodeelectricidad", "omelmercadodeelectricidad", "omieelectricitymarket")
_MARGINAL_PRICE = ("preciomarginal", "marginalprice")
_PERIOD = re.compile(r"h?(\d{1,3})(?:q([1-4]))?", re.ASCII | re.IGNORECASE)
_NUMBER = re.compile(r"\s*-?\d+([.,]\d+)?\s*", re.ASCII)
_MARGINAL_FIELDS = 6  # year, month, day, period, Portugal's price and Spain's

OMIE_MARK = Column(_MARGINAL, "text", aliases=(*_TITLES, "marginalpdbcpt", "marginalpibc"))


class _Period(NamedTuple):
    line: int
    number: int
    price: str


def is_omie(sheet: Sheet) -> bool:
    titles = (squash(cell) for row in (*sheet.above, sheet.header) for cell in row)
    return sheet.delimiter is not None and any(title in (_MARGINAL, *OMIE_MARK.aliases) for title in titles)


def read_omie(upload: Upload) -> Published | None:
    """None for a plain table that only has OMIE's title above it."""
    rows, delimiter = read_grid(upload, lambda cells: sum(bool(_NUMBER.fullmatch(cell)) for cell in cells))
    margin = min(next(at for at, cell in enumerate(cells) if cell) for _, cells in rows)
    rows, name = [(line, cells[margin:]) for line, cells in rows], upload.name
    marks = {key for _, cells in rows if (key := squash(cells[0])) in (_MARGINAL, *OMIE_MARK.aliases)}
    if other := marks - {_MARGINAL, *_TITLES}:
        raise refusal(name, f"this is OMIE's {min(other)}. Spain's day-ahead prices are in marginalpdbc.")
    if _MARGINAL in marks:
        days, unit = _marginal_days(name, rows), ""
    else:
        days, unit = _report_days(name, rows)
        if not days:
            return None
    quotes = (quote for day, periods in days for quote in _whole_day(name, day, periods))
    sheet = common_sheet(name, quotes, delimiter, unit)
    return Published("OMIE", sheet)


def with_day_ahead_named(sheet: Sheet) -> Sheet:
    """Under OMIE's title of the daily market, a table's marginal price for Spain is the day-ahead price."""
    if any(
        re.search("mercadodiario|dayahead|dailymarket", squash(cell)) for row in sheet.above for cell in row
    ):
        for at, title in enumerate(sheet.header):
            if squash(title).startswith(_MARGINAL_PRICE) and is_spain(title):
                sheet.header[at] = f"day_ahead ({unit_in(title) or ''})"
                sheet.written[sheet.header[at]] = title
    return sheet


def _marginal_days(name: str, rows: Sequence[Row]) -> list[tuple[date, list[_Period]]]:
    days = defaultdict(list)
    for line, cells in rows:
        if not cells[0][:1].isdigit():
            continue
        try:
            year, month, day_of_month, number = (int(re.sub(r"[.,]0+$", "", cell)) for cell in cells[:4])
            when = date(year, month, day_of_month) if 1998 <= year < 2200 else None
        except (ValueError, OverflowError):
            when = None
        if when is None or len(cells) != _MARGINAL_FIELDS:
            message = "this row is not a year, month, day, period and two prices. Download the file again."
            raise refusal(name, message, line)
        days[when].append(_Period(line, number, cells[-1]))
    # The first quarter of a day's quarter-hours would pass for its hours.
    if any(
        day >= DAY_AHEAD_QUARTERS_SINCE and len(periods) <= MOST_HOURS and periods[-1].line == rows[-1][0]
        for day, periods in days.items()
    ):
        raise refusal(
            name, "the file lacks its last line, *, so it was probably cut short. Download it again."
        )
    return list(days.items())


def _report_days(name: str, rows: Sequence[Row]) -> tuple[list[tuple[date, list[_Period]]], str]:
    """A title with the day, a row of periods, and then a row for each quantity."""
    days: list[tuple[date, list[_Period]]] = []
    title, labels, units, abroad = rows[0], list[str](), set(), False
    for line, (first, *cells) in rows:
        if squash(first) in _TITLES:
            title, labels = (line, cells), []
        elif not first and cells and _PERIOD.fullmatch(cells[0]):
            labels = cells
        elif labels and squash(first).startswith(_MARGINAL_PRICE):
            if is_abroad(first):
                abroad = True
                continue
            if len(cells) > len(labels):
                raise refusal(name, "this row has more prices than there are periods above it.", line)
            pairs = zip(labels, cells, strict=False)
            periods = [
                _Period(line, _number(label), cell) for label, cell in pairs if _PERIOD.fullmatch(label)
            ]
            days.append((_day_of(name, title), periods))
            units.add(unit_in(first) or unit_in(" ".join(title[1])) or "")
    if labels and not days:
        whose = "another country's prices" if abroad else "no marginal price"
        raise refusal(name, f"this OMIE report holds {whose}. Download the prices of Spain's daily market.")
    if len(units) > 1:
        raise refusal(name, "these OMIE reports differ in their unit. Give one in each file.")
    return days, units.pop() if units else ""


def _number(label: str) -> int:
    """
    >>> _number("7"), _number("H2Q3")
    (7, 7)
    """
    first, _, quarter = label.lower().removeprefix("h").partition("q")
    return 4 * (int(first) - 1) + int(quarter) if quarter else int(first)


def _day_of(name: str, title: Row) -> date:
    """The cell that is a date alone. The one before it says when the report was issued."""
    line, cells = title
    if other := next((cell for cell in cells if re.search("intrad|ajuste|adjust", squash(cell))), None):
        raise refusal(name, f"this OMIE report is {shown(other)}, not the day-ahead price.", line)
    for cell in cells:
        written = read_time(cell)
        if time := written.day_first or written.month_first:
            return time.date()
    raise refusal(name, "the title of this OMIE report lacks its day. Download it again.", line)


def _whole_day(name: str, day: date, periods: list[_Period]) -> Iterator[Quoted]:
    """Only their count tells hours from quarter-hours, so a part of a day is never guessed at."""
    starts = delivery_periods(day)
    # An exact repeat is the same file pasted twice.
    periods = sorted({(one.number, one.price): one for one in periods}.values(), key=lambda one: one.number)
    numbers, hours = [period.number for period in periods], len(starts) // 4
    if len(numbers) not in (hours, len(starts)) or numbers != list(range(1, len(numbers) + 1)):
        raise refusal(
            name,
            f"{day} has the hours 1 to {hours}, or the quarter-hours 1 to {len(starts)}, each once, "
            f"but the file has {len(numbers)} periods. Download it again.",
            periods[-1].line if periods else None,
        )
    step = len(starts) // len(periods)
    for start, period in zip(starts[::step], periods, strict=True):
        yield Quoted(period.line, start.isoformat(), step * PERIOD_MIN, "day_ahead", period.price)
